"""Cloud-optimised GeoTIFF, in a coordinate reference system (CRS) that the file itself can hold."""

import json
import shutil
import tempfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pyproj
import rasterio
import rasterio.shutil
import rioxarray  # noqa: F401  (registers the accessor)
import xarray as xr
from affine import Affine
from rasterio.enums import Resampling
from rasterio.vrt import WarpedVRT
from scipy.spatial import KDTree

from gridpp._errors import InputError
from gridpp._limits import bytes_text, check_bytes
from gridpp.io._crs import CRS
from gridpp.io._format import stamp
from gridpp.io._plain_file import check_free
from gridpp.plot._colours import class_colours
from gridpp.spatial._kernels import embed

#: The EPSG code of the usual longitudes and latitudes.
_WGS84 = 4326
#: In a raster of classes, which is stored as bytes, this value marks a missing pixel.
_NO_CLASS = 255
#: To bound memory, the nearest cells are looked up for this many pixels at a time.
_PIXELS_AT_ONCE = 2**20
#: The cells' spacing is estimated from a sample of about this many cells.
_SAMPLED_CELLS = 5000
#: An axis is evenly spaced if no value is further from its even position than this share of a step.
_SPACING_TOLERANCE = 0.05
_COARSER_ADVICE = "Choose a coarser --resolution (in the units of the CRS), or fewer bands."


def target_crs(text: str) -> pyproj.CRS:
    """Return the two-dimensional CRS that a user named, if it is one that a GeoTIFF can hold."""
    try:
        crs = pyproj.CRS.from_user_input(text)
    except pyproj.exceptions.CRSError:
        raise InputError(f"{text!r} is no known CRS. Give an EPSG code, such as EPSG:25832.") from None
    if not (crs.is_projected or (crs.is_geographic and not crs.is_derived)):
        raise InputError(f"a GeoTIFF map cannot hold the CRS {text!r}. Choose another, such as EPSG:4326.")
    return crs.to_2d()


def reproject(
    bands: xr.DataArray, crs: pyproj.CRS, resolution: float | None, resampling: str | None
) -> tuple[xr.DataArray, str]:
    """Return a raster over (band, y, x) and the resampling used, from values over (band, *places) with `lon` and `lat`.

    `resolution` is a pixel's size in the units of the CRS. Cells that are not evenly spaced in a known CRS give their
    value to the pixels nearest to them.
    """
    if resampling not in (None, "nearest", "bilinear"):
        raise InputError(f"resampling must be nearest or bilinear, not {resampling!r}.")
    if resolution is not None and not 0 < resolution < np.inf:
        raise InputError(f"the resolution must be a positive length in the CRS's units, not {resolution:g}.")
    check_bytes("the bands", 4 * bands.size, "Select fewer, as with --time.")
    source = _as_raster(bands)
    can_interpolate = source is not None and "flag_values" not in bands.attrs
    if resampling == "bilinear" and not can_interpolate:
        raise InputError("classes, and cells that are not evenly spaced in a CRS, take only --resampling nearest.")
    if source is not None and resolution is None and crs.equals(source.rio.crs.to_wkt(), ignore_axis_order=True):
        return source.rio.write_crs(crs.to_wkt()), "none"

    place_sizes = {dim: bands.sizes[dim] for dim in bands.dims[1:]}
    lon, lat = (bands[name].variable.set_dims(place_sizes).to_numpy().astype(float) for name in ("lon", "lat"))
    transform, shape = _pixel_grid(lon, lat, crs, resolution)
    rows, columns = shape
    check_bytes(f"{len(bands)} × {columns:,} × {rows:,} pixels", 4 * len(bands) * rows * columns, _COARSER_ADVICE)
    if source is None:
        return _nearest_cells(bands.to_numpy(), lon, lat, crs, transform, shape), "nearest"
    default_method = "bilinear" if can_interpolate else "nearest"
    method = resampling or default_method
    return _warp(source, crs, transform, shape, Resampling[method]), method


