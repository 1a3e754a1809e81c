import json
from dataclasses import replace

import dask
import numpy as np
import pytest
import xarray as xr
from distributed import Client
from scipy import optimize, special

import gridpp
from benchmarks._paper import paper_table
from gridpp.models.gumbel.climatology import _accumulator, _lazy_graph
from gridpp.models.gumbel.kernels._yearly_sums import Totals
from tests.simulated import simulated_archive, simulated_table

# These tests check the arithmetic, also of long periods on a few years. test_return_levels.py checks the warning.
pytestmark = pytest.mark.filterwarnings("ignore:.*beyond the record:gridpp.GridppWarning")
ASKED = {"thresholds": [10, 18, 29], "return_periods": [2, 10, 100]}


@pytest.fixture(scope="module")
def table():
    return simulated_table(days=365)


@pytest.fixture(scope="module")
def model(table):
    return unheld(gridpp.fit(table, "spatbhm-2b", draws=200, seed=1))


def unheld(model):
    """Without training ranges, so that it follows its definition in the strongest of the storms below."""
    posterior = model._posterior
    return gridpp.Model(replace(posterior, constants=posterior.constants.drop_vars(["predictor_min", "predictor_max"])))


def years_of_weather(years=4, rows=2, columns=3, seed=0):
    """Whole years from 2001, with windy winters, and some years windier than others."""
    time = xr.date_range("2001-01-01", f"{2000 + years}-12-31")
    archive = simulated_archive(time.size, rows, columns, seed).assign_coords(time=time)
    factor = (1 + 0.25 * np.cos(2 * np.pi * time.day_of_year / 365)) * (1 + 0.12 * np.sin(2.0 * time.year))
    for name in ("vmax", "vmean"):
        archive[name].values *= factor.values.astype("float32")[:, None, None]
    return archive


def laws(fields, archive, table):
    """Location and scale over (draw, time, y, x), from the model's definition."""
    x, m = ((archive[n] - table[n].mean()) / table[n].std() for n in ("vmax", "vmean"))
    location = archive.vmean + fields.location_intercept + fields.location_vmax * x + fields.location_vmean * m
    scale = np.exp(fields.scale_intercept + fields.scale_vmax * x + fields.scale_vmean * m)
    return (part.transpose("draw", "time", ...).astype(float).values for part in (location, scale))


def exact_level(location, scale, years, period):
    """For laws over (draw, time)."""

    def miss(u):
        hazard = np.exp((location - u) / scale)
        return np.mean([np.exp(-hazard[:, years == year].sum(axis=1)) for year in set(years)]) - (1 - 1 / period)

    return optimize.brentq(miss, 0, 400)


def test_it_matches_simulation_from_joint_draws(model, table):
    archive = years_of_weather()
    location, scale = laws(model.krige(archive, 1000, seed=5).compute(), archive, table)
    gusts = np.maximum(np.random.default_rng(0).gumbel(location, scale), 0)
    maxima = np.concatenate([gusts[:, archive.time.dt.year == year].max(axis=1) for year in range(2001, 2005)])
    ours = model.predict(archive).climatology(thresholds=[14, 25], return_periods=[2, 10], draws=512).compute()
    np.testing.assert_allclose(ours.gust_mean, gusts.mean(axis=(0, 1)), atol=0.06)
    np.testing.assert_allclose(ours.return_level, np.quantile(maxima, [0.5, 0.9], axis=0), rtol=0.025)
    for u in (14, 25):
        days = ours.sel(threshold=u)
        np.testing.assert_allclose(days.exceedance_days, (gusts > u).sum(axis=1).mean(axis=0) / 4, rtol=0.04)
        bounds = np.quantile(-np.expm1(-np.exp((location - u) / scale)).sum(axis=1) / 4, [0.05, 0.95], axis=0)
        np.testing.assert_allclose([days.exceedance_days_lower, days.exceedance_days_upper], bounds, rtol=0.07)


