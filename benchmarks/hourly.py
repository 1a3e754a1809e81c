"""Whole commands on synthetic hourly GRIB in the form of COSMO-REA6, against CDO, bzip2 and an earlier checkout.

    python -m benchmarks.hourly [--folder DIR] [aggregate] [packed] [commands] [scaling]

The files take 40 GB in a temporary folder, or in DIR, where they are kept for the next run.
"""

import argparse
import os
import shutil
import subprocess
import tempfile
import threading
import time
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import xarray as xr

import gridpp
from benchmarks._commands import baseline, measured
from benchmarks._common import data_dir, report
from benchmarks._hourly import CONSTANTS, WINDS, write_months, write_packed
from benchmarks._paper import paper_table
from benchmarks._skill import quiet

GERMANY = (5.5, 47, 15.5, 55.2)
CROP = "--crop " + ",".join(map(str, GERMANY))
PACKED_DAYS = 8


@contextmanager
def one_core():
    """Keep this process, and all that it starts, on one core."""
    cores = os.sched_getaffinity(0)
    os.sched_setaffinity(0, {min(cores)})
    yield
    os.sched_setaffinity(0, cores)


def wind_files(folder, months):
    return [folder / "year" / f"{name}.2D.1995{month:02}.grb" for month in range(1, months + 1) for name in WINDS]


def inputs(folder, months):
    return " ".join(str(path) for path in (*wind_files(folder, months), folder / "year" / CONSTANTS))


def drop_from_page_cache(paths):
    for path in paths:
        with path.open("rb") as file:
            os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)


def cdo_seconds(folder, months, operators):
    """Time CDO on one core. Each file is read just before, so CDO never waits for the disk."""
    seconds = 0
    for path in wind_files(folder, months):
        with path.open("rb", buffering=0) as file:
            buffer = bytearray(2**22)
            while file.readinto(buffer):
                pass
        with one_core():
            start = time.perf_counter()
            subprocess.run(["cdo", "-s", "-O", *operators, path, folder / f"cdo_{path.name[:4]}.grb"], check=True)
            seconds += time.perf_counter() - start
    return seconds


def index_box(folder):
    """Return CDO's operator for the cells of the crop."""
    whole = gridpp.open_archive(wind_files(folder, 1)[0])
    crop = gridpp.open_archive(wind_files(folder, 1)[0], crop=GERMANY)
    edges = [whole.indexes[dim].get_loc(crop[dim].values[end]) + 1 for dim in ("rlon", "rlat") for end in (0, -1)]
    return "-selindexbox," + ",".join(map(str, edges))


def fresh(line, folder, checkout=None):
    """Run a command without an earlier output or a cached index."""
    shutil.rmtree(folder / "cache", ignore_errors=True)
    shutil.rmtree(folder / "out.zarr", ignore_errors=True)
    return measured(line, folder, checkout)


def aggregate(folder):
    line = f"aggregate {inputs(folder, 12)} --hours 0-24 --workers 1 -o out.zarr"
    cdo = cdo_seconds(folder, 12, ["-daymax", index_box(folder)])
    drop_from_page_cache(wind_files(folder, 12))
    with one_core():
        from_disk = fresh(f"{line} {CROP}", folder).seconds
        ours = min(fresh(f"{line} {CROP}", folder).seconds for _ in range(2))
    print(f"a year of Germany, one core: CDO {cdo:.1f} s, aggregate {ours:.1f} s, and {from_disk:.1f} s from the disk")
    report("CDO over aggregate, Germany", cdo / ours, "at least 10")

    # CDO's days run from 00 to 23 UTC, and ours from 01 to 24 UTC.
    gusts = wind_files(folder, 1)[0]
    command = ["cdo", "-s", "-O", "-f", "nc", "-b", "F32", "-daymax", "-shifttime,-1hour", index_box(folder)]
    subprocess.run([*command, gusts, folder / "cdo.nc"], check=True)
    (theirs,) = (array for array in xr.load_dataset(folder / "cdo.nc").data_vars.values() if array.ndim > 2)
    difference = abs(theirs.squeeze().values - xr.open_zarr(folder / "out.zarr").vmax[:31].values).max()
    report("largest difference from CDO's maxima, m/s", float(difference), "0")

    cdo = cdo_seconds(folder, 12, ["-daymax"])
    drop_from_page_cache(wind_files(folder, 12))
    with one_core():
        ours = fresh(line, folder).seconds
    print(f"a year of the whole domain, one core: CDO {cdo:.1f} s, aggregate {ours:.1f} s from the disk")
    report("CDO over aggregate, whole domain", cdo / ours, "at least 2")


