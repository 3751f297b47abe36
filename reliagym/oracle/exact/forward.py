"""Exact evaluation: the law of the state, pushed forward one period at a time under a policy."""

import itertools
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np

from reliagym.model.policy import Chain, Lottery, Mixture, Policy, Rule
from reliagym.model.problem import Problem
from reliagym.model.state import Stage, State
from reliagym.oracle.exact.counts import countable, propagate_counts
from reliagym.oracle.exact.grid import Grid
from reliagym.oracle.exact.operators import Choice, Operators, operators
from reliagym.oracle.exact.outcome import ExactOutcome, blend
from reliagym.support.arrays import Floats
from reliagym.support.progress import progress

Watcher = Callable[[Stage, int, Floats], None]  # a stage, an action, and the chance of it with each state

_BATCH = 2**14  # states that a policy is asked about at a time


def can_propagate(policy: Policy) -> bool:
    return isinstance(policy, Rule | Lottery | Chain | Mixture)


def propagate(
    problem: Problem, policy: Policy, start: State | None = None, watch: Watcher | None = None
) -> ExactOutcome:
    """The outcome of following the policy from the start, or from one given state."""
    if isinstance(policy, Mixture):
        return blend([propagate(problem, rule, start) for rule in policy.rules], policy.weights)
    start = State.initial(problem) if start is None else start
    grid, m = Grid(problem, start.stage()), len(problem.modules)
    scale, memories = grid.scale, m if isinstance(policy, Chain) and policy.remembers else 1
    grid.room(2 * memories + 1)
    if isinstance(policy, Chain) and watch is None and countable(grid):
        return propagate_counts(grid, policy, start.left[0])
    spare: list[Floats] = []

    def blank() -> Floats:
        table = spare.pop() if spare else np.empty((memories, *grid.shape))
        table.fill(scale.never)
        return table

    layer = {grid.root: blank()[:1]}
    layer[grid.root][(0, *start.left[0])] = scale.surely
    final, tests, periods = np.full(grid.shape, scale.never), np.zeros(m), 0.0

    def finish(stage: Stage, chances: Floats) -> None:
        nonlocal periods
        scale.add(final, grid.truth(stage, chances), out=final)
        periods += (stage.period - grid.root.period) * scale.probabilities(chances).sum()

    with operators(grid) as step, progress("Scoring", grid.last_period - grid.root.period + 1) as advance:
        while layer:
            ahead: dict[Stage, Floats] = {}
            for stage, source in layer.items():
                if grid.ended(stage):
                    finish(stage, scale.add.reduce(source))
                    continue
                for actions, choice in _choices(step, policy, stage, source):
                    if watch:
                        for action in actions:
                            watch(stage, action, step.flow(choice, action))
                    if m in actions:
                        finish(stage, step.flow(choice, actions.pop()))
                    for following, group in itertools.groupby(actions, partial(grid.after, stage)):
                        if following not in ahead:
                            ahead[following] = blank()
                        tests += _move(step, stage, list(group), choice, ahead[following])
            spare += [table for table in layer.values() if len(table) == memories][: grid.width - len(spare)]
            layer = ahead
            advance()
    return ExactOutcome(problem, tests, float(periods), grid, final)


def _move(step: Operators, stage: Stage, modules: list[int], choice: Choice, target: Floats) -> Floats:
    """Add these actions' part to the next stage's law. Returns the chance that each module is tested."""
    affordable = step.grid.affordable(stage)
    for i in modules:
        if i not in affordable:  # a wasted period; chains, the only policies with a memory, never waste one
            step.scale.add(target[0], step.flow(choice, i), out=target[0])
    return step.spread(stage, [i for i in modules if i in affordable], choice, target)


def _choices(step: Operators, policy: Any, stage: Stage, source: Floats) -> Iterator[tuple[list[int], Choice]]:
    grid, scale, count = step.grid, step.scale, step.grid.problem.n_actions
    if isinstance(policy, Chain):
        last = np.array([-1]) if stage == grid.root else np.arange(len(source))
        weights = policy.affordable_rows(last, stage.budget).T
        yield np.flatnonzero(weights.any(axis=1)).tolist(), Choice(source, weights)
        return
    ones = np.ones((count, 1))
    if isinstance(policy, Rule) and (table := policy.table(stage)) is not None:
        if any(table.strides):
            yield list(range(count)), Choice(source, ones, table)
        else:  # one action, broadcast over all states
            yield [int(table.flat[0])], Choice(source, ones)
        return
    # Only the states that are reached are put to the policy.
    cells = np.flatnonzero(source > scale.chances(grid.floor))
    batches = (grid.states(stage, cells[k : k + _BATCH]) for k in range(0, len(cells), _BATCH))
    if len(cells) and isinstance(policy, Rule):
        table = np.full(grid.shape, count, np.uint8)
        table.reshape(-1)[cells] = chosen = np.concatenate([policy.act(batch) for batch in batches])
        yield np.flatnonzero(np.bincount(chosen)).tolist(), Choice(source, ones, table)
    elif len(cells):
        chances = scale.chances(np.concatenate([policy.probabilities(batch) for batch in batches]))
        for action in range(count):
            part = np.full(source.shape, scale.never)
            part.reshape(-1)[cells] = scale.times(source.reshape(-1)[cells], chances[:, action])
            yield [action], Choice(part, ones)
