"""Faults in a record's timing: a period that is shifted by a day, and a record that does not follow the weather."""

from collections.abc import Iterator

import numpy as np

from gridpp.observations._expected import from_both, from_model, log_ratios, median
from gridpp.observations._findings import SHIFTED, UNRELATED, Finding
from gridpp.observations._station_records import StationRecords

#: A period is shifted if the weather of the next or the previous day makes it this much likelier, in the logarithm.
_LEAST_EVIDENCE = 20.0
#: No single day counts for more than this, since a front near midnight can favour the wrong day.
_MOST_DAILY_EVIDENCE = 3.0
#: A period must also gain this much on an average day. Where the model is poor, any day's weather fits about as well.
_LEAST_MEAN_EVIDENCE = 0.1
#: The errors of log(observed / expected) are taken to follow Student's t with these degrees of freedom.
_DEGREES = 4
_LEAST_SPREAD = 0.03
_LEAST_REPORTS = 30
#: A record is unrelated below the first rank correlation, in a network whose median is above the second.
_UNRELATED = 0.2
_NETWORK_CORRELATION = 0.6
_LEAST_CORRELATED = 100


def shifted_periods(network: StationRecords) -> list[Finding]:
    """Find the periods of daily records that match the weather of the day before or after better than their own."""
    findings = list(_shifts_against(network, from_both(network)))
    if network.model_name is None:
        return findings
    # The neighbours hide a shift that they share, which only the model alone can show.
    for finding in _shifts_against(network, from_model(network)):
        if not any(_overlap(finding, other) for other in findings):
            findings.append(finding)
    return findings


def unrelated_records(network: StationRecords) -> list[Finding]:
    """Find the daily records that do not rise and fall with the weather, as after a mix-up of ids or of years."""
    if network.model_name is None:  # An Alpine valley can have little in common with its neighbours.
        return []
    expected = from_both(network)
    is_compared = ~np.isnan(network.speeds + expected)
    correlations = np.full(len(expected), np.nan)
    for station, compared in enumerate(is_compared):
        pairs = np.array([network.speeds[station, compared], expected[station, compared]])
        if compared.sum() >= _LEAST_CORRELATED and np.ptp(pairs, axis=1).all():
            correlations[station] = _rank_correlation(*pairs)
    usual = median(correlations[None])[0]
    if not usual >= _NETWORK_CORRELATION:
        return []
    findings = []
    for station in np.flatnonzero(correlations < _UNRELATED).tolist():
        message = (
            f"{network.target} has a correlation of {correlations[station]:.2f} with what was expected, where the "
            f"other stations have {usual:.2f}. Check the station's position, id and dates."
        )
        findings.append(Finding.over(network, station, np.flatnonzero(is_compared[station]), UNRELATED, message))
    return findings


def _shifts_against(network: StationRecords, expected: np.ndarray) -> Iterator[Finding]:
    ratios = {lag: log_ratios(network.speeds, _days_later(expected, network.days, lag)) for lag in (-1, 0, 1)}
    # The lag that fits best gives the spread, since most of a record may be shifted.
    spreads = np.fmin.reduce([median(np.abs(values), least=_LEAST_REPORTS) for values in ratios.values()])
    spreads = np.maximum(1.35 * spreads, _LEAST_SPREAD)[:, None]
    log_densities = {}
    for lag, values in ratios.items():
        log_densities[lag] = -(_DEGREES + 1) / 2 * np.log1p((values / spreads) ** 2 / _DEGREES)

    for lag, day, stamped in ((-1, "before", "late"), (1, "after", "early")):
        evidence = np.clip(log_densities[lag] - log_densities[0], -_MOST_DAILY_EVIDENCE, _MOST_DAILY_EVIDENCE)
        message = f"{network.target} follows the weather of the day {day}, so its dates seem to be a day {stamped}."
        for station, own in enumerate(evidence):
            compared = np.flatnonzero(~np.isnan(own))
            for period in _periods_of_evidence(own[compared] - _LEAST_MEAN_EVIDENCE):
                yield Finding.over(network, station, compared[period], SHIFTED, message)


def _days_later(values: np.ndarray, days: np.ndarray, lag: int) -> np.ndarray:
    """Return the values of `lag` days later, with NaN where the table lacks that day."""
    later = np.minimum(np.searchsorted(days, days + lag), days.size - 1)
    return np.where(days[later] == days + lag, values[:, later], np.nan)


def _periods_of_evidence(evidence: np.ndarray) -> Iterator[slice]:
    """Yield the stretches that add up to enough evidence, and hold no gap with as much evidence against it."""
    pending = [(0, evidence.size)]
    while pending:
        start, stop = pending.pop()
        first, last, total = _best_stretch(evidence[start:stop])
        if total < _LEAST_EVIDENCE:
            continue
        first += start
        last += start
        pending += [(start, first), (last, stop)]
        gap_start, gap_stop, against = _best_stretch(-evidence[first:last])
        if against < _LEAST_EVIDENCE:
            yield slice(first, last)
        else:
            pending += [(first, first + gap_start), (first + gap_stop, last)]


def _best_stretch(values: np.ndarray) -> tuple[int, int, float]:
    """Return the start, the stop and the sum of the stretch with the highest sum."""
    totals = np.cumsum(np.append(0, values))
    gains = totals - np.minimum.accumulate(totals)
    stop = int(gains.argmax())
    return int(totals[: stop + 1].argmin()), stop, float(gains[stop])


def _overlap(one: Finding, other: Finding) -> bool:
    return one.station == other.station and one.start <= other.end and other.start <= one.end


def _rank_correlation(first: np.ndarray, second: np.ndarray) -> float:
    from scipy.stats import spearmanr  # It is slow to import, and most commands do not need it.

    return spearmanr(first, second).statistic
