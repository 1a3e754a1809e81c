"""Reduce a posterior to the joint moments of its coefficients, once for each place.

The location is Σ xⱼ βⱼ, with predictors x and coefficients β. So its central moment of order n is a polynomial in x:

    E (Σ xⱼ δⱼ)ⁿ = Σ multiplicity × E[δᵢ δⱼ ⋯] × xᵢ xⱼ ⋯,    δ = β − E β,

where the sum runs over the distinct monomials xᵢ xⱼ ⋯ of degree n. The same holds for the log scale, and for the
covariance of the two. This module works out the factor of each monomial, and `_shapes` evaluates the polynomials.
"""

from collections import Counter
from dataclasses import dataclass
from functools import cache
from itertools import combinations_with_replacement, product
from math import factorial, prod

import numpy as np

from gridpp._simd import compiled, plain, summing

#: The number of places that are handled together. A fixed width gives a place the same arithmetic in any chunk.
LANES = 128

# The moments of a case are numbered. The location has its mean and the central moments of orders 2 to 6, and the log
# scale has its mean and those of orders 2 to 4. The covariance of the two comes last.
LOCATION_MEAN = 0
LOCATION_VARIANCE = 1
LOCATION_THIRD = 2
LOCATION_FOURTH = 3
LOCATION_FIFTH = 4
LOCATION_SIXTH = 5
LOG_SCALE_MEAN = 6
LOG_SCALE_VARIANCE = 7
LOG_SCALE_THIRD = 8
LOG_SCALE_FOURTH = 9
COVARIANCE = 10
MOMENTS = 11

_HIGHEST_ORDER = 6
#: With more location coefficients than this, the fifth and sixth moments have too many terms and are left out.
_MOST_FOR_SIXTH = 5
#: A coefficient with less variance than this is certain. The square of a smaller one is lost in single precision.
_LEAST_VARIANCE = 1e-15


@dataclass(frozen=True)
class Monomials:
    """Products of predictors, each of which is an earlier product times one more predictor.

    Attributes:
        powers: The power of each predictor, over (monomial, coefficient).
        parent: The number of the earlier monomial, or −1 for a single predictor.
        factor: The number of the further predictor.
        moment: The number of the moment that the monomial adds to.
        multiplicity: How often the monomial occurs when that moment is multiplied out.
    """

    powers: np.ndarray
    parent: np.ndarray
    factor: np.ndarray
    moment: np.ndarray
    multiplicity: np.ndarray


@cache
def monomials(n_location: int, n_scale: int, elliptical: bool = False) -> Monomials:
    """Return the monomials of all moments or, if `elliptical`, of the first two.

    Many correlated coefficients have too many higher terms. Their distribution is nearly a multivariate t, which has
    one excess kurtosis in all directions. So in the elliptical form, two last terms hold the excess kurtosis of the
    location and that of the log scale.
    """
    moment_of_term = _moment_of_each_term(n_location, n_scale, elliptical)
    number_of_term = {term: number for number, term in enumerate(moment_of_term)}
    terms = list(moment_of_term)
    moments = list(moment_of_term.values())
    if elliptical:
        # The first predictor is the constant 1, so that the two kurtoses pass through the polynomials unchanged.
        terms += [(0,), (0,)]
        moments += [LOCATION_FOURTH, LOG_SCALE_FOURTH]
    moment = np.array(moments)
    orderings = [_orderings(term) for term in terms]
    return Monomials(
        powers=np.array([np.bincount(term, minlength=n_location + n_scale) for term in terms]),
        parent=np.array([number_of_term.get(term[:-1], -1) for term in terms]),
        factor=np.array([term[-1] for term in terms]),
        moment=moment,
        multiplicity=np.where(moment == COVARIANCE, 1.0, orderings),
    )


def _moment_of_each_term(n_location: int, n_scale: int, elliptical: bool) -> dict[tuple[int, ...], int]:
    """Map each monomial, written as the numbers of its predictors, to its moment. Parents precede their children."""
    location = range(n_location)
    log_scale = range(n_location, n_location + n_scale)
    if elliptical:
        location_order = 2
        log_scale_order = 2
    else:
        location_order = _HIGHEST_ORDER if n_location <= _MOST_FOR_SIXTH else 4
        log_scale_order = 4

    moment_of_term: dict[tuple[int, ...], int] = {}
    for mean, predictors, highest_order in (
        (LOCATION_MEAN, location, location_order),
        (LOG_SCALE_MEAN, log_scale, log_scale_order),
    ):
        for order in range(1, highest_order + 1):
            for term in combinations_with_replacement(predictors, order):
                moment_of_term[term] = mean + order - 1
    for pair in product(location, log_scale):
        moment_of_term[pair] = COVARIANCE
    return moment_of_term


def _orderings(term: tuple[int, ...]) -> float:
    """Return the number of distinct orders in which a monomial's predictors can be written."""
    repeats = Counter(term).values()
    return factorial(len(term)) / prod(factorial(count) for count in repeats)


