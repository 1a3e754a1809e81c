from pathlib import Path

import matplotlib.image
import pytest
from matplotlib.figure import Figure
from matplotlib.text import Text

import gridpp
from gridpp.plot._files import plot_file

STORED = Path(__file__).parents[1] / "formats" / "v1"


@pytest.mark.parametrize("name", ["table.nc", "model.nc", "fields.zarr", "at_stations.nc", "on_grid.nc", "archive.nc"])
def test_every_kind_of_file_is_mapped(tmp_path, name):
    plot_file(STORED / name, tmp_path / "map.png")
    assert matplotlib.image.imread(tmp_path / "map.png")[..., :3].std() > 0.05
    with pytest.raises(gridpp.InputError, match="overwrite"):
        plot_file(STORED / name, tmp_path / "map.png")


def test_an_unknown_choice_is_answered_with_the_valid_ones(tmp_path):
    with pytest.raises(gridpp.InputError, match=r"0\.9"):
        plot_file(STORED / "on_grid.nc", tmp_path / "map.png", quantile=0.5)
    assert not list(tmp_path.iterdir())


def test_a_map_names_its_day_its_units_and_synthetic_data(small_model, small_archive):
    mean = small_model.predict(small_archive).mean()
    ax = gridpp.plot_map(mean.isel(time=2), ax=Figure().add_subplot())
    words = " ".join(text.get_text() for text in ax.figure.findobj(Text))
    assert all(word in words for word in ("2010-09-03", "m/s", "Synthetic"))
    with pytest.raises(gridpp.InputError, match="time"):
        gridpp.plot_map(mean)
