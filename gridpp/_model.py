"""Fit, save, load and apply a model."""

from dataclasses import replace
from html import escape
from os import PathLike
from typing import TYPE_CHECKING, Any

import xarray as xr

from gridpp._errors import ConvergenceWarning, InputError, check_count, some, warn
from gridpp._limits import MOST_DRAWS, check_size
from gridpp.core._base import SPEED, Effort, Fitted, Options, Record, Spec
from gridpp.core._description import describe
from gridpp.core._table_checks import checked_table
from gridpp.forecast._forecast import Forecast
from gridpp.forecast._opening import PredictArguments, Source, Sources, as_table_if_one, grid_for, open_request
from gridpp.io._format import DATA_NOTE, joined_notes
from gridpp.io._table import as_table
from gridpp.io.archives._grid import as_grid
from gridpp.models._model_file import load_model, save_model
from gridpp.models._registry import family_of
from gridpp.models._training import ModelChoice, spec_for, training_table
from gridpp.models.gumbel._spec import GumbelSpec
from gridpp.observations._cleaning import faults_in_words

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from gridpp.io.stations._places import Places


class Model:
    """A fitted model of any family. `fit` and `load` make one, and printing it shows its parameters."""

    def __init__(self, _fitted: Fitted) -> None:
        self._fitted = _fitted

    @property
    def spec(self) -> Any:
        """The specification that was fitted, such as a `GumbelSpec`. That of a Gumbel model has all its priors."""
        return self._fitted.spec

    @property
    def posterior(self) -> xr.Dataset:
        """A copy of the equally weighted posterior draws, over `chain`, `draw` and, for fields, `station`.

        Raises:
            InputError: If the model is not sampled. Such a model has only `parameters`.
        """
        return self._labelled(self._posterior.shown_draws)

    @property
    def parameters(self) -> xr.Dataset:
        """A copy of the estimates. Those of a sampled model are its posterior means."""
        if self._fitted.draws:
            return self._labelled(self._fitted.shown_draws.mean(("chain", "draw")))
        return self._labelled(self._fitted.parameters)

    @property
    def diagnostics(self) -> Record:
        """How the fit went.

        It holds the `method`, whether the fit `converged`, and a list of its `problems`. A sampled model adds the
        worst R-hat and effective sample sizes over its parameters.
        """
        return dict(self._fitted.diagnostics)

    def save(self, path: str | PathLike[str], *, overwrite: bool = False) -> None:
        """Write the model as a NetCDF file, which `load` and ArviZ open.

        Args:
            path: The file to write. Its name must end in ".nc".
            overwrite: Replace an earlier output of gridpp.

        Raises:
            InputError: If the path is taken or cannot be written. Nothing is left half written.
        """
        save_model(self._fitted, path, overwrite)

    def predict(
        self,
        data: Sources,
        *,
        grid: Source | None = None,
        fields: Source | None = None,
        observations: Source | None = None,
        terrain: Source | xr.DataArray | None = None,
        own_sites: bool = False,
        surroundings: Sources | None = None,
        history: Sources | None = None,
        unresolved_km: float | None = None,
        at: "Places | None" = None,
    ) -> Forecast:
        """Return the predictive distribution at every time and place of the input, without computing it.

        For a sampled spatial model it is p(y | x) = ∫ p(y | x, β) p(β | training data) dβ, where the coefficients β at
        a place vary over the posterior draws and over the error of kriging them there.

        Args:
            data: A station table or an archive, as a Dataset or as paths. Input with several steps a day is
                aggregated to days over the model's own hours. A model of block maxima takes a table or a grid.
            grid: The archive's terrain, if the archive has none.
            fields: Joint draws from `krige`, to integrate over in place of the kriging error.
            observations: A station table. Each day is conditioned on the gusts observed on that day. For a model of
                block maxima, each block's direction is conditioned on the observed directions.
            terrain: A finer terrain, on whose cells to predict.
            own_sites: Give the training stations in a table their own fitted coefficients, and not those of a new
                site. Only the Gumbel models make this difference; the others warn that it has no effect.
            surroundings: The whole table or archive of which `data` is a part. A model that looks at the weather
                around a place reads it, so that a crop is predicted as in the whole. The others warn.
            history: For adaptive EMOS, the forecasts of the training period at the same places, if `data` lacks them.
            unresolved_km: For the members of a Gumbel model, the correlation length in km of what the stations are too
                far apart to resolve. At 0, that part is independent between places. By default it is the
                specification's. No place's own distribution depends on it.
            at: Places to predict for, in place of the archive's cells: (lon, lat) or (lon, lat, elevation), a list of
                those, the file of a station list or table, or a DataFrame with these columns. Each place gets the
                weather of its nearest cell, and that cell's height unless it has its own. The result lies over
                `station`. A place outside the archive is named in a warning, and left out.

        Returns:
            A lazy `Forecast`, whose methods give means, quantiles, probabilities, members and climatologies.

        Raises:
            InputError: If the input lacks a predictor, or if the model cannot use an argument that was given.

        Example:
            >>> import gridpp
            >>> train, test, archive = gridpp.example("gusts")
            >>> model = gridpp.fit(train, "constmod-4", draws=100)
            >>> model.predict(archive).quantile(0.99).dims
            ('time', 'rlat', 'rlon')
        """
        given = PredictArguments(
            data, grid, fields, observations, terrain, own_sites, surroundings, history, unresolved_km, at
        )
        return self._predict(given)

    def krige(
        self,
        grid: Source,
        draws: int,
        *,
        scheme: str = "tiles",
        slice_rows: int = 5,
        halo_rows: int = 5,
        seed: int = 0,
        unresolved_km: float | None = None,
    ) -> xr.Dataset:
        """Draw whole fields of the coefficients on a grid, given their values at the stations.

        Draw k takes its parameters from posterior draw k, starting over when those run out, and has a random stream
        of its own. The grid is drawn in blocks, each given the stations and a halo of cells that were drawn before
        (Ertz and Friederichs 2025).

        Args:
            grid: A grid with terrain, as a Dataset or a path.
            draws: How many joint draws to make.
            scheme: The shape of the blocks: "tiles", or the paper's "slices" of whole rows.
            slice_rows: The number of rows in a slice.
            halo_rows: The number of earlier rows that a slice is conditioned on.
            seed: The same seed gives the same fields.
            unresolved_km: For a Gumbel model, the correlation length in km of the fields' nugget. At 0, the nugget is
                independent between cells. By default it is the specification's.

        Returns:
            A lazy Dataset with one variable for each coefficient, over `draw` and the grid.

        Raises:
            InputError: If the model has no coefficient fields, or if the grid lacks positions or terrain.
        """
        check_size("draws", draws, MOST_DRAWS)
        self._warn_if_unconverged()
        posterior = self._posterior
        load_kriger = family_of(self.spec).krige
        if load_kriger is None:
            raise InputError(f"{self.spec.name} has no coefficient fields. Draw members of its forecast instead.")
        krige = load_kriger()
        return krige(posterior, grid_for(self.spec, grid), draws, scheme, slice_rows, halo_rows, seed, unresolved_km)

    def simulate(self, places: Source, count: int, *, seed: int = 0) -> xr.Dataset:
        """Draw unconditional fields of a max-stable model, with standard Gumbel margins.

        Args:
            places: A station table or a grid.
            count: How many independent fields to draw.
            seed: The same seed gives the same fields.

        Returns:
            A lazy Dataset of the fields at these places.

        Raises:
            InputError: If the model is not max-stable.
        """
        check_size("count", count, MOST_DRAWS)
        check_count("seed", seed, 0)
        load_simulator = family_of(self.spec).simulate
        if load_simulator is None:
            raise InputError(f"{self.spec.name} is not a max-stable model. Draw members of its forecast instead.")
        table = as_table_if_one(places)
        simulate = load_simulator()
        return simulate(self._fitted, as_grid(places) if table is None else table, int(count), int(seed))

    def plot(self, name: str | None = None) -> "Figure":
        """Draw one of the figures that the model's family offers, or maps of its parameters at the stations.

        Args:
            name: The figure, or the parameter to map. By default it is the family's first figure, or else all
                parameters that vary by station.

        Returns:
            A Matplotlib figure.

        Raises:
            InputError: If the model has no such figure or parameter. The message lists those that it has.
        """
        from gridpp.render._picture import model_figure

        return model_figure(self._fitted, name, {})

    def __repr__(self) -> str:
        training = self._fitted.training
        lines = [describe(self._fitted, self._fitted.attrs.get(DATA_NOTE))]
        if "inputs_left_out" in training:
            lines.append(f"left out, for lack of it in the table: {some(training['inputs_left_out'])}")
        return "\n".join([*lines, *faults_in_words(training)])

    def _repr_html_(self) -> str:
        return f"<pre>{escape(repr(self))}</pre>"

    @property
    def _posterior(self) -> Fitted:
        """The fitted model, if it has posterior draws."""
        if not self._fitted.draws:
            raise InputError(
                f"{self.spec.name} is not sampled, so it has no coefficients to draw. See its parameters, "
                "or fit one such as spatbhm-2b."
            )
        return self._fitted

    def _predict(self, given: PredictArguments) -> Forecast:
        self._warn_if_unconverged()
        request = open_request(self._fitted, given)
        predictor = family_of(self.spec).predictor()
        return predictor.forecast(self._fitted, request)

    def _labelled(self, values: xr.Dataset) -> xr.Dataset:
        """Return a copy of parameters with the stations' positions and any note on synthetic data."""
        values = values.copy(deep=True)
        if "station" in values.dims:
            positions = {name: self._fitted.constants[name] for name in ("lon", "lat", "elevation")}
            values = values.assign_coords(positions)
        return values.assign_attrs(joined_notes(self._fitted.attrs))

    def _warn_if_unconverged(self) -> None:
        if self._fitted.has_failed:
            problems = "; ".join(self.diagnostics["problems"])
            remedy = "Take more draws, or simplify the model." if self._fitted.draws else "Simplify the model."
            warn(f"the fit DID NOT CONVERGE: {problems}. {remedy}", ConvergenceWarning)


