"""The lazy predictive distribution."""

import copy
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from html import escape
from typing import Self, cast

import dask
import dask.array as da
import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from gridpp._errors import InputError, check_count
from gridpp._limits import MOST_MEMBERS, check_size
from gridpp.core._base import Fitted
from gridpp.distributions._requests import CDF, CRPS, EXCEEDANCE, LOCATION, MEAN, QUANTILE, SCALE
from gridpp.forecast import _rounding
from gridpp.forecast._alignment import aligned
from gridpp.forecast._arguments import checked_numbers, checked_probabilities, checked_requests, gumbel_levels
from gridpp.forecast._cases import Arguments, Cases, CasesT, sized_for
from gridpp.forecast._climatology_settings import RETURN_PERIODS, Climatology, ClimatologySettings, ClimatologyUnits
from gridpp.forecast._provenance import ANALYSIS, Attrs, provenance
from gridpp.forecast._sampling import Law
from gridpp.forecast._speed_classes import WARNING_LEVELS
from gridpp.forecast._units import PredictionUnits
from gridpp.io._crs import with_grid_mapping
from gridpp.io._format import DATA_NOTE, joined_notes
from gridpp.io._units import in_units
from gridpp.resume._ledger import Ledger
from gridpp.resume._work import Work

#: The variable that holds P(the rounded observation > threshold) is named by the target and this ending.
REPORTED = "exceedance_reported"
_NO_CLIMATOLOGY = "only the Gumbel models, such as spatbhm-storm, make a climatology from an archive."
#: The methods that the forecasts of all families offer.
_COMMON_METHODS = ("mean", "quantile", "exceedance", "cdf", "sample", "crps", "to_dataset")
#: The attributes of each dimension that a result can have beside time and the places.
_AXES = {
    "quantile": {"long_name": "quantile level", "units": "1"},
    "threshold": {"long_name": "threshold"},
    "member": {"long_name": "ensemble member", "standard_name": "realization", "units": "1"},
}


@dataclass(frozen=True, eq=False)
class Origin:
    """What a forecast was made from, and how it describes itself.

    Attributes:
        sources: The input and any other Datasets that were read. Their notes are passed on to every result.
        over: What the predictive distribution integrates over, in words.
        settings: The options of `Model.predict` that a prediction file records.
        rounded: Whether the observations in the input are taken to be rounded.
        methods: The names of the methods that the forecast offers beyond those of all families.
        law_name: The name of the distribution whose location and scale the forecast gives, or None if it has none.
    """

    sources: list[xr.Dataset]
    over: str
    settings: Attrs = field(default_factory=dict)
    rounded: bool = False
    methods: tuple[str, ...] = ()
    law_name: str | None = None


