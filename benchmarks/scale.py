"""How the commands' time and memory grow with the archive, the workers and the grid. All input is synthetic.

python -m benchmarks.scale length | workers | domain [--model PRESET_OR_FILE] [--posterior N] [sizes]
"""

import argparse
import shutil
import tempfile
from pathlib import Path

import gridpp
from benchmarks._commands import measured, rotated_grid, write_archive
from benchmarks._common import report
from gridpp.demo import _synthetic

PRODUCTS = "--quantile 0.75 --quantile 0.95 --quantile 0.99 --quantile 0.999 --threshold 14 --threshold 25"


def length(folder, options):
    costs = {"predict": [], "climatology": []}
    for steps in options.steps:
        write_archive(folder / "days", _synthetic.grid(), steps)
        for command, more in (("predict", PRODUCTS), ("climatology", f"--months 1-12 --draws {options.climate_draws}")):
            line = f"{command} model.nc days --grid grid.nc {more} --workers {options.workers} -o out.zarr"
            costs[command].append(_shown(f"{command}, {steps} steps", line, folder))
        shutil.rmtree(folder / "days")
    for command, (short, long) in costs.items():
        report(f"{command}: time, long over short", long.seconds / short.seconds, "at most 11")
        report(f"{command}: peak memory, long over short", long.total / short.total, "at most 1.3")


def workers(folder, options):
    line = f"krige model.nc --grid grid.nc --draws {options.draws or 400} -o out.zarr --workers "
    one, two = (_shown(f"krige on {count}", line + str(count), folder) for count in (1, 2))
    report("krige: two workers over one, start-up included", one.seconds / two.seconds, "at least 1.7")


def domain(folder, options):
    costs = {"krige": [], "predict": []}
    for halving in options.halvings:
        grid = rotated_grid(options.rows // 2**halving, options.columns // 2**halving)
        grid.to_netcdf(folder / "domain.nc")
        write_archive(folder / "days", grid, options.days)
        for command, more in (("krige", f"--draws {options.draws or 4}"), ("predict", f"days {PRODUCTS}")):
            line = f"{command} model.nc {more} --grid domain.nc --workers {options.workers} -o out.zarr"
            costs[command].append((grid.HSURF.size, _shown(f"{command}, {grid.HSURF.size} cells", line, folder)))
        shutil.rmtree(folder / "days")
    for command, found in costs.items():
        (few, small), (many, large) = found[0], found[-1]
        report(f"{command}: a worker's peak memory in GB", max(cost.worker for _, cost in found) / 1e9, "at most 2")
        if many != few:
            report(f"{command}: time, large over small", large.seconds / small.seconds, f"about {many / few:.2g}")


def _shown(label, line, folder):
    cost = measured(line, folder)
    sizes = [path.stat().st_size for path in (folder / "out.zarr").rglob("*") if path.is_file()]
    print(f"{label}: {cost}; {len(sizes)} files of {sum(sizes) / 1e9:.2f} GB", flush=True)
    shutil.rmtree(folder / "out.zarr")
    return cost


def main():
    parts = {part.__name__: part for part in (length, workers, domain)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=parts)
    parser.add_argument("--model", default="spatbhm-2b", help="a model's file, or a preset to fit to 60 stations")
    parser.add_argument("--posterior", type=int, default=40, help="posterior draws of that fit")
    parser.add_argument("--workers", type=int, default=2)
    parser.add_argument("--steps", type=int, nargs=2, default=[912, 9131])
    parser.add_argument("--climate-draws", type=int, default=16)
    parser.add_argument("--draws", type=int, help="for krige; by default 400 for workers and 4 for domain")
    parser.add_argument("--rows", type=int, default=824)
    parser.add_argument("--columns", type=int, default=848)
    parser.add_argument("--halvings", type=int, nargs="+", default=[1, 0], help="of both sides of the domain")
    parser.add_argument("--days", type=int, default=30)
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as name:
        folder, grid = Path(name), _synthetic.grid()
        grid.to_netcdf(folder / "grid.nc")
        if Path(options.model).exists():
            shutil.copyfile(options.model, folder / "model.nc")
        else:
            table = _synthetic.table(grid, _synthetic.archive(grid, 365), 60)
            gridpp.fit(table, options.model, draws=options.posterior).save(folder / "model.nc")
        parts[options.part](folder, options)


if __name__ == "__main__":
    main()
