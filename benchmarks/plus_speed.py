"""What spatbhm-plus costs: its fit, joint draws, predictions and a climatology."""

import time

import gridpp
from benchmarks import climatology, predict
from benchmarks._common import best_time, data_dir, report
from benchmarks._paper import paper_table
from benchmarks._skill import quiet
from gridpp.cluster._client import connect


def main():
    quiet()
    table, seconds = paper_table(data_dir()), []
    gridpp.fit(table.isel(station=slice(4), time=slice(100)))  # compiles
    for seed in range(3):
        start = time.perf_counter()
        model = gridpp.fit(table, seed=seed)
        seconds.append(f"{time.perf_counter() - start:.0f}")
    report("fit with three seeds, s", ", ".join(seconds), "at most 60")
    with connect(2, None):
        fields = model.krige(data_dir() / "germany_grid" / "grid.nc", 100)
        report("100 joint draws of all 14 fields on two workers, s", best_time(fields.compute, 1))
    predict.main(model, "at most 4")
    climatology.main(5, model)


if __name__ == "__main__":
    main()
