"""A fitted model in words and figures."""

import numpy as np
import xarray as xr

from gridpp.models._dependence import Dependence
from gridpp.models._families import Fitted
from gridpp.models.gumbel._posterior import CORRELATION, Posterior
from gridpp.models.gumbel._spec import is_joint

_PARTS = ("mean", "sill", "nugget")
_FIGURES = {
    "max_rhat": "R-hat {:.3f}",
    "min_ess_bulk": "bulk ESS {:.0f}",
    "min_ess_tail": "tail ESS {:.0f}",
    "pareto_k": "Pareto k {:.2f}",
    "divergences": "{} divergences",
}


def describe(fitted: Fitted, note: str | None) -> str:
    training, notes = fitted.training, [f"note      {note}"] if note else []
    window = "".join(f", {key} {training[key]}" for key in ("hours", "months") if training[key])
    data = (
        f"training  {training['observations']} observations at {training['stations']} stations, "
        f"{training['first']} to {training['last']}{window}"
    )
    if not isinstance(fitted, Posterior):
        return "\n".join([f"<gridpp.Model {fitted.spec.name}: each station's observed {fitted.target}>", data, *notes])
    law = f"Gumbel law of {fitted.target}{' - vmean' * fitted.spec.subtract_mean_wind}"
    table = _joint_table(fitted) if is_joint(fitted.spec) else _table(fitted.draws)
    return "\n".join(
        [f"<gridpp.Model {fitted.spec.name}: {law}>", data, *_noise(fitted), *_sampler(fitted), *notes, *table]
    )


def _noise(posterior: Posterior) -> list[str]:
    lines = []
    if steps := posterior.training.get("rounding"):
        lines.append("rounding  " + ", ".join(f"{count} observations to {step} m/s" for step, count in steps.items()))
    if posterior.spec.lower_tail:
        lines.append(f"shape     lower tail {posterior.lower_tail:g} (0 is the Gumbel's, 1 the logistic's)")
    if dependence := Dependence.stored_in(posterior.constants):
        lines.append(f"residuals correlation {dependence.share:.2f} exp(-distance / {dependence.range_km:.0f} km)")
    return lines


def _sampler(posterior: Posterior) -> list[str]:
    checks = posterior.diagnostics
    worst = ", ".join(text.format(checks[key]) for key, text in _FIGURES.items() if checks.get(key) is not None)
    verdict = "converged" if checks["converged"] else "NOT CONVERGED: " + "; ".join(checks["problems"])
    return [
        f"sampler   {checks['method']}, {posterior.size} draws, {verdict}",
        f"          {worst} (of {checks['draws_checked']} draws)",
        *([f"fallback  {checks['fallback']}"] if "fallback" in checks else []),
    ]


def _joint_table(posterior: Posterior) -> list[str]:
    draws, spatial = posterior.draws, posterior.spec.spatial
    lines = [f"{'field':<28}{'mean':>10}{'sill':>10}{'nugget':>10}"]
    for name in spatial:
        lines.append(f"{name:<28}" + "".join(f"{float(draws[f'{name}_{part}'].mean()):10.3f}" for part in _PARTS))
    of_fields = [f"{name}_{part}" for name in spatial for part in (*_PARTS, "range")]
    rest = draws.drop_vars([*spatial, *of_fields, CORRELATION]).assign(range=draws[f"{spatial[0]}_range"])
    return lines + _table(rest)


def _table(draws: xr.Dataset) -> list[str]:
    lines = [f"{'parameter':<28}{'mean':>10}{'sd':>10}"]
    for name, values in draws.data_vars.items():
        means = np.atleast_1d(values.mean(("chain", "draw")))
        spread = f"   by station, {means.min():.3g} to {means.max():.3g}"
        summary = spread if "station" in values.dims else f"{means[0]:10.3f}{float(values.std()):10.3f}"
        lines.append(f"{name!s:<28}{summary}")
    return lines
