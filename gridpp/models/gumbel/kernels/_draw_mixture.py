"""The predictive distribution as an equally weighted mixture, with one component for each draw of the coefficients.

On one day at one place, draw k gives a location μₖ and a scale σₖ. With G the distribution function of `_noise_law`,

    F(y) = mean over k of G((y − μₖ) / σₖ),

and the mass below 0 is put at 0. The compiled functions take the components as arrays over (draw,): `location` holds
μ in m/s, and `rate` holds 1 / σ.
"""

from typing import NamedTuple

import numpy as np

from gridpp._simd import compiled, exp, plain, summing
from gridpp.distributions import _requests
from gridpp.models.gumbel.kernels import _noise_law
from gridpp.models.gumbel.kernels._moment_law import by_place
from gridpp.models.gumbel.kernels._noise_law import Form, hazard

#: The quadrature rule within one panel.
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(6)
_MOST_PANELS = 500.0
_MOST_NEWTON_STEPS = 100
#: Integrals leave out the tails beyond these Gumbel levels, whose probabilities are 7e-8 and 3e-4.
_BOTTOM_LEVEL = -2.8
_TOP_LEVEL = 8.0

# The integrands of `_integral` are F, F² and (1 − F)².
_CDF = 0
_SQUARED_CDF = 1
_SQUARED_EXCEEDANCE = 2


class _CompiledForm(NamedTuple):
    """What the compiled loop needs of a `Form`, together with the mean of the standard residual."""

    n_location: int
    lower_tail: float
    residual_mean: float


def evaluate(
    draws: np.ndarray, design: np.ndarray, offset: np.ndarray, form: Form, kinds: np.ndarray, arguments: np.ndarray
) -> np.ndarray:
    """Answer requests as `_moment_law.evaluate` does, but from `draws` over (coefficient × draw, place)."""
    out = np.empty((kinds.size, *offset.shape), dtype=np.float32)
    if arguments.ndim == 1:
        arguments = arguments[:, None, None]
    draws = plain(draws.T, np.float32).reshape(draws.shape[1], len(design), -1)
    design, offset = (plain(values, np.float32) for values in (design, offset))
    compiled_form = _CompiledForm(form.n_location, float(form.lower_tail), _noise_law.mean(form.lower_tail))
    _evaluate(draws, design, offset, compiled_form, kinds, by_place(arguments, out.shape), out)
    return out


def members(draws: np.ndarray, design: np.ndarray, offset: np.ndarray, form: Form, levels: np.ndarray) -> np.ndarray:
    """Return members in m/s from their Gumbel `levels`, both over (member, time, place).

    Member m is a quantile of the component of draw m. The draws start over when they run out.
    """
    by_draw = draws.reshape(len(design), -1, draws.shape[1])
    out = np.empty(levels.shape, dtype=np.float32)
    for member, level in enumerate(levels):
        draw = member % by_draw.shape[1]
        terms = design * by_draw[:, draw, None].astype(float)
        location = sum(terms[: form.n_location], start=offset)
        log_scale = sum(terms[form.n_location :])
        out[member] = np.maximum(location + np.exp(log_scale) * _noise_law.at_level(level, form.lower_tail), 0)
    return out


@summing
def _mixture_at(location: np.ndarray, rate: np.ndarray, lower_tail: float, y: float) -> tuple[float, float, float]:
    """Return F(y), 1 − F(y) and the density at y, without the censoring.

    A component with the hazard H = −log G has the distribution function e^−H and the density e^−H × (−dH/dz) / σ.
    """
    below = 0.0
    above = 0.0
    density = 0.0
    for k in range(location.size):
        gumbel_hazard = exp((location[k] - y) * rate[k])
        own_hazard = gumbel_hazard
        slope = gumbel_hazard
        if lower_tail > 0:
            own_hazard = hazard(gumbel_hazard, lower_tail)
            slope = gumbel_hazard / (1.0 + lower_tail * gumbel_hazard)
        cdf = exp(-own_hazard)
        below += cdf
        # The series keeps the digits of a small exceedance probability.
        above += own_hazard * (1.0 - 0.5 * own_hazard) if own_hazard < 1e-5 else 1.0 - cdf
        # Beyond 700, `exp` has saturated and would not make up for the slope.
        density += cdf * (slope if slope < 700.0 else 0.0) * rate[k]
    return below / location.size, above / location.size, density / location.size


@compiled
def _quantile_range(location: np.ndarray, rate: np.ndarray, lower_tail: float, level: float) -> tuple[float, float]:
    """Return the least and the greatest of the components' quantiles at a Gumbel level."""
    low = np.inf
    high = -np.inf
    residual = -np.log(np.expm1(lower_tail * np.exp(-level)) / lower_tail) if lower_tail > 0 else level
    for k in range(location.size):
        quantile = location[k] + residual / rate[k]
        low = min(low, quantile)
        high = max(high, quantile)
    return low, high


