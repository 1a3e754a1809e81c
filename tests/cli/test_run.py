"""The whole chain from a job file, on synthetic downloads in the form of COSMO-REA6 and DWD."""

import json
import shutil
from contextlib import nullcontext
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import rasterio
import xarray as xr
from distributed import Client

import gridpp
from tests.io.stations.dwd_files import download, geography, product
from tests.rea6 import write_rea6
from tests.simulated import simulated_archive

JOB = """
archive = "{archive}"
grid = "{grid}"
workers = 2
seed = 1

[prepare]
data = {{ gust = "../dwd" }}
hours = "13-18"
months = "12-1"

[fit]
model = "spatbhm-1"
draws = 100

[predict]
quantile = [0.5, 0.99]
threshold = 14

[climatology]
return-period = [2, 4]

[export]
return-period = 4

[[plot]]
threshold = 14
output = "maps/days.png"
"""


@pytest.fixture
def downloads(tmp_path):
    """Hourly GRIB in rea6/, the same weather as daily.nc, and DWD zips at six of its cells."""
    times = pd.date_range("2009-12-01 01:00", periods=62 * 24, freq="h")
    hourly = simulated_archive(times.size, 5, 6).assign_coords(time=times)
    rng = np.random.default_rng(1)
    weather = xr.DataArray(rng.uniform(0.4, 1.6, 62).repeat(24), {"time": times})
    hourly = hourly.assign(
        {name: (hourly[name] * weather).assign_attrs(hourly[name].attrs) for name in ("vmax", "vmean")}
    )
    write_rea6(hourly, tmp_path / "rea6")
    for path in (*(tmp_path / "rea6").iterdir(), tmp_path / "rea6"):
        path.chmod(0o555)

    afternoons = hourly.sel(time=hourly.time.dt.hour.isin(range(13, 19)))
    daily = hourly.drop_dims("time").assign(
        vmax=afternoons.vmax.resample(time="D").max(keep_attrs=True),
        vmean=afternoons.vmean.resample(time="D").mean(keep_attrs=True),
    )
    daily.drop_attrs(deep=False).to_netcdf(tmp_path / "daily.nc")
    grid = gridpp.open_archive(hourly)
    for station, (row, column) in enumerate([(0, 0), (1, 4), (2, 2), (4, 1), (3, 5), (4, 4)], start=1):
        cell = grid.isel(rlat=row, rlon=column)
        gusts = (cell.vmax.values + rng.gumbel(1, 1, times.size)).clip(0).round(1)
        site = (
            "19500101",
            round(float(cell.lon), 4),
            round(float(cell.lat), 4),
            round(float(cell.elevation)) + 9 * row,
        )
        download(tmp_path / f"dwd/{station}.zip", product(station, times, FX_911=gusts), geography(station, site))
    yield tmp_path
    (tmp_path / "rea6").chmod(0o755)


def test_hourly_grib_gives_what_daily_netcdf_does_and_finished_steps_are_skipped(run, downloads):
    before = sorted((downloads / "rea6").iterdir())
    for name, archive, grid in (
        ("a", "../rea6/*.2D.*", "../rea6/COSMO_REA6_CONST.grb"),
        ("b", "../daily.nc", "../daily.nc"),
    ):
        Path(name).mkdir()
        Path(name, "job.toml").write_text(JOB.format(archive=archive, grid=grid))
        run(f"run {name}/job.toml")
    assert sorted((downloads / "rea6").iterdir()) == before
    # GRIB holds 16 bits, and the fits differ by as little as their tables, but for a draw accepted or not.
    for name, tolerance in (("table.nc", 0.01), ("predictions.zarr", 0.05), ("climatology.zarr", 0.1)):
        ours, theirs = (xr.open_dataset(Path(folder, name)) for folder in "ab")
        assert ours.time.equals(theirs.time) and set(theirs) <= set(ours)
        for variable in theirs:
            np.testing.assert_allclose(ours[variable], theirs[variable], atol=tolerance, err_msg=variable)
    climate = xr.open_zarr("a/climatology.zarr")
    assert (climate.hours, climate.months) == ("13-18", "12-1") and climate.return_level.notnull().all()
    with rasterio.open("a/map.tif") as image:
        (value,) = next(image.sample([(float(climate.lon[2, 3]), float(climate.lat[2, 3]))]))
    assert value == pytest.approx(float(climate.return_level[1, 2, 3]), rel=0.05)
    assert json.loads(run("info rea6 --json"))["sizes"] == {"time": 1488, "rlat": 5, "rlon": 6}
    assert json.loads(run("info rea6/COSMO_REA6_CONST.grb --json"))["kind"] == "grid"

    assert run("run a/job.toml").count("already") == 7
    job = Path("a/job.toml")
    job.write_text(job.read_text().replace("[2, 4]", "[3, 4]"))
    assert "job.toml, [climatology]: climatology.zarr: it exists already" in run("run a/job.toml", 2)
    assert run("run a/job.toml --overwrite").count("already") == 4
    assert xr.open_zarr("a/climatology.zarr").return_period.values.tolist() == [3, 4]


