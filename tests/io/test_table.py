import numpy as np
import pytest
import xarray as xr

from gridpp._errors import InputError
from gridpp.io._format import stamp
from gridpp.io._table import as_table


@pytest.fixture
def built():
    return xr.Dataset(
        {
            "gust": (("station", "time"), [[36, 72, 18], [0, np.nan, 36]], {"units": "km/h"}),
            "forecast": (("time", "station"), np.full((3, 2), 280.0), {"units": "K"}),
            "lon": ("station", [7, 8]),
            "lat": ("station", [50, 51]),
            "elevation": ("station", [10, 900]),
        },
        {"station": [1, 20], "time": xr.date_range("2001-05-01", periods=3)},
    )


def test_a_built_table_is_normalised_and_left_unchanged(built):
    before = built.copy(deep=True)
    table = as_table(built)
    np.testing.assert_allclose(table.gust, [[10, 0], [20, np.nan], [5, 10]])
    assert list(table.station.values) == ["1", "20"]
    assert set(table.data_vars) == {"gust", "forecast"}
    assert table.forecast.units == "K"
    xr.testing.assert_identical(built, before)
    xr.testing.assert_identical(as_table(table), table)


def test_only_positions_are_computed(built):
    table = as_table(built.chunk())
    assert table.gust.chunks and table.lon.chunks is None


def test_one_selected_day_and_station_is_a_table(built):
    assert as_table(as_table(built).isel(time=0, station=0)).gust.shape == (1, 1)


def test_files_give_the_same_table(built, tmp_path):
    built.to_netcdf(tmp_path / "t.nc")
    built.to_zarr(tmp_path / "t.zarr", consolidated=False)
    for name in ("t.nc", "t.zarr"):
        xr.testing.assert_equal(as_table(tmp_path / name), as_table(built))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda t: t.drop_vars("lat"), "has no lat"),
        (lambda t: t.rename(station="site"), "has no stations"),
        (lambda t: t.assign(lat=t.lat + 40), "lat is 91 at station 20"),
        (lambda t: t.assign(elevation=t.elevation * np.nan), "elevation is nan"),
        (lambda t: t.isel(time=[0, 0]), "time .* twice"),
        (lambda t: t.isel(station=[0, 0]), "station 1 occurs twice"),
        (lambda t: t.assign(gust=t.gust.fillna(-999)), "no wind speed"),
        (lambda t: t.assign_attrs(stamp("table"), format_version=99), "Upgrade"),
    ],
)
def test_bad_tables_are_refused(built, change, message):
    with pytest.raises(InputError, match=message):
        as_table(change(built))


def test_a_csv_file_points_to_prepare(tmp_path):
    (tmp_path / "fx.csv").write_text("date,1\n")
    with pytest.raises(InputError, match="gridpp prepare"):
        as_table(tmp_path / "fx.csv")
