"""A policy's score against the optimum: exact where the states fit, else simulated and against a bound."""

import math
import warnings
from dataclasses import asdict, dataclass, field
from functools import lru_cache
from typing import Any

from reliagym.agents.external.adapters import second_thoughts
from reliagym.agents.heuristics import Random
from reliagym.agents.registry import as_policy
from reliagym.inputs.loading import ProblemLike, load_problem
from reliagym.model import checks
from reliagym.model.policy import Policy
from reliagym.model.problem import Problem
from reliagym.model.profiles import Point, Profile
from reliagym.oracle.adversary import worst_fixed
from reliagym.oracle.bounds.upper import bound
from reliagym.oracle.exact.forward import can_propagate, propagate
from reliagym.oracle.exact.grid import fits
from reliagym.oracle.exact.outcome import Outcome
from reliagym.oracle.optimum import ADVERSARIES, Optimum, optimum
from reliagym.scoring.simulation import Sample, default_episodes, simulate
from reliagym.scoring.uncertainty import RARE_OUTCOMES, standard_errors, trustworthy
from reliagym.support.errors import ProblemError, TooLargeError

METHODS = ("auto", "exact", "simulation")
_LOCAL_SEARCH = "The worst fixed profile comes from a local search, so a score may be too high."
_ROUNDING = 1e-12  # relative, in a certainty equivalent


@dataclass(frozen=True)
class Score:
    """What a policy delivers. docs/scoring.md defines each field."""

    value: float
    certainty_equivalent: float
    mean: float
    variance: float
    regret: float
    normalized: float
    exact: bool
    stderr: float
    certainty_equivalent_stderr: float
    against: str
    tests: float
    spend: float
    tests_by_module: tuple[float, ...] = field(repr=False)
    reliable: bool = True
    notes: tuple[str, ...] = ()

    def to_dict(self) -> dict[str, Any]:
        """For JSON: a figure that the sample cannot support is None."""
        data = asdict(self) | {"tests_by_module": list(self.tests_by_module), "notes": list(self.notes)}
        if not self.reliable:
            data |= dict.fromkeys(["certainty_equivalent", "certainty_equivalent_stderr", "regret", "normalized"])
        return {key: None if isinstance(x, float) and not math.isfinite(x) else x for key, x in data.items()}


@dataclass(frozen=True)
class Evaluator:
    """One problem and one way of scoring on it."""

    problem: Problem
    method: str = "auto"
    episodes: int | None = None
    seed: int = 0
    adversary: str = "adaptive"

    def __post_init__(self) -> None:
        checks.choice("method", self.method, METHODS)
        checks.choice("adversary", self.adversary, ADVERSARIES)
        object.__setattr__(self, "seed", checks.whole("seed", self.seed))
        if self.episodes is not None:
            most = 10**8 // len(self.problem.modules)
            object.__setattr__(self, "episodes", checks.whole("episodes", self.episodes, 2, most))

    @property
    def solvable(self) -> bool:
        return self.method == "exact" or fits(self.problem)

    def optimum(self) -> Optimum:
        if self.solvable:
            return optimum(self.problem, self.adversary)
        limit = bound(self.problem)
        return Optimum(limit.value, limit.certainty_equivalent, "bound")

    def outcome(self, policy: Policy) -> Outcome:
        if self.method != "simulation" and self.solvable and can_propagate(policy):
            try:
                exact = propagate(self.problem, policy)
            except TooLargeError:  # a policy's memory multiplies the states
                if self.method == "exact":
                    raise
            else:
                if (wavering := second_thoughts(policy)) is None:
                    return exact
                policy = wavering
        if self.method == "exact":
            raise ProblemError("the policy is random or keeps a state of its own, so it can only be simulated")
        return simulate(self.problem, policy, self.episodes or default_episodes(self.problem, policy), self.seed)

    def profile_for(self, outcome: Outcome) -> tuple[Profile, tuple[str, ...]]:
        """The profile set that the outcome is judged under, and what must be said of it."""
        if self.adversary == "adaptive":
            return self.problem.profile, ()
        worst = worst_fixed(outcome)
        return Point(tuple(worst.p)), (_LOCAL_SEARCH,) if worst.floor < worst.scaled_value else ()

    def score(self, outcome: Outcome) -> Score:
        best, (profile, notes) = self.optimum(), self.profile_for(outcome)
        scaled_value, mean, variance = outcome.summary(profile)
        equivalent = float(outcome.scale.certainty_equivalent(scaled_value))
        errors, reliable = (0.0, 0.0), True
        if isinstance(outcome, Sample):
            errors, reliable = standard_errors(outcome, profile), trustworthy(outcome, profile)
            notes += () if reliable else (RARE_OUTCOMES,)
        noise = _ROUNDING * abs(best.certainty_equivalent)
        regret = best.certainty_equivalent - equivalent
        regret = 0.0 if abs(regret) <= noise else regret
        span = best.certainty_equivalent - _baseline(self, self.solvable)
        tests = outcome.tests_by_module
        return Score(
            value=float(outcome.scale.value(scaled_value)),
            certainty_equivalent=equivalent,
            mean=mean,
            variance=variance,
            regret=regret,
            normalized=1.0 if span <= noise else 1 - regret / span,
            exact=outcome.exact,
            stderr=errors[0],
            certainty_equivalent_stderr=errors[1],
            against="optimum" if best.kind == "exact" else "bound",
            tests=float(tests.sum()),
            spend=float(tests @ self.problem.costs),
            tests_by_module=tuple(tests.tolist()),
            reliable=reliable,
            notes=notes,
        )


