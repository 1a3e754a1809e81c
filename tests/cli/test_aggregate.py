"""`aggregate`, alone and in `run`, and the units of work of hourly input. This process stands in for the cluster."""

import json
import shutil
from pathlib import Path

import dask
import numpy as np
import pandas as pd
import pytest
import rioxarray  # noqa: F401
import xarray as xr

import gridpp
from gridpp import jobs
from gridpp.io.archives._grib_values import Decoder
from tests.jobs.test_interface import Cluster, Interrupted
from tests.simulated import simulated_archive

pytest.importorskip("eccodes")
from tests.rea6 import CONSTANTS, write_rea6

pytestmark = pytest.mark.filterwarnings("ignore:.*(extrapolated|training range|beyond the record):gridpp.GridppWarning")

DAYS = 22
CROP = "9.3,49.9,10.6,50.9"


@pytest.fixture(scope="module")
def hourly():
    """Synthetic winds from 20 January to 10 February."""
    times = pd.date_range("2001-01-20 01:00", periods=24 * DAYS, freq="h")
    data = simulated_archive(times.size).assign_coords(time=times)
    weather = xr.DataArray(np.random.default_rng(1).uniform(0.4, 1.6, DAYS).repeat(24), {"time": times})
    return data.assign({name: (data[name] * weather).assign_attrs(data[name].attrs) for name in ("vmax", "vmean")})


@pytest.fixture(scope="module")
def original(hourly, tmp_path_factory):
    return write_rea6(hourly, tmp_path_factory.mktemp("rea6")).parent


@pytest.fixture
def cluster(monkeypatch, run, original):
    """Reading counts as costly, so that a unit has four days. `maps` counts the winds' messages that are decoded."""
    shutil.copytree(original, "rea6")
    cluster = Cluster()
    cluster.maps = 0
    decode = Decoder.__call__

    def counted(self, records, cells):
        if CONSTANTS not in self.where:
            cluster.maps += len(records)
        return decode(self, records, cells)

    monkeypatch.setattr(Decoder, "__call__", counted)
    monkeypatch.setattr("gridpp.io.archives._daily._TASK_SECONDS", 0)
    monkeypatch.setattr("gridpp.cluster._client.connect", cluster.connect)
    monkeypatch.setattr("gridpp.cluster._progress.run_units", cluster.run_units)
    monkeypatch.setattr("gridpp.cluster._progress.wait_with_progress", lambda *_: None)
    with dask.config.set(scheduler="synchronous"):
        yield cluster


@pytest.fixture
def model(plus_model, monkeypatch, cluster):
    monkeypatch.setitem(plus_model._fitted.training, "hours", "13-18")
    plus_model.save("model.nc")


def stored(path):
    return xr.load_dataset(path).drop_attrs(deep=False)


def unit_steps(path):
    return [unit["steps"] for unit in json.loads(xr.load_dataset(path).gridpp_units)["units"]]


@pytest.mark.parametrize("output", ["daily.zarr", "daily.nc"])
def test_the_daily_archive(run, cluster, hourly, output):
    assert "Leaving out u10, v10" in run(f"aggregate rea6 --crop {CROP} --months 2-2 -o {output}")
    assert cluster.maps == 10 * 6 * 3
    daily = gridpp.open_archive(output)
    assert set(daily.data_vars) == {"vmax", "vmean", "elevation", "FR_LAND"}
    assert daily.attrs == {"hours": "13-18", "months": "2-2", "min_values": 4}

    expected = gridpp.open_archive(hourly, crop=[float(edge) for edge in CROP.split(",")]).sel(time="2001-02")
    assert expected.elevation.size < hourly.HSURF.size
    afternoons = expected.sel(time=expected.time.dt.hour.isin(range(13, 19)))
    np.testing.assert_array_equal(daily.time, pd.date_range("2001-02-01", periods=10))
    np.testing.assert_allclose(daily.vmax, afternoons.vmax.resample(time="D").max(), atol=1e-3)
    np.testing.assert_allclose(daily.vmean, afternoons.vmean.resample(time="D").mean(), atol=1e-3)
    np.testing.assert_allclose(daily.elevation, expected.elevation, atol=0.02)
    assert daily.vmax.rio.crs == expected.vmax.rio.crs

    box = [float(edge) for edge in CROP.split(",")]
    assert jobs.aggregate("rea6", output, crop=box, months="2-2") == Path(output)
    assert cluster.maps == 10 * 6 * 3


