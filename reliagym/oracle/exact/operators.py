"""One period's step for a set of tests, backward and forward, in plain NumPy.

This is the whole of the arithmetic. It serves small problems; sweeper.py computes the same, compiled.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np

from reliagym.model.state import Stage
from reliagym.oracle.exact.grid import Grid
from reliagym.support.arrays import Floats, Ints


class Choice(NamedTuple):
    """Action i is taken from table k of `source` with chance weights[i, k], where `actions`, if given, says i."""

    source: Floats  # the chances of the states, stacked by the policy's memory
    weights: Floats
    actions: Ints | None = None


class Operators:
    def __init__(self, grid: Grid) -> None:
        self.grid, self.scale = grid, grid.scale

    def expect(self, stage: Stage, i: int, ahead: Floats) -> Floats:
        """Q: the expected worth after a test of module i."""
        return self.scale.expect(self.grid.matrix(stage, i), ahead, i, self.grid.compiled)

    def improve(self, best: Floats, actions: Ints, scaled_value: Floats, action: int) -> None:
        """Take this action where it beats the best so far by more than rounding."""
        np.copyto(actions, action, where=scaled_value > best + self.scale.margin(best))
        np.maximum(best, scaled_value, out=best)

    def maximise(
        self, stage: Stage, modules: list[int], ahead: Floats, best: Floats, actions: Ints, fresh: bool
    ) -> None:
        """The Bellman backup over these modules, in place. If `fresh`, nothing is in `best` and `actions` yet."""
        if fresh:
            best[...], actions[...] = self.expect(stage, modules[0], ahead), modules[0]
        for i in modules[fresh:]:
            self.improve(best, actions, self.expect(stage, i, ahead), i)

    def flow(self, choice: Choice, action: int) -> Floats:
        """The chance of each state together with this action."""
        scale, (source, weights, actions) = self.scale, choice
        row = scale.chances(weights[action])
        flow = scale.times(source[0], row[0])
        for layer, weight in zip(source[1:], row[1:], strict=True):
            scale.add(flow, scale.times(layer, weight), out=flow)
        return flow if actions is None else np.where(actions == action, flow, scale.never)

    def spread(self, stage: Stage, modules: list[int], choice: Choice, target: Floats) -> Floats:
        """Add to `target`, stacked like the source, the law after these tests. Returns each module's chance of one."""
        tested = np.zeros(len(self.grid.shape))
        for i in modules:
            flow = self.flow(choice, i)
            tested[i] = self.scale.probabilities(flow).sum()
            moved = self.scale.contract(self.grid.matrix(stage, i).T, flow, i, self.grid.compiled)
            table = target[i if len(target) > 1 else 0]
            self.scale.add(table, moved, out=table)
        return tested


@contextmanager
def operators(grid: Grid) -> Iterator[Operators]:
    if grid.compiled and not grid.scale.logarithmic:
        from reliagym.oracle.exact.tiled import Sweeper

        sweeper = Sweeper(grid)
        with sweeper.pool:
            yield sweeper
    else:
        yield Operators(grid)
