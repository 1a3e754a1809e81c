"""Choose a route to the posterior, check the result, and label it."""

import math
import threading
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
import xarray as xr
from scipy.special import ndtri

from gridpp._errors import InputError, some, warn
from gridpp._threads import single_blas_thread
from gridpp.distributions._shape import cdf
from gridpp.models._base import Options
from gridpp.models._dependence import learn
from gridpp.models._diagnostics import LEAST_ESS, MOST_DIVERGENT_SHARE, Mixing
from gridpp.models.gumbel import _fast
from gridpp.models.gumbel._fast import Draws
from gridpp.models.gumbel._joint import Chain
from gridpp.models.gumbel._laplace import Laplace, approximate
from gridpp.models.gumbel._posterior import CORRELATION, Posterior
from gridpp.models.gumbel._spec import NUGGET_RATIO, GumbelSpec, hyperpriors, is_joint
from gridpp.models.gumbel._training import Training, prepare, rough_coefficients

_CHAINS = 4
_DIMS = ((), ("station",), ("field", "other_field"))
#: A joint model's chains keep every third step, and run twice as long, up to this often, until they pass their checks.
_THINNING, _DOUBLINGS = 3, 4
_LEAST_QUICK_ESS = 10
_LEAST_LENGTH = 250  # shorter chains could not show whether they converged, so fewer draws are thinned from these
_pytensor_lock = threading.Lock()  # its compilation is not thread-safe

#: Parameters and the sampler's statistics over (chain, draw, …), and the diagnostics.
_Result = tuple[dict[str, np.ndarray], dict[str, np.ndarray], dict[str, Any]]


@dataclass(frozen=True)
class _Run:
    draws: Draws
    mixing: Mixing
    stats: dict[str, np.ndarray]
    notes: dict[str, Any]


def usable_stations(table: xr.Dataset, spec: GumbelSpec, target: str) -> np.ndarray:
    return prepare(table, spec, target).constants.station.values


