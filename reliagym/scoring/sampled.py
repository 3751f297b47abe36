"""Plain estimates from a sample, and the proven bound, in the form that the evaluator reads."""

from typing import Literal, NamedTuple

import numpy as np

from reliagym.model.problem import Problem
from reliagym.model.profiles import Point, Profile
from reliagym.model.reliability import module_reliability
from reliagym.oracle.adversary import worst_fixed
from reliagym.oracle.bounds.upper import bound
from reliagym.scoring.simulation import Sample
from reliagym.scoring.uncertainty import RARE_OUTCOMES, standard_errors, trustworthy
from reliagym.support.arrays import Floats, Ints


class Estimate(NamedTuple):
    value: float
    certainty_equivalent: float
    stderr: float
    certainty_equivalent_stderr: float
    mean: float
    variance: float
    reliable: bool
    notes: tuple[str, ...]
    profile: Profile


class Ceiling(NamedTuple):
    value: float
    certainty_equivalent: float
    stderr: float = 0.0
    certainty_equivalent_stderr: float = 0.0
    method: Literal["proven", "sampled"] = "proven"


def estimate(sample: Sample, adversary: str) -> Estimate:
    profile = sample.problem.profile if adversary == "adaptive" else Point(tuple(worst_fixed(sample).p))
    reliable = trustworthy(sample, profile)
    figures = *sample.scaled_value(profile), *standard_errors(sample, profile), *sample.summary(profile)[1:]
    return Estimate(*figures, reliable, () if reliable else (RARE_OUTCOMES,), profile)


def ceiling(problem: Problem, adversary: str, episodes: int | None, seed: int) -> Ceiling:
    return Ceiling(bound(problem).value, bound(problem).certainty_equivalent)


def gap_errors(_: Ceiling, own: Estimate) -> Ceiling:
    return Ceiling(own.stderr, own.certainty_equivalent_stderr)


def recorded(problem: Problem, defects: Ints, rate: Floats, actions: Ints, left: Ints) -> Sample:
    (n, m), final, budget = defects.shape, defects.copy(), np.full(len(defects), problem.first_budget)
    tests, periods = np.zeros(m), ((actions >= 0) & (actions < m)).sum(axis=1)
    for chosen, after in zip(actions.T, left.T, strict=True):
        rows = np.flatnonzero((chosen >= 0) & (chosen < m) & (problem.charges[chosen % m] <= budget))
        final[rows, chosen[rows]] = after[rows]
        budget[rows] -= problem.charges[chosen[rows]]
        tests += np.bincount(chosen[rows], minlength=m)
    reliabilities = module_reliability(final, problem.trigger_given(rate))
    return Sample(problem, tests / n, float(periods.mean()), reliabilities, problem.delay_cost * periods)
