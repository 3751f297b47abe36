"""A policy's scores on the test problems of a family, and one figure for them all."""

import math
import os
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from reliagym.agents.external.layers import Layer
from reliagym.agents.external.stack import Stack
from reliagym.agents.learned.general import acts_on_any_size, family_of, family_policy, padded_policy
from reliagym.agents.learned.saved import open_agent
from reliagym.agents.learned.settings import ALGORITHMS
from reliagym.agents.learned.training import train
from reliagym.agents.registry import as_policy, check_name, is_named
from reliagym.inputs.family import Family
from reliagym.model import checks
from reliagym.model.policy import Policy
from reliagym.model.problem import Problem
from reliagym.oracle.exact.grid import fits
from reliagym.oracle.game import FixedSolution
from reliagym.oracle.solution import Solution
from reliagym.oracle.storage import is_solution
from reliagym.scoring.aggregates import bootstrap_interval, interquartile_mean
from reliagym.scoring.evaluator import Evaluator, Score
from reliagym.support.errors import InputNote, ProblemError
from reliagym.support.progress import progress
from reliagym.support.text import printable, table_text

TEST_PROBLEMS = 20  # unless the caller asks for another number

_MOST_SOLVED = 10**9  # states × periods, which take some seconds
_NOTES_SHOWN = 3  # each problem may have a note of its own, much like the others'


@dataclass(frozen=True, repr=False)
class FamilyScore:
    """What `evaluate` returns for a family. It prints as a table.

    The aggregates are of normalized scores, where 0 is random testing and 1 the optimum, or an upper bound on it for
    a problem too large to solve. They leave out a problem that has no reliable score, and a note then says so.

    Attributes:
        family: The family.
        problems: Its test problems.
        scores: The policy's `Score` on each.

    Examples:
        >>> result = rg.evaluate(rg.Family(modules=3, defects=(2, 6)), "myopic", problems=4)
        >>> [score.exact for score in result.scores]
        [True, True, True, True]
        >>> result.interval[0] <= result.iqm <= result.interval[1] <= 1
        True
    """

    family: Family
    problems: tuple[Problem, ...]
    scores: tuple[Score, ...]

    @cached_property
    def _normalized(self) -> list[float]:
        return [score.normalized for score in self.scores if score.reliable and math.isfinite(score.normalized)]

    @property
    def iqm(self) -> float:
        """The interquartile mean: the mean without the lowest and the highest quarter."""
        return float(interquartile_mean(np.array(self._normalized or [math.nan])))

    @cached_property
    def interval(self) -> tuple[float, float]:
        """The 95% bootstrap interval of `iqm`, for the chance in which problems were drawn; NaN with only one."""
        return bootstrap_interval([self._normalized]) or (math.nan, math.nan)

    @property
    def mean(self) -> float:
        """The plain mean, which a few bad problems pull down."""
        return float(np.mean(self._normalized or math.nan))

    @property
    def exact(self) -> bool:
        """Whether every score is exact, and against the optimum."""
        return all(score.exact and score.against == "optimum" for score in self.scores)

    @property
    def notes(self) -> tuple[str, ...]:
        """What was assumed or left out."""
        notes = dict.fromkeys(note for score in self.scores for note in score.notes)
        missing = len(self.scores) - len(self._normalized)
        gap = f"{missing} of the {len(self.scores)} problems have no normalized score, and the aggregates omit them."
        return (gap, *notes) if missing else tuple(notes)

    def to_dict(self) -> dict[str, Any]:
        """The aggregates and the scores, for JSON.

        Returns:
            `iqm`, `low`, `high`, `mean`, `exact`, `notes`, and `scores`, each with its `modules` and `horizon`.
        """
        figures = zip(("iqm", "low", "high", "mean"), (self.iqm, *self.interval, self.mean), strict=True)
        sizes = ({"modules": len(problem.modules), "horizon": problem.horizon} for problem in self.problems)
        return {key: x if math.isfinite(x) else None for key, x in figures} | {
            "exact": self.exact,
            "notes": list(self.notes),
            "scores": [size | score.to_dict() for size, score in zip(sizes, self.scores, strict=True)],
        }

    def __repr__(self) -> str:
        def shown(x: float | None, digits: int = 4) -> str:
            return "-" if x is None or math.isnan(x) else f"{x:z.{digits}f}"

        rows = [
            [
                str(k),
                "exact" if x["exact"] else "simulated",
                x["against"],
                str(x["modules"]),
                str(x["horizon"]),
                shown(x["regret"], 5),
                shown(x["normalized"]),
            ]
            for k, x in enumerate(self.to_dict()["scores"])
        ]
        header = ["problem", "figures", "against", "modules", "horizon", "regret", "normalized"]
        low, high = map(shown, self.interval)
        verdict = f"Interquartile mean {shown(self.iqm)} (95% interval {low} to {high}); mean {shown(self.mean)}."
        scale = "Scores are normalized: 0 is random testing, and 1 the optimum or the bound."
        return "\n".join([table_text(header, rows, 3), "", verdict, scale, *map(printable, _few(self.notes))])


