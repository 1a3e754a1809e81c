"""The max-stable presets' settings, compared within the odd years: 2001, 2005, … train, and 2003, 2007, … score."""

import gridpp
from benchmarks._north import HEADER, QUANTILES, northern_tables, row


def main():
    odd = northern_tables()[0]
    train, test = (odd.isel(time=(odd.time.dt.year % 4 == rest).values) for rest in (1, 3))
    trials = [(name, "spread_offset", c) for name in ("gev-marginal", "brown-resnick") for c in (1, 2, 4, 8, 16, 100)]
    trials += [("brown-resnick", "neighbours", count) for count in (0, 1, 3)]
    print(HEADER)
    for name, key, value in [*trials, ("brown-resnick", "maximal_correlation", True)]:
        model = gridpp.fit(train, gridpp.preset(name).replace(**{key: value}))
        row(f"{name}, {key} {value}", model.predict(test).to_dataset(quantiles=QUANTILES).compute(), test)


if __name__ == "__main__":
    main()
