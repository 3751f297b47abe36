"""The law of the end of an episode, from which every score follows."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from reliagym.model.problem import Problem
from reliagym.model.profiles import Profile
from reliagym.oracle.exact.grid import BLOCK, Grid
from reliagym.oracle.exact.scale import Scale, scale_for
from reliagym.support.arrays import Floats, Ints

_FEW = 1 / 8  # of the states; fewer are quicker to sum one by one than as a table


@dataclass
class Outcome(ABC):
    """Where a method takes a `profile`, the default is the problem's."""

    problem: Problem
    tests_by_module: Floats  # expected
    periods: float  # expected, wasted ones included

    exact = False

    @cached_property
    def scale(self) -> Scale:
        return scale_for(self.problem.utility)

    @abstractmethod
    def parts(self) -> Iterator[tuple[Floats, list[Floats] | Floats]]:
        """Chances of final states, with their module reliabilities: as rows, or one array per module."""

    def rows(self) -> Iterator[tuple[Floats, Floats]]:
        """`parts`, always as rows, and without the states that cannot occur."""
        for chances, r in self.parts():
            if isinstance(r, list):
                r = np.stack(np.broadcast_arrays(*r), axis=-1).reshape(len(chances), -1)
            yield chances[chances > self.scale.never], r[chances > self.scale.never]

    def _delivered(self, profile: Profile | None) -> Iterator[tuple[Floats, Floats]]:
        profile = profile or self.problem.profile
        for chances, r in self.parts():
            yield chances, profile.on_grid(r).ravel() if isinstance(r, list) else profile.reliability(r)

    def distribution(self, profile: Profile | None = None) -> tuple[Floats, Floats]:
        """The delivered reliabilities that can occur, and their probabilities."""
        pairs = ((r, self.scale.probabilities(chances)) for chances, r in self._delivered(profile))
        reliabilities, probabilities = zip(*((r[p > 0], p[p > 0]) for r, p in pairs), strict=True)
        return np.concatenate(reliabilities), np.concatenate(probabilities)

    def summary(self, profile: Profile | None = None) -> tuple[float, float, float]:
        """The scaled value of the return, and the mean and variance of the delivered reliability."""
        scale, scaled_values, moments = self.scale, [], []
        for chances, r in self._delivered(profile):
            scaled_values.append(scale.mean(chances, scale.scaled_value(r)))
            if mass := (p := scale.probabilities(chances)).sum():
                mean = (p * r).sum() / mass
                moments.append((mass, mean, (p * (r - mean) ** 2).sum()))
        masses, means, scatters = np.array(moments).T
        mean = masses @ means
        scaled_value = scale.mean(np.full(len(scaled_values), scale.surely), np.array(scaled_values))
        variance = scatters.sum() + masses @ (means - mean) ** 2
        return float(scale.pay(scaled_value, self.problem.delay_cost * self.periods)), float(mean), float(variance)

    def scaled_value(self, profile: Profile | None = None) -> tuple[float, float]:
        """The expected return and its certainty equivalent."""
        scaled_value = self.summary(profile)[0]
        return float(self.scale.value(scaled_value)), float(self.scale.certainty_equivalent(scaled_value))


@dataclass
class ExactOutcome(Outcome):
    """The chances of the counts of defects really left: as a flattened table, or for a list of its cells."""

    grid: Grid
    masses: Floats
    cells: Ints | None = None

    exact = True

    @classmethod
    def of(cls, grid: Grid, tests_by_module: Floats, periods: float, table: Floats) -> "ExactOutcome":
        masses = table.reshape(-1)
        reached = masses > grid.scale.never
        if grid.size <= BLOCK or np.count_nonzero(reached) > _FEW * grid.size:
            return cls(grid.problem, tests_by_module, periods, grid, masses)
        return cls(grid.problem, tests_by_module, periods, grid, masses[reached], np.flatnonzero(reached))

    @property
    def chances(self) -> Floats:
        """The whole table."""
        return (
            self.masses.reshape(self.grid.shape) if self.cells is None else self.grid.table_of(self.cells, self.masses)
        )

    @property
    def bytes(self) -> int:
        return self.masses.nbytes * (1 if self.cells is None else 2)

    def parts(self) -> Iterator[tuple[Floats, list[Floats] | Floats]]:
        if self.cells is None:
            for run, reliabilities in self.grid.blocks():
                if (chances := self.masses[run]).max() > self.scale.never:
                    yield chances, reliabilities
            return
        for at in range(0, len(self.cells), BLOCK):
            counts = np.unravel_index(self.cells[at : at + BLOCK], self.grid.shape)
            columns = [r[x] for r, x in zip(self.grid.reliabilities, counts, strict=True)]
            yield self.masses[at : at + BLOCK], np.stack(columns, axis=1)


@dataclass
class ListedOutcome(Outcome):
    """Final states that are equally likely."""

    reliabilities: Floats  # (states, modules)

    def parts(self) -> Iterator[tuple[Floats, Floats]]:
        n = len(self.reliabilities)
        yield self.scale.chances(np.full(n, 1 / n)), self.reliabilities


def blend(outcomes: Iterable[ExactOutcome], weights: Floats) -> ExactOutcome:
    """The outcome of drawing one of several policies at the start. It holds one of them at a time."""
    table, tests, periods = None, np.zeros(1), 0.0
    for weight, outcome in zip(weights, outcomes, strict=True):
        grid, scale = outcome.grid, outcome.scale
        table = grid.blank().reshape(-1) if table is None else table
        cells = slice(None) if outcome.cells is None else outcome.cells
        table[cells] = scale.add(table[cells], scale.times(outcome.masses, scale.chances(weight)))
        tests, periods = tests + weight * outcome.tests_by_module, periods + weight * outcome.periods
    assert table is not None
    return ExactOutcome.of(grid, tests, float(periods), table)
