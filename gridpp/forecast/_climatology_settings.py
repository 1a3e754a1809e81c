"""The checked settings of a climatology, and what a family must provide to make one."""

from collections.abc import Hashable, Iterator, Mapping
from dataclasses import dataclass
from typing import Protocol, TypeVar

import numpy as np
import xarray as xr
from dask.delayed import Delayed
from numpy.typing import ArrayLike

from gridpp._errors import InputError, check_count, some
from gridpp._limits import MOST_DRAWS, MOST_LEVELS, check_size
from gridpp.forecast._arguments import checked_numbers
from gridpp.forecast._sampling import CasesT_contra
from gridpp.forecast._speed_classes import WARNING_LEVELS, check_scale
from gridpp.io.stations._years import years_in
from gridpp.resume._ledger import Ledger

#: The default return periods, in years.
RETURN_PERIODS = (2, 5, 10, 50)
#: The shortest return period that may be asked for, in years.
_SHORTEST_PERIOD = 1.01
#: The longest return period that may be asked for, in years.
_LONGEST_PERIOD = 10_000

UnitT = TypeVar("UnitT", bound=Hashable)
OutcomeT_contra = TypeVar("OutcomeT_contra", contravariant=True)


@dataclass(frozen=True, eq=False)
class ClimatologySettings:
    """The arguments of `Forecast.climatology`, with the thresholds (m/s) and return periods (years) sorted."""

    thresholds: np.ndarray
    return_periods: np.ndarray
    by: str | None
    months: str | None
    classes: str | None
    draws: int | None
    seed: int
    years: str | None = None

    @classmethod
    def checked(
        cls,
        *,
        thresholds: ArrayLike = WARNING_LEVELS,
        return_periods: ArrayLike = RETURN_PERIODS,
        by: str | None = None,
        months: str | None = None,
        classes: str | None = None,
        draws: int | None = None,
        seed: int = 0,
        years: str | None = None,
    ) -> "ClimatologySettings":
        """Refuse what no family could use. `by` and `months` are checked against the input's times later."""
        speeds = np.unique(checked_numbers(thresholds, "thresholds", least=0))
        periods = np.unique(checked_numbers(return_periods, "return_periods", least=0))
        check_count("seed", seed, 0)
        check_size("the number of thresholds", speeds.size, MOST_LEVELS, 0)
        check_size("the number of return periods", periods.size, MOST_LEVELS, 0)
        if draws is not None:
            check_size("draws", draws, MOST_DRAWS)
        if classes is not None:
            check_scale(classes)
        if years is not None:
            if not isinstance(years, str):
                raise InputError(f"years must be text such as '1991-2020', not {years!r}.")
            years_in(years)
        if (speeds < 0).any():
            raise InputError(f"thresholds are speeds in m/s and cannot be negative, as {speeds[0]:g} is.")
        wrong = periods[(periods < _SHORTEST_PERIOD) | (periods > _LONGEST_PERIOD)]
        if wrong.size:
            raise InputError(
                f"return periods must lie between {_SHORTEST_PERIOD} and {_LONGEST_PERIOD:,} years, not {some(wrong)}."
            )
        return cls(speeds, periods, by, months, classes, draws, seed, years)


class ClimatologyUnits(Protocol[UnitT, OutcomeT_contra]):
    """A climatology cut into units of work, which must finish in their order and are recorded in a ledger."""

    @property
    def units(self) -> list[UnitT]:
        """All units."""

    @property
    def left(self) -> list[UnitT]:
        """The units that are not finished."""

    @property
    def doubtful(self) -> list[UnitT]:
        """The finished units whose input files may have changed since."""

    def begin(self, fingerprint: Mapping[str, object]) -> None:
        """Continue the ledger's work if it has this fingerprint."""

    def size(self, unit: UnitT) -> int:
        """Return a number that is in proportion to the work of a unit."""

    def in_flight(self, threads: int) -> int:
        """Return how many units may be under way at once on a cluster with this many threads."""

    def graphs(self, units: list[UnitT], *, only_read: bool = False) -> Iterator[tuple[UnitT, Delayed]]:
        """Yield each unit's task. Its outcome goes to `record`, or to `confirm` if it is to `only_read` the input."""

    def record(self, unit: UnitT, outcome: OutcomeT_contra) -> None:
        """Mark a unit as finished."""

    def confirm(self, unit: UnitT, outcome: OutcomeT_contra) -> None:
        """Check that a doubtful unit's input is what it was."""

    def result(self) -> xr.Dataset:
        """Return the lazy climatology. It can be computed once all units are finished."""


class Climatology(Protocol[CasesT_contra]):
    """A family's way to add up its forecasts over an archive."""

    def lazy(self, cases: CasesT_contra, settings: ClimatologySettings) -> xr.Dataset:
        """Return the climatology as one Dask graph."""

    def resumable(
        self, cases: CasesT_contra, settings: ClimatologySettings, ledger: Ledger, job: str
    ) -> ClimatologyUnits | None:
        """Return the climatology as units of work, or None if it is to be written whole."""
