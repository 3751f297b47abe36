"""The law of the end of an episode, from which every score follows."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from reliagym.model.problem import Problem
from reliagym.model.profiles import Profile
from reliagym.oracle.exact.grid import Grid
from reliagym.oracle.exact.scale import Scale, scale_for
from reliagym.support.arrays import Floats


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
        """The worth of the return, on the scale, and the mean and variance of the delivered reliability."""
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
    grid: Grid
    chances: Floats  # of each count of defects really left

    exact = True

    def parts(self) -> Iterator[tuple[Floats, list[Floats]]]:
        for cells, reliabilities in self.grid.blocks():
            if (chances := self.chances.reshape(-1)[cells]).max() > self.scale.never:
                yield chances, reliabilities


@dataclass
class ListedOutcome(Outcome):
    """Final states that are equally likely."""

    reliabilities: Floats  # (states, modules)

    def parts(self) -> Iterator[tuple[Floats, Floats]]:
        n = len(self.reliabilities)
        yield self.scale.chances(np.full(n, 1 / n)), self.reliabilities


def blend(outcomes: list[ExactOutcome], weights: Floats) -> ExactOutcome:
    """The outcome of drawing one of several policies at the start."""
    first = outcomes[0]
    scale, chances = first.scale, np.full(first.grid.shape, first.scale.never)
    for outcome, weight in zip(outcomes, scale.chances(weights), strict=True):
        scale.add(chances, scale.times(outcome.chances, weight), out=chances)
    tests = weights @ np.array([outcome.tests_by_module for outcome in outcomes])
    periods = float(weights @ [outcome.periods for outcome in outcomes])
    return ExactOutcome(first.problem, tests, periods, first.grid, chances)
