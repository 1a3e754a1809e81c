"""The projected normal law: the direction of a normal vector (eastward, northward).

The vector points where the wind blows to. Its covariance is [[variance, c], [c, 1]] with c = correlation √variance.
"""

import numpy as np
from scipy.special import erfcx

from gridpp._simd import compiled, exp, inlined

#: The directions at which densities are given: degrees that the wind blows from, clockwise from north.
DIRECTIONS = np.arange(0.0, 360.0, 5.0)
_HALF = DIRECTIONS.size // 2
#: A narrower component of a mixture is widened to this many radians, so that DIRECTIONS resolve it.
_NARROWEST = np.radians(4.0)
_ROOT_TWO_PI = np.sqrt(2 * np.pi)


def unit_vectors(degrees: np.ndarray) -> np.ndarray:
    """Over (2, ...)."""
    angle = np.radians(np.asarray(degrees, float) % 360)
    return np.stack([-np.sin(angle), -np.cos(angle)])


def _mills_rest(x: np.ndarray) -> np.ndarray:
    """1 − x Φ(−x) / φ(x)."""
    return 1 - x * np.sqrt(np.pi / 2) * erfcx(x / np.sqrt(2))


def log_density(units: np.ndarray, mean: np.ndarray, variance: np.ndarray, correlation: np.ndarray) -> np.ndarray:
    """Per radian. `units` and `mean` have the two components first, and all else broadcasts."""
    root, rest = np.sqrt(variance), np.sqrt(1 - correlation**2)
    (u, v), (x, y) = (((z[0] / root - correlation * z[1]) / rest, z[1]) for z in (units, mean))
    length = np.hypot(u, v)
    along, across = (u * x + v * y) / length, (u * y - v * x) / length
    with np.errstate(divide="ignore", invalid="ignore"):
        behind = np.log(_mills_rest(np.abs(along)) / _ROOT_TWO_PI) - along**2 / 2
        radial = np.logaddexp(behind, np.log(np.maximum(along, 0)))
    return radial - across**2 / 2 - np.log(_ROOT_TWO_PI * root * rest * length**2)


def _series() -> tuple[float, ...]:
    """`_mills_rest` / t² as a polynomial in t = 1 / (1 + x / 4), to 1e-7. Unlike erfcx, it vectorises."""
    t = 0.525 + 0.475 * np.cos(np.pi * (np.arange(40) + 0.5) / 40)
    return tuple(np.polyfit(t, _mills_rest(4 / t - 4) / t**2, 11).tolist())


_SERIES = _series()
_UNITS = unit_vectors(DIRECTIONS[:_HALF])


@compiled
def add_density(mean: np.ndarray, factor: np.ndarray, variance: float, correlation: float, total: np.ndarray) -> None:
    """Add to `total`, over (direction, place), the densities per radian at DIRECTIONS.

    `mean` is over (2, place), and a place's covariance is `factor` times the law's own.
    """
    root, rest, size = np.sqrt(variance), np.sqrt(1 - correlation**2), factor.size
    xs, ys, floor = np.empty(size), np.empty(size), np.empty(size)
    for i in range(size):
        east, north = mean[0, i], mean[1, i]
        across = variance * north**2 - 2 * correlation * root * east * north + east**2
        sd = np.sqrt(max(factor[i], (_NARROWEST * (east**2 + north**2)) ** 2 / (across + 1e-300), 1e-300))
        xs[i], ys[i] = (east / root - correlation * north) / rest / sd, north / sd
        floor[i] = np.exp(-min(xs[i] ** 2 + ys[i] ** 2, 200.0) / 2) / _ROOT_TWO_PI
    for k in range(_HALF):
        u, v = (_UNITS[0, k] / root - correlation * _UNITS[1, k]) / rest, _UNITS[1, k]
        length = np.hypot(u, v)
        weight = 1 / (_ROOT_TWO_PI * root * rest * length**2)
        _add_opposites(xs, ys, floor, u / length, v / length, weight, total[k], total[k + _HALF])


@inlined
def _add_opposites(
    xs: np.ndarray,
    ys: np.ndarray,
    floor: np.ndarray,
    u: float,
    v: float,
    weight: float,
    ahead: np.ndarray,
    behind: np.ndarray,
) -> None:
    for i in range(xs.size):
        along, across = u * xs[i] + v * ys[i], u * ys[i] - v * xs[i]
        t, series = 4 / (4 + abs(along)), 0.0
        for k in range(len(_SERIES)):
            series = series * t + _SERIES[k]
        squared = across * across
        both, peak = floor[i] * series * t * t, along * exp(-0.5 * (200.0 if squared > 200.0 else squared))
        ahead[i] += weight * (both + (peak if peak > 0 else 0.0))
        behind[i] += weight * (both - (peak if peak < 0 else 0.0))


