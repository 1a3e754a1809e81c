"""The direct decoder of simple packing, against ecCodes and to the last bit."""

import bz2

import numpy as np
import pytest

from gridpp import InputError, open_archive
from gridpp.io.archives._grib_header import BITMAP, DATA, PACKING, RawMessage, read_header
from gridpp.io.archives._grib_messages import RECORD
from gridpp.io.archives._grib_values import Decoder
from gridpp.io.archives._grib_walk import walk
from gridpp.io.archives._maps import Points, take
from gridpp.io.archives._simple_packing import Runs, SimpleUnpacker

eccodes = pytest.importorskip("eccodes")
from tests.rea6 import axes, message, started  # noqa: E402


class InMemory:
    """Stands for a file's bytes and for its messages, and counts what is read."""

    def __init__(self, content):
        self.content = memoryview(content)
        self.bytes_read = 0

    def at(self, offset, count):
        self.bytes_read += count
        return self.content[offset : offset + count]

    def each(self, records):
        return (RawMessage(self, int(record["offset"]), int(record["length"])) for record in records)

    def records(self):
        return np.array([(raw.offset, raw.length, header.reference, 0) for raw, header in walk(self, "file")], RECORD)


def by_eccodes(content):
    handle = eccodes.codes_new_from_message(bytes(content))
    try:
        eccodes.codes_set(handle, "missingValue", 1e35)
        values = eccodes.codes_get_values(handle)
    finally:
        eccodes.codes_release(handle)
    return np.where(values == 1e35, np.nan, values).astype(np.float32)


def assert_same_bits(found, expected):
    assert found.dtype == expected.dtype == np.float32
    np.testing.assert_array_equal(np.isnan(found), np.isnan(expected))
    np.testing.assert_array_equal(np.nan_to_num(found).view("u4"), np.nan_to_num(expected).view("u4"))


def encoded(values, edition, order="C", **keys):
    rows, columns = values.shape
    grid = axes(40 + 0.1 * np.arange(rows), 5 + 0.1 * np.arange(columns))
    settings = {**started("2020-01-01"), "paramId": 165, **grid, "jPointsAreConsecutive": int(order == "F"), **keys}
    return message(f"regular_ll_sfc_grib{edition}", values.ravel(order), **settings)


def some_cells(rng, shape):
    """A block, a block that is flipped or thinned, one with scattered indices, and scattered points."""
    starts = [rng.integers(size) for size in shape]
    block = tuple(slice(start, rng.integers(start, size) + 1) for start, size in zip(starts, shape, strict=True))
    strided = tuple(slice(None, None, rng.choice([-2, -1, 1, 3])) for _ in shape)
    scattered = tuple(rng.integers(size, size=3) for size in shape)
    return [block, strided, scattered, Points(scattered), (slice(None),) * len(shape)]


@pytest.fixture
def left_to_eccodes(monkeypatch):
    """The messages that the decoder has handed to ecCodes."""
    calls = []
    whole_map = Decoder._whole_map
    monkeypatch.setattr(Decoder, "_whole_map", lambda self, raw: calls.append(raw) or whole_map(self, raw))
    return calls


@pytest.mark.parametrize("edition", [1, 2])
def test_every_width_scale_bitmap_and_order(edition, left_to_eccodes):
    rng = np.random.default_rng(edition)
    for bits in [*range(1, 33), *[16] * 16]:
        shape = tuple(rng.integers(2, 40, 2).tolist())
        order = rng.choice(["C", "F"])
        messages = []
        for missing_share in (0, 0.3, 0.9, 0):
            size = 10.0 ** rng.integers(-4, 6)
            values = size * (rng.standard_normal(shape) + rng.choice([-30, 0, 30]))
            values[1:][rng.random(values[1:].shape) < missing_share] = np.nan
            decimals = int(rng.integers(-3, 4) - np.log10(size))
            messages.append(encoded(values, edition, order, decimalScaleFactor=decimals, bitsPerValue=bits))
        expected = np.stack([by_eccodes(each).reshape(shape, order=order) for each in messages])
        file = InMemory(b"".join(messages))
        for cells in some_cells(rng, shape):
            assert_same_bits(Decoder(file, "file", shape, order)(file.records(), cells), take(expected, cells))
    assert not left_to_eccodes


