"""The largest error in the covariance of `tiles` fields, over all pairs of cells of the real grid.

Nothing is sampled: the covariance that a plan implies is propagated block by block. It needs 2 GB.

python -m benchmarks.tiles_accuracy
"""

from functools import cache

import numpy as np
from scipy.linalg import solve

from benchmarks._common import data_dir, real_points, report
from benchmarks._dense import correlation_32
from gridpp._threads import single_blas_thread
from gridpp.spatial._kernels import Matern
from gridpp.spatial._plans import planning_factor, tile_plan

CASES = [(30, 182), (60, 182), (120, 182), (300, 182), (30, 110), (30, 260)]  # range (km), elevation factor


def free_covariance(plan, kernel):
    """The points in the order of drawing, and their covariance before conditioning on the stations."""
    order = np.concatenate([members[halo:] for members, halo in plan.steps()])
    points, rank = plan.points[:, order], np.argsort(order)
    implied, done = np.empty((order.size, order.size), "float32"), 0
    for members, halo in plan.steps():
        local = correlation_32(kernel, plan.points[:, members], plan.points[:, members])
        given, stop = rank[members[:halo]], done + members.size - halo
        own = local[halo:, halo:]
        if halo:
            weights = np.linalg.solve(local[:halo, :halo], local[:halo, halo:]).T
            cross = weights.astype("float32") @ implied[given, :done]
            implied[done:stop, :done], implied[:done, done:stop] = cross, cross.T
            own = own + (cross[:, given] - local[halo:, :halo]) @ weights.T
        implied[done:stop, done:stop], done = own, stop
    return points, implied


def largest_error(plan, kernel):
    """As a share of the field's variance, for smoothness 3/2."""
    points, implied = free_covariance(plan, kernel)
    n = plan.stations
    exact = correlation_32(kernel, points[:, :n], points)
    # With kriging weights W, and the free field's error D whose station rows are E, conditioning
    # leaves D − WᵀE − EᵀW, because the stations' own block is exact.
    weights, misfit = solve(exact[:, :n], exact, assume_a="pos"), implied[:n] - exact
    left, right = np.vstack([weights, misfit], dtype="float32"), np.vstack([misfit, weights], dtype="float32")
    worst = 0.0
    for start in range(n, len(implied), 128):
        rows, columns = slice(start, start + 128), slice(n, start + 128)
        error = implied[rows, columns] - left[:, rows].T @ right[:, columns]
        worst = max(worst, np.abs(error - correlation_32(kernel, points[:, rows], points[:, columns])).max())
    return worst


def main():
    stations, cells = real_points(data_dir())
    plan = cache(lambda factor: tile_plan(stations, cells.reshape(4, -1), 1.5, factor))
    for range_km, factor in CASES:
        error = largest_error(plan(planning_factor(factor)), Matern(1.5, range_km, elevation_factor=factor))
        report(f"largest error, range {range_km} km, elevation factor {factor}", error, "at most 0.04")


if __name__ == "__main__":
    with single_blas_thread():
        main()
