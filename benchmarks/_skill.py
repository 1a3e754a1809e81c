"""Median skill at withheld stations, as a row of a table."""

import warnings

from gridpp import verify

SCORES = ["BS 14", "BS 18", "QS 0.75", "QS 0.95", "QS 0.99", "QS 0.999"]
HEADER = f"{'median skill in %':<40}" + "".join(f"{name:>9}" for name in [*SCORES, "CRPS", "> q 0.95", "> q 0.99"])


def quiet():
    """The paper's data hold gross errors, which stay in, and summits beyond a fold's range of dz."""
    for text in ("probable gross error", "all but rules out", "far beyond the model's training range"):
        warnings.filterwarnings("ignore", f".*{text}")


def row(label, forecasts, reference):
    scores = verify.compare({"ours": forecasts}, reference=reference).sel(model="ours")
    figures = [*scores.median_skill.sel(score=[*SCORES, "CRPS"]).values, *scores.exceeded.sel(quantile=[0.95, 0.99])]
    print(f"{label:<40}" + "".join(f"{100 * float(value):9.1f}" for value in figures), flush=True)
