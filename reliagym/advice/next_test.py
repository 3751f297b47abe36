"""The tester's question: which module to test now, or whether to release."""

import math
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from reliagym.advice import lookahead
from reliagym.advice.history import state_after
from reliagym.advice.records import LogLike, as_log
from reliagym.inputs.loading import ProblemLike, load_problem
from reliagym.model import checks
from reliagym.model.problem import Problem
from reliagym.model.state import State
from reliagym.oracle.exact.grid import Grid, fits
from reliagym.support.text import printable, table_text

LEVEL = 0.9  # of the range
_QUICK_WORK = 2e11  # multiply-adds: a tester is waiting
_MOVE_WORK = 5e5  # the interpreter's time for one module at one stage, in the same unit
_PRIOR_WORK = 8  # times as much under priors, whose many small tables each need a posterior


@dataclass(frozen=True)
class Choice:
    """An action taken now, with good choices afterwards."""

    action: int
    module: str | None  # None for release
    certainty_equivalent: float
    loss: float  # of certainty equivalent, against the choice advised
    stderr: float  # of the loss; 0 if exact


@dataclass(frozen=True)
class Advice:
    """`mean` and `range` are of the reliability delivered if the advice is followed now and from now on."""

    action: int | None  # as the environment takes it; None once the time or the budget is used up
    module: str | None  # to test now; None to release
    release: bool
    mean: float
    mean_stderr: float
    range: tuple[float, float]  # the 5% and 95% quantiles
    certainty_equivalent: float  # less the delay costs still to come
    exact: bool
    episodes: int  # simulated for each choice
    periods_left: int
    budget_left: int | None
    choices: tuple[Choice, ...]  # the advised one, then the others by their loss
    notes: tuple[str, ...]

    def to_dict(self) -> dict[str, Any]:
        lists = {"choices": [*map(asdict, self.choices)], "range": [*self.range], "notes": [*self.notes]}
        return vars(self) | lists

    def __str__(self) -> str:
        verdict = "Release now." if self.module is None else f"Test {printable(self.module)} next."
        left = f"Periods left: {self.periods_left:,}."
        if self.budget_left is not None:
            left += f" Budget left: {self.budget_left:,}."
        if self.action is None:
            left = "The budget buys no more tests." if self.periods_left else "The horizon is used up."
        error = "" if self.exact else f" ± {self.mean_stderr:.2g}"
        lines = [
            f"{verdict} {left}",
            f"Expected reliability at release: {self.mean:.4f}{error} "
            f"({LEVEL:.0%} range {self.range[0]:.4f} to {self.range[1]:.4f}).",
        ]
        if self.choices:
            lines += ["", table_text(["choice now", "certainty equivalent", "loss"], self._rows()), ""]
        if self.exact:
            lines.append("Exact" + (", with the best choices afterwards." if self.choices else "."))
        else:
            after = ", with the index policy afterwards" if self.choices else ""
            lines.append(f"Estimated from {self.episodes:,} episodes{after}; ± is one standard error.")
        return "\n".join(lines)

    def _rows(self) -> list[list[str]]:
        rows = []
        for choice in self.choices:
            loss = f"{choice.loss:.2g}" + ("" if self.exact else f" ± {choice.stderr:.2g}")
            name = "release" if choice.module is None else f"test {choice.module}"
            advised = choice.action == self.action
            rows.append([name, f"{choice.certainty_equivalent:.4f}", "advised" if advised else loss])
        return rows


def advise(
    problem: ProblemLike,
    log: LogLike | None = None,
    *,
    method: str = "auto",
    episodes: int | None = None,
    seed: int = 0,
    **overrides: Any,
) -> Advice:
    """Say which module to test now, or to release, and what each other choice would lose.

    `log` holds the tests run since the problem was written: a file, or a dict from names to lists of finds.
    The answer is exact where that is quick and else simulated, unless `method` is "exact" or "simulation".
    `episodes` and `seed` apply to a simulation. Other keywords change the problem, as in `load_problem`.
    """
    source, problem = problem, load_problem(problem, **overrides)
    checks.choice("method", method, ("auto", "exact", "simulation"))
    seed, m = checks.whole("seed", seed), len(problem.modules)
    episodes = None if episodes is None else checks.whole("episodes", episodes, 2, 10**8 // m)
    state, notes = (State.initial(problem), []) if log is None else state_after(problem, as_log(log), source)
    solvable = method == "auto" and fits(problem)
    if method == "exact" or (solvable and _quick(problem, state)):
        ahead = lookahead.exactly(problem, state)
    else:
        notes += ["--method exact would give exact figures, but may take minutes"] if solvable else []
        ahead = lookahead.by_simulation(problem, state, episodes, seed)

    def name(action: int | None) -> str | None:
        return None if action in (None, m) else problem.names[action]

    outcome = ahead.outcome
    _, mean, variance = outcome.summary()
    best = outcome.scaled_value()[1] if ahead.action is None else ahead.scaled_values[ahead.action][0]
    choices = [
        Choice(
            action,
            name(action),
            scaled_value,
            0.0 if math.isclose(best, scaled_value, rel_tol=1e-12) else best - scaled_value,
            error,
        )
        for action, (scaled_value, error) in ahead.scaled_values.items()
    ]
    return Advice(
        action=ahead.action,
        module=name(ahead.action),
        release=name(ahead.action) is None,
        mean=mean,
        mean_stderr=math.sqrt(variance / (ahead.episodes - 1)) if ahead.episodes else 0.0,
        range=_range(*outcome.distribution()),
        certainty_equivalent=best,
        exact=not ahead.episodes,
        episodes=ahead.episodes,
        periods_left=int(problem.horizon - state.period[0]),
        budget_left=None if problem.budget is None else int(state.budget[0]),
        choices=tuple(sorted(choices, key=lambda choice: (choice.action != ahead.action, choice.loss))),
        notes=(*notes, *ahead.notes),
    )


def _quick(problem: Problem, state: State) -> bool:
    grid = Grid(problem, state.stage())
    work = grid.work * (_PRIOR_WORK if problem.hidden else 1)
    return work + _MOVE_WORK * grid.stage_count * len(problem.modules) <= _QUICK_WORK


def _range(reliabilities: Any, probabilities: Any) -> tuple[float, float]:
    order = np.argsort(reliabilities)
    total = np.cumsum(probabilities[order])
    low, high = reliabilities[order[np.searchsorted(total / total[-1], [(1 - LEVEL) / 2, (1 + LEVEL) / 2])]]
    return float(low), float(high)
