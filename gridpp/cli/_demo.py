"""The `demo` command, which runs the main job on synthetic data."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, NamedTuple

from typer import Argument

from gridpp.cli._options import Scheduler, Seed, Workers
from gridpp.core._default import DEFAULT

if TYPE_CHECKING:
    import xarray as xr
    from distributed import Client

    from gridpp._model import Model

#: The box (west, south, east, north) in degrees from the Harz to the coasts. A climatology of all cells would double
#: the time of the demo.
_NORTH = (8.0, 51.3, 12.5, 54.6)
#: The job's id in every file of the demo, by which a later demo knows that it may replace them.
_JOB_ID = "demo"


class _Files(NamedTuple):
    """The data that the demo writes. The archive holds the last season, and `earlier` the four before it."""

    grid: Path
    archive: Path
    table: Path
    model: Path
    fields: Path
    gusts: Path
    earlier: Path
    climate: Path
    analysis: Path


def demo(
    directory: Annotated[Path, Argument(help="Where to write. An earlier demo there is replaced.")] = Path(
        "gridpp-demo"
    ),
    seed: Seed = 0,
    workers: Workers = None,
    scheduler: Scheduler = None,
) -> None:
    """Run the whole job on synthetic storms, terrain and stations.

    Example: gridpp demo
    """
    import gridpp
    from gridpp.cluster._client import connect
    from gridpp.io._output import is_done
    from gridpp.jobs._fit import save_with_id

    directory.mkdir(parents=True, exist_ok=True)
    files = _Files(
        grid=directory / "grid.nc",
        archive=directory / "archive.zarr",
        table=directory / "table.nc",
        model=directory / "model.nc",
        fields=directory / "fields.zarr",
        gusts=directory / "gusts.zarr",
        earlier=directory / "earlier_seasons.zarr",
        climate=directory / "climatology.zarr",
        analysis=directory / "analysis.zarr",
    )
    for path in files:
        is_done(path, _JOB_ID, False)  # refuses a file that an earlier demo did not write

    print("Simulating five seasons of SYNTHETIC storms on 121 x 161 cells, and 56 stations in the last")
    archive, storm = _simulate(files, seed)
    with connect(workers, scheduler) as client:
        print(f"Fitting {DEFAULT}")
        model = gridpp.fit(files.table, draws=200, seed=seed)
        save_with_id(model, files.model, _JOB_ID, overwrite=True)
        print(model)
        _apply(client, model, files, archive, storm, seed)
    _draw_maps(files, directory, storm)
    print(
        f"Wrote maps of a coefficient, the storm of {storm}, its analysis and the north's climatology to "
        f"{directory}/*.png, and the return levels as a GeoTIFF. All of it is synthetic.\n"
        f"Next: gridpp info {files.climate}\n"
        f"      gridpp plot {files.gusts} --time {storm} --threshold 14 -o storm.png\n"
        f"      gridpp plot {files.climate} --threshold 25 -o days.png"
    )


def _simulate(files: _Files, seed: int) -> tuple["xr.Dataset", str]:
    """Write the synthetic inputs. Return the last season's archive and the date of its strongest storm."""
    import gridpp
    from gridpp.demo import _synthetic
    from gridpp.io._format import JOB, stamp

    grid = _synthetic.grid(seed)
    archive = _synthetic.archive(grid, 184, seed)
    table = _synthetic.table(grid, archive, 56, seed)
    earlier = _synthetic.seasons(grid, range(2016, 2020), seed)
    for dataset, path, kind in (
        (grid, files.grid, "grid"),
        (archive, files.archive, "archive"),
        (earlier.chunk(time=92), files.earlier, "archive"),
        (table, files.table, "table"),
    ):
        gridpp.write(dataset.assign_attrs({**stamp(kind), JOB: _JOB_ID}), path, overwrite=True)
    windiest = archive.vmax.mean(grid.HSURF.dims).idxmax("time")
    return archive, str(windiest.values)[:10]


def _apply(client: "Client", model: "Model", files: _Files, archive: "xr.Dataset", storm: str, seed: int) -> None:
    """Write coefficient fields, the prediction of the storm's month, the storm's analysis, and a climatology."""
    import gridpp
    from gridpp.jobs._predict import kriged_on
    from gridpp.jobs._publish import write_on

    def write(dataset: "xr.Dataset", path: Path, label: str) -> None:
        write_on(client, dataset, path, True, label, _JOB_ID)
        print(f"Wrote {path}")

    write(model.krige(files.grid, 2, seed=seed), files.fields, "Drawing fields")

    month = gridpp.open_archive(files.archive, grid=files.grid).sel(time=storm[:7])
    forecast = kriged_on(client, model.predict(month))
    products = forecast.to_dataset(quantiles=[0.5, 0.99], thresholds=[14, 25])
    write(products, files.gusts, "Predicting the storm's month")

    analysis = model.predict(archive.sel(time=[storm]), grid=files.grid, observations=files.table)
    products = analysis.to_dataset(quantiles=[0.5, 0.99], thresholds=[14, 25], members=3, seed=seed)
    write(products, files.analysis, "Analysing the storm")

    seasons = [files.earlier, files.archive]
    north = model.predict(gridpp.open_archive(seasons, grid=files.grid, crop=_NORTH), surroundings=seasons)
    climate = north.climatology(return_periods=[2, 5, 10], classes="warning", draws=32, seed=seed)
    write(climate, files.climate, "Climatology")


def _draw_maps(files: _Files, directory: Path, storm: str) -> None:
    from gridpp.render._export import export_file
    from gridpp.render._picture import plot_file

    plot_file(files.fields, directory / "coefficients.png", variable="location_intercept", draw=0, overwrite=True)
    plot_file(files.gusts, directory / "storm_quantile.png", time=storm, quantile=0.99, overwrite=True)
    plot_file(files.gusts, directory / "storm_exceedance.png", time=storm, threshold=25, overwrite=True)
    plot_file(files.analysis, directory / "storm_analysis.png", threshold=25, overwrite=True)
    plot_file(files.analysis, directory / "storm_member.png", member=0, overwrite=True)
    plot_file(files.climate, directory / "climate_mean.png", overwrite=True)
    plot_file(files.climate, directory / "climate_days.png", threshold=18, overwrite=True)
    plot_file(files.climate, directory / "climate_return_level.png", return_period=5, overwrite=True)
    plot_file(files.climate, directory / "climate_warning.png", variable="return_level_class", overwrite=True)
    export_file(files.climate, directory / "climate_return_level.tif", variable="return_level", overwrite=True)
