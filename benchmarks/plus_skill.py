"""The skill of spatbhm-plus over constmod-4 at withheld stations in the evaluation years."""

import time

import gridpp
from benchmarks._common import data_dir
from benchmarks._paper import paper_table
from benchmarks._skill import HEADER, quiet, row
from gridpp import verify
from gridpp.cluster._client import connect


def main():
    quiet()
    tables = paper_table(data_dir()), paper_table(data_dir(), "evaluation")
    print(HEADER)
    with connect(2, None):
        for folds, scheme in ((8, "8 blocks"), (None, "each station")):
            reference, start = verify.crossval(*tables, "constmod-4", folds=folds), time.perf_counter()
            plus = verify.crossval(*tables, "spatbhm-plus", folds=folds)
            row(f"{scheme} ({time.perf_counter() - start:.0f} s)", plus, reference)
            row("  with --analysis", verify.crossval(*tables, "spatbhm-plus", folds=folds, analysis=True), reference)
            rounding = gridpp.preset("constmod-4").replace(rounding=True)
            row("  over a constmod-4 that knows rounding", plus, verify.crossval(*tables, rounding, folds=folds))
    print("targets: 9 (BS, QS 0.75) and 12; with --analysis 16 (BS) and 21; exceeded 4-6 and 0.6-1.5")


if __name__ == "__main__":
    main()
