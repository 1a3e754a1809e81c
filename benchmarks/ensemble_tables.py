"""Tables 1 and 2 of Scheuerer and Büermann on the UWME temperatures. `--early` uses the first 25 dates alone."""

import sys
import warnings

import numpy as np
import xarray as xr

import gridpp
from benchmarks._common import data_dir
from benchmarks._uwme import srft_table
from gridpp import verify

#: The central intervals that 8 members span, without and with the outer two; and those of the paper's 20 members.
LEVELS = (7 / 9, 17 / 21, 19 / 21)
QUANTILES = sorted([0.5, *((1 + side * level) / 2 for level in LEVELS for side in (-1, 1))])
MODELS = {
    "EMOS": gridpp.preset("emos"),
    "BMA": gridpp.preset("bma"),
    "adaptive EMOS": gridpp.preset("adaptive-emos"),
    "GMA": gridpp.preset("gma"),
    "GMA, `kriging_variance`": gridpp.preset("gma").replace(kriging_variance=True),
}


def row(label, quantiles, crps, observed, levels=LEVELS):
    cells = [f"{float(abs(quantiles[len(quantiles) // 2] - observed).mean()):.3f}", f"{float(crps.mean()):.3f}"]
    for level in LEVELS:
        if level in levels:
            ends = (quantiles.sel(quantile=(1 + side * level) / 2) for side in (-1, 1))
            scores = verify.interval_scores(*ends, observed, level=level)
        cells += [f"{float(scores.width):.2f}", f"{100 * float(scores.coverage):.1f}"] if level in levels else ["-"] * 2
    print(f"| {label} | {' | '.join(cells)} |")


def main():
    table, is_early = srft_table(data_dir(), regular=True), "--early" in sys.argv
    table, window = (table.isel(time=slice(25)), 15) if is_early else (table, 25)
    withheld = np.random.default_rng(0).permutation(table.station.values)[:100].tolist()
    options = {"window": window, "lag": 2, "withhold": withheld, "target": "temperature", "quantiles": QUANTILES}
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*least_days")
        results = {name: gridpp.rolling(table, spec, data=table, **options).compute() for name, spec in MODELS.items()}
    for title, is_withheld in (("Training stations", False), ("Withheld stations", True)):
        parts = {name: result.sel(station=result.withheld == is_withheld) for name, result in results.items()}
        common = xr.concat([part.crps.notnull().reset_coords(drop=True) for part in parts.values()], "model").all(
            "model"
        )
        observed = parts["EMOS"].temperature.where(common)
        members = table.forecast.sel(time=observed.time, station=observed.station).where(common)
        print(
            f"{title}: {int(common.sum())} cases, {observed.sizes['station']} stations, {observed.sizes['time']} dates"
        )
        ranked = xr.concat([members.min("member"), members.median("member"), members.max("member")], "quantile")
        ranked = ranked.assign_coords(quantile=[(1 - LEVELS[0]) / 2, 0.5, (1 + LEVELS[0]) / 2])
        row("raw ensemble", ranked, verify.crps_ensemble(members, observed), observed, LEVELS[:1])
        for name, part in parts.items():
            row(name, part.temperature_quantile, part.crps.where(common), observed)
        for name in list(MODELS)[2:]:
            skill = verify.skill_score(parts[name].crps.where(common), parts["EMOS"].crps.where(common))
            print(f"CRPS skill of {name} over EMOS:", *(f"{100 * float(v):.1f}" for v in skill.values()))


if __name__ == "__main__":
    main()
