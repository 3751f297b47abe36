"""The posterior of one module's hidden count and rate.

After n tests that found k of N defects in all, the likelihood is proportional to

    N! / (N − k)! · θᵏ · (1 − θ)^(n N − exposure),

where the exposure adds up, over the tests, the defects found so far. With θ known it drops out.
"""

from collections.abc import Callable
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from reliagym.model.binomial import log_factorials
from reliagym.model.priors import Prior
from reliagym.model.problem import Module, Problem
from reliagym.model.reliability import module_reliability
from reliagym.model.state import State
from reliagym.support.arrays import Floats, Ints, draw, log, log_sum_exp

OfTruth = Callable[[Ints, Floats, Floats], Floats]  # of the defects left, the rate and the trigger

_CELLS = 2**20  # posterior weights held at a time


def _support(value: float | Prior) -> tuple[NDArray[Any], Floats]:
    prior = value if isinstance(value, Prior) else Prior((value,), (1.0,))
    return np.array(prior.values), np.array(prior.weights)


class Belief:
    """Arguments are arrays with one entry per history; a known count or rate is a prior with one value."""

    def __init__(self, module: Module) -> None:
        self.counts, self.count_weights = _support(module.defects)
        self.rates, self.rate_weights = _support(module.detection)
        self.triggers = self.rates if module.trigger is None else np.full(len(self.rates), module.trigger)

    def left(self, found: Ints) -> Ints:
        """(histories, counts): the defects left if each count is the true one."""
        return np.maximum(self.counts - found[:, None], 0)

    def log_likelihood(self, found: Ints, tests: Ints, exposure: Ints) -> Floats:
        """(histories, counts, rates), times the prior. All −∞ where the prior rules the history out."""
        left, factorials = self.left(found), log_factorials(self.counts[-1])
        ways = log(self.count_weights) + factorials[self.counts] - factorials[left]
        logs = np.where(self.counts >= found[:, None], ways, -np.inf)[..., None] + log(self.rate_weights)
        if len(self.rates) == 1:
            exposure = tests * found
        misses = np.maximum(tests[:, None] * self.counts - exposure[:, None], 0)[..., None]
        with np.errstate(divide="ignore", invalid="ignore"):
            logs += np.where(misses > 0, misses * np.log1p(-self.rates), 0.0)
            logs += np.where(found[:, None] > 0, found[:, None] * np.log(self.rates), 0.0)[:, None]
        return logs

    def log_weights(self, found: Ints, tests: Ints, exposure: Ints) -> Floats:
        """The log posterior. An impossible history gets the lowest count, so that tables stay finite."""
        logs = self.log_likelihood(found, tests, exposure)
        logs[np.isneginf(logs).all(axis=(1, 2)), 0, 0] = 0.0
        logs -= logs.max(axis=(1, 2), keepdims=True)
        return logs - log_sum_exp(logs, axis=(1, 2))[:, None, None]

    def expect(self, function: OfTruth, found: Ints, tests: Ints, exposure: Ints) -> Floats:
        """The posterior mean of `function(left, rate, trigger)`, which may add axes at the end."""
        means, step = [], max(1, _CELLS // (len(self.counts) * len(self.rates)))
        for start in range(0, len(found), step):
            rows = slice(start, start + step)
            weights = np.exp(self.log_weights(found[rows], tests[rows], exposure[rows]))
            values = function(self.left(found[rows])[..., None], self.rates, self.triggers)
            means.append(np.einsum("nkj,nkj...->n...", weights, values))
        return np.concatenate(means)

    def sample(self, luck: Floats, found: int = 0, tests: int = 0, exposure: int = 0) -> tuple[Ints, Floats]:
        """The defects left and the rate, drawn from the posterior of one history, for each uniform number."""
        weights = np.outer(self.count_weights, self.rate_weights)
        if tests:
            weights = np.exp(self.log_weights(np.array([found]), np.array([tests]), np.array([exposure])))
        count, rate = np.divmod(draw(weights.ravel(), luck), len(self.rates))
        return np.maximum(self.counts[count] - found, 0), self.rates[rate]


@lru_cache(maxsize=8)
def beliefs(problem: Problem) -> list[Belief]:
    return [Belief(module) for module in problem.modules]


def posterior_mean(problem: Problem, state: State, rows: Ints, modules: Ints, function: OfTruth) -> Floats:
    """The mean of `function` for each pair of a row of the batch and a module. Equal histories are computed once.

    Its rate is the chance that a test removes a defect. With nothing hidden, it is just asked about the truth.
    """
    if not problem.hidden:
        return function(state.left[rows, modules], problem.removal[modules], problem.triggers[modules])
    found = problem.defects[modules] - state.left[rows, modules]
    tests = state.tests[rows, modules]
    exposure = state.exposure[rows, modules] if problem.hidden_rates else tests * found
    keys = np.stack([exposure, tests, found, modules])
    order = np.lexsort(keys)
    new = np.append(True, (np.diff(keys[:, order], axis=1) != 0).any(axis=0))
    exposure, tests, found, owners = keys[:, order[new]]
    groups = np.split(np.arange(len(owners)), np.flatnonzero(np.diff(owners)) + 1)
    each = beliefs(problem)
    means = np.concatenate([each[owners[g[0]]].expect(function, found[g], tests[g], exposure[g]) for g in groups])
    result = np.empty((len(order), *means.shape[1:]))
    result[order] = means[np.cumsum(new) - 1]
    return result


def expected_reliability(problem: Problem, state: State) -> Floats:
    """(n, m): each module's reliability if the software were released now, as far as the tester knows."""
    if not problem.hidden:
        return module_reliability(state.left, problem.triggers)
    rows, modules = np.indices(state.left.shape).reshape(2, -1)
    means = posterior_mean(problem, state, rows, modules, lambda left, _, trigger: module_reliability(left, trigger))
    return means.reshape(state.left.shape)
