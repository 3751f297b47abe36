"""The tuned settings. They depend on a problem's size and horizon alone."""

from typing import Any, Literal, get_args

from reliagym.inputs.loading import ProblemLike, load_problem
from reliagym.model import checks
from reliagym.model.problem import Problem

Algorithm = Literal["ppo", "dqn", "a2c"]
ALGORITHMS: tuple[Algorithm, ...] = get_args(Algorithm)

# The last version to change what training does on a problem. Sweeps resume the runs made since, so whoever changes
# a default, a network or a reward raises it, and makes the reference results again.
UNCHANGED_SINCE = "0.1.0"

_FEW = 12  # modules. With more, a perceptron over all of them learns mostly noise, and is left out.
_STEPS_PER_MODULE = {"ppo": 500_000, "dqn": 200_000, "a2c": 300_000}
_MOST_STEPS = {"ppo": 3_000_000, "dqn": 1_500_000, "a2c": 3_000_000}


def default_steps(problem: ProblemLike | None, algorithm: str = "ppo") -> int:
    """The number of environment steps that `train` takes unless told otherwise."""
    name, m = checks.choice("algorithm", algorithm, ALGORITHMS), len(load_problem(problem).modules)
    return min(m * _STEPS_PER_MODULE[name], _MOST_STEPS[name])


def network(problem: Problem) -> dict[str, Any]:
    """The `policy_kwargs` of the policies in networks.py."""
    m = len(problem.modules)
    return {
        "layout": (m, 1 + problem.hidden + problem.hidden_rates, min(1.0, 6 / problem.horizon)),
        "net_arch": [64, 64] if m <= _FEW else [],
        "optimizer_kwargs": {"fused": True, "eps": 1e-8},
    }


def tuned(problem: Problem, algorithm: str, steps: int, chosen: dict[str, Any]) -> dict[str, Any]:
    """The chosen settings, and tuned ones for the rest. Batches shrink to fit a short run."""
    few = len(problem.modules) <= _FEW
    common = {
        "reward": "shaped",
        "gamma": 1.0,
        "device": "cpu",
        "initial_learning_rate": 3e-3 if few else 2e-2,
    }
    own = _dqn(steps, chosen) if algorithm == "dqn" else _on_policy(problem, algorithm, steps, chosen)
    replaced = {f"initial_{name}" for name in chosen}
    return {name: value for name, value in (common | own).items() if name not in replaced} | chosen


def _on_policy(problem: Problem, algorithm: str, steps: int, chosen: dict[str, Any]) -> dict[str, Any]:
    # Episodes run in step with each other, so only a rollout of a whole horizon shows every period.
    length = chosen.get("n_steps", max(2, min(problem.horizon, 512, steps // 2)))
    envs = max(128, (16_384 if algorithm == "ppo" else 2048) // length)
    envs = chosen.get("num_envs", max(1, min(envs, steps // (32 * length))))
    few = len(problem.modules) <= _FEW
    shared = {"num_envs": envs, "n_steps": length, "gae_lambda": 0.8 if few else 0.5}
    # A module may repay only a long run of tests. Without a bonus for entropy at first, agents drop it.
    shared["initial_ent_coef"] = (0.25 if algorithm == "a2c" else 0.03) if few else 0.01
    if algorithm == "a2c":
        return shared | {"use_rms_prop": False, "normalize_advantage": True}
    rollout = envs * length
    parts = next(k for k in range(max(1, rollout // 1024), 0, -1) if rollout % k == 0)
    return shared | {"n_epochs": 1, "batch_size": rollout // parts}


def _dqn(steps: int, chosen: dict[str, Any]) -> dict[str, Any]:
    envs = chosen.get("num_envs", max(1, min(256, steps // 64)))
    return {
        "num_envs": envs,
        "buffer_size": max(envs, min(steps, 500_000)),
        "learning_starts": steps // 100,
        "batch_size": 512,
        "train_freq": 1,
        "target_update_interval": 10 * envs,
        "exploration_fraction": 0.5,
        "exploration_final_eps": 0.1,
    }
