"""What the benchmarks share."""

import os
import sys
import timeit
from pathlib import Path


def data_dir():
    return Path(os.environ.get("GRIDPP_DATA") or sys.exit("Set GRIDPP_DATA to the folder of real data."))


def best_time(f, repeats):
    return min(timeit.repeat(f, number=1, repeat=repeats))


def report(label, value, target):
    print(f"{label}: {value} (target: {target})", flush=True)
