"""What the specifications and the fitted models of all families have in common."""

import dataclasses
import json
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from hashlib import sha256
from typing import Any, ClassVar, Generic, Literal, NamedTuple, Self, TypeVar

import numpy as np
import xarray as xr

from gridpp._errors import InputError, some
from gridpp.spatial._kernels import embed

#: The units of every wind speed, as CF spells them.
SPEED = "m s-1"
#: Facts that a model file stores as JSON.
Record = dict[str, Any]
#: The key in a fold's diagnostics which says that its sample was cut short on purpose, without showing convergence.
ROUGH = "rough"


@dataclass(frozen=True)
class Accepts:
    """What a model can be given, so that the code above the families can check arguments without knowing them.

    Attributes:
        options: Those of `Model.predict`'s fields, observations, history, own_sites, surroundings and unresolved_km
            that it uses.
        ignores: Those of fields, observations and history that get a warning, where other unused ones are refused.
        methods: The values of `fit`'s method that it knows.
        members: Whether its inputs may have ensemble members.
        any_quantity: Whether its target may be other than a wind speed.
        needs_elevation: Whether every station must have an elevation.
        weather: Whether it reads the weather at each time. A model that does not predicts on a bare grid.
        analysed: The variable that an analysis conditions on, if that is not the target.
    """

    options: frozenset[str] = frozenset()
    ignores: frozenset[str] = frozenset()
    methods: frozenset[str] = frozenset({"auto"})
    members: bool = False
    any_quantity: bool = False
    needs_elevation: bool = True
    weather: bool = True
    analysed: str | None = None


class Spec:
    """The base of the frozen dataclasses that specify a model.

    The members with an underscore are how the rest of the package asks about a model without knowing its family. A
    family overrides those whose defaults do not hold for it.
    """

    name: str
    #: Whether each station is fitted alone, so that the model predicts nowhere else.
    local: bool = False

    #: The family's key in the registry, which model files store.
    _family: ClassVar[str]

    @property
    def _accepts(self) -> Accepts:
        """What the model can be given."""
        return Accepts()

    @property
    def _fits_in_parallel(self) -> bool:
        """Whether its fit runs Dask tasks, and so gains from a cluster."""
        return False

    @property
    def _kriges_with_heights(self) -> bool:
        """Whether its coefficient fields depend on the terrain."""
        return True

    @property
    def _reproduces_paper(self) -> bool:
        """Whether it is one of the models of Ertz and Friederichs (2025), and so must train on what theirs did."""
        return False

    def replace(self, **changes: Any) -> Self:
        """Return a changed copy, which is named "custom" unless the changes give a name.

        Args:
            **changes: New values for any of the specification's attributes.

        Returns:
            A specification of the same family.

        Raises:
            InputError: If there is no such attribute, or if a value is not allowed.
        """
        self._check_keys(changes)
        return dataclasses.replace(self, **{"name": "custom", **changes})  # type: ignore[type-var]

    def _check_keys(self, settings: Mapping[str, object]) -> None:
        known = [setting.name for setting in dataclasses.fields(self)]  # type: ignore[arg-type]
        unknown = sorted(set(settings) - set(known))
        if unknown:
            raise InputError(f"a specification has no setting {some(unknown)}. It has {some(known, 20)}.")

    def _inputs(self) -> list[str]:
        """Return the variables that the model reads, beside the target."""
        return []

    def _input_in_words(self, name: str) -> str:
        """One of the inputs, as a message names it."""
        return name

    def _read_around(self) -> list[str]:
        """Return the inputs that the model also reads at the training stations, even when it predicts for a crop."""
        return []

    def _like_target(self) -> list[str]:
        """Return the inputs that must have the target's units."""
        return []

    def _as_dict(self) -> Record:
        """Return the settings for JSON. Passed to `replace` of the family's default, they give this specification."""
        return dict(vars(self))

    def _fold_attrs(self) -> dict[str, str]:
        """Attributes for a cross-validation, which explain the model's `fold_outputs`."""
        return {}

    def _check_choice(self, key: str, choices: Collection[object]) -> None:
        """Refuse the setting `key` unless it is one of the choices."""
        if not any(getattr(self, key) == choice for choice in choices):
            raise InputError(f"{key} must be one of {some(choices)}, not {getattr(self, key)!r}.")

    def _check_types(self, kind: type, *keys: str) -> None:
        """Refuse these settings unless they are of this kind, which is bool or str."""
        for key in keys:
            if not isinstance(getattr(self, key), kind):
                words = {bool: "true or false", str: "text"}[kind]
                raise InputError(f"{key} must be {words}, not {getattr(self, key)!r}.")


