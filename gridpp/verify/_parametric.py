"""The CRPS of named laws and their mixtures."""

from functools import partial

import numpy as np
import xarray as xr

from gridpp._errors import InputError, some
from gridpp.distributions._crps import LAWS, closed_form, mixture
from gridpp.verify._pairs import Dims, elementwise, mean, named, paired, within

_Parameter = xr.DataArray | float


def crps_parametric(
    location: _Parameter,
    scale: _Parameter,
    observed: xr.DataArray,
    *,
    law: str,
    shape: _Parameter = 0.0,
    weights: xr.DataArray | None = None,
    above: float | None = None,
    dim: Dims = None,
) -> xr.DataArray:
    """∫ (F(z) − 1{z ≥ y})² dz for the law "normal", "logistic", "gumbel" or "gev", in closed form.

    A positive GEV `shape` is a heavy tail. Parameters with a dimension `component` make a mixture, which is
    integrated numerically; its `weights` default to equal ones, and are rescaled where components are missing.
    `above` starts the integral at a threshold. That is the threshold-weighted CRPS (Gneiting and Ranjan 2011),
    and also the CRPS of the law censored there.
    """
    if law not in LAWS:
        raise InputError(f"there is no law {law!r}. Choose from {some(LAWS)}.")
    if law != "gev" and (isinstance(shape, xr.DataArray) or shape != 0):
        raise InputError(f"the {law} law has no shape. Use law='gev'.")
    given = {"location": location, "scale": scale, "shape": shape, "weights": 1.0 if weights is None else weights}
    arrays = {name: xr.DataArray(v) if isinstance(v, int | float | np.number) else v for name, v in given.items()}
    *parameters, y = paired(**arrays, observed=observed)
    checked = [
        parameters[0].astype(float),
        within(parameters[1], np.finfo(float).tiny, np.inf, "scale must be positive"),
        within(parameters[2], -np.inf, np.nextafter(1, 0), "shape must be below 1, or the law has no mean"),
        within(parameters[3], 0, np.inf, "weights must be at least 0"),
    ]
    size = max(array.sizes.get("component", 0) for array in checked)
    if size:
        checked = [array if "component" in array.dims else array.expand_dims(component=size) for array in checked]
        score = elementwise(partial(mixture, LAWS[law], above=above), *checked, y, core=[["component"]] * 4 + [[]])
    elif weights is not None:
        raise InputError("weights belong to a mixture. Give the parameters a dimension named component.")
    else:
        score = elementwise(partial(closed_form, LAWS[law], above=above), *checked[:3], y)
    return named(mean(score, dim), "crps", parameters[0], y)