def fit(
    table: Source,
    model: ModelChoice | None = None,
    *,
    target: str = "gust",
    draws: int = 1000,
    method: str = "auto",
    seed: int = 0,
    drop_gross_errors: bool = False,
    keep_faults: bool = False,
) -> Model:
    """Fit a model to a station table.

    The table's records are screened first, as by `check`, and one warning reports what was found. A fit that does not
    converge is still returned, with a `ConvergenceWarning` now and at every use.

    Args:
        table: A station table, or its file. Missing values are skipped.
        model: A preset's name, a specification, or a TOML file of one. By default it is `spatbhm-storm`, less what
            the table lacks: the weather model's gust, its mean wind, or its terrain.
        target: The observed variable. It must be a wind speed, except for the models of ensembles.
        draws: How many equally weighted posterior draws to keep, if the model is sampled.
        method: For a Gumbel model, "auto" takes a fast sampler and falls back to NUTS if its checks fail, and "nuts"
            takes NUTS at once. The other families know only "auto".
        seed: The same seed gives the same draws.
        drop_gross_errors: Leave out the values that no weather explains. They are reported either way.
        keep_faults: Keep the periods in which a sensor was stuck or dead. By default they are left out.

    Returns:
        The fitted model.

    Raises:
        InputError: If the table lacks the target or a predictor of a named model, holds impossible values, or has too
            few data for the model.

    Example:
        >>> import gridpp
        >>> train, test, archive = gridpp.example("gusts")
        >>> model = gridpp.fit(train, "constmod-4", draws=100, seed=1)
        >>> model.diagnostics["converged"]
        True
        >>> model.posterior.location_vmax.size
        100
    """
    check_size("draws", draws, MOST_DRAWS)
    check_count("seed", seed, 0)
    if method not in ("auto", "nuts"):
        raise InputError(f"method must be auto or nuts, not {method!r}.")
    table = as_table(table)
    spec, left_out = spec_for(table, model, target)
    _check_method(spec, method)
    table, record = training_table(table, spec, target, drop_gross_errors, keep_faults)
    if left_out:
        record["inputs_left_out"] = left_out
    fitted = fit_table(table, spec, target, int(draws), method, int(seed))._fitted
    return Model(replace(fitted, training=fitted.training | record))