@compiled
def _quantile(location: np.ndarray, rate: np.ndarray, lower_tail: float, level: float) -> float:
    """Solve −log(−log F(y)) = level by Newton's method, and bisect where a step would leave the bracket.

    On this scale a single component is nearly a straight line. The components' own quantiles give the first bracket.
    """
    low, high = _quantile_range(location, rate, lower_tail, level)
    y = 0.5 * (low + high)
    for _ in range(_MOST_NEWTON_STEPS):
        below, above, density = _mixture_at(location, rate, lower_tail, y)
        minus_log_cdf = -np.log(below) if below < 0.5 else -np.log1p(-above)
        misfit = -np.log(minus_log_cdf) - level
        if misfit < 0:
            low = y
        else:
            high = y
        step = misfit * minus_log_cdf * below / density
        if abs(misfit) < 1e-4 or high - low < 1e-7:
            return min(max(y - step, low), high) if np.isfinite(step) else y
        y = y - step if low < y - step < high else 0.5 * (low + high)
    return y


@compiled
def _integral(
    location: np.ndarray, rate: np.ndarray, lower_tail: float, start: float, stop: float, integrand: int
) -> float:
    """Integrate F, F² or (1 − F)² between two speeds, in panels about as wide as the narrowest component."""
    if stop <= start:
        return 0.0
    panels = int(min((stop - start) * rate.max() / 2, _MOST_PANELS)) + 1
    half_width = 0.5 * (stop - start) / panels
    total = 0.0
    for panel in range(panels):
        for k in range(_NODES.size):
            y = start + half_width * (2 * panel + 1 + _NODES[k])
            cdf = _mixture_at(location, rate, lower_tail, y)[0]
            if integrand == _CDF:
                height = cdf
            elif integrand == _SQUARED_CDF:
                height = cdf * cdf
            else:
                height = (1 - cdf) ** 2
            total += half_width * _WEIGHTS[k] * height
    return total


@compiled
def _answer(
    location: np.ndarray, rate: np.ndarray, lower_tail: float, residual_mean: float, kind: int, argument: float
) -> float:
    """Answer one request for one mixture, censored at 0.

    Censoring adds the integral of F below 0 to the mean. The CRPS is ∫ F² from 0 to the observation, plus ∫ (1 − F)²
    from the observation upward.
    """
    if kind == _requests.QUANTILE:
        return max(_quantile(location, rate, lower_tail, argument), 0.0)
    if kind == _requests.EXCEEDANCE:
        return 1.0 if argument < 0 else _mixture_at(location, rate, lower_tail, argument)[1]
    if kind == _requests.CDF:
        return 0.0 if argument < 0 else _mixture_at(location, rate, lower_tail, argument)[0]
    if kind == _requests.LOCATION:
        return location.mean()
    if kind == _requests.SCALE:
        return (1 / rate).mean()

    bottom = _quantile_range(location, rate, lower_tail, _BOTTOM_LEVEL)[0]
    if kind == _requests.MEAN:
        uncensored_mean = (location + residual_mean / rate).mean()
        return max(uncensored_mean + _integral(location, rate, lower_tail, bottom, 0.0, _CDF), 0.0)

    bottom = max(bottom, 0.0)
    top = max(_quantile_range(location, rate, lower_tail, _TOP_LEVEL)[1], 0.0)
    observed = min(max(argument, bottom), top)
    below = _integral(location, rate, lower_tail, bottom, observed, _SQUARED_CDF)
    above = _integral(location, rate, lower_tail, observed, top, _SQUARED_EXCEEDANCE)
    return below + above + abs(argument - observed)


@compiled
def _evaluate(
    draws: np.ndarray,
    design: np.ndarray,
    offset: np.ndarray,
    form: _CompiledForm,
    kinds: np.ndarray,
    arguments: np.ndarray,
    out: np.ndarray,
) -> None:
    """Fill `out` over (request, time, place), from `draws` over (place, coefficient, draw).

    With predictors x and a draw's coefficients β, μ = offset + Σ xⱼ βⱼ over the location's coefficients, and
    log σ = Σ xⱼ βⱼ over the others.
    """
    n_places, n_coefficients, n_draws = draws.shape
    n_location, lower_tail, residual_mean = form
    location = np.empty(n_draws)
    rate = np.empty(n_draws)
    for place in range(n_places):
        for time in range(len(offset)):
            location[:] = offset[time, place]
            rate[:] = 0.0  # holds log σ until all terms are added
            for j in range(n_coefficients):
                total = location if j < n_location else rate
                predictor = np.float64(design[j, time, place])
                coefficient = draws[place, j]
                for k in range(n_draws):
                    total[k] += predictor * coefficient[k]
            is_known = np.isfinite(location.sum() + rate.sum())
            for k in range(n_draws):
                rate[k] = exp(-rate[k])
            for request in range(kinds.size):
                argument = arguments[request, time % arguments.shape[1], place]
                if is_known and not np.isnan(argument):
                    answer = _answer(location, rate, lower_tail, residual_mean, kinds[request], argument)
                else:
                    answer = np.nan
                out[request, time, place] = answer