def fit(table: xr.Dataset, spec: GumbelSpec, options: Options) -> Posterior:
    target, draws, method, seed, attrs = options
    training, rng = prepare(table, spec, target), np.random.default_rng(seed)
    try:
        with single_blas_thread():
            result = _resampled(training, draws, rng) if method == "quick" else None
            named, stats, diagnostics = result or _from_chains(training, draws, method.replace("quick", "auto"), rng)
    except np.linalg.LinAlgError as error:
        raise InputError(
            f"the posterior has no usable mode ({error}). Look for too few, constant or wrongly scaled observations."
        ) from error

    chains = len(next(iter(named.values())))
    constants = training.constants.assign(learn(_normal_scores(training, named), training.problem.points))
    if is_joint(training.spec):
        constants["scale_lift_max"] = _highest_lift(training, named)
    coords = {"chain": np.arange(chains), "draw": np.arange(draws // chains)}
    posterior, statistics = (
        xr.Dataset({name: (("chain", "draw", *_DIMS[v.ndim - 2]), v) for name, v in group.items()}, coords)
        for group in (named, stats)
    )
    if CORRELATION in posterior:
        posterior = posterior.assign_coords(dict.fromkeys(_DIMS[2], np.array(training.spec.spatial)))
    if "station" in posterior.dims:
        posterior = posterior.assign_coords(station=training.constants.station.values)
    for name in training.spec.spatial:
        posterior[f"{name}_range"].attrs["units"] = "km"
    return Posterior(
        spec=training.spec,
        target=target,
        draws=posterior,
        sample_stats=statistics,
        constants=constants,
        training=training.summary,
        diagnostics=diagnostics | {"seed": seed},
        attrs=attrs,
    )


def _normal_scores(training: Training, named: dict[str, np.ndarray]) -> np.ndarray:
    """The observations over (station, time), through each station's law at its posterior mean."""
    likelihood, scores = training.problem.likelihood, np.full(training.used.shape, np.nan)
    means = [np.broadcast_to(named[name].mean(axis=(0, 1)), len(scores)) for name in training.spec.coefficients]
    scores[training.used] = ndtri(cdf(likelihood.standardised(np.column_stack(means))[0], likelihood.lower_tail))
    return scores


def _highest_lift(training: Training, named: dict[str, np.ndarray]) -> float:
    """The most that the predictors add to the log scale of a training row, with the network's mean slopes."""
    likelihood = training.problem.likelihood
    first = likelihood.n_location + 1
    slopes = [named.get(f"{name}_mean", named[name]).mean() for name in training.spec.coefficients[first:]]
    return float(np.max(np.array(slopes) @ likelihood.design[first:]))


def _resampled(training: Training, draws: int, rng: np.random.Generator) -> _Result | None:
    """Importance resampling needs no chains to judge, and so a tenth of the proposals. None if it does not suit."""
    if training.spec.local and training.problem.likelihood.stations > 1:
        return None
    if is_joint(training.spec):
        return _one_chain(training, draws, rng)
    try:
        values, notes = _fast.resample(
            training.problem, approximate(training.problem, rng), draws, max(draws, 2 * LEAST_ESS), rng
        )
    except _fast.Rejected:
        return None
    named = {name: v[None] for name, v in _named(training.spec, values).items()}
    return named, {}, {"converged": True, "problems": [], "method": "importance", **notes}


def _one_chain(training: Training, draws: int, rng: np.random.Generator) -> _Result | None:
    """A joint model's quick route. It checks only the parameters that all stations share, which mix slowest."""
    [chain], length = _chains(training, 1, rng), max(draws, _LEAST_LENGTH)
    for thinning in (2, 6):
        values = chain.run(length, thinning)[0]
        named, mixing = _named(training.spec, values), _mixing(training.spec, values, 1, shared_only=True)
        if mixing.min_ess_bulk >= _LEAST_QUICK_ESS:
            kept = {name: v[None, np.arange(draws) * length // draws] for name, v in named.items()}
            return kept, {}, {"converged": True, "problems": [], "method": "gibbs", "min_ess_bulk": mixing.min_ess_bulk}
    return None


def _from_chains(training: Training, draws: int, method: str, rng: np.random.Generator) -> _Result:
    length = max(math.ceil(draws / _CHAINS), _LEAST_LENGTH)
    run = (_run_local if training.spec.local else _run_joint if is_joint(training.spec) else _run)(
        training, method, length, rng
    )
    problems = run.mixing.problems()
    divergences = int(np.sum(run.stats.get("diverging", 0)))
    if divergences > MOST_DIVERGENT_SHARE * _CHAINS * length:
        problems.append(f"{divergences} of {_CHAINS * length} transitions diverged")
    mixing = {key: value if np.isfinite(value) else None for key, value in asdict(run.mixing).items()}
    del mixing["frozen"]
    diagnostics = {"converged": not problems, "problems": problems, **run.notes, **mixing}
    diagnostics |= {"divergences": divergences, "draws_checked": _CHAINS * length}

    keep = (np.arange(draws) * _CHAINS * length // draws).reshape(math.gcd(draws, _CHAINS), -1)
    named, stats = ({n: v[keep] for n, v in group.items()} for group in (_named(training.spec, run.draws), run.stats))
    return named, stats, diagnostics


def _named(spec: GumbelSpec, draws: Draws) -> dict[str, np.ndarray]:
    named = {}
    for j, name in enumerate(spec.coefficients):
        named[name] = draws.at_stations[:, :, j] if spec.local or name in spec.spatial else draws.shared[:, j]
        if name in spec.spatial:
            named[f"{name}_mean"] = draws.shared[:, j]
    named |= dict(zip(hyperpriors(spec), np.exp(draws.hyper.T), strict=True))
    if is_joint(spec):
        sds, range_km, ratio = np.sqrt(np.einsum("kjj->kj", draws.covariance)), named.pop("range"), named[NUGGET_RATIO]
        for name, sill in zip(spec.spatial, sds.T / np.hypot(1, ratio), strict=True):
            named |= {f"{name}_sill": sill, f"{name}_range": range_km, f"{name}_nugget": ratio * sill}
            named[name] = named[name].astype(np.float32)  # they make up most of a model, which workers must fetch
        named[CORRELATION] = draws.covariance / sds[:, :, None] / sds[:, None]
    return named


def _mixing(spec: GumbelSpec, draws: Draws, chains: int = _CHAINS, *, shared_only: bool = False) -> Mixing:
    named = [v for v in _named(spec, draws).values() if v.ndim == 1 or not shared_only]
    values = np.column_stack([v[:, *np.triu_indices(v.shape[1], 1)] if v.ndim == 3 else v for v in named])
    return Mixing.of(values.T.reshape(values.shape[1], chains, -1))


def _run(training: Training, method: str, length: int, rng: np.random.Generator) -> _Run:
    laplace = approximate(training.problem, rng)
    notes = {}
    if method == "auto":
        try:
            return _run_fast(training, laplace, length, rng)
        except _fast.Rejected as reason:
            notes["fallback"] = str(reason)
            warn(f"the fast route does not suit these data ({reason}). Sampling with NUTS, which takes longer.")
    size = training.problem.likelihood.stations * len(training.spec.spatial)
    return _run_nuts(training, _fast.propose(training.problem, laplace, 1000 + 10 * size, rng), length, rng, notes)


def _run_fast(training: Training, laplace: Laplace, length: int, rng: np.random.Generator) -> _Run:
    for stretch in (1, 3):  # a chain stuck on one heavy weight is cheaper to outlast than to hand over
        result = _fast.sample(training.problem, laplace, _CHAINS, length, stretch, rng)
        mixing = _mixing(training.spec, result.draws)
        if not mixing.problems():
            stats = {"log_weight": result.log_weight, "acceptance_rate": result.acceptance_rate}
            notes = {"method": "fast", "pareto_k": result.pareto_k, "proposals": result.proposals}
            return _Run(result.draws, mixing, stats, notes)
    raise _fast.Rejected("; ".join(mixing.problems()))


def _chains(training: Training, count: int, rng: np.random.Generator) -> list[Chain]:
    start = rough_coefficients(training.spec, training.problem.likelihood)
    return [Chain(training.problem, training.typical_sds, start, stream) for stream in rng.spawn(count)]


def _run_joint(training: Training, method: str, length: int, rng: np.random.Generator) -> _Run:
    if method == "nuts":
        size = training.problem.likelihood.stations * len(training.spec.spatial)
        return _run_nuts(training, _chains(training, 1, rng)[0].run(1000 + 10 * size, 2)[0], length, rng, {})

    def advanced(thinning: int) -> list[np.ndarray]:
        runs = (chain.run(length, thinning) for chain in chains)
        return [np.array(part) for part in zip(*((*draws, rate) for draws, rate in runs), strict=True)]

    chains, thinning = _chains(training, _CHAINS, rng), _THINNING
    parts = advanced(thinning)
    while True:
        *values, rate = (part.reshape(_CHAINS * length, *part.shape[2:]) for part in parts)
        draws, is_last = Draws(*values), thinning == _THINNING << _DOUBLINGS
        if is_last or not _mixing(training.spec, draws, shared_only=True).problems():  # the whole check takes seconds
            mixing = _mixing(training.spec, draws)
            if is_last or not mixing.problems():
                return _Run(draws, mixing, {"acceptance_rate": rate}, {"method": "gibbs", "thinning": thinning})
        parts = [np.concatenate(pair, axis=1)[:, 1::2] for pair in zip(parts, advanced(thinning), strict=True)]
        thinning *= 2


def _run_nuts(training: Training, guide: Draws, length: int, rng: np.random.Generator, notes: dict[str, Any]) -> _Run:
    from gridpp.models.gumbel import _nuts  # PyMC takes seconds to import

    with _pytensor_lock:
        draws, diverging = _nuts.sample(training, guide, _CHAINS, length, rng)
    return _Run(draws, _mixing(training.spec, draws), {"diverging": diverging}, {"method": "nuts", **notes})


def _run_local(training: Training, method: str, length: int, rng: np.random.Generator) -> _Run:
    """Each station by the fast route, and those that it does not suit together by NUTS."""
    n, p = training.problem.likelihood.stations, len(training.spec.coefficients)
    values, runs, guides = np.empty((_CHAINS * length, n, p)), [], {}
    for i, stream in enumerate(rng.spawn(n)):
        one = training.at_stations(np.array([i]))
        laplace = approximate(one.problem, stream)
        try:
            if method != "auto":
                raise _fast.Rejected
            runs.append(_run_fast(one, laplace, length, stream))
            values[:, i] = runs[-1].draws.shared
        except _fast.Rejected:
            guides[i] = _fast.propose(one.problem, laplace, 10 * n * p + 1000, stream).shared

    stats, notes = {}, {"method": "fast"}
    if runs:
        stats["acceptance_rate"] = np.mean([run.stats["acceptance_rate"] for run in runs], axis=0)
        notes["pareto_k"] = max(run.notes["pareto_k"] for run in runs)
    if guides:
        rest = training.at_stations(np.array(list(guides)))
        if method == "auto":
            notes["fallback"] = f"the fast route does not suit station {some(rest.constants.station.values)}"
            warn(f"{notes['fallback']}. Sampling there with NUTS, which takes longer.")
        count = min(map(len, guides.values()))
        rough = np.stack([guide[:count] for guide in guides.values()], axis=1)
        runs.append(_run_nuts(rest, Draws.independent(np.empty((count, 0)), rough[:, 0], rough), length, rng, {}))
        values[:, list(guides)] = runs[-1].draws.at_stations
        stats |= runs[-1].stats
        notes["method"] = "nuts" if len(guides) == n else "fast and nuts"
    draws = Draws.independent(np.empty((len(values), 0)), values[:, 0], values)
    return _Run(draws, _mixing(training.spec, draws), stats, notes)