@lru_cache(maxsize=256)
def _baseline(evaluator: Evaluator, solvable: bool) -> float:
    """The certainty equivalent of uniform random testing, or NaN if sampling cannot tell it."""
    policy = Random(evaluator.problem)
    outcome = propagate(evaluator.problem, policy) if solvable else evaluator.outcome(policy)
    profile = evaluator.profile_for(outcome)[0]
    return (
        math.nan
        if isinstance(outcome, Sample) and not trustworthy(outcome, profile)
        else outcome.scaled_value(profile)[1]
    )


def evaluator_for(problem: Problem, profile: Any = None, **settings: Any) -> Evaluator:
    return Evaluator(problem if profile is None else load_problem(problem, profile=profile), **settings)


def evaluate(
    problem: ProblemLike,
    policy: Any,
    *,
    method: str = "auto",
    episodes: int | None = None,
    seed: int = 0,
    deterministic: bool = True,
    adversary: str = "adaptive",
    profile: Any = None,
) -> Score:
    """Score a name, a saved file, a built-in policy, a model with `predict`, or a function of one observation.

    The score is exact unless the states do not fit, the policy is random or stateful in a way that cannot
    be tabulated, or `method` is "simulation"; "exact" refuses to simulate. `episodes` and `seed` apply to a
    simulation. With `deterministic=False` a model acts by its action probabilities. With a `profile`, the
    policy is made for the problem as it stands and scored as if that profile were the truth.
    """
    problem = load_problem(problem)
    evaluator = evaluator_for(problem, profile, method=method, episodes=episodes, seed=seed, adversary=adversary)
    played = as_policy(policy, problem, deterministic=deterministic, adversary=adversary, seed=evaluator.seed)
    score = evaluator.score(evaluator.outcome(played))
    if not score.reliable:
        warnings.warn(RARE_OUTCOMES, RuntimeWarning, stacklevel=2)
    return score


def outcome(
    problem: ProblemLike, policy: Any, *, deterministic: bool = True, profile: Any = None, **settings: Any
) -> Outcome:
    """The law of the policy's end, with the arguments of `evaluate`."""
    problem = load_problem(problem)
    evaluator = evaluator_for(problem, profile, **settings)
    return evaluator.outcome(as_policy(policy, problem, deterministic=deterministic, adversary=evaluator.adversary))
