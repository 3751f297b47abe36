"""What the tester knows, and the observation that says it."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from reliagym.model import checks
from reliagym.model.problem import Problem
from reliagym.support.arrays import Bools, Floats, Ints
from reliagym.support.errors import ProblemError, show


class Stage(NamedTuple):
    """All that the tester knows apart from the defects: the part of a state that chance does not move."""

    period: int
    budget: int  # left; 0 where the problem has none
    tests: tuple[int, ...]  # run on each module; kept only under priors


@dataclass
class State:
    """A batch of n states of a problem with m modules: what a `Policy` is shown.

    Attributes:
        left: (n, m) The defects left in each module. Under a prior, the most that can be left: `problem.defects`
            less those found.
        period: (n,) The periods used so far.
        budget: (n,) The budget left; 0 where the problem has none.
        tests: (n, m) under priors, else (n, 0). The tests run on each module.
        exposure: Like `tests`. Summed over those tests, the defects found up to and with each. With `tests` and
            `left`, it is all that the order of the finds says about an unknown rate.

    Examples:
        >>> state = rg.State.initial(rg.load_problem("default"), n=3)
        >>> len(state), state.left[0].tolist(), state.period.tolist()
        (3, [30, 20], [0, 0, 0])
    """

    left: Ints
    period: Ints
    budget: Ints
    tests: Ints
    exposure: Ints

    @classmethod
    def at(cls, problem: Problem, stage: Stage, left: Ints) -> "State":
        """A state of the `problem` for each row of `left`, all at one `stage`."""
        n = len(left)
        tests = np.tile(np.array(stage.tests, np.int64), (n, 1))
        # With known rates the order of the finds says nothing, so any exposure that fits will do.
        exposure = tests * (problem.defects - left) if problem.hidden else tests
        return cls(left, np.full(n, stage.period), np.full(n, stage.budget), tests, exposure)

    @classmethod
    def initial(cls, problem: Problem, n: int = 1) -> "State":
        """The start of the `problem`, `n` times."""
        return cls.at(problem, first_stage(problem), np.tile(problem.defects, (n, 1)))

    def stage(self, row: int = 0) -> Stage:
        """The period, the budget left and the tests of one `row`."""
        return Stage(int(self.period[row]), int(self.budget[row]), tuple(self.tests[row].tolist()))

    def by_stage(self) -> Iterator[tuple[Stage, Ints]]:
        """Each stage in the batch, with its rows."""
        keys = np.column_stack([self.period, self.budget, self.tests])
        order = np.lexsort(keys.T[::-1])
        for rows in np.split(order, np.flatnonzero(np.diff(keys[order], axis=0).any(axis=1)) + 1):
            yield self.stage(rows[0]), rows

    def __len__(self) -> int:
        return len(self.period)

    def __getitem__(self, rows: Ints | Bools | slice) -> "State":
        return type(self)(*(array[rows] for array in vars(self).values()))


def first_stage(problem: Problem) -> Stage:
    return Stage(0, problem.first_budget, (0,) * len(problem.modules) if problem.hidden else ())


def checked_stage(problem: Problem, period: object, budget: object = None, tests: object = None) -> Stage:
    """The stage that a user names. The budget left is by default all that `tests` have not spent."""
    t, m, spent = checks.whole("period", period, 0, problem.horizon), len(problem.modules), 0
    counts: tuple[int, ...] = ()
    if problem.hidden:
        given = checks.items("tests", [0] * m if tests is None and t == 0 else tests, m)
        counts = tuple(checks.whole(f"tests[{i}]", n) for i, n in enumerate(given))
        if sum(counts) > t or (problem.budget is None and sum(counts) < t):  # a test over budget wastes its period
            raise ProblemError(f"tests {show(counts)} do not add up to period {t}")
        spent = int(problem.charges @ counts)
    elif tests is not None:
        raise ProblemError("tests is only for problems with priors")
    if budget is not None and problem.budget is None:
        raise ProblemError("budget was given, but the problem has none")
    left = problem.first_budget - spent if budget is None else budget
    return Stage(t, checks.whole("budget", left, 0, problem.first_budget), counts)


def checked_left(problem: Problem, defects: ArrayLike) -> Ints:
    """`State.left` for the counts that a user names, along the last axis: defects left or, under priors, found."""
    try:
        counts = np.asarray(defects, float)
    except (TypeError, ValueError, OverflowError):
        counts = np.empty(0)
    if counts.shape[-1:] != problem.defects.shape or not (np.clip(counts.round(), 0, problem.defects) == counts).all():
        raise ProblemError(f"defects must be whole numbers from 0 to {show(problem.defects)}, not {show(defects)}")
    return problem.shown(counts.astype(np.int64))


def observation_size(problem: Problem) -> int:
    return len(problem.modules) * (1 + problem.hidden + problem.hidden_rates) + 1 + (problem.budget is not None)


def observe(problem: Problem, state: State) -> Floats:
    """The (n, size) float32 observations; docs/environment.md gives the layout."""
    most, horizon = np.maximum(problem.defects, 1), problem.horizon
    parts = [state.left / most]
    if problem.hidden:
        parts = [(problem.defects - state.left) / most, state.tests / horizon]
    if problem.hidden_rates:
        parts.append(state.exposure / (most * horizon))
    parts.append((horizon - state.period[:, None]) / horizon)
    if problem.budget is not None:
        parts.append(state.budget[:, None] / max(problem.budget, 1))
    return np.concatenate(parts, axis=1, dtype=np.float32)


def decode(problem: Problem, observations: ArrayLike) -> State:
    """The states behind one observation or a batch of them."""
    shares = np.atleast_2d(np.asarray(observations, float))
    size, m, horizon = observation_size(problem), len(problem.modules), problem.horizon
    if shares.shape[1:] != (size,):
        raise ProblemError(f"an observation of this problem has shape ({size},), not {np.shape(observations)}")
    if not ((shares >= 0) & (shares <= 1)).all():
        raise ProblemError("an observation must lie in [0, 1]: pass it as the environment gave it")

    def count(columns: int | slice, whole: Ints | int) -> Ints:
        return np.rint(shares[:, columns] * whole).astype(np.int64)

    left = count(slice(m), problem.defects)
    tests = exposure = left[:, :0]
    if problem.hidden:
        tests = count(slice(m, 2 * m), horizon)
        exposure = count(slice(2 * m, 3 * m), problem.defects * horizon) if problem.hidden_rates else tests * left
        left = problem.defects - left
    if problem.budget is None:
        return State(left, horizon - count(-1, horizon), np.zeros(len(left), np.int64), tests, exposure)
    steps = np.rint((1 - shares[:, -1]) * problem.budget / problem.cost_step).astype(np.int64)
    return State(left, horizon - count(-2, horizon), problem.budget - steps * problem.cost_step, tests, exposure)