def packed(folder):
    write_packed(folder / "year", folder / "packed", PACKED_DAYS)
    files = sorted((folder / "packed").glob("*.bz2"))
    # Both cores are kept busy with equal work, as they are by two workers.
    start = time.perf_counter()
    unpacking = [subprocess.Popen(["bzip2", "-dc", *files], stdout=subprocess.DEVNULL) for _ in range(2)]
    for process in unpacking:
        process.wait()
    alone = (time.perf_counter() - start) / 2

    with largest_size(folder / "cache", folder / "out.zarr.partial") as sizes:
        before = os.times()
        ours = fresh(f"aggregate packed {CROP} --hours 0-24 --workers 2 -o out.zarr", folder).seconds
        after = os.times()
    busy = (after.children_user + after.children_system - before.children_user - before.children_system) / ours
    print(f"{PACKED_DAYS} packed days, two cores: bzip2 {alone:.1f} s, aggregate {ours:.1f} s")
    report("aggregate over unpacking alone", ours / alone, "at most 1.2")
    report("cores in use", busy, "about 2")
    report("most disk in use over the output's size", max(sizes) / size_of(folder / "out.zarr"), "about 1")
    afternoons = fresh(f"aggregate packed {CROP} --hours 13-18 --workers 2 -o out.zarr", folder).seconds
    report("the hours 13-18 over unpacking alone", afternoons / alone)


def size_of(*folders):
    """Return the bytes of the files below these folders. Hard links count once."""
    sizes = {}
    for folder in folders:
        for parent, _, names in os.walk(folder):
            for name in names:
                try:
                    status = Path(parent, name).stat()
                except FileNotFoundError:
                    continue
                sizes[status.st_ino] = status.st_size
    return sum(sizes.values())


@contextmanager
def largest_size(*folders):
    """Yield a list that gains the size of the folders twenty times a second."""
    sizes = []
    stop = threading.Event()

    def watch():
        while not stop.wait(0.05):
            sizes.append(size_of(*folders))

    watcher = threading.Thread(target=watch)
    watcher.start()
    yield sizes
    stop.set()
    watcher.join()


def write_model(folder):
    """Fit the default model to the paper's stations, as if they stood for whole days, and list those stations."""
    if not (folder / "model.nc").exists():
        table = paper_table(data_dir()).assign_attrs(hours="0-24")
        gridpp.fit(table, seed=1).save(folder / "model.nc")
        table[["lon", "lat", "elevation"]].reset_coords().to_dataframe().to_csv(folder / "stations.csv")


def command_lines(folder, months):
    archive = inputs(folder, months)
    products = "--quantile 0.75 --quantile 0.95 --quantile 0.99 --quantile 0.999 --threshold 14 --threshold 25"
    archive_options = " ".join(f"--archive {path}" for path in archive.split())
    return {
        "aggregate": f"aggregate {archive} {CROP} --hours 0-24 -o out.zarr",
        "predict": f"predict model.nc {archive} {CROP} {products} -o out.zarr",
        "prepare": f"prepare --stations stations.csv {archive_options} --hours 0-24 -o out.zarr",
        "climatology": f"climatology model.nc {archive} {CROP} --months 1-{months} -o out.zarr",
    }


def commands(folder):
    write_model(folder)
    cdo = cdo_seconds(folder, 2, ["-daymax", index_box(folder)])
    print(f"two months of Germany: CDO reads and reduces them in {cdo:.1f} s on one core")
    lines = command_lines(folder, 2)
    for name in ("predict", "prepare", "climatology"):
        line = f"{lines[name]} --workers 2"
        earlier = fresh(line, folder, baseline()).seconds
        expected = xr.load_dataset(folder / "out.zarr")
        ours = min(fresh(line, folder).seconds for _ in range(2))
        found = xr.load_dataset(folder / "out.zarr")
        numbers = [key for key, array in expected.data_vars.items() if array.dtype.kind == "f"]
        difference = max(np.nanmax(abs(found[key].values - expected[key].values)) for key in numbers)
        print(
            f"{name}, two workers: {earlier:.1f} s before, {ours:.1f} s now; results differ by up to {difference:.2g}"
        )
        if name == "predict":
            report("predict over CDO's reading", ours / cdo, "below 1")
        else:
            report(f"{name}, before over now", earlier / ours, "at least 5")


def scaling(folder):
    write_model(folder)
    for name in ("aggregate", "predict", "climatology"):
        costs = []
        for months in (1, 10):
            line = f"{command_lines(folder, months)[name]} --workers 2"
            drop_from_page_cache(wind_files(folder, months))
            costs.append(fresh(line, folder))
            print(f"{name}, {months} months from the disk: {costs[-1]}")
        report(f"{name}, ten months over one: time", costs[1].seconds / costs[0].seconds, "at most 11")
        report(f"{name}, ten months over one: memory", costs[1].total / costs[0].total, "at most 1.3")


PARTS = {function.__name__: function for function in (aggregate, packed, commands, scaling)}


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("parts", nargs="*", metavar="PART")
    parser.add_argument("--folder", type=Path)
    options = parser.parse_args()
    parts = [PARTS[name] for name in options.parts or PARTS]
    quiet()
    with tempfile.TemporaryDirectory() as temporary:
        folder = (options.folder or Path(temporary)).resolve()
        os.environ["GRIDPP_CACHE"] = str(folder / "cache")
        write_months(folder / "year", 12)
        fresh(f"aggregate {inputs(folder, 1)} {CROP} -o out.zarr", folder)  # compiles
        for part in parts:
            part(folder)


if __name__ == "__main__":
    main()
