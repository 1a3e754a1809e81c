"""The jobs from Python, against their commands. This process stands in for the cluster."""

import inspect
import json
import subprocess
import sys
from contextlib import nullcontext
from datetime import timedelta
from pathlib import Path

import dask
import numpy as np
import pytest
import shapely
import xarray as xr

import gridpp
from gridpp import jobs
from gridpp.cli._main import main
from tests.ensembles import ensemble_table
from tests.simulated import simulated_archive, simulated_table

pytestmark = pytest.mark.filterwarnings("ignore:.*(extrapolated|training range):gridpp.GridppWarning")

#: For each job, the fewest arguments that it needs.
NEEDED = {
    "aggregate": {"data": "hours.nc"},
    "krige": {"model": "model.nc", "grid": "archive.nc", "draws": 5},
    "predict": {"model": "model.nc", "data": "archive.nc"},
    "climatology": {"model": "model.nc", "data": "archive.nc"},
    "crossval": {"train": "train.nc", "test": "test.nc"},
    "rolling": {"table": "ensemble.nc", "model": "gma", "window": 15},
}
#: For each job, further arguments in forms that the parser would never give, and the command that means the same.
SAME = {
    "aggregate": ({"hours": "0-24", "min_values": np.int64(20)}, "hours.nc --hours 0-24 --min-values 20"),
    "krige": (
        {"crop": [0, 40, 30, 60], "seed": np.int64(2), "model": Path("model.nc")},
        "model.nc --grid archive.nc --draws 5 --crop 0,40,30,60 --seed 2",
    ),
    "predict": (
        {"data": [Path("named.nc")], "names": {"vmax": "gusts"}, "quantiles": np.array([0.9, 0.5]), "thresholds": 14},
        "model.nc named.nc --name vmax=gusts --quantile 0.9 --quantile 0.5 --threshold 14",
    ),
    "climatology": (
        {"data": "years.nc", "return_periods": (2, 5), "months": "1-12", "draws": 8, "crop": Path("region.json")},
        "model.nc years.nc --return-period 2 --return-period 5 --months 1-12 --draws 8 --crop region.json",
    ),
    "crossval": (
        {"model": "constmod-4", "folds": 3, "draws": 30, "thresholds": [14], "keep_faults": True},
        "train.nc --test test.nc --model constmod-4 --folds 3 --draws 30 --threshold 14 --keep-faults",
    ),
    "rolling": (
        {"target": "temperature", "lag": 2, "withhold": ("001", "002"), "quantiles": 0.5, "end": "2020-01-19"},
        "ensemble.nc --model gma --window 15 --target temperature --lag 2 --withhold 001,002 --quantile 0.5 "
        "--end 2020-01-19",
    ),
}


class Cluster:
    """Runs the units one by one, and interrupts the job once `limit` of them have finished."""

    def __init__(self):
        self.ran = []
        self.limit = None
        self.starts = 0

    def connect(self, *_):
        self.starts += 1
        return nullcontext(self)

    def nthreads(self):
        return {"worker": 1}

    def run_units(self, client, units, finished, label, **_):
        for name, task in units:
            finished(name, task.compute())
            self.ran.append((label, str(name)))
            if len(self.ran) == self.limit:
                raise Interrupted


class Interrupted(BaseException):
    pass


@pytest.fixture(scope="module")
def originals(tmp_path_factory, small_model):
    folder = tmp_path_factory.mktemp("jobs")
    small_model.save(folder / "model.nc")
    simulated_archive(10).to_netcdf(folder / "archive.nc")
    simulated_archive(10).rename(vmax="gusts").to_netcdf(folder / "named.nc")
    hours = xr.date_range("2001-01-01 01:00", periods=240, freq="h")
    simulated_archive(240, 2, 2).assign_coords(time=hours).to_netcdf(folder / "hours.nc")
    days = xr.date_range("2001-01-01", "2003-12-31")
    simulated_archive(days.size, 2, 2).assign_coords(time=days).to_netcdf(folder / "years.nc")
    (folder / "region.json").write_text(shapely.to_geojson(shapely.box(0, 40, 30, 60)))
    table = simulated_table(6, 240)
    table.head(time=120).to_netcdf(folder / "train.nc")
    table.tail(time=120).to_netcdf(folder / "test.nc")
    ensemble_table(20, 20).to_netcdf(folder / "ensemble.nc")
    return folder


