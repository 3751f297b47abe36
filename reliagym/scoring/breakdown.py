"""Where a policy loses: the loss in expected utility is the sum of visit probability × advantage."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from reliagym.agents.external.adapters import second_thoughts
from reliagym.agents.registry import as_policy
from reliagym.inputs.loading import ProblemLike, load_problem
from reliagym.model import checks
from reliagym.model.policy import Mixture
from reliagym.model.problem import Problem
from reliagym.model.state import Stage
from reliagym.oracle.exact.forward import can_propagate, propagate
from reliagym.oracle.exact.induction import Induction
from reliagym.oracle.optimum import solve
from reliagym.support.arrays import Floats, Ints
from reliagym.support.errors import ProblemError
from reliagym.support.text import table_text

_NOT_EXACT = "the policy is random or keeps a state of its own, so its loss has no exact breakdown"


@dataclass(frozen=True)
class Mistake:
    period: int
    defects: tuple[int, ...]  # left; under priors, found
    action: int
    optimal_action: int
    probability: float  # of being in this state and taking this action
    advantage: float  # what the optimal action would have gained there
    loss: float  # their product
    share: float = 0.0  # of the whole loss
    budget: int | None = None
    tests: tuple[int, ...] | None = None


@dataclass(frozen=True, repr=False)
class Breakdown:
    """`loss` is the optimal value less the policy's, and `by_period` sums to it.

    With a very small γ the losses round to 0, while their shares, and the order of the mistakes, stay right.
    """

    problem: Problem
    loss: float
    by_period: Floats
    share_by_period: Floats
    mistakes: list[Mistake]  # the costliest, first
    _losses: list[list[tuple[Ints, Floats]]] = field(compare=False)  # by period: cells, and their losses
    _unit: float  # of those losses

    def by_state(self, period: int | None = None) -> Floats:
        """The loss at each count of defects left (under priors, found), in one period or in all."""
        periods = self._losses
        if period is not None:
            periods = [periods[checks.whole("period", period, 0, self.problem.horizon - 1)]]
        table = np.zeros(self.problem.defects + 1)
        for cells, losses in (part for parts in periods for part in parts):
            table.reshape(-1)[cells] += losses * self._unit
        return np.flip(table) if self.problem.hidden else table

    def __repr__(self) -> str:
        names = [*self.problem.names, "release"]
        header = ["defects", "chosen", "optimal", "period", "probability", "advantage", "loss", "share"]
        rows = [
            [str(x.defects), names[x.action], names[x.optimal_action], str(x.period)]
            + [f"{number:.3e}" for number in (x.probability, x.advantage, x.loss)]
            + [f"{x.share:.1%}"]
            for x in self.mistakes
        ]
        title = f"Loss in expected utility: {self.loss:.6e}"
        return f"{title}. The costliest mistakes:\n\n{table_text(header, rows, 3)}" if rows else title


def breakdown(problem: ProblemLike, policy: Any, *, top: int = 10, deterministic: bool = True) -> Breakdown:
    """Split a policy's exact loss by period and state, and list its `top` costliest mistakes."""
    problem, top = load_problem(problem), checks.whole("top", top)
    induction = solve(problem)._rule.main
    played = as_policy(policy, problem, deterministic=deterministic)
    if not can_propagate(played):
        raise ProblemError(_NOT_EXACT)
    ledger = _Ledger(
        induction, top, propagate(problem, played).summary()[0] if induction.grid.scale.logarithmic else 0.0
    )
    parts: Any = zip(played.rules, played.weights, strict=True) if isinstance(played, Mixture) else [(played, 1.0)]
    for part, ledger.weight in parts:
        propagate(problem, part, watch=ledger.record)
    if second_thoughts(played):
        raise ProblemError(_NOT_EXACT)
    by_period = np.array([sum(losses.sum() for _, losses in period) for period in ledger.losses], float)
    total, unit = float(by_period.sum()), induction.grid.scale.unit(ledger.level)
    mistakes = [replace(x, loss=x.loss * unit, share=x.loss / total) for x in ledger.mistakes]
    return Breakdown(problem, total * unit, by_period * unit, by_period / (total or 1), mistakes, ledger.losses, unit)


class _Ledger:
    """Losses here are in the scale's unit for `level`, the policy's worth."""

    def __init__(self, induction: Induction, top: int, level: float) -> None:
        self.induction, self.top, self.level, self.weight = induction, top, level, 1.0
        self.losses: list[list[tuple[Ints, Floats]]] = [[] for _ in range(induction.grid.problem.horizon)]
        self.mistakes: list[Mistake] = []

    def record(self, stage: Stage, action: int, chances: Floats) -> None:
        grid, best_actions = self.induction.grid, self.induction.best_actions(stage)
        problem, scale = grid.problem, grid.scale
        cells = np.flatnonzero((chances > scale.never) & (best_actions != action))
        if not len(cells):
            return
        best, taken = (
            self.induction.scaled_values(stage).flat[cells],
            self.induction.scaled_q_values(stage, action).flat[cells],
        )
        taken = np.where(best - taken > scale.margin(taken), taken, best)  # a tie is no mistake
        visits = scale.times(chances.flat[cells], scale.chances(self.weight))
        losses = scale.shortfall(taken, best, visits, self.level)
        self.losses[stage.period].append((cells[losses > 0], losses[losses > 0]))
        for k in np.argpartition(-losses, min(self.top, len(cells) - 1))[: self.top]:
            if losses[k] > 0:
                left = np.array(np.unravel_index(cells[k], grid.shape))
                mistake = Mistake(
                    period=stage.period,
                    defects=tuple((problem.defects - left if problem.hidden else left).tolist()),
                    action=action,
                    optimal_action=int(best_actions.flat[cells[k]]),
                    probability=float(scale.probabilities(visits[k])),
                    advantage=float(scale.shortfall(taken[k], best[k])),
                    loss=float(losses[k]),
                    budget=None if problem.budget is None else stage.budget,
                    tests=stage.tests or None,
                )
                self.mistakes.append(mistake)
        self.mistakes = sorted(self.mistakes, key=lambda mistake: -mistake.loss)[: self.top]
