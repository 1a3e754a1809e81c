"""The `plot` command."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option


def plot(
    path: Annotated[Path, Argument(help="A prediction, coefficient fields, a station table, a model or a grid.")],
    output: Annotated[Path, Option("--output", "-o", help="The image: .png, .pdf, .svg or .jpg.")] = Path("map.png"),
    variable: Annotated[str | None, Option(help="The variable to show, instead of the file's main one.")] = None,
    time: Annotated[str | None, Option(help="A date, such as 2010-09-15. By default the first.")] = None,
    quantile: Annotated[float | None, Option(help="Show this predicted quantile.")] = None,
    threshold: Annotated[float | None, Option(help="Show the probability of exceeding this value.")] = None,
    member: Annotated[int | None, Option(help="Show this ensemble member.")] = None,
    draw: Annotated[int | None, Option(help="Show this draw of the coefficients, instead of a summary.")] = None,
    overwrite: Annotated[bool, Option("--overwrite", help="Replace an existing image.")] = False,
) -> None:
    """Draw a map of a file.

    Example: gridpp plot gusts.zarr --time 2010-09-15 --threshold 25 -o storm.png
    """
    from gridpp.plot._files import plot_file

    plot_file(
        path,
        output,
        variable=variable,
        time=time,
        quantile=quantile,
        threshold=threshold,
        member=member,
        draw=draw,
        overwrite=overwrite,
    )
    print(f"Wrote {output}")