class Forecast:
    """The predictive distribution at every time and place of an input. `Model.predict` makes one.

    The methods return Dask-backed float32 results, and only `persist` computes anything. Below, *places* stands for
    the dimension `station` of a table, or for the horizontal dimensions of a grid. Speeds are in m/s and never
    negative; other quantities keep the units of the training table. A result is NaN wherever an input is missing.
    An impossible speed in the input raises `InputError` only when its chunk is computed.

    Example:
        >>> import gridpp
        >>> train, test, archive = gridpp.example()
        >>> forecast = gridpp.fit(train, "constmod-2").predict(test)
        >>> mean = forecast.mean()  # Nothing is computed until `mean.compute()` or `gridpp.write`.
        >>> mean.name, mean.dims, mean.units
        ('gust_mean', ('time', 'station'), 'm s-1')
    """

    def __init__(
        self,
        _fitted: Fitted,
        _cases: CasesT,
        _law: Law[CasesT],
        _origin: Origin,
        _climatology: Climatology[CasesT] | str = _NO_CLIMATOLOGY,
    ) -> None:
        """Only a family's `forecast` calls this. In place of a climatology it may give the reason for having none."""
        self._fitted = _fitted
        self._target = _fitted.target
        self._units = _fitted.units
        self._cases: Cases = _cases
        # The signature ties these to the family's own type of cases, which is not needed from here on.
        self._law = cast("Law[Cases]", _law)
        self._climatology = cast("Climatology[Cases] | str", _climatology)
        self._origin = _origin
        self._notes = joined_notes(_fitted.attrs, *(source.attrs for source in _origin.sources))

    def mean(self) -> xr.DataArray:
        """Return the expected value of the target.

        Returns:
            The mean over (time, *places), in the target's units.
        """
        return self._label_mean(self._evaluate([MEAN], [0])[0])

    def quantile(self, q: ArrayLike) -> xr.DataArray:
        """Return the value that the target stays at or below with probability `q`.

        Args:
            q: One probability or a list of them, each strictly between 0 and 1.

        Returns:
            The quantiles over (time, *places), in the target's units. A list adds a first dimension `quantile`.

        Raises:
            InputError: If `q` is empty, or holds anything but numbers strictly between 0 and 1.

        Example:
            >>> import gridpp
            >>> train, test, archive = gridpp.example()
            >>> forecast = gridpp.fit(train, "constmod-2").predict(test)
            >>> forecast.quantile([0.5, 0.99]).dims
            ('quantile', 'time', 'station')
        """
        levels = checked_probabilities(q)
        values = self._evaluate([QUANTILE] * levels.size, gumbel_levels(levels))
        return self._label_quantiles(values, levels)

    def exceedance(self, threshold: ArrayLike | xr.DataArray) -> xr.DataArray:
        """Return P(target > threshold).

        Args:
            threshold: One value, a list of values, or a DataArray over any of time and the places, in the target's
                units. A DataArray is matched by label, and its speeds are converted if it names other units.

        Returns:
            The probability over (time, *places). A list adds a first dimension `threshold`.

        Raises:
            InputError: If a listed value is not a finite number, or if a DataArray does not match the forecast's
                dimensions, labels or units.

        Example:
            >>> import gridpp
            >>> train, test, archive = gridpp.example()
            >>> forecast = gridpp.fit(train, "constmod-2").predict(test)
            >>> forecast.exceedance([14, 25]).dims
            ('threshold', 'time', 'station')
            >>> forecast.exceedance(test.gust.max("time")).dims  # Each station has a threshold of its own.
            ('time', 'station')
        """
        return self._probability(EXCEEDANCE, threshold)

    def cdf(self, x: ArrayLike | xr.DataArray) -> xr.DataArray:
        """Return P(target ≤ x). At the observations, this is the probability integral transform (PIT).

        Args:
            x: One value, a list of values, or a DataArray over any of time and the places, in the target's units.
                A DataArray is matched by label, and its speeds are converted if it names other units.

        Returns:
            The probability over (time, *places). A list adds a first dimension `threshold`.

        Raises:
            InputError: If a listed value is not a finite number, or if a DataArray does not match the forecast's
                dimensions, labels or units.
        """
        return self._probability(CDF, x)

    def crps(self, observations: xr.DataArray) -> xr.DataArray:
        """Return the continuous ranked probability score of each observation. Lower is better.

        For the distribution function F and an observation y, the score is ∫ (F(x) − 1{x ≥ y})² dx (Gneiting and
        Raftery 2007, Journal of the American Statistical Association 102, 359-378).

        Args:
            observations: The observed target over time and the places. It is matched by label, and its speeds are
                converted if it names other units.

        Returns:
            The score over (time, *places), in the target's units. It is NaN where there is no observation.

        Raises:
            InputError: If `observations` is no DataArray, or does not match the forecast's dimensions, labels or
                units.

        Example:
            >>> import gridpp
            >>> train, test, archive = gridpp.example()
            >>> forecast = gridpp.fit(train, "constmod-2").predict(test)
            >>> forecast.crps(test.gust).mean("time").dims
            ('station',)
        """
        observed = aligned(observations, self._cases, self._units)
        return self._label_crps(self._evaluate([CRPS], observed)[0])

    def sample(self, members: int, *, seed: int = 0) -> xr.DataArray:
        """Draw an ensemble from the predictive distribution.

        The members of a Gumbel model share each time's residual field, so they hang together in space; times are
        independent. With coefficient fields, member m also uses joint draw m on every day. A model that has not
        learnt the residuals' dependence draws them independently. For every family, the result's attribute `comment`
        says how the members depend on one another.

        Args:
            members: The number of members.
            seed: The seed of the random numbers. They do not depend on the chunks or on the number of workers.

        Returns:
            The members over (member, time, *places), in the target's units.

        Raises:
            InputError: If `members` is not a whole number from 1 to 100,000, if `seed` is not a whole number of at
                least 0, or if the members of one time and chunk would take too much memory.

        Example:
            >>> import gridpp
            >>> train, test, archive = gridpp.example()
            >>> forecast = gridpp.fit(train, "constmod-2").predict(test)
            >>> members = forecast.sample(20, seed=1)
            >>> members.dims, members.sizes["member"]
            (('member', 'time', 'station'), 20)
        """
        check_size("members", members, MOST_MEMBERS)
        check_count("seed", seed, 0)
        values, comment = self._law.sample(sized_for(self._cases, members), members, seed)
        array = self._label(values, "member", "ensemble member", self._units, member=np.arange(members))
        return array.assign_attrs(comment=comment)

    def location(self) -> xr.DataArray:
        """Return the location parameter of the distribution.

        For a Gumbel model this is the location's posterior mean, with any subtracted mean wind added back.

        Returns:
            The location over (time, *places), in the target's units.

        Raises:
            InputError: If the distribution has no such parameter, as that of a Gumbel model's analysis has not.
        """
        return self._parameter(LOCATION, "location")

    def scale(self) -> xr.DataArray:
        """Return the scale parameter of the distribution. For a Gumbel model this is the scale's posterior mean.

        Returns:
            The scale over (time, *places), in the target's units.

        Raises:
            InputError: If the distribution has no such parameter, as that of a Gumbel model's analysis has not.
        """
        return self._parameter(SCALE, "scale")

    def to_dataset(
        self, *, quantiles: ArrayLike = (), thresholds: ArrayLike = (), members: int = 0, seed: int = 0
    ) -> xr.Dataset:
        """Return the mean and the chosen products from one pass over the input, in the layout of a prediction file.

        Args:
            quantiles: The levels of the quantiles, each strictly between 0 and 1.
            thresholds: The values whose probability of being exceeded is wanted, in the target's units.
            members: The number of random members, as in `sample`.
            seed: The seed of the members and of the randomised `pit`.

        Returns:
            A Dataset for `gridpp.write`. For the target "gust" it holds `gust_mean` and, as asked, `gust_quantile`,
            `gust_exceedance` and `gust_member`. Levels and thresholds are sorted, and repeats are dropped.

            Where the input holds the target, so does the result, with `crps` and `pit`. At stations, a model with
            `rounding` adds the observations' `resolution` and `gust_exceedance_reported`, the probability that the
            rounded observation exceeds each threshold. It also randomises `pit` over the rounding interval.

        Raises:
            InputError: If an argument is out of its range, or if the results of one time and chunk would take too
                much memory.

        Example:
            >>> import gridpp
            >>> train, test, archive = gridpp.example()
            >>> forecast = gridpp.fit(train, "constmod-2").predict(test)
            >>> sorted(forecast.to_dataset(quantiles=[0.5, 0.99], thresholds=[25]).data_vars)
            ['crps', 'gust', 'gust_exceedance', 'gust_mean', 'gust_quantile', 'pit']
        """
        levels, distinct_thresholds = checked_requests(quantiles, thresholds, members, seed)
        results_per_case = max(members, 1 + levels.size + distinct_thresholds.size)
        resized = self._with(sized_for(self._cases, results_per_case), self._law)
        return resized._dataset(levels, distinct_thresholds, members, seed)

    def climatology(
        self,
        *,
        thresholds: ArrayLike = WARNING_LEVELS,
        return_periods: ArrayLike = RETURN_PERIODS,
        by: str | None = None,
        months: str | None = None,
        classes: str | None = None,
        draws: int | None = None,
        seed: int = 0,
        years: str | None = None,
    ) -> xr.Dataset:
        """Return the mean, expected exceedance days and return levels of the whole input, from one lazy pass.

        The level u of the return period T solves mean_y P(maximum of year y ≤ u) = 1 − 1/T, given the input's
        weather. Days are combined within each draw of the coefficients, and draws are averaged last. Missing days
        are allowed for by calendar month. Compute or write the result as a whole, because each compute makes the
        pass again.

        Args:
            thresholds: Speeds in m/s; by default DWD's warning levels.
            return_periods: In years, from 1.01 to 10,000. One over four times the input's years gets a warning.
            by: "month", "season" or "year", for a result along `time` with a coordinate of that name.
            months: The months to stand for, such as "5-10" or "11-3"; by default the model's training months.
            classes: "beaufort" or "warning" adds the mean and the return levels as classes of that scale.
            draws: The number of draws of the coefficients; by default 128, or all of the stored fields.
            seed: The seed of the draws of the kriging error.
            years: The years to stand for, such as "1991-2020"; by default all. A year that spans New Year is named
                after its first month.

        Returns:
            A Dataset over the places. It holds the target's mean, `exceedance_days` along `threshold`, and
            `return_level` along `return_period`. The last two have 90 % credible bounds, whose names end in `_lower`
            and `_upper`. `coverage` is the share of days with data, and `coverage_least` that of the worst month.
            `return_level_median` is the median of the single draws' levels, and `record_years` the years of data. The
            coordinate `station_distance` holds the km to the nearest training station. By year, five years or more
            also give trends a decade with 90 % bounds, whose names end in `_trend`, and a warning about them.

        Raises:
            InputError: If the model's family makes no climatology, if the forecast is an analysis, if the input is
                not daily or lacks the months, or if an argument is out of its range.

        Example:
            >>> import gridpp
            >>> train, test, archive = gridpp.example()
            >>> forecast = gridpp.fit(train, "constmod-2").predict(archive)
            >>> climate = forecast.climatology(thresholds=[25], return_periods=[2, 10])
            >>> climate.return_level.dims
            ('return_period', 'rlat', 'rlon')
        """
        climatology = self._own_climatology()
        settings = ClimatologySettings.checked(
            thresholds=thresholds,
            return_periods=return_periods,
            by=by,
            months=months,
            classes=classes,
            draws=draws,
            seed=seed,
            years=years,
        )
        return climatology.lazy(self._cases, settings)

    def persist(self) -> "Forecast":
        """Do the kriging now, so that several results can share it.

        Returns:
            A copy of the forecast that keeps its kriged coefficients in memory, on the cluster if there is one.
        """
        return self._with(self._cases.persist(), self._law.persist())

    def __repr__(self) -> str:
        sizes = ", ".join(f"{dim}: {size}" for dim, size in self._cases.sizes.items())
        times = self._cases.data.indexes["time"]
        lines = {
            "model": f"{self._fitted.spec.name}, over {self._origin.over}",
            "analysis": self._law.attrs.get(ANALYSIS),
            "period": f"{str(times.min())[:10]} to {str(times.max())[:10]}",
            "methods": ", ".join([*_COMMON_METHODS, *self._origin.methods]),
            "note": self._notes.get(DATA_NOTE),
        }
        head = f"<gridpp.Forecast of {self._target} ({sizes}), lazy>"
        body = [f"{name:<9}{text}" for name, text in lines.items() if text]
        return "\n".join([head, *body])

    def _repr_html_(self) -> str:
        return f"<pre>{escape(repr(self))}</pre>"

    def _with(self, cases: Cases, law: Law[Cases]) -> Self:
        """Return the same forecast with its cases and its `Law` in another form, such as other chunks."""
        changed = copy.copy(self)
        changed._cases = cases
        changed._law = law
        return changed

    def _own_climatology(self) -> Climatology[Cases]:
        if isinstance(self._climatology, str):
            raise InputError(self._climatology)
        return self._climatology

    def _climatology_units(self, settings: ClimatologySettings, ledger: Ledger, job: str) -> ClimatologyUnits | None:
        """Return the climatology as units of work for a resumable job, or None if it is to be written whole."""
        return self._own_climatology().resumable(self._cases, settings, ledger, job)

    def _units_of_work(
        self,
        *,
        quantiles: Sequence[float],
        thresholds: Sequence[float],
        members: int,
        seed: int,
        others: Mapping[str, object],
        earlier: Sequence[int] = (),
    ) -> Work:
        """Return `to_dataset` cut into units of work.

        `others` is the fingerprint of what the result does not show, and `earlier` holds the steps of finished units.
        """
        with dask.config.set(scheduler="threads"):
            law = self._law.persist()
        results_per_case = max(members, 1 + len(quantiles) + len(thresholds))
        units = PredictionUnits.of(self._cases, results_per_case, earlier)
        in_units_of_work = self._with(units.cases, law)
        dataset = in_units_of_work.to_dataset(quantiles=quantiles, thresholds=thresholds, members=members, seed=seed)
        return units.work(dataset, self._target, others)

    def _evaluate(self, kinds: list[int], arguments: Arguments) -> da.Array:
        return self._law.evaluate(self._cases, kinds, arguments)

    def _parameter(self, kind: int, name: str) -> xr.DataArray:
        if self._origin.law_name is None:
            raise InputError(
                f"the law of {self._fitted.spec.name} is no Gumbel or other parametric one, so it has no {name}. "
                "Take its mean or quantiles."
            )
        values = self._evaluate([kind], [0])[0]
        return self._label(values, name, f"{self._origin.law_name} {name}", self._units)

    def _probability(self, kind: int, threshold: ArrayLike | xr.DataArray) -> xr.DataArray:
        """Answer a request of the kind CDF or EXCEEDANCE."""
        if isinstance(threshold, xr.DataArray):
            varies_by_case = any(dim in self._cases.sizes for dim in threshold.dims)
            if varies_by_case:
                values = self._evaluate([kind], aligned(threshold, self._cases, self._units))
                return self._label_probability(values[0], kind)
            threshold = in_units(threshold, self._units, "thresholds")
        numbers = checked_numbers(threshold, "thresholds")
        values = self._evaluate([kind] * numbers.size, numbers.ravel().tolist())
        return self._label_probability(values, kind, threshold=numbers)

    def _dataset(self, levels: np.ndarray, thresholds: np.ndarray, members: int, seed: int) -> xr.Dataset:
        """Return the result of `to_dataset` for checked arguments."""
        products = self._statistics(levels, thresholds)
        if members:
            products.append(self.sample(members, seed=seed))
        variables: dict[Hashable, xr.Variable] = {}
        coords: dict[Hashable, xr.Variable] = {}
        for product in products:
            variables[product.name] = product.variable
            coords |= {name: coord.variable for name, coord in product.coords.items()}
        if self._target in self._cases.data.data_vars:
            variables |= {name: array.variable for name, array in self._verification(thresholds, seed).items()}

        settings = {"quantiles": levels.tolist(), "thresholds": thresholds.tolist(), "members": members, "seed": seed}
        attrs = provenance("prediction", self._fitted, settings | self._origin.settings, *self._origin.sources)
        if ANALYSIS in self._law.attrs:
            attrs["title"] = f"{self._fitted.spec.name} analysis"
        return with_grid_mapping(xr.Dataset(variables | self._law.variables, coords, attrs | self._law.attrs))

    def _statistics(self, levels: np.ndarray, thresholds: np.ndarray) -> list[xr.DataArray]:
        """Return the mean, and any quantiles and probabilities of exceedance, all from one task for each chunk."""
        kinds = [MEAN] + [QUANTILE] * levels.size + [EXCEEDANCE] * thresholds.size
        values = self._evaluate(kinds, [0, *gumbel_levels(levels), *thresholds])
        first_exceedance = 1 + levels.size
        statistics = [self._label_mean(values[0])]
        if levels.size:
            statistics.append(self._label_quantiles(values[1:first_exceedance], levels))
        if thresholds.size:
            statistics.append(self._label_probability(values[first_exceedance:], EXCEEDANCE, threshold=thresholds))
        return statistics

    def _verification(self, thresholds: np.ndarray, seed: int) -> dict[str, xr.DataArray]:
        """Return the observations that the input holds, and the variables that need them, by name."""
        observed = aligned(self._cases.data[self._target], self._cases, self._units).transpose(*self._cases.sizes)
        arrays = {self._target: self._label(observed.astype(np.float32).data, "", "observed", self._units)}
        crps, pit = self._evaluate([CRPS, CDF], observed)
        pit_name = "probability integral transform"

        atom = self._law.atom
        if atom is not None and atom > 0:
            # An observation below the atom counts as censored there.
            pit = self._evaluate([CDF], observed.clip(min=atom))[0]
        if atom is not None and "station" in observed.dims:
            lowest = da.where(observed.data <= atom, np.float32(0), pit)
            pit = _rounding.randomised(lowest, pit, observed, seed)
            pit_name += f", randomised at {atom:g}"

        of_rounding = {}
        if self._origin.rounded:
            steps = _rounding.steps_of(observed)
            lowest, highest = (self._evaluate([CDF], observed + side * steps / 2)[0] for side in (-1, 1))
            pit = _rounding.randomised(lowest, highest, observed, seed)
            pit_name += ", randomised over the report's rounding interval"
            of_rounding = self._rounding_variables(observed, steps, thresholds)

        arrays["crps"] = self._label_crps(crps)
        arrays["pit"] = self._label(pit, "pit", pit_name, "1")
        return arrays | of_rounding

    def _rounding_variables(
        self, observed: xr.DataArray, steps: xr.DataArray, thresholds: np.ndarray
    ) -> dict[str, xr.DataArray]:
        """Return the observations' resolution, and P(the rounded observation > threshold) if there are thresholds."""
        resolution = steps.where(observed.notnull()).astype(np.float32)
        arrays = {"resolution": self._label(resolution.data, "", "step to which the report was rounded", self._units)}
        if thresholds.size:
            speeds = [_rounding.least_exceeding(threshold, observed, steps) for threshold in thresholds.tolist()]
            values = da.concatenate([self._evaluate([EXCEEDANCE], speed) for speed in speeds])
            long_name = "probability that the rounded report exceeds the threshold"
            arrays[f"{self._target}_{REPORTED}"] = self._label(values, REPORTED, long_name, "1", threshold=thresholds)
        return arrays

    def _label_mean(self, values: da.Array) -> xr.DataArray:
        mean = self._label(values, "mean", "predictive mean", self._units)
        return mean.assign_attrs(standard_name="wind_speed_of_gust") if self._target == "gust" else mean

    def _label_quantiles(self, values: da.Array, levels: np.ndarray) -> xr.DataArray:
        return self._label(values, "quantile", "predictive quantile", self._units, quantile=levels)

    def _label_crps(self, values: da.Array) -> xr.DataArray:
        return self._label(values, "crps", "continuous ranked probability score", self._units).rename("crps")

    def _label_probability(self, values: da.Array, kind: int, **axis: np.ndarray) -> xr.DataArray:
        if kind == CDF:
            return self._label(values, "cdf", "probability of not exceeding the threshold", "1", **axis)
        return self._label(values, "exceedance", "probability of exceeding the threshold", "1", **axis)

    def _label(self, values: da.Array, name: str, long_name: str, units: str, **axis: np.ndarray) -> xr.DataArray:
        """Give values over (time, *places) their coordinates and attributes, and the name `<target>_<name>`.

        `axis` names the values' extra first dimension, if they have one, and gives its labels. A label that is a
        single number and no list becomes a scalar coordinate.
        """
        dims = list(self._cases.sizes)
        coords = {}
        for key, coord in self._cases.data.coords.items():
            if set(coord.dims) <= set(dims) and key not in _AXES:
                coords[key] = coord.variable
        for dim, labels in axis.items():
            coords[dim] = xr.Variable(dim, labels.ravel(), _AXES[dim])
        if "threshold" in axis and self._units:
            coords["threshold"].attrs["units"] = self._units

        attrs = {"long_name": f"{self._target}: {long_name}"}
        if units:
            attrs["units"] = units
        attrs |= self._notes | self._law.attrs
        array = xr.DataArray(values, coords, [*axis, *dims], f"{self._target}_{name}", attrs)
        scalar_dims = [dim for dim, labels in axis.items() if labels.ndim == 0]
        return with_grid_mapping(array.squeeze(scalar_dims))
