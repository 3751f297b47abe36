"""The environments' speed, as ratios to a peer: `python -m benchmarks.environments [single] [vector] [family]`.

Both sides take random actions drawn beforehand, hold on to each step's result until the next, and pay for their
resets. They are timed in turn, in CPU time, and the best round of each counts.
"""

import sys
import time
from collections.abc import Callable
from typing import Any

import gymnasium as gym
import numpy as np

import reliagym as rg
from reliagym.envs.interface import HIDDEN_ID, RANDOM_ID, VISIBLE_ID
from reliagym.support.text import table_text

ROUNDS, SINGLE_STEPS, VECTOR_STEPS, BATCH = 15, 10_000, 250, 4096

# An id, a problem, a reward, and the least ratios to CartPole's steps per second: alone, and in a batch.
CASES = [
    (VISIBLE_ID, "default", "terminal", "≥ 1.5×", "≥ 2×"),
    (VISIBLE_ID, "default", "shaped", "", "≥ 1.5×"),
    (VISIBLE_ID, "four-modules", "terminal", "", ""),
    (VISIBLE_ID, "four-modules", "shaped", "", "≥ 1.5×"),
    (VISIBLE_ID, "tomcat5", "terminal", "", ""),
    (VISIBLE_ID, "tomcat5", "shaped", "", "≥ 1.5×"),
    (HIDDEN_ID, "hidden", "terminal", "", ""),
    (HIDDEN_ID, "hidden", "shaped", "", "≥ 0.6×"),
    (VISIBLE_ID, "large-100", "terminal", "", ""),
    (VISIBLE_ID, "large-100", "shaped", "", "≥ 0.5×"),
]
FAMILIES: dict[str, dict[str, Any]] = {
    "3 to 8 modules": {},
    "the same, ±30%": {"uncertainty": 0.3},
    "the same, γ = 0.05": {"utility": {"kind": "exponential", "gamma": 0.05}},
    "4 modules": {"modules": 4},
    "20 modules": {"modules": 20},
}

Run = Callable[[], int]  # plays, and returns the number of steps


def single(env_id: str, **keywords: Any) -> Run:
    env = gym.make(env_id, **keywords)
    actions = np.random.default_rng(0).integers(env.action_space.n, size=SINGLE_STEPS).tolist()

    def run() -> int:
        env.reset(seed=0)
        for action in actions:
            _, _, terminated, truncated, _ = env.step(action)
            if terminated or truncated:
                env.reset()
        return SINGLE_STEPS

    return run


def batched(envs: Any, space: Any) -> Run:
    actions = np.random.default_rng(0).integers(space.n, size=(VECTOR_STEPS, envs.num_envs))
    envs.reset()

    def run() -> int:
        for row in actions:
            result = envs.step(row)
        return VECTOR_STEPS * len(result[0])

    return run


def vector(env_id: str, n: int = BATCH, **keywords: Any) -> Run:
    envs = gym.make_vec(env_id, n, vectorization_mode="vector_entry_point", **keywords)
    return batched(envs, envs.single_action_space)


def sb3(task: rg.Problem | rg.Family, n: int, **keywords: Any) -> Run:
    envs = rg.make_sb3_env(task, n, **keywords)
    return batched(envs, envs.action_space)


def best_rates(runs: list[Run]) -> list[float]:
    best = [0.0] * len(runs)
    for _ in range(ROUNDS):
        for k, run in enumerate(runs):
            began = time.process_time()
            steps = run()
            best[k] = max(best[k], steps / (time.process_time() - began))
    return best


def beside_cartpole(kind: Callable[..., Run]) -> str:
    ours = [kind(env_id, problem=problem, reward=reward) for env_id, problem, reward, *_ in CASES]
    peer, *rates = best_rates([kind("CartPole-v1"), *ours])
    rows = [
        [problem, reward, f"{rate:,.0f}", f"{peer:,.0f}", f"{rate / peer:.2f}×", targets[kind is vector]]
        for (_, problem, reward, *targets), rate in zip(CASES, rates, strict=True)
    ]
    return table_text(["problem", "reward", "steps/s", "CartPole steps/s", "ratio", "target"], rows, 2)


def beside_a_fixed_problem() -> str:
    """The time of a family's step over that of one problem with as many modules as the family has slots."""
    rows = []
    for label, keywords in FAMILIES.items():
        family = rg.Family(**keywords)
        problem = rg.random_problem(family.slots, uncertainty=family.uncertainty, utility=family.utility)
        for reward in ("terminal", "shaped"):
            runs = []
            for n in (64, BATCH):
                runs += [vector(VISIBLE_ID, n, problem=problem, reward=reward)]
                runs += [vector(RANDOM_ID, n, family=family, reward=reward)]
            rates = best_rates([*runs, sb3(problem, 64, reward=reward), sb3(family, 64, reward=reward)])
            rows.append([label, reward, *(f"{rates[k] / rates[k + 1]:.1f}×" for k in (0, 2, 4)), "≤ 3×"])
    return table_text(["family", "reward", "native, 64", f"native, {BATCH:,}", "sb3, 64", "target"], rows, 2)


PARTS: dict[str, tuple[str, Callable[[], str]]] = {
    "single": ("gym.make", lambda: beside_cartpole(single)),
    "vector": (f"gym.make_vec, {BATCH:,} environments", lambda: beside_cartpole(vector)),
    "family": ("A family's step time over a fixed problem's", beside_a_fixed_problem),
}


def main(parts: tuple[str, ...] = tuple(PARTS)) -> None:
    for part in parts:
        title, measure = PARTS[part]
        print(f"{title}\n{measure()}\n", flush=True)


if __name__ == "__main__":
    main(tuple(sys.argv[1:] or PARTS))
