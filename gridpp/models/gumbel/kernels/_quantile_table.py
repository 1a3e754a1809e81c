"""Quantiles of a Gumbel variable whose location and log scale are uncertain, tabulated once.

The standardised variable is

    Y = a W + (1 − a) exp(τ V) G.

G is the residual of `_noise_law`. W and V are the errors of the location and of the log scale, standardised to unit
variance. The *share* a is the location's sd over the sum of that sd and the scale, and the *spread* τ is the sd of the
log scale.

For normal and independent W and V, the table holds the quantile of Y at each Gumbel level g = −log(−log p). Beside
the quantile stand its first-order responses to departures from normality and independence. In Edgeworth's expansion, a
joint cumulant of order j in W and k in V adds Heⱼ(W) Heₖ(V) / (j! k!) times the normal density, where He is a Hermite
polynomial. The resulting change δF of the distribution function moves the quantile by −δF / density.
"""

from functools import cache
from math import factorial

import numpy as np
from scipy.special import eval_hermitenorm

from gridpp._simd import compiled
from gridpp.models.gumbel.kernels._noise_law import at_level, cdf

#: The table has `LEVELS` Gumbel levels, which rise from `LEVEL_START` in steps of `LEVEL_STEP`.
LEVELS = 185
LEVEL_START = -3.0
LEVEL_STEP = 0.125
#: The number of shares a, evenly spaced from 0 to 1.
SHARES = 49
#: The table has `SPREADS` spreads τ, which rise from 0 in steps of `SPREAD_STEP`.
SPREADS = 21
SPREAD_STEP = 0.04

#: The orders in W and V of the table's terms.
_ORDERS = (
    (0, 0),  # the quantile itself
    (3, 0),  # its response to the skewness of W
    (4, 0),  # to the excess kurtosis of W
    (1, 1),  # to τ corr(W, V)
    (0, 3),  # to the skewness of V
    (0, 4),  # to the excess kurtosis of V
    (5, 0),  # to the fifth cumulant of W
    (6, 0),  # to the sixth cumulant of W
)
TERMS = len(_ORDERS)
_CORRELATION_TERM = _ORDERS.index((1, 1))

#: The distribution of exp(τ V) G is computed at `_NODES` values, whose asinh rises from `_NODE_START` by `_NODE_STEP`.
_NODES = 2800
_NODE_START = -6.0
_NODE_STEP = 0.005
#: The step of the quadrature over V.
_V_STEP = 0.25
#: A quadrature over a standard normal variable reaches this far to either side.
_NORMAL_REACH = 8.5
#: The computation divides by 1 − a. So the last share is this much below 1, and is then extrapolated to 1.
_SHARE_MARGIN = 0.005


def _levels() -> np.ndarray:
    return LEVEL_START + LEVEL_STEP * np.arange(LEVELS)


@cache
def table(lower_tail: float) -> np.ndarray:
    """Return the float32 table over (level, share, spread × term)."""
    spreads = np.maximum(SPREAD_STEP * np.arange(SPREADS), 1e-3)
    shares = np.minimum(np.linspace(0, 1, SHARES), 1 - _SHARE_MARGIN)
    residual_cdfs = _scaled_residual_cdfs(spreads, lower_tail)

    out = np.zeros((LEVELS, SHARES, SPREADS, TERMS))
    y = np.sinh(np.linspace(-5.0, 7.5, 700))
    for i, share in enumerate(shares):
        cdfs = _add_location_error(y, share, residual_cdfs)
        for j in range(SPREADS):
            out[:, i, j] = _invert(y, cdfs[:, :, j])

    covered_part_of_last_step = 1 - _SHARE_MARGIN * (SHARES - 1)
    out[:, -1] = out[:, -2] + (out[:, -1] - out[:, -2]) / covered_part_of_last_step
    # Without any uncertainty, the quantile is known exactly.
    out[:, 0, 0, 0] = at_level(_levels(), lower_tail)
    out[..., _CORRELATION_TERM] /= spreads
    return out.reshape(LEVELS, SHARES, -1).astype(np.float32)


def _normal_nodes(step: float) -> np.ndarray:
    """Return the evenly spaced nodes of a quadrature over a standard normal variable."""
    per_side = np.ceil(_NORMAL_REACH / step)
    return step * np.arange(-per_side, per_side + 1)


