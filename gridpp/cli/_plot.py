"""The `plot` command."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

Variable = Annotated[str | None, Option(help="The variable, instead of the file's main one; or a model's figure.")]
Threshold = Annotated[
    float | None, Option(help="The probability of exceeding this speed, or a climatology's days above it.")
]
ReturnPeriod = Annotated[float | None, Option(metavar="YEARS", help="This return level of a climatology.")]


def plot(
    path: Annotated[Path, Argument(help="A prediction, climatology, store of fields, table, model or grid.")],
    output: Annotated[Path, Option("--output", "-o", help="The image: .png, .pdf, .svg or .jpg.")] = Path("map.png"),
    variable: Variable = None,
    time: Annotated[
        str | None, Option(help="A date, such as 2010-09-15; in a climatology 7, JJA or 2010. With --at, a period.")
    ] = None,
    quantile: Annotated[float | None, Option(help="Show this predicted quantile.")] = None,
    threshold: Threshold = None,
    return_period: ReturnPeriod = None,
    member: Annotated[int | None, Option(help="Show this ensemble member.")] = None,
    draw: Annotated[int | None, Option(help="Show this draw of the coefficients, instead of a summary.")] = None,
    overwrite: Annotated[bool, Option("--overwrite", help="Replace an existing image.")] = False,
    far_km: Annotated[
        float | None,
        Option(help="Hatch beyond this distance from the stations; inf for never. [default: by their spacing]"),
    ] = None,
    stations_of: Annotated[
        Path | None, Option(metavar="MODEL", help="The model that made a prediction, so that its map is hatched too.")
    ] = None,
    vmin: Annotated[float | None, Option(help="The lower end of a map's colour scale.")] = None,
    vmax: Annotated[float | None, Option(help="The upper end of a map's colour scale.")] = None,
    title: Annotated[str | None, Option(help="The title, in place of the usual one.")] = None,
    mask: Annotated[Path | None, Option(metavar="FILE", help="Show the map only within these polygons.")] = None,
    outline: Annotated[Path | None, Option(metavar="FILE", help="Draw the borders of these polygons.")] = None,
    at: Annotated[
        str | None,
        Option(metavar="LON,LAT|ID", help="Draw this place's return-level curve or time series, and no map."),
    ] = None,
    observations: Annotated[
        Path | None, Option(metavar="TABLE", help="With --at, add what the station there has observed.")
    ] = None,
) -> None:
    """Draw a map of a file, or a curve for one place.

    Example: gridpp plot gusts.zarr --time 2010-09-15 --threshold 25 -o storm.png
    """
    from gridpp.render._picture import plot_file

    plot_file(
        path,
        output,
        variable=variable,
        time=time,
        quantile=quantile,
        threshold=threshold,
        return_period=return_period,
        member=member,
        draw=draw,
        far_km=far_km,
        stations_of=stations_of,
        vmin=vmin,
        vmax=vmax,
        title=title,
        mask=mask,
        outline=outline,
        at=at,
        observations=observations,
        overwrite=overwrite,
    )
    print(f"Wrote {output}")