#: What a fit is for. A "full" fit is kept by the user. The fit of a rolling "window" only predicts, so it can do
#: without what no forecast uses. A "fold" of a cross-validation is also one of so many that a rough sample will do.
Effort = Literal["full", "window", "fold"]


class Options(NamedTuple):
    """The checked arguments of `fit`, and the attributes that the fitted model inherits from its table."""

    target: str
    draws: int
    method: str
    seed: int
    attrs: dict[str, str]
    effort: Effort = "full"

    @property
    def in_task(self) -> bool:
        """Whether the fit is itself a Dask task, and so must not start further tasks and wait for them."""
        return self.effort != "full"


S = TypeVar("S", bound=Spec)


@dataclass(frozen=True, eq=False, kw_only=True)
class Fitted(Generic[S]):
    """The base of every family's fitted model. Each of its Datasets that is not empty is a group of the model file."""

    spec: S
    target: str
    #: The stations' positions, and whatever else prediction needs.
    constants: xr.Dataset
    #: The period, hours and size of the training data, as `observations._records.summary` gives them, and any faults.
    training: Record
    #: At least `converged`, `problems` and `method`.
    diagnostics: Record
    #: The note on synthetic data and the job's id, where there are any.
    attrs: dict[str, str]
    #: Point estimates, for a model that is not sampled.
    parameters: xr.Dataset = field(default_factory=xr.Dataset)
    #: The equally weighted posterior draws, over (chain, draw, ...).
    draws: xr.Dataset = field(default_factory=xr.Dataset)
    #: The sampler's own statistics for each draw.
    sample_stats: xr.Dataset = field(default_factory=xr.Dataset)

    @property
    def shown_draws(self) -> xr.Dataset:
        """The draws under every name that the model's description prints."""
        return self.draws

    @property
    def units(self) -> str:
        """The target's units. They are empty if the target is no speed and its table named none."""
        return self.training.get("units", SPEED)

    @property
    def has_failed(self) -> bool:
        """Whether the fit tried to converge and did not. A rough fold did not try, and is reported in its own way."""
        return not self.diagnostics["converged"] and not self.diagnostics.get(ROUGH)

    @property
    def size(self) -> int:
        """The number of posterior draws over all chains."""
        return self.draws.sizes["chain"] * self.draws.sizes["draw"]

    def rows(self, name: str) -> np.ndarray:
        """Return a parameter with its chains laid end to end. One position along that first axis is called a row."""
        values = self.draws.variables[name].values
        return values.reshape(self.size, *values.shape[2:])

    @cached_property
    def points(self) -> np.ndarray:
        """The training stations as `embed` places them, in km and of shape (4, station)."""
        return embed(self.constants.lon, self.constants.lat, self.constants.elevation)

    @cached_property
    def fingerprint(self) -> str:
        """A digest of all that predictions depend on. Stored files hold it, so its recipe must never change."""
        digest = sha256(json.dumps([self.spec._as_dict(), self.target], sort_keys=True).encode())
        for group in (self.constants, self.parameters, self.draws):
            for name in sorted(map(str, group.variables)):
                values = group.variables[name].values
                if values.dtype.kind in "fiub":
                    digest.update(np.nan_to_num(values.astype("<f8"), nan=-1e300).tobytes())
                else:
                    exact = values.astype("datetime64[s]") if values.dtype.kind == "M" else values
                    digest.update("\n".join(map(str, exact.ravel())).encode())
        return digest.hexdigest()[:16]

    def __dask_tokenize__(self) -> str:
        return self.fingerprint

    def for_later_times(self) -> Self:
        """Return the model without what only forecasts within the training period need."""
        return self

    def fold_outputs(self, table: xr.Dataset, rng: np.random.Generator) -> dict[str, xr.DataArray]:
        """Return any variables that a cross-validation should store beside its forecast for the stations of `table`."""
        return {}

    def headline(self) -> str:
        """Say in a few words what kind of model this is."""
        raise NotImplementedError

    def details(self) -> list[str]:
        """Return lines on how the fit went. Each has a label of 10 columns and then a text."""
        return []

    def table(self) -> list[str]:
        """Return the lines of a table of the parameters."""
        return []
