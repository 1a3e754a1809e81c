"""The largest error of the tiles' conditional covariance, over all pairs of cells of the German grid."""

import numpy as np

from benchmarks._common import data_dir, report
from benchmarks._dense import covariance_three_halves as covariance
from benchmarks._dense import real_points
from gridpp.spatial._kernels import Matern
from gridpp.spatial._plans import planning_factor, tile_plan


def largest_error(plan, kernel):
    """Propagate the sampler's covariance block by block, which involves no Monte Carlo noise."""
    order = np.concatenate([members[halo:] for members, halo in plan.steps()])
    points, position, n = plan.points[:, order], np.argsort(order), plan.stations
    free, done = np.empty((order.size, order.size), dtype=np.float32), 0
    for members, h in plan.steps():
        halo, end = position[members[:h]], done + members.size - h
        joint = covariance(kernel, plan.points[:, members], plan.points[:, members])
        weights = np.linalg.solve(joint[:h, :h], joint[:h, h:]).T
        rows = weights.astype(np.float32) @ free[halo, :done]
        free[done:end, :done], free[:done, done:end] = rows, rows.T
        free[done:end, done:end] = joint[h:, h:] + (rows[:, halo] - weights @ joint[:h, :h]) @ weights.T
        done = end
    # Conditioning maps a field x to x − W'x[:n], and the stations' own block has no error.
    cross = covariance(kernel, points[:, :n], points)
    kriging, error = np.linalg.solve(cross[:, :n], cross), free[:n] - cross
    left, right = np.vstack([kriging, error]).astype(np.float32), np.vstack([error, kriging]).astype(np.float32)
    worst = 0.0
    for start in range(n, order.size, 200):
        rows, columns = slice(start, start + 200), slice(n, start + 200)
        exact = covariance(kernel, points[:, rows], points[:, columns])
        worst = max(worst, np.abs(free[rows, columns] - left[:, rows].T @ right[:, columns] - exact).max())
    return worst


def main():
    stations, targets = real_points(data_dir())
    for factor, ranges in ((182, (30, 60, 120, 300)), (110, (30,)), (260, (30,))):
        plan = tile_plan(stations, targets, 1.5, planning_factor(factor))
        for range_km in ranges:
            error = largest_error(plan, Matern(1.5, range_km, 1, factor))
            report(f"range {range_km} km, elevation factor {factor}", f"{error:.3f}", "at most 0.04")


if __name__ == "__main__":
    main()