@pytest.mark.parametrize(
    ("by", "label", "months"), [(None, None, range(1, 13)), ("month", 2, [2]), ("season", "JJA", [6, 7, 8])]
)
@pytest.mark.parametrize(("strength", "draws"), [(0.05, 9), (1, 130), (1.7, 9)])
def test_stored_draws_match_the_definitions(model, table, by, label, months, strength, draws):
    archive = years_of_weather(columns=2)
    archive.vmax.values *= strength
    archive.vmean.values *= strength
    fields = model.krige(archive, draws).compute()
    ours = model.predict(archive, fields=fields).climatology(by=by, **ASKED).compute()
    ours = (ours.sel({by: label}) if by else ours).isel(rlat=1, rlon=0)
    days = archive.isel(time=archive.time.dt.month.isin(list(months)))
    location, scale = (part[..., 1, 0] for part in laws(fields, days, table))
    mean = location + scale * (np.euler_gamma + special.exp1(np.exp(location / scale)))
    assert float(ours.gust_mean) == pytest.approx(mean.mean(), abs=1e-3)
    counts = np.array([-np.expm1(-np.exp((location - u) / scale)).sum(axis=1) / 4 for u in ASKED["thresholds"]])
    np.testing.assert_allclose(ours.exceedance_days, counts.mean(axis=1), rtol=1e-3)
    np.testing.assert_allclose(ours.exceedance_days_upper, np.quantile(counts, 0.95, 1, method="hazen"), rtol=1e-3)
    years = days.time.dt.year.values
    for period in ASKED["return_periods"]:
        level = ours.sel(return_period=period)
        assert float(level.return_level) == pytest.approx(exact_level(location, scale, years, period), rel=0.003)
        each = [exact_level(location[[k]], scale[[k]], years, period) for k in range(draws)]
        bounds = np.quantile(each, [0.05, 0.95], method="hazen")
        np.testing.assert_allclose([level.return_level_lower, level.return_level_upper], bounds, rtol=0.003)
        assert float(level.return_level_median) == pytest.approx(np.median(each), rel=0.003)


@pytest.mark.filterwarnings("ignore:a trend in a reanalysis")
def test_a_year_stands_for_itself_and_a_winter_stays_whole(model):
    archive = years_of_weather()
    forecast = model.predict(archive)
    by_year = forecast.climatology(by="year").compute()
    alone = model.predict(archive.sel(time="2003")).climatology().compute()
    xr.testing.assert_allclose(by_year.sel(year=2003).drop_vars("year"), alone)
    np.testing.assert_allclose(by_year.exceedance_days.mean("time"), forecast.climatology().exceedance_days, rtol=1e-5)

    with pytest.warns(gridpp.GridppWarning, match="in 2000, 2004 the input lacks a whole month"):
        winters = forecast.climatology(by="year", months="12-2").compute()
    assert winters.return_level.notnull().all(("return_period", "rlat", "rlon")).values.tolist() == [0, 1, 1, 1, 0]
    assert winters.climatology_bnds[1].dt.strftime("%F").values.tolist() == ["2001-12-01", "2002-03-01"]
    expected = forecast.exceedance(14).sel(time=slice("2001-12", "2002-02")).sum("time")
    np.testing.assert_allclose(winters.exceedance_days.sel(year=2001, threshold=14), expected, rtol=0.02)
    seasons = forecast.climatology(by="season").compute()
    xr.testing.assert_equal(seasons.sel(season="DJF").drop_vars("season"), forecast.climatology(months="12-2"))


@pytest.mark.parametrize("gaps", ["at random", "in winter", "whole months", "partial years"])
def test_missing_days_bias_nothing(table, gaps):
    archive, rng = years_of_weather(12, 10, 12), np.random.default_rng(1)
    # Rare storms set the maxima. Scaling up a year's hazard could not make up for losing those.
    storms = np.where(rng.random(archive.vmax.shape) < 0.003 * (archive.time.dt.month < 4).values[:, None, None], 2, 1)
    for name in ("vmax", "vmean"):
        archive[name].values *= storms
    year, month = (getattr(archive.time.dt, name).values[:, None, None] for name in ("year", "month"))
    chance = rng.random(archive.vmax.shape)
    broken = (year + np.arange(12)) % 3 == 0  # other years in each column, lest the windy ones alone be lost
    lost = {
        "at random": chance < 0.4,
        "in winter": chance < 0.6 * (month < 4),
        "whole months": broken & (month < 3),
        "partial years": broken & (month > 1),
    }[gaps]
    lost = np.broadcast_to(lost, chance.shape)
    model, asked = unheld(gridpp.fit(table, "constmod-4", draws=20)), {"thresholds": [18], "return_periods": [2, 5]}
    whole = model.predict(archive).climatology(**asked).compute()
    part = model.predict(archive.assign(vmax=archive.vmax.where(~lost))).climatology(**asked).compute()
    np.testing.assert_allclose(part.coverage, 1 - lost.mean(axis=0), rtol=1e-5)
    for name, tolerance in (("gust_mean", 0.01), ("exceedance_days", 0.04), ("return_level", 0.02)):
        ratio = part[name].mean(("rlat", "rlon")) / whole[name].mean(("rlat", "rlon"))
        np.testing.assert_allclose(ratio, 1, atol=tolerance)