def test_a_job_splits_years_and_cross_validates(run, small_table):
    table = small_table.isel(station=slice(4)).assign_coords(time=pd.date_range("2001-09-01", periods=200))
    table[["lon", "lat", "elevation"]].to_dataframe()[["lon", "lat", "elevation"]].to_csv("stations.csv")
    table.gust.to_pandas().to_csv("fx.csv")
    source = 'stations = "stations.csv"\ndata.gust = "fx.csv"'
    Path("job.toml").write_text(
        f'[verify]\njson = true\n[fit]\nmodel = "climatology"\n[crossval]\nworkers = 1\n'
        f'[[prepare]]\n{source}\nyears = "odd"\noutput = "train.nc"\n[[prepare]]\n{source}\nyears = "2002,2004-2009"\n'
    )
    printed = run("run job.toml")
    assert '"first": "2002-01-01"' in printed and '"climatology": "each station' in printed
    assert xr.load_dataset("train.nc").sizes["time"] == 122
    line = "prepare --stations stations.csv --data gust=fx.csv -o x.nc --years"
    assert "no day in the years 1990" in run(f"{line} 1990", 2) and "Give odd" in run(f"{line} 02-05", 2)


def test_archives_are_cropped_renamed_and_narrowed_to_a_member(run, small_model, small_archive):
    small_model.save("model.nc")
    runs = xr.concat([small_archive.vmax * 0, small_archive.vmax], pd.Index([3, 7], name="member"))
    small_archive.drop_vars("vmax").assign(peak=runs.assign_attrs(small_archive.vmax.attrs)).to_netcdf("a.nc")
    line = "predict model.nc a.nc --name vmax=peak --crop 9.5,50,10.2,50.5 --workers 1 -o out.nc"
    assert "--input-member" in run(line, 2) and "members are 3, 7" in run(f"{line} --input-member 0", 2)
    run("krige model.nc --grid a.nc --crop 9.5,50,10.2,50.5 --draws 3 --workers 1 -o fields.zarr")
    run(f"{line} --input-member 7 --fields fields.zarr")
    ours = xr.load_dataset("out.nc").gust_mean
    assert 1 < ours[0].size < 40
    part = small_archive.sel(rlat=ours.rlat, rlon=ours.rlon)
    np.testing.assert_allclose(ours, small_model.predict(part, fields="fields.zarr").mean())
    assert "west, south" in run("predict model.nc a.nc --crop 9.5,50 -o x.nc", 2)
    assert "limit" in run("krige model.nc --grid a.nc --draws 999999999 -o x.zarr", 2)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("", "no step"),
        ("[fitt]", "no step or setting fitt"),
        ("fit = 3", "must be a table"),
        ("[fit]", "[fit] needs table"),
        ('[prepare]\n[fit]\ndraws = "many"', "[fit]: Invalid value for '--draws'"),
        ("[prepare]\n[fit]\ndrawz = 3", "no setting drawz"),
        ('[prepare]\n[fit]\nmodel = ["a", "b"]', "takes one value"),
        ("[[prepare]]\n[[prepare]]", "several steps write table.nc"),
        ('archive = "C:\\Users"', "backslashes"),
    ],
)
def test_a_bad_job_is_refused_before_any_step_runs(run, text, words):
    Path("job.toml").write_text(text)
    assert words in run("run job.toml", 2)
    assert [path.name for path in Path().iterdir()] == ["job.toml"]


@pytest.mark.parametrize(
    ("flags", "variable", "expected"),
    [
        ("", "", (3, None)),
        ("", "tls://a:1", (None, "tls://a:1")),
        ("--scheduler tls://b:1", "tls://a:1", (None, "tls://b:1")),
        ("--workers 2", "tls://a:1", (2, None)),
    ],
)
def test_the_command_line_overrules_the_environment_and_that_the_file(run, monkeypatch, flags, variable, expected):
    steps = []
    monkeypatch.setattr("gridpp.cli._run._run_step", lambda _, step, *__: steps.append(step))
    monkeypatch.setenv("DASK_SCHEDULER_ADDRESS", variable)
    Path("job.toml").write_text('workers = 3\n[predict]\nmodel = "model.nc"\ninputs = "a.nc"')
    run(f"run job.toml {flags}")
    assert [(step.settings.get("workers"), step.settings.get("scheduler")) for step in steps] == [expected]


def test_a_map_follows_an_extended_prediction_unless_it_was_edited(run, small_archive, monkeypatch):
    shutil.copy(Path(__file__).parents[1] / "formats/v1/model.nc", "model.nc")
    Path("days").mkdir()
    day = str(small_archive.time.values[0])[:10]
    Path("job.toml").write_text(f'[predict]\nmodel = "model.nc"\ninputs = "days"\n[export]\ntime = "{day}"')

    def grow(step):
        small_archive.isel(time=[step]).to_netcdf(f"days/{step}.nc")

    local = dict.fromkeys(("dashboard_address", "worker_dashboard_address"), "127.0.0.1:0")
    with Client(processes=False, n_workers=1, threads_per_worker=1, **local) as client:
        monkeypatch.setattr("gridpp.cluster._client.connect", lambda *_: nullcontext(client))
        grow(0)
        run("run job.toml")
        grow(1)
        printed = run("run job.toml")
        assert "Extending" in printed and "Wrote map.tif" in printed
        with Path("map.tif").open("ab") as file:
            file.write(b"edited")
        grow(2)
        assert "map.tif exists" in run("run job.toml", 2)
    assert xr.open_zarr("predictions.zarr").sizes["time"] == 3
