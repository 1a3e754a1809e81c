"""The layout of a zarr store: a file for each Dask chunk, cut into chunks that suit both maps and time series."""

import math
from typing import Any

import numpy as np
import xarray as xr
import zarr
from zarr.codecs import BloscCodec
from zarr.storage import MemoryStore, StorePath

#: Smaller chunks cost more in zarr's bookkeeping than in compression.
_CHUNK_VALUES = 100_000
CHUNK_STEPS = 32


def set_layout(dataset: xr.Dataset) -> None:
    """Give each Dask-backed array of numbers its encoding, in place."""
    for variable in dataset.variables.values():
        if variable.chunks and variable.size and variable.dtype.kind in "fiub":
            block = tuple(sizes[0] for sizes in variable.chunks)
            chunks = _chunks(variable, block)
            shards = tuple(-(-size // chunk) * chunk for size, chunk in zip(block, chunks, strict=True))
            variable.encoding |= {"chunks": chunks} if chunks == block else {"chunks": chunks, "shards": shards}
            # On chunks this small, zarr's default takes three times as long, and packs winds no tighter.
            variable.encoding["compressors"] = [BloscCodec(cname="lz4", shuffle="shuffle")]


def _chunks(variable: xr.Variable, block: tuple[int, ...]) -> tuple[int, ...]:
    chunks, dims = list(block), variable.dims
    places = [axis for axis in range(len(dims))[-2:] if dims[axis] not in ("time", "draw", "member")]
    if "time" in dims:
        axis = dims.index("time")
        places = [place for place in places if place > axis] or places
        chunks[axis] = _part(block[axis], CHUNK_STEPS, variable.shape[axis])
    room = _CHUNK_VALUES / (chunks[dims.index("time")] if "time" in dims else 1)
    others = [axis for axis, dim in enumerate(dims) if axis not in places and dim != "time"]
    for left, axis in zip(range(len(places), 0, -1), sorted(places, key=block.__getitem__), strict=True):
        chunks[axis] = _part(block[axis], math.ceil(room ** (1 / left)), variable.shape[axis])
        room /= chunks[axis]
    for axis in reversed(others):  # levels and members share a chunk only where maps are small
        chunks[axis] = _part(block[axis], max(1, int(room)), variable.shape[axis])
        room /= chunks[axis]
    return tuple(chunks)


def _part(block: int, wanted: int, size: int) -> int:
    """A length near the wanted one. It must divide the block, unless that is the only one and so can be padded."""
    even = -(-block // max(1, round(block / wanted)))
    if block == size or block % even == 0:
        return even
    divisors = [n for k in range(1, math.isqrt(block) + 1) if block % k == 0 for n in (k, block // k)]
    return min(divisors, key=lambda n: abs(math.log(n / wanted)))


def encoded(metadata: dict[str, Any], block: np.ndarray) -> memoryview:
    """The file that holds this block in an array with these metadata. It is empty if zarr would store none."""
    files: dict[str, Any] = {}
    zarr.Array.from_dict(StorePath(MemoryStore(files)), metadata | {"shape": block.shape})[...] = block
    return memoryview(files.popitem()[1].as_numpy_array() if files else b"")
