"""The `climatology` command."""

from pathlib import Path
from typing import Annotated, Any

from typer import Option

from gridpp.cli._archive import Crop, Grid, InputMember, Inputs, Name, OwnSites, Reading, Terrain
from gridpp.cli._job import ModelFile, Output, Overwrite, Scheduler, Seed, Workers, pending, switched_on, write_on


def climatology(
    model: ModelFile,
    inputs: Inputs,
    output: Output,
    grid: Grid = None,
    name: Name = None,
    crop: Crop = None,
    input_member: InputMember = None,
    fields: Annotated[Path | None, Option(help="Evaluate these joint draws from krige.")] = None,
    terrain: Terrain = None,
    own_sites: OwnSites = False,
    threshold: Annotated[
        list[float] | None, Option(help="A speed in m/s. Repeat for more. [default: 14, 18, 25, 29, 33]")
    ] = None,
    return_period: Annotated[
        list[float] | None, Option(metavar="YEARS", help="Repeat for more. [default: 2, 5, 10, 50]")
    ] = None,
    by: Annotated[str | None, Option(help="month, season or year. [default: the whole period]")] = None,
    months: Annotated[str | None, Option(help="Such as 5-10 or 11-3. [default: the model's]")] = None,
    classes: Annotated[str | None, Option(help="Add maps of classes: beaufort or warning.")] = None,
    draws: Annotated[int | None, Option(min=1, help="Draws of the coefficients. [default: 128, or all fields]")] = None,
    seed: Seed = 0,
    workers: Workers = None,
    scheduler: Scheduler = None,
    overwrite: Overwrite = False,
) -> None:
    """Write the mean gust, expected exceedance days and return levels.

    Example: gridpp climatology model.nc rea6/ --grid grid.nc --return-period 10 -o climate.zarr
    """
    import gridpp
    from gridpp.cluster._client import connect
    from gridpp.io._output import check_space

    settings: dict[str, Any] = {"by": by, "months": months, "classes": classes, "draws": draws, "seed": seed}
    settings |= {key: value for key, value in (("thresholds", threshold), ("return_periods", return_period)) if value}
    reading = Reading(grid, name, crop, input_member)
    options: dict[str, Any] = {"terrain": terrain, "own_sites": own_sites}
    files = (model, *inputs, *reading.files, fields, terrain)
    if job := pending(output, overwrite, settings | reading.settings | switched_on(**options), *files):
        forecast = reading.forecast(gridpp.load(model), inputs, fields, all_months=False, **options)
        result = forecast.climatology(**settings)
        check_space(result, output)
        with connect(workers, scheduler) as client:
            write_on(client, result, output, overwrite, "Climatology", job)
        report(output)


def report(path: Path) -> None:
    """Say what a stored climatology stands for, and warn of places with little or no data."""
    from gridpp._errors import warn
    from gridpp.io._output import open_stored

    with open_stored(path) as stored:
        print("It stands for " + ", ".join(f"{key} {stored.attrs[key]}" for key in ("years", "months", "hours")))
        least = stored["coverage_least"].where(stored["coverage"] > 0).to_numpy()
        if not stored["coverage"].any():
            warn(f"{path}: the input has no usable day anywhere, so all results are missing.")
    if empty := int((least == 0).sum()):
        warn(
            f"{path}: {empty} of {least.size} values are missing, since a month has no data there. See coverage_least."
        )
    if thin := int(((least > 0) & (least < 0.5)).sum()):
        warn(f"{path}: {thin} of {least.size} values rest on under half of some month's days. See coverage_least.")
