"""Cutting a station's series of log(observed / expected) into periods of constant level.

Candidate cuts come from circular binary segmentation (Olshen et al. 2004), which also finds a short period inside a
long one. Adjacent periods are then joined, weakest difference first, until every remaining step is both large enough
to matter and far beyond the series' own noise.
"""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy.ndimage import median_filter

#: No period is shorter than this many days with reports.
_SHORTEST = 10
#: A series of fewer reports does not show its own noise, and is left whole.
_SHORTEST_SERIES = 60
#: A cut is tried at the first of these numbers of standard errors, and kept at the second.
_CANDIDATE_ERRORS = 4.5
_KEPT_ERRORS = 6.5
#: The least step in the logarithm between periods that both span a year, and between shorter ones.
_LEAST_LASTING_STEP = 0.075
_LEAST_PASSING_STEP = 0.25
#: A spell of unusual weather, or a season that a short record cannot allow for, can make steps up to this size.
_LEAST_WEATHER_STEP = 0.5
_WEATHER_REPORTS = 45
_YEAR_DAYS = 360
#: The seasonal cycle is estimated from records of at least this many years.
_SEASON_YEARS = 3
#: Noise is measured between the means of this many days, since a spell of weather biases several days alike.
_SPELL = 10
#: Single days are compared with the running median of this many.
_SMOOTHING = 7
_LEAST_NOISE = 0.03


@dataclass(frozen=True, eq=False)
class Level:
    """A period's steps, as positions in the table, and the mean of log(observed / expected) over them."""

    steps: np.ndarray
    value: float


def levels_of(ratios: np.ndarray, days: np.ndarray, months: np.ndarray) -> list[Level]:
    """Return the periods of one station in time order.

    Args:
        ratios: log(observed / expected) for each day, with NaN where it is unknown.
        days: The rising number of each day.
        months: The month of each day, from 1 to 12.
    """
    steps = np.flatnonzero(~np.isnan(ratios))
    if not steps.size:
        return []
    if steps.size < _SHORTEST_SERIES:
        return [Level(steps, float(np.median(ratios[steps])))]
    series = _without_spikes(ratios[steps])
    days = days[steps]
    edges = _edges(series, days, _LEAST_WEATHER_STEP)
    if days[-1] - days[0] >= _SEASON_YEARS * _YEAR_DAYS:
        series = series - _seasonal_cycle(series, edges, months[steps])
        edges = _edges(series, days, _LEAST_PASSING_STEP)
    return [Level(steps[start:stop], float(series[start:stop].mean())) for start, stop in pairwise(edges)]


def _without_spikes(series: np.ndarray) -> np.ndarray:
    """Limit single days, such as a thunderstorm or a local calm, to a band around the running median."""
    running = median_filter(series, size=_SMOOTHING, mode="mirror")
    daily_noise = _robust_sd(np.diff(series)) / np.sqrt(2)
    band = 2 * max(daily_noise, _LEAST_NOISE)
    return np.clip(series, running - band, running + band)


def _seasonal_cycle(series: np.ndarray, edges: list[int], months: np.ndarray) -> np.ndarray:
    """Return, for each day, the median departure of its calendar month from the level of the period."""
    departures = np.concatenate([part - part.mean() for part in np.split(series, edges[1:-1])])
    cycle = np.zeros(series.size)
    for month in np.unique(months):
        cycle[months == month] = np.median(departures[months == month])
    return cycle - cycle.mean()


def _noise(series: np.ndarray) -> float:
    """Return the number that, divided by √n, is the standard error of a mean over n days."""
    totals = np.cumsum(np.append(0, series))
    spells = (totals[_SPELL:] - totals[:-_SPELL]) / _SPELL
    changes = spells[_SPELL:] - spells[:-_SPELL]
    return max(_robust_sd(changes) * np.sqrt(_SPELL / 2), _LEAST_NOISE)


def _edges(series: np.ndarray, days: np.ndarray, least_passing_step: float) -> list[int]:
    """Return the positions at which periods start, and then the length of the series."""
    noise = _noise(series)
    edges = [0, *_candidate_cuts(series, noise), series.size]
    totals = np.cumsum(np.append(0, series))
    for cut in range(1, len(edges) - 1):
        _move_to_best(edges, cut, series / noise, days)

    # First drop the cuts that noise explains, and let the cuts beside each one find their places again.
    while len(edges) > 2:
        counts = np.diff(edges)
        errors = noise * np.sqrt(1 / counts[:-1] + 1 / counts[1:])
        strengths = _steps(edges, totals) / errors
        strengths[_straddling(edges, totals)] = 0
        if strengths.min() >= _KEPT_ERRORS:
            break
        removed = int(strengths.argmin()) + 1
        del edges[removed]
        for cut in (removed - 1, removed):
            if 0 < cut < len(edges) - 1:
                _move_to_best(edges, cut, series / noise, days)

    # Then drop the real steps that are too small to report. The others stay in place, or their dates would blur.
    while len(edges) > 2:
        strengths = _steps(edges, totals) / _least_steps(edges, days, least_passing_step)
        if strengths.min() >= 1:
            break
        del edges[int(strengths.argmin()) + 1]
    return edges


