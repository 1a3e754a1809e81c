"""The climatology at the paper's stations in the evaluation years, beside what was observed there."""

import numpy as np
import xarray as xr

import gridpp
from benchmarks._common import data_dir
from benchmarks._paper import paper_table

THRESHOLDS, PERIODS = [14, 18, 25], [2, 5]
FOLDS = 10


def observed(table):
    """Days a season at or above each threshold + 0.5, with months weighted by coverage, and the seasons' maxima."""
    gust = table.gust
    above = (gust >= xr.DataArray(THRESHOLDS, dims="threshold") + 0.5).where(gust.notnull())
    length = gust.time.dt.days_in_month.groupby("time.month").first()
    return (above.groupby("time.month").mean() * length).sum("month"), gust.groupby("time.year").max()


def climatology(model, table):
    # A report in whole m/s exceeds 14 from 14.5 on.
    return model.predict(table).climatology(thresholds=np.add(THRESHOLDS, 0.5), return_periods=PERIODS).compute()


def row(name, days, levels, truth):
    means = [f"{days.sel(threshold=u).mean():.2f}" for u in days.threshold]
    means += [f"{levels.sel(return_period=years).mean():.1f}" for years in PERIODS]
    errors = [np.corrcoef(days.isel(threshold=0), truth[0].isel(threshold=0))[0, 1]]
    errors += [
        np.abs(levels.sel(return_period=years) - truth[1].sel(return_period=years)).median() for years in PERIODS
    ]
    print(f"| {name} | " + " | ".join([*means, *(f"{float(error):.2f}" for error in errors)]) + " |")


def observed_levels(table, maxima):
    """The maxima's quantiles (Weibull positions), at the probability that suits the share of days observed."""
    share = table.gust.count("time") / (184 * maxima.count("year"))
    levels = [
        [
            np.nanquantile(maxima.sel(station=s), (1 - 1 / t) ** float(share.sel(station=s)), method="weibull")
            for s in table.station
        ]
        for t in PERIODS
    ]
    return xr.DataArray(levels, {"return_period": PERIODS, "station": table.station.values})


def main():
    training, later = (paper_table(data_dir(), period) for period in ("training", "evaluation"))
    # Its gust of 95 m/s on a quiet day is an error. Three more stay in the training data, as in the paper.
    later = later.drop_sel(station="05426")
    later = later.assign({name: later[name].where(later.gust.notnull()) for name in ("vmax", "vmean")})
    days, maxima = observed(later)
    truth = days, observed_levels(later, maxima)
    print(
        f"{later.sizes['station']} stations, {float(later.gust.count() / maxima.size / 184):.0%} of the days observed\n"
    )
    print(
        "| | days 14 | days 18 | days 25 | 2 years | 5 years | correlation, days 14 | error, 2 years | error, 5 years |"
    )
    row("observed", *truth, truth)
    other = training.sel(station=later.station)
    row("observed in the training years", observed(other)[0], observed_levels(other, observed(other)[1]), truth)
    raw = later.assign(gust=later.vmax)
    row("COSMO-REA6 gusts", observed(raw)[0], observed_levels(raw, observed(raw)[1]), truth)

    results = {
        name: climatology(gridpp.fit(training, name, seed=1), later) for name in ("constmod-4", "locmod", "spatbhm-2b")
    }
    folds = [later.station.values[k::FOLDS] for k in range(FOLDS)]
    parts = [
        climatology(gridpp.fit(training.drop_sel(station=ids), "spatbhm-2b", draws=400, seed=1), later.sel(station=ids))
        for ids in folds
    ]
    results["spatbhm-2b, station withheld"] = xr.concat(parts, "station").sel(station=later.station)
    for name, result in results.items():
        row(name, result.exceedance_days, result.return_level, truth)
    print(
        "\nShare of the observed seasonal maxima above the 2- and 5-year levels, and the share due on the observed days"
    )
    share = later.gust.groupby("time.year").count() / 184
    print("due:", [f"{float((1 - (1 - 1 / years) ** share).where(share > 0).mean()):.2f}" for years in PERIODS])
    for name, result in results.items():
        above = (maxima > result.return_level).where(maxima.notnull()).mean(("year", "station"))
        print(f"{name}:", [f"{value:.2f}" for value in above.values])


if __name__ == "__main__":
    main()
