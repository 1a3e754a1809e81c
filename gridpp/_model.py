"""Fit, save, load and apply a model."""

from html import escape
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from gridpp._errors import ConvergenceWarning, InputError, check_count, warn
from gridpp.io._archive import open_archive
from gridpp.io._format import DATA_NOTE, KIND, joined_notes
from gridpp.io._grid import align_to, as_grid
from gridpp.io._model_file import load_model, read_spec, save_model
from gridpp.io._output import open_stored
from gridpp.io._table import as_table
from gridpp.io._units import SPEEDS, check_speeds, in_metres_per_second
from gridpp.models.gumbel._posterior import Posterior
from gridpp.models.gumbel._spec import GumbelSpec, inputs, preset
from gridpp.models.gumbel._training import Training, prepare
from gridpp.products._fields import coefficient_fields
from gridpp.products._forecast import Forecast

_Source = str | PathLike[str] | xr.Dataset


class Model:
    """A fitted model. `fit` and `load` make one."""

    def __init__(self, _posterior: Posterior) -> None:
        self._posterior = _posterior

    @property
    def spec(self) -> GumbelSpec:
        """What was fitted, with every coefficient's prior."""
        return self._posterior.spec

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
        return dict(self._posterior.diagnostics)

    def save(self, path: str | PathLike[str], *, overwrite: bool = False) -> None:
        """Write a NetCDF file, which `load` and ArviZ open."""
        save_model(self._posterior, path, overwrite)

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
        self._warn_if_unconverged()
        return coefficient_fields(self._posterior, as_grid(grid), draws, scheme, slice_rows, halo_rows, seed)

    def predict(
        self, data: _Source | list[Any], *, grid: _Source | None = None, fields: _Source | None = None
    ) -> Forecast:
        """The lazy predictive distribution for a station table or a daily archive.

        It integrates over all posterior draws and the kriging variance or, given `fields` from
        `krige`, over those joint draws. `grid` supplies the terrain where the archive has none.
        """
        self._warn_if_unconverged()
        if (table := _as_table_if_one(data)) is not None:
            if grid is not None or fields is not None:
                raise InputError("a grid and coefficient fields go with an archive, but the input is a station table.")
            return Forecast(self._posterior, table, None)
        archive = open_archive(data, grid=grid)
        if fields is None:
            return Forecast(self._posterior, archive, None)
        where = "the fields" if isinstance(fields, xr.Dataset) else str(fields)
        stored = fields if isinstance(fields, xr.Dataset) else open_stored(fields)
        if stored.attrs.get(KIND) != "fields" or stored.attrs.get("model_fingerprint") != self._posterior.fingerprint:
            raise InputError(f"{where}: these are not coefficient fields of this model. Make them with krige.")
        stored = stored if "draw" in stored.dims else stored.expand_dims("draw")
        return Forecast(self._posterior, archive, align_to(stored, archive, where) if self.spec.spatial else stored)

    def __repr__(self) -> str:
        posterior, spec = self._posterior, self.spec
        training, checks = posterior.training, posterior.diagnostics
        window = "".join(f", {key} {training[key]}" for key in ("hours", "months") if training[key])
        figures = {"max_rhat": "R-hat {:.3f}", "min_ess_bulk": "bulk ESS {:.0f}", "min_ess_tail": "tail ESS {:.0f}"}
        figures |= {"pareto_k": "Pareto k {:.2f}", "divergences": "{} divergences"}
        worst = ", ".join(text.format(checks[key]) for key, text in figures.items() if checks.get(key) is not None)
        verdict = "converged" if checks["converged"] else "NOT CONVERGED: " + "; ".join(checks["problems"])
        lines = [
            f"<gridpp.Model {spec.name}: Gumbel law of {posterior.target}{' - vmean' * spec.subtract_mean_wind}>",
            f"training  {training['observations']} observations at {training['stations']} stations, "
            f"{training['first']} to {training['last']}{window}",
            f"sampler   {checks['method']}, {posterior.size} draws, {verdict}",
            f"          {worst} (of {checks['draws_checked']} draws)",
            *([f"fallback  {checks['fallback']}"] if "fallback" in checks else []),
            *([f"note      {posterior.attrs[DATA_NOTE]}"] if DATA_NOTE in posterior.attrs else []),
            f"{'parameter':<28}{'mean':>10}{'sd':>10}",
        ]
        for name, values in posterior.draws.data_vars.items():
            means = np.atleast_1d(values.mean(("chain", "draw")))
            spread = f"   by station, {means.min():.3g} to {means.max():.3g}"
            summary = spread if "station" in values.dims else f"{means[0]:10.3f}{float(values.std()):10.3f}"
            lines.append(f"{name!s:<28}{summary}")
        return "\n".join(lines)

    def _repr_html_(self) -> str:
        return f"<pre>{escape(repr(self))}</pre>"

    def _warn_if_unconverged(self) -> None:
        if not self.diagnostics["converged"]:
            problems = "; ".join(self.diagnostics["problems"])
            warn(f"the fit DID NOT CONVERGE: {problems}. Take more draws, or simplify the model.", ConvergenceWarning)


