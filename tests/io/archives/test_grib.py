import pickle
import sys

import dask
import numpy as np
import pandas as pd
import pytest
import rioxarray  # noqa: F401
import xarray as xr

from gridpp import GridppWarning, InputError, open_archive
from gridpp.io.archives._grid import as_grid
from tests.simulated import simulated_archive

eccodes = pytest.importorskip("eccodes")
from tests.rea6 import axes, message, started, write_rea6  # noqa: E402

VALUES = np.arange(1.0, 13).reshape(3, 4)
GRID = axes([52, 51, 50], [7, 8, 9, 10])


def gust(run="2020-01-01", steps="0-1", values=VALUES, edition=1, **keys):
    sample = f"regular_ll_sfc_grib{edition}"
    timing = {"stepType": "max", "stepRange": steps}
    return message(sample, values, **{**started(run), "paramId": 49, **GRID, **timing, **keys})


def saved(path, *messages):
    path.write_bytes(b"".join(messages))
    return path


def state(folder):
    return {path: (path.stat().st_size, path.stat().st_mtime_ns) for path in [folder, *folder.rglob("*")]}


@pytest.fixture(scope="module")
def hourly():
    data = simulated_archive(days=60)
    return data.assign_coords(time=pd.date_range("1999-12-30 20:00", periods=60, freq="h"))


@pytest.mark.parametrize("compress", [False, True])
def test_rea6_in_a_read_only_folder(tmp_path, hourly, compress, monkeypatch, cache):
    monkeypatch.setattr("gridpp.io.archives._grib_index._KEEP_FROM_BYTES", 0)
    monkeypatch.setattr("gridpp.io.archives._grib_index._KEEP_PACKED_FROM_BYTES", 0)
    monkeypatch.setattr("gridpp.io.archives._layout.CHUNK_VALUES", 700)
    constants = write_rea6(hourly, tmp_path, compress=compress)
    assert (tmp_path / f"U_10M.2D.200001.grb{'.bz2' * compress}").exists()
    tmp_path.chmod(0o555)
    before, expected = state(tmp_path), open_archive(hourly)
    for archive in (open_archive(tmp_path), open_archive(tmp_path / "*.2D.*", grid=constants)):
        assert set(archive.data_vars) == {"vmax", "vmean", "u10", "v10", "elevation", "FR_LAND"}
        assert archive.vmax.chunks == archive.vmean.chunks == ((7,) * 8 + (4,), (9,), (11,))
        assert archive.vmax.interval_hours == 1
        assert archive.vmax.rio.crs == expected.vmax.rio.crs
        np.testing.assert_array_equal(archive.time, hourly.time)
        for name in ("vmax", "vmean", "elevation", "lon", "lat", "rlon", "rlat"):
            np.testing.assert_allclose(archive[name], expected[name], atol=0.02 if name == "elevation" else 1e-3)
    assert state(tmp_path) == before
    assert len(list(cache.rglob("index.npz"))) == 7


def test_opening_decodes_nothing_and_reuses_its_index(tmp_path, hourly, monkeypatch):
    monkeypatch.setattr("gridpp.io.archives._grib_index._KEEP_FROM_BYTES", 0)
    write_rea6(hourly, tmp_path)
    handles, new = [], eccodes.codes_new_from_message
    with monkeypatch.context() as patch:
        patch.setattr(eccodes, "codes_get_values", None)
        patch.setattr(eccodes, "codes_new_from_message", lambda data: handles.append(1) or new(data))
        first = open_archive(tmp_path / "*.2D.*")
        assert len(handles) == 3 * 6 + 1  # a variable and step, and the grid
        second = open_archive(tmp_path / "*.2D.*")
        assert len(handles) == 3 * 6 + 2
    xr.testing.assert_identical(first, second)
    write_rea6(hourly.isel(time=slice(50)), tmp_path)
    assert open_archive(tmp_path / "*.2D.*").sizes["time"] == 50
    with pytest.raises(InputError, match="changed"):
        first.vmax.compute()


