"""Regional results as a GeoPackage: one feature for each region, and a column for each number."""

import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import shapely
import xarray as xr

from gridpp._errors import InputError
from gridpp.io._format import DATA_NOTE
from gridpp.io._plain_file import check_free, replacing
from gridpp.io._tidy import BOUNDS, OF_REGIONS, main_variables, tidy

#: SQLite, which a GeoPackage is, holds at most 2000 columns.
_MOST_COLUMNS = 1900


def write_geopackage(result: xr.Dataset, polygons: pd.Series, path: Path, overwrite: bool) -> None:
    """Write the result of `regions` with its polygons, whole or not at all.

    A column is named after its variable and labels, such as `return_level_50` and `return_level_50_maximum`. The
    layer's metadata describe each column.
    """
    import pyogrio

    count = sum(array.size for array in result.data_vars.values()) // len(polygons)
    if count > _MOST_COLUMNS:
        raise InputError(
            f"{path}: it would need {count:,} columns, above the limit of {_MOST_COLUMNS:,}. Select some with "
            "--variable or --time, or write .csv or .nc."
        )
    columns: dict[str, np.ndarray] = {"region": result["region"].to_numpy().astype(object)}
    columns["area_km2"] = result["area"].to_numpy()
    descriptions = {"region": result["region"].attrs["comment"]}
    table = tidy(result)
    label_columns = [name for name in table.columns[1 : table.columns.get_loc("value")] if name != "variable"]
    for name in main_variables(result):
        rows = table[table["variable"] == name]
        own_labels = [column for column in label_columns if rows[column].notna().all()]
        for labels, own in rows.groupby(["variable", *own_labels], sort=False):
            stem = "_".join(f"{label:g}" if isinstance(label, float) else str(label) for label in labels)
            columns[stem] = own["value"].to_numpy(float)
            descriptions[stem] = f"{own['description'].iloc[0]} ({own['units'].iloc[0]})"
            for ending in (*BOUNDS, *OF_REGIONS):
                if f"{name}_{ending}" in result:
                    columns[f"{stem}_{ending}"] = own[ending].to_numpy(float)
    if result.attrs.get(DATA_NOTE):
        columns["note"] = np.full(len(polygons), str(result.attrs[DATA_NOTE]), object)

    # GDAL wants a name that ends in .gpkg, and leaves a journal beside it for a moment.
    with replacing(path) as temporary, tempfile.TemporaryDirectory(prefix=".", dir=path.parent) as folder:
        written = Path(folder, "regions.gpkg")
        pyogrio.raw.write(
            written,
            shapely.to_wkb(shapely.simplify(polygons.to_numpy(), 1e-9)),
            list(columns.values()),
            list(columns),
            layer="regions",
            driver="GPKG",
            geometry_type="MultiPolygon",
            promote_to_multi=True,
            crs="EPSG:4326",
            dataset_metadata={str(key): str(value) for key, value in result.attrs.items()},
            layer_metadata=descriptions,
        )
        written.replace(temporary)
        check_free(path, overwrite, "regions.gpkg")  # another job may have finished meanwhile
