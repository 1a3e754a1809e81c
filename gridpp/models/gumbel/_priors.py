"""Prior distributions that a specification can name."""

import math
from collections.abc import Mapping
from dataclasses import asdict, dataclass
from numbers import Real
from typing import Any

from gridpp._errors import InputError


class _Checked:
    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            least = -math.inf if name == "mean" else 0
            if not isinstance(value, Real) or not least < float(value) < math.inf:
                kind = "a finite" if name == "mean" else "a positive"
                raise InputError(f"{type(self).__name__} prior: {name} must be {kind} number, not {value!r}.")
            object.__setattr__(self, name, float(value))


@dataclass(frozen=True)
class Normal(_Checked):
    """A normal prior, for a constant coefficient or the mean of a field."""

    mean: float
    sd: float


@dataclass(frozen=True)
class InverseGamma(_Checked):
    """Density ∝ x^(−shape − 1) exp(−scale / x), for a sill, a range or the elevation factor."""

    shape: float
    scale: float


@dataclass(frozen=True)
class Gamma(_Checked):
    """Density ∝ x^(shape − 1) exp(−rate x), for a sill, a range or the elevation factor."""

    shape: float
    rate: float


Prior = Normal | InverseGamma | Gamma
_FAMILIES: dict[str, type[Prior]] = {"normal": Normal, "inverse_gamma": InverseGamma, "gamma": Gamma}


def log_density_of_log(prior: Prior, log_value: float) -> float:
    """The log density of a positive parameter's logarithm, up to a constant."""
    if isinstance(prior, Gamma):
        return prior.shape * log_value - prior.rate * math.exp(log_value)
    assert isinstance(prior, InverseGamma)
    return -prior.shape * log_value - prior.scale * math.exp(-log_value)


def mode_of_log(prior: Prior) -> float:
    if isinstance(prior, Gamma):
        return math.log(prior.shape / prior.rate)
    assert isinstance(prior, InverseGamma)
    return math.log(prior.scale / prior.shape)


def prior_to_dict(prior: Prior) -> dict[str, Any]:
    return {"family": next(name for name, kind in _FAMILIES.items() if isinstance(prior, kind)), **asdict(prior)}


def prior_from_dict(name: str, entry: object) -> Prior:
    if isinstance(entry, Mapping):
        try:
            return _FAMILIES[entry["family"]](**{key: entry[key] for key in entry if key != "family"})
        except (KeyError, TypeError):
            pass
    raise InputError(
        f"the prior of {name} is {entry!r}. Give family 'normal' with mean and sd, "
        "'inverse_gamma' with shape and scale, or 'gamma' with shape and rate."
    )