def _check_method(spec: Spec, method: str) -> None:
    if method in spec._accepts.methods:
        return
    message = f"only the Gumbel models can be sampled by NUTS. Leave out the method for {spec.name}."
    if not spec.local:
        raise InputError(message)
    # Programs pass one method to a model and to its local references alike, so this stays a warning.
    warn(f"the method has no effect, since {message}")


def fit_table(
    table: xr.Dataset, spec: Spec, target: str, draws: int, method: str, seed: int, effort: Effort = "full"
) -> Model:
    """Do as `fit` does, with checked arguments and a table that has been screened."""
    table = checked_table(table, spec, target)
    options = Options(target, draws, method, seed, joined_notes(table.attrs), effort)
    fitted = family_of(spec).fitter().fit(table, spec, options)
    units = table[target].attrs.get("units", "")
    if units != SPEED:
        fitted = replace(fitted, training=fitted.training | {"units": units})
    model = Model(fitted)
    model._warn_if_unconverged()
    return model


def pymc_model(
    table: Source, model: ModelChoice | None = None, *, target: str = "gust", keep_faults: bool = False
) -> Any:
    """Build the PyMC model whose posterior `fit` samples, for you to inspect, extend or sample yourself.

    Args:
        table: A station table, or its file.
        model: A Gumbel model, given as in `fit`.
        target: The observed wind speed.
        keep_faults: Keep the periods in which a sensor was stuck or dead.

    Returns:
        A `pymc.Model`.

    Raises:
        InputError: If the model is not a Gumbel model, or if `fit` would refuse the table.
    """
    from gridpp.models.gumbel.fit import _nuts
    from gridpp.models.gumbel.fit._training import prepare

    table = as_table(table)
    spec, _ = spec_for(table, model, target)
    if not isinstance(spec, GumbelSpec):
        raise InputError(f"{spec.name} is not a Gumbel model, so it has no PyMC form.")
    table, _ = training_table(table, spec, target, drop_gross_errors=False, keep_faults=keep_faults)
    return _nuts.build(prepare(table, spec, target))


def load(path: str | PathLike[str]) -> Model:
    """Open a model that this or an earlier release has saved.

    Args:
        path: The NetCDF file that `Model.save` or `gridpp fit` wrote.

    Returns:
        The model, which predicts exactly as it did before it was saved.

    Raises:
        InputError: If the file is no model, is damaged, or comes from a later release.

    Example:
        >>> import gridpp
        >>> gridpp.fit(gridpp.example("gusts").train, "climatology").save("model.nc")
        >>> gridpp.load("model.nc").spec.name
        'climatology'
    """
    return Model(load_model(path))
