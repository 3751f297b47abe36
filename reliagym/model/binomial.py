"""The law of the defects that survive one test."""

import math
from functools import lru_cache

import numpy as np
from numpy.typing import ArrayLike

from reliagym.support.arrays import Floats, Ints, frozen, log

_UNDERFLOW = 1e-300  # below this, an entry of the matrix has lost digits
_BELOW_ONE = 1 - 2.0**-53  # the largest uniform number
_LARGE_MEAN = 200  # from here on, the walk from 0 is long and its first chance nears underflow
_REACH = 10  # standard deviations: under 1e-21 of the law lies further below the mean
_NEGLIGIBLE = 1e-18  # a chance far below the spacing of uniform numbers


def binomial_quantile(n: int, p: float, u: float) -> int:
    """The least k with P(Binomial(n, p) ≤ k) > u, so a uniform u gives a draw. Numba can compile it as it stands."""
    mirrored = p > 0.5
    if mirrored:
        p, u = 1 - p, _BELOW_ONE - u
    k, mean = 0, n * p
    if mean < _LARGE_MEAN:
        mass = math.exp(n * math.log1p(-p))
    else:
        k = int(mean - _REACH * math.sqrt(mean))
        ways = math.lgamma(n + 1) - math.lgamma(k + 1) - math.lgamma(n - k + 1)
        mass = math.exp(ways + k * math.log(p) + (n - k) * math.log1p(-p))
    odds = p / (1 - p)
    while u >= mass and k < n and (k < mean or mass > _NEGLIGIBLE):
        u -= mass
        mass *= odds * (n - k) / (k + 1)
        k += 1
    return n - k if mirrored else k


def survival_matrix(most: int, removal: ArrayLike, precision: type = np.longdouble) -> Floats:
    """M[..., x, k]: the chance that k of x defects are left, when each goes with chance `removal`."""
    # Pascal's rule adds only positive terms; in extended precision each entry is right to the last digit.
    gone: Floats = np.asarray(removal, precision)[..., None]
    matrix = np.zeros((*gone.shape[:-1], most + 1, most + 1))
    row: Floats = np.zeros((*gone.shape[:-1], most + 1), precision)
    row[..., 0] = matrix[..., 0, 0] = 1
    for x in range(1, most + 1):
        kept = row[..., :x] * (1 - gone)
        row[..., :x] *= gone
        row[..., 1 : x + 1] += kept
        matrix[..., x, : x + 1] = row[..., : x + 1]
    return matrix


def log_survival_matrix(most: int, removal: float) -> Floats:
    """log M, also where M underflows."""
    matrix = survival_matrix(most, removal)
    logs = log(matrix)
    x, k = np.nonzero(np.tril(matrix < _UNDERFLOW))
    logs[x, k] = log_survival(x, k, removal)
    return logs


def log_survival(defects: Ints | int, left: Ints | int, removal: Floats | float) -> Floats:
    """The log chance that `left` of `defects` are left, for arrays that broadcast. −∞ where that cannot be."""
    gone = np.subtract(defects, left)
    with np.errstate(divide="ignore", invalid="ignore"):  # a sure or an impossible removal gives 0 × log 0
        stay = np.where(np.greater(left, 0), left * np.log1p(-removal), 0.0)
        go = np.where(gone > 0, gone * np.log(removal), 0.0)
    return log_choose(defects, left) + stay + go


def log_choose(n: Ints | int, k: Ints | int) -> Floats:
    """The log binomial coefficient; −∞ unless 0 ≤ k ≤ n."""
    factorials, rest = log_factorials(int(np.max(n, initial=0))), np.subtract(n, k)
    ways = factorials[n] - factorials[np.clip(k, 0, n)] - factorials[np.clip(rest, 0, n)]
    return np.where((rest >= 0) & np.greater_equal(k, 0), ways, -np.inf)


def log_factorials(most: int) -> Floats:
    """log n! for n from 0 to `most`."""
    return _log_factorials(int(most).bit_length())[: most + 1]


@lru_cache(maxsize=32)
def _log_factorials(bits: int) -> Floats:
    return frozen(np.append(0.0, np.cumsum(np.log(np.arange(1, 2**bits, dtype=np.longdouble)))))
