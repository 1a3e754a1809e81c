"""Gross errors, analyses, downscaling and crops, from the command line."""

import json
import warnings
from contextlib import nullcontext
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from distributed import Client

import gridpp
from gridpp.cli._main import main
from tests.simulated import simulated_archive

SPEC = """
preset = "constmod-4"
location = ["vmax", "vmean", "dz", "around"]
derived.around = { kind = "neighbourhood", variable = "vmax", radius_km = 80 }
"""
JOB = """
archive = "archive.nc"
[fit]
table = "table.nc"
model = "spec.toml"
draws = 100
drop-gross-errors = true
[[predict]]
crop = [9.5, 50, 10.5, 51]
output = "crop.nc"
[[predict]]
observations = "today.nc"
terrain = "fine.nc"
crop = [9.5, 50, 10.5, 51]
threshold = 14
output = "analysis.nc"
[crossval]
train = "table.nc"
test = "today.nc"
folds = 2
draws = 50
analysis = true
[export]
threshold = 14
[plot]
threshold = 14
"""


@pytest.fixture
def files(run, small_table, monkeypatch):
    """The inputs in the working folder, and one client on threads in place of a cluster for each command."""
    table = small_table.copy(deep=True)
    table.gust[2, 4] = 120
    table.to_netcdf("table.nc")
    small_table.isel(time=slice(12)).assign_coords(time=xr.date_range("2010-09-01", periods=12)).to_netcdf("today.nc")
    archive = simulated_archive(rows=15, columns=15)
    around_all = {"rlat": np.linspace(-1.8, 1.8, 15), "rlon": np.linspace(-6.8, -3.4, 15)}
    archive = archive.assign_coords({dim: archive[dim].copy(data=values) for dim, values in around_all.items()})
    archive.to_netcdf("archive.nc")
    finer = {dim: np.linspace(archive[dim].values[0], archive[dim].values[-1], 43) for dim in ("rlat", "rlon")}
    archive[["HSURF", "rotated_pole"]].interp(finer).to_netcdf("fine.nc")
    with Client(processes=False, n_workers=1, threads_per_worker=1, dashboard_address=None) as client:
        monkeypatch.setattr("gridpp.cluster._client.connect", lambda *_: nullcontext(client))
        yield


def test_a_job_with_the_options_gives_the_librarys_results(files, run):
    Path("spec.toml").write_text(SPEC)
    Path("job.toml").write_text(JOB)
    error = "120 m/s at station 00004 on 2001-05-03"
    said = run("run job.toml", stream="err")
    assert said.count(error) == 1 and "lacks" not in said and "leaves out" in said
    assert error in run("info table.nc")
    assert f"left out of training: {error}" in run("info model.nc")
    assert json.loads(run("info today.nc --json"))["gross_errors"] == []

    model = gridpp.load("model.nc")
    for output, options in (("crop.nc", {}), ("analysis.nc", {"observations": "today.nc", "terrain": "fine.nc"})):
        part, whole = xr.load_dataset(output).gust_mean, model.predict("archive.nc", **options).mean()
        assert 1 < part.size < whole.size / 4
        np.testing.assert_allclose(part, whole.sel(rlat=part.rlat, rlon=part.rlon), rtol=1e-5)
    assert Path("map.tif").exists() and Path("map.png").exists()
    assert "analysis" in run("info analysis.nc") and "analysis" in run("info forecasts.nc")
    assert run("run job.toml").count("already holds") == 6


def test_own_sites_months_and_bad_combinations(files, run, small_model):
    small_model.save("model.nc")
    run("predict model.nc today.nc --own-sites -o own.nc")
    expected = small_model.predict("today.nc", own_sites=True).mean()
    np.testing.assert_allclose(xr.load_dataset("own.nc").gust_mean, expected, rtol=1e-6)
    assert "overwrite" in run("predict model.nc today.nc -o own.nc", 2)

    simulated_archive(days=365, rows=2, columns=2).to_netcdf("year.nc")
    for command, warnings_of_months in (("predict", 1), ("climatology --draws 8", 0)):
        said = run(f"{command} model.nc year.nc --overwrite -o out.nc", stream="err")
        assert said.count("extrapolated") == warnings_of_months, said

    assert "goes with a station table" in run("climatology model.nc archive.nc --own-sites -o x.nc", 2)
    assert "goes with an archive" in run("predict model.nc today.nc --terrain fine.nc -o x.nc", 2)
    assert "no stations" in run("predict model.nc archive.nc --observations archive.nc -o x.nc", 2)
    assert "also an input" in run("predict model.nc archive.nc --observations today.nc -o today.nc", 2)
    run("fit today.nc --model climatology -o local.nc")
    assert "local model" in run("predict local.nc today.nc --observations today.nc -o x.nc", 2)


def test_a_warning_shows_once(monkeypatch, capsys):
    def app(*_, **__):
        for text in ("one", "two", "one"):
            with warnings.catch_warnings():  # makes Python forget what it has shown
                warnings.warn(text, gridpp.GridppWarning, stacklevel=1)

    monkeypatch.setattr("gridpp.cli._main.app", app)
    main([])
    assert capsys.readouterr().err == "warning: one\nwarning: two\n"