def _hermite_weights(nodes: np.ndarray, order: int) -> np.ndarray:
    """Return the weights with which a sum over `nodes` gives E[f(Z) He(Z)] / order! for a standard normal Z."""
    density = np.exp(-0.5 * nodes**2)
    return density / density.sum() * eval_hermitenorm(order, nodes) / factorial(order)


def _scaled_residual_cdfs(spreads: np.ndarray, lower_tail: float) -> np.ndarray:
    """Return the distribution function of exp(τ V) G, or each term's response, over (node, term, spread)."""
    values = np.sinh(_NODE_START + _NODE_STEP * np.arange(_NODES))
    v = _normal_nodes(_V_STEP)
    residuals = values[:, None, None] * np.exp(-spreads[:, None] * v)
    if not lower_tail:
        residuals = np.maximum(residuals, -6)
    given_v = cdf(residuals, lower_tail)
    by_order = {order: given_v @ _hermite_weights(v, order) for order in (0, 1, 3, 4)}
    return np.stack([by_order[v_order] for _, v_order in _ORDERS], axis=1)


def _add_location_error(y: np.ndarray, share: float, residual_cdfs: np.ndarray) -> np.ndarray:
    """Return the distribution function of Y and its responses, over (term, y, spread).

    P(Y ≤ y) is the mean over W of P(exp(τ V) G ≤ (y − a W) / (1 − a)), which is interpolated linearly between nodes.
    """
    step = float(np.clip(0.25 * (1 - share) / max(share, 1e-9), 0.004, 0.4))
    w = _normal_nodes(step)
    position = (np.arcsinh((y[:, None] - share * w) / (1 - share)) - _NODE_START) / _NODE_STEP
    position = np.clip(position, 0, _NODES - 1.001)
    weights = np.column_stack([_hermite_weights(w, w_order) for w_order, _ in _ORDERS])
    return _averaged(position, weights, residual_cdfs).transpose(1, 0, 2)


@compiled
def _averaged(position: np.ndarray, weights: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Interpolate `values` over (node, term, spread) to each `position` over (y, W), and add them up over W.

    The `weights` lie over (W, term), and the result over (y, term, spread). Many W fall between the same two nodes, so
    their weights are gathered first.
    """
    n_nodes, n_terms, n_spreads = values.shape
    out = np.zeros((len(position), n_terms, n_spreads))
    gathered = np.zeros((n_nodes, n_terms))
    is_used = np.zeros(n_nodes, np.bool_)
    for row in range(len(position)):
        for column in range(len(weights)):
            node = int(position[row, column])
            fraction = position[row, column] - node
            is_used[node] = True
            is_used[node + 1] = True
            for term in range(n_terms):
                gathered[node, term] += weights[column, term] * (1 - fraction)
                gathered[node + 1, term] += weights[column, term] * fraction
        for node in range(n_nodes):
            if is_used[node]:
                is_used[node] = False
                for term in range(n_terms):
                    weight = gathered[node, term]
                    gathered[node, term] = 0
                    for spread in range(n_spreads):
                        out[row, term, spread] += weight * values[node, term, spread]
    return out


def _invert(y: np.ndarray, cdfs: np.ndarray) -> np.ndarray:
    """Return the quantile and its responses over (level, term), from distribution functions over (term, y)."""
    is_resolved = (cdfs[0] > 1e-30) & (cdfs[0] < 1 - 1e-12)
    y = y[is_resolved]
    cdfs = cdfs[:, is_resolved]
    level_of_y = -np.log(-np.log(cdfs[0]))
    quantile = np.interp(_levels(), level_of_y, y)
    density = np.gradient(level_of_y, y) * np.exp(-level_of_y) * cdfs[0]
    # First-order terms grow without bound in the far tails, so they stay constant beyond a tail probability of 1e-4.
    limited_levels = np.clip(_levels(), -2.2, 9.2)
    with np.errstate(divide="ignore", invalid="ignore"):
        responses = [np.interp(limited_levels, level_of_y, -change / density) for change in cdfs[1:]]
    return np.column_stack([quantile, *responses])