def _steps(edges: list[int], totals: np.ndarray) -> np.ndarray:
    """Return the size of the step at each cut, from the series' cumulative sums."""
    means = np.diff(totals[edges]) / np.diff(edges)
    return np.abs(np.diff(means))


def _straddling(edges: list[int], totals: np.ndarray) -> np.ndarray:
    """Mark the cuts that start a short period with a level between its neighbours'. It hides one large step."""
    counts = np.diff(edges)
    changes = np.diff(np.diff(totals[edges]) / counts)
    is_between = changes[:-1] * changes[1:] > 0
    return np.append(is_between & (counts[1:-1] < 2 * _SHORTEST), False)


def _least_steps(edges: list[int], days: np.ndarray, least_passing_step: float) -> np.ndarray:
    """Return the least step that is reported at each cut. The shorter of its two periods decides."""
    starts = np.array(edges[:-1])
    stops = np.array(edges[1:])
    least = np.where(days[stops - 1] - days[starts] >= _YEAR_DAYS, _LEAST_LASTING_STEP, least_passing_step)
    least[stops - starts < _WEATHER_REPORTS] = _LEAST_WEATHER_STEP
    return np.maximum(least[:-1], least[1:])


def _candidate_cuts(series: np.ndarray, noise: float) -> list[int]:
    cuts: list[int] = []
    pending = [(0, series.size)]
    while pending:
        start, stop = pending.pop()
        contrast, inner_cuts = _most_unusual_part(series[start:stop])
        if contrast > _CANDIDATE_ERRORS * noise:
            inner_cuts = [start + cut for cut in inner_cuts]
            cuts += inner_cuts
            pending += pairwise([start, *inner_cuts, stop])
    return sorted(cuts)


def _most_unusual_part(series: np.ndarray) -> tuple[float, list[int]]:
    """Return the largest standardised contrast between a part of the series and the rest, and the part's cuts."""
    size = series.size
    if size < 2 * _SHORTEST:
        return 0.0, []
    single_cuts, contrasts = _single_cuts(series)
    best = float(contrasts.max())
    cuts = [int(single_cuts[contrasts.argmax()])]
    totals = np.cumsum(np.append(0, series - series.mean()))
    inner_totals = totals[_SHORTEST : size - _SHORTEST + 1]
    length = _SHORTEST
    while length < inner_totals.size:
        sums = np.abs(inner_totals[length:] - inner_totals[:-length])
        contrast = float(sums.max() / np.sqrt(length * (1 - length / size)))
        if contrast > best:
            best = contrast
            first = _SHORTEST + int(sums.argmax())
            cuts = [first, first + length]
        length = int(1.4 * length)
    return best, cuts


def _single_cuts(series: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return every possible cut, and the standardised contrast between the series before it and after it."""
    totals = np.cumsum(series - series.mean())
    cuts = np.arange(_SHORTEST, series.size - _SHORTEST + 1)
    return cuts, np.abs(totals[cuts - 1]) / np.sqrt(cuts * (1 - cuts / series.size))


def _move_to_best(edges: list[int], cut: int, series: np.ndarray, days: np.ndarray) -> None:
    """Move one edge to its likeliest place between the two edges beside it. The series is in units of its noise."""
    start = edges[cut - 1]
    stop = edges[cut + 1]
    cuts, contrasts = _single_cuts(series[start:stop])
    # A change is as likely on any day, so a long gap between two reports is a likely place for it.
    gaps = days[start + cuts] - days[start + cuts - 1]
    edges[cut] = start + int(cuts[np.argmax(contrasts**2 / 2 + np.log(gaps))])


def _robust_sd(values: np.ndarray) -> float:
    """Return the median absolute deviation, scaled to equal the standard deviation of a normal distribution."""
    from scipy.stats import median_abs_deviation  # It is slow to import, and most commands do not need it.

    return median_abs_deviation(values, scale="normal")
