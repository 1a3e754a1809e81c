"""Fit, save, load and apply a model."""

from dataclasses import replace
from html import escape
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from gridpp._errors import ConvergenceWarning, InputError, check_count, some, warn
from gridpp._limits import MOST_DRAWS, check_size
from gridpp.io._files import format_of
from gridpp.io._format import DATA_NOTE, KIND, joined_notes
from gridpp.io._model_file import load_model, read_spec, save_model
from gridpp.io._output import open_stored
from gridpp.io._table import as_table
from gridpp.io._units import SPEEDS, check_speeds, in_metres_per_second
from gridpp.io._window import Window, to_days
from gridpp.io.archives._align import align_to
from gridpp.io.archives._archive import open_archive
from gridpp.io.archives._downscale import downscaled
from gridpp.io.archives._grid import as_grid
from gridpp.models import _empirical
from gridpp.models._description import describe
from gridpp.models._empirical import Empirical, EmpiricalSpec
from gridpp.models._families import DEFAULT, Fitted, Spec, preset
from gridpp.models._gross_errors import in_words, screened
from gridpp.models.gumbel._posterior import Posterior
from gridpp.models.gumbel._spec import DZ, GumbelSpec, inputs
from gridpp.models.gumbel._training import prepare
from gridpp.products._empirical import empirical_forecast
from gridpp.products._fields import coefficient_fields
from gridpp.products._forecast import Forecast, gumbel_forecast
from gridpp.products._scope import warn_of_scope

_Source = str | PathLike[str] | xr.Dataset
ModelChoice = str | PathLike[str] | Spec


