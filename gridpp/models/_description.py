"""A fitted model in words and figures."""

import numpy as np

from gridpp.models._families import Fitted
from gridpp.models.gumbel._posterior import Posterior

_FIGURES = {
    "max_rhat": "R-hat {:.3f}",
    "min_ess_bulk": "bulk ESS {:.0f}",
    "min_ess_tail": "tail ESS {:.0f}",
    "pareto_k": "Pareto k {:.2f}",
    "divergences": "{} divergences",
}


def describe(fitted: Fitted, note: str | None) -> str:
    training, notes = fitted.training, [f"note      {note}"] if note else []
    window = "".join(f", {key} {training[key]}" for key in ("hours", "months") if training[key])
    data = (
        f"training  {training['observations']} observations at {training['stations']} stations, "
        f"{training['first']} to {training['last']}{window}"
    )
    if not isinstance(fitted, Posterior):
        return "\n".join([f"<gridpp.Model {fitted.spec.name}: each station's observed {fitted.target}>", data, *notes])
    law = f"Gumbel law of {fitted.target}{' - vmean' * fitted.spec.subtract_mean_wind}"
    return "\n".join([f"<gridpp.Model {fitted.spec.name}: {law}>", data, *_sampler(fitted), *notes, *_table(fitted)])


def _sampler(posterior: Posterior) -> list[str]:
    checks = posterior.diagnostics
    worst = ", ".join(text.format(checks[key]) for key, text in _FIGURES.items() if checks.get(key) is not None)
    verdict = "converged" if checks["converged"] else "NOT CONVERGED: " + "; ".join(checks["problems"])
    return [
        f"sampler   {checks['method']}, {posterior.size} draws, {verdict}",
        f"          {worst} (of {checks['draws_checked']} draws)",
        *([f"fallback  {checks['fallback']}"] if "fallback" in checks else []),
    ]


def _table(posterior: Posterior) -> list[str]:
    lines = [f"{'parameter':<28}{'mean':>10}{'sd':>10}"]
    for name, values in posterior.draws.data_vars.items():
        means = np.atleast_1d(values.mean(("chain", "draw")))
        spread = f"   by station, {means.min():.3g} to {means.max():.3g}"
        summary = spread if "station" in values.dims else f"{means[0]:10.3f}{float(values.std()):10.3f}"
        lines.append(f"{name!s:<28}{summary}")
    return lines
