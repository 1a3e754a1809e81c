"""One core's speed on the German grid: a joint field against plain NumPy slices, and kriging against GSTools."""

import gstools
import numpy as np
from scipy.linalg import solve_triangular

from benchmarks._common import best_time, data_dir, report
from benchmarks._dense import covariance_three_halves as covariance
from benchmarks._dense import gstools_krige, real_points
from gridpp._threads import single_blas_thread
from gridpp.spatial._kernels import Matern
from gridpp.spatial._kriging import krige
from gridpp.spatial._plans import planning_factor, slice_plan, tile_plan
from gridpp.spatial._simulation import draw_conditional

COLUMNS = 121


def plain_slices(kernel, stations, values, targets, rng):
    """The paper's scheme: five rows at a time, given the stations and the five rows before."""
    given, known, field = stations, values, []
    for start in range(0, targets.shape[1], 5 * COLUMNS):
        block = targets[:, start : start + 5 * COLUMNS]
        root = np.linalg.cholesky(covariance(kernel, given, given))
        white = solve_triangular(root, covariance(kernel, given, block), lower=True)
        spread = np.linalg.cholesky(covariance(kernel, block, block) - white.T @ white)
        field.append(solve_triangular(root, known, lower=True) @ white + spread @ rng.standard_normal(len(spread)))
        given, known = np.hstack([stations, block]), np.concatenate([values, field[-1]])
    return np.concatenate(field)


def main():
    gstools.config.NUM_THREADS = 1
    (stations, targets), kernel, rng = real_points(data_dir()), Matern(1.5, 38, 0.69, 182), np.random.default_rng(0)
    values = rng.normal(0, 0.69, stations.shape[1])
    case, noise = (kernel, stations, values, targets), rng.standard_normal(stations.shape[1] + targets.shape[1])
    with single_blas_thread():
        tiles = tile_plan(stations, targets, 1.5, planning_factor(182))
        slices = slice_plan(stations, targets, np.arange(targets.shape[1]) // COLUMNS, 5, 5)
        seconds = {
            "tile plan": best_time(lambda: tile_plan(stations, targets, 1.5, planning_factor(182)), 1),
            "tiles": best_time(lambda: draw_conditional(tiles, kernel, values, noise), 5),
            "slices": best_time(lambda: draw_conditional(slices, kernel, values, noise), 2),
            "plain slices": best_time(lambda: plain_slices(*case, rng), 2),
            "kriging": best_time(lambda: krige(*case), 5),
            "GSTools": best_time(lambda: gstools_krige(*case), 3),
        }
    print(", ".join(f"{name} {value:.3f} s" for name, value in seconds.items()))
    report("plain slices over tiles", f"{seconds['plain slices'] / seconds['tiles']:.1f}", "at least 10")
    report("GSTools over kriging", f"{seconds['GSTools'] / seconds['kriging']:.1f}", "at least 20")
    difference = np.abs(np.subtract(krige(*case), gstools_krige(*case))).max()
    report("mean and variance against GSTools", f"{difference:.0e}", "at most 1e-6")


if __name__ == "__main__":
    main()
