"""The state space as the oracle sees it: a table over the defects left, for each stage.

A table has one axis per module, indexed by `State.left`. A test of module i leads to one next stage, and
acts on axis i alone, by one small lower-triangular matrix. Fixes, budgets and priors change only which
stages there are and which matrix applies.
"""

import math
from collections.abc import Callable, Iterator
from functools import cached_property, lru_cache
from typing import Any

import numpy as np

from reliagym.model.belief import beliefs
from reliagym.model.problem import Problem
from reliagym.model.profiles import Profile
from reliagym.model.reliability import module_reliability
from reliagym.model.state import Stage, State, first_stage
from reliagym.oracle.exact.scale import COMPILE_ABOVE, scale_for
from reliagym.support.arrays import Floats, Ints
from reliagym.support.errors import ProblemError, TooLargeError
from reliagym.support.resources import bytes_text, memory_limit
from reliagym.support.threads import in_parallel

_BLOCK = 2**15  # states whose temporaries stay in a core's cache
_MOST_AXES = 30  # NumPy's limit on dimensions, with room to spare
_MOST_MOVES = 300_000  # stages × modules that can be listed within a second
_PATIENT_WORK = 1e13  # multiply-adds: some minutes
_ADVICE = "Use rg.bound and the index policy instead: evaluate and compare turn to them by themselves"


