"""Polygons from a GeoJSON file, a GeoPackage or a shapefile, by their labels."""

import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pyproj
import shapely

from gridpp._errors import InputError, some, warn
from gridpp.io._files import PathLike

_SUFFIXES = (".geojson", ".json", ".gpkg", ".shp", ".zip")
#: A property with one of these names labels the polygons by default. GEN is the name in Germany's official borders.
_USUAL_LABELS = ("name", "region", "gen", "nuts_name", "id", "nuts_id", "code")
#: An edge is straight in its file's own coordinates. It is cut into pieces of so many degrees or metres to stay so.
_LONGEST_DEGREES = 0.01
_LONGEST_METRES = 1000.0


def read_polygons(path: PathLike, label: str | None = None, *, labelled: bool = True) -> pd.Series:
    """Return the valid areas of a file in longitudes and latitudes, indexed by the text of the property `label`.

    Features of one label are joined. Unless they need be `labelled`, they are numbered.
    """
    path = Path(path).expanduser()
    geometries, properties, crs = _read(path)
    labels = _labels(properties, label, path) if labelled else properties.index.astype(str)
    areas = pd.Series([_area_of(geometry) for geometry in geometries], labels, dtype=object)
    is_empty = shapely.is_empty(areas.to_numpy())
    if is_empty.all():
        raise InputError(f"{path}: it holds no polygon. Give areas, not points or lines.")
    if is_empty.any():
        warn(f"{path}: the feature {some(areas.index[is_empty])} is no area or has a broken outline, and is left out.")
    areas = areas[~is_empty]
    if areas.index.has_duplicates:
        repeated = areas.index[areas.index.duplicated()].unique()
        warn(f"{path}: several features are labelled {some(repeated)}, and are joined. --id chooses another label.")
        areas = areas.groupby(level=0, sort=False).agg(shapely.union_all)
    return pd.Series(_in_degrees(areas.to_numpy(), crs, path), areas.index)


def _read(path: Path) -> tuple[np.ndarray, pd.DataFrame, str | None]:
    """Return a file's geometries, their properties and their CRS."""
    import pyogrio

    if not path.is_file():
        raise InputError(f"{path}: no such file. Check the path.")
    if path.suffix.lower() not in _SUFFIXES:
        raise InputError(f"{path}: polygons are read from {some(_SUFFIXES)}. Convert it, or correct its name.")
    try:
        with warnings.catch_warnings():
            # GDAL remarks on rings that are not closed or wound as it expects, which it then mends.
            warnings.simplefilter("ignore", RuntimeWarning)
            layers = [
                name for name, kind in pyogrio.list_layers(path) if kind and "Point" not in kind and "Line" not in kind
            ]
            if len(layers) > 1:
                raise InputError(f"{path}: it holds the layers {some(layers)}. Save the one that you want by itself.")
            options = {"force_2d": True, "datetime_as_string": True, "layer": layers[0] if layers else None}
            description, _, binaries, columns = pyogrio.raw.read(path, **options)
            if binaries is None:
                raise InputError(f"{path}: it holds no polygon.")
            geometries = shapely.from_wkb(binaries, on_invalid="fix")
    except InputError:
        raise
    except (RuntimeError, ValueError, shapely.errors.ShapelyError) as error:
        raise InputError(f"{path}: cannot be read as GeoJSON, GeoPackage or shapefile ({error}).") from error
    properties = pd.DataFrame(dict(zip(description["fields"], columns, strict=True)), range(1, len(geometries) + 1))
    return geometries, properties, description["crs"]


def _labels(properties: pd.DataFrame, label: str | None, path: Path) -> pd.Index:
    """Return the text of the chosen property, or else of one that tells the features apart, or else their numbers."""
    properties = properties.mask(properties.isin([""]))
    if label is None:
        by_lower_name = {str(name).lower(): name for name in properties}
        usual = [by_lower_name[name] for name in _USUAL_LABELS if name in by_lower_name]
        texts = [name for name in properties if properties[name].dtype.kind not in "fiub"]
        fitting = [name for name in (*usual, *texts) if properties[name].notna().all() and properties[name].is_unique]
        if not fitting and properties.columns.size:
            warn(f"{path}: the regions are numbered. Label them with --id and one of {some(properties.columns, 20)}.")
        if not fitting:
            return properties.index.astype(str)
        label = fitting[0]
    if label not in properties:
        raise InputError(f"{path}: there is no property {label!r}. Choose --id from {some(properties.columns, 20)}.")
    values = properties[label]
    if values.isna().any():
        raise InputError(f"{path}: the feature number {some(values.index[values.isna()])} has no {label}.")
    return pd.Index([f"{value:.0f}" if isinstance(value, float) and value % 1 == 0 else str(value) for value in values])


def _area_of(geometry: shapely.Geometry | None) -> shapely.Geometry:
    """Return a feature's polygons, without any points and lines. Parts that overlap count once."""
    parts = shapely.get_parts(shapely.get_parts(geometry))
    polygons = shapely.make_valid(parts[shapely.get_dimensions(parts) == 2], method="structure", keep_collapsed=False)
    return shapely.union_all(polygons)


def _in_degrees(areas: np.ndarray, crs_text: str | None, path: Path) -> np.ndarray:
    crs = pyproj.CRS.from_user_input(crs_text or "EPSG:4326")
    west, south, east, north = shapely.total_bounds(areas)
    if crs.is_geographic and not (-90 <= south <= north <= 90 and -360 <= west <= east <= 360):
        raise InputError(
            f"{path}: its coordinates run from ({west:g}, {south:g}) to ({east:g}, {north:g}), which are no longitudes "
            "and latitudes, and it names no other system. Save it with its CRS, for a shapefile in the .prj file."
        )
    if crs_text is None:
        warn(f"{path}: it names no coordinate system, and is taken to hold longitudes and latitudes.")
    longest = _LONGEST_DEGREES if crs.is_geographic else _LONGEST_METRES / crs.axis_info[0].unit_conversion_factor
    to_degrees = pyproj.Transformer.from_crs(crs, "EPSG:4326", always_xy=True)
    in_degrees = transformed(shapely.segmentize(areas, longest), to_degrees)
    if not np.isfinite(shapely.get_coordinates(in_degrees)).all():
        raise InputError(f"{path}: some coordinates lie outside its system {crs.name!r}. Check the CRS.")
    return in_degrees


def transformed(geometries: np.ndarray, transformer: pyproj.Transformer) -> np.ndarray:
    """Return geometries in another coordinate system."""
    return shapely.transform(geometries, lambda points: np.column_stack(transformer.transform(*points.T)))