def mode_and_dispersion(density: np.ndarray) -> np.ndarray:
    """Over (2, ...), from densities over (direction, ...). The dispersion is √(1 − R²), R the mean resultant."""
    with np.errstate(invalid="ignore", divide="ignore"):
        top = np.argmax(np.nan_to_num(density), axis=0)[None]
        left, middle, right = (
            np.log(np.take_along_axis(density, (top + k) % DIRECTIONS.size, 0)[0]) for k in (-1, 0, 1)
        )
        shift = (left - right) / (2 * np.minimum(left - 2 * middle + right, -1e-12))
        mode = (DIRECTIONS[top[0]] + DIRECTIONS[1] * shift).round(3) % 360
        resultant = np.tensordot(unit_vectors(DIRECTIONS), density, 1) / density.sum(axis=0)
    return np.stack([mode, np.sqrt(np.maximum(1 - (resultant**2).sum(axis=0), 0))])


@inlined
def inverse_covariance(variance: float, correlation: float) -> tuple[float, float, float]:
    """Its entries 00, 01 and 11."""
    rest = 1 - correlation**2
    return 1 / (variance * rest), -correlation / (np.sqrt(variance) * rest), 1 / rest


@inlined
def _radius(power: float, centre: float, rng: np.random.Generator) -> float:
    """An exact draw from the density r^power exp(−(r − centre)² / 2) on r > 0, by rejection at its mode."""
    if not abs(centre) < 1e100:
        return np.nan
    root = np.sqrt(centre**2 + 4 * power)
    mode = (centre + root) / 2 if centre > 0 else 2 * power / (root - centre)
    while True:
        if centre > 0:
            r = mode + rng.standard_normal()
            ratio, allowed = r / mode, rng.standard_exponential() / power
            # The first bound is the stricter, and spares most logarithms.
            if r > 0 and (allowed > ratio - 2 + 1 / ratio or allowed > ratio - 1 - np.log(ratio)):
                return r
        else:
            r = rng.standard_gamma(power + 1) * mode / power
            if rng.standard_exponential() > (r - mode) ** 2 / 2:
                return r


@compiled
def redraw_vectors(
    units: np.ndarray,
    vectors: np.ndarray,
    mean: np.ndarray,
    precision: np.ndarray,
    variance: float,
    correlation: float,
    sweeps: int | np.int64,
    rng: np.random.Generator,
) -> None:
    """Gibbs sweeps, in place, over the vectors of a projected Gaussian process whose directions are known.

    `units` (NaN where unknown) and `vectors` are over (replicate, 2, site), `mean` over (2, site), and `precision` is
    that of the correlation between sites. Each sweep ends by drawing the common length of a replicate's vectors.
    """
    size, root, rest = len(precision), np.sqrt(variance), np.sqrt(1 - correlation**2)
    w00, w01, w11 = inverse_covariance(variance, correlation)
    pulled_mean = np.dot(mean, precision)
    pulled = np.dot(vectors.reshape(-1, size), precision)
    for t in range(len(units)):
        xs, ys, px, py = vectors[t, 0], vectors[t, 1], pulled[2 * t], pulled[2 * t + 1]
        for _ in range(sweeps):
            for i in range(size):
                own, u, v = precision[i, i], units[t, 0, i], units[t, 1, i]
                x, y = xs[i] - (px[i] - pulled_mean[0, i]) / own, ys[i] - (py[i] - pulled_mean[1, i]) / own
                if np.isnan(u):
                    first, second = rng.standard_normal() / np.sqrt(own), rng.standard_normal() / np.sqrt(own)
                    x, y = x + root * (correlation * first + rest * second), y + first
                else:
                    wu, wv = w00 * u + w01 * v, w01 * u + w11 * v
                    sd = 1 / np.sqrt(own * (wu * u + wv * v))
                    r = sd * _radius(1.0, sd * own * (wu * x + wv * y), rng)
                    x, y = r * u, r * v
                dx, dy, xs[i], ys[i] = x - xs[i], y - ys[i], x, y
                for j in range(size):
                    px[j] += dx * precision[i, j]
                    py[j] += dy * precision[i, j]
            square = cross = 0.0
            for i in range(size):
                wx, wy = w00 * xs[i] + w01 * ys[i], w01 * xs[i] + w11 * ys[i]
                square += wx * px[i] + wy * py[i]
                cross += wx * pulled_mean[0, i] + wy * pulled_mean[1, i]
            stretch = _radius(2.0 * size - 1, cross / np.sqrt(square), rng) / np.sqrt(square)
            for i in range(size):
                xs[i], ys[i], px[i], py[i] = stretch * xs[i], stretch * ys[i], stretch * px[i], stretch * py[i]
