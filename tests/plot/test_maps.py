import numpy as np
import pyproj
import pytest
import xarray as xr
from matplotlib.figure import Figure

from gridpp._errors import InputError
from gridpp.io._format import DATA_NOTE
from gridpp.plot._maps import plot_map


@pytest.fixture
def ax():
    return Figure().add_subplot()


@pytest.fixture
def field():
    coords = {"latitude": np.linspace(55, 47, 9), "longitude": np.linspace(5, 15, 11)}
    return xr.DataArray(np.linspace(0.1, 0.4, 99).reshape(9, 11), coords, name="gust_exceedance")


def dots(lon, lat):
    return xr.DataArray(np.arange(len(lon)), {"lon": ("station", lon), "lat": ("station", lat)}, "station")


def test_labels_and_colours(field, ax):
    field = field.assign_coords(time=np.datetime64("2010-09-15"), threshold=((), 25.0, {"units": "m s-1"}))
    plot_map(field.assign_attrs({"long_name": "chance", "units": "1", DATA_NOTE: "Invented."}), ax=ax)
    assert (ax.get_title(), ax.get_xlabel()) == ("2010-09-15, threshold 25 m/s", "Invented.")
    assert ax.collections[0].get_clim() == (0, 0.4)
    assert ax.collections[0].colorbar.ax.get_ylabel() == "chance"
    assert "10°E" in [label.get_text() for label in ax.get_xticklabels()]


@pytest.mark.parametrize("lon", [[7.9, 13.4], [178.0, -177.0], [358.0, 3.0]])
def test_distances_are_true(ax, lon):
    first, second = plot_map(dots(lon, [50, 54]), ax=ax).collections[0].get_offsets()
    true = pyproj.Geod(ellps="WGS84").inv(lon[0], 50, lon[1], 54)[2] / 1000
    assert np.hypot(*(first - second)) == pytest.approx(true, rel=0.005)


def test_cape_arkona_is_on_the_coast_and_the_zugspitze_on_the_border(ax):
    plot_map(dots([13.43, 10.985], [54.68, 47.42]), ax=ax)
    for place, line in zip(ax.collections[0].get_offsets().data, ax.lines, strict=True):
        assert np.nanmin(np.hypot(*(line.get_xydata() - place).T)) < 5


@pytest.mark.parametrize(
    "change",
    [lambda f: f * np.nan, lambda f: f * 0, lambda f: f[:1], lambda f: f[0, 0], lambda f: f.T.expand_dims(draw=[3])],
)
def test_odd_fields_are_drawn(field, ax, change):
    plot_map(change(field), ax=ax).figure.draw_without_rendering()


def test_unusable_fields_are_refused(field, ax):
    with pytest.raises(InputError, match=r"isel\(time=0\)"):
        plot_map(field.expand_dims(time=2), ax=ax)
    with pytest.raises(InputError, match="no coordinates lon and lat"):
        plot_map(field.drop_vars("latitude"), ax=ax)
    with pytest.raises(InputError, match="Select a variable"):
        plot_map(field.to_dataset(), ax=ax)
