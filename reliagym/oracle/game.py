"""max over policies of min over p of E U(R): the profile is fixed before testing begins.

This is a zero-sum game, solved by generating columns and rows. The oracle answers a mixture of profiles,
which bounds the value from above. A linear program finds the best mixtures of the policies and profiles
met so far. The worst profile for that mixture of policies bounds the value from below, and joins the rest.
"""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from reliagym.model.policy import Mixture
from reliagym.model.problem import Problem
from reliagym.model.profiles import Point
from reliagym.model.utilities import Linear
from reliagym.oracle.adversary import Worst, mean_reliabilities, scaled_values_under, worst_fixed
from reliagym.oracle.exact.forward import propagate
from reliagym.oracle.exact.grid import Grid
from reliagym.oracle.exact.induction import Induction
from reliagym.oracle.exact.outcome import ListedOutcome, blend
from reliagym.oracle.solution import Optimal
from reliagym.support.arrays import Floats
from reliagym.support.output import StrPath
from reliagym.support.progress import progress

_GAP = 1e-10  # in value and in certainty equivalent
_ROUNDS = 500
_PATIENCE = 30  # rounds without a smaller gap

Prices = tuple[Floats, Floats]  # profiles as rows, and their weights


@dataclass(repr=False)
class FixedSolution:
    """`policy` is a mixture, drawn once per episode, and `value` is its value under its worst profile.

    Against `worst_profiles`, drawn with `profile_weights`, no policy gets more than `upper_bound`. `gap` is
    that bound less what the policy is proven to get. If `certified` is false, the policy's worst profile
    came from a local search: `value` may then be too high, by at most `gap`.
    """

    problem: Problem
    value: float
    certainty_equivalent: float
    upper_bound: float
    gap: float
    certified: bool
    worst_profiles: Floats
    profile_weights: Floats
    _answered: list[Prices]  # what each rule of the mixture is the best answer to
    _weights: Floats

    def __post_init__(self) -> None:
        grid = Grid(self.problem)
        self.policy = Mixture([Optimal(_answer(grid, prices)) for prices in self._answered], self._weights)

    def save(self, path: StrPath) -> None:
        """Write a file that `load_solution` opens. It holds no pickle."""
        from reliagym.oracle.storage import save_solution

        save_solution(self, path)

    def __repr__(self) -> str:
        return f"<FixedSolution value={self.value:.10g}, gap={self.gap:.1e}, rules={len(self._weights)}>"


def solve_game(problem: Problem) -> FixedSolution:
    grid = Grid(problem)
    grid.room(4)
    scale, linear = grid.scale, isinstance(problem.utility, Linear)
    profiles = problem.profile.worst(np.array([[r[-1] for r in grid.reliabilities]]))
    prices: Prices = profiles, np.ones(1)
    answered, outcomes, payoffs = [], [], np.empty((0, 1))
    upper, lower, last_gain = np.inf, Worst(profiles[0], -np.inf, -np.inf), 0

    with progress("Solving the game", 10) as advance:
        digits = 0.0
        for turn in range(_ROUNDS):
            induction = _answer(grid, prices)
            if (scaled_value := float(induction.run().flat[-1])) < upper:
                upper, hardest, last_gain = scaled_value, prices, turn
            outcome: Any = propagate(problem, Optimal(induction))
            if linear:  # the mean is then all that matters
                means = mean_reliabilities(outcome)[None]
                outcome = ListedOutcome(problem, outcome.tests_by_module, outcome.periods, means)
            answered.append(prices)
            outcomes.append(outcome)
            payoffs = np.vstack([payoffs, scaled_values_under(outcome, profiles)])

            weights = _equilibrium(scale.excess(payoffs, upper))[0]
            worst = worst_fixed(_blend(outcomes, weights))
            if worst.scaled_value > lower.scaled_value:
                lower, mixture, last_gain = worst, weights, turn
            gap = max(abs(f(upper) - f(lower.scaled_value)) for f in (scale.value, scale.certainty_equivalent))
            if gap <= _GAP or turn - last_gain > _PATIENCE:
                break
            advance(-np.log10(gap) - digits)
            digits = -np.log10(gap)
            if np.abs(profiles - worst.p).max(axis=1).min() > 1e-12:
                profiles = np.vstack([profiles, worst.p])
                payoffs = np.hstack([payoffs, [scaled_values_under(each, worst.p[None]) for each in outcomes]])
            shares = _equilibrium(scale.excess(payoffs, upper))[1]
            prices = profiles[shares > 0], shares[shares > 0]

    used = np.flatnonzero(mixture)
    return FixedSolution(
        problem,
        float(scale.value(lower.scaled_value)),
        float(scale.certainty_equivalent(lower.scaled_value)),
        float(scale.value(max(upper, lower.scaled_value))),
        max(0.0, float(scale.value(upper) - scale.value(lower.floor))),
        lower.floor == lower.scaled_value,
        *hardest,
        [answered[k] for k in used],
        mixture[used],
    )


def _answer(grid: Grid, prices: Prices) -> Induction:
    return Induction(grid, partial(_terminal, grid, prices))


def _terminal(grid: Grid, prices: Prices) -> Floats:
    profiles, weights = prices
    if isinstance(grid.problem.utility, Linear):
        profiles, weights = (weights @ profiles)[None], np.ones(1)
    scale = grid.scale
    tables = [grid.tabulate(Point(tuple(p)), scale.scaled_value) for p in profiles]
    return tables[0] if len(tables) == 1 else scale.mean(scale.chances(weights), np.stack(tables, axis=-1))


def _blend(outcomes: list[Any], weights: Floats) -> Any:
    first = outcomes[0]
    if not isinstance(first, ListedOutcome):
        return blend([outcomes[k] for k in np.flatnonzero(weights)], weights[weights > 0])
    periods, means = (np.tensordot(weights, [getattr(o, k) for o in outcomes], 1) for k in ("periods", "reliabilities"))
    return ListedOutcome(first.problem, first.tests_by_module, float(periods), means)


def _equilibrium(payoffs: Floats) -> tuple[Floats, Floats]:
    """Optimal mixtures of the rows, who maximise, and of the columns."""
    from scipy.optimize import linprog

    rows, columns = payoffs.shape
    # HiGHS works to absolute tolerances, so magnify what is left to gain, and cut off what is hopeless.
    zoom = 1 / np.clip(abs(payoffs.min(axis=1).max()), 1e-4, 1e100)
    for cut, tolerance in ((1e6, 1e-10), (1e4, 1e-8), (1e2, 1e-7)):
        result = linprog(
            np.append(np.zeros(rows), -1),
            A_ub=np.hstack([-np.clip(zoom * payoffs, -cut, cut).T, np.ones((columns, 1))]),
            b_ub=np.zeros(columns),
            A_eq=[[1] * rows + [0]],
            b_eq=[1],
            bounds=[(0, None)] * rows + [(None, None)],
            method="highs-ds",
            options={"primal_feasibility_tolerance": tolerance, "dual_feasibility_tolerance": tolerance},
        )
        if result.success:
            mine, theirs = np.maximum(result.x[:-1], 0), np.maximum(-result.ineqlin.marginals, 0)
            return mine / mine.sum(), theirs / theirs.sum()
    raise ArithmeticError(f"HiGHS could not solve the game's linear program: {result.message}")
