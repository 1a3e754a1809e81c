"""Running the real commands on synthetic input, and measuring the memory of all their processes."""

import compileall
import os
import subprocess
import sys
import time
from contextlib import suppress
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import numpy as np
import psutil
import xarray as xr
from scipy.ndimage import gaussian_filter

from gridpp.demo import _synthetic

GRIDPP = [sys.executable, "-c", "from gridpp.cli._main import main; main()"]
NOTE = {"data_note": _synthetic.NOTE}


@dataclass(frozen=True)
class Cost:
    seconds: float
    #: Peak resident bytes: of all processes at one moment, of the client with its scheduler, and of any one worker.
    total: int
    client: int
    worker: int

    def __str__(self):
        total, client, worker = (size / 1e9 for size in (self.total, self.client, self.worker))
        return f"{self.seconds:.1f} s; GB in all {total:.2f}, client and scheduler {client:.2f}, a worker {worker:.2f}"


def baseline():
    """Return the folder of the earlier checkout that GRIDPP_BASELINE names, for a comparison within one run."""
    folder = Path(os.environ.get("GRIDPP_BASELINE", "")).resolve()
    if "GRIDPP_BASELINE" not in os.environ or not (folder / "gridpp").is_dir():
        raise SystemExit("Set GRIDPP_BASELINE to a checkout of the commit to compare with (see docs/benchmarks.md).")
    return folder


def measured(line, folder, checkout=None):
    """Run a command, of another `checkout` if one is given, and return its cost.

    Single processes are measured by the system's own high-water mark, and their sum ten times a second.
    """
    _compile_modules(checkout or Path(__file__).parents[1])
    environment = os.environ if checkout is None else os.environ | {"PYTHONPATH": str(checkout)}
    command = [*GRIDPP, *line.split()]
    start, total, peaks = time.perf_counter(), 0, {}
    with (folder / "log").open("w+") as log:
        process = psutil.Popen(command, cwd=folder, env=environment, stdout=log, stderr=subprocess.STDOUT)
        while process.poll() is None:
            with suppress(psutil.Error, OSError, KeyError):
                found = {each.pid: _memory(each.pid) for each in (process, *process.children(recursive=True))}
                total = max(total, sum(now for now, _ in found.values()))
                peaks |= {pid: peak for pid, (_, peak) in found.items()}
            time.sleep(0.1)
        if process.returncode:
            log.seek(0)
            raise SystemExit(f"gridpp {line}\n{log.read()}")
    return Cost(time.perf_counter() - start, total, peaks.pop(process.pid), max(peaks.values(), default=0))


@cache
def _compile_modules(checkout):
    """Compile a checkout's modules to bytecode, as installing it would."""
    compileall.compile_dir(checkout / "gridpp", quiet=1)


def _memory(pid):
    status = dict(line.split(":", 1) for line in Path(f"/proc/{pid}/status").read_text().splitlines())
    return [1024 * int(status[key].split()[0]) for key in ("VmRSS", "VmHWM")]


def rotated_grid(rows, columns):
    """Synthetic terrain on REA6's cells, from the middle of its domain, which has 824 rows and 848 columns."""
    height = gaussian_filter(np.random.default_rng(0).standard_normal((rows, columns)), 4)
    height = np.clip(300 + 300 * height / height.std(), 0, None).astype("float32")
    rlat = -23.403 + 0.055 * ((824 - rows) // 2 + np.arange(rows))
    rlon = -28.403 + 0.055 * ((848 - columns) // 2 + np.arange(columns))
    return xr.Dataset(
        {
            "HSURF": (("rlat", "rlon"), height, {"units": "m", "grid_mapping": "rotated_pole"}),
            "rotated_pole": ((), 0, _synthetic._POLE),
        },
        {
            "rlat": ("rlat", rlat, {"standard_name": "grid_latitude"}),
            "rlon": ("rlon", rlon, {"standard_name": "grid_longitude"}),
        },
        NOTE,
    )


def write_archive(folder, grid, days, per_file=365, encoding=None):
    """Synthetic daily winds from 1995, in NetCDF files. They have no structure, and so compress badly."""
    folder.mkdir()
    rng, times = np.random.default_rng(1), xr.date_range("1995-01-01", periods=days)
    dims, attrs = ("time", *grid.HSURF.dims), {"units": "m s-1", "grid_mapping": "rotated_pole"}
    for start in range(0, days, per_file):
        shape = (len(own := times[start : start + per_file]), *grid.HSURF.shape)
        vmean = 1 + 6 * rng.random(shape, np.float32)
        vmax = 1.5 * vmean + 8 * rng.random(shape, np.float32)
        winds = {"vmax": (dims, vmax, attrs), "vmean": (dims, vmean, attrs), "rotated_pole": grid.rotated_pole}
        xr.Dataset(winds, {"time": own, **grid.coords}, NOTE).to_netcdf(folder / f"{start:05}.nc", encoding=encoding)
