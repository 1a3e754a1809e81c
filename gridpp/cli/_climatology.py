"""The `climatology` command."""

from typing import Annotated

from typer import Option

from gridpp.cli._options import (
    At,
    Crop,
    Fields,
    Grid,
    InputMember,
    Inputs,
    ModelFile,
    Name,
    Output,
    Overwrite,
    OwnSites,
    Scheduler,
    Seed,
    Surroundings,
    Terrain,
    Workers,
    parse_reading,
)


def climatology(
    model: ModelFile,
    inputs: Inputs,
    output: Output,
    at: At = None,
    grid: Grid = None,
    name: Name = None,
    crop: Crop = None,
    input_member: InputMember = None,
    fields: Fields = None,
    terrain: Terrain = None,
    own_sites: OwnSites = False,
    surroundings: Surroundings = None,
    threshold: Annotated[
        list[float] | None, Option(help="A speed in m/s. Repeat for more. [default: 14, 18, 25, 29, 33]")
    ] = None,
    return_period: Annotated[
        list[float] | None, Option(metavar="YEARS", help="Repeat for more. [default: 2, 5, 10, 50]")
    ] = None,
    by: Annotated[str | None, Option(help="month, season, or year with its trend. [default: the whole period]")] = None,
    months: Annotated[str | None, Option(help="Such as 5-10 or 11-3. [default: the model's]")] = None,
    years: Annotated[str | None, Option(help="A reference period, such as 1991-2020. [default: all]")] = None,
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
    from gridpp.jobs._climatology import write_climatology

    write_climatology(
        model,
        inputs,
        parse_reading(grid, name, crop, input_member),
        output,
        fields=fields,
        terrain=terrain,
        own_sites=own_sites,
        surroundings=surroundings or [],
        at=at or [],
        thresholds=threshold or None,
        return_periods=return_period or None,
        by=by,
        months=months,
        years=years,
        classes=classes,
        draws=draws,
        seed=seed,
        workers=workers,
        scheduler=scheduler,
        overwrite=overwrite,
    )