def test_a_killed_job_continues(run, cluster):
    run("aggregate rea6 --hours 0-24 --all-variables -o whole.zarr")
    assert cluster.maps == DAYS * 24 * 3
    assert {"u10", "v10"} < set(stored("whole.zarr"))
    cluster.maps = 0
    cluster.limit = len(cluster.ran) + 2
    with pytest.raises(Interrupted):
        jobs.aggregate("rea6", "out.zarr", hours="0-24", all_variables=True)
    assert not Path("out.zarr").exists()
    assert "Skipping 2 of 6" in run("aggregate rea6 --hours 0-24 --all-variables -o out.zarr")
    assert cluster.maps == DAYS * 24 * 3
    xr.testing.assert_identical(stored("out.zarr"), stored("whole.zarr"))


@pytest.mark.filterwarnings("ignore:vmax has steps for only some:gridpp.GridppWarning")
@pytest.mark.parametrize("hours", [12 * 24, 13 * 24 - 1])
def test_a_grown_archive_extends_the_daily_one_and_its_prediction(run, cluster, hourly, small_model, hours):
    small_model.save("model.nc")
    write_rea6(hourly.isel(time=slice(hours)), "grows")
    for _ in range(2):
        cluster.maps = 0
        printed = run("aggregate grows --hours 0-24 -o daily.zarr") + run("predict model.nc daily.zarr -o out.zarr")
        for path in Path("rea6").glob("*200102*"):
            shutil.copy(path, "grows")
    assert "Extending daily.zarr: keeping 12 steps, computing 10" in printed
    assert "Extending out.zarr" in printed
    assert cluster.maps <= 14 * 24 * 3
    run("aggregate rea6 --hours 0-24 -o whole.zarr")
    run("predict model.nc whole.zarr -o whole_out.zarr")
    xr.testing.assert_identical(stored("daily.zarr"), stored("whole.zarr"))
    xr.testing.assert_identical(stored("out.zarr"), stored("whole_out.zarr"))


def test_what_is_refused(run, cluster, hourly):
    run("aggregate rea6 -o daily.zarr")
    assert "nothing to aggregate" in run("aggregate daily.zarr -o again.zarr", 2)
    assert "exists already" in run("aggregate rea6 --hours 0-24 -o daily.zarr", 2)
    assert "hours is 'each'" in run("aggregate rea6 --hours each -o other.zarr", 2)
    assert "no day in months 5-10" in run("aggregate rea6 --months 5-10 -o other.zarr", 2)
    write_rea6(hourly.assign(vmax=hourly.vmax.copy(data=hourly.vmax.values + 1)), "rea6")
    assert "values have changed" in run("aggregate rea6 -o daily.zarr", 2)
    assert sorted(path.name for path in Path().iterdir()) == ["daily.zarr", "rea6"]


@pytest.mark.filterwarnings("ignore:the model compares each place:gridpp.GridppWarning")
@pytest.mark.parametrize("first", ["costly", "cheap"])
def test_units_follow_the_cost_of_reading_and_keep_their_length(run, cluster, model, monkeypatch, first):
    monkeypatch.setattr("gridpp.forecast._units.MOST_STEPS", 8)
    seconds = {"costly": (0, 100), "cheap": (100, 0)}[first]
    for pattern, task_seconds in zip(("rea6/*200101*", "rea6/*.2D.*"), seconds, strict=True):
        monkeypatch.setattr("gridpp.io.archives._daily._TASK_SECONDS", task_seconds)
        printed = run(f"predict model.nc {pattern} --grid rea6/{CONSTANTS} -o out.zarr")
    assert "Extending" in printed
    assert unit_steps("out.zarr") == ([4, 4, 4, 4, 4, 2] if first == "costly" else [8, 8, 6])
    expected = gridpp.load("model.nc").predict(gridpp.open_archive("rea6").compute()).mean()
    np.testing.assert_allclose(stored("out.zarr").gust_mean, expected, rtol=1e-6)


def test_slow_reads_are_shared_out(run, cluster, monkeypatch):
    run("aggregate rea6 -o whole.zarr")
    monkeypatch.setattr("gridpp.io.archives._daily._SLOW_SECONDS", 0)
    sizes = []

    def run_units(client, units, *arguments, **options):
        units = list(units)
        sizes.extend(len(task.dask) for _, task in units)
        cluster.run_units(client, units, *arguments, **options)

    monkeypatch.setattr("gridpp.cluster._progress.run_units", run_units)
    run("aggregate rea6 -o out.zarr")
    assert sizes[0] == 1 + 4 * 2
    xr.testing.assert_identical(stored("out.zarr"), stored("whole.zarr"))


