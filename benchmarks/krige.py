"""Conditional draws against plain NumPy, and kriging against GSTools, on one core and the real grid.

python -m benchmarks.krige
"""

import numpy as np
from scipy.linalg import cholesky, solve_triangular
from threadpoolctl import threadpool_limits

from benchmarks._common import best_time, data_dir, real_points, report
from benchmarks._dense import correlation_32, gstools_moments
from gridpp.spatial._kernels import Matern
from gridpp.spatial._kriging import krige
from gridpp.spatial._plans import planning_factor, slice_plan, tile_plan
from gridpp.spatial._simulation import draw_conditional

KERNEL = Matern(1.5, range_km=38, sill=0.69, elevation_factor=182)
ROWS = 5


def plain_slices(kernel, stations, values, cells, noise):
    """The paper's scheme: each slice of rows is drawn given the stations and the slice before it."""
    field, given, known = [], stations, values / kernel.sill
    for top in range(0, cells.shape[1], ROWS):
        block = cells[:, top : top + ROWS].reshape(4, -1)
        factor = _cholesky(correlation_32(kernel, given, given))
        cross = solve_triangular(factor, correlation_32(kernel, given, block), lower=True, check_finite=False)
        mean = solve_triangular(factor, known, lower=True, check_finite=False) @ cross
        spread = _cholesky(correlation_32(kernel, block, block) - cross.T @ cross)
        field.append(mean + spread @ noise[top : top + ROWS].ravel())
        given, known = np.hstack([stations, block]), np.concatenate([values / kernel.sill, field[-1]])
    return kernel.sill * np.concatenate(field)


def _cholesky(matrix):
    matrix[np.diag_indices_from(matrix)] += 1e-10
    return cholesky(matrix.T, lower=True, overwrite_a=True, check_finite=False)


def main():
    stations, cells = real_points(data_dir())
    targets, n = cells.reshape(4, -1), stations.shape[1]
    rng = np.random.default_rng(0)
    values = KERNEL.sill * KERNEL.cholesky(stations) @ rng.standard_normal(n)
    noise = rng.standard_normal(n + targets.shape[1])

    def plan():
        return tile_plan(stations, targets, KERNEL.smoothness, planning_factor(KERNEL.elevation_factor))

    tiles = plan()
    slices = slice_plan(stations, targets, np.indices(cells.shape[1:])[0].ravel(), ROWS, ROWS)
    plain = best_time(lambda: plain_slices(KERNEL, stations, values, cells, noise[n:].reshape(cells.shape[1:])))
    tiled = best_time(lambda: draw_conditional(tiles, KERNEL, values, noise), 10)
    report("a field by slices in plain NumPy (s)", plain)
    report("a field by slices (s)", best_time(lambda: draw_conditional(slices, KERNEL, values, noise)))
    report("a field by tiles (s)", tiled)
    report("the tiles' plan, which draws share (s)", best_time(plan, 1))
    report("tiles against plain slices (times faster)", plain / tiled, "at least 10")

    problem = KERNEL, stations, values, targets
    difference = np.abs(np.subtract(krige(*problem), gstools_moments(*problem))).max()
    theirs, ours = best_time(lambda: gstools_moments(*problem)), best_time(lambda: krige(*problem), 20)
    report("kriging mean and variance by GSTools (s)", theirs)
    report("kriging mean and variance (s)", ours)
    report("kriging against GSTools (times faster)", theirs / ours, "at least 20")
    report("largest difference from GSTools", difference, "at most 1e-6")


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
