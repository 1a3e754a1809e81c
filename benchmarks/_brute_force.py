"""The predictive law by dense kriging and quadrature for every posterior draw, sharing no code with gridpp."""

import numpy as np
from scipy.spatial.distance import cdist
from scipy.special import ndtr

_Z, _G = np.arange(-7.2, 7.3, 0.4), np.arange(-3.2, 22, 0.4)
_Z_WEIGHT, _G_WEIGHT = (w / w.sum() for w in (np.exp(-(_Z**2) / 2), np.exp(-_G - np.exp(-_G))))


def _distances(a, b):
    def sphere(lon, lat):
        lon, lat = np.radians(lon), np.radians(lat)
        return 6371 * np.column_stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])

    flat = cdist(*(sphere(p.lon.values, p.lat.values) for p in (a, b)))
    return flat, (a.elevation.values[:, None] - b.elevation.values) / 1000


def coefficient_laws(model, places):
    """Each coefficient's conditional mean and variance over (draw, place), for a Matérn 3/2 model."""
    draws = model.posterior.stack(row=("chain", "draw")).transpose("row", ...)
    size, laws = (draws.sizes["row"], places.sizes["station"]), {}
    for name in model.spec.coefficients:
        mean, variance = laws[name] = np.zeros(size), np.zeros(size)
        if name not in model.spec.spatial:
            mean += draws[name].values[:, None]
            continue
        between = _distances(draws, draws), _distances(draws, places)
        columns = [name, f"{name}_mean", f"{name}_sill", f"{name}_range", "elevation_factor"]
        for k, (values, level, sill, range_km, factor) in enumerate(
            zip(*(draws[c].values for c in columns), strict=True)
        ):
            d = [np.sqrt(3) * np.hypot(flat, factor * height) / range_km for flat, height in between]
            inner, cross = ((1 + x) * np.exp(-x) for x in d)
            weights = np.linalg.solve(inner, cross)
            mean[k] = level + (values - level) @ weights
            variance[k] = sill**2 * np.maximum(1 - np.sum(weights * cross, axis=0), 0)
    return laws


def predictive_cdf(laws, training, place, vmax, vmean, dz=0.0):
    """The uncensored distribution function at one place, for a model of gust − vmean."""
    raw = {"vmax": vmax, "vmean": vmean}
    x = {name: (value - float(training[name].mean())) / float(training[name].std()) for name, value in raw.items()}
    x |= {"intercept": 1.0, "dz": dz}

    def normal(part):
        terms = [(x[name.split("_", 1)[1]], law) for name, law in laws.items() if name.startswith(part)]
        return sum(w * m[:, place] for w, (m, _) in terms), np.sqrt(sum(w * w * v[:, place] for w, (_, v) in terms))

    (location, sd), (log_scale, spread) = normal("location"), normal("scale")
    nodes, weights = np.polynomial.hermite_e.hermegauss(9 if spread.any() else 1)

    def cdf(y):
        total, gap = 0.0, y - vmean - location
        for node, weight in zip(nodes, weights / weights.sum(), strict=True):
            scale = np.exp(log_scale + node * spread)
            n = sd < scale  # integrate over the narrower of the two variables
            z = (gap[n, None] - sd[n, None] * _Z) / scale[n, None]
            total += weight * np.sum(np.exp(-np.exp(-np.maximum(z, -20))) @ _Z_WEIGHT)
            total += weight * np.sum(ndtr((gap[~n, None] - scale[~n, None] * _G) / sd[~n, None]) @ _G_WEIGHT)
        return total / location.size

    return cdf
