"""Kriging joint fields under all posterior rows, many times faster than with one solve for each row and site.

A row's mean at a site is the sum of its correlations with the stations, times weights that are the same for all sites.
Only the variance needs a solve for each site. But joint fields share one kernel, so the variance depends on just three
numbers of a row: the range, the elevation factor and the ratio of the nugget to the sill. It is computed for a few
rows, the *nodes*, and a cubic polynomial in those numbers gives it for the others. A site at which the polynomial
misses the nodes is computed in full.
"""

from itertools import combinations_with_replacement

import numpy as np
from scipy.linalg import qr

from gridpp.models.gumbel._fitted import FittedGumbel
from gridpp.models.gumbel.kernels._kriged_rows import RowMeans, krige_rows

#: The degree of the polynomial, which has 20 terms.
_DEGREE = 3
#: There are twice as many nodes as terms, so that the misfit at the nodes shows how good the polynomial is.
_NODES = 40
#: The largest root mean square of that misfit, in the logarithm of the variance.
_TOLERANCE = 0.002
#: So many rows are kriged in full at a time.
_ROWS_AT_ONCE = 40


class JointKriging:
    """The kriging of a model's one group of joint fields to new sites. Its kernels must suit single precision.

    Attributes:
        means: What gives the kriged means.
    """

    def __init__(self, fitted: FittedGumbel) -> None:
        [group] = fitted.groups
        self._stations = fitted.points
        self._kernels, levels, self._departures = zip(*fitted.fields(group, np.arange(fitted.size)), strict=True)
        self.means = RowMeans(self._kernels, self._stations, self._departures, np.array(levels))
        numbers = [(each.range_km, each.elevation_factor or 1, each.nugget / each.sill) for each in self._kernels]
        self._terms = _polynomial_terms(np.log(numbers))
        self._nodes = _nodes(self._terms)
        self._fit = np.linalg.pinv(self._terms[self._nodes], rcond=1e-10)

    def unexplained(self, points: np.ndarray) -> np.ndarray:
        """Return the share of the variance that the stations leave unexplained, over (row, site)."""
        every_row = np.arange(len(self._kernels))
        if every_row.size <= 2 * _NODES:
            return self._in_full(every_row, points)
        at_nodes = np.log(self._in_full(self._nodes, points), dtype=float)
        coefficients = self._fit @ at_nodes
        misfit = np.sqrt(np.mean((self._terms[self._nodes] @ coefficients - at_nodes) ** 2, axis=0))
        unexplained = np.exp((self._terms @ coefficients).astype(np.float32))
        is_missed = misfit > _TOLERANCE
        if is_missed.any():
            unexplained[:, is_missed] = self._in_full(every_row, points[:, is_missed])
        return unexplained

    def _in_full(self, rows: np.ndarray, points: np.ndarray) -> np.ndarray:
        parts = []
        for start in range(0, rows.size, _ROWS_AT_ONCE):
            batch = rows[start : start + _ROWS_AT_ONCE]
            no_values = [self._departures[row][:, :0] for row in batch]
            parts.append(krige_rows([self._kernels[row] for row in batch], self._stations, no_values, points)[1])
        return np.concatenate(parts)


#: The kriging of the model that this process has last used, by its fingerprint. Every band of a grid needs it.
_latest: dict[str, JointKriging] = {}


def joint_kriging(fitted: FittedGumbel) -> JointKriging:
    """Return a model's kriging, whose weights take a factorisation for each row."""
    kriging = _latest.get(fitted.fingerprint) or JointKriging(fitted)
    _latest.clear()
    _latest[fitted.fingerprint] = kriging
    return kriging


def _polynomial_terms(numbers: np.ndarray) -> np.ndarray:
    """Return the products of up to `_DEGREE` standardised columns of `numbers`, over (row, term)."""
    spread = numbers.std(axis=0)
    standardised = (numbers - numbers.mean(axis=0)) / np.where(spread > 1e-9, spread, np.inf)
    factors = np.column_stack([np.ones(len(numbers)), standardised])
    products = combinations_with_replacement(range(factors.shape[1]), _DEGREE)
    return np.column_stack([factors[:, columns].prod(axis=1) for columns in products])


def _nodes(terms: np.ndarray) -> np.ndarray:
    """Choose the rows that pin the polynomial down best, at the posterior's edge, and as many ordinary ones."""
    *_, by_importance = qr(terms.T, mode="r", pivoting=True)
    outermost = by_importance[: _NODES // 2]
    others = np.setdiff1d(np.arange(len(terms)), outermost)
    step = max(1, others.size // (_NODES // 2))
    return np.concatenate([outermost, others[::step][: _NODES // 2]])
