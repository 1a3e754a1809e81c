"""The model families, and the presets of all of them."""

from gridpp._errors import InputError, some
from gridpp.models._default import DEFAULT as DEFAULT
from gridpp.models._empirical import Empirical, EmpiricalSpec
from gridpp.models.gumbel._posterior import Posterior
from gridpp.models.gumbel._spec import PRESETS, GumbelSpec, gumbel_preset

Spec = GumbelSpec | EmpiricalSpec
#: Each has a `spec`, `target`, `constants`, `training`, `diagnostics`, `attrs` and `fingerprint`.
Fitted = Posterior | Empirical


def preset(name: str) -> Spec:
    """The specification of a named model, such as "spatbhm-2b", to inspect or to `replace` parts of."""
    names = [EmpiricalSpec.name, *PRESETS]
    if name not in names:
        raise InputError(f"there is no preset {name!r}. Choose from {some(names, 50)}.")
    return EmpiricalSpec() if name == EmpiricalSpec.name else gumbel_preset(name)