class Model:
    """A fitted model. `fit` and `load` make one."""

    def __init__(self, _fitted: Fitted) -> None:
        self._fitted = _fitted

    @property
    def _posterior(self) -> Posterior:
        if not isinstance(self._fitted, Posterior):
            raise InputError("a station climatology is a sample, and has no coefficients. Fit one such as spatbhm-2b.")
        return self._fitted

    @property
    def spec(self) -> Spec:
        """What was fitted, with every coefficient's prior."""
        return self._fitted.spec

    @property
    def posterior(self) -> xr.Dataset:
        """A copy of the equally weighted draws, over `chain` and `draw`."""
        draws, constants = self._posterior.draws.copy(deep=True), self._posterior.constants
        if "station" in draws.dims:
            draws = draws.assign_coords({name: constants[name] for name in ("lon", "lat", "elevation")})
        return draws.assign_attrs(joined_notes(self._posterior.attrs))

    @property
    def diagnostics(self) -> dict[str, Any]:
        """The route taken, whether it `converged`, and the worst R-hat and effective sample sizes."""
        return dict(self._fitted.diagnostics)

    def save(self, path: str | PathLike[str], *, overwrite: bool = False) -> None:
        """Write a NetCDF file, which `load` and ArviZ open."""
        save_model(self._fitted, path, overwrite)

    def krige(
        self,
        grid: _Source,
        draws: int,
        *,
        scheme: str = "tiles",
        slice_rows: int = 5,
        halo_rows: int = 5,
        seed: int = 0,
    ) -> xr.Dataset:
        """Lazy joint draws of the coefficients on a grid with terrain.

        Draw k uses posterior row k (starting over when the rows run out) and its own random stream.
        `scheme` is "tiles", or the paper's "slices" of `slice_rows` rows, each given `halo_rows` before it.
        """
        check_size("draws", draws, MOST_DRAWS)
        self._warn_if_unconverged()
        return coefficient_fields(self._posterior, as_grid(grid), draws, scheme, slice_rows, halo_rows, seed)

    def predict(
        self,
        data: _Source | list[Any],
        *,
        grid: _Source | None = None,
        fields: _Source | None = None,
        observations: _Source | None = None,
        terrain: _Source | xr.DataArray | None = None,
        own_sites: bool = False,
        surroundings: _Source | list[Any] | None = None,
    ) -> Forecast:
        """The lazy predictive distribution, over all posterior draws and the kriging variance.

        Args:
            data: A station table or an archive. Sub-daily input is aggregated to days over the model's own hours.
            grid: The archive's terrain, where it has none.
            fields: Joint draws from `krige`, to integrate over instead.
            observations: A station table. Each day is conditioned on the gusts observed on it.
            terrain: A finer terrain, on whose cells to predict.
            own_sites: Give the training stations in a table their own fitted coefficients, not those of a new site.
            surroundings: The whole of which `data` is a part. Neighbourhood predictors read it, so that a crop or a
                few stations are predicted as in the whole.
        """
        return self._predict(data, grid, fields, observations, terrain, own_sites, surroundings)

    def _predict(
        self,
        data: _Source | list[Any],
        grid: _Source | None,
        fields: _Source | None,
        observations: _Source | None,
        terrain: _Source | xr.DataArray | None,
        own_sites: bool,
        surroundings: _Source | list[Any] | None,
        all_months: bool = True,
    ) -> Forecast:
        """`all_months` is False for a climatology, which chooses its months and checks those."""
        self._warn_if_unconverged()
        if observations is not None and self.spec.local:
            raise InputError(
                f"{self.spec.name} is a local model, and an analysis needs one that reaches between the stations. "
                f"Leave out the observations, or fit one like {DEFAULT}."
            )
        around = None if surroundings is None else self._table_or_archive(surroundings)
        if (table := as_table_if_one(data)) is not None:
            if grid is not None or fields is not None:
                raise InputError("a grid and coefficient fields go with an archive, but the input is a station table.")
            if terrain is not None:
                raise InputError(
                    "a finer terrain goes with an archive, but the input is a station table. Leave it out."
                )
            data, stored = self._in_window(table), None
            if isinstance(self._fitted, Empirical):
                return empirical_forecast(self._fitted, data)
        else:
            if self.spec.local:
                raise InputError(f"a local model predicts only at its own stations. On a grid, use one like {DEFAULT}.")
            if own_sites:
                raise InputError("--own-sites (own_sites) goes with a station table, but the input is an archive.")
            data = self._archive(data, grid)
            if terrain is not None:
                if DZ not in inputs(self._posterior.spec):
                    warn(
                        f"{self.spec.name} has no predictor dz, so it does not correct for the finer terrain's height "
                        f"above the archive's. Fit one like {DEFAULT} to downscale."
                    )
                data, around = downscaled(data, terrain), data if around is None else around
            stored = None if fields is None else self._fields_on(data, fields)
        if observations is not None:
            observations = self._in_window(as_table(observations, where="the observations"), "the observations' table")
        forecast = gumbel_forecast(
            self._posterior, data, stored, observations=observations, surroundings=around, own_sites=bool(own_sites)
        )
        warn_of_scope(self._posterior, forecast._cases, months=all_months)
        return forecast

    def _table_or_archive(self, data: _Source | list[Any]) -> xr.Dataset:
        return self._archive(data, None) if (table := as_table_if_one(data)) is None else self._in_window(table)

    def _archive(self, data: _Source | list[Any], grid: _Source | None) -> xr.Dataset:
        archive = open_archive(data, grid=grid)
        if any("member" in archive[name].dims for name in inputs(self._posterior.spec) if name in archive):
            raise InputError(
                f"the archive has the dimension member ({archive.sizes['member']} of them), and this model takes one "
                "run. Choose it with --input-member, or in Python with open_archive(...).sel(member=...)."
            )
        return self._in_window(archive.drop_dims("member", errors="ignore"))

    def _fields_on(self, archive: xr.Dataset, fields: _Source) -> xr.Dataset:
        where = "the fields" if isinstance(fields, xr.Dataset) else str(fields)
        stored = fields if isinstance(fields, xr.Dataset) else open_stored(fields)
        if stored.attrs.get(KIND) != "fields" or stored.attrs.get("model_fingerprint") != self._posterior.fingerprint:
            raise InputError(f"{where}: these are not coefficient fields of this model. Make them with krige.")
        stored = stored if "draw" in stored.dims else stored.expand_dims("draw")
        return align_to(stored, archive, where) if self.spec.spatial else stored

    def __repr__(self) -> str:
        training, text = self._fitted.training, describe(self._fitted, self._fitted.attrs.get(DATA_NOTE))
        if errors := training.get("gross_errors"):
            outcome = "left out of" if training["gross_errors_dropped"] else "KEPT in"
            text += f"\ngross errors, {outcome} training: {some(map(in_words, errors))}"
        return text

    def _repr_html_(self) -> str:
        return f"<pre>{escape(repr(self))}</pre>"

    def _in_window(self, data: xr.Dataset, what: str = "the input") -> xr.Dataset:
        training = self._fitted.training
        if (training["step_hours"] or 24) >= 23:
            data = to_days(data, replace(Window.from_attrs(training), months=None))
        own, given = Window.from_attrs(training), Window.from_attrs(data.attrs)
        if own.hours and given.hours and not own.has_hours_of(given):
            warn(f"{what} stands for the hours {given.hours}, but the model for {own.hours}.")
        return data

    def _warn_if_unconverged(self) -> None:
        if not self.diagnostics["converged"]:
            problems = "; ".join(self.diagnostics["problems"])
            warn(f"the fit DID NOT CONVERGE: {problems}. Take more draws, or simplify the model.", ConvergenceWarning)


