"""The numbers that the oracle's tables hold.

A table holds a worth w, a rising function of expected utility chosen so that float64 keeps its digits.
Mostly that is the utility itself. But 1 − exp(−R/γ) rounds to 1 for a small γ, so there the worth is
−exp(−R/γ); and where that would underflow, it is R/γ, and probabilities are held as logarithms.
"""

import math
from typing import Any

import numpy as np

from reliagym.model.binomial import log_survival_matrix, survival_matrix
from reliagym.model.utilities import Exponential, Utility
from reliagym.support.arrays import TIE, Floats, log, log_sum_exp

COMPILE_ABOVE = 5e8  # multiply-adds; NumPy finishes smaller jobs before Numba has loaded


class Scale:
    """The worth is the utility. "Chances" are probabilities in the form that the scale holds them."""

    logarithmic = False
    never, surely = 0.0, 1.0
    add, times = np.add, np.multiply
    tie = TIE  # worths this close, relative to their size, are equal to rounding

    def __init__(self, utility: Utility) -> None:
        self.utility = utility

    def scaled_value(self, reliability: Any) -> Any:
        return self.utility(reliability)

    def value(self, scaled_value: Any) -> Any:
        return scaled_value

    def certainty_equivalent(self, scaled_value: Any) -> Any:
        return self.utility.inverse(scaled_value)

    def pay(self, scaled_value: Any, cost: Any) -> Any:
        return scaled_value - cost

    def margin(self, scaled_value: Any) -> Any:
        """By how much another worth must be higher to count as higher."""
        return self.tie * np.abs(scaled_value)

    def shortfall(self, scaled_value: Any, best: Any, chances: Any = None, level: float = 0.0) -> Any:
        """value(best) − value(worth) without the cancellation, times the chances, in units of `unit(level)`."""
        return (best - scaled_value) * (1.0 if chances is None else chances)

    def unit(self, level: float) -> float:
        """A unit in which losses do not underflow for a policy of this worth."""
        return 1.0

    def excess(self, scaled_value: Any, level: float) -> Any:
        """An affine image of the value that is 0 at this level of worth, and well scaled near it."""
        return scaled_value - level

    def negligible(self, least_reliability: float) -> float:
        """A probability too small to move any expectation by half of its last bit."""
        return 2.0**-54 * least_reliability

    def chances(self, probabilities: Any) -> Any:
        return probabilities

    def probabilities(self, chances: Floats) -> Floats:
        return chances

    def survival(self, most: int, removal: float) -> Floats:
        return survival_matrix(most, removal)

    def contract(self, matrix: Floats, table: Floats, axis: int, compiled: bool = False) -> Floats:
        """out[…, x, …] = Σₖ matrix[x, k] · table[…, k, …], for tables of chances."""
        n = table.shape[axis]
        after = math.prod(table.shape[axis + 1 :])
        product = table.reshape(-1, n) @ matrix.T if after == 1 else matrix @ table.reshape(-1, n, after)
        return product.reshape(table.shape)

    def expect(self, matrix: Floats, table: Floats, axis: int, compiled: bool = False) -> Floats:
        """The same for a table of worths."""
        return self.contract(matrix, table, axis)

    def mean(self, chances: Floats, scaled_values: Floats) -> Any:
        """The expected worth, over the last axis."""
        return np.sum(chances * scaled_values, axis=-1)


class LossScale(Scale):
    """The worth is U − 1 = −exp(−R/γ)."""

    def __init__(self, utility: Exponential) -> None:
        self.utility, self.gamma = utility, utility.gamma
        self.tie = TIE / self.gamma  # exp magnifies the rounding in R

    def scaled_value(self, reliability: Any) -> Any:
        return -np.exp(-reliability / self.gamma)

    def value(self, scaled_value: Any) -> Any:
        return 1 + scaled_value

    def certainty_equivalent(self, scaled_value: Any) -> Any:
        return -self.gamma * np.log(-scaled_value) + 0.0

    def excess(self, scaled_value: Any, level: float) -> Any:
        return (scaled_value - level) / -level

    def negligible(self, least_reliability: float) -> float:
        return 2.0**-54 * min(least_reliability, math.exp((least_reliability - 1) / self.gamma))


class LogScale(LossScale):
    """The worth is −log(1 − U) = R/γ."""

    logarithmic = True
    never, surely = -np.inf, 0.0
    add, times = np.logaddexp, np.add  # type: ignore[assignment]

    def scaled_value(self, reliability: Any) -> Any:
        return reliability / self.gamma

    def value(self, scaled_value: Any) -> Any:
        return -np.expm1(-scaled_value)

    def certainty_equivalent(self, scaled_value: Any) -> Any:
        return self.gamma * scaled_value

    def pay(self, scaled_value: Any, cost: Any) -> Any:
        return -np.logaddexp(-scaled_value, log(cost))

    def margin(self, scaled_value: Any) -> Any:
        return TIE * (np.abs(scaled_value) + 1)

    def shortfall(self, scaled_value: Any, best: Any, chances: Any = None, level: float = 0.0) -> Any:
        return -np.exp(level - scaled_value + (0.0 if chances is None else chances)) * np.expm1(scaled_value - best)

    def unit(self, level: float) -> float:
        return math.exp(-level)

    def excess(self, scaled_value: Any, level: float) -> Any:
        return -np.expm1(np.minimum(level - scaled_value, 600))

    def negligible(self, least_reliability: float) -> float:
        return 0.0

    def chances(self, probabilities: Any) -> Any:
        return log(probabilities)

    def probabilities(self, chances: Floats) -> Floats:
        return np.exp(chances)

    def survival(self, most: int, removal: float) -> Floats:
        return log_survival_matrix(most, removal)

    def contract(self, matrix: Floats, table: Floats, axis: int, compiled: bool = False) -> Floats:
        lines = np.ascontiguousarray(table).reshape(-1, table.shape[axis], math.prod(table.shape[axis + 1 :]))
        if compiled:
            from reliagym.oracle.exact.tiled import log_contract

            return log_contract(np.ascontiguousarray(matrix), lines).reshape(table.shape)
        out = np.full(lines.shape, -np.inf)
        for x, row in enumerate(matrix):
            if len(k := np.flatnonzero(row > -np.inf)):
                out[:, x] = log_sum_exp(lines[:, k[0] : k[-1] + 1] + row[k[0] : k[-1] + 1, None], axis=1)
        return out.reshape(table.shape)

    def expect(self, matrix: Floats, table: Floats, axis: int, compiled: bool = False) -> Floats:
        return -self.contract(matrix, -table, axis, compiled)

    def mean(self, chances: Floats, scaled_values: Floats) -> Any:
        return -log_sum_exp(chances - scaled_values, axis=-1)


def scale_for(utility: Utility) -> Scale:
    if not isinstance(utility, Exponential) or utility.gamma >= 0.25:
        return Scale(utility)
    return LossScale(utility) if utility.gamma >= 0.002 else LogScale(utility)
