"""Tables B1 and C1 of Ertz and Friederichs (2025) by cross-validation, beside the printed ones."""

import time

import numpy as np
import pandas as pd

from benchmarks._common import data_dir, report
from benchmarks._paper import paper_table
from gridpp import verify
from gridpp.cluster._client import connect

SCORES = ["BS 14", "BS 18", "QS 0.75", "QS 0.95", "QS 0.99", "QS 0.999"]
PRINTED = {
    "climatology": [0.0637, 0.0113, 1.105, 0.414, 0.120, 0.0163],
    "constmod-1": [0.0479, 0.0113, 0.666, 0.297, 0.094, 0.0144],
    "constmod-2": [0.0477, 0.0113, 0.659, 0.295, 0.093, 0.0142],
    "constmod-3": [0.0443, 0.0103, 0.639, 0.271, 0.086, 0.0134],
    "constmod-4": [0.0433, 0.0103, 0.636, 0.265, 0.084, 0.0127],
    "locmod": [0.0397, 0.0092, 0.597, 0.244, 0.077, 0.012],
    "spatbhm-1": [0.0427, 0.01, 0.633, 0.261, 0.082, 0.0124],
    "spatbhm-2a": [0.0434, 0.0101, 0.6308, 0.260, 0.081, 0.0121],
    "spatbhm-2b": [0.0435, 0.01, 0.6314, 0.2598, 0.0805, 0.0121],
    "spatbhm-2c": [0.0427, 0.0101, 0.6293, 0.2628, 0.0833, 0.0129],
    "spatbhm-3": [0.0436, 0.01, 0.6331, 0.2615, 0.0806, 0.0122],
}
AUTHORS_DRAWS = 1000


def reference_scores(data):
    """Each station's scores from the authors' published leave-one-out draws, by model and station."""
    table = pd.read_csv(data / "gust_stations" / "reference" / "scores_by_station.csv", dtype={"station": str})
    return table.set_index(["model", "station"]).set_axis(SCORES, axis=1)


def coefficient_errors(data, forecasts):
    """Our withheld means and sds less the authors', in units of the Monte Carlo error of their draws alone."""
    table = pd.read_csv(data / "gust_stations" / "reference" / "withheld_coefficients.csv", dtype={"station": str})
    table = table[table.station.isin(forecasts.station.values)]
    means, sds = [], []
    for name in ("location_intercept", "location_vmean"):
        draws, sd = forecasts[name].sel(station=table.station.tolist()), table[f"{name}_sd"].values
        means.append((draws.mean("draw").values - table[f"{name}_mean"].values) / sd * np.sqrt(AUTHORS_DRAWS))
        sds.append((draws.std("draw").values / sd - 1) * np.sqrt(2 * AUTHORS_DRAWS))
    return np.concatenate(means), np.concatenate(sds)


def main():
    data = data_dir()
    train, test, forecasts = paper_table(data), paper_table(data, "evaluation"), {}
    with connect():
        for name in PRINTED:
            start = time.perf_counter()
            forecasts[name] = verify.crossval(train, test, name, thresholds=[14, 18])
            report(f"{name}, seconds for all folds", f"{time.perf_counter() - start:.0f}")
        shapes = verify.gev_shape(train)
    scores = verify.compare(forecasts, reference=forecasts["constmod-4"])
    medians = scores.median_score.sel(score=SCORES)

    print("\nMedian over stations, ours (the paper's)\n" + f"{'':<12}" + "".join(f"{name:>17}" for name in SCORES))
    for name, printed in PRINTED.items():
        cells = (f"{a:.4f} ({b:g})" for a, b in zip(medians.sel(model=name).values, printed, strict=True))
        print(f"{name:<12}" + "".join(f"{cell:>17}" for cell in cells))
    ours, constant = (scores.sel(model=name) for name in ("spatbhm-2b", "constmod-4"))
    print("\nspatbhm-2b against constmod-4, median skill in %")
    print((100 * ours.median_skill).to_series().round(1).to_dict())
    for name in ("coefficient_crps", "coefficient_energy_score"):
        print(name, (100 * (1 - ours[name] / constant[name]).median("station")).round().values)
    print(
        "GEV tails (the paper: 84 weibull, 24 gumbel, 1 frechet):", shapes["tail"].to_series().value_counts().to_dict()
    )

    if (data / "gust_stations" / "reference").is_dir():
        for name, theirs in reference_scores(data).groupby("model").median().iterrows():
            worst = np.abs(medians.sel(model=name).values / theirs.values - 1).max()
            report(f"{name}, worst median against the authors' draws", f"{worst:.1%}", "within 2 %")
        for what, z in zip(("means", "sds"), coefficient_errors(data, forecasts["spatbhm-2b"]), strict=True):
            report(f"{z.size} withheld coefficient {what} in MC errors, RMS", np.sqrt(np.mean(z**2)), "about 1")
            report("the largest of them", np.abs(z).max(), "below 4")


if __name__ == "__main__":
    main()