def fit(
    table: _Source,
    model: str | PathLike[str] | GumbelSpec = "spatbhm-2b",
    *,
    target: str = "gust",
    draws: int = 1000,
    method: str = "auto",
    seed: int = 0,
) -> Model:
    """Sample a model's posterior from a station table.

    Args:
        table: A station table, or its file. Missing values are skipped.
        model: A preset's name, a specification, or a TOML file of one.
        target: The observed speed.
        draws: How many equally weighted draws to keep.
        method: "auto" takes the fast route and falls back to NUTS if its checks fail; "nuts" goes there at once.
        seed: The same seed gives the same draws.
    """
    from gridpp.models.gumbel import _fit  # keeps the samplers out of workers that only predict

    check_count("draws", draws)
    check_count("seed", seed, 0)
    if method not in ("auto", "nuts"):
        raise InputError(f"method must be auto or nuts, not {method!r}.")
    table = as_table(table)
    training = _training(table, model, target)
    fitted = Model(_fit.fit(training, target, int(draws), method, int(seed), joined_notes(table.attrs)))
    fitted._warn_if_unconverged()
    return fitted


def pymc_model(table: _Source, model: str | PathLike[str] | GumbelSpec = "spatbhm-2b", *, target: str = "gust") -> Any:
    """The `pymc.Model` whose posterior `fit` samples, to inspect, extend or sample yourself."""
    from gridpp.models.gumbel import _nuts

    return _nuts.build(_training(as_table(table), model, target))


def load(path: str | PathLike[str]) -> Model:
    """Open a saved model."""
    return Model(load_model(path))


def _training(table: xr.Dataset, model: str | PathLike[str] | GumbelSpec, target: str) -> Training:
    if not isinstance(model, GumbelSpec):
        model = read_spec(model) if Path(str(model)).suffix == ".toml" else preset(str(model))
    if target in inputs(model):
        raise InputError(f"{target} cannot be both the target and a predictor.")
    if target in table.data_vars:
        table = table.assign({target: in_metres_per_second(table[target], target)})
    for name in {target, *SPEEDS} & {target, *inputs(model)} & set(table.data_vars):
        check_speeds(table[name].values, name)
    return prepare(table, model, target)


def _as_table_if_one(data: Any) -> xr.Dataset | None:
    one = data[0] if isinstance(data, list | tuple) and len(data) == 1 else data
    if isinstance(one, str | PathLike) and Path(one).suffix in (".nc", ".zarr") and Path(one).exists():
        with open_stored(one) as stored:
            return as_table(one) if "station" in stored.dims else None
    return as_table(one) if isinstance(one, xr.Dataset) and "station" in {*one.dims, *one.coords} else None
