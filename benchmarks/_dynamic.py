"""The data and the scores of the dynamic models' benchmarks."""

import time
import warnings

import numpy as np
import pandas as pd
import xarray as xr

import gridpp
from gridpp import verify

PRESETS = ("mos", "gop", "semos", "dmos", "dgop", "stemos")
QUANTILES = (0.05, 0.5, 0.95)


def meps_table(data, target="wind"):
    """Three-hourly. As in the paper, the ensemble pools all the runs that reach a time, and here their members."""
    folder = data / "meps_nordic"
    runs = pd.read_csv(folder / "forecasts.csv.gz", dtype={"id": str}, parse_dates=["time"])
    runs["member"] = runs["init"].str[11:13] + "-" + runs["member"].astype(str)
    forecast = runs.set_index(["time", "id", "member"])[target].to_xarray()
    reports = pd.read_csv(folder / "observations.csv", dtype={"id": str}, parse_dates=["time"])
    observed = reports.set_index(["time", "id"])[target].to_xarray().reindex_like(forecast)
    stations = (
        pd.read_csv(folder / "stations.csv", dtype={"id": str}).set_index("id").to_xarray().reindex_like(forecast)
    )
    return xr.Dataset({target: observed, "forecast": forecast}, dict(stations)).rename(id="station")


def forecasts(windows, spec, target):
    """From pairs of training and test tables: the cases along one dimension, the models, and the CPU time of a fit."""
    parts, models, seconds = [], [], 0.0
    for number, (train, test) in enumerate(windows):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", gridpp.GridppWarning)  # the unconverged fits are counted
            start = time.process_time()
            models.append(model := gridpp.fit(train, spec, target=target, seed=number))
            seconds += time.process_time() - start
            parts.append(model.predict(test).to_dataset(quantiles=QUANTILES).compute())
    return cases(parts), models, seconds / len(windows)


def cases(parts):
    flat = (part.reset_coords(drop=True).stack(case=("time", "station"), create_index=False) for part in parts)
    return xr.concat([part.reset_coords(drop=True) for part in flat], "case")


def table_2(windows, target, presets=PRESETS, **settings):
    """Print the paper's Table 2, and return each preset's forecasts and models."""
    print("| | MAE | RMSE | d | IS | MAE of median | CRPS | coverage % | s a fit | converged |\n" + "|---" * 10 + "|")
    predictor = settings.get("predictor", "forecast")
    raw = cases([test[[target, predictor]] for _, test in windows])
    mean = raw[predictor].mean("member") if "member" in raw.dims else raw[predictor]
    errors = verify.error_scores(mean, raw[target])
    print(f"| raw | {errors.mae:.3f} | {errors.rmse:.3f} | {errors.agreement:.3f} |" + " - |" * 6, flush=True)
    results = {}
    for name in presets:
        made, models, seconds = forecasts(windows, gridpp.preset(name).replace(**settings), target)
        y, (low, median, high) = made[target], made[f"{target}_quantile"].drop_vars("quantile")
        errors, interval = (
            verify.error_scores(made[f"{target}_mean"], y),
            verify.interval_scores(low, high, y, level=0.9),
        )
        figures = [errors.mae, errors.rmse, errors.agreement, interval.interval_score, abs(median - y).mean()]
        converged = sum(model.diagnostics["converged"] for model in models)
        print(
            f"| `{name}` | {' | '.join(f'{float(figure):.3f}' for figure in [*figures, made.crps.mean()])} | "
            f"{100 * float(interval.coverage):.1f} | {seconds:.1f} | {converged} of {len(models)} |",
            flush=True,
        )
        results[name] = made, models
    powers = [float(model.parameters.get("power", np.nan)) for model in models]
    print(f"{int(y.count())} cases; λ of {name} from {min(powers):.2f} to {max(powers):.2f}\n")
    return results
