"""Where a policy loses: the loss in expected utility is the sum of visit probability × advantage."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from reliagym.agents.registry import as_policy
from reliagym.model import checks
from reliagym.model.loading import ProblemLike, load_problem
from reliagym.model.policy import Mixture
from reliagym.model.problem import Problem
from reliagym.model.state import Stage
from reliagym.oracle.forward import can_push, push
from reliagym.oracle.induction import Induction
from reliagym.oracle.optimum import solve
from reliagym.support.arrays import Floats, Ints
from reliagym.support.errors import ProblemError
from reliagym.support.text import table_text


@dataclass(frozen=True)
class Mistake:
    period: int
    defects: tuple[int, ...]  # left; under priors, found
    action: int
    optimal_action: int
    probability: float  # of being in this state and taking this action
    advantage: float  # what the optimal action would have gained there
    loss: float  # their product
    budget: int | None = None
    tests: tuple[int, ...] | None = None


@dataclass(frozen=True, repr=False)
class Breakdown:
    """`loss` is the optimal value less the policy's, and `by_period` sums to it."""

    problem: Problem
    loss: float
    by_period: Floats
    mistakes: list[Mistake]  # the costliest, first
    _losses: list[list[tuple[Ints, Floats]]] = field(compare=False)  # by period: cells, and their losses

    def by_state(self, period: int | None = None) -> Floats:
        """The loss at each count of defects left (under priors, found), in one period or in all."""
        periods = self._losses
        if period is not None:
            periods = [periods[checks.whole("period", period, 0, self.problem.horizon - 1)]]
        table = np.zeros(self.problem.defects + 1)
        for cells, losses in (part for parts in periods for part in parts):
            table.reshape(-1)[cells] += losses
        return np.flip(table) if self.problem.hidden else table

    def __repr__(self) -> str:
        names = [*self.problem.names, "release"]
        header = ["defects", "chosen", "optimal", "period", "probability", "advantage", "loss"]
        rows = [
            [str(x.defects), names[x.action], names[x.optimal_action], str(x.period)]
            + [f"{number:.3e}" for number in (x.probability, x.advantage, x.loss)]
            for x in self.mistakes
        ]
        title = f"Loss in expected utility: {self.loss:.6e}"
        return f"{title}. The costliest mistakes:\n\n{table_text(header, rows, 3)}" if rows else title


def breakdown(problem: ProblemLike, policy: Any, *, top: int = 10, deterministic: bool = True) -> Breakdown:
    """Split a policy's exact loss by period and state, and list its `top` costliest mistakes."""
    problem, top = load_problem(problem), checks.whole("top", top)
    induction = solve(problem)._rule.main
    played = as_policy(policy, problem, deterministic=deterministic)
    if not can_push(played):
        raise ProblemError(
            "the policy is random or keeps a state of its own, so its loss has no exact breakdown"
        )
    ledger = _Ledger(induction, top)
    parts: Any = (
        zip(played.rules, played.weights, strict=True) if isinstance(played, Mixture) else [(played, 1.0)]
    )
    for part, ledger.weight in parts:
        push(problem, part, watch=ledger.record)
    by_period = np.array([sum(losses.sum() for _, losses in period) for period in ledger.losses], float)
    return Breakdown(problem, float(by_period.sum()), by_period, ledger.mistakes, ledger.losses)


class _Ledger:
    def __init__(self, induction: Induction, top: int) -> None:
        self.induction, self.top, self.weight = induction, top, 1.0
        self.losses: list[list[tuple[Ints, Floats]]] = [[] for _ in range(induction.grid.problem.horizon)]
        self.mistakes: list[Mistake] = []

    def record(self, stage: Stage, action: int, chances: Floats) -> None:
        grid, best_actions = self.induction.grid, self.induction.best_actions(stage)
        problem, scale = grid.problem, grid.scale
        cells = np.flatnonzero((chances > scale.never) & (best_actions != action))
        if not len(cells):
            return
        best, taken = (
            self.induction.worths(stage).flat[cells],
            self.induction.q_worths(stage, action).flat[cells],
        )
        advantages = np.where(best - taken > scale.margin(taken), scale.shortfall(taken, best), 0.0)
        probabilities = self.weight * scale.probabilities(chances.flat[cells])
        losses = probabilities * advantages
        self.losses[stage.period].append((cells[losses > 0], losses[losses > 0]))
        for k in np.argpartition(-losses, min(self.top, len(cells) - 1))[: self.top]:
            if losses[k] > 0:
                left = np.array(np.unravel_index(cells[k], grid.shape))
                defects = tuple((problem.defects - left if problem.hidden else left).tolist())
                choice = action, int(best_actions.flat[cells[k]])
                figures = float(probabilities[k]), float(advantages[k]), float(losses[k])
                rest = None if problem.budget is None else stage.budget, stage.tests or None
                self.mistakes.append(Mistake(stage.period, defects, *choice, *figures, *rest))
        self.mistakes = sorted(self.mistakes, key=lambda mistake: -mistake.loss)[: self.top]
