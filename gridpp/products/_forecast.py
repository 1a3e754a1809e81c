"""The lazy predictive distribution."""

import copy
from dataclasses import replace
from html import escape
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from gridpp._errors import InputError, check_count, some
from gridpp._limits import MOST_MEMBERS, check_size
from gridpp.distributions._requests import CDF, CRPS, EXCEEDANCE, LOCATION, MEAN, QUANTILE, SCALE
from gridpp.io._crs import with_grid_mapping
from gridpp.io._format import DATA_NOTE, joined_notes
from gridpp.io._units import in_metres_per_second
from gridpp.models.gumbel._posterior import Posterior
from gridpp.products._cases import build_cases
from gridpp.products._classes import WARNING_LEVELS
from gridpp.products._climatology import climatology
from gridpp.products._provenance import provenance

_SPEED = "m s-1"
_AXES = {
    "quantile": {"long_name": "quantile level", "units": "1"},
    "threshold": {"long_name": "threshold", "units": _SPEED},
    "member": {"long_name": "ensemble member", "standard_name": "realization", "units": "1"},
}


class Forecast:
    """The predictive distribution at every time and place of an input. `Model.predict` makes one.

    Every method returns a Dask-backed result and computes nothing. Speeds are in m/s and censored
    at 0. A case with a missing input is NaN.
    """

    def __init__(self, _posterior: Posterior, _data: xr.Dataset, _fields: xr.Dataset | None) -> None:
        self._posterior, self._target = _posterior, _posterior.target
        self._cases = build_cases(_posterior, _data, _fields)
        self._sources = [source for source in (_data, _fields) if source is not None]
        self._notes = joined_notes(_posterior.attrs, *(source.attrs for source in self._sources))

    def mean(self) -> xr.DataArray:
        """The expected value."""
        return self._mean(self._cases.evaluate([MEAN], [0])[0])

    def quantile(self, q: ArrayLike) -> xr.DataArray:
        """Quantiles at one probability, or at several along a `quantile` dimension."""
        q = _probabilities(q)
        return self._quantile(self._cases.evaluate([QUANTILE] * q.size, _levels(q)), q)

    def exceedance(self, threshold: ArrayLike | xr.DataArray) -> xr.DataArray:
        """P(target > threshold), for one speed, several along a `threshold` dimension, or a field of them."""
        return self._probability(EXCEEDANCE, threshold)

    def cdf(self, x: ArrayLike | xr.DataArray) -> xr.DataArray:
        """P(target ≤ x), with `x` as in `exceedance`. At the observations this is the PIT."""
        return self._probability(CDF, x)

    def crps(self, observations: xr.DataArray) -> xr.DataArray:
        """The continuous ranked probability score, ∫ (F(y) − 1{y ≥ observation})² dy."""
        return self._crps(self._cases.evaluate([CRPS], self._aligned(observations))[0])

    def sample(self, members: int, *, seed: int = 0) -> xr.DataArray:
        """Random values along a `member` dimension.

        With coefficient fields, member m uses joint draw m on every day; the Gumbel noise is
        independent between places and days. Without them, all values are independent.
        """
        check_size("members", members, MOST_MEMBERS)
        check_count("seed", seed, 0)
        shared = "coefficient fields are joint draws" if self._cases.joint_draws else "so are the coefficients"
        values = self._cases.sized_for(members).sample(members, seed)
        array = self._label(values, "member", "ensemble member", _SPEED, member=np.arange(members))
        return array.assign_attrs(comment=f"Gumbel noise is independent between places and times; {shared}.")

    def location(self) -> xr.DataArray:
        """The posterior mean of the Gumbel location, with any subtracted mean wind added back."""
        return self._label(self._cases.evaluate([LOCATION], [0])[0], "location", "Gumbel location", _SPEED)

    def scale(self) -> xr.DataArray:
        """The posterior mean of the Gumbel scale."""
        return self._label(self._cases.evaluate([SCALE], [0])[0], "scale", "Gumbel scale", _SPEED)

    def to_dataset(
        self, *, quantiles: ArrayLike = (), thresholds: ArrayLike = (), members: int = 0, seed: int = 0
    ) -> xr.Dataset:
        """The mean and the chosen products from one pass over the input, in the layout of a prediction file.

        Where the input holds the target, so does the result, with `crps` and `pit`.
        """
        q, u = checked_requests(quantiles, thresholds, members, seed)
        sized = copy.copy(self)
        sized._cases = self._cases.sized_for(max(members, 1 + q.size + u.size))
        return sized._dataset(q, u, members, seed)

    def climatology(
        self,
        *,
        thresholds: ArrayLike = WARNING_LEVELS,
        return_periods: ArrayLike = (2, 5, 10, 50),
        by: str | None = None,
        months: str | None = None,
        classes: str | None = None,
        draws: int | None = None,
        seed: int = 0,
    ) -> xr.Dataset:
        """The mean, expected exceedance days and return levels, with 90 % credible bounds, from one lazy pass.

        A return level u solves mean_y P(maximum of year y ≤ u) = 1 − 1/T, given the input's weather. Days are
        combined within each draw of the coefficients, and draws averaged last. Missing days are allowed for by
        calendar month; see `coverage` in the result.

        Args:
            thresholds: Speeds in m/s; by default DWD's warning levels.
            return_periods: In years, above 1.
            by: "month", "season" or "year", for a result along `time` with a coordinate of that name.
            months: The months to stand for, such as "5-10" or "11-3". By default the model's training months.
            classes: "beaufort" or "warning" adds the mean and the return levels as classes of that scale.
            draws: Draws of the coefficients; by default 128, or all of the stored fields.
            seed: Of the kriging error's draws.
        """
        return climatology(
            self._posterior,
            self._cases,
            self._sources,
            thresholds=np.unique(_numbers(thresholds, "thresholds", least=0)),
            return_periods=np.unique(_numbers(return_periods, "return_periods", least=0)),
            by=by,
            months=months,
            classes=classes,
            draws=draws,
            seed=seed,
        )

    def persist(self) -> "Forecast":
        """A copy whose one-off kriging is computed now and kept in memory, on the cluster if there is one."""
        kept = copy.copy(self)
        kept._cases = replace(self._cases, coefficients=self._cases.coefficients.persist())
        return kept

    def _dataset(self, q: np.ndarray, u: np.ndarray, members: int, seed: int) -> xr.Dataset:
        values = self._cases.evaluate([MEAN, *[QUANTILE] * q.size, *[EXCEEDANCE] * u.size], [0, *_levels(q), *u])
        arrays = [self._mean(values[0])]
        if q.size:
            arrays.append(self._quantile(values[1 : 1 + q.size], q))
        if u.size:
            arrays.append(self._label_probability(values[1 + q.size :], EXCEEDANCE, threshold=u))
        if members:
            arrays.append(self.sample(members, seed=seed))
        variables = {array.name: array.variable for array in arrays}
        if self._target in self._cases.data.data_vars:
            observed = self._aligned(self._cases.data[self._target]).transpose(*self._cases.sizes)
            crps, pit = self._cases.evaluate([CRPS, CDF], observed)
            variables[self._target] = self._label(observed.astype(np.float32).data, "", "observed", _SPEED).variable
            variables["crps"] = self._crps(crps).variable
            variables["pit"] = self._label(pit, "pit", "probability integral transform", "1").variable
        coords = {name: coord.variable for array in arrays for name, coord in array.coords.items()}
        settings = {"quantiles": q.tolist(), "thresholds": u.tolist(), "members": members, "seed": seed}
        if self._cases.joint_draws:
            settings["fields"] = self._sources[1].attrs.get("settings")
        attrs = provenance("prediction", self._posterior, settings, *self._sources)
        return with_grid_mapping(xr.Dataset(variables, coords, attrs))

    def __repr__(self) -> str:
        sizes = ", ".join(f"{dim}: {size}" for dim, size in self._cases.sizes.items())
        over = f"{self._posterior.size} posterior draws" + " and the kriging variance" * bool(
            self._posterior.spec.spatial
        )
        if self._cases.joint_draws:
            over = f"{self._sources[1].sizes['draw']} joint draws of the coefficient fields"
        times = self._cases.data.indexes["time"]
        lines = [
            f"<gridpp.Forecast of {self._target} ({sizes}), lazy>",
            f"model    {self._posterior.spec.name}, over {over}",
            f"period   {str(times.min())[:10]} to {str(times.max())[:10]}",
            "methods  mean, quantile, exceedance, cdf, sample, crps, location, scale, to_dataset, climatology",
        ]
        return "\n".join([*lines, f"note     {self._notes[DATA_NOTE]}"] if self._notes else lines)

    def _repr_html_(self) -> str:
        return f"<pre>{escape(repr(self))}</pre>"

    def _mean(self, values: da.Array) -> xr.DataArray:
        mean = self._label(values, "mean", "predictive mean", _SPEED)
        return mean.assign_attrs(standard_name="wind_speed_of_gust") if self._target == "gust" else mean

    def _quantile(self, values: da.Array, q: np.ndarray) -> xr.DataArray:
        return self._label(values, "quantile", "predictive quantile", _SPEED, quantile=q)

    def _crps(self, values: da.Array) -> xr.DataArray:
        return self._label(values, "crps", "continuous ranked probability score", _SPEED).rename("crps")

    def _probability(self, kind: int, x: ArrayLike | xr.DataArray) -> xr.DataArray:
        if isinstance(x, xr.DataArray) and set(x.dims) & set(self._cases.sizes):
            return self._label_probability(self._cases.evaluate([kind], self._aligned(x))[0], kind)
        x = _numbers(in_metres_per_second(x, "thresholds") if isinstance(x, xr.DataArray) else x, "thresholds")
        return self._label_probability(self._cases.evaluate([kind] * x.size, x.ravel().tolist()), kind, threshold=x)

    def _label_probability(self, values: da.Array, kind: int, **axis: np.ndarray) -> xr.DataArray:
        name, words = ("cdf", "not exceeding") if kind == CDF else ("exceedance", "exceeding")
        return self._label(values, name, f"probability of {words} the threshold", "1", **axis)

    def _label(self, values: Any, name: str, long_name: str, units: str, **axis: np.ndarray) -> xr.DataArray:
        data, dims = self._cases.data, list(self._cases.sizes)
        coords = {key: c.variable for key, c in data.coords.items() if set(c.dims) <= set(dims) and key not in _AXES}
        coords |= {dim: xr.Variable(dim, labels.ravel(), _AXES[dim]) for dim, labels in axis.items()}
        attrs = {"long_name": f"{self._target}: {long_name}", "units": units, **self._notes}
        array = xr.DataArray(values, coords, [*axis, *dims], f"{self._target}_{name}", attrs)
        return with_grid_mapping(array.squeeze([dim for dim, labels in axis.items() if labels.ndim == 0]))

    def _aligned(self, values: xr.DataArray) -> xr.DataArray:
        """Speeds at this forecast's cases, matched by label. Cases that they lack are NaN."""
        if not isinstance(values, xr.DataArray):
            raise InputError(f"observations must be an xarray.DataArray over {some(self._cases.sizes)}.")
        if extra := set(values.dims) - set(self._cases.sizes):
            raise InputError(
                f"the values have the dimension {some(extra)}, the forecast only {some(self._cases.sizes)}."
            )
        values, indexes = in_metres_per_second(values, "observations"), self._cases.data.indexes
        values = values.expand_dims(
            [dim for dim in self._cases.sizes if dim in values.coords and dim not in values.dims]
        )
        for dim in values.dims:
            if dim in values.indexes and dim in indexes:
                if not indexes[dim].isin(values.indexes[dim]).any():
                    raise InputError(f"the values share no {dim} with the forecast.")
                values = values.reindex({dim: indexes[dim]})
            elif values.sizes[dim] != self._cases.sizes[dim]:
                raise InputError(
                    f"the values have {values.sizes[dim]} of {dim}, the forecast {self._cases.sizes[dim]}."
                )
        return values


def checked_requests(quantiles: ArrayLike, thresholds: ArrayLike, members: int, seed: int) -> tuple[np.ndarray, ...]:
    """The quantile levels and the thresholds, sorted."""
    check_size("members", members, MOST_MEMBERS, 0)
    check_count("seed", seed, 0)
    return np.unique(_probabilities(quantiles, least=0)), np.unique(_numbers(thresholds, "thresholds", least=0))


def _numbers(values: ArrayLike, name: str, least: int = 1) -> np.ndarray:
    try:
        array = np.asarray(values, dtype=float)
    except (TypeError, ValueError):
        array = np.array(np.nan)
    if array.ndim > 1 or array.size < least or not np.isfinite(array).all():
        raise InputError(f"{name} must be a finite number or a list of them, not {values!r}.")
    return array


def _probabilities(values: ArrayLike, least: int = 1) -> np.ndarray:
    q = _numbers(values, "quantiles", least)
    if ((q <= 0) | (q >= 1)).any():
        raise InputError(f"quantiles must lie strictly between 0 and 1, such as 0.99, not {some(q.ravel())}.")
    return q


def _levels(q: np.ndarray) -> list[float]:
    return (-np.log(-np.log(q.ravel()))).tolist()