def test_worker_processes_read_chunks(tmp_path, hourly):
    write_rea6(hourly, tmp_path, compress=True)
    archive = pickle.loads(pickle.dumps(open_archive(tmp_path)))
    with dask.config.set(scheduler="processes", num_workers=1):
        np.testing.assert_allclose(archive.vmean, hourly.vmean, atol=1e-3)


def test_missing_month_and_shifted_components(tmp_path, hourly):
    write_rea6(hourly, tmp_path)
    (tmp_path / "V_10M.2D.200001.grb").unlink()
    with pytest.warns(GridppWarning, match="no v at 31 of its 60 times"):
        archive = open_archive(tmp_path)
    assert archive.vmean.isnull().all(["rlat", "rlon"]).values.tolist() == [False] * 29 + [True] * 31
    write_rea6(hourly.assign_coords(rlon=hourly.rlon + 0.055), tmp_path / "shifted")
    with pytest.raises(InputError, match="grid differs"):
        open_archive([tmp_path / "VMAX*", tmp_path / "shifted" / "[UV]_10M*"])


ROTATED = {"latitudeOfSouthernPoleInDegrees": -39.25, "longitudeOfSouthernPoleInDegrees": 18}
PROJECTED = {
    "Nx": 4,
    "Ny": 3,
    "latitudeOfFirstGridPointInDegrees": 48,
    "longitudeOfFirstGridPointInDegrees": 355,
    "DxInMetres": 20000,
    "DyInMetres": 20000,
    "jScansPositively": 1,
}
AZIMUTHAL = {key: value for key, value in PROJECTED.items() if "Metres" not in key} | {
    "standardParallelInDegrees": 52,
    "centralLongitudeInDegrees": 10,
    "xDirectionGridLengthInMillimetres": 20_000_000,
    "yDirectionGridLengthInMillimetres": 20_000_000,
}
LAMBERT = {"LoVInDegrees": 10, "LaDInDegrees": 50, "Latin1InDegrees": 45, "Latin2InDegrees": 55}


@pytest.mark.parametrize(
    ("sample", "keys", "dims"),
    [
        ("regular_ll_sfc_grib1", axes([50, 51, 52], [-1, 0, 1, 2]), ("latitude", "longitude")),
        ("regular_ll_sfc_grib2", axes([52, 51, 50], [-2, -1, 0, 1]), ("latitude", "longitude")),
        ("regular_ll_sfc_grib2", axes([52, 51, 50], [0, 90, 180, 270]), ("latitude", "longitude")),
        ("regular_ll_sfc_grib1", axes([52, 51, 50], [10, 9, 8, 7]), ("latitude", "longitude")),
        ("regular_ll_sfc_grib1", GRID | {"jPointsAreConsecutive": 1}, ("latitude", "longitude")),
        ("rotated_ll_sfc_grib1", axes([-1, 0, 1], [-28, -27, -26, -25]) | ROTATED, ("rlat", "rlon")),
        ("rotated_ll_sfc_grib2", axes([1, 0, -1], [-2, -1, 0, 1]) | ROTATED, ("rlat", "rlon")),
        ("GRIB2", {"gridType": "lambert", "shapeOfTheEarth": 6} | PROJECTED | LAMBERT, ("y", "x")),
        (
            "polar_stereographic_sfc_grib2",
            PROJECTED | {"LaDInDegrees": 60, "orientationOfTheGridInDegrees": 10},
            ("y", "x"),
        ),
        ("GRIB2", {"gridType": "lambert_azimuthal_equal_area", "shapeOfTheEarth": 6} | AZIMUTHAL, ("y", "x")),
        ("regular_gg_sfc_grib2", {}, ("latitude", "longitude")),
        ("reduced_gg_pl_32_grib1", {"typeOfLevel": "surface", "level": 0}, ("cell",)),
    ],
)
def test_every_value_lies_where_eccodes_puts_it(tmp_path, sample, keys, dims):
    count = 12 if "gg" not in sample else eccodes.codes_get_size(eccodes.codes_grib_new_from_samples(sample), "values")
    data = message(sample, np.arange(count), **keys, paramId=165)
    field = open_archive(saved(tmp_path / "a", data), names={"vmax": "u10"}).vmax[0].compute()
    assert field.dims == dims
    points = pd.DataFrame(map(dict, eccodes.codes_grib_get_data(eccodes.codes_new_from_message(data))))
    field, lon, lat = (array.values.ravel() for array in xr.broadcast(field, field.lon, field.lat))
    points = points.sort_values("value").iloc[np.rint(field).astype(int)]
    assert np.unique(field).size == count
    np.testing.assert_allclose((lon - points.lon + 180) % 360, 180, atol=1e-4)
    np.testing.assert_allclose(lat, points.lat, atol=1e-4)


