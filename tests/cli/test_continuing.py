"""Climatology and crossval, stopped after each unit of work. This process stands in for the cluster."""

import gc
import json
import os
from contextlib import nullcontext
from pathlib import Path

import dask
import numpy as np
import pytest
import xarray as xr

import gridpp
from gridpp import verify
from gridpp._errors import OutputExists
from gridpp.cli._climatology import climatology
from gridpp.cli._crossval import crossval
from gridpp.forecast._climatology_settings import ClimatologySettings
from gridpp.io._unfinished import HEADER
from gridpp.models.gumbel.climatology import _accumulator, _units
from gridpp.resume._ledger import hold
from tests.simulated import simulated_archive, simulated_table

pytestmark = pytest.mark.filterwarnings("ignore:.*(extrapolated|training range):gridpp.GridppWarning")
OUT, ASKED = Path("out.nc"), {"months": "1-12", "draws": 8, "return_periods": [2, 3]}


class Killed(BaseException):
    pass


class Cluster:
    def __init__(self):
        self.done, self.lasts = [], None

    def nthreads(self):
        return {"worker": 1 + len(self.done)}

    def run_units(self, client, units, finished, label, **_):
        for name, task in units:
            finished(name, task.compute())
            if not label.startswith("Comparing"):
                self.done.append(str(name))
                if len(self.done) == self.lasts:
                    raise Killed

    def stop(self, command, after=1):
        self.lasts = len(self.done) + after
        with pytest.raises(Killed):
            command()
        assert not OUT.exists()