class _OneOfMany(Evaluator):
    """A solve that is worth waiting for on one problem is not on each of twenty."""

    @cached_property
    def solvable(self) -> bool:
        size = math.prod((self.problem.defects + 1).tolist()) * self.problem.horizon
        return self.method == "exact" or (size <= _MOST_SOLVED and fits(self.problem))


def evaluate_family(
    family: Family, policy: Any, env: Layer | None, problems: int, deterministic: bool, settings: Mapping[str, Any]
) -> FamilyScore:
    """`env` is the user's environment of this family, if they gave one, and `settings` are the `Evaluator`'s."""
    evaluators = [_OneOfMany(problem, **settings) for problem in family.test(checks.whole("problems", problems, 1))]
    agent, notes = _opened(family, policy, env, evaluators[0])
    shown, scores = family_of(agent, env) or family, []
    adapted = family_policy if acts_on_any_size(agent, shown, env) else padded_policy
    with progress("Scoring the test problems", len(evaluators)) as advance, warnings.catch_warnings():
        warnings.simplefilter("ignore", InputNote)  # each score keeps its own, and they are told once, below
        for evaluator in evaluators:
            problem = evaluator.problem
            if isinstance(agent, str | type):
                options: dict[str, Any] = {"adversary": evaluator.adversary, "seed": evaluator.seed}
                played = as_policy(agent, problem, deterministic=deterministic, **options)
            else:
                played = adapted(problem, agent, shown, deterministic, env, notes)
            # An agent may waste periods on the padding, but the optimum and random testing are the problem's own.
            figures = (evaluator if played.problem == problem else replace(evaluator, problem=played.problem)).measure(
                played
            )[0]
            scores.append(evaluator.score(figures._replace(tests=figures.tests[: len(problem.modules)])))
            advance()
    result = FamilyScore(family, tuple(evaluator.problem for evaluator in evaluators), tuple(scores))
    for note in _few(result.notes):
        warnings.warn(note, InputNote, stacklevel=4)
    return result


def _opened(family: Family, policy: Any, env: Layer | None, first: Evaluator) -> tuple[Any, tuple[str, ...]]:
    """The policy, trained or loaded once for all the problems, and the notes on that."""
    check_name(policy)
    if is_named(policy):
        return train(family, policy, seed=first.seed) if policy in ALGORITHMS else policy, ()
    agent, notes = policy, tuple[str, ...]()
    if isinstance(policy, str | os.PathLike) and not is_solution(policy):
        agent, notes = open_agent(policy, None, stack=None if env is None else Stack.given(env))
    if isinstance(agent, type) and not issubclass(agent, Policy):
        raise ProblemError(f"{agent.__name__} is a class, but no subclass of Policy: give an agent that is made of it")
    made_for_one = isinstance(agent, str | os.PathLike | Policy | Solution | FixedSolution)
    if made_for_one or (family_of(agent) is None and getattr(agent, "reliagym", {}).get("shape")):
        raise ProblemError(
            "this policy was made for one problem: for a family give a policy's name, a subclass of Policy, "
            "or an agent for SoftwareTestingRandom-v0"
        )
    return agent, notes


def _few(notes: Sequence[str]) -> list[str]:
    more = len(notes) - _NOTES_SHOWN
    return [*notes[:_NOTES_SHOWN], *[f"There are {more} more notes in `.notes`."] * (more > 0)]
