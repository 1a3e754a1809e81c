"""The forecast of block maxima, with the methods for their direction and their return levels."""

import copy
from collections.abc import Hashable
from dataclasses import replace
from functools import partial

import dask.array as da
import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from gridpp._errors import InputError
from gridpp.distributions._projected import DIRECTIONS, mode_and_dispersion
from gridpp.forecast._block_cases import BlockCases, at_places
from gridpp.forecast._climatology_settings import RETURN_PERIODS, ClimatologySettings
from gridpp.forecast._forecast import Forecast, Origin
from gridpp.forecast._provenance import provenance
from gridpp.forecast._record_length import warn_of_periods, with_warning_recorded, years_in_words
from gridpp.forecast._sampling import Law
from gridpp.forecast._speed_classes import classify
from gridpp.forecast._station_distance import distance_coords
from gridpp.io._crs import with_grid_mapping
from gridpp.io._scope import hours_in_words, joined, maximum_in_words
from gridpp.io._window import Window
from gridpp.models.angular._fitted import Angular
from gridpp.models.angular._inputs import directions_of
from gridpp.models.angular._spec import DIRECTION
from gridpp.models.angular.predict import _sites
from gridpp.resume._ledger import Ledger

_DIRECTION_ATTRS = {"standard_name": "wind_from_direction", "units": "degree"}
#: The end of the long name of each variable of return levels, in the order in which `_climate_statistics` gives them.
_RETURN_LEVELS = {
    "return_level": "",
    "return_level_lower": "lower 90 % bound",
    "return_level_median": "posterior median",
    "return_level_upper": "upper 90 % bound",
}