@pytest.fixture
def cluster(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("gridpp.cluster._client.connect", lambda *_: nullcontext(cluster))
    monkeypatch.setattr("gridpp.cluster._progress.run_units", (cluster := Cluster()).run_units)
    monkeypatch.setattr(_units, "SPAN_DAYS", 2 * 366)
    monkeypatch.setattr(_units, "REGION_BYTES", 2 * 366 * 8 * 6)  # two rows
    monkeypatch.setattr(
        "gridpp.models.gumbel.climatology._resumable._TILES_PER_THREAD", 1
    )  # so that a growing cluster matters
    monkeypatch.setattr(_accumulator, "_TILE_BYTES", 1)
    monkeypatch.setattr("gridpp.io.archives._layout.CHUNK_VALUES", 12 * 366)
    with dask.config.set(scheduler="synchronous"):
        yield cluster


def weather(years):
    time = xr.date_range("2001-01-01", f"{2000 + years}-12-31")
    archive = simulated_archive(time.size, 4, 3).assign_coords(time=time)
    archive.vmax.values[np.random.default_rng(0).random(archive.vmax.shape) < 0.05] = np.nan
    return archive


@pytest.fixture
def archive(cluster, small_model):
    """Three spans of two regions."""
    small_model.save("model.nc")
    for year, days in (archive := weather(5)).groupby("time.year"):
        days.to_netcdf(f"{year}.nc", encoding={"vmax": {"fletcher32": True}})
    return archive


def climate(**options):
    climatology(Path("model.nc"), ["200?.nc"], OUT, months="1-12", draws=8, return_period=[2, 3], **options)


@pytest.mark.parametrize("by", [None, "season"])
def test_a_climatology_stopped_after_each_unit_is_the_lazy_one(cluster, archive, small_model, capsys, by):
    for _ in range(6):
        cluster.stop(lambda: climate(by=by))
        assert len(list(Path("out.nc.partial/data").glob("totals/*"))) <= 4  # one for each tile
    climate(by=by)
    assert cluster.done == ["0-0", "0-1", "1-0", "1-1", "2-0", "2-1"]
    assert "Skipping 6 of 6" in capsys.readouterr().out and not Path("out.nc.partial").exists()
    xr.testing.assert_equal(xr.load_dataset(OUT), small_model.predict(archive).climatology(by=by, **ASKED))


def test_a_repaired_input_continues(cluster, archive, small_model):
    whole = (path := Path("2003.nc")).read_bytes()
    path.write_bytes(whole.replace(archive.vmax.sel(time="2003").values[0, 0].tobytes(), bytes(12)))
    with pytest.raises(gridpp.InputError, match=r"2003\.nc: cannot be read.*rerun of the same command continues"):
        climate()
    assert cluster.done == ["0-0", "0-1"]
    path.unlink()
    path.write_bytes(whole)
    os.utime("2001.nc", (0, 0))
    gc.collect()  # a real rerun is a new process, in which the damaged file is not still open
    climate()
    assert len(cluster.done) == 6
    xr.testing.assert_equal(xr.load_dataset(OUT), small_model.predict(archive).climatology(**ASKED))


def test_a_changed_climatology_is_refused_or_starts_again(cluster, archive, small_model):
    cluster.stop(climate, after=3)
    with pytest.raises(OutputExists, match="other settings"):
        climate(seed=1)
    archive.assign(HSURF=archive.HSURF + 1).to_netcdf("grid.nc")
    with pytest.raises(OutputExists, match="other grid"):
        climate(grid="grid.nc")
    archive.vmean[400, 3, 1] += 1
    Path("2002.nc").unlink()
    archive.sel(time="2002").to_netcdf("2002.nc")
    with pytest.raises(OutputExists, match="changed between 2001-01-01 and 2002-12-31"):
        climate()
    climate(overwrite=True)
    assert len(cluster.done) == 3 + 6
    xr.testing.assert_equal(xr.load_dataset(OUT), small_model.predict(archive).climatology(**ASKED))


def test_unfinished_work_with_other_variables_is_not_continued(cluster, archive):
    """The first release stored no median, and its ledger did not record the rows of its summaries."""
    cluster.stop(climate, after=5)
    path = Path("out.nc.partial") / HEADER
    header = json.loads(path.read_text())
    del header["fingerprint"]["output variables"]
    path.write_text(json.dumps(header))
    with pytest.raises(OutputExists, match="other output variables"):
        climate()
    climate(overwrite=True)
    assert len(cluster.done) == 5 + 6


@pytest.mark.filterwarnings("ignore:a trend in a reanalysis")
def test_a_job_of_one_span_stores_no_draws_and_can_still_gain_years(cluster, archive, small_model):
    for year in (2003, 2004, 2005):
        Path(f"{year}.nc").rename(f"later-{year}.nc")
    cluster.stop(lambda: climate(by="year"))
    assert not Path("out.nc.partial/data/draws").exists()
    for year in (2003, 2004, 2005):
        Path(f"later-{year}.nc").rename(f"{year}.nc")
    climate(by="year")
    assert cluster.done == ["0-0", "0-1", "1-0", "1-1", "2-0", "2-1"]
    xr.testing.assert_equal(xr.load_dataset(OUT), small_model.predict(archive).climatology(by="year", **ASKED))


def test_a_damaged_checkpoint_is_not_used(cluster, archive):
    cluster.stop(climate)
    content = bytearray((path := Path("out.nc.partial/data/totals/0-0-1.npy")).read_bytes())
    content[len(content) // 2] ^= 1
    path.write_bytes(content)
    with pytest.raises(gridpp.InputError, match=r"0-0-1\.npy: this record of earlier work cannot be read"):
        climate()


def plan_for(forecast, ledger):
    return forecast._climatology_units(ClimatologySettings.checked(**ASKED), ledger, "job")


@pytest.mark.parametrize("kind", ["tiles", "fields", "stations"])
def test_units_of_any_input_give_the_lazy_result(cluster, plus_model, plus_table, small_model, kind):
    data = weather(3).chunk(time=500, rlat=3, rlon=2)
    if kind == "fields":
        forecast = small_model.predict(data, fields=small_model.krige(data, 9).compute())
    elif kind == "stations":
        forecast = plus_model.predict(plus_table.isel(station=slice(8)), surroundings=plus_table, own_sites=True)
    else:
        forecast = plus_model.predict(
            data, surroundings=plus_table.isel(time=np.arange(1095) % 365).assign(time=data.time)
        )
    with hold(OUT, False) as ledger:
        plan = plan_for(forecast, ledger)
        plan.begin({})
        cluster.run_units(None, plan.graphs(plan.left), plan.record, "")
        xr.testing.assert_allclose(plan.result().compute(), forecast.climatology(**ASKED).compute(), rtol=1e-5)


def test_a_units_graph_does_not_grow_with_the_archive(cluster, small_model):
    def tasks(years):
        with hold(OUT, False) as ledger:
            plan = plan_for(small_model.predict(weather(years).chunk(time=73)), ledger)
            assert plan.in_flight(1000) == 2  # its regions: a span must wait for the one before
            return max(len(graph.dask) for _, graph in plan.graphs(plan.units[:4]))

    assert tasks(40) == tasks(4)


@pytest.mark.filterwarnings("ignore::gridpp.GridppWarning")
def test_crossval_says_when_its_folds_rest_on_one_short_chain(cluster, plus_table, run):
    table = plus_table.head(station=12)
    table.head(time=150).to_netcdf("train.nc")
    table.tail(time=30).to_netcdf("test.nc")
    line = "crossval train.nc --test test.nc --folds 2 --draws 30 -o out.nc"
    cluster.stop(lambda: run(line))  # so that one fold's effective size comes from an earlier run
    printed = run(line)
    attrs = xr.load_dataset(OUT).attrs
    assert attrs["sampling"].startswith("2 of the 2 folds rest on one short chain, whose convergence is NOT")
    assert "warning" not in attrs and "rough_effective_size" not in attrs
    assert attrs["sampling"] in printed.splitlines()
    assert attrs["sampling"] in run("verify out.nc")

    printed = run(f"{line} --model constmod-4 --overwrite")
    assert "sampling" not in xr.load_dataset(OUT).attrs and "chain" not in printed


def test_crossval_stopped_after_each_fold_keeps_results_and_warnings(cluster):
    table = simulated_table(6, 240)
    train = table.isel(time=slice(120))
    test = table.isel(time=slice(120, None)).assign_coords(time=xr.date_range("2002-05-01", periods=120))
    train.to_netcdf("train.nc")
    test.to_netcdf("test.nc")

    def command(**options):
        crossval(Path("train.nc"), Path("test.nc"), OUT, **{"model": "spatbhm-1", "folds": 3, "seed": 2} | options)

    cluster.stop(command)
    with pytest.raises(OutputExists, match="other model"):
        command(model="constmod-4")
    train.assign(gust=train.gust + 1).to_netcdf("train.nc")
    with pytest.raises(OutputExists, match="other training data"):
        command()
    train.to_netcdf("train.nc")
    cluster.stop(command)
    cluster.stop(command)
    with pytest.warns(gridpp.GridppWarning, match="dz reaches") as told:
        command()
    assert cluster.done == ["0", "1", "2"]
    with pytest.warns(gridpp.GridppWarning) as expected:
        gridpp.write(verify.crossval(train, test, "spatbhm-1", folds=3, seed=2), "whole.nc")
    assert [str(w.message) for w in told] == [str(w.message) for w in expected]
    stored = xr.load_dataset(OUT)
    del stored.attrs["gridpp_job"]
    xr.testing.assert_identical(stored, xr.load_dataset("whole.nc"))
