"""The step to which each observed speed was rounded, told from the values alone.

A value on the multiples of a step is as likely as that step is wide, so a run of whole numbers favours whole m/s
tenfold a value over tenths. A station keeps its step for long periods, and its most likely sequence of steps is the
Viterbi path of a hidden Markov chain. The network says which steps to expect of a short record, and when to expect
a change.
"""

import math

import numpy as np

from gridpp._simd import compiled, inlined, plain

#: In m/s: whole knots, mph and km/h, which may have been rounded again after conversion, and then the metric steps.
_STEPS = np.array([1852 / 3600, 0.44704, 1 / 3.6, 1.0, 0.5, 0.1, 0.01, 0.0])
_STATES = 8
#: Positions in `_STEPS`. The steps before `_CONVERTED` are those of other units.
_CONVERTED = 3
_TENTHS = 5
_HUNDREDTHS = 6
_UNROUNDED = 7
#: A value may miss a multiple of its step by this many m/s, which covers float32 up to the fastest wind.
_TOLERANCE = 2e-5
#: Services have taken a knot for 0.514 and for 0.515 m/s.
_FACTOR_ERROR = 1.2e-3
#: Log odds against a change of step, a first step that no other station has, and a value off its period's step.
_CHANGE = 17.0
_UNUSUAL = 12.0
_STRAY = 7.0
#: So many values at the start of each record show which steps the network uses.
_OPENING = 8
#: So many short records may fit a coarse step by chance.
_BY_CHANCE = 3.0


def resolution(values: np.ndarray) -> np.ndarray:
    """Return the step in m/s of each value over (station, time), in time order. It is 0 if unrounded or missing."""
    values = plain(values, float)
    if values.size == 0:
        return np.zeros(values.shape)
    fits, evidence, opening = _fits(values, _EVIDENCE)
    start = _expected_steps(opening[evidence.any(axis=1)])
    cost = np.full(values.shape[1], _CHANGE)
    states = _likeliest(evidence, _EVIDENCE, start, cost)
    changes = (states[:, 1:] != states[:, :-1]).sum(axis=0)
    if changes.any():
        # Whole numbers next to a change fit either side. The day on which other stations changed decides.
        reporting = np.count_nonzero(evidence[:, 1:], axis=0)
        cost[1:] *= 1 - changes / np.maximum(reporting + 1, changes + 1)
        states = _likeliest(evidence, _EVIDENCE, start, cost)
    return _STEP_OF[fits, states]


def _tables() -> tuple[np.ndarray, np.ndarray]:
    """Tabulate a value's log likelihood and its step, over (set of steps that it fits, as bits; its period's step).

    A value that does not fit its period's step is a stray, and takes the coarsest of the fine steps that it fits.
    """
    fits = (np.arange(2**_STATES)[:, None] >> np.arange(_STATES) & 1).astype(bool)
    own = _TENTHS + fits[:, _TENTHS:].argmax(axis=1)
    state = np.where(fits, np.arange(_STATES), own[:, None])
    log_widths = np.log(np.maximum(_STEPS, 2 * _TOLERANCE))
    evidence = log_widths[state] - _STRAY * ~fits
    step = _STEPS[state]
    evidence[0] = step[0] = 0
    return evidence, step


_EVIDENCE, _STEP_OF = _tables()


def _expected_steps(opening: np.ndarray) -> np.ndarray:
    """Return the log odds of each step at the start of a record, from log likelihoods over (station, step).

    They are the weights of a mixture over the stations, fitted by expectation-maximisation, less what chance explains.
    """
    likelihood = np.exp(opening - opening.max(axis=1, keepdims=True))
    usual = np.isin(np.arange(_STATES), (_TENTHS, _UNROUNDED))
    weights = np.ones(_STATES)
    for _ in range(20):
        counts = weights * ((1 / (likelihood @ weights)) @ likelihood)
        weights = np.where(usual, counts + 1, counts - _BY_CHANCE)
        weights = np.maximum(weights / weights.max(), math.exp(-_UNUSUAL))
    return np.log(weights)


@inlined
def _off(value: float, step: float) -> float:
    """Return the distance from a value to the nearest multiple of a step."""
    return abs(value - step * np.rint(value * (1 / step)))


@compiled
def _fits(values: np.ndarray, table: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Find the steps that each value fits. Bit k of a result is set if the value is a multiple of `_STEPS[k]`.

    Returns:
        Those bits over (station, time). Then the same with 0 for the values that are no evidence. Then, over
        (station, step), the log likelihood of the first `_OPENING` values of each record.
    """
    fits = np.zeros(values.shape, np.uint8)
    evidence = np.zeros(values.shape, np.uint8)
    opening = np.zeros((values.shape[0], _STATES))
    for station in range(values.shape[0]):
        previous = 0.0
        seen = 0
        for time in range(values.shape[1]):
            value = values[station, time]
            if not math.isfinite(value):
                continue
            bits = 1 << _UNROUNDED
            for k in range(_CONVERTED, _UNROUNDED):
                bits |= (_off(value, _STEPS[k]) <= _TOLERANCE) << k
            # A converted value may have been rounded again, to the metric step in which it was stored.
            stored_step = 0.0
            if bits >> _TENTHS & 1:
                stored_step = 0.1
            elif bits >> _HUNDREDTHS & 1:
                stored_step = 0.01
            for k in range(_CONVERTED):
                slack = _FACTOR_ERROR * value if k == 0 and stored_step else 0.0
                bits |= (_off(value, _STEPS[k]) <= _TOLERANCE + stored_step / 2 + slack) << k
            fits[station, time] = bits
            # A calm fits every step, and a stuck sensor repeats itself.
            if value != 0 and value != previous:
                evidence[station, time] = bits
                previous = value
                if seen < _OPENING:
                    seen += 1
                    for k in range(_STATES):
                        opening[station, k] += table[bits, k]
    return fits, evidence, opening


@compiled
def _likeliest(evidence: np.ndarray, table: np.ndarray, start: np.ndarray, cost: np.ndarray) -> np.ndarray:
    """Return each station's likeliest sequence of steps over (station, time), by Viterbi's algorithm.

    The score of the best sequence that ends in step k at time t is

        S_t(k) = max(S_{t−1}(k), max_j S_{t−1}(j) − cost[t]) + table[evidence_t, k],    S_{−1} = start.

    Every change costs the same, so tracing back needs only the leading step and one bit for each k that changed.
    """
    stations, times = evidence.shape
    states = np.empty((stations, times), np.uint8)
    score = np.empty(_STATES)
    leader = np.empty(times, np.uint8)
    changed = np.empty(times, np.uint8)
    for station in range(stations):
        for k in range(_STATES):
            score[k] = start[k]
        best = 0
        for time in range(times + 1):
            for k in range(_STATES):
                if score[k] > score[best]:
                    best = k
            if time == times:
                break
            after_change = score[best] - cost[time]
            bits = 0
            for k in range(_STATES):
                bits |= (after_change >= score[k]) << k
                score[k] = max(score[k], after_change) + table[evidence[station, time], k]
            leader[time] = best
            changed[time] = bits
        for time in range(times - 1, -1, -1):
            states[station, time] = best
            if changed[time] >> best & 1:
                best = leader[time]
    return states