def fit(
    table: _Source,
    model: ModelChoice = DEFAULT,
    *,
    target: str = "gust",
    draws: int = 1000,
    method: str = "auto",
    seed: int = 0,
    drop_gross_errors: bool = False,
) -> Model:
    """Sample a model's posterior from a station table.

    Args:
        table: A station table, or its file. Missing values are skipped.
        model: A preset's name, a specification, or a TOML file of one.
        target: The observed speed.
        draws: How many equally weighted draws to keep.
        method: "auto" takes the fast route and falls back to NUTS if its checks fail; "nuts" goes there at once.
        seed: The same seed gives the same draws.
        drop_gross_errors: Leave out the values that no weather explains. They are reported either way.
    """
    check_size("draws", draws, MOST_DRAWS)
    check_count("seed", seed, 0)
    if method not in ("auto", "nuts"):
        raise InputError(f"method must be auto or nuts, not {method!r}.")
    spec = as_spec(model)
    table, found = screened(checked_speeds(as_table(table), spec, target), target, bool(drop_gross_errors))
    fitted = fit_table(table, spec, target, int(draws), method, int(seed))._fitted
    return Model(replace(fitted, training=fitted.training | found))


def fit_table(table: xr.Dataset, spec: Spec, target: str, draws: int, method: str, seed: int) -> Model:
    """`fit` with checked arguments. The method "quick" suits cross-validation, whose many fits need few draws."""
    from gridpp.models.gumbel import _fit  # keeps the samplers out of workers that only predict

    table, notes = checked_speeds(table, spec, target), joined_notes(table.attrs)
    if isinstance(spec, EmpiricalSpec):
        return Model(_empirical.fit(table, spec, target, notes))
    fitted = Model(_fit.fit(prepare(table, spec, target), target, draws, method, seed, notes))
    fitted._warn_if_unconverged()
    return fitted


def pymc_model(table: _Source, model: ModelChoice = DEFAULT, *, target: str = "gust") -> Any:
    """The `pymc.Model` whose posterior `fit` samples, to inspect, extend or sample yourself."""
    from gridpp.models.gumbel import _nuts

    if not isinstance(spec := as_spec(model), GumbelSpec):
        raise InputError(f"{spec.name} is not a Bayesian model, so it has no PyMC form.")
    return _nuts.build(prepare(checked_speeds(as_table(table), spec, target), spec, target))


def load(path: str | PathLike[str]) -> Model:
    """Open a saved model."""
    return Model(load_model(path))


def usable_stations(table: xr.Dataset, spec: Spec, target: str) -> np.ndarray:
    """The stations that a fit would use. It raises the fit's errors and warnings about the data, without sampling."""
    table = checked_speeds(table, spec, target)
    ready = prepare(table, spec, target) if isinstance(spec, GumbelSpec) else _empirical.fit(table, spec, target, {})
    return ready.constants.station.values


def as_spec(model: ModelChoice) -> Spec:
    if isinstance(model, Spec):
        return model
    return read_spec(model) if Path(str(model)).suffix == ".toml" else preset(str(model))


def checked_speeds(table: xr.Dataset, spec: Spec, target: str) -> xr.Dataset:
    """The table with its target in m/s, and every speed that the model reads within bounds."""
    needed = inputs(spec) if isinstance(spec, GumbelSpec) else []
    if target in needed:
        raise InputError(f"{target} cannot be both the target and a predictor.")
    if target in table.data_vars:
        table = table.assign({target: in_metres_per_second(table[target], target)})
    for name in {target, *SPEEDS} & {target, *needed} & set(table.data_vars):
        check_speeds(table[name].values, name)
    return table


def as_table_if_one(data: Any) -> xr.Dataset | None:
    one = data[0] if isinstance(data, list | tuple) and len(data) == 1 else data
    if isinstance(one, str | PathLike) and Path(one).exists() and format_of(Path(one)) in ("netcdf", "zarr"):
        with open_stored(one) as stored:
            return as_table(one) if "station" in stored.dims else None
    return as_table(one) if isinstance(one, xr.Dataset) and "station" in {*one.dims, *one.coords} else None
