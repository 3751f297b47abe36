"""The optimum of a problem, for any state and period."""

from typing import Any

import numpy as np

from reliagym.model import checks
from reliagym.model.policy import Policy, Rule
from reliagym.model.problem import Problem
from reliagym.model.state import Stage, State
from reliagym.oracle.exact.grid import Grid
from reliagym.oracle.exact.induction import Induction
from reliagym.support.arrays import Floats, Ints
from reliagym.support.errors import ProblemError, show
from reliagym.support.output import StrPath


class Optimal(Rule):
    """The rule that backward induction found."""

    def __init__(self, induction: Induction) -> None:
        super().__init__(induction.grid.problem)
        self.main = self._latest = induction

    def induction(self, stage: Stage) -> Induction:
        """One that covers this stage. A budget that no episode can have left needs a sweep of its own."""
        for induction in (self.main, self._latest):
            if induction.grid.reaches(stage):
                return induction
        self._latest = induction = Induction(Grid(self.problem, stage), self.main.terminal)
        return induction

    def table(self, stage: Stage) -> Ints:
        return self.induction(stage).best_actions(stage)

    def act(self, state: State) -> Ints:
        return act_by_table(self, self.main.grid, state)


def act_by_table(rule: Any, grid: Grid, state: State) -> Ints:
    """`act` for a rule that always has a `table`."""
    actions = np.zeros(len(state), np.int64)
    for stage, rows in state.by_stage():
        if not grid.ended(stage):
            actions[rows] = rule.table(stage)[tuple(state.left[rows].T)]
    return actions


class Solution:
    """`value` is the optimal expected return, and `policy` attains it.

    The queries take the defects left in each module, or an array with such rows, and the period from 0.
    Under a budget they take the `budget` left, by default all of it. Under priors, `defects` are those
    found so far, and `tests` says how often each module was tested. Delay costs already paid do not count.
    """

    def __init__(self, induction: Induction, scaled_value: float) -> None:
        self._rule, self._grid, self._scaled_value = Optimal(induction), induction.grid, scaled_value
        self.problem: Problem = induction.grid.problem
        self.policy: Policy = self._rule
        self.value = float(self._grid.scale.value(scaled_value))
        self.certainty_equivalent = float(self._grid.scale.certainty_equivalent(scaled_value))

    def value_at(self, defects: Any, period: int, *, budget: int | None = None, tests: Any = None) -> Any:
        """The optimal expected return from this state on."""
        return _plain(self._grid.scale.value(self._scaled_value_at(*self._locate(defects, period, budget, tests))))

    def certainty_equivalent_at(
        self, defects: Any, period: int, *, budget: int | None = None, tests: Any = None
    ) -> Any:
        """The same as a sure reliability, which keeps its digits where a small γ rounds the value to 1."""
        scaled_value = self._scaled_value_at(*self._locate(defects, period, budget, tests))
        return _plain(self._grid.scale.certainty_equivalent(scaled_value))

    def action_at(self, defects: Any, period: int, *, budget: int | None = None, tests: Any = None) -> Any:
        """The optimal action; of several, the lowest that is affordable."""
        stage, cells = self._locate(defects, period, budget, tests, acting=True)
        return _plain(self._rule.table(stage)[cells].astype(np.int64))

    def q_values(
        self,
        defects: Any,
        period: int,
        *,
        budget: int | None = None,
        tests: Any = None,
        certainty_equivalent: bool = False,
    ) -> Floats:
        """For each action, the value of taking it now and acting optimally afterwards."""
        stage, cells = self._locate(defects, period, budget, tests, acting=True)
        scaled_values = self._rule.induction(stage).q_at(stage, cells)
        return (self._grid.scale.certainty_equivalent if certainty_equivalent else self._grid.scale.value)(
            scaled_values
        )

    def save(self, path: StrPath) -> None:
        """Write a file that `load_solution` opens. It holds no pickle."""
        from reliagym.oracle.storage import save_solution

        save_solution(self, path)

    def _scaled_value_at(self, stage: Stage, cells: tuple[Ints, ...]) -> Floats:
        return self._rule.induction(stage).scaled_values(stage)[cells]

    def _locate(
        self, defects: Any, period: Any, budget: Any, tests: Any, acting: bool = False
    ) -> tuple[Stage, tuple[Ints, ...]]:
        problem, m = self.problem, len(self.problem.modules)
        try:
            counts = np.asarray(defects, float)
        except (TypeError, ValueError):
            counts = np.empty(0)
        if counts.shape[-1:] != (m,) or not (np.clip(counts.round(), 0, problem.defects) == counts).all():
            raise ProblemError(f"defects must be whole numbers from 0 to {show(problem.defects)}, not {show(defects)}")
        left = counts.astype(np.int64)
        t, spent = checks.whole("period", period, 0, problem.horizon), 0
        if problem.hidden:
            tests = [0] * m if tests is None and t == 0 else tests
            tests = tuple(checks.whole(f"tests[{i}]", n) for i, n in enumerate(checks.items("tests", tests, m)))
            if sum(tests) > t or (problem.budget is None and sum(tests) < t):
                raise ProblemError(f"tests {show(tests)} do not add up to period {t}")
            left, spent = problem.defects - left, int(problem.costs @ tests)
        elif tests is not None:
            raise ProblemError("tests is only for problems with priors")
        if problem.budget is not None:
            budget = checks.whole("budget", problem.budget - spent if budget is None else budget, 0, problem.budget)
        elif budget is not None:
            raise ProblemError("budget was given, but the problem has none")
        stage = Stage(t, budget or 0, tests or ())
        if acting and self._grid.ended(stage):
            raise ProblemError(f"no action is left at period {t}: the time or the budget is used up")
        return stage, tuple(np.moveaxis(left, -1, 0))

    def __repr__(self) -> str:
        return f"<Solution value={self.value:.10g}, certainty_equivalent={self.certainty_equivalent:.10g}>"


def _plain(result: Any) -> Any:
    return result if np.ndim(result) else result.item()