class MaximaForecast(Forecast):
    """The distribution of a block's maximum, which is the same in every block, and that of its direction.

    Directions are degrees that the wind blows from, clockwise from true north. Results are lazy, and are over the
    input's times and places. A grid has no time unless it was given observations.
    """

    _fitted: Angular
    _cases: BlockCases

    def __init__(
        self,
        fitted: Angular,
        cases: BlockCases,
        law: Law[BlockCases],
        origin: Origin,
        places: da.Array,
        observers: xr.Dataset | None,
    ) -> None:
        """Only the family's `forecast` calls this. `observers` holds any observed directions, at the input's times."""
        super().__init__(fitted, cases, law, origin)
        self._places = places
        self._observers = observers

    def __repr__(self) -> str:
        if "time" in self._cases.sizes:
            return super().__repr__()
        # The usual text names the first and the last time, so a copy gets a time to stand for them.
        timed = copy.copy(self)
        timed._cases = replace(self._cases, data=self._cases.data.assign_coords(time=["any"]))
        return Forecast.__repr__(timed).replace("any to any", "any block")

    def shape(self) -> xr.DataArray:
        """Return the posterior mean of the GEV's shape.

        Returns:
            The shape at each time and place. It is negative where the maxima have an upper bound.
        """
        shape_draws = self._cases.coefficients[-_sites.DRAWS :]
        mean = shape_draws.mean(axis=0).astype(np.float32)
        return self._label(da.broadcast_to(mean, tuple(self._cases.sizes.values())), "shape", "GEV shape", "1")

    def direction_mode(self) -> xr.DataArray:
        """Return the most likely direction of the maximum.

        Returns:
            The degrees that the wind blows from, between 0 and 360, at each time and place.

        Raises:
            InputError: If the model is one of speeds alone.
        """
        return self._direction_summaries()["direction_mode"]

    def direction_dispersion(self) -> xr.DataArray:
        """Return the direction's circular dispersion √(1 − R²), where R is the length of the mean unit vector.

        Returns:
            The dispersion at each time and place. It is 0 for a certain direction, and 1 if none is preferred.

        Raises:
            InputError: If the model is one of speeds alone.
        """
        return self._direction_summaries()["direction_dispersion"]

    def direction_density(self) -> xr.DataArray:
        """Return the predictive density of the direction.

        This is Algorithm 1 of Tamagny and Ribatet (2025), with the projected normal density of each posterior draw
        summed in closed form instead of sampled.

        Returns:
            The probability per degree at each time and place, every 5° along a first dimension `direction`.

        Raises:
            InputError: If the model is one of speeds alone.
        """
        values = self._over_times(self._density())
        template = self._label(values[0], "", "probability density of the direction", "degree-1")
        coords = {name: coord.variable for name, coord in template.coords.items()}
        coords[DIRECTION] = xr.Variable(DIRECTION, DIRECTIONS, _DIRECTION_ATTRS)
        return xr.DataArray(values, coords, (DIRECTION, *template.dims), "direction_density", template.attrs)

    def climatology(
        self,
        *,
        thresholds: ArrayLike = (),
        return_periods: ArrayLike = RETURN_PERIODS,
        by: str | None = None,
        months: str | None = None,
        classes: str | None = None,
        draws: int | None = None,
        seed: int = 0,
        years: str | None = None,
    ) -> xr.Dataset:
        """Give return levels with 90 % credible bounds, the mean maximum, and the direction's mode and dispersion.

        The level u of a return period T solves F(u)ᵇ = 1 − 1/T. Here F is the distribution of a block's maximum,
        averaged over the posterior, and a year has b blocks. The level's bounds and median are the 5 %, 95 % and 50 %
        quantiles of the levels of the single posterior draws.

        Args:
            thresholds: Speeds in m/s, for the probability that a block's maximum exceeds them.
            return_periods: The return periods in years, each above 1.
            by: Must be None, because a model of block maxima has no seasons.
            months: Must be None, for the same reason.
            classes: "beaufort" or "warning" adds the mean and the return levels as classes of that scale.
            draws: The number of draws of the GEV's fields; by default 256.
            seed: The seed of the kriging error's draws.
            years: Must be None, because the model stands for its training years.

        Returns:
            A lazy Dataset over the places. For the target `gust` it holds `gust_mean` and `gust_shape`,
            `gust_exceedance` along `threshold`, and `return_level` with its `_lower`, `_median` and `_upper` along
            `return_period`. A model with directions adds `direction_mode` and `direction_dispersion`. The coordinate
            `station_distance` holds the km to the nearest training station.

        Raises:
            InputError: If `by`, `months` or `years` is given, if an argument is invalid, or if the forecast is
                conditioned on observations.

        Example:
            >>> import gridpp
            >>> train, test, terrain = gridpp.example("maxima")
            >>> model = gridpp.fit(train.head(station=10), "spatial-gev")
            >>> climate = model.predict(test.head(station=10)).climatology(return_periods=[10, 50])
            >>> climate.return_level.dims
            ('return_period', 'station')
        """
        if years is not None:
            raise InputError("a model of block maxima stands for its training years. Leave out --years (years=).")
        if by is not None or months is not None:
            raise InputError("a model of block maxima knows no seasons. Leave out --by and --months (by=, months=).")
        if self._observers is not None:
            raise InputError("a climatology is not conditioned on observations. Predict without them.")
        asked = ClimatologySettings.checked(
            thresholds=thresholds, return_periods=return_periods, classes=classes, draws=draws, seed=seed
        )
        draws = draws or _sites.DRAWS
        if draws == _sites.DRAWS and seed == 0:
            gev = self._cases.coefficients
        else:
            gev = _sites.gev_draws(self._fitted, self._places, int(draws), seed)

        variables = self._speed_climate(gev, asked.thresholds, asked.return_periods)
        if classes is not None:
            for name in (f"{self._target}_mean", "return_level"):
                if name in variables:
                    variables[f"{name}_class"] = classify(variables[name], classes)
        if self._fitted.spec.angular:
            variables |= self._direction_climate(gev)

        settings = {
            "thresholds": asked.thresholds.tolist(),
            "return_periods": asked.return_periods.tolist(),
            "classes": classes,
            "seed": seed,
            "draws": draws,
        }
        attrs = provenance("climatology", self._fitted, settings, *self._origin.sources) | _scope_attrs(self._fitted)
        coords = self._climate_coords(asked.thresholds, asked.return_periods)
        coords |= distance_coords(self._fitted, self._cases.data, self._place_dims)
        climate = xr.Dataset(dict(sorted(variables.items())), coords, attrs)

        training = self._fitted.training
        years = training["observations"] / training["stations"] / training["blocks_a_year"]
        record = f"a training station has on average {years_in_words(years)} of maxima"
        warning = warn_of_periods(asked.return_periods, years, record)
        return with_grid_mapping(with_warning_recorded(climate, years, warning))

    @property
    def _place_dims(self) -> list[Hashable]:
        return [dim for dim in self._cases.sizes if dim != "time"]

    def _climate_variable(self, values: da.Array, long_name: str, units: str, *leading_dims: str) -> xr.Variable:
        """Label values over (*leading_dims, *places) as a variable of a climatology."""
        attrs = {"long_name": f"{self._target}: {long_name}", "units": units, **self._notes}
        return xr.Variable((*leading_dims, *self._place_dims), values, attrs)

    def _speed_climate(self, gev: da.Array, thresholds: np.ndarray, periods: np.ndarray) -> dict[str, xr.Variable]:
        """Return a climatology's variables that describe the speeds."""
        probabilities = (1 - 1 / periods) ** (1 / self._fitted.training["blocks_a_year"])
        first_level = 2 + thresholds.size
        row_count = first_level + len(_RETURN_LEVELS) * periods.size
        statistics = partial(_climate_statistics, probabilities, thresholds)
        rows = at_places(statistics, row_count, gev, np.prod(gev.chunksize[1:])).astype(np.float32)

        variables = {
            f"{self._target}_mean": self._climate_variable(rows[0], "mean of a block's maximum", self._units),
            f"{self._target}_shape": self._climate_variable(rows[1], "GEV shape", "1"),
        }
        if thresholds.size:
            long_name = "probability that a block's maximum exceeds the threshold"
            exceedance = self._climate_variable(rows[2:first_level], long_name, "1", "threshold")
            variables[f"{self._target}_exceedance"] = exceedance
        if periods.size:
            scope = _scope_attrs(self._fitted)
            maximum = maximum_in_words(Window.from_attrs(scope).month_numbers)
            for number, (name, statistic) in enumerate(_RETURN_LEVELS.items()):
                long_name = joined(f"return level of {maximum}", hours_in_words(scope["hours"]), statistic)
                start = first_level + number * periods.size
                levels = rows[start:][: periods.size]
                variables[name] = self._climate_variable(levels, long_name, self._units, "return_period")
        return variables

    def _direction_climate(self, gev: da.Array) -> dict[str, xr.Variable]:
        """Return a climatology's variables that describe the direction."""
        summaries = _mode_and_dispersion(_sites.density(self._fitted, self._places, gev))
        mode = self._climate_variable(summaries[0], "most likely direction", "degree")
        mode.attrs |= _DIRECTION_ATTRS
        dispersion = self._climate_variable(summaries[1], "circular dispersion of the direction", "1")
        return {"direction_mode": mode, "direction_dispersion": dispersion}

    def _climate_coords(self, thresholds: np.ndarray, periods: np.ndarray) -> dict[Hashable, xr.Variable]:
        """Return a climatology's coordinates: the input's along its places, and any thresholds and return periods."""
        data = self._cases.data.drop_dims("time", errors="ignore")
        place_dims = set(self._place_dims)
        coords = {name: coord.variable for name, coord in data.coords.items() if set(coord.dims) <= place_dims}
        if thresholds.size:
            attrs = {"long_name": "threshold", "units": self._units}
            coords["threshold"] = xr.Variable("threshold", thresholds, attrs)
        if periods.size:
            attrs = {"long_name": "return period", "units": "years"}
            coords["return_period"] = xr.Variable("return_period", periods, attrs)
        return coords

    def _climatology_units(self, settings: ClimatologySettings, ledger: Ledger, job: str) -> None:
        """Return None, because there is no archive along which the work could be cut."""

    def _dataset(self, q: np.ndarray, u: np.ndarray, members: int, seed: int) -> xr.Dataset:
        """Add the direction's mode and dispersion, and the input's observed directions, to the usual products."""
        dataset = super()._dataset(q, u, members, seed)
        if not self._fitted.spec.angular:
            return dataset
        variables = {name: array.variable for name, array in self._direction_summaries().items()}
        data = self._cases.data
        if DIRECTION in data.data_vars and set(data[DIRECTION].dims) == {"time", "station"}:
            values = data[DIRECTION].transpose("time", "station").data
            # Lazy directions are not checked, since that would compute them.
            values = directions_of(data, "the input").T if isinstance(values, np.ndarray) else values % 360
            observed = self._label(da.asarray(values.astype(np.float32)), "", "observed direction", "degree")
            variables[DIRECTION] = observed.assign_attrs(_DIRECTION_ATTRS).variable
        return with_grid_mapping(dataset.assign(variables))

    def _density(self) -> da.Array:
        """Return the density over (direction, *places), or with observers over (direction, time, *places)."""
        if not self._fitted.spec.angular:
            raise InputError(f"{self._fitted.spec.name} models no direction. Fit one like extreme-angular.")
        gev = self._cases.coefficients
        if self._observers is None:
            return _sites.density(self._fitted, self._places, gev)
        return _sites.conditional_density(self._fitted, self._places, gev, self._observers, self._cases.data)

    def _over_times(self, values: da.Array) -> da.Array:
        """Repeat values over (row, *places) at each of the forecast's times, unless they already have all its dims."""
        shape = tuple(self._cases.sizes.values())
        if values.ndim > len(shape):
            return values
        return da.broadcast_to(values[:, None], (len(values), *shape))

    def _direction_summaries(self) -> dict[str, xr.DataArray]:
        """Return the direction's mode and dispersion at each time and place, by name."""
        mode, dispersion = self._over_times(_mode_and_dispersion(self._density()))
        arrays = {
            "direction_mode": self._label(mode, "", "most likely direction", "degree").assign_attrs(_DIRECTION_ATTRS),
            "direction_dispersion": self._label(dispersion, "", "circular dispersion of the direction", "1"),
        }
        return {name: array.rename(name) for name, array in arrays.items()}


