"""The `regions` command."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from gridpp._errors import some
from gridpp.cli._options import Overwrite
from gridpp.cli._plot import ReturnPeriod, Threshold


def regions(
    path: Annotated[Path, Argument(help="A climatology, a prediction or other values on a grid.")],
    regions: Annotated[Path, Option(metavar="FILE", help="Polygons: GeoJSON, a GeoPackage or a shapefile.")],
    output: Annotated[Path, Option("--output", "-o", help="A table (.csv), NetCDF (.nc) or a GeoPackage (.gpkg).")],
    label: Annotated[
        str | None, Option("--id", metavar="PROPERTY", help="The property that labels a region. [default: its name]")
    ] = None,
    variable: Annotated[list[str] | None, Option(help="Only this variable. Repeat for more.")] = None,
    time: Annotated[str | None, Option(help="Only this date; in a climatology 7, JJA or 2010.")] = None,
    quantile: Annotated[float | None, Option(help="Only this predicted quantile.")] = None,
    threshold: Threshold = None,
    return_period: ReturnPeriod = None,
    overwrite: Overwrite = False,
) -> None:
    """Write area-weighted means, minima and maxima over polygons.

    Example: gridpp regions climate.zarr --regions districts.geojson --id name -o districts.csv
    """
    from gridpp.render._regions import regions_file

    labels = regions_file(
        path,
        regions,
        output,
        label=label,
        variables=variable or [],
        overwrite=overwrite,
        time=time,
        quantile=quantile,
        threshold=threshold,
        return_period=return_period,
    )
    print(f"Wrote {output} for {some(labels, 5)}.")
    print("A mean over a region is the value at a typical point in it, not that of the highest gust anywhere in it.")
