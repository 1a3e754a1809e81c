"""The gust stations north of 51° N, and a row of scores."""

import warnings

from benchmarks._common import data_dir
from benchmarks._paper import paper_table
from benchmarks._skill import quiet

QUANTILES = [0.5, 0.99]
WINDY = 15
HEADER = f"{'':<40}" + "".join(f"{name:>12}" for name in ("CRPS", "CRPS windy", "QS 0.99", "> q 0.99 %", "in 90 %"))


def northern_tables():
    """The odd years and the even ones."""
    quiet()
    warnings.filterwarnings("ignore", ".*the fitted GEV all but rules it out")
    tables = paper_table(data_dir()), paper_table(data_dir(), "evaluation")
    return [table.isel(station=(table.lat > 51).values) for table in tables]


def row(label, forecasts, test):
    """Windy cases are chosen by the forecast, which keeps the score proper."""
    known = test.gust.notnull() & test.vmax.notnull() & test.vmean.notnull()
    assert forecasts.crps.notnull().sum() == known.sum(), "the models must be scored on the same cases"
    miss = forecasts.gust - forecasts.gust_quantile.sel(quantile=0.99)
    scores = forecasts.crps, forecasts.crps.where(test.vmax > WINDY), miss * (0.99 - (miss < 0))
    shares = miss > 0, (forecasts.pit > 0.05) & (forecasts.pit < 0.95)
    cells = [f"{float(s.mean()):12.4f}" for s in scores] + [
        f"{float(100 * s.where(known).mean()):12.1f}" for s in shares
    ]
    print(f"{label:<40}" + "".join(cells), flush=True)


def raw_row(test):
    error = abs(test.vmax - test.gust)
    print(f"{'raw vmax':<40}{float(error.mean()):12.4f}{float(error.where(test.vmax > WINDY).mean()):12.4f}")
