"""What each choice in one state is worth: exactly, or by playing it and then the index policy."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from reliagym.agents.index.calibration import calibrated
from reliagym.agents.index.policy import Index
from reliagym.model.belief import beliefs
from reliagym.model.policy import Policy
from reliagym.model.problem import Problem
from reliagym.model.state import State
from reliagym.model.utilities import Exponential
from reliagym.oracle.exact.forward import propagate
from reliagym.oracle.exact.grid import Grid
from reliagym.oracle.exact.induction import Induction
from reliagym.oracle.exact.outcome import Outcome
from reliagym.oracle.solution import Optimal
from reliagym.scoring.simulation import Sample, simulate
from reliagym.scoring.uncertainty import RARE_OUTCOMES, trustworthy
from reliagym.support.arrays import Floats, Ints, log

_WORK = 3e7  # of all the simulations together, in units of about 0.1 µs
_MOST_WORK = 5 * _WORK  # past this, the shortlist gets shorter than its least
_EPISODES = (100, 10_000)  # of each choice
_SHORTLIST = (4, 12)  # modules tried
_OVERRULE = 3  # standard errors by which another choice must beat the index policy's


@dataclass(frozen=True)
class Lookahead:
    action: int | None  # None once the time or the budget is used up
    outcome: Outcome  # of taking it and going on in the same way
    scaled_values: dict[int, tuple[float, float]]  # by action: its CE, and the standard error of its gap to `action`
    episodes: int = 0  # none where the figures are exact
    notes: tuple[str, ...] = ()


def open_actions(problem: Problem, state: State) -> list[int]:
    """The affordable tests, then release if it is an action; none if the campaign is over."""
    allowed = problem.allowed(state.budget[0])
    going = state.period[0] < problem.horizon and allowed[: len(problem.modules)].any()
    return np.flatnonzero(allowed).tolist() if going else []


def exactly(problem: Problem, state: State) -> Lookahead:
    grid = Grid(problem, state.stage())  # only the stages still to come
    induction, actions = Induction(grid), open_actions(problem, state)
    policy = Optimal(induction)
    if not actions:
        return Lookahead(None, propagate(problem, policy, state), {})
    induction.run()
    equivalents = grid.scale.certainty_equivalent(induction.q_at(grid.root, tuple(state.left.T)))[0]
    scaled_values = {action: (float(equivalents[action]), 0.0) for action in actions}
    return Lookahead(int(policy.act(state)[0]), propagate(problem, policy, state), scaled_values)


class _After(Policy):
    """One given action, and from then on another policy, which a release does not need."""

    def __init__(self, problem: Problem, action: int, policy: Any = None) -> None:
        super().__init__(problem)
        self.action, self.policy = action, policy

    def step(self, state: State, memory: Any, rng: np.random.Generator) -> tuple[Ints, Any]:
        if memory is None:
            return np.full(len(state), self.action), (None,)
        actions, inner = self.policy.step(state, memory[0], rng)
        return actions, (inner,)


def by_simulation(problem: Problem, state: State, episodes: int | None, seed: int) -> Lookahead:
    """Every choice meets the same luck, so that the gaps between them are much surer than their worths."""
    m, actions = len(problem.modules), open_actions(problem, state)
    if not actions:
        count = (episodes or int(np.clip(_WORK // (10 * m), *_EPISODES))) if problem.hidden else 0
        return Lookahead(None, simulate(problem, _After(problem, m), max(count, 1), seed, state), {}, count)
    policy, (fixed, each) = Index(problem), _effort(problem, state)
    tests = np.array([action for action in actions if action < m])
    ranked = tests[np.argsort(-calibrated(problem).priorities_of_all(state)[0, tests], kind="stable")]
    least = fixed + _EPISODES[0] * each
    shortlist = _shortlist(ranked, int(np.clip(_MOST_WORK // least, 1, np.clip(_WORK // least, *_SHORTLIST))))
    tried = list(dict.fromkeys([int(policy.act(state)[0]), *shortlist, *actions[len(tests) :]]))
    count = episodes or int(np.clip((_WORK / len(tried) - fixed) // each, *_EPISODES))

    scores: dict[int, Floats] = {}
    best = tried[0]
    for action in tried:
        played = simulate(problem, _After(problem, action, policy), count, seed, state)
        scores[action] = _linearised(played)
        if action == tried[0] and not trustworthy(played, problem.profile):
            note = f"warning: {RARE_OUTCOMES} The index policy's choice stands, and no other was tried."
            return Lookahead(action, played, {action: (played.scaled_value()[1], 0.0)}, count, (note,))
        gain = scores[action] - scores[best]
        if action == best or gain.mean() > _OVERRULE * _stderr(gain) + 1e-12 * abs(scores[best].mean()):
            best, sample = action, played
    scaled_values = {action: (float(x.mean()), _stderr(x - scores[best])) for action, x in scores.items()}
    notes = []
    if len(tried) < len(actions):
        notes.append(
            f"the choices are a shortlist, {sum(action < m for action in tried)} of {len(tests):,} modules: "
            "half from the top of the index policy's ranking, and half spread down to its end"
        )
    return Lookahead(best, sample, scaled_values, count, tuple(notes))


def _shortlist(ranked: Ints, room: int) -> list[int]:
    """The leaders are often as good as each other, so half of the places are spread over the others."""
    if len(ranked) <= room:
        return ranked.tolist()
    top = (room + 1) // 2
    spread = np.linspace(top - 1, len(ranked) - 1, room - top + 1).round().astype(int)[1:]
    return [*ranked[:top].tolist(), *ranked[spread].tolist()]


def _effort(problem: Problem, state: State) -> tuple[float, float]:
    """The work of simulating one choice: what any batch takes, and what each episode adds."""
    m, periods = len(problem.modules), int(problem.horizon - state.period[0])
    if problem.budget is not None and problem.costs.min():
        periods = min(periods, int(state.budget[0] // problem.costs.min()))
    fixed, each = 2_000 * periods, 3 * periods + m * (1 + math.log2(periods + 1))
    if not problem.hidden:
        return fixed, each
    # Unknown rates and large unknown counts have no table: each step weighs the whole posterior.
    weighed = [b for b in beliefs(problem) if problem.hidden_rates or b.counts[-1] >= 500]
    cells = sum(len(belief.counts) * len(belief.rates) for belief in weighed) * min(1, 12 / m)
    return fixed + 1_000 * m, 3 * each + periods * cells / 2


def _linearised(sample: Sample) -> Floats:
    """A number for each episode whose mean is the sample's CE, and whose scatter is that of the CE."""
    utility, equivalent = sample.problem.utility, sample.scaled_value()[1]
    if isinstance(utility, Exponential):  # where the returns themselves may all round to 1
        delivered = sample.problem.profile.reliability(sample.reliabilities)
        logs = np.logaddexp(-delivered / utility.gamma, log(sample.delays)) + equivalent / utility.gamma
        scatter = -utility.gamma * np.expm1(logs)
    else:
        scatter = sample.returns() / max(float(utility.slope(max(equivalent, 0.0))), 1e-12)
    return equivalent + (scatter - scatter.mean())


def _stderr(values: Floats) -> float:
    return float(values.std(ddof=1)) / math.sqrt(len(values))