@pytest.mark.parametrize("edition", [1, 2])
def test_the_latest_run_wins_and_empty_maxima_never_do(tmp_path, edition):
    runs = {"2020-01-01 00:00": 1.0, "2020-01-01 02:00": 2.0}
    steps = {"0-0": 0, "0-1": 1, "1-2": 1, "2-3": 1}
    messages = [gust(run, step, VALUES * a * b, edition) for run, a in runs.items() for step, b in steps.items()]
    with pytest.warns(GridppWarning) as caught:
        archive = open_archive(saved(tmp_path / "a.grib", *messages[::-1]))
    assert "left out at 2020-01-01 00:00:00." in str(caught[0].message)
    assert "several forecast runs at 1 times" in str(caught[1].message)
    assert archive.time.dt.hour.values.tolist() == [1, 2, 3, 4, 5]
    assert archive.vmax[:, 0, 0].values.tolist() == [1, 1, 2, 2, 2]


def test_intervals_of_several_lengths(tmp_path):
    saved(tmp_path / "a.grib", gust(steps="0-6", values=VALUES + 5))
    saved(tmp_path / "b.grib", gust(steps="4-5"), gust(steps="5-6"))
    with pytest.warns(GridppWarning, match="The shortest is used"):
        archive = open_archive(tmp_path)
    assert archive.vmax.interval_hours == 1 and (archive.vmax == VALUES).all()
    saved(tmp_path / "b.grib", gust(steps="6-7"))
    with pytest.warns(GridppWarning, match="intervals of 1, 6 hours"):
        assert open_archive(tmp_path).vmax.interval_hours == 6


def test_final_data_come_first_and_missing_values_are_nan(tmp_path):
    holed = np.where(VALUES == 2, np.nan, np.where(VALUES == 3, 9999, VALUES))
    early = [gust(steps=steps, values=VALUES + 1, expver="0005") for steps in ("1-2", "2-3")]
    archive = open_archive(saved(tmp_path / "a.grib", *early, gust(values=holed), gust(steps="1-2")))
    np.testing.assert_allclose(archive.vmax, [holed, VALUES, VALUES + 1], atol=0.2)


def test_names_by_hand(tmp_path):
    def unknown(parameter, level, scale):
        keys = {"table2Version": 250, "indicatorOfParameter": parameter, "indicatorOfTypeOfLevel": 105, "level": level}
        return message("regular_ll_sfc_grib1", VALUES * scale, centre=146, **keys, **GRID)

    path = saved(
        tmp_path / "a.grb", *(unknown(*keys) for keys in [(201, 10, 1), (202, 10, 3), (203, 10, 4), (204, 0, 9)])
    )
    assert set(open_archive(path).data_vars) == {"var201", "var202", "var203", "var204"}
    archive = open_archive(path, names={"vmax": "var201", "u": "var202", "v": "var203", "elevation": "var204"})
    np.testing.assert_allclose([archive.vmax[0], archive.vmean[0] / 5, archive.elevation / 9], [VALUES] * 3, rtol=1e-4)
    with pytest.raises(InputError, match=r"no variable 'var187'.*var201, var202"):
        open_archive(path, names={"vmax": "var187"})
    path = saved(tmp_path / "b.grb", unknown(201, 50, 1), unknown(201, 80, 2))
    with pytest.raises(InputError, match="any of var201_50, var201_80"):
        open_archive(path, names={"vmax": "var201"})
    np.testing.assert_allclose(open_archive(path, names={"vmax": "var201_80"}).vmax[0], 2 * VALUES)