class Grid:
    def __init__(self, problem: Problem, root: Stage | None = None) -> None:
        if problem.hidden_rates:
            raise ProblemError(f"a prior on detection is not supported by the exact oracle. {_ADVICE}")
        self.problem, self.root = problem, root or first_stage(problem)
        self.scale = scale_for(problem.utility)
        self.shape: tuple[int, ...] = tuple((problem.defects + 1).tolist())
        self._costs: list[int] = (problem.costs * (problem.budget is not None)).tolist()
        self._cheapest = min(self._costs)
        self._matrices: dict[tuple[int, int], Floats] = {}
        self._posteriors: dict[tuple[int, int], Floats] = {}
        digits = float(np.log10(self.shape).sum())
        if digits > 15:
            limit = bytes_text(memory_limit())
            raise TooLargeError(f"about 10^{digits:.0f} states do not fit the memory limit of {limit}. {_ADVICE}")
        if len(self.shape) > _MOST_AXES:
            raise TooLargeError(f"the oracle takes up to {_MOST_AXES} modules, not {len(self.shape):,}. {_ADVICE}")
        self.size = math.prod(self.shape)

    # Stages

    def ended(self, stage: Stage) -> bool:
        return stage.period == self.problem.horizon or stage.budget < self._cheapest

    def affordable(self, stage: Stage) -> list[int]:
        return [i for i, cost in enumerate(self._costs) if cost <= stage.budget]

    def after(self, stage: Stage, i: int) -> Stage:
        period, budget, tests = stage
        if self._costs[i] > budget:
            return Stage(period + 1, budget, tests)
        return Stage(period + 1, budget - self._costs[i], tests and (*tests[:i], tests[i] + 1, *tests[i + 1 :]))

    def stages(self, period: int) -> list[Stage]:
        """Those that some policy reaches from the root."""
        if self.problem.budget is None and not self.problem.hidden:
            return [Stage(period, 0, ())]
        return self._layers[period - self.root.period]

    def reaches(self, stage: Stage) -> bool:
        return self.root.period <= stage.period <= self.last_period and stage in self.stages(stage.period)

    @cached_property
    def _layers(self) -> list[list[Stage]]:
        layers, modules, moves = [[self.root]], range(len(self.shape)), 0
        while going := [stage for stage in layers[-1] if not self.ended(stage)]:
            if (moves := moves + len(going) * len(modules)) > _MOST_MOVES:
                raise TooLargeError(
                    f"the tests can be split or the budget spent in over {_MOST_MOVES // len(modules):,} "
                    f"ways, each with {self.size:,} states, which is past the oracle's limit. {_ADVICE}"
                )
            layers.append(sorted({self.after(stage, i) for stage in going for i in modules}))
        return layers

    @cached_property
    def _extent(self) -> tuple[int, int, int]:
        """The last period, the most stages in one period, and all stages."""
        if self.problem.budget is None and not self.problem.hidden:
            return self.problem.horizon, 1, self.problem.horizon - self.root.period + 1
        widths = [len(layer) for layer in self._layers]
        return self._layers[-1][0].period, max(widths), sum(widths)

    last_period = property(lambda self: self._extent[0])
    width = property(lambda self: self._extent[1])
    stage_count = property(lambda self: self._extent[2])

    # Cost

    @cached_property
    def work(self) -> float:
        """The multiply-adds of one sweep over all periods, or their equal in time."""
        work = self.stage_count * self.size * sum(n + 1 for n in self.shape) / 2
        if self.problem.hidden:
            work += self.problem.horizon * sum(n**3 for n in self.shape)
        return work * (10 if self.scale.logarithmic else 1)

    @property
    def compiled(self) -> bool:
        """Decided by the problem alone, so that its results do not depend on what ran before."""
        return self.work > COMPILE_ABOVE

    def room(self, layers: float = 2) -> float:
        """The bytes to spare while this many periods' tables are held. Refuses if there are none."""
        fused = self.compiled and not self.scale.logarithmic and not self.problem.release
        matrices = sum(n * n for n in self.shape) * (4 + 2 * self.problem.hidden * self.problem.horizon)
        need = 8 * (self.size * (layers * self.width + (0.5 if fused else 5)) + matrices)
        if need > (limit := memory_limit()):
            raise TooLargeError(
                f"{self.size * self.width:,} states need {bytes_text(need)}, over the memory limit of "
                f"{bytes_text(limit)} (set by --memory-limit, rg.configure or RELIAGYM_MEMORY_LIMIT). {_ADVICE}"
            )
        return limit - need

    # Transitions

    @cached_property
    def negligible(self) -> float:
        least = module_reliability(self.problem.defects, self.problem.triggers).min()
        return self.scale.negligible(float(least))

    @cached_property
    def floor(self) -> float:
        """A probability so small that every state at every stage could lose it unnoticed."""
        return self.negligible / (self.size * self.stage_count * len(self.shape))

    def matrix(self, stage: Stage, i: int) -> Floats:
        """M[x, k]: the chance that a test of module i takes its axis from x to k."""
        key = (i, tests := stage.tests[i] if stage.tests else 0)
        if key not in self._matrices:
            matrix = self.scale.survival(self.shape[i] - 1, self.problem.removal[i])
            if self.problem.hidden:  # average the law of the finds over the posterior count
                finds = self.scale.contract(self._posterior(i, tests), self._mirror(matrix), 0)
                matrix = self._mirror(finds)
            self._matrices[key] = matrix
        return self._matrices[key]

    def _mirror(self, matrix: Floats) -> Floats:
        """From M[x, k] to M[x, x − k]: defects left to defects found, and back."""
        x, k = np.ogrid[: len(matrix), : len(matrix)]
        return np.where(k <= x, matrix[x, x - k], self.scale.never)

    def _posterior(self, i: int, tests: int) -> Floats:
        """P[y, x]: the chance that x defects are left in module i when at most y can be."""
        if (i, tests) not in self._posteriors:
            belief, n = beliefs(self.problem)[i], self.shape[i]
            found = np.arange(n)[::-1]
            logs = belief.log_weights(found, np.full(n, tests), tests * found)[..., 0]
            y, count = np.nonzero(logs > -np.inf)
            matrix = np.full((n, n), -np.inf)
            matrix[y, belief.left(found)[y, count]] = logs[y, count]
            self._posteriors[i, tests] = matrix if self.scale.logarithmic else np.exp(matrix)
        return self._posteriors[i, tests]

    # Tables

    @cached_property
    def reliabilities(self) -> list[Floats]:
        """Each module's reliability along its axis."""
        return [module_reliability(np.arange(n), x) for n, x in zip(self.shape, self.problem.triggers, strict=True)]

    def blocks(self) -> Iterator[tuple[slice, list[Floats]]]:
        """Runs of the flattened table, each with the module reliabilities that broadcast over it."""
        split = next(j for j in range(1, len(self.shape) + 1) if math.prod(self.shape[j:]) <= _BLOCK)
        inner, rows = math.prod(self.shape[split:]), math.prod(self.shape[:split])
        _, *tail = np.ix_(np.zeros(1), *self.reliabilities[split:])
        for first in range(0, rows, step := _BLOCK // inner):
            counts = np.unravel_index(np.arange(first, min(first + step, rows)), self.shape[:split])
            head = [r[x].reshape(-1, *[1] * len(tail)) for r, x in zip(self.reliabilities, counts, strict=False)]
            yield slice(first * inner, (first + step) * inner), head + tail

    def tabulate(self, profile: Profile, function: Callable[[Floats], Any]) -> Floats:
        """A function of the delivered reliability, for every count of defects really left."""
        table = np.empty(self.size)

        def fill(block: tuple[slice, list[Floats]]) -> None:
            table[block[0]] = function(profile.on_grid(block[1])).ravel()

        in_parallel(fill, list(self.blocks()))
        return table.reshape(self.shape)

    def ending(self, stage: Stage, scaled_values: Floats) -> Floats:
        """The worth of releasing at this stage, given that of each true count of defects."""
        for i, tests in enumerate(stage.tests):
            scaled_values = self.scale.expect(self._posterior(i, tests), scaled_values, i, self.compiled)
        return scaled_values

    def truth(self, stage: Stage, chances: Floats) -> Floats:
        """The law of the defects really left, given that of the states at this stage."""
        for i, tests in enumerate(stage.tests):
            chances = self.scale.contract(self._posterior(i, tests).T, chances, i, self.compiled)
        return chances

    def states(self, stage: Stage, cells: Ints) -> State:
        """The states at these places of the flattened table."""
        return State.at(self.problem, stage, np.stack(np.unravel_index(cells, self.shape), axis=1))


def fits(problem: Problem) -> bool:
    """Whether policies on this problem are scored exactly unless the user says otherwise."""
    grid = _grid(problem)
    try:
        return grid is not None and grid.room(4) >= 0 and grid.work <= _PATIENT_WORK
    except TooLargeError:
        return False


@lru_cache(maxsize=8)
def _grid(problem: Problem) -> Grid | None:
    """Remembers the listing of the stages, which can take most of a second."""
    try:
        grid = Grid(problem)
        return grid if grid.stage_count else None
    except ProblemError:
        return None
