import bz2
import gzip
import shutil
import zipfile
from collections import namedtuple

import netCDF4
import numpy as np
import pytest
import xarray as xr
import zarr

from gridpp import InputError, open_archive
from gridpp.io.archives._grid import as_grid
from tests.simulated import simulated_archive


@pytest.fixture
def files(tmp_path):
    """A folder with one file a variable."""
    (tmp_path / "in" / "mean").mkdir(parents=True)
    simulated_archive().drop_vars("vmean").to_netcdf(tmp_path / "in" / "vmax.nc")
    simulated_archive().drop_vars("vmax").to_netcdf(tmp_path / "in" / "mean" / "vmean.nc")
    (tmp_path / "in" / "README.txt").write_text("These were GRIB files.")
    return tmp_path / "in"


def check(source):
    xr.testing.assert_identical(open_archive(source), open_archive(simulated_archive()))


def test_folders(files):
    (files / "loop").symlink_to(files)
    check(files)
    check([f"file://{files}/vmax.nc", files / "mean", files])
    (files / "failed.nc").write_text("<html>Not found</html>")
    with pytest.raises(InputError, match=r"failed\.nc: cannot be read"):
        open_archive(files)
    (files / "empty").mkdir()
    with pytest.raises(InputError, match="holds no GRIB, NetCDF or zarr"):
        open_archive(files / "empty")


def test_packed_downloads(files, tmp_path, cache):
    for path, module, suffix in ((files / "vmax.nc", bz2, "bz2"), (files / "mean" / "vmean.nc", gzip, "gz")):
        path.with_name(f"{path.name}.{suffix}").write_bytes(module.compress(path.read_bytes()))
        path.unlink()
    check(files)
    assert not list(cache.rglob("*"))
    download = shutil.move(shutil.make_archive(tmp_path / "download", "zip", files), tmp_path / "download.nc")
    check(download)
    np.testing.assert_array_equal(as_grid(download).elevation, simulated_archive().HSURF)
    assert len(list(cache.rglob("*.nc"))) == 2
    shutil.move(shutil.make_archive(tmp_path / "download", "zip", files / "mean"), download)
    assert "vmax" not in open_archive(download)
    assert len(list(cache.rglob("*.nc"))) == 1


@pytest.mark.filterwarnings("ignore:Consolidated metadata")
def test_zarr_through_fsspec(tmp_path):
    for k in (0, 6):
        simulated_archive().isel(time=slice(k, k + 6)).to_zarr(f"memory://{tmp_path.name}/{k}.zarr")
    check(f"memory://{tmp_path.name}/*.zarr")
    assert as_grid(f"memory://{tmp_path.name}/0.zarr").elevation.shape == (9, 11)
    simulated_archive().to_zarr(tmp_path / "a.zarr")
    check(f"file://{tmp_path}/a.zarr")
    check(shutil.make_archive(tmp_path / "zipped", "zip", tmp_path / "a.zarr"))
    for url in (f"memory://{tmp_path.name}/none.zarr", "nothing://a.zarr"):
        with pytest.raises(InputError, match=f"{url}: cannot be read"):
            open_archive(url)


def test_endless_expansion_is_refused(tmp_path, cache, monkeypatch):
    monkeypatch.setattr("gridpp.io.archives._packed._ALWAYS_ALLOWED_BYTES", 10**7)
    endless = bz2.compress(bytes(10**7)) * 1000
    (tmp_path / "a.grb.bz2").write_bytes(endless)
    for name, content in (("b.zip", bytes(2 * 10**7)), ("c.zip", endless)):
        with zipfile.ZipFile(tmp_path / name, "w", zipfile.ZIP_DEFLATED) as archive:
            archive.writestr("a", content)
    for name in ("a.grb.bz2", "b.zip", "c.zip"):
        with pytest.raises(InputError, match=f"{name}: it expands beyond the limit of 10 MB"):
            open_archive(tmp_path / name)
    (tmp_path / "d.gz").write_bytes(gzip.compress(gzip.compress(gzip.compress(gzip.compress(b"")))))
    with pytest.raises(InputError, match="more than 3 times over"):
        open_archive(tmp_path / "d.gz")
    assert not [path for path in cache.rglob("*") if path.is_file()]


def test_what_cannot_be_unpacked(files, tmp_path, monkeypatch):
    with zipfile.ZipFile(tmp_path / "a.zip", "w") as archive:
        archive.writestr("../outside.nc", b"")
    with pytest.raises(InputError, match="points outside"):
        open_archive(tmp_path / "a.zip")
    (tmp_path / "b.bz2").write_bytes(bz2.compress((files / "vmax.nc").read_bytes())[:-20])
    with pytest.raises(InputError, match=r"b\.bz2: cannot be unpacked.*Download it again"):
        open_archive(tmp_path / "b.bz2")
    (tmp_path / "b.bz2").write_bytes(bz2.compress(gzip.compress((files / "vmax.nc").read_bytes())))
    monkeypatch.setenv("GRIDPP_CACHE", str(tmp_path / "a.zip" / "cache"))
    with pytest.raises(InputError, match="GRIDPP_CACHE to a writable folder"):
        open_archive(tmp_path / "b.bz2")
    monkeypatch.setattr(shutil, "disk_usage", lambda path: namedtuple("Usage", "free")(10))
    with pytest.raises(InputError, match="more room"):
        open_archive(tmp_path / "b.bz2")


@pytest.mark.parametrize(
    ("sizes", "message"),
    [
        ((1, 10**5, 10**5), "10,000,000,000 cells"),
        ((1, 10**10, 2), "10,000,000,000 entries"),
        ((15 * 10**7, 2, 2), "150,000,000 entries"),
    ],
)
def test_declared_sizes_beyond_memory(tmp_path, sizes, message):
    with netCDF4.Dataset(tmp_path / "a.nc", "w") as file:
        for dim, size in zip(("time", "lat", "lon"), sizes, strict=True):
            file.createDimension(dim, size)
            file.createVariable(dim, "f4", (dim,), chunksizes=(1,))
        file.createVariable("vmax", "f4", ("time", "lat", "lon"), chunksizes=(1, 2, 2))
    with pytest.raises(InputError, match=f"{message}.* above the limit"):
        open_archive(tmp_path / "a.nc")


@pytest.mark.filterwarnings("ignore:Consolidated metadata")
def test_stores_of_time_series_are_read_in_tiles(tmp_path, monkeypatch):
    monkeypatch.setattr("gridpp.io.archives._layout._LARGEST_CHUNK", 100)
    monkeypatch.setattr("gridpp.io.archives._layout.CHUNK_VALUES", 50)
    simulated_archive().chunk(time=-1, rlat=2, rlon=3).to_zarr(tmp_path / "a.zarr")
    assert zarr.open_group(tmp_path / "a.zarr")["vmax"].chunks == (12, 2, 3)
    assert open_archive(tmp_path / "a.zarr").vmax.data.chunksize == (12, 2, 3)
    check(tmp_path / "a.zarr")
    box = (9.4, 50.0, 10.5, 50.6)
    xr.testing.assert_equal(open_archive(tmp_path / "a.zarr", crop=box), open_archive(simulated_archive(), crop=box))
