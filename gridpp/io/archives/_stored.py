"""One variable's maps in all files, and the Dask tasks that read them. `_assemble` explains slots and entries."""

import itertools
import math
import uuid
from collections.abc import Callable, Hashable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import dask.array as da
import numpy as np
from dask.base import tokenize
from dask.highlevelgraph import HighLevelGraph
from dask.task_spec import Task

from gridpp.io.archives._assemble import Chunk, assemble, chunk_of, within
from gridpp.io.archives._layout import Layout, most_steps_on_disk
from gridpp.io.archives._maps import Block, Maps, Points, Reader

Tasks = dict[Hashable, Task]

#: The rough cost of reading, in seconds: for each map, and for each cell of the block that is read from a disk.
_SECONDS_PER_MAP = 1e-4
_SECONDS_PER_CELL = 1e-8


class Read(NamedTuple):
    """The arguments of `assemble`: a chunk, and the reader of each of its pieces."""

    chunk: Chunk
    readers: list[Reader]


@dataclass(frozen=True, eq=False)
class Stored:
    """The maps of one variable over (time, [member,] *cells).

    Attributes:
        name: The variable's name in messages.
        pieces: The variable's part of each file, with the cells to read from it.
        layout: The dimensions and their chunks.
        entries: An `ENTRY` for each map, sorted by time, member and rank.
        has_members: Whether the variable lies over the members.
        dtype: The type of the values.
        dependencies: The array whose blocks the pieces refer to, if the source is a Dataset.
        token: A text that is new whenever files are opened, so that a cluster cannot serve chunks of an earlier file.
    """

    name: str
    pieces: list[Maps]
    layout: Layout
    entries: np.ndarray
    has_members: bool
    dtype: np.dtype
    dependencies: tuple[da.Array, ...] = ()
    token: str = field(default_factory=lambda: uuid.uuid4().hex)

    @property
    def chunks(self) -> tuple[tuple[int, ...], ...]:
        slot_dims = ("time", "member") if self.has_members else ("time",)
        return tuple(self.layout.chunks[dim] for dim in (*slot_dims, *self.layout.sizes))

    @property
    def steps_on_disk(self) -> int:
        """The most times that a file holds in one chunk, which can only be read whole."""
        return most_steps_on_disk(self.pieces)

    @property
    def seconds_per_step(self) -> float:
        """Roughly how long one core needs to read one time."""
        cells = self.pieces[0].cells
        if isinstance(cells, Points):
            cells_read = math.prod(int(np.ptp(index)) + 1 for index in cells.indices)
        else:
            cells_read = math.prod(self.layout.sizes.values())
        unpacking = max(piece.unpacking_seconds for piece in self.pieces)
        members = sum(self.chunks[1]) if self.has_members else 1
        return members * (_SECONDS_PER_MAP + _SECONDS_PER_CELL * cells_read + unpacking)

    def within(self, block: Block, layout: Layout) -> "Stored":
        """Return the same variable on a block of its cells, which has this layout."""
        pieces = [replace(piece, cells=within(piece.cells, block)) for piece in self.pieces]
        return replace(self, pieces=pieces, layout=layout, token=tokenize(self.token, block))

    def at(self, points: Points) -> "Stored":
        """Return the same variable at scattered cells, which lie along one axis."""
        pieces = []
        for piece in self.pieces:
            indices = within(piece.cells, points.indices)
            pieces.append(replace(piece, cells=Points(tuple(map(np.asarray, indices)))))
        count = len(points.indices[0])
        chunks = {dim: self.layout.chunks[dim] for dim in ("time", "member")} | {"cell": (count,)}
        layout = replace(self.layout, sizes={"cell": count}, chunks=chunks)
        return replace(self, pieces=pieces, layout=layout, token=tokenize(self.token, points.indices))

    def has_maps_of(self, other: "Stored") -> bool:
        """Whether both read the same maps through the same readers, though perhaps at other cells."""
        return len(self.pieces) == len(other.pieces) and all(
            own.reader is theirs.reader and own.factor == theirs.factor and np.array_equal(own.records, theirs.records)
            for own, theirs in zip(self.pieces, other.pieces, strict=True)
        )

    def array(self) -> da.Array:
        """Return the lazy values, with one task of `assemble` for each chunk.

        Each task carries what it needs to read its chunk, so that a scheduler can delay the task until there is room.
        """
        name = f"read-{self.name}-{self.token}"

        def tasks() -> Tasks:
            by_key: Tasks = {}
            for time_chunk, (start, stop) in enumerate(itertools.pairwise(_edges(self.chunks[0]))):
                for index, read in self.reads(np.arange(start, stop)).items():
                    key = (name, time_chunk, *index)
                    by_key[key] = Task(key, assemble, read.chunk, *read.readers)
            return by_key

        return array_on_demand(name, tasks, self.chunks, self.dtype, self.dependencies)

    def reads(self, times: np.ndarray) -> dict[tuple[int, ...], Read]:
        """Return what reads these rising time indices, for each chunk of the other axes by the chunk's index."""
        entries = self.entries[:0]
        if times.size:
            first, stop = np.searchsorted(self._entry_times, [times[0], times[-1] + 1])
            entries = self.entries[first:stop]
            if times.size <= times[-1] - times[0]:
                entries = entries[np.isin(entries["time"], times)]

        member_edges = _edges(self.chunks[1]) if self.has_members else [0, 1]
        reads: dict[tuple[int, ...], Read] = {}
        for member_chunk, (first, stop) in enumerate(itertools.pairwise(member_edges)):
            in_chunk = entries[(entries["member"] >= first) & (entries["member"] < stop)]
            members = range(first, stop) if self.has_members else None
            member_index = (member_chunk,) if self.has_members else ()
            for tile_index, tile in self._tiles.items():
                chunk = chunk_of(self.name, self.pieces, self.layout, in_chunk, times, members, tile, self.dtype)
                reads[*member_index, *tile_index] = Read(chunk, [self.pieces[number].reader for number in chunk.pieces])
        return reads

    @cached_property
    def _entry_times(self) -> np.ndarray:
        """The entries' times side by side, which a search would otherwise copy each time."""
        return self.entries["time"].astype(np.int64)

    @cached_property
    def _tiles(self) -> dict[tuple[int, ...], tuple[slice, ...]]:
        """The cells of each horizontal chunk, by the chunk's index. A chunk of whole maps has an empty tuple."""
        cell_chunks = [self.layout.chunks[dim] for dim in self.layout.sizes]
        if all(len(chunks) == 1 for chunks in cell_chunks):
            return {(0,) * len(cell_chunks): ()}
        windows = []
        for chunks in cell_chunks:
            windows.append([slice(start, stop) for start, stop in itertools.pairwise(_edges(chunks))])
        indices = itertools.product(*(range(len(chunks)) for chunks in cell_chunks))
        return dict(zip(indices, itertools.product(*windows), strict=True))