def _warp(
    source: xr.DataArray, crs: pyproj.CRS, transform: Affine, shape: tuple[int, int], resampling: Resampling
) -> xr.DataArray:
    """Resample a raster onto other pixels with GDAL.

    `rio.reproject` would do this too, but it approximates positions, and may miss them by an eighth of a cell.
    """
    options = {
        "crs": crs.to_wkt(),
        "transform": transform,
        "height": shape[0],
        "width": shape[1],
        "tolerance": 1e-3,
        "UNIFIED_SRC_NODATA": "NO",
    }
    with rasterio.MemoryFile() as file:
        source.rio.to_raster(file.name, driver="GTiff", interleave="band")
        with rasterio.open(file.name) as image, WarpedVRT(image, resampling=resampling, **options) as warped:
            values = warped.read()
            if resampling != Resampling.nearest and source.isnull().any():
                # GDAL fills a missing cell from its neighbours; it stays missing here.
                with WarpedVRT(image, **options) as nearest:
                    values[np.isnan(nearest.read())] = np.nan
    return _georeferenced(values, crs, transform)


def _as_raster(bands: xr.DataArray) -> xr.DataArray | None:
    """Return the bands as a raster with north up, or None unless their cells are evenly spaced in a known CRS."""
    dims = bands.dims[1:]
    if CRS not in bands.coords or len(dims) != 2 or not all(dim in bands.indexes for dim in dims):
        return None
    crs = pyproj.CRS.from_cf(bands[CRS].attrs)
    raster = xr.DataArray(bands.data, {"y": bands[dims[0]].values, "x": bands[dims[1]].values}, ("band", "y", "x"))
    if crs.is_geographic:
        wrapped = (raster["x"].values + 180) % 360 - 180
        if _even_step(np.sort(wrapped)):
            raster = raster.assign_coords(x=wrapped)
    raster = raster.sortby("x").sortby("y", ascending=False)
    x = raster["x"].values.astype(float)
    y = raster["y"].values.astype(float)
    x_step = _even_step(x)
    y_step = _even_step(y)
    if not x_step or not y_step:
        return None
    if crs.is_geographic and not crs.is_derived and crs.prime_meridian and crs.prime_meridian.longitude == 0:
        crs = pyproj.CRS.from_epsg(_WGS84)  # a weather model's sphere stands for the usual latitudes
    transform = Affine(x_step, 0, x[0] - x_step / 2, 0, y_step, y[0] - y_step / 2)
    return _georeferenced(raster.to_numpy(), crs, transform)


def _even_step(axis: np.ndarray) -> float | None:
    """Return the step of an evenly spaced axis, or None for any other axis."""
    if axis.size < 2:
        return None
    step = float(axis[-1] - axis[0]) / (axis.size - 1)
    largest_error = np.abs(axis - axis[0] - step * np.arange(axis.size)).max()
    return step if largest_error < _SPACING_TOLERANCE * abs(step) else None


