"""From whatever names a policy to the policy."""

import inspect
import os
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from reliagym.agents.external.adapters import adapt
from reliagym.agents.heuristics import Markov, MinDefects, Random
from reliagym.agents.index.policy import Index
from reliagym.agents.learned.saved import load_agent
from reliagym.agents.learned.training import ALGORITHMS, train
from reliagym.agents.myopic import myopic
from reliagym.agents.plan.policy import Plan
from reliagym.inputs.loading import ProblemLike, load_problem
from reliagym.model import checks
from reliagym.model.policy import Chain, Policy
from reliagym.model.problem import Problem
from reliagym.model.state import observation_size
from reliagym.oracle.game import FixedSolution
from reliagym.oracle.optimum import load_solution, solve
from reliagym.oracle.solution import Solution
from reliagym.oracle.storage import is_solution
from reliagym.support.errors import ProblemError, require, show, unknown


def _optimal(problem: Problem, adversary: str = "adaptive") -> Policy:
    return solve(problem, adversary).policy


def _trained(algorithm: str, problem: Problem, **settings: Any) -> Policy:
    return adapt(problem, train(problem, algorithm, **settings))


POLICIES: dict[str, Callable[..., Policy]] = {
    "optimal": _optimal,
    "index": Index,
    "plan": Plan,
    "myopic": myopic,
    "min-defects": MinDefects,
    "markov": Markov,
    "random": Random,
    **{algorithm: partial(_trained, algorithm) for algorithm in ALGORITHMS},
}


def make_policy(name: str, problem: ProblemLike, **options: Any) -> Policy:
    """A built-in policy, with `predict` as in stable-baselines3. "ppo", "dqn" and "a2c" train an agent.

    Options: `weights` for "random"; `initial` and `transition` for "markov"; `adversary` for "optimal";
    those of `train` for an agent; and `seed`, for what `predict` draws or for the training.
    """
    maker, seed = POLICIES[checks.choice("policy", name, POLICIES)], None
    if name not in ALGORITHMS:
        checks.table(f"policy {name}", options, [], {*list(inspect.signature(maker).parameters)[1:], "seed"})
        if (seed := options.pop("seed", None)) is not None:
            seed = checks.whole("seed", seed)
    policy = maker(load_problem(problem), **options)
    policy.seed(seed)
    return policy


def check_name(policy: Any) -> None:
    """Refuse a misspelt name, or one that needs a missing extra, before any long work."""
    if isinstance(policy, str) and policy in ALGORITHMS:
        require("stable_baselines3", "rl", f"the policy {policy}")
    elif isinstance(policy, str) and not is_built_in(policy) and not _is_path(policy):
        raise unknown("policy", policy, POLICIES)


def is_built_in(policy: Any) -> bool:
    return isinstance(policy, str) and policy in POLICIES


def as_policy(
    policy: Any,
    problem: Problem,
    *,
    deterministic: bool = True,
    adversary: str = "adaptive",
    seed: int = 0,
    steps: int | None = None,
) -> Policy:
    """A name, a saved file, a solution, a built-in policy, a model or a function, as a `Policy`."""
    check_name(policy)
    if is_built_in(policy):
        options: dict[str, Any] = {"adversary": adversary} if policy == "optimal" else {}
        policy = make_policy(policy, problem, seed=seed, **({"steps": steps} if policy in ALGORITHMS else options))
    elif isinstance(policy, str | os.PathLike):
        policy = load_solution(policy) if is_solution(policy) else load_agent(policy, problem)
    if isinstance(policy, Solution | FixedSolution):
        policy = policy.policy
    if isinstance(policy, Policy):
        if hasattr(policy, "model") and (policy.problem != problem or not deterministic):
            return adapt(problem, policy.model, deterministic)
        if _reads_states_of(policy, problem):
            return policy
    elif not callable(policy) and not hasattr(policy, "predict"):
        raise ProblemError(f"a policy is a name, a saved file, a model with predict or a function, not {show(policy)}")
    return adapt(problem, policy, deterministic)


def _is_path(name: str) -> bool:
    return any(mark in name for mark in "./\\") or os.path.exists(name) or os.path.exists(f"{name}.zip")


def _reads_states_of(policy: Policy, problem: Problem) -> bool:
    """Whether a state means the same in the policy's own problem. If not, it must go by observations."""
    own = policy.problem
    if (len(own.modules), observation_size(own), own.n_actions) != (
        len(problem.modules),
        observation_size(problem),
        problem.n_actions,
    ):
        raise ProblemError(f"the policy was made for a problem of another shape: {own}, not {problem}")
    same_counts = own.horizon == problem.horizon and np.array_equal(own.defects, problem.defects)
    same_money = own.budget == problem.budget and (own.budget is None or np.array_equal(own.costs, problem.costs))
    return same_money and (same_counts or isinstance(policy, Chain))