@pytest.mark.parametrize("edition", [1, 2])
def test_instant_gusts_and_geopotential(tmp_path, edition):
    sample = f"regular_ll_sfc_grib{edition}"
    aloft = message(sample.replace("sfc", "pl"), VALUES + 5e4, paramId=129, level=500, **GRID)
    fields = [message(sample, VALUES * a, paramId=code, **GRID) for code, a in ((228029, 1), (129, 980.665))]
    path = saved(tmp_path / "a.grib", aloft, *fields)
    with pytest.warns(GridppWarning, match="i10fg is the gust at an instant"):
        assert "vmax" not in open_archive(path)
    archive = open_archive(path, names={"vmax": "i10fg"})
    assert "interval_hours" not in archive.vmax.attrs and "time" in archive.z_500.dims
    np.testing.assert_allclose([archive.vmax[0], archive.elevation / 100], [VALUES] * 2, rtol=1e-3)
    np.testing.assert_array_equal(as_grid(path).elevation, archive.elevation)


def test_padding_and_very_long_messages(tmp_path):
    padded = saved(tmp_path / "a", b"\0\0\0\x78", gust(), bytes(250), gust(steps="1-2"), bytes(5000), gust(steps="2-3"))
    assert open_archive(padded).sizes["time"] == 3
    values = np.random.default_rng(0).uniform(0, 30, (2100, 2100))
    keys = axes(np.arange(2100) / 100, np.arange(2100) / 100) | {"bitsPerValue": 32}
    archive = open_archive(saved(tmp_path / "b", gust(values=values, **keys)))
    np.testing.assert_allclose(archive.vmax[0, -1], values[-1], atol=1e-5)


@pytest.mark.parametrize("edition", [1, 2])
def test_damaged_files_are_named(tmp_path, edition):
    whole = gust(edition=edition)
    for end in range(8, len(whole), 7):
        with pytest.raises(InputError, match=rf"a\.grb: the GRIB message at byte {len(whole)} is cut short"):
            open_archive(saved(tmp_path / "a.grb", whole, whole[:end]))


def test_several_fields_in_one_message(tmp_path):
    whole = gust(edition=2)
    start = eccodes.codes_get(eccodes.codes_new_from_message(whole), "offsetSection4")
    body = whole[16:-4] + whole[start:]
    with pytest.raises(InputError, match=r"several fields.*grib_copy"):
        open_archive(saved(tmp_path / "a.grb", whole[:8], (16 + len(body)).to_bytes(8), body))


def test_a_grid_too_large_for_memory(tmp_path):
    handle = eccodes.codes_new_from_message(gust(values=np.zeros(12), edition=2))
    for key, value in {"Ni": 60000, "Nj": 60000, "numberOfDataPoints": 60000**2}.items():
        eccodes.codes_set(handle, key, value)
    with pytest.raises(InputError, match="3,600,000,000 cells, above the limit"):
        open_archive(saved(tmp_path / "a.grb", eccodes.codes_get_message(handle)))


def test_without_eccodes(tmp_path, monkeypatch):
    path = saved(tmp_path / "a.grb", gust())
    monkeypatch.setitem(sys.modules, "eccodes", None)
    with pytest.raises(InputError, match=r"a\.grb: reading GRIB needs ecCodes.*\[grib\]"):
        open_archive(path)
