"""Writing an output unit by unit, without redoing what a ledger or an earlier output already holds.

Each finished unit has a record of its input. A later run trusts the unit if its times and the state of its files are
still as recorded. If only the files' state differs, as after a copy or a repair, the run reads those files again and
compares checksums of their values. A finished prediction keeps the records in an attribute, so that it can be extended.
"""

import json
from collections.abc import Callable, Iterable, Iterator
from functools import cache, partial
from itertools import groupby
from pathlib import Path
from typing import Any, NotRequired, Protocol, TypedDict, TypeVar

import numpy as np
from dask.delayed import Delayed

from gridpp._errors import InputError, OutputExists
from gridpp._version import __version__
from gridpp.io._files import is_url, read_attrs
from gridpp.io._format import JOB, UNITS
from gridpp.io._output import check_free, check_space, digest, job_id
from gridpp.io._shards import encoded
from gridpp.resume._assembly import Assembly
from gridpp.resume._ledger import Ledger, put
from gridpp.resume._subgraph import Action, Graph, Results, save_arrays
from gridpp.resume._work import Work, step_checksums

NameT = TypeVar("NameT")


class Record(TypedDict):
    """What a finished unit was computed from.

    Attributes:
        steps: The number of steps in the unit.
        times: A digest of the steps' labels.
        files: A digest of the names, sizes and modification times of the files that the unit read.
        values: A digest of the input's values.
        before_last: The same without the last step. Only a last unit has it, and only if that step may still change.
    """

    steps: int
    times: str
    files: str
    values: str
    before_last: NotRequired[str]


class Run(Protocol):
    """A way to compute tasks, such as on a cluster."""

    def __call__(
        self,
        units: Iterable[tuple[NameT, Delayed]],
        finished: Callable[[NameT, Results], object],
        label: str,
        *,
        total: int,
    ) -> None:
        """Compute each of `total` pairs (name, task), and call `finished(name, results)` as the task ends."""


def write_in_units(work: Work, ledger: Ledger, command: str, job: str, run: Run, label: str) -> None:
    """Compute the units that are missing, and publish the ledger's output under the id `job`.

    An output that is in the way is replaced if the ledger may overwrite. Otherwise it is extended if this job
    continues it, and refused if not. `label` names the units in the progress display.
    """
    fingerprint = digest([command, __version__, work.fingerprint])
    extends = ledger.output.exists() and not ledger.overwrite
    earlier = _records_of(ledger.output, fingerprint) if extends else {}
    writer = _Writer(work, ledger, job, run)
    kept, conflict = writer.still_valid(earlier)
    if conflict:
        raise OutputExists(
            f"{ledger.output}: it exists already, and cannot be extended, since {conflict}. Choose another name, or "
            "replace it with --overwrite."
        )

    # These are the names in the ledger of all that the present output does not supply.
    new_units = [str(unit) for unit in work.units[len(kept) :]]
    one_off = [f"one-off/{number}" for number in range(len(work.one_off))] if new_units else []
    total = len(one_off) + len(new_units)
    ledger.begin(command, work.fingerprint, total)
    records = writer.resumed() | kept
    if extends:
        steps = sum(record["steps"] for record in kept.values())
        print(f"Extending {ledger.output}: keeping {steps} steps, computing {work.length - steps}.", flush=True)
    if ledger.finished:
        skipped = sum(name in ledger.finished for name in one_off + new_units)
        print(f"Skipping {skipped} of {total} units of work that are finished.", flush=True)

    missing = [unit for unit in work.units if unit not in records]
    if missing:
        check_space(work.dataset, ledger.output, len(missing) / len(work.units))
        writer.compute_one_off(one_off)
        records |= writer.compute(missing, label)

    attrs = {JOB: job}
    if work.dim == "time":
        attrs[UNITS] = json.dumps({"fingerprint": fingerprint, "units": [records[unit] for unit in work.units]})
    ledger.finish(writer.assembly.complete(len(kept), attrs), extends=extends)


def earlier_steps(ledger: Ledger) -> list[int]:
    """Return the number of steps in each unit that the ledger holds, or the output that it may extend."""
    records = [record for name, record in ledger.finished.items() if name.isdigit()]
    if ledger.output.exists() and not ledger.overwrite:
        records += json.loads(read_attrs(ledger.output).get(UNITS, "{}")).get("units", [])
    return [record["steps"] for record in records if isinstance(record, dict) and "steps" in record]


