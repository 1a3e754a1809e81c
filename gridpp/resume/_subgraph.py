"""Parts of a long Dask graph, each run as one task, so that a scheduler only ever sees a few small graphs."""

import io
import pickle
import uuid
from collections.abc import Callable, Hashable, Iterable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import cloudpickle
import dask
import dask.array as da
import numpy as np
from dask._task_spec import GraphNode, convert_legacy_graph
from dask.delayed import Delayed
from dask.task_spec import DataNode, Task, TaskRef
from numpy.typing import ArrayLike

from gridpp.io.archives._assemble import Chunk
from gridpp.io.archives._daily import DailyWork
from gridpp.resume._ledger import put

#: Larger constants, such as the model, reach the workers through a file and not with every task.
_MOST_SENT_BYTES = 2**16

#: What the task of a part returns: the result of each of its actions, in their order.
Results = list[Any]


class Action(NamedTuple):
    """A function that a worker applies to the value of one key, such as writing a chunk or taking its checksum."""

    function: Callable[..., object]
    key: Hashable


class Graph:
    """The joint graph of some Dask arrays, from which parts are taken.

    Taking a part costs time in proportion to the part, whereas Dask's own culling visits the whole graph.
    """

    def __init__(self, arrays: Iterable[da.Array], scratch: Path) -> None:
        layers = {}
        for array in arrays:
            layers.update(array.__dask_graph__().layers)
        tasks = {key: task for layer in layers.values() for key, task in layer.items()}
        self._tasks: dict[Hashable, GraphNode] = convert_legacy_graph(tasks)
        self._scratch = scratch
        #: The constants whose size has been looked at.
        self._measured: set[Hashable] = set()

    def part(self, actions: list[Action]) -> Delayed:
        """Return one task that computes all that the actions need, and gives the list of their results.

        Only slow reads are tasks of their own, so that the scheduler can share them out among idle workers.
        """
        needed = self._needed(action.key for action in actions)
        tasks = {key: self._task_to_send(key) for key in needed}
        slow_reads = {key: task for key, task in tasks.items() if _is_slow_read(task)}
        wanted: list[Hashable] = []
        for number, action in enumerate(actions):
            key = ("end", number)
            tasks[key] = Task(key, action.function, TaskRef(action.key))
            wanted.append(key)
        name = f"unit-{uuid.uuid4().hex}"
        part = _Part({key: task for key, task in tasks.items() if key not in slow_reads}, list(slow_reads), wanted)
        return Delayed(name, slow_reads | {name: Task(name, part, *map(TaskRef, slow_reads))})

    def read_from(self, key: Hashable, path: Path) -> None:
        """From now on, take this key's value from a file that `save_arrays` wrote."""
        self._tasks[key] = Task(key, _load_arrays, path)

    def files(self, keys: Iterable[Hashable]) -> list[str]:
        """Return the archive's files from which these keys are read, under the names that messages give them."""
        names: set[str] = set()
        for key in self._needed(keys):
            # A task that reads an archive is known by its arguments.
            for argument in getattr(self._tasks[key], "args", ()):
                chunks = [read.chunk for read in argument.reads] if isinstance(argument, DailyWork) else [argument]
                for chunk in chunks:
                    if isinstance(chunk, Chunk):
                        names.update(selection.where for selection in chunk.pieces.values())
        return sorted(names)

    def _needed(self, keys: Iterable[Hashable]) -> set[Hashable]:
        """Return these keys and all on which they depend."""
        found = set()
        waiting = list(keys)
        while waiting:
            key = waiting.pop()
            if key not in found:
                found.add(key)
                waiting.extend(self._tasks[key].dependencies)
        return found

    def _task_to_send(self, key: Hashable) -> GraphNode:
        """Return a key's task. A large constant is first replaced, for good, by a task that reads it from a file."""
        task = self._tasks[key]
        if isinstance(task, DataNode) and key not in self._measured:
            self._measured.add(key)
            content = cloudpickle.dumps(task.value)
            if len(content) > _MOST_SENT_BYTES:
                path = self._scratch / put(self._scratch, content)
                self._tasks[key] = Task(key, _unpickle, path)
        return self._tasks[key]


def _is_slow_read(task: GraphNode) -> bool:
    return any(isinstance(argument, DailyWork) and argument.is_slow for argument in getattr(task, "args", ()))


class _Part:
    """A graph that one worker computes by itself. As a callable object, it is hidden from the scheduler."""

    def __init__(self, tasks: dict[Hashable, GraphNode], given: list[Hashable], wanted: list[Hashable]) -> None:
        self._tasks = tasks
        self._given = given
        self._wanted = wanted

    def __call__(self, *values: np.ndarray) -> Results:
        """Compute the wanted keys, from the `values` of the given ones."""
        given = {key: DataNode(key, value) for key, value in zip(self._given, values, strict=True)}
        return list(dask.get(self._tasks | given, self._wanted))


def save_arrays(scratch: Path, value: np.ndarray | Mapping[str, ArrayLike]) -> str:
    """Put an array, or several by name, into a file that holds no code. Return the name for `Ledger.commit`."""
    buffer = io.BytesIO()
    if isinstance(value, np.ndarray):
        np.save(buffer, value, allow_pickle=False)
    else:
        np.savez(buffer, allow_pickle=False, **value)
    return put(scratch, buffer.getbuffer())


def _load_arrays(path: Path) -> np.ndarray | dict[str, np.ndarray]:
    with path.open("rb") as file:
        value = np.load(file)
        return value if isinstance(value, np.ndarray) else dict(value)


def _unpickle(path: Path) -> object:
    return pickle.loads(path.read_bytes())