@pytest.mark.parametrize(
    ("edition", "values", "keys"),
    [
        *((edition, np.full((6, 7), value), {}) for edition in (1, 2) for value in (0, -3.7, np.nan)),
        *((edition, np.full((6, 7), 2.5), {"decimalScaleFactor": 2}) for edition in (1, 2)),
        *((edition, np.where(np.eye(6, 7), np.nan, 4.0), {}) for edition in (1, 2)),
        *((2, np.arange(42.0).reshape(6, 7), {"packingType": name}) for name in ("grid_ccsds", "grid_ieee")),
    ],
)
def test_constant_fields_and_other_packings(edition, values, keys, left_to_eccodes):
    file = InMemory(encoded(values, edition, **keys))
    cells = (slice(1, 5), slice(0, 3))
    found = Decoder(file, "file", (6, 7), "C")(file.records(), cells)[0]
    assert_same_bits(found, by_eccodes(file.content).reshape(6, 7)[cells])
    assert len(left_to_eccodes) == 1


def test_only_the_rows_of_a_crop_are_read():
    file = InMemory(encoded(np.random.default_rng(0).random((200, 300)), 1))
    records = file.records()
    file.bytes_read = 0
    Decoder(file, "file", (200, 300), "C")(records, (slice(50, 60), slice(100, 120)))
    assert 9 * 300 * 2 < file.bytes_read < 10 * 300 * 2


@pytest.mark.parametrize("flips", [(1, 1), (-1, 1), (1, -1), (-1, -1)])
@pytest.mark.parametrize("order", ["C", "F"])
def test_a_crop_of_a_file_in_any_scanning_order(tmp_path, flips, order):
    lat = (48.0 + np.arange(6))[:: flips[0]]
    lon = (5.0 + np.arange(8))[:: flips[1]]
    values = 100 * lat[:, None] + lon
    (tmp_path / "a.grib").write_bytes(encoded(values, 2, order, paramId=167, bitsPerValue=24, **axes(lat, lon)))
    crop = open_archive(tmp_path / "a.grib", crop=(6, 49, 9, 51))
    assert crop.t2m.shape == (1, 3, 4)
    np.testing.assert_allclose(crop.t2m[0], 100 * crop.lat + crop.lon, atol=1e-3)


def test_every_real_message(data_dir, left_to_eccodes):
    rng = np.random.default_rng(0)
    decoded = 0
    for path in sorted((data_dir / "grid_formats").iterdir()):
        content = bz2.decompress(path.read_bytes()) if path.suffix == ".bz2" else path.read_bytes()
        if b"GRIB" not in content[:2000] or path.suffix == ".nc":
            continue
        file = InMemory(content)
        for record in file.records():
            expected = by_eccodes(content[record["offset"] :][: record["length"]])
            for cells in some_cells(rng, expected.shape):
                found = Decoder(file, path.name, expected.shape, "C")(record[None], cells)[0]
                assert_same_bits(found, take(expected, cells))
                decoded += 1
    assert decoded - len(left_to_eccodes) > 500


def fuzz(edition, seed, rounds):
    """Damage a message at random. Return how often it was decoded all the same, and then as ecCodes does."""
    rng = np.random.default_rng(seed)
    compared = 0
    for _ in range(rounds // 100):
        values = rng.random((5, 9))
        values[1:][rng.random((4, 9)) < rng.choice([0, 0.3])] = np.nan
        intact = encoded(values, edition, bitsPerValue=int(rng.choice([5, 12, 16, 24])))
        starts = read_header(RawMessage(InMemory(intact), 0, len(intact)), "file").starts
        first_of_values = min(starts[section] for section in (PACKING, BITMAP, DATA) if section in starts)
        for _ in range(100):
            content = np.frombuffer(intact, np.uint8).copy()
            first = rng.choice([0, first_of_values])
            content[rng.integers(first, starts[DATA] + 12, 2)] = rng.choice([0, 1, 128, 255, rng.integers(256)], 2)
            file = InMemory(content[: rng.integers(len(content))] if rng.random() < 0.1 else content)
            out = np.empty(45, np.float32)
            try:
                found = [
                    SimpleUnpacker(Runs.of([0], 45), 45).decode(raw, header, out) for raw, header in walk(file, "file")
                ]
            except (InputError, ValueError, IndexError):
                continue
            # ecCodes itself may crash if the product or the grid is damaged.
            if any(found) and first == first_of_values:
                assert_same_bits(out, by_eccodes(content))
                compared += 1
    return compared


@pytest.mark.parametrize("edition", [1, 2])
def test_a_damaged_message_is_refused_or_decoded_as_eccodes_does(edition):
    assert fuzz(edition, seed=0, rounds=3000) > 50