def test_absent_days_count_as_missing_and_no_month_is_made_up(model):
    archive = years_of_weather()
    archive.vmax[archive.time.dt.month == 3, 0, 1] = archive.HSURF[1, 2] = np.nan
    kept = xr.DataArray(np.random.default_rng(0).random(archive.time.size) < 0.7, {"time": archive.time})
    kept &= archive.time.dt.year != 2002
    absent = model.predict(archive.isel(time=kept)).climatology().compute()
    xr.testing.assert_allclose(absent, model.predict(archive.assign(vmean=archive.vmean.where(kept))).climatology())
    assert absent.years == "2001, 2003-2004"
    empty = absent.coverage_least == 0
    assert np.argwhere(empty.values).tolist() == [[0, 1], [1, 2]]
    for name in ("gust_mean", "exceedance_days_lower", "return_level", "return_level_upper"):
        assert (absent[name].isnull() == empty).all()


def test_only_the_training_months_count_unless_asked(table):
    summer = table.isel(time=slice(184)).assign_attrs(months="5-10", hours="13-18")
    model, archive = unheld(gridpp.fit(summer, "constmod-4", draws=20)), years_of_weather(2)
    with pytest.warns(gridpp.GridppWarning, match="forecasts for months 1"):
        whole, january = model.predict(archive), model.predict(archive.sel(time="2001-01"))
    with pytest.warns(gridpp.GridppWarning, match="months 5-10 only: the model was not fitted to 1-4, 11-12"):
        result = whole.climatology()
    assert (result.hours, result.months, result.years) == ("13-18", "5-10", "2001-2002")
    inside = archive.isel(time=archive.time.dt.month.isin(range(5, 11)))
    xr.testing.assert_equal(result, model.predict(inside).climatology())
    with pytest.warns(gridpp.GridppWarning, match="extrapolated"):
        assert whole.climatology(months="1-12").months == "1-12"
    with pytest.warns(gridpp.GridppWarning, match="months 7 only: the input lacks"):
        model.predict(archive.sel(time="2001-07")).climatology()
    with pytest.raises(gridpp.InputError, match="fitted to 5-10"):
        january.climatology()


@pytest.mark.parametrize("preset", ["constmod-1", "locmod", "spatbhm-2c"])
def test_stations_agree_with_the_daily_forecast(table, preset):
    shuffled = table.isel(station=[7, 2, 4], time=np.random.default_rng(0).permutation(365))
    forecast = gridpp.fit(table, preset, draws=100).predict(shuffled)
    ours = forecast.climatology(thresholds=[14], months="5-4").compute()
    np.testing.assert_allclose(ours.gust_mean, forecast.mean().mean("time"), atol=0.02)
    np.testing.assert_allclose(ours.exceedance_days[0], forecast.exceedance(14).sum("time"), rtol=0.01)
    np.testing.assert_allclose(
        forecast.cdf(ours.return_level.sel(return_period=5, drop=True).drop_vars("time")).prod("time"), 0.8, atol=0.015
    )


