"""Backward induction.

    J(x, stage) = the terminal worth                                         once the episode has ended
    J(x, stage) = max over affordable i of E J(x after a test of i, next stage) − delay cost,
                  or the terminal worth if release is allowed and that is higher

Only two periods' values are held during the first sweep, and a byte for each action. Values that are asked
for later are computed again, from checkpoints about √T periods apart.
"""

import itertools
import math
from collections.abc import Callable, Container
from functools import cached_property

import numpy as np

from reliagym.model.state import Stage
from reliagym.oracle.exact.grid import Grid
from reliagym.oracle.exact.operators import Operators, operators
from reliagym.support.arrays import Floats, Ints
from reliagym.support.progress import progress

Layer = dict[Stage, Floats]  # the worths of one period

_EAGER_ACTIONS = 2**29  # bytes; more actions than this are computed when they are first asked for


class Induction:
    """The optimal worths and actions of every stage that can follow the grid's root."""

    def __init__(self, grid: Grid, terminal: Callable[[], Floats] | None = None) -> None:
        """`terminal` makes the worth of each true final state, if that is not the problem's own."""
        self.grid, self.terminal = grid, terminal
        self.layers: dict[int, Layer] = {}
        self.actions: dict[Stage, Ints] = {}

    def run(self, actions: bool = True) -> Floats:
        """The first sweep. Returns the root's worths."""
        grid, first = self.grid, self.grid.root.period
        eager = grid.stage_count * grid.size <= min(_EAGER_ACTIONS, grid.room() / 2) and actions
        self._sweep(first, {first}, range(first, grid.last_period if eager else first + 1))
        return self.layers[first][grid.root]

    def scaled_values(self, stage: Stage) -> Floats:
        t, layers = stage.period, self.layers
        if t not in layers:
            grid = self.grid
            spare = int(grid.room() / (8 * grid.size * grid.width) / 2)  # for checkpoints, and as many between
            stride = max(math.isqrt(grid.last_period), math.ceil(grid.last_period / max(spare, 0.5)))
            between = range(t, min(t + max(spare, 1), t - t % stride + stride))
            layers = self._sweep(t, {*range(0, grid.last_period + 1, stride), *between}, range(0))
        return layers[t][stage]

    def best_actions(self, stage: Stage) -> Ints:
        actions = self.actions
        if stage not in actions:
            grid, t = self.grid, stage.period
            periods = max(1, int(grid.room(4) / (grid.size * grid.width)))
            t = grid.root.period if periods >= grid.last_period else t
            self._sweep(t, set(self.layers), range(t, min(t + periods, grid.last_period)))
            return self.best_actions(stage)
        return actions[stage]

    def scaled_q_values(self, stage: Stage, action: int) -> Floats:
        """The worth of taking this action and acting optimally afterwards."""
        grid = self.grid
        if action == len(grid.shape):
            return self._ending(stage)
        scaled_values = self.scaled_values(grid.after(stage, action))
        if action in grid.affordable(stage):
            scaled_values = Operators(grid).expect(stage, action, scaled_values)
        return grid.scale.pay(scaled_values, grid.problem.delay_cost)

    def q_at(self, stage: Stage, cells: tuple[Ints, ...]) -> Floats:
        """The same at some cells only, with the actions along a last axis."""
        grid, scale, scaled_values = self.grid, self.grid.scale, []
        columns = tuple(np.asarray(x)[..., None] for x in cells)
        for i, n in enumerate(grid.shape):
            ahead = self.scaled_values(grid.after(stage, i))
            if i in grid.affordable(stage):
                lines = ahead[(*columns[:i], np.arange(n), *columns[i + 1 :])]
                scaled_values.append(scale.mean(grid.matrix(stage, i)[cells[i]], lines))
            else:
                scaled_values.append(ahead[cells])
        scaled_values = [scale.pay(scaled_value, grid.problem.delay_cost) for scaled_value in scaled_values]
        if grid.problem.release:
            scaled_values.append(self._ending(stage)[cells])
        return np.stack(scaled_values, axis=-1)

    def _ending(self, stage: Stage) -> Floats:
        return self.grid.ending(stage, self._kept_terminal)

    @cached_property
    def _kept_terminal(self) -> Floats:
        return self._terminal()

    def _terminal(self) -> Floats:
        grid = self.grid
        return self.terminal() if self.terminal else grid.tabulate(grid.problem.profile, grid.scale.scaled_value)

    def _sweep(self, stop: int, keep: Container[int], acted: range) -> dict[int, Layer]:
        """Work back to period `stop`, keeping the worths of the periods in `keep` and the actions of `acted`."""
        grid, problem = self.grid, self.grid.problem
        layers = self.layers
        start = min((t for t in layers if t > max(stop, acted.stop - 1)), default=grid.last_period + 1)
        ahead = layers.get(start, {})
        self.layers = layers = {t: layer for t, layer in layers.items() if t in keep}
        wanted = [stage for t in acted for stage in grid.stages(t) if not grid.ended(stage)]
        actions = dict(zip(wanted, np.empty((len(wanted), *grid.shape), np.uint8), strict=True))
        unwanted = np.empty(grid.shape, np.uint8)
        spare: list[Floats] = []  # tables to use again: fresh memory costs as much as a period's arithmetic
        ends_early = problem.release is not None or problem.budget is not None
        terminal = self._terminal() if ends_early or not ahead else np.empty(0)

        with operators(grid) as step, progress("Solving", start - stop) as advance:
            for t in range(start - 1, stop - 1, -1):
                layer: Layer = {}
                for stage in grid.stages(t):
                    if grid.ended(stage):
                        layer[stage] = grid.ending(stage, terminal)
                    else:
                        layer[stage] = spare.pop() if spare else np.empty(grid.shape)
                        backup(step, stage, ahead, terminal, layer[stage], actions.get(stage, unwanted))
                if t + 1 < start and t + 1 not in keep:
                    spare += [table for table in ahead.values() if table is not terminal][: grid.width - len(spare)]
                if t in keep:
                    layers = layers | {t: layer}
                ahead, terminal = layer, terminal if ends_early else np.empty(0)
                advance()
        # New dicts are swapped in whole, so other threads and Ctrl-C never see a table half made.
        self.layers, self.actions = layers, actions or self.actions
        return layers


def backup(step: Operators, stage: Stage, ahead: Layer, terminal: Floats, best: Floats, actions: Ints) -> None:
    """Fill `best` and `actions` for one stage."""
    grid, problem = step.grid, step.grid.problem
    moves = itertools.groupby(grid.affordable(stage), lambda i: grid.after(stage, i))
    for k, (following, modules) in enumerate(moves):
        step.maximise(stage, list(modules), ahead[following], best, actions, fresh=not k)
    if problem.release:
        best[...] = grid.scale.pay(best, problem.delay_cost)
        step.improve(best, actions, grid.ending(stage, terminal), len(grid.shape))