def _mode_and_dispersion(density: da.Array) -> da.Array:
    """Return the mode and the dispersion over (2, ...), from densities over (direction, ...)."""
    return density.map_blocks(mode_and_dispersion, chunks=((2,), *density.chunks[1:]), dtype=float).astype(np.float32)


def _climate_statistics(probabilities: np.ndarray, thresholds: np.ndarray, gev: np.ndarray) -> np.ndarray:
    """Return statistics over (row, place), from GEV draws over (3 × draw, place).

    The rows are the mean maximum, the mean shape, and the exceedance probability of each threshold. Each variable of
    `_RETURN_LEVELS` then follows, with a row for each of the `probabilities`.
    """
    mixture = _sites.mixture(gev)
    levels = []
    lower_bounds = []
    medians = []
    upper_bounds = []
    for probability in probabilities:
        levels.append(mixture.quantile(probability))
        lower, median, upper = np.quantile(mixture.quantiles(probability), [0.05, 0.5, 0.95], axis=0).clip(0)
        lower_bounds.append(lower)
        medians.append(median)
        upper_bounds.append(upper)
    exceedances = [mixture.exceedance(threshold) for threshold in thresholds]
    mean_shape = mixture.shapes.mean(axis=0)
    return np.vstack([mixture.mean(), mean_shape, *exceedances, *levels, *lower_bounds, *medians, *upper_bounds])


def _scope_attrs(fitted: Angular) -> dict[str, str]:
    """Return the attributes that say which blocks, hours, months and years a climatology stands for."""
    training = fitted.training
    blocks_a_year = training["blocks_a_year"]
    first_year = training["first"].split("-")[0]
    last_year = training["last"].split("-")[0]
    return {
        "block": "year" if blocks_a_year == 1 else f"{blocks_a_year} a year",
        "hours": training["hours"] or "not recorded",
        "months": training["months"] or "1-12",
        "years": f"{first_year}-{last_year}",
        "comment": "Stands for the stations' maxima in the hours (UTC), months and years in the attributes of those "
        "names, with no trend. Bounds span the uncertainty of the GEV's parameters at the place.",
    }
