"""The options that several commands share, and the parsing of those that say how an archive is read."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from gridpp._errors import InputError
from gridpp.core._default import DEFAULT

if TYPE_CHECKING:
    from gridpp.jobs._reading import Reading, Region

Output = Annotated[Path, Option("-o", "--output", help="The file or store to write.")]
Overwrite = Annotated[bool, Option("--overwrite", help="Replace an earlier output.")]
Seed = Annotated[int, Option(min=0, help="Seed of the random numbers.")]
Workers = Annotated[int | None, Option(min=1, help="Workers of the embedded cluster. [default: one a core and GB]")]
Scheduler = Annotated[str | None, Option(metavar="ADDRESS", help="Join this Dask scheduler instead.")]

# Fitting.
ModelName = Annotated[
    str | None, Option(help=f"A preset, or a TOML specification. [default: {DEFAULT}, less what the table lacks]")
]
Target = Annotated[str, Option(help="The observed variable.")]
DropGrossErrors = Annotated[
    bool, Option("--drop-gross-errors", help="Leave observations that no weather explains out of training.")
]
KeepFaults = Annotated[
    bool, Option("--keep-faults", help="Train on the periods of stuck sensors too, which are otherwise left out.")
]

# Predicting.
ModelFile = Annotated[Path, Argument(help="A model from fit.")]
Fields = Annotated[Path | None, Option(help="Evaluate these joint draws from krige.")]
Terrain = Annotated[str | None, Option(metavar="FILE", help="Downscale to the cells of this finer terrain.")]
OwnSites = Annotated[
    bool, Option("--own-sites", help="Give training stations in a table their own coefficients, not a new site's.")
]
Surroundings = Annotated[
    list[str] | None,
    Option(metavar="INPUT", help="An archive or table with the weather at the training stations. Repeat for more."),
]
At = Annotated[
    list[str] | None,
    Option(metavar="PLACES", help="Only these places: LON,LAT[,ELEVATION], or a list of stations. Repeat for more."),
]
UnresolvedKm = Annotated[
    float | None,
    Option(metavar="KM", help="Correlation length of what the stations do not resolve. [default: the model's]"),
]
Quantiles = Annotated[list[float] | None, Option(help="A probability. Repeat for more.")]
Thresholds = Annotated[list[float] | None, Option(help="A value; speeds are in m/s. Repeat for more.")]
Members = Annotated[int, Option(min=0, help="Ensemble members to sample.")]

# Reading an archive.
Inputs = Annotated[
    list[str],
    Argument(help="A station table, or an archive's files, folders, patterns or zarr store. For block maxima, a grid."),
]
Grid = Annotated[str | None, Option(metavar="FILE", help="The terrain, if the archive has none.")]
Name = Annotated[
    list[str] | None, Option(metavar="OURS=THEIRS", help="The archive's name for a variable, as in vmax=var187.")
]
Crop = Annotated[str | None, Option(metavar="W,S,E,N|FILE", help="A box in degrees, or a GeoJSON polygon.")]
InputMember = Annotated[int | None, Option(metavar="N", help="Use this member of an ensemble archive.")]

# Aggregating to days.
Months = Annotated[str | None, Option(help="Months to keep, such as 5-10 or 11-3.")]
MinValues = Annotated[
    int | None, Option(min=1, metavar="N", help="Hours that a day needs values for. [default: 4 of 6, 22 of 24]")
]


def parse_reading(grid: str | None, name: list[str] | None, crop: str | None, member: int | None = None) -> "Reading":
    """Parse the options --grid, --name, --crop and --input-member."""
    from gridpp.jobs._reading import Reading

    names = dict(parse_pairs("--name", name, "our variable and the archive's, as in --name vmax=var187"))
    return Reading(grid, names or None, _parse_crop(crop), member)


def parse_pairs(option: str, entries: list[str] | None, expected: str) -> list[tuple[str, str]]:
    """Split each entry KEY=VALUE of a repeated option. `expected` tells the user what the two sides are."""
    pairs = []
    for entry in entries or []:
        key, _, value = entry.partition("=")
        if not key or not value:
            raise InputError(f"{option} {entry}: name {expected}.")
        pairs.append((key, value))
    return pairs


def _parse_crop(crop: str | None) -> "Region | None":
    if crop is None or crop.lower().endswith("json"):
        return crop
    try:
        west, south, east, north = map(float, crop.split(","))
    except ValueError:
        raise InputError(
            f"--crop {crop}: give west, south, east and north, as in 5.5,47,15.5,55, or a .geojson file."
        ) from None
    return west, south, east, north