def _edges(chunks: tuple[int, ...]) -> list[int]:
    """Return the index at which each chunk starts, followed by the total length."""
    return list(itertools.accumulate(chunks, initial=0))


def array_on_demand(
    name: str,
    tasks: Callable[[], Tasks],
    chunks: tuple[tuple[int, ...], ...],
    dtype: np.dtype,
    dependencies: tuple[da.Array, ...] = (),
) -> da.Array:
    """Return a Dask array whose tasks are made only if they are needed.

    An hourly archive of decades has some 100,000 tasks for each variable, and most jobs use none of them.
    """
    graph = HighLevelGraph.from_collections(name, _TasksOnDemand(tasks), dependencies)
    return da.Array(graph, name, chunks, meta=np.empty((0,) * len(chunks), dtype))


class _TasksOnDemand(Mapping[Hashable, Task]):
    def __init__(self, make: Callable[[], Tasks]) -> None:
        self._make = make

    @cached_property
    def _tasks(self) -> Tasks:
        return self._make()

    def __getitem__(self, key: Hashable) -> Task:
        return self._tasks[key]

    def __iter__(self) -> Iterator[Hashable]:
        return iter(self._tasks)

    def __len__(self) -> int:
        return len(self._tasks)

    def __reduce__(self) -> tuple[type[dict], tuple[Tasks]]:
        return dict, (self._tasks,)
