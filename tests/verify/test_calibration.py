import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.optimize import linprog

from gridpp import verify


def test_niamey_decomposition_is_the_published_one(data_dir):
    data = pd.read_csv(data_dir / "scores_niamey" / "precip.csv").to_xarray()
    parts = verify.brier_decomposition(data.EMOS, data.obs)
    assert [float(f"{float(part):.3g}") for part in parts.values()] == [0.232, 0.0183, 0.0305, 0.244]


def least_isotonic_loss(q, y, level):
    """The linear programme in one value for each distinct forecast, and the errors' two signs."""
    values, group = np.unique(q, return_inverse=True)
    k, n = values.size, y.size
    cost = np.concatenate([np.zeros(k), np.full(n, level), np.full(n, 1 - level)]) / n
    rising = np.hstack([-np.diff(np.eye(k), axis=0), np.zeros((k - 1, 2 * n))])
    fits = np.hstack([np.eye(k)[group], np.eye(n), -np.eye(n)])
    return linprog(cost, rising, np.zeros(k - 1), fits, y, [(None, None)] * k + [(0, None)] * (2 * n)).fun


@pytest.mark.parametrize("seed", range(12))
def test_quantile_decomposition_equals_a_linear_programme(seed):
    rng = np.random.default_rng(seed)
    level, digits = [0.01, 0.5, 0.75, 0.999][seed % 4], seed % 3
    q = rng.normal(0, 2, 80).round(digits)
    y = (0.6 * q + rng.gumbel(size=80)).round(digits)
    parts = verify.quantile_decomposition(xr.DataArray(q), xr.DataArray(y), level=level)
    assert parts.score - parts.miscalibration == pytest.approx(least_isotonic_loss(q, y, level), abs=1e-9)
    assert parts.uncertainty == pytest.approx(least_isotonic_loss(0 * q, y, level))
    assert parts.score == pytest.approx(parts.miscalibration - parts.resolution + parts.uncertainty)


def test_brier_decomposition_equals_murphys_where_frequencies_rise():
    p = xr.DataArray(np.repeat([[0.1, 0.5], [0.9, 0.9]], 10, axis=1), dims=("station", "time"))
    event = xr.DataArray([[1] * 2 + [0] * 8 + [1] * 8 + [0] * 2] * 2, dims=p.dims)
    parts = verify.brier_decomposition(p, event, dim="time")
    np.testing.assert_allclose(parts.miscalibration, [(0.1**2 + 0.3**2) / 2, 0.4**2])
    np.testing.assert_allclose(parts.resolution, [0.3**2, 0], atol=1e-12)
    np.testing.assert_allclose(parts.uncertainty, 0.25)
