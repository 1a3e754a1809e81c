import numpy as np
import pytest
import xarray as xr
from scipy import constants

from gridpp._errors import InputError
from gridpp.io._units import check_speeds, in_metres_per_second


@pytest.mark.parametrize(
    ("units", "factor"),
    [
        *[(units, 1) for units in ("", "m s**-1", "m/s", "metres per second", "m.s^-1")],
        *[(units, constants.kmh) for units in ("km/h", "km h-1", "kilometers per hour")],
        *[(units, constants.knot) for units in ("knots", "KT")],
        *[(units, constants.mph) for units in ("mph", "miles per hour")],
    ],
)
def test_speeds_are_converted_lazily(units, factor):
    speed = xr.DataArray(np.float32([10]), attrs={"units": units}).chunk()
    converted = in_metres_per_second(speed, "a.nc")
    assert converted.chunks and converted.dtype == "float32"
    np.testing.assert_allclose(converted, 10 * factor, rtol=1e-6)
    assert (converted.units, speed.units) == ("m s-1", units)


def test_other_units_are_refused():
    with pytest.raises(InputError, match=r"a\.nc: gust has units 'K'"):
        in_metres_per_second(xr.DataArray([1.0], name="gust", attrs={"units": "K"}), "a.nc")


@pytest.mark.parametrize("value", [-999, 201, np.inf, -np.inf])
def test_impossible_speeds_are_named(value):
    with pytest.raises(InputError, match=f"vmax holds {value}"):
        check_speeds(np.array([[np.nan, 3, value]]), "vmax")


@pytest.mark.parametrize("values", [[], [np.nan], [-0.01, 95]])
def test_possible_speeds_pass(values):
    check_speeds(np.array(values), "vmax")
