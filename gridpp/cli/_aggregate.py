"""The `aggregate` command."""

from typing import Annotated

from typer import Argument, Option

from gridpp.cli._options import (
    Crop,
    Grid,
    InputMember,
    MinValues,
    Months,
    Name,
    Output,
    Overwrite,
    Scheduler,
    Workers,
    parse_reading,
)


def aggregate(
    inputs: Annotated[list[str], Argument(help="A sub-daily archive's files, folders, patterns or zarr store.")],
    output: Output,
    grid: Grid = None,
    crop: Crop = None,
    hours: Annotated[str | None, Option(help="UTC hours that a day stands for; 0-24 is all. [default: 13-18]")] = None,
    months: Months = None,
    min_values: MinValues = None,
    all_variables: Annotated[
        bool, Option("--all-variables", help="Also keep the variables of which vmax and vmean are made, such as u10.")
    ] = False,
    name: Name = None,
    input_member: InputMember = None,
    workers: Workers = None,
    scheduler: Scheduler = None,
    overwrite: Overwrite = False,
) -> None:
    """Turn an hourly archive into a daily one, from which the other commands start quickly.

    Example: gridpp aggregate rea6/ --crop 5.5,47,15.5,55.2 --hours 0-24 -o daily.zarr
    """
    from gridpp.jobs._aggregate import write_daily

    has_written = write_daily(
        inputs,
        parse_reading(grid, name, crop, input_member),
        output,
        hours=hours,
        months=months,
        min_values=min_values,
        all_variables=all_variables,
        workers=workers,
        scheduler=scheduler,
        overwrite=overwrite,
    )
    if has_written:
        print(f"Wrote {output}")