@pytest.mark.parametrize(("calendar", "length"), [("360_day", 360), ("noleap", 365), ("standard", 365.25)])
def test_calendars(model, tmp_path, calendar, length):
    days = int(4 * length)
    time = xr.date_range("2001-01-01T12:00", periods=days, calendar=calendar, use_cftime=True)
    forecast = model.predict(simulated_archive(days, 2, 2).assign_coords(time=time))
    gridpp.write(forecast.climatology(thresholds=[14], by="month"), tmp_path / "out.nc")
    with xr.open_dataset(tmp_path / "out.nc") as stored:
        assert (stored.coverage == 1).all()
        expected = forecast.exceedance(14).mean("time") * length
        np.testing.assert_allclose(stored.exceedance_days.sum("time")[0], expected, rtol=0.02)
        assert stored.climatology_bnds[1].dt.strftime("%F").values.tolist() == ["2001-02-01", "2004-03-01"]


@pytest.mark.parametrize(("seed", "by"), [(0, None), (1, "season"), (2, "year"), (3, None)])
def test_chunks_and_tiles_change_nothing(model, monkeypatch, seed, by):
    rng, archive = np.random.default_rng(seed), years_of_weather(3, 4, 3)
    archive.vmax.values[rng.random(archive.vmax.shape) < 0.1] = np.nan
    whole = model.predict(archive).climatology(by=by, draws=16).compute(scheduler="synchronous")
    monkeypatch.setattr(_accumulator, "_TILE_BYTES", 60_000)
    monkeypatch.setattr(_lazy_graph, "_STRIPE_BYTES", 20_000)
    chunks = {"time": int(rng.integers(40, 400)), "rlat": int(rng.integers(2, 5)), "rlon": int(rng.integers(2, 4))}
    xr.testing.assert_equal(model.predict(archive.chunk(chunks)).climatology(by=by, draws=16).compute(), whole)


@pytest.mark.parametrize("by", [None, "month", "season"])
def test_it_is_lazy_and_reads_each_chunk_once(model, tmp_path, by):
    reads = []

    def count(block, block_id):
        reads.append(block_id[0])
        return block

    def refuse(*args, **kwargs):
        raise AssertionError("computed")

    archive = gridpp.open_archive(years_of_weather()).chunk(time=100)
    archive["vmax"] = archive.vmax.copy(data=archive.vmax.data.map_blocks(count, meta=archive.vmax.data._meta))
    with dask.config.set(scheduler=refuse):
        result = model.predict(archive).climatology(by=by, classes="warning", draws=8)
    gridpp.write(result, tmp_path / "out.zarr")
    assert sorted(reads) == list(range(15))


def test_memory_does_not_grow_with_the_archive(model, monkeypatch):
    class Peak(dask.callbacks.Callback):
        most = 0

        def _posttask(self, key, result, graph, state, worker):
            self.most = max(self.most, sum(map(dask.sizeof.sizeof, state["cache"].values())))

    def peak(years):
        archive, time = gridpp.open_archive(simulated_archive(1, 8, 8)), xr.date_range("2001", periods=365 * years)
        winds = dask.array.random.default_rng(0).uniform(2, 9, (2, time.size, 8, 8), chunks=(1, 100, 8, 8))
        winds = {name: (archive.vmax.dims, wind) for name, wind in zip(("vmax", "vmean"), winds, strict=True)}
        archive = archive.drop_dims("time").assign_coords(time=time).assign(winds)
        with Peak() as watch:
            model.predict(archive).climatology(draws=16).compute(scheduler="synchronous")
        return watch.most

    monkeypatch.setattr(_accumulator, "_TILE_BYTES", 300_000)
    assert peak(24) < 1.3 * peak(4)


def test_no_year_is_read_long_before_its_turn(model):
    events = []

    class Watch(dask.callbacks.Callback):
        def _posttask(self, key, result, *_):
            if isinstance(result, Totals):
                events.append(("added", result.days.shape[1]))

    def read(block, block_id):
        events.append(("read", block_id[0]))
        return block

    archive = gridpp.open_archive(years_of_weather(8)).chunk(time=366)
    archive["vmax"] = archive.vmax.copy(data=archive.vmax.data.map_blocks(read, meta=archive.vmax.data._meta))
    with Watch():  # with threads to spare, which would read ahead
        model.predict(archive).climatology(draws=8).compute(scheduler="threads", num_workers=16)
    for chunk in range(2, 7):
        assert events.index(("read", chunk + 1)) > events.index(("added", chunk - 1))