def reduce_correlated(means: np.ndarray, shares: np.ndarray, covariances: np.ndarray, n_location: int) -> np.ndarray:
    """Return the factors of the elliptical monomials, over (monomial, place), for correlated coefficients.

    Given a draw, the coefficients at a place are jointly normal. `means` is over (draw, coefficient, place). The
    covariance is `shares`, over (draw, place), times `covariances`, over (draw, coefficient, coefficient).
    """
    n_draws, n_coefficients, n_places = means.shape
    terms = monomials(n_location, n_coefficients - n_location, True)
    covariances = plain(covariances, np.float32).reshape(n_draws, n_coefficients, n_coefficients)
    centre, second, fourth = _correlated_moments(plain(means, np.float32), plain(shares, np.float32), covariances)

    factor = terms.factor[:-2]
    parent = terms.parent[:-2]
    out = np.empty((len(terms.powers), n_places), dtype=np.float32)
    out[:-2] = np.where(parent[:, None] < 0, centre[factor], second[factor[parent], factor])
    # The excess kurtoses of single coefficients are averaged within the location and within the log scale.
    variance = np.diagonal(second).T.astype(float)
    is_uncertain = variance > _LEAST_VARIANCE
    excess = np.where(is_uncertain, fourth / np.where(is_uncertain, variance, 1) ** 2 - 3, 0)
    out[-2] = excess[:n_location].mean(axis=0)
    out[-1] = excess[n_location:].mean(axis=0)
    return out * terms.multiplicity[:, None].astype(np.float32)


@compiled
def _correlated_moments(
    means: np.ndarray, shares: np.ndarray, covariances: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the means, covariances and fourth central moments of a normal mixture, with the places on the last axis.

    Let d be a draw's mean less the mean of all draws, and C the draw's covariance. Averaged over the draws,

        E[δₘ δⱼ] = dₘ dⱼ + Cₘⱼ    and    E[δⱼ⁴] = dⱼ⁴ + 6 dⱼ² Cⱼⱼ + 3 Cⱼⱼ².

    The covariances are given only for m ≤ j.
    """
    n_draws, n_coefficients, n_places = means.shape
    centre = np.zeros((n_coefficients, n_places))
    for draw in range(n_draws):
        for j in range(n_coefficients):
            for i in range(n_places):
                centre[j, i] += means[draw, j, i]
    rounded_centre = (centre / n_draws).astype(np.float32)

    second = np.zeros((n_coefficients, n_coefficients, n_places), np.float32)
    fourth = np.zeros((n_coefficients, n_places), np.float32)
    deviation = np.empty((n_coefficients, n_places), np.float32)
    for draw in range(n_draws):
        for j in range(n_coefficients):
            own_variance = covariances[draw, j, j]
            for i in range(n_places):
                deviation[j, i] = means[draw, j, i] - rounded_centre[j, i]
                square = deviation[j, i] * deviation[j, i]
                variance = shares[draw, i] * own_variance
                fourth[j, i] += square * (square + np.float32(6) * variance) + np.float32(3) * variance * variance
            for m in range(j + 1):
                covariance = covariances[draw, m, j]
                for i in range(n_places):
                    second[m, j, i] += deviation[m, i] * deviation[j, i] + shares[draw, i] * covariance
    return rounded_centre, second / np.float32(n_draws), fourth / np.float32(n_draws)


def reduce_draws(means: list[np.ndarray], variances: list[np.ndarray], n_location: int) -> np.ndarray:
    """Return the factors of all monomials, over (monomial, place), for conditionally independent coefficients.

    Given a draw, each coefficient is normal. The lists have one array for each coefficient, over (draw, place), or
    over (draw, 1) for a value that is the same everywhere.
    """
    terms = monomials(n_location, len(means) - n_location)
    n_draws, n_places = np.broadcast_shapes(*(mean.shape for mean in means))

    def stacked(arrays: list[np.ndarray], places: slice) -> np.ndarray:
        by_place = [np.broadcast_to(array, (n_draws, n_places))[:, places].T for array in arrays]
        return np.array(by_place, dtype=float, order="C")

    out = np.empty((len(terms.powers), n_places), dtype=np.float32)
    for start in range(0, n_places, LANES):
        places = slice(start, start + LANES)
        moments = _joint_moments(stacked(means, places), stacked(variances, places), terms.powers)
        out[:, places] = moments * terms.multiplicity[:, None]
    return out


@summing
def _average(values: np.ndarray) -> float:
    total = 0.0
    for i in range(values.size):
        total += values[i]
    return total / values.size


@compiled
def _joint_moments(mean: np.ndarray, variance: np.ndarray, powers: np.ndarray) -> np.ndarray:
    """Return E[δᵢ δⱼ ⋯] over (monomial, place), or the coefficient's mean for a monomial of degree 1.

    `mean` and `variance` are over (coefficient, place, draw). Given a draw, δ is normal with a mean d and a variance
    v, and its moments follow from Mₙ = d Mₙ₋₁ + (n − 1) v Mₙ₋₂. The coefficients are then independent, so a joint
    moment is a product of single ones, averaged over the draws.
    """
    n_coefficients, n_places, n_draws = mean.shape
    out = np.empty((len(powers), n_places))
    single = np.ones((n_coefficients, _HIGHEST_ORDER + 1, n_draws))
    centre = np.empty(n_coefficients)
    joint = np.empty(n_draws)
    for place in range(n_places):
        for j in range(n_coefficients):
            centre[j] = _average(mean[j, place])
            for draw in range(n_draws):
                single[j, 1, draw] = mean[j, place, draw] - centre[j]
            for n in range(2, _HIGHEST_ORDER + 1):
                for draw in range(n_draws):
                    from_variance = (n - 1) * variance[j, place, draw] * single[j, n - 2, draw]
                    single[j, n, draw] = single[j, 1, draw] * single[j, n - 1, draw] + from_variance

        for monomial in range(len(powers)):
            joint[:] = 1.0
            for j in range(n_coefficients):
                if powers[monomial, j]:
                    moment = single[j, powers[monomial, j]]
                    for draw in range(n_draws):
                        joint[draw] *= moment[draw]
            if powers[monomial].sum() == 1:
                out[monomial, place] = centre[powers[monomial].argmax()]
            else:
                out[monomial, place] = _average(joint)
    return out