def _pixel_centres(transform: Affine, columns: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the x of these columns' centres and the y of these rows' centres, in the units of the CRS."""
    return transform.c + transform.a * (columns + 0.5), transform.f + transform.e * (rows + 0.5)


def _georeferenced(values: np.ndarray, crs: pyproj.CRS, transform: Affine) -> xr.DataArray:
    """Return values over (band, y, x) as a single-precision raster that knows its CRS and its pixels' positions."""
    _, rows, columns = values.shape
    x, y = _pixel_centres(transform, np.arange(columns), np.arange(rows))
    raster = xr.DataArray(values.astype(np.float32, copy=False), {"y": y, "x": x}, ("band", "y", "x"))
    return raster.rio.write_crs(crs.to_wkt()).rio.write_transform(transform).rio.write_nodata(np.nan)


def _pixel_grid(
    lon: np.ndarray, lat: np.ndarray, crs: pyproj.CRS, resolution: float | None
) -> tuple[Affine, tuple[int, int]]:
    """Return the transform and the (rows, columns) of square pixels that cover all cells.

    By default the pixels are so small that a typical cell holds one, however the cell is turned.
    """
    project = pyproj.Transformer.from_crs(_WGS84, crs, always_xy=True).transform
    points = np.column_stack(project(((lon.ravel() + 180) % 360 - 180).tolist(), lat.ravel().tolist()))
    if not np.isfinite(points).all():
        raise InputError(f"some cells have no position in the CRS {crs.name!r}. Choose one that covers the grid.")
    points = np.unique(points, axis=0)
    if len(points) < 2:
        raise InputError("a single cell makes no map. Export a larger grid.")

    sample = points[:: max(1, len(points) // _SAMPLED_CELLS)]
    # The first distance of each sampled cell is to itself, and the others are to its four nearest neighbours.
    distances, _ = KDTree(points).query(sample, min(5, len(points)))
    size = resolution or float(f"{np.median(distances[:, 1]) / 1.5:.2g}")
    margin = float(np.quantile(distances[:, -1], 0.9))
    low = points.min(axis=0) - margin
    high = points.max(axis=0) + margin
    if crs.is_geographic:
        low = np.maximum(low, [-180, -90])
        high = np.minimum(high, [180, 90])
    if size > (high - low).min():
        raise InputError(
            f"a pixel of {size:g} is larger than the grid, which spans {(high - low).min():.3g} in the CRS's unit "
            f"({crs.axis_info[0].unit_name}). Choose a finer --resolution."
        )

    low_in_pixels = np.floor(low / size)
    high_in_pixels = np.ceil(high / size)
    # The cap keeps the counts finite for an absurdly fine resolution, which the caller then refuses.
    columns, rows = np.minimum(high_in_pixels - low_in_pixels, 1e18)
    transform = Affine(size, 0, low_in_pixels[0] * size, 0, -size, high_in_pixels[1] * size)
    return transform, (int(rows), int(columns))


def _in_space(lon: np.ndarray, lat: np.ndarray) -> np.ndarray:
    """Return Earth-centred positions in km over (point, 3)."""
    return embed(lon, lat, np.zeros_like(lon))[:3].T


def _nearest_cells(
    values: np.ndarray, lon: np.ndarray, lat: np.ndarray, crs: pyproj.CRS, transform: Affine, shape: tuple[int, int]
) -> xr.DataArray:
    """Return a raster in which each pixel has the values of its nearest cell, or NaN beyond that cell's reach."""
    cells = _in_space(lon.ravel(), lat.ravel())
    tree = KDTree(cells)
    # A cell reaches to its corners, or on an unstructured grid most of the way to its neighbours.
    if lon.ndim == 2 and min(lon.shape) > 1:
        down, across = np.gradient(cells.reshape(*lon.shape, 3), axis=(0, 1))
        reach = 0.51 * np.linalg.norm([down + across, down - across], axis=-1).max(axis=0).ravel()
    else:
        reach = 0.75 * tree.query(cells, min(5, len(cells)))[0][:, -1]

    unproject = pyproj.Transformer.from_crs(crs, _WGS84, always_xy=True).transform
    pixel_count = shape[0] * shape[1]
    raster = np.full((len(values), pixel_count), np.nan, np.float32)
    for start in range(0, pixel_count, _PIXELS_AT_ONCE):
        pixels = np.arange(start, min(start + _PIXELS_AT_ONCE, pixel_count))
        rows, columns = np.divmod(pixels, shape[1])
        pixel_lon, pixel_lat = unproject(*_pixel_centres(transform, columns, rows))
        is_on_earth = np.isfinite(pixel_lon + pixel_lat)
        distance, nearest = tree.query(
            _in_space(pixel_lon[is_on_earth], pixel_lat[is_on_earth]), distance_upper_bound=reach.max()
        )
        # Where the tree finds no cell it gives the number after the last, which gets a reach of 0.
        is_reached = distance <= np.append(reach, 0)[nearest]
        raster[:, pixels[is_on_earth][is_reached]] = values.reshape(len(values), -1)[:, nearest[is_reached]]
    return _georeferenced(raster.reshape(-1, *shape), crs, transform)


def write_geotiff(
    raster: xr.DataArray, path: Path, descriptions: list[str], attrs: Mapping[str, Any], overwrite: bool
) -> None:
    """Write a raster over (band, y, x) whole or not at all, with a description of each band and `attrs` as metadata."""
    classes_fit_bytes = "flag_values" in attrs and np.isin(attrs["flag_values"], range(_NO_CLASS)).all()
    if classes_fit_bytes:
        raster = raster.fillna(_NO_CLASS).astype(np.uint8).rio.write_nodata(_NO_CLASS)
    tags = {key: _tag_text(value) for key, value in {**attrs, **stamp("map")}.items()}
    # An average of classes or of directions would mean nothing.
    cannot_average = "flag_values" in attrs or attrs.get("standard_name") == "wind_from_direction"
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        _check_disk_space(path, raster.nbytes)
        with tempfile.TemporaryDirectory(prefix=f".{path.name}.", suffix=".partial", dir=path.parent) as folder:
            plain = Path(folder, "plain.tif")
            raster.rio.to_raster(plain, tiled=True, compress="deflate", interleave="band", bigtiff="if_safer")
            with rasterio.open(plain, "r+") as image:
                image.descriptions = descriptions
                image.units = [str(attrs.get("units", ""))] * len(descriptions)
                image.update_tags(**tags)
                if classes_fit_bytes and image.count == 1:  # the format has no colour table for several bands
                    image.write_colormap(1, _colour_table(attrs["flag_values"]))

            optimised = Path(folder, "cog.tif")
            overviews = "nearest" if cannot_average else "average"
            options = {"compress": "deflate", "predictor": "yes", "resampling": overviews, "bigtiff": "if_safer"}
            rasterio.shutil.copy(plain, optimised, driver="COG", blocksize=256, **options)
            # GDAL's side files are ignored here, so the CRS must be in the image itself.
            with rasterio.Env(GDAL_PAM_ENABLED="NO"), rasterio.open(optimised) as image:
                if image.crs is None:
                    raise InputError(f"{path}: GeoTIFF cannot hold this CRS. Choose another, such as EPSG:4326.")
            check_free(path, overwrite, "map.tif")  # another job may have finished meanwhile
            optimised.replace(path)
    except OSError as error:
        raise InputError(f"{path} cannot be written: {error.strerror or error}. Choose another place.") from error


def _colour_table(flag_values: object) -> dict[int, tuple[int, ...]]:
    """Return the red, green, blue and opacity of each class, as maps show them. Missing pixels are clear."""
    classes = np.atleast_1d(np.asarray(flag_values)).tolist()
    colours = class_colours(len(classes))(np.arange(len(classes)), bytes=True).tolist()
    return dict(zip(classes, map(tuple, colours), strict=True)) | {_NO_CLASS: (0, 0, 0, 0)}


def _tag_text(value: object) -> str:
    """Return an attribute as a GeoTIFF's tag: text as it is, and anything else as JSON."""
    return value if isinstance(value, str) else json.dumps(np.asarray(value).tolist(), default=str)


def _check_disk_space(path: Path, needed_bytes: int) -> None:
    """Refuse to write more than the disk has free. A file system that claims to have no free byte is not believed."""
    free_bytes = shutil.disk_usage(path.parent).free
    if 0 < free_bytes < needed_bytes:
        raise InputError(
            f"{path}: the image holds {bytes_text(needed_bytes)}, the disk has {bytes_text(free_bytes)} free. "
            f"{_COARSER_ADVICE}"
        )
