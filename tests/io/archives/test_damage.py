import io
import re
import shutil

import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr

from gridpp import InputError, open_archive
from gridpp.io.archives._damage import check_whole
from tests.simulated import simulated_archive


def refused(path, cause=""):
    return pytest.raises(InputError, match=f"{re.escape(path.name)}.*{cause}")


def scramble(path, start, count):
    content = bytearray(path.read_bytes())
    content[start : start + count] = np.random.default_rng(0).bytes(count)
    path.write_bytes(content)


@pytest.mark.parametrize("form", ["NETCDF3_CLASSIC", "NETCDF3_64BIT_OFFSET", "NETCDF3_64BIT_DATA"])
@pytest.mark.parametrize("recorded", [0, 1, 2])
def test_a_classic_file_must_reach_its_last_value(tmp_path, form, recorded):
    with netCDF4.Dataset(path := tmp_path / "a.nc", "w", format=form) as file:
        file.createDimension("time", None)
        file.createDimension("x", 3)
        file.setncatts({"title": "seven b", "numbers": np.arange(3, dtype="i2")})
        file.createVariable("fixed", "f8", "x")[:] = 1.1
        for k in range(recorded):
            file.createVariable(f"v{k}", "i2", ("time", "x"))[:5] = np.full((5, 3), 257)
    content = path.read_bytes()
    last = np.array(257, ">i2") if recorded else np.array(1.1, ">f8")
    end = content.rindex(last.tobytes()) + last.nbytes
    check_whole(io.BytesIO(content[:end]), path)
    with refused(path, "cut short"):
        check_whole(io.BytesIO(content[: end - 1]), path)


@pytest.mark.parametrize("form", ["NETCDF3_64BIT", "NETCDF4"])
@pytest.mark.parametrize("damage", ["cut", "cut later", "gone later", "scrambled"])
def test_netcdf(tmp_path, form, damage):
    data = simulated_archive(60)
    data.to_netcdf(path := tmp_path / "winds.nc", format=form)
    content = path.read_bytes()
    archive = open_archive(path) if "later" in damage else None
    if damage == "scrambled":
        scramble(path, content.index(data.vmax.values[9, 0].astype(">f4" if "3" in form else "<f4").tobytes()), 200)
    elif damage == "gone later":
        path.unlink()
    else:
        path.write_bytes(content[:-100])
    with refused(path):
        (archive or open_archive(path)).compute()


def test_compressed_netcdf_that_is_damaged_anywhere(tmp_path):
    data, refusals = simulated_archive(60), 0
    data.to_netcdf(tmp_path / "good.nc", encoding={k: {"zlib": True} for k, v in data.variables.items() if v.ndim})
    expected = open_archive(tmp_path / "good.nc").compute()
    for start in np.linspace(0.3, 0.95, 6) * (tmp_path / "good.nc").stat().st_size:
        scramble(path := shutil.copy(tmp_path / "good.nc", tmp_path / f"{start:.0f}.nc"), int(start), 50)
        try:
            xr.testing.assert_equal(open_archive(path).compute(), expected)
        except InputError as error:
            refusals += 1
            assert path.name in str(error)
    assert refusals >= 4


@pytest.mark.filterwarnings("ignore:Consolidated metadata")
@pytest.mark.parametrize("version", [2, 3])
@pytest.mark.parametrize("damage", ["cut", "emptied", "gone"])
def test_zarr(tmp_path, version, damage):
    simulated_archive().to_zarr(path := tmp_path / "winds.zarr", zarr_format=version)
    archive, chunk = open_archive(path), path / "vmax" / ("0.0.0" if version == 2 else "c/0/0/0")
    if damage == "gone":
        shutil.rmtree(path)
    else:
        chunk.write_bytes(chunk.read_bytes()[: 500 * (damage == "cut")])
    with refused(path):
        archive.compute()


@pytest.mark.parametrize("damage", ["cut", "cut in a mark", "lost start", "cut later", "gone later", "bz2"])
def test_grib(tmp_path, damage):
    pytest.importorskip("eccodes")
    from tests.rea6 import write_rea6

    hourly = simulated_archive(4).assign_coords(time=pd.date_range("2000-01-02", periods=4, freq="h"))
    write_rea6(hourly, tmp_path, compress=damage == "bz2")
    content = (path := next(tmp_path.glob("VMAX*"))).read_bytes()
    archive, last = open_archive(tmp_path) if "later" in damage else None, content.rfind(b"GRIB")
    damaged = {"cut in a mark": content[: last + 3], "lost start": content[:last] + bytes(4) + content[last + 4 :]}
    path.write_bytes(damaged.get(damage, content[:-30]))
    if damage == "gone later":
        path.unlink()
    with refused(path):
        (archive or open_archive(tmp_path)).compute()


def test_old_times_keep_their_chunks_and_values_as_an_archive_grows(tmp_path, monkeypatch):
    monkeypatch.setattr("gridpp.io.archives._layout.CHUNK_VALUES", 700)
    data = simulated_archive(90)
    for k in range(2):
        data.isel(time=slice(30 * k, 30 * k + 30)).to_netcdf(tmp_path / f"{k}.nc")
    before = open_archive(tmp_path)
    data.isel(time=slice(60, None)).to_netcdf(tmp_path / "2.nc")
    after = open_archive(tmp_path)
    assert before.chunks["time"][:-1] == after.chunks["time"][:8] == (7,) * 8
    xr.testing.assert_identical(after.isel(time=slice(60)), before)
