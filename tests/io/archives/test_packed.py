"""Packed files, read in place. The standard library's unpacking of the whole file is the reference."""

import bz2
import gzip
import pickle
import shutil
import zipfile

import dask
import numpy as np
import pandas as pd
import pytest
import xarray as xr

from gridpp import GridppWarning, InputError, open_archive
from gridpp.io._window import Window, to_days
from gridpp.io.archives import _bytes, _grib_messages, _grib_series, _netcdf
from gridpp.io.archives._bzip2 import Bzip2
from gridpp.io.archives._packed import Packed
from tests.simulated import simulated_archive

pytest.importorskip("eccodes")
from tests.rea6 import write_rea6

HOURS = 10 * 24
SHAPE = (50, 60)


def forget():
    """Become like a new process."""
    _bytes._RECENT.clear()
    for remembering in (_grib_series._finder, _grib_messages.deflated_bytes, _netcdf._opened):
        remembering.cache_clear()


@pytest.fixture(autouse=True)
def synchronous():
    forget()
    with dask.config.set(scheduler="synchronous"):
        yield


def packed_file(path, content, packing):
    path.write_bytes(content)
    return Packed(path.name, path, packing, len(content), hash(content))


def content_of(packed):
    is_bzip2 = packed.packing == "bz2"
    return _grib_series.bzip2_bytes(packed) if is_bzip2 else _grib_messages.deflated_bytes(packed)


def mixed_bytes(rng, size):
    """Noise, with runs that make the blocks of bzip2 differ in size."""
    values = rng.integers(0, 40, size, np.uint8)
    return np.repeat(values, rng.choice([1, 1, 1, 7, 300], size, p=[0.33, 0.33, 0.33, 0.009, 0.001])).tobytes()[:size]


@pytest.mark.parametrize("packing", ["bz2", "gzip"])
@pytest.mark.parametrize("seed", range(3))
def test_any_bytes_in_any_order(tmp_path, monkeypatch, packing, seed):
    monkeypatch.setattr("gridpp.io.archives._packed._PIECE_BYTES", 70_000)
    monkeypatch.setattr("gridpp.io.archives._bzip2._SEARCH_BYTES", 1001 + seed)
    rng = np.random.default_rng(seed)
    streams = [mixed_bytes(rng, size) for size in rng.permutation([0, 10, 140_000, 700_000])[: seed + 2]]
    compress = bz2.compress if packing == "bz2" else gzip.compress
    whole = b"".join(streams)
    packed = packed_file(tmp_path / "a", b"".join(compress(each, 1) for each in streams) + bytes(5 * seed), packing)
    content = content_of(packed)
    for offset, count in rng.integers(0, len(whole) + 100, (30, 2)).tolist():
        assert content.at(offset, count) == whole[offset : offset + count]
    assert content.at(0, len(whole) + 1) == whole


def fuzz(folder, packing, seed, rounds):
    """Damage a packed file at random, and return how often that was noticed. If it is not, the content is intact."""
    rng = np.random.default_rng(seed)
    parts = [mixed_bytes(rng, 3000) for _ in range(3)]
    if packing == "zip":
        with zipfile.ZipFile(folder / "a", "w", rng.choice([zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED])) as archive:
            archive.writestr("member", b"".join(parts))
        intact = (folder / "a").read_bytes()
    else:
        intact = b"".join(map(bz2.compress if packing == "bz2" else gzip.compress, parts))
    whole_streams = [b"".join(parts[:count]) for count in ((3,) if packing == "zip" else (1, 2, 3))]
    noticed = 0
    for _ in range(rounds):
        content = np.frombuffer(intact, np.uint8).copy()
        is_cut = rng.random() < 0.3
        place = rng.choice([rng.integers(len(content)), rng.integers(40), -rng.integers(1, 90)])
        content[place] ^= rng.integers(1, 256, dtype=np.uint8)
        packed = packed_file(folder / "a", intact[:place] if is_cut else content.tobytes(), packing)
        packed = Packed(**vars(packed) | {"member": "member" if packing == "zip" else ""})
        try:
            found = content_of(packed).at(0, 10**6)
        except InputError as error:
            assert str(error).startswith("a: ")
            noticed += 1
        else:
            assert found in (whole_streams if is_cut else whole_streams[-1:])
    return noticed


@pytest.mark.parametrize("packing", ["bz2", "gzip", "zip"])
def test_damage_is_named_or_harmless(tmp_path, packing):
    assert fuzz(tmp_path, packing, seed=0, rounds=400) > 250


