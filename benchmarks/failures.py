"""Kills, a lost worker, a full disk and a corrupt file, with the real commands on a small synthetic case.

python -m benchmarks.failures [--commands krige predict climatology crossval] [--trials kills worker disk corrupt]
"""

import argparse
import json
import os
import random
import re
import shutil
import subprocess
import tempfile
import time
from collections import Counter
from contextlib import ExitStack, suppress
from pathlib import Path

import netCDF4
import psutil
import xarray as xr

import gridpp
from benchmarks._commands import GRIDPP, rotated_grid, write_archive
from gridpp.demo import _synthetic
from gridpp.io._unfinished import JOURNAL, partial_folder, read_header, read_journal

#: Each command's arguments, its output, and the file and variable to corrupt.
JOBS = {
    "krige": ("model.nc --grid grid.nc --draws 100", "fields.zarr", "grid.nc", "HSURF"),
    "predict": ("model.nc days --grid grid.nc --quantile 0.99 --threshold 14", "gusts.zarr", "days/02920.nc", "vmax"),
    "climatology": ("model.nc days --grid grid.nc --draws 8", "climate.nc", "days/02920.nc", "vmax"),
    "crossval": ("train.nc --test test.nc --model spatbhm-2b --draws 100", "folds.nc", "train.nc", "vmax"),
}
_PATIENCE_SECONDS = 180
_CHECKED = {"fletcher32": True}


class Failed(Exception):
    pass


def require(condition, complaint):
    if not condition:
        raise Failed(complaint)


class Trial:
    """One output, and all the runs that work on it."""

    def __init__(self, command, folder, place, stack):
        place.mkdir(exist_ok=True)
        self.command, self.folder, self.stack = command, folder, stack
        self.output = place / JOBS[command][1]
        self.partial, self.journal, self.total = partial_folder(self.output), None, 0

    def start(self):
        words = [self.command, *JOBS[self.command][0].split(), "--workers", "2", "-o", str(self.output)]
        self.log = self.stack.enter_context(tempfile.TemporaryFile("w+"))  # noqa: SIM115
        self.before, self.started = len(read_journal(self.partial)), time.monotonic()
        self.process = psutil.Popen([*GRIDPP, *words], cwd=self.folder, stdout=self.log, stderr=subprocess.STDOUT)
        self.stack.callback(_kill, self.process, with_children=True)

    def wait_for(self, units=None):
        """Until so many units are finished, or to the end."""
        while self.process.poll() is None:
            require(time.monotonic() - self.started < _PATIENCE_SECONDS, "the job hangs")
            self.total = (read_header(self.partial) or {}).get("total", self.total)
            if self.journal is None:
                with suppress(FileNotFoundError):  # kept open, to be read after the job has removed it
                    self.journal = self.stack.enter_context((self.partial / JOURNAL).open())
            if units is not None and len(read_journal(self.partial)) >= units:
                return
            time.sleep(0.02)
        require(units is None, f"the job ended before it could be disturbed:\n{self.said()}")

    def said(self):
        self.log.seek(0)
        return self.log.read()

    def expect_error(self, *words):
        self.wait_for()
        errors = [line for line in self.said().splitlines() if line.startswith("error:")]
        is_clear = len(errors) == 1 and all(word in errors[0] for word in words) and "Traceback" not in self.said()
        require(self.process.returncode == 2 and is_clear, f"expected exit code 2 and {words}:\n{self.said()}")
        require(not self.output.exists(), "an output appeared")
        return errors[0]

    def expect_result(self, reference, recorded_once=True):
        self.wait_for()
        require(self.process.returncode == 0, self.said())
        skipped = re.search(r"Skipping (\d+) of", self.said())
        require(int(skipped[1] if skipped else 0) == self.before, f"{self.before} were finished, but:\n{self.said()}")
        if recorded_once:
            counts = Counter()
            for line in self.journal:
                with suppress(ValueError):
                    counts[json.loads(line)["unit"]] += 1
            require(set(counts.values()) == {1}, f"units were done again: {counts}")
        require(not self.partial.exists(), f"{self.partial} was left behind")
        require(xr.load_dataset(self.output).equals(xr.load_dataset(reference.output)), "the output differs")
        return f"identical; the last run skipped {self.before} of {self.total} units"


def _kill(process, with_children=False):
    with suppress(psutil.Error):
        for each in [*(process.children(recursive=True) if with_children else ()), process]:
            with suppress(psutil.Error):
                each.kill()


