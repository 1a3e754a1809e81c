"""The Gumbel likelihood, station by station, with its first two derivatives."""

from dataclasses import dataclass

import numpy as np

from gridpp._simd import compiled, exp, summing


@dataclass(frozen=True)
class Likelihood:
    """Complete rows, sorted by station. Coefficients come as (station, coefficient) arrays."""

    response: np.ndarray  # (row,)
    design: np.ndarray  # (coefficient, row): the location's columns, then the scale's
    n_location: int
    bounds: np.ndarray  # station i owns the rows bounds[i] : bounds[i + 1]

    @property
    def stations(self) -> int:
        return self.bounds.size - 1

    def select(self, stations: np.ndarray) -> "Likelihood":
        rows = np.concatenate([np.arange(self.bounds[i], self.bounds[i + 1]) for i in stations])
        bounds = np.concatenate([[0], np.cumsum(np.diff(self.bounds)[stations])])
        return Likelihood(self.response[rows], self.design.take(rows, axis=1), self.n_location, bounds)

    def log(self, coefficients: np.ndarray) -> np.ndarray:
        """The log-likelihood of each of a stack of coefficient arrays."""
        stack = np.ascontiguousarray(coefficients).reshape(-1, *coefficients.shape[-2:])
        total = _log_likelihood(self.response, self.design, self.n_location, self.bounds, stack)
        return total.reshape(coefficients.shape[:-2])

    def derivatives(self, coefficients: np.ndarray, *, expected: bool = False) -> tuple[np.ndarray, np.ndarray]:
        """Each station's gradient and information (minus the Hessian, or Fisher's), averaged over a stack."""
        stack = np.ascontiguousarray(coefficients).reshape(-1, *coefficients.shape[-2:])
        return _derivatives(self.response, self.design, self.n_location, self.bounds, stack, expected)


@summing
def _combine(design: np.ndarray, weights: np.ndarray, first: int, stop: int, start: int, out: np.ndarray) -> None:
    out[:] = 0.0
    for j in range(first, stop):
        weight, column = weights[j], design[j, start:]
        for i in range(out.size):
            out[i] += weight * column[i]


@summing
def _sum_log_density(response: np.ndarray, location: np.ndarray, log_scale: np.ndarray) -> float:
    for i in range(response.size):
        location[i] = (response[i] - location[i]) * exp(-log_scale[i])
    total = 0.0
    for i in range(response.size):
        total -= log_scale[i] + location[i] + exp(-location[i])
    return total


@summing
def _dot(a: np.ndarray, b: np.ndarray, c: np.ndarray) -> float:
    total = 0.0
    for i in range(a.size):
        total += a[i] * b[i] * c[i]
    return total


@compiled
def _log_likelihood(
    response: np.ndarray, design: np.ndarray, n_location: int, bounds: np.ndarray, stack: np.ndarray
) -> np.ndarray:
    total = np.zeros(len(stack))
    for station in range(bounds.size - 1):  # outermost, so that its rows stay in cache
        start, stop = bounds[station], bounds[station + 1]
        location, log_scale = np.empty(stop - start), np.empty(stop - start)
        for k in range(len(stack)):
            _combine(design, stack[k, station], 0, n_location, start, location)
            _combine(design, stack[k, station], n_location, len(design), start, log_scale)
            total[k] += _sum_log_density(response[start:stop], location, log_scale)
    return total


_FISHER_CROSS = np.euler_gamma - 1
_FISHER_SCALE = np.pi**2 / 6 + (1 - np.euler_gamma) ** 2


@summing
def _add_terms(
    response: np.ndarray,
    location: np.ndarray,
    log_scale: np.ndarray,
    expected: bool,
    first: np.ndarray,
    second: np.ndarray,
) -> None:
    """Add each row's derivatives by location and log scale. Short loops are the ones that vectorise."""
    z, rate = location, log_scale
    for i in range(z.size):
        rate[i] = exp(-log_scale[i])
        z[i] = (response[i] - location[i]) * rate[i]
    tail = np.empty(z.size)
    for i in range(z.size):
        tail[i] = exp(-z[i])
    for i in range(z.size):
        first[0, i] += (1 - tail[i]) * rate[i]
        first[1, i] += z[i] * (1 - tail[i]) - 1
    for i in range(z.size):
        cross = 1 - tail[i] + z[i] * tail[i]
        second[0, i] += (1.0 if expected else tail[i]) * rate[i] * rate[i]
        second[1, i] += (_FISHER_CROSS if expected else cross) * rate[i]
        second[2, i] += _FISHER_SCALE if expected else z[i] * cross


@compiled
def _derivatives(
    response: np.ndarray, design: np.ndarray, n_location: int, bounds: np.ndarray, stack: np.ndarray, expected: bool
) -> tuple[np.ndarray, np.ndarray]:
    count, n, p = stack.shape
    gradient, information = np.empty((n, p)), np.empty((n, p, p))
    for station in range(n):
        start, stop = bounds[station], bounds[station + 1]
        size = stop - start
        location, log_scale = np.empty(size), np.empty(size)
        first, second = np.zeros((2, size)), np.zeros((3, size))
        for k in range(count):
            _combine(design, stack[k, station], 0, n_location, start, location)
            _combine(design, stack[k, station], n_location, p, start, log_scale)
            _add_terms(response[start:stop], location, log_scale, expected, first, second)
        for j in range(p):
            column, part = design[j, start:stop], int(j >= n_location)
            gradient[station, j] = _dot(first[part], column, design[0, start:stop])  # row 0 is all ones
            for k in range(j + 1):
                value = _dot(second[part + int(k >= n_location)], column, design[k, start:stop])
                information[station, j, k] = information[station, k, j] = value
    return gradient / count, information / count
