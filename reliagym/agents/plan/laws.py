"""How one module ends after a run of tests that is fixed in advance."""

import itertools

import numpy as np

from reliagym.model.belief import beliefs
from reliagym.model.binomial import log_survival
from reliagym.model.problem import Problem
from reliagym.model.reliability import all_miss, module_reliability, reliability_after
from reliagym.model.utilities import Exponential
from reliagym.support.arrays import Floats, Ints, log, log_sum_exp

_CELLS = 2**22  # pairs of a count and a length, held at a time


def aversion_of(problem: Problem) -> float:
    """1 / γ under an exponential utility, whose certainty equivalents keep their digits. Else 0."""
    return 1 / problem.utility.gamma if isinstance(problem.utility, Exponential) else 0.0


def reliabilities(problem: Problem, i: int) -> Floats:
    """Module i's reliability for each count of defects left. Its rate must be known."""
    return module_reliability(np.arange(problem.defects[i] + 1), problem.triggers[i])


def log_laws(problem: Problem, i: int, lengths: Ints) -> Floats:
    """[length, defects left]: the log chance after a run of each length. The rate must be known."""
    belief, lasting = beliefs(problem)[i], all_miss(lengths, problem.removal[i])[:, None, None]
    counts, left = belief.counts[:, None], np.arange(problem.defects[i] + 1)
    # Counted as the defects gone, so that a tiny chance of lasting is not rounded away in 1 − chance.
    logs = log_survival(counts, counts - left, lasting)
    return log_sum_exp(logs + log(belief.count_weights)[:, None], axis=1)


def law_cells(problem: Problem, lengths: Ints | int) -> float:
    """The work of `log_laws` for all modules, with this many lengths of run for each."""
    counts = np.array([len(belief.counts) for belief in beliefs(problem)], float)
    return np.inf if problem.hidden_rates else float((lengths * counts * (problem.defects + 1)).sum())


def means(problem: Problem, lengths: Ints) -> Floats:
    """Each module's expected reliability after runs of these lengths. Axes: (module, run)."""
    if not problem.hidden:
        return reliability_after(problem.defects[:, None], problem.triggers[:, None], problem.removal[:, None], lengths)
    result = np.zeros(lengths.shape)
    for row, tests, belief in zip(result, lengths, beliefs(problem), strict=True):
        step = max(1, _CELLS // len(belief.counts))
        for j, k in itertools.product(range(len(belief.rates)), range(0, len(tests), step)):
            each = reliability_after(belief.counts[:, None], belief.triggers[j], belief.rates[j], tests[k : k + step])
            row[k : k + step] += belief.rate_weights[j] * (belief.count_weights @ each)
    return result
