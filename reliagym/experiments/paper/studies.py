"""The examples of Cao, Dong, Liu and Cai (arXiv 1309.3052): the numbers as printed, and their recomputation.

Printed numbers are strings, because their digits say how close a computed one must be.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from reliagym import plots
from reliagym.experiments.paper import figures
from reliagym.experiments.paper.claims import Claim, choice, conclusion, number
from reliagym.inputs.loading import load_problem
from reliagym.model.problem import Problem
from reliagym.model.profiles import Point
from reliagym.oracle.optimum import solve
from reliagym.scoring.comparison import compare
from reliagym.scoring.evaluation import evaluate, outcome
from reliagym.support.arrays import Ints

Drawings = dict[str, Callable[..., Any]]  # by file name; each takes `ax`
Findings = tuple[list[Claim], Drawings]

_ROUNDING = 1e-12


def _every_state(problem: Problem) -> Ints:
    """(defects in module 1, defects in module 2, 2)."""
    return np.moveaxis(np.indices((problem.defects + 1).tolist()), 0, -1)


QUADRATIC: dict[str, Any] = {
    "horizon": 1,
    "defects": [6],
    "detection": [1 / 3],
    "profile": [1],
    "utility": "quadratic",
}
SCENARIOS: dict[str, Any] = {
    "horizon": 1,
    "defects": [13, 19],
    "detection": [0.3, 0.2],
    "profile": {"kind": "scenarios", "p": [[0.2, 0.8], [0.8, 0.2]]},
}
FINAL_VALUES = {11: "0.0155", 12: "0.014", 13: "0.0106"}  # J_T(x, 19)


def value_function() -> Findings:
    problem = load_problem("paper-risk", utility="linear")
    solution = solve(problem)
    values = np.array([solution.value_at(_every_state(problem), t) for t in range(problem.horizon + 1)])
    rise = [np.diff(values, axis=axis).max() for axis in range(3)]
    bend = min(np.diff(values, 2, axis=axis).min() for axis in (1, 2))
    averse, unsure = solve(load_problem(**QUADRATIC)), solve(load_problem(**SCENARIOS))
    one = [averse.value_at([x], 1) for x in range(3)]
    two = {x: unsure.value_at([x, 19], 1) for x in FINAL_VALUES}
    return [
        conclusion("J falls with the defects left (on the modules of 4.3)", max(rise[1:]) <= _ROUNDING),
        conclusion("J falls with the period (same)", rise[0] <= _ROUNDING),
        conclusion("J is convex in each count if U(x) = x and p is known (same)", bend >= -_ROUNDING),
        conclusion("a quadratic utility breaks convexity at x = 1", np.diff(one, 2)[0] < 0),
        *(number(f"J_T({x}, 19)", FINAL_VALUES[x], value) for x, value in two.items()),
        conclusion("two possible profiles break convexity at (12, 19)", np.diff([*two.values()], 2)[0] < 0),
    ], {}


SWITCH: dict[str, Any] = {"horizon": 2, "defects": [40, 20], "detection": [0.2, 0.1], "profile": [0.2, 0.8]}
SWITCH_CHOICES = {(24, 15): "module 1", (25, 15): "module 2"}


def monotonicity() -> Findings:
    problem = load_problem(**SWITCH)
    swapped = load_problem(problem, profile=[0.8, 0.2])
    claims = [
        choice(f"best test at {x}{variant}", printed, problem.names[solution.action_at(x, period)])
        for variant, solution, period in (
            ("", solve(problem), 0),
            (" with p = (0.8, 0.2), one period left", solve(swapped), 1),
        )
        for x, printed in SWITCH_CHOICES.items()
    ]
    actions = solve(problem).action_at(_every_state(problem), 0)
    # With no defect in module 1 the choice of it can only be a tie, so that row proves nothing.
    turns = (np.diff(actions[1:], axis=0) > 0).any()
    return [*claims, conclusion("more defects in a module can turn the policy away from it", turns)], {
        "switch-printed": partial(figures.switch, problem, 0, list(SWITCH_CHOICES)),
        "switch-swapped": partial(figures.switch, swapped, 1, list(SWITCH_CHOICES)),
    }


RELIABILITIES = {"optimal": "0.5382", "min-defects": "0.4722"}


def objective() -> Findings:
    table = compare("paper-objective", list(RELIABILITIES))
    return [
        *(number(f"reliability of {name}", text, table[name].mean) for name, text in RELIABILITIES.items()),
        conclusion("minimising defects delivers less reliability", table["min-defects"].regret > _ROUNDING),
    ], {"objective": partial(plots.distributions, table)}


TRUE_SHARE = 0.5
INFORMED, ROBUST, ROBUST_GAP = "0.4809", "0.477", "0.815"
GAPS = {  # Table 1: per cent, by the assumed p1
    0.48: "0.0641",
    0.50: "0",
    0.52: "0.11",
    0.54: "0.3642",
    0.56: "0.6738",
    0.58: "1.302",
    0.60: "2.1970",
    0.62: "3.3791",
}


def robustness() -> Findings:
    problem, truth = load_problem("paper-robust"), Point((TRUE_SHARE, 1 - TRUE_SHARE))
    informed, recursion = solve(load_problem(problem, profile=truth)).value, solve(problem)
    robust = evaluate(problem, recursion.policy, profile=truth).mean
    planned = {p: solve(load_problem(problem, profile=[p, 1 - p])).policy for p in GAPS}
    gaps = {p: 100 * (1 - evaluate(problem, planned[p], profile=truth).mean / informed) for p in GAPS}
    gap = 100 * (1 - robust / informed)
    beaten = sum(float(each) > float(ROBUST_GAP) for each in GAPS.values())
    growth = np.diff([*gaps.values()]) * np.sign(np.array([*gaps][1:]) - TRUE_SHARE - _ROUNDING)
    shortfall = solve(problem, adversary="fixed").value - recursion.value
    return [
        number("optimal reliability if p1 = 0.5 is known", INFORMED, informed),
        number("reliability of the robust policy at p1 = 0.5", ROBUST, robust),
        number("its gap, %", ROBUST_GAP, gap),
        *(number(f"Table 1: gap if p1 = {p:.2f} is assumed, %", GAPS[p], gaps[p]) for p in GAPS),
        number(
            "guesses in Table 1 that the robust policy beats",
            str(beaten),
            sum(g > gap for g in gaps.values()),
        ),
        conclusion("the gap grows with the error in p1", (growth > 0).all()),
        conclusion("the robust policy beats the worst guess", gap < max(gaps.values())),
        conclusion("the recursion attains the objective of equation (2)", shortfall < 1e-7),
    ], {"table-1": partial(figures.gaps, {p: float(text) for p, text in GAPS.items()}, gaps, float(ROBUST_GAP), gap)}


RUNS = 10_000
MOMENTS = {  # Table 2: the mean and the variance, by γ
    0.001: ("0.3947", "0.0087"),
    0.01: ("0.4346", "0.0057"),
    0.1: ("0.5504", "0.0099"),
    1: ("0.5512", "0.0099"),
}


def risk() -> Findings:
    laws = {gamma: outcome(load_problem("paper-risk", gamma=gamma), "optimal").distribution() for gamma in MOMENTS}
    claims, means, variances = [], [], []
    for gamma, (r, p) in laws.items():
        mean = float(p @ r)
        variance, fourth = (float(p @ (r - mean) ** power) for power in (2, 4))
        errors = math.sqrt(variance / RUNS), math.sqrt((fourth - variance**2) / RUNS)
        for row in zip(("mean", "variance"), MOMENTS[gamma], (mean, variance), errors, strict=True):
            claims.append(number(f"Table 2: {row[0]} at γ = {gamma}", *row[1:]))
        means.append(mean)
        variances.append(variance)
    drawings: Drawings = {
        f"figure-{k}": partial(figures.histogram, laws, gamma, float(MOMENTS[gamma][0]))
        for k, gamma in enumerate(laws, 1)
    }
    return [
        *claims,
        conclusion("less risk tolerance never raises the mean", np.diff(means).min() >= -_ROUNDING),
        conclusion("it does not always lower the variance", np.diff(variances).min() < -_ROUNDING),
        conclusion("Figures 1 and 2 are narrower than 3 and 4", max(variances[:2]) < min(variances[2:])),
    ], drawings | {"risk-tradeoff": partial(plots.risk_tradeoff, "paper-risk")}


STUDIES = {"3.2": value_function, "3.3": monotonicity, "4.1": objective, "4.2": robustness, "4.3": risk}