@pytest.fixture
def folder(originals, tmp_path, monkeypatch):
    """A working folder with the inputs."""
    for path in originals.iterdir():
        (tmp_path / path.name).write_bytes(path.read_bytes())
    monkeypatch.chdir(tmp_path)
    return tmp_path


@pytest.fixture
def cluster(folder, monkeypatch):
    cluster = Cluster()
    monkeypatch.setattr("gridpp.cluster._client.connect", cluster.connect)
    monkeypatch.setattr("gridpp.cluster._progress.run_units", cluster.run_units)
    # Small units give each job several.
    monkeypatch.setattr("gridpp.forecast._units.MOST_STEPS", 4)
    monkeypatch.setattr("gridpp.forecast._fields._CELLS_PER_TASK", 200)
    monkeypatch.setattr("gridpp.io.archives._daily._MOST_DAYS", 4)
    monkeypatch.setattr("gridpp.io.archives._layout.CHUNK_VALUES", 4 * 99)
    monkeypatch.setattr("gridpp.models.gumbel.climatology._units.SPAN_DAYS", 366)
    with dask.config.set(scheduler="synchronous"):
        yield cluster


def call(name, output, **changes):
    return getattr(jobs, name)(**NEEDED[name] | {"output": output} | changes)


def command(name, line, output):
    with pytest.raises(SystemExit) as stop:
        main([name, *line.split(), "-o", output, "--debug"])
    assert stop.value.code == 0


@pytest.mark.parametrize("first", ["python", "command"])
@pytest.mark.parametrize("name", jobs.__all__)
def test_either_continues_the_other_and_equals_one_run(cluster, capsys, name, first):
    arguments, line = SAME[name]
    ways = [lambda: call(name, "out.nc", **arguments), lambda: command(name, line, "out.nc")]
    begin, go_on = ways if first == "python" else reversed(ways)
    assert call(name, "whole.nc", **arguments) == Path("whole.nc")
    every_unit = cluster.ran
    assert len(every_unit) >= 3

    cluster.ran = []
    cluster.limit = 2
    with pytest.raises(Interrupted):
        begin()
    assert not Path("out.nc").exists()
    go_on()
    assert "Skipping 2 of" in capsys.readouterr().out
    assert cluster.ran == every_unit
    xr.testing.assert_identical(xr.load_dataset("out.nc"), xr.load_dataset("whole.nc"))  # with the job's id
    assert not Path("out.nc.partial").exists()

    begin()
    assert "already holds" in capsys.readouterr().out


@pytest.mark.parametrize("name", jobs.__all__)
def test_a_function_has_its_commands_options_and_defaults(name):
    renamed = {"inputs": "data", "name": "names", "quantile": "quantiles", "threshold": "thresholds"}
    renamed["return_period"] = "return_periods"
    function = getattr(jobs, name)
    ours = inspect.signature(function).parameters
    theirs = inspect.signature(getattr(sys.modules[f"gridpp.cli._{name}"], name)).parameters
    assert set(ours) == {renamed.get(key, key) for key in theirs}
    for key, option in theirs.items():
        default = ours[renamed.get(key, key)].default
        assert str(None if default == () else default) == str(option.default), key
    assert [key for key in ours if f"\n        {key}: " not in function.__doc__] == []


