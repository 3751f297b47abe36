"""The law of the defects that survive one test."""

import math

import numpy as np

from reliagym.support.arrays import Floats, log


def survival_matrix(most: int, removal: float) -> Floats:
    """M[x, k]: the chance that k of x defects are left, when each goes with chance `removal`."""
    # Pascal's rule adds only positive terms; in extended precision each entry is right to the last digit.
    gone = np.longdouble(removal)
    matrix, row = np.zeros((most + 1, most + 1)), np.zeros(most + 1, np.longdouble)
    row[0] = matrix[0, 0] = 1
    for x in range(1, most + 1):
        kept = row[:x] * (1 - gone)
        row[:x] *= gone
        row[1 : x + 1] += kept
        matrix[x] = row
    return matrix


def log_survival_matrix(most: int, removal: float) -> Floats:
    """log M, also where M underflows."""
    matrix = survival_matrix(most, removal)
    logs = log(matrix)
    if 0 < removal < 1:
        x, k = np.nonzero(np.tril(matrix < 1e-300))
        factorials = log_factorials(most)
        ways = factorials[x] - factorials[k] - factorials[x - k]
        logs[x, k] = ways + k * math.log1p(-removal) + (x - k) * math.log(removal)
    return logs


def log_factorials(most: int) -> Floats:
    return np.append(0.0, np.cumsum(np.log(np.arange(1, most + 1, dtype=np.longdouble)))).astype(float)
