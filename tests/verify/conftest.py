import pytest
import xarray as xr

from gridpp import verify
from tests.simulated import simulated_table


@pytest.fixture(scope="session")
def split():
    table = simulated_table(stations=8, days=400, missing=0.05)
    names = ["<script>alert(1)</script>", "Söhne & $x^$", *"CDEFGH"]
    table = table.assign_coords(name=("station", names))
    next_year = xr.date_range("2002-05-01", periods=200)
    return table.isel(time=slice(200)), table.isel(time=slice(200, None)).assign_coords(time=next_year)


@pytest.fixture(scope="session")
def validated(split):
    names = ("spatbhm-2b", "constmod-4", "locmod", "climatology")
    return {name: verify.crossval(*split, name, thresholds=[14, 18, 60], quantiles=[0.1, 0.9]) for name in names}