@pytest.mark.parametrize(
    ("name", "changes", "words"),
    [
        ("krige", {"draws": 0}, "draws must be a whole number"),
        ("krige", {"draws": 10**9}, "above the limit"),
        ("krige", {"grid": None}, "grid must be a path"),
        ("krige", {"scheme": "rows"}, "tiles or slices"),
        ("krige", {"halo_rows": -1}, "halo_rows"),
        ("krige", {"output": "out.txt"}, "suffix"),
        ("krige", {"output": ""}, "it is empty"),
        ("predict", {"model": "absent.nc"}, "no such file"),
        ("predict", {"data": xr.Dataset({"vmax": 1})}, "of type Dataset"),
        ("predict", {"data": []}, "empty list"),
        ("predict", {"data": ["archive.nc", 3]}, "each entry of data"),
        ("predict", {"output": "archive.nc", "overwrite": True}, "also an input"),
        ("predict", {"quantiles": [99]}, "between 0 and 1"),
        ("predict", {"thresholds": "high"}, "finite number"),
        ("predict", {"members": 2.5}, "members"),
        ("predict", {"seed": -1}, "seed"),
        ("predict", {"names": ["vmax=gusts"]}, "names maps"),
        ("predict", {"crop": (1, 2, 3)}, "west, south, east, north"),
        ("predict", {"crop": (5, 60, 10, 50)}, "Check the order"),
        ("predict", {"crop": shapely.box(0, 40, 30, 60)}, "GeoJSON file"),
        ("predict", {"input_member": "first"}, "input_member"),
        ("predict", {"overwrite": "no"}, "True or False"),
        ("predict", {"workers": 0}, "workers"),
        ("predict", {"scheduler": 8786}, "an address"),
        ("predict", {"workers": 1, "scheduler": "unused"}, "only one"),
        ("climatology", {"return_periods": 0.5}, "return periods must lie"),
        ("climatology", {"by": "week"}, "week"),
        ("climatology", {"months": [5, 6]}, "months must be text"),
        ("climatology", {"classes": "storm"}, "classes must be"),
        ("crossval", {"folds": 1}, "at least 2"),
        ("crossval", {"model": gridpp.GumbelSpec()}, "preset's name"),
        ("crossval", {"model": "best"}, "Choose from"),
        ("crossval", {"target": None}, "target must be text"),
        ("rolling", {"window": timedelta(days=3)}, "a duration such as"),
        ("rolling", {"window": "3 weeks", "target": "temperature"}, "a duration such as"),
        ("rolling", {"lag": 0}, "at least 1"),
        ("rolling", {"start": 2020}, "start must be text"),
        ("rolling", {"withhold": None}, "station's id"),
        ("rolling", {"grid": "archive.nc"}, "go with an archive"),
    ],
)
def test_a_bad_argument_is_refused_before_any_work(cluster, folder, name, changes, words):
    before = sorted(folder.iterdir())
    with pytest.raises(gridpp.InputError, match=words):
        call(name, **{"output": "out.nc"} | changes)
    assert cluster.starts == 0
    assert sorted(folder.iterdir()) == before


def test_a_climatology_warns_of_gaps_and_may_have_no_thresholds(cluster):
    archive = simulated_archive(61, 2, 2)
    archive.vmax[:30, 0, 0] = np.nan
    archive.to_netcdf("gaps.nc")
    with pytest.warns(gridpp.GridppWarning, match="1 of 4 values are missing"):
        output = jobs.climatology("model.nc", "gaps.nc", "out.nc", thresholds=[], return_periods=[2], draws=8)
    assert json.loads(xr.load_dataset(output).settings)["thresholds"] == []


def test_a_job_runs_on_its_own_workers_and_expands_the_home_folder(folder, small_model, monkeypatch):
    monkeypatch.setenv("HOME", str(folder))
    output = jobs.predict("~/model.nc", "~/archive.nc", "~/out.zarr", thresholds=[14], workers=1)
    assert output == folder / "out.zarr"
    xr.testing.assert_equal(xr.load_dataset(output), small_model.predict("archive.nc").to_dataset(thresholds=[14]))


def test_the_package_is_light_and_its_names_stay_functions():
    script = """
import inspect, sys, gridpp.jobs
assert not {"numpy", "xarray", "dask"} & set(sys.modules)
assert dir(gridpp.jobs) == ["aggregate", "climatology", "crossval", "krige", "predict", "rolling"]
for _ in range(2):  # the first round imports the modules
    assert all(inspect.isfunction(getattr(gridpp.jobs, name)) for name in gridpp.jobs.__all__)
"""
    subprocess.run([sys.executable, "-c", script], check=True)