def test_a_cluster_gives_the_same_from_files_and_from_its_memory(model, tmp_path):
    archive = years_of_weather(5)
    for year, days in archive.groupby("time.year"):
        days.to_netcdf(tmp_path / f"{year}.nc")
    expected = model.predict(archive).climatology(draws=8).compute()
    local = {"dashboard_address": "127.0.0.1:0", "worker_dashboard_address": "127.0.0.1:0", "host": "127.0.0.1"}
    with Client(processes=False, n_workers=2, protocol="tcp", **local):
        for source in (str(tmp_path / "*.nc"), archive.chunk(time=200).persist()):
            xr.testing.assert_equal(model.predict(source).climatology(draws=8).compute(), expected)


def test_unstructured_cells_give_what_the_grid_gives(model):
    grid = gridpp.open_archive(years_of_weather(3)).drop_vars(["rlat", "rlon", "spatial_ref"])
    cells = grid.stack(cell=("rlat", "rlon"), create_index=False).chunk(cell=4)
    ours = model.predict(cells).climatology(draws=8).return_level
    np.testing.assert_allclose(
        ours, model.predict(grid).climatology(draws=8).return_level.values.reshape(4, 6), rtol=1e-6
    )


def test_classes_are_stored_as_flags(model, tmp_path):
    archive = years_of_weather(1)
    archive.HSURF[0, 0] = np.nan
    for scale, starts in (("warning", [14, 18, 25, 29, 33]), ("beaufort", 0.836 * np.arange(0.5, 12) ** 1.5)):
        gridpp.write(model.predict(archive).climatology(by="month", classes=scale), tmp_path / f"{scale}.nc")
        with xr.open_dataset(tmp_path / f"{scale}.nc") as stored:
            classes, speed = stored.return_level_class, stored.return_level
            low, high = ((speed.values[..., None] + slack > starts).sum(axis=-1) for slack in (-0.11, 0.11))
            assert (((low <= classes) & (classes <= high)) == speed.notnull()).all()
            assert classes.encoding["dtype"] == np.int8
            assert len(classes.flag_meanings.split()) == len(classes.flag_values) == len(starts) + 1
            assert json.loads(stored.settings)["classes"] == scale


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"by": "week"}, "month, season or year"),
        ({"return_periods": [1]}, "between 1.01 and 10,000"),
        ({"thresholds": [-3]}, "negative"),
        ({"thresholds": np.arange(5000)}, "limit of 1,000"),
        ({"months": "May"}, "as in 5-10"),
        ({"months": "8-9"}, "no day in month 8"),
        ({"classes": "saffir"}, "beaufort or warning"),
        ({"draws": 10**12}, "limit of 100,000"),
    ],
)
def test_bad_requests_are_refused(model, small_archive, options, message):
    with pytest.raises(gridpp.InputError, match=message):
        model.predict(small_archive).climatology(**options)


def test_huge_ensembles_are_split_or_refused(model, tmp_path):
    with pytest.warns(gridpp.GridppWarning, match="far from the training stations"):
        forecast = model.predict(simulated_archive(30, 200, 250))
    assert max(np.prod(v.data.chunksize) for v in forecast.to_dataset(members=400).values()) <= 4e7
    with pytest.raises(gridpp.InputError, match="limit of 100,000"):
        forecast.sample(10**12)
    with pytest.raises(gridpp.InputError, match="limit of 16 GiB"):
        forecast.to_dataset(members=100_000)


@pytest.mark.filterwarnings("ignore:gust has .* (stuck period|breaks in level)")  # The real records have them.
def test_the_papers_stations_in_other_years(data_dir):
    later = paper_table(data_dir, "evaluation").drop_sel(station="05426")
    model = gridpp.fit(paper_table(data_dir).isel(station=slice(0, None, 4)), "locmod", draws=100)
    later = later.sel(station=later.station.isin(model.posterior.station.values))
    ours = model.predict(later).climatology(thresholds=[14.5]).exceedance_days[0].compute()
    observed = (later.gust >= 14.5).sum("time") / later.gust.count("time") * 184
    assert float(ours.mean() / observed.mean()) == pytest.approx(1, abs=0.15)
    assert np.corrcoef(ours, observed)[0, 1] > 0.95
