"""The dynamic models on synthetic data of the paper's size: 59 stations, 240 hours, calms and 20 % missing.

The arguments are `presets`, or `matched` for discounts as low as this drift needs.
"""

import sys

import dask
import numpy as np

from benchmarks._common import report
from benchmarks._dynamic import table_2
from tests.drifting import DECAY, POWER, drifting_table, in_paper_terms

WINDOWS = 12


def main(part):
    tables = [drifting_table(seed=100 + k, spread=0.2) for k in range(WINDOWS)]
    report("calms, % of the values", 100 * np.mean([(t.wind == 0).sum() / t.wind.count() for t in tables]))
    windows = [(table.head(time=240), table.tail(time=24)) for table in tables]
    if part == "matched":
        recovery(table_2(windows, "wind", ["dgop", "stemos"], trend_discount=0.9, harmonic_discount=0.9), tables)
        return
    results = table_2(windows, "wind")
    for dynamic, static in (("dmos", "mos"), ("dgop", "gop"), ("stemos", "semos")):
        new, old = (np.nanmean(results[name][0].crps.values.reshape(WINDOWS, -1), axis=1) for name in (dynamic, static))
        gain = 100 * (old - new) / old.mean()
        words = f"{gain.mean():.1f} ± {gain.std(ddof=1) / WINDOWS**0.5:.1f}, better in {(gain > 0).sum()} of {WINDOWS}"
        report(f"CRPS of {dynamic} below {static}, %", words, "above 0")
    recovery(results, tables)


def recovery(results, tables):
    for name in ("dgop", "stemos"):
        models = results[name][1]
        for parameter, truth in (("power", POWER), ("decay", DECAY)):
            draws = np.array([model.posterior[parameter].values.ravel() for model in models])
            low, high = np.quantile(draws, [0.05, 0.95], axis=1)
            words = f"{draws.mean():.4f}, in {((low < truth) & (truth < high)).sum()} of {WINDOWS} 90 % intervals"
            report(f"{name}: {parameter}", words, f"{truth:.4f}")
        paths = [in_paper_terms(model) for model in models]
        bias = np.array([path[0].transpose(..., "time").values.reshape(-1, 240) for path in paths])
        truth, (low, high) = np.array([t.bias[:240] for t in tables]), np.quantile(bias, [0.05, 0.95], axis=1)
        report(f"{name}: slope", float(np.mean([path[1].mean() for path in paths])), "0.45")
        report(f"{name}: RMS error of the smoothed bias", np.sqrt(np.mean((bias.mean(axis=1) - truth) ** 2)))
        report(f"{name}: hours whose 90 % interval holds the bias, %", 100 * np.mean((low < truth) & (truth < high)))
    report("RMS of the true bias about its mean in the window", np.sqrt(truth.var(axis=1).mean()))


if __name__ == "__main__":
    with dask.config.set(scheduler="synchronous"):
        for name in sys.argv[1:] or ["presets", "matched"]:
            main(name)