TRAINING = """
[prepare]
stations = "stations.csv"
data = {gust = "gusts.csv"}
hours = "12-19"
[fit]
model = "constmod-4"
draws = 100
output = "fitted.nc"
[predict]
quantile = 0.9
"""
GIVEN_MODEL = """
[[predict]]
model = "model.nc"
[[predict]]
model = "model.nc"
crop = "9.8,50.3,10.6,50.9"
output = "smaller.zarr"
"""


@pytest.fixture
def observations(cluster):
    archive = gridpp.open_archive("rea6", crop=[float(edge) for edge in CROP.split(",")])
    cells = archive.isel(rlat=xr.DataArray([1, 2, 3, 2], dims="id"), rlon=xr.DataArray([1, 3, 2, 2], dims="id"))
    cells[["lon", "lat", "elevation"]].to_dataframe()[["lon", "lat", "elevation"]].to_csv("stations.csv")
    gusts = cells.vmax.resample(time="D").max().isel(time=slice(DAYS)).to_pandas()
    (gusts + np.random.default_rng(0).gumbel(size=gusts.shape)).round(1).to_csv("gusts.csv")
    cluster.maps = 0


@pytest.mark.filterwarnings("ignore::gridpp.GridppWarning")
@pytest.mark.parametrize(
    ("steps", "outputs", "hours"),
    [
        (TRAINING, ["table.nc", "predictions.zarr"], 8),
        ("[aggregate]\nall_variables = true\n" + TRAINING, ["table.nc", "predictions.zarr"], 8),
        (GIVEN_MODEL, ["predictions.zarr", "smaller.zarr"], 6),
    ],
)
def test_run_reads_the_hours_once_and_gives_the_same(run, cluster, model, observations, steps, outputs, hours):
    shared = f'archive = "rea6"\ncrop = [{CROP}]\n'
    Path("job.toml").write_text(
        "aggregate = false\n" + shared + steps[steps.index("[[" if "[[" in steps else "[prep") :]
    )
    assert "aggregate" not in run("run job.toml")
    assert cluster.maps == 2 * DAYS * hours * 3
    expected = {output: xr.load_dataset(output) for output in outputs}

    Path("job.toml").write_text(shared + steps)
    if "[aggregate]" not in steps:  # a job that was run without a daily archive is left as it is
        assert "Wrote" not in run("run job.toml")
    for path in (*Path().glob("*.zarr"), Path("table.nc")):
        shutil.rmtree(path) if path.is_dir() else path.unlink(missing_ok=True)
    cluster.maps = 0
    assert run("run job.toml --overwrite").startswith("[aggregate]")
    assert cluster.maps == DAYS * hours * 3
    for output, direct in expected.items():
        found = xr.load_dataset(output)
        xr.testing.assert_allclose(found, direct, rtol=1e-6)
        assert {key: found.attrs.get(key) for key in ("hours", "min_values")} == {
            key: direct.attrs.get(key) for key in ("hours", "min_values")
        }
    assert "Wrote" not in run("run job.toml")


@pytest.mark.filterwarnings("ignore::gridpp.GridppWarning")
def test_a_step_that_is_added_later_uses_the_same_days(run, cluster, observations):
    job = f'archive = "rea6"\ncrop = [{CROP}]\n' + TRAINING.replace("[predict]", "[[predict]]")
    Path("job.toml").write_text(job)
    run("run job.toml")
    cluster.maps = 0
    Path("job.toml").write_text(job + '[[predict]]\ncrop = "9.8,50.3,10.6,50.9"\noutput = "smaller.zarr"\n')
    assert run("run job.toml").count("Wrote") == 1
    assert cluster.maps == 0


@pytest.mark.filterwarnings("ignore::gridpp.GridppWarning")
def test_run_adds_nothing_for_one_step_or_for_days(run, cluster, model):
    Path("job.toml").write_text('archive = "rea6"\n[predict]\nmodel = "model.nc"\n')
    assert "aggregate" not in run("run job.toml")
    run("aggregate rea6 -o days.zarr")
    Path("job.toml").write_text(f'archive = "days.zarr"\ncrop = [{CROP}]\n{GIVEN_MODEL}')
    shutil.rmtree("predictions.zarr")
    assert "aggregate" not in run("run job.toml")
