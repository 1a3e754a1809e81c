"""The max-stable and the Gumbel models at the 61 northern stations: trained on odd years, scored on even ones."""

import numpy as np

import gridpp
from benchmarks._north import HEADER, QUANTILES, northern_tables, raw_row, row
from gridpp import verify

MODELS = ["gev-marginal", "brown-resnick", "constmod-4", "spatbhm-2b", "spatbhm-plus"]
FOLDS = 6


def main():
    train, test = northern_tables()
    print(f"{int(test.gust.count())} cases at {test.sizes['station']} training stations\n{HEADER}")
    raw_row(test)
    forecasts = {}
    for name in MODELS:
        model = gridpp.fit(train, name, seed=1)
        forecasts[name] = model.predict(test, own_sites=True).to_dataset(quantiles=QUANTILES).compute()
        row(name, forecasts[name], test)
        if name == "brown-resnick":
            described = repr(model)
    ours = forecasts["brown-resnick"].crps
    for name, other in (("gev-marginal", forecasts["gev-marginal"].crps), ("raw vmax", abs(test.vmax - test.gust))):
        years = [
            (1 - a.mean() / b.mean()).item()
            for (_, a), (_, b) in zip(ours.groupby("time.year"), other.groupby("time.year"), strict=True)
        ]
        print(
            f"brown-resnick over {name}: skill {100 * float(1 - ours.mean() / other.mean()):.1f} % (target: above 0), "
            f"by year {100 * np.min(years):.1f} to {100 * np.max(years):.1f}, "
            f"better at {int((ours.mean('time') < other.mean('time')).sum())} stations"
        )
    print(f"{described}\n\nWithheld in {FOLDS} spatial blocks\n{HEADER}")
    for name in MODELS:
        row(name, verify.crossval(train, test, name, folds=FOLDS, quantiles=QUANTILES, thresholds=()), test)


if __name__ == "__main__":
    main()
