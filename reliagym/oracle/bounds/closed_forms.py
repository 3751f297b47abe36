"""Closed forms for a run of tests that is fixed in advance.

A defect outlasts j tests with chance sʲ, where s = 1 − θ·fix, so E (1 − θ)^(defects left) = (1 − θ sʲ)ˣ.
"""

from typing import Any

import numpy as np

from reliagym.model.problem import Problem
from reliagym.model.reliability import module_reliability
from reliagym.support.arrays import Floats, Ints


def mean_reliability(defects: Any, detection: Any, fix: Any, tests: Any) -> Floats:
    return module_reliability(defects, detection * module_reliability(tests, detection * fix))


def most_tests(problem: Problem) -> Ints:
    """How often each module can be tested at all."""
    caps = np.full(len(problem.modules), problem.horizon)
    if problem.budget is None:
        return caps
    return np.where(problem.costs, np.minimum(caps, problem.budget // np.maximum(problem.costs, 1)), caps)


def enough_tests(defects: Any, detection: Any, fix: Any, shortfall: float) -> Floats:
    """After this many tests, the expected reliability is within `shortfall` of all that it can reach."""
    removal = detection * fix
    need = np.log(np.maximum(defects * detection / shortfall, 1)) / np.maximum(removal, 1e-300)
    return np.where(removal > 0, np.ceil(need), 0)


def run_lengths(longest: Any, count: int) -> Ints:
    """Along a new last axis, 0 to `longest`: all if `count` allows, else in steps that grow by a ratio."""
    longest, steps = np.asarray(longest)[..., None], np.arange(count)
    spare = np.maximum(longest - (count - 1), 0)
    return np.minimum(steps + np.rint((1.0 + spare) ** (steps / max(count - 1, 1))) - 1, longest).astype(int)


def steepest(defects: Any, detection: Any, fix: Any) -> Floats:
    """A little over the most that one test adds to the expected reliability, with up to this many defects."""
    left, rate, fix = run_lengths(defects, 64), np.asarray(detection)[..., None], np.asarray(fix)[..., None]
    return 1.05 * (mean_reliability(left, rate, fix, 1) - module_reliability(left, rate)).max(axis=-1)


def foresight(defects: int, detection: float, fix: float, cap: int, prices: Floats) -> Floats:
    """An upper bound on the stopping problem's value at each price, for a module of any size.

    Every moment of the reliability r after j tests has the closed form above. By Markov's inequality they
    give a ceiling that r passes with a tiny chance, and no stopping rule beats the best run to a ceiling.
    """
    risks, powers = np.array([[1e-9], [1e-7], [1e-5]]), 1.5 ** np.arange(40)[:, None]
    tests = np.unique(run_lengths(cap, 1024))
    loss = -np.expm1(powers * np.log1p(-min(detection, 1 - 1e-16)))
    lasting = module_reliability(tests, detection * fix)
    moments = defects * np.log1p(-np.minimum(loss * lasting, 1 - 1e-16))
    ceilings = np.exp(np.minimum(((moments - np.log(risks)[..., None]) / powers).min(axis=1), 0))
    ceilings[:, 0] = module_reliability(defects, detection)
    fewest = np.append(0, tests[:-1] + 1)  # of the runs that a ceiling stands for
    values = ((ceilings[:, None] - prices[:, None] * fewest).max(axis=2) + risks * len(tests)).min(axis=0)
    return np.minimum(values, mean_reliability(defects, detection, fix, cap))
