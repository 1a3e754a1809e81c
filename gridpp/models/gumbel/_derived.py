"""Predictors that are computed from the input. Training and prediction both call these definitions."""

import math
from collections.abc import Mapping
from dataclasses import asdict, dataclass
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from gridpp._errors import InputError, check_count

#: The weight of "no difference" among a place's anchors. It makes the predictor fade where they are far.
_FADING = 0.25
#: A shorter stretch of a cycle without training data needs no bridge.
_SHORTEST_GAP = 1 / 12


@dataclass(frozen=True)
class Harmonic:
    """The predictor sin or cos of 2π × order × the elapsed share of the year, or of the UTC day.

    Across the longest part of the cycle without training data, it runs straight from one edge's value to the other's.

    Attributes:
        cycle: "annual" or "diurnal".
        wave: "sin" or "cos".
        order: Waves in a cycle.
    """

    cycle: str
    wave: str
    order: int = 1

    def __post_init__(self) -> None:
        if self.cycle not in ("annual", "diurnal") or self.wave not in ("sin", "cos"):
            raise InputError(f"a harmonic is annual or diurnal, and sin or cos, not {self.cycle!r} and {self.wave!r}.")
        check_count("a harmonic's order", self.order)
        object.__setattr__(self, "order", int(self.order))


@dataclass(frozen=True)
class Neighbourhood:
    """The predictor Σ w_j (x_j − x) / (Σ w_j + 1/4): how far a variable lies below its surroundings.

    j runs over the positions of the training stations, and w_j = exp(−d_j² / 2 radius_km²).

    Attributes:
        variable: The input x, such as "vmax".
        radius_km: The width of the weights.
    """

    variable: str
    radius_km: float = 80.0

    def __post_init__(self) -> None:
        if not isinstance(self.variable, str):
            raise InputError(f"a neighbourhood's variable must be a name, not {self.variable!r}.")
        if not isinstance(self.radius_km, Real) or not 0 < float(self.radius_km) < math.inf:
            raise InputError(f"a neighbourhood's radius_km must be a positive number, not {self.radius_km!r}.")
        object.__setattr__(self, "radius_km", float(self.radius_km))


Derived = Harmonic | Neighbourhood
_KINDS: dict[str, type[Derived]] = {"harmonic": Harmonic, "neighbourhood": Neighbourhood}


def unseen_phases(harmonic: Harmonic, times: pd.Index) -> np.ndarray:
    """The start and the length of the longest part of the cycle that these times miss; zeros if that is short."""
    phases = np.unique(_phases(harmonic, times))
    gaps = np.diff(phases, append=phases[0] + 1)
    return np.array([phases[gaps.argmax()], gaps.max()]) if gaps.max() > _SHORTEST_GAP else np.zeros(2)


def harmonic_values(harmonic: Harmonic, times: pd.Index, unseen: np.ndarray) -> np.ndarray:
    """Over time. `unseen` is the training data's `unseen_phases`, kept in a model as `predictor_unseen`."""

    def wave(phase: Any) -> np.ndarray:
        return getattr(np, harmonic.wave)(2 * np.pi * harmonic.order * phase)

    phases, (start, length) = _phases(harmonic, times), unseen
    into = (phases - start) % 1
    return np.where(into < length, np.interp(into, [0, length], [wave(start), wave(start + length)]), wave(phases))


def _phases(harmonic: Harmonic, times: Any) -> np.ndarray:
    if not hasattr(times, "strftime"):
        raise InputError(f"the {harmonic.cycle} harmonic needs dates, but time holds {times.dtype} values.")
    if harmonic.cycle == "diurnal":
        return (np.asarray(times.hour) + np.asarray(times.minute) / 60) / 24
    day = np.asarray(times.day_of_year if hasattr(times, "day_of_year") else times.dayofyear)
    days = {"360_day": 360, "noleap": 365, "all_leap": 366}.get(getattr(times, "calendar", ""))
    # Whole days, so that it does not matter at which hour a daily value is stamped.
    return (day - 0.5) / (days or 365 + (np.asarray(times.year) % 4 == 0))


def anchor_weights(neighbourhood: Neighbourhood, anchors: np.ndarray, places: np.ndarray) -> np.ndarray:
    """Over (anchor, place), from points as `embed` gives them. Heights do not count."""
    a, b = (points[:3] / neighbourhood.radius_km for points in (anchors, places))
    exponent = a.T @ b - 0.5 * np.sum(a**2, axis=0)[:, None] - 0.5 * np.sum(b**2, axis=0)
    return np.exp(np.maximum(exponent, -50))  # smaller weights would breed slow subnormal numbers


def contrast(weights: np.ndarray, at_anchors: np.ndarray, own: np.ndarray) -> np.ndarray:
    """A neighbourhood predictor over (time, place), from values over (time, anchor) and (time, place).

    Anchors that are NaN drop out.
    """
    known = ~np.isnan(at_anchors)
    total = weights.sum(axis=0) if known.all() else known.astype(weights.dtype) @ weights
    return (np.where(known, at_anchors, 0) @ weights - total * own) / (total + _FADING)


def derived_to_dict(definition: Derived) -> dict[str, Any]:
    return {"kind": next(name for name, kind in _KINDS.items() if isinstance(definition, kind)), **asdict(definition)}


def derived_from_dict(name: str, entry: object) -> Derived:
    if isinstance(entry, Mapping):
        try:
            return _KINDS[entry["kind"]](**{key: entry[key] for key in entry if key != "kind"})
        except (KeyError, TypeError):
            pass
    raise InputError(
        f"the derived predictor {name} is {entry!r}. Give kind 'harmonic' with cycle and wave, "
        "or 'neighbourhood' with variable and radius_km."
    )