def kills(trial, reference, rng):
    """The workers are left to themselves, as when a login node goes down."""
    moments = sorted(rng.sample(range(1, max(4, reference.total * 2 // 3)), 3))
    for units in moments:
        trial.start()
        trial.wait_for(units)
        time.sleep(rng.uniform(0, 0.1))
        for orphan in trial.process.children(recursive=True):
            trial.stack.callback(_kill, orphan)
        trial.process.kill()
        trial.process.wait()
        require(not trial.output.exists(), "an output appeared")
    told = subprocess.run([*GRIDPP, "info", str(trial.output)], capture_output=True, text=True).stdout
    require(f"{len(read_journal(trial.partial))} of {trial.total}" in told, f"info says: {told}")
    trial.start()
    return f"killed after units {moments}; {trial.expect_result(reference)}"


def worker(trial, reference, rng):
    trial.start()
    trial.wait_for(max(1, reference.total // 3))
    rng.choice([each for each in trial.process.children() if "spawn_main" in " ".join(each.cmdline())]).kill()
    return trial.expect_result(reference)


def disk(trial, reference, rng):
    place = trial.output.parent
    try:
        subprocess.run(["mount", "-t", "tmpfs", "-o", "size=768m", "tmpfs", place], check=True, capture_output=True)
    except (OSError, subprocess.CalledProcessError):
        return "NOT RUN: mounting a tmpfs is not permitted"
    trial.stack.callback(subprocess.run, ["umount", "--lazy", place])
    trial.start()
    trial.wait_for(max(1, reference.total // 3))
    trial.process.suspend()  # so that it neither ends nor frees space meanwhile
    with suppress(OSError), (place / "ballast").open("wb", buffering=0) as ballast:
        os.posix_fallocate(ballast.fileno(), 0, max(1, shutil.disk_usage(place).free - 2**26))
        ballast.seek(0, os.SEEK_END)
        while True:
            ballast.write(bytes(2**16))
    trial.process.resume()
    message = trial.expect_error(trial.output.name, "full", "rerun")
    (place / "ballast").unlink()
    trial.start()
    return f"{trial.expect_result(reference)}\n    {message}"


def corrupt(trial, reference, rng):
    path, variable = trial.folder / JOBS[trial.command][2], JOBS[trial.command][3]
    whole = path.read_bytes()
    with netCDF4.Dataset(path) as file:
        values = file[variable][:].tobytes()[:32]
    require(values in whole, f"found no values to corrupt in {path}")
    path.write_bytes(whole.replace(values, values[::-1]))
    try:
        trial.start()
        message = trial.expect_error(path.name)
    finally:
        path.write_bytes(whole)
    trial.start()
    # A unit whose files have changed is recorded anew once its values have been compared.
    return f"{trial.expect_result(reference, recorded_once=False)}\n    {message}"


def prepare(folder):
    grid, cells = _synthetic.grid(), rotated_grid(80, 80)
    table = _synthetic.table(grid, _synthetic.archive(grid, 730), 20)
    table.isel(time=slice(365)).to_netcdf(folder / "train.nc", encoding={"vmax": _CHECKED})
    table.isel(time=slice(365, None)).to_netcdf(folder / "test.nc")
    gridpp.fit(folder / "train.nc", "spatbhm-2b", draws=100).save(folder / "model.nc")
    cells.to_netcdf(folder / "grid.nc", encoding={"HSURF": _CHECKED})
    write_archive(folder / "days", cells, 3650, encoding={"vmax": _CHECKED | {"chunksizes": (1, 80, 80)}})


def main():
    trials = {each.__name__: each for each in (kills, worker, disk, corrupt)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--commands", nargs="+", choices=JOBS, default=list(JOBS))
    parser.add_argument("--trials", nargs="+", choices=trials, default=list(trials))
    parser.add_argument("--seed", type=int, default=0)
    options, failures = parser.parse_args(), 0
    with tempfile.TemporaryDirectory() as name:
        prepare(folder := Path(name))
        for command in options.commands:
            with ExitStack() as stack:
                reference = Trial(command, folder, folder / "undisturbed", stack)
                reference.start()
                reference.wait_for()
                require(reference.process.returncode == 0, reference.said())
            for label in options.trials:
                start, rng = time.monotonic(), random.Random(f"{options.seed} {command} {label}")
                try:
                    with ExitStack() as stack:
                        outcome = trials[label](Trial(command, folder, folder / label, stack), reference, rng)
                except Failed as error:
                    outcome, failures = f"FAILED: {error}", failures + 1
                print(f"{command}, {label} ({time.monotonic() - start:.0f} s): {outcome}", flush=True)
    raise SystemExit(failures)


if __name__ == "__main__":
    main()