def test_a_pattern_that_occurs_by_chance(tmp_path, monkeypatch):
    whole = mixed_bytes(np.random.default_rng(0), 400_000)
    patterns = Bzip2._patterns
    by_chance = [(100_003, True), (1_000_000, False)]
    monkeypatch.setattr(
        Bzip2,
        "_patterns",
        lambda self, bit, stop: sorted([*(each for each in by_chance if each[0] >= bit), *patterns(self, bit, stop)]),
    )
    content = _bytes.UnpackedBytes(Bzip2(packed_file(tmp_path / "a", bz2.compress(whole, 1), "bz2")), [0], [32])
    assert content.at(0, len(whole)) == whole


@pytest.fixture(scope="module")
def plain(tmp_path_factory):
    """Ten days in the form of COSMO-REA6. Each file is about 15 of bzip2's smallest blocks."""
    folder = tmp_path_factory.mktemp("plain")
    times = pd.date_range("2001-01-01 01:00", periods=HOURS, freq="h")
    write_rea6(simulated_archive(HOURS, *SHAPE).assign_coords(time=times), folder)
    return folder


@pytest.fixture(scope="module")
def gusts(plain):
    """The messages of the gust."""
    content = (plain / "VMAX_10M.2D.200101.grb").read_bytes()
    length = len(content) // HOURS
    return [content[start : start + length] for start in range(0, len(content), length)]


@pytest.fixture
def blocks(monkeypatch):
    """Treat small files as large ones, and list each bzip2 block that is unpacked."""
    monkeypatch.setattr("gridpp.io.archives._grib._SCANNED_BYTES", 0)
    unpacked = []
    piece = Bzip2.piece
    monkeypatch.setattr(Bzip2, "piece", lambda self, mark: unpacked.append(mark) or piece(self, mark))
    return unpacked


def both(folder, messages):
    """Write the messages packed and plain, and return the paths."""
    (folder / "a.grb.bz2").write_bytes(bz2.compress(b"".join(messages), 1))
    (folder / "a.grb").write_bytes(b"".join(messages))
    return folder / "a.grb.bz2", folder / "a.grb"


def cached_bytes(cache):
    return sum(path.stat().st_size for path in cache.rglob("*") if path.is_file())


def test_a_series_is_opened_from_its_ends_and_unpacked_once(tmp_path, gusts, blocks, cache):
    packed, unpacked = both(tmp_path, gusts)
    open_archive(packed)
    assert len(blocks) <= 3
    forget()
    blocks.clear()
    xr.testing.assert_identical(open_archive(packed), open_archive(unpacked))
    assert len(blocks) == len(set(blocks)) >= 14
    assert cached_bytes(cache) < 20_000


def test_a_late_day_does_not_unpack_the_earlier_ones(tmp_path, gusts, blocks, monkeypatch):
    monkeypatch.setattr("gridpp.io.archives._daily._TASK_SECONDS", 0)
    packed, unpacked = both(tmp_path, gusts)
    day = to_days(open_archive(packed), Window()).vmax[7]
    forget()
    blocks.clear()
    np.testing.assert_array_equal(day, open_archive(unpacked).vmax[7 * 24 + 12 : 7 * 24 + 18].max("time"))
    assert len(blocks) <= 5


def test_further_files_need_only_their_first_and_last_blocks(tmp_path, gusts, blocks, monkeypatch):
    monkeypatch.setattr("gridpp.io.archives._unpack._MOST_THREADS", 1)
    for number in range(2):
        (tmp_path / f"{number}.bz2").write_bytes(bz2.compress(b"".join(gusts[120 * number :][:120]), 1))
    walked = []
    first_cycle = _grib_series._first_cycle
    monkeypatch.setattr(_grib_series, "_first_cycle", lambda *given: walked.append(1) or first_cycle(*given))
    assert open_archive(tmp_path).sizes["time"] == HOURS
    assert len(walked) == 1


@pytest.mark.parametrize(
    "layout", ["interleaved", "one after another", "afternoons", "swapped", "repeated", "reversed"]
)
def test_other_orders_of_messages(tmp_path, plain, gusts, blocks, layout):
    content = (plain / "U_10M.2D.200101.grb").read_bytes()
    winds = [content[len(gusts[0]) * step :][: len(gusts[0])] for step in range(HOURS)]
    messages = {
        "interleaved": [each for pair in zip(gusts[:100], winds, strict=False) for each in pair],
        "one after another": gusts[:100] + winds[:100],
        "afternoons": [each for step, each in enumerate(gusts) if step % 24 in range(6, 18)],
        "swapped": gusts[:50] + gusts[120:170] + gusts[50:120] + gusts[170:],
        "repeated": gusts[:100] + gusts[99:],
        "reversed": gusts[::-1],
    }[layout]
    packed, unpacked = both(tmp_path, messages)
    names = {"east": "u10"} if layout in ("interleaved", "one after another") else None
    xr.testing.assert_identical(open_archive(packed, names=names), open_archive(unpacked, names=names))