def _records_of(output: Path, fingerprint: str) -> dict[int, Record]:
    """Return the records that a finished output holds. Refuse an output that has another fingerprint, or none."""
    stored = json.loads(read_attrs(output).get(UNITS, "{}"))
    if stored.get("fingerprint") != fingerprint:
        check_free(output, False)  # raises, since the output exists
    return dict(enumerate(stored["units"]))


class _Writer:
    """Checks the records of finished units against the present input, and computes and records further units."""

    def __init__(self, work: Work, ledger: Ledger, job: str, run: Run) -> None:
        self._work = work
        self._ledger = ledger
        self._job = job
        self._run = run
        self.assembly = Assembly(work, ledger)
        self._graph = Graph([*self.assembly.arrays.values(), *work.inputs], ledger.scratch)
        # A file keeps the state in which this run first saw it, so that the next run notices a change meanwhile.
        self._first_state = cache(self._file_state)

    def resumed(self) -> dict[int, Record]:
        """Return the records of the ledger's units that are still valid, and make the ledger forget the others."""
        ledger = self._ledger
        recorded = {int(name): record for name, record in ledger.finished.items() if name.isdigit()}
        valid, conflict = self.still_valid(recorded)
        if conflict:
            ledger.changed(conflict)
            return {}
        valid = {unit: record for unit, record in valid.items() if self._is_stored(unit)}
        ledger.forget(str(unit) for unit in recorded if unit not in valid)
        for unit, record in valid.items():
            if record != recorded[unit]:
                ledger.commit(str(unit), record)
        return valid

    def still_valid(self, recorded: dict[int, Record]) -> tuple[dict[int, Record], str | None]:
        """Return up-to-date records of the units that need no computing, and any conflict with the present input.

        A conflict is a clause that says why the records belong to another job. A unit that has merely gained steps is
        not valid, but is no conflict either. Only files that have changed are read.
        """
        work = self._work
        valid = {}
        doubtful = {}
        for unit, record in sorted(recorded.items()):
            if record["times"] != self._times_digest(unit, record["steps"]):
                return {}, f"the input's times do not continue the earlier ones (from step {work.span(unit).start + 1})"
            if work.inputs and record["files"] != self._files_digest(unit):
                doubtful[unit] = record
            elif record["steps"] == self._steps(unit):
                valid[unit] = record.copy()
                if unit != work.units[-1]:
                    valid[unit].pop("before_last", None)
        confirmed, conflict = self._compare_values(doubtful)
        return valid | confirmed, conflict

    def _compare_values(self, doubtful: dict[int, Record]) -> tuple[dict[int, Record], str | None]:
        """Read the input of these units again. Return new records of the unchanged units, and the earliest conflict."""
        work = self._work
        confirmed = {}
        conflicts = {}

        def compare(units: list[int], results: Results) -> None:
            remaining = iter(results)
            for unit in units:
                record = doubtful[unit]
                steps = record["steps"]
                checksums = self._take_checksums(unit, remaining)
                if record["values"] == _digest_of(checksums[:steps]):
                    if steps == len(checksums):
                        confirmed[unit] = self._record(unit, checksums)
                elif record.get("before_last") != _digest_of(checksums[: steps - 1]):
                    labels = work.dataset.indexes[work.dim][work.span(unit)]
                    first, last = labels[[0, steps - 1]]
                    conflicts[unit] = f"the input's values have changed between {first!s:.10} and {last!s:.10}"

        self._run_in_groups(list(doubtful), self._checksum_actions, compare, "Comparing changed files")
        return confirmed, conflicts[min(conflicts)] if conflicts else None

    def compute_one_off(self, names: list[str]) -> None:
        """Store the one-off results that the ledger lacks under these names, and make the units read them all."""
        ledger = self._ledger
        keys = dict(zip(names, self._work.one_off, strict=True))
        missing = [name for name in names if name not in ledger.finished or not (ledger.data / name).exists()]

        def commit(name: str, results: Results) -> None:
            ledger.commit(name, None, {name: results[0]})

        if missing:
            save = partial(save_arrays, ledger.scratch)
            tasks = ((name, self._graph.part([Action(save, keys[name])])) for name in missing)
            self._run(tasks, commit, self._work.one_off_label, total=len(missing))
        for name, key in keys.items():
            self._graph.read_from(key, ledger.data / name)

    def compute(self, units: list[int], label: str) -> dict[int, Record]:
        """Compute these units, commit each to the ledger as it finishes, and return their records."""
        records = {}

        def actions_of(unit: int) -> list[Action]:
            self._files_digest(unit)  # notes the files' state before they are read
            return self._checksum_actions(unit) + self._writing_actions(unit)

        def commit(group: list[int], results: Results) -> None:
            remaining = iter(results)
            for unit in group:
                records[unit] = self._record(unit, self._take_checksums(unit, remaining))
                files = {shard.path: next(remaining) for shard in self.assembly.shards(unit)}
                self._ledger.commit(str(unit), records[unit], files)

        self._run_in_groups(units, actions_of, commit, label)
        return records

    def _run_in_groups(
        self,
        units: list[int],
        actions_of: Callable[[int], list[Action]],
        finished: Callable[[list[int], Results], None],
        label: str,
    ) -> None:
        """Run one task for each group of units that share the input's chunks, and call `finished(group, results)`."""
        groups = [list(group) for _, group in groupby(units, lambda unit: unit // self._work.together)]

        def task(group: list[int]) -> Delayed:
            return self._graph.part([action for unit in group for action in actions_of(unit)])

        if groups:
            self._run(((group, task(group)) for group in groups), finished, label, total=len(groups))

    def _checksum_actions(self, unit: int) -> list[Action]:
        """Return an action for each chunk of a unit's input, which gives the checksums of the chunk's steps."""
        actions = []
        for array in self._work.inputs:
            for index in self._work.blocks(array, 0, unit):
                actions.append(Action(step_checksums, (array.name, *index)))
        return actions

    def _writing_actions(self, unit: int) -> list[Action]:
        """Return an action for each of a unit's shards, which writes the shard and gives the name of its file."""
        actions = []
        for shard in self.assembly.shards(unit):
            write = partial(_write_shard, self._ledger.scratch, self.assembly.metadata[shard.variable])
            array = self.assembly.arrays[shard.variable]
            actions.append(Action(write, (array.name, *shard.chunk)))
        return actions

    def _take_checksums(self, unit: int, results: Iterator[np.ndarray]) -> np.ndarray:
        """Take the results of a unit's `_checksum_actions` from an iterator, and return them over (step, tile).

        A tile is a chunk of one input over the places. So the checksums do not depend on the chunks in time.
        """
        tiles: dict[tuple[int, ...], list[np.ndarray]] = {}
        for number, array in enumerate(self._work.inputs):
            for index in self._work.blocks(array, 0, unit):
                tiles.setdefault((number, *index[1:]), []).append(next(results))
        by_tile = np.array([np.concatenate(parts) for parts in tiles.values()])
        return by_tile.reshape(len(tiles), self._steps(unit)).T  # the shape matters where there is no input

    def _record(self, unit: int, checksums: np.ndarray) -> Record:
        steps = len(checksums)
        record = Record(
            steps=steps,
            times=self._times_digest(unit, steps),
            files=self._files_digest(unit),
            values=_digest_of(checksums),
        )
        if self._work.open_end and unit == self._work.units[-1]:
            record["before_last"] = _digest_of(checksums[:-1])
        return record

    def _steps(self, unit: int) -> int:
        span = self._work.span(unit)
        return span.stop - span.start

    def _times_digest(self, unit: int, steps: int) -> str:
        """Return a digest of the labels of a unit's first steps."""
        labels = self._work.dataset.indexes[self._work.dim][self._work.span(unit)]
        return digest([str(label) for label in labels[:steps]])

    def _files_digest(self, unit: int) -> str:
        """Return a digest of the state of the files that a unit reads. If none is known, the job's id stands in."""
        names = self._graph.files(action.key for action in self._checksum_actions(unit))
        states = [self._first_state(name) for name in names]
        return digest(states or self._job)

    def _file_state(self, name: str) -> str:
        """Return a digest of a file's name, size and age, or else the job's id, which covers every file."""
        # A member of a zip file is named "PATH (MEMBER)".
        candidates = (name, name.rpartition(" (")[0])
        existing = next((path for path in candidates if path and Path(path).exists()), None)
        source = name if is_url(name) else existing
        if source is None:
            return self._job
        try:
            return job_id({}, source)
        except InputError:
            return self._job

    def _is_stored(self, unit: int) -> bool:
        return all((self._ledger.data / shard.path).exists() for shard in self.assembly.shards(unit))


def _digest_of(checksums: np.ndarray) -> str:
    return digest(checksums.tolist())


def _write_shard(scratch: Path, metadata: dict[str, Any], block: np.ndarray) -> str:
    return put(scratch, encoded(metadata, block))
