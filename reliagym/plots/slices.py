"""The states that a policy map shows: two modules' counts vary, and all else is held at typical values."""

from collections import Counter
from dataclasses import dataclass
from typing import Any

import numpy as np

from reliagym.envs.episodes import Episodes
from reliagym.model import checks
from reliagym.model.policy import Rule
from reliagym.model.priors import Prior
from reliagym.model.problem import Problem
from reliagym.model.state import Stage, State
from reliagym.support.arrays import Floats, Ints
from reliagym.support.errors import ProblemError, show

_MOST_CELLS = 120  # along one axis; more counts than this are thinned
_EPISODES = 4000
_ENOUGH = 200  # episodes, to say where a policy tends to be


@dataclass
class Slice:
    """Counts are those of the solution's queries: defects left or, under priors, defects found."""

    stage: Stage
    pair: tuple[int, int]
    ticks: tuple[Ints, Ints]  # the counts along each axis
    counts: Ints  # (x, y, modules)
    visits: Floats | None  # (x, y): how many of the policy's episodes have these two counts at this stage


def cut(problem: Problem, rule: Rule, period: Any, modules: Any, defects: Any, budget: Any, tests: Any) -> Slice:
    """Whatever is None is taken from seeded episodes of the rule."""
    m, early = len(problem.modules), problem.budget is not None or problem.release is not None
    if period is None and tests is not None:
        period = sum(checks.numbers("tests", tests))
    elif period is None:
        period = (np.median(_play(problem, rule, problem.horizon).state.period) if early else problem.horizon) // 2
    period = checks.whole("period", period, 0, problem.horizon - 1)
    episodes = _play(problem, rule, period)
    going = episodes.state if episodes.done.all() else episodes.state[~episodes.done]
    stages = [going.stage(row) for row in range(len(going))]
    stage = _stage(problem, Counter(stages).most_common(1)[0][0], period, budget, tests)
    there = going[np.array([each == stage for each in stages])]
    typical = there if len(there) else going
    seen = flip(problem, typical.left)
    pair = _pair(problem, modules, rule.act(typical))
    held = np.sort(seen, axis=0)[len(seen) // 2]
    if defects is not None:
        given = checks.items("defects", defects, m)
        held = np.array([checks.whole(f"defects[{i}]", x, 0, problem.defects[i]) for i, x in enumerate(given)])
    x, y = (_ticks(problem, stage, i) for i in pair)
    counts = np.tile(held, (len(x), len(y), 1))
    counts[..., pair[0]], counts[..., pair[1]] = x[:, None], y
    visits = np.histogramdd(seen[:, pair], [edges(x), edges(y)])[0] if len(there) >= _ENOUGH else None
    return Slice(stage, pair, (x, y), counts, visits)


def flip(problem: Problem, counts: Ints) -> Ints:
    """From `State.left` to the counts of a slice, and back."""
    return problem.defects - counts if problem.hidden else counts


def edges(ticks: Ints) -> Floats:
    step = ticks[1] if len(ticks) > 1 else 1
    return np.append(ticks, ticks[-1] + step) - step / 2


def _play(problem: Problem, rule: Rule, periods: int) -> Episodes:
    affordable = (1e5 if rule.slow else 2e7 / len(problem.modules)) // max(periods, 1)
    episodes, rng = Episodes(problem, int(np.clip(affordable, 5, _EPISODES))), np.random.default_rng(0)
    episodes.restart(rng)
    for _ in range(periods):
        if episodes.done.all():
            break
        episodes.advance(np.ascontiguousarray(rule.act(episodes.state), np.int64), rng.random(episodes.draws))
    return episodes


def _stage(problem: Problem, usual: Stage, period: int, budget: Any, tests: Any) -> Stage:
    if budget is not None and problem.budget is None:
        raise ProblemError("budget was given, but the problem has none")
    if tests is not None and not problem.hidden:
        raise ProblemError("tests is only for problems with priors")
    if tests is not None:
        given = checks.items("tests", tests, len(problem.modules))
        tests = tuple(checks.whole(f"tests[{i}]", n) for i, n in enumerate(given))
        usual = Stage(period, problem.budget - int(problem.costs @ tests) if problem.budget else 0, tests)
    if problem.hidden and (sum(usual.tests) > period or (problem.budget is None and sum(usual.tests) < period)):
        raise ProblemError(f"give tests that add up to period {period}, which {show(usual.tests)} do not")
    left = usual.budget if budget is None else checks.whole("budget", budget, 0, problem.budget or 0)
    if problem.budget is not None and left < problem.costs.min():
        raise ProblemError(f"a budget of {left} at period {period} buys no test: give a larger budget")
    return Stage(period, left, usual.tests)


def _pair(problem: Problem, modules: Any, actions: Ints) -> tuple[int, int]:
    """By default, the two modules that the rule most often tests now; of equals, those with most defects."""
    names = problem.names
    if modules is None:
        chosen = np.bincount(actions, minlength=len(names))[: len(names)]
        first, second = sorted(np.lexsort((-problem.defects, -chosen))[:2].tolist())
        return first, second
    first, second = (
        names.index(checks.choice("module", each, names))
        if isinstance(each, str)
        else checks.whole("modules", each, 0, len(names) - 1)
        for each in checks.items("modules", modules, 2, "axis")
    )
    if first == second:
        raise ProblemError(f"modules must be two different modules, not {show(modules)}")
    return first, second


def _ticks(problem: Problem, stage: Stage, i: int) -> Ints:
    most, prior = int(problem.defects[i]), problem.modules[i].defects
    if isinstance(prior, Prior):  # its far tail would take most of the picture
        most = int(prior.values[np.searchsorted(np.cumsum(prior.weights), 0.999)])
    if problem.hidden and not stage.tests[i]:
        most = 0
    return np.arange(0, most + 1, 1 + most // _MOST_CELLS)


def states(problem: Problem, plane: Slice) -> State:
    return State.at(problem, plane.stage, flip(problem, plane.counts.reshape(-1, len(problem.modules))))