def test_a_gap_in_a_series_is_missing_and_warned_of(tmp_path, gusts, blocks):
    packed, _ = both(tmp_path, gusts[:100] + gusts[103:])
    with pytest.warns(GridppWarning, match=r"a\.grb\.bz2: it lacks 3 of its 240 messages, the first .* 2001-01-05"):
        found = open_archive(packed).vmax.values
    expected = open_archive(both(tmp_path, gusts)[1]).vmax.values
    expected[100:103] = np.nan
    np.testing.assert_array_equal(found, expected)


def test_a_stranger_in_a_series_is_refused(tmp_path, plain, gusts, blocks):
    stranger = (plain / "U_10M.2D.200101.grb").read_bytes()[: len(gusts[0])]
    packed, _ = both(tmp_path, [*gusts[:100], stranger, *gusts[100:]])
    with pytest.raises(InputError, match=rf"a\.grb\.bz2: .* at byte {100 * len(stranger)}, .* Unpack this file"):
        open_archive(packed).compute()


@pytest.mark.parametrize("damage", ["cut", "cut later", "gone later", "flipped", "last message cut", "message broken"])
def test_a_damaged_series_is_named(tmp_path, gusts, blocks, damage):
    messages = list(gusts)
    if damage == "last message cut":
        messages[-1] = messages[-1][:-500]
    if damage == "message broken":
        messages[100] = messages[100][:-1] + b"0"
    packed, _ = both(tmp_path, messages)
    content = bytearray(packed.read_bytes())
    if damage == "flipped":
        content[len(content) // 2] ^= 4
    packed.write_bytes(content[:-5000] if damage == "cut" else content)
    causes = {"gone later": "cannot be read", "message broken": f"at byte {100 * len(gusts[0])} is cut short"}
    with pytest.raises(InputError, match=r"a\.grb\.bz2: .*" + causes.get(damage, "(cut short|damaged)")):
        archive = open_archive(packed)
        assert damage not in ("cut", "last message cut")
        if damage == "cut later":
            packed.write_bytes(content[:-5000])
        if damage == "gone later":
            packed.unlink()
        archive.compute()


@pytest.mark.parametrize("packing", ["gzip", zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED])
def test_grib_in_gzip_and_zip_leaves_only_an_index(tmp_path, plain, cache, monkeypatch, packing):
    monkeypatch.setattr("gridpp.io.archives._packed._PIECE_BYTES", 200_000)
    if packing == "gzip":
        for path in plain.iterdir():
            (tmp_path / f"{path.name}.gz").write_bytes(gzip.compress(path.read_bytes(), 1))
    else:
        with zipfile.ZipFile(tmp_path / "download.zip", "w", packing, compresslevel=1) as archive:
            archive.writestr("README.txt", "Synthetic winds.")
            for path in plain.iterdir():
                archive.write(path, f"winds/{path.name}")
    opened = open_archive(tmp_path)
    forget()
    xr.testing.assert_identical(opened, open_archive(plain))
    assert cached_bytes(cache) < 60_000


@pytest.mark.parametrize("form", ["in memory", "too large", "packed twice", "zarr"])
@pytest.mark.filterwarnings("ignore:Consolidated metadata")
def test_a_worker_needs_nothing_from_the_clients_cache(tmp_path, cache, monkeypatch, form):
    (tmp_path / "in").mkdir()
    if form == "zarr":
        simulated_archive().to_zarr(tmp_path / "in" / "a.zarr")
    else:
        simulated_archive().to_netcdf(tmp_path / "a.nc")
        content = (tmp_path / "a.nc").read_bytes()
        (tmp_path / "in" / "a.nc").write_bytes(gzip.compress(content) if form == "packed twice" else content)
    if form == "too large":
        monkeypatch.setattr("gridpp.io.archives._sources._MOST_IN_MEMORY", 100)
    sent = pickle.dumps(open_archive(shutil.make_archive(tmp_path / "download", "zip", tmp_path / "in")))
    assert (cached_bytes(cache) == 0) == (form == "in memory")
    shutil.rmtree(cache)
    monkeypatch.setenv("GRIDPP_CACHE", str(tmp_path / "own"))
    forget()
    xr.testing.assert_identical(pickle.loads(sent), open_archive(simulated_archive()))
    assert not cache.exists()
