"""Steps per second beside Gymnasium's CartPole: `python -m benchmarks.environments`.

Both sides take random actions drawn beforehand and pay for their resets. They are timed in turn, in CPU
time, and the best round of each counts.
"""

import time
from collections.abc import Callable

import gymnasium as gym
import numpy as np

import reliagym  # noqa: F401  (registers the ids)
from reliagym.support.text import table_text

ROUNDS, SINGLE_STEPS, VECTOR_STEPS, BATCH = 25, 15_000, 300, 4096
CASES = {
    "default": {},
    "default, shaped": {"reward": "shaped"},
    "four-modules": {"problem": "four-modules"},
    "tomcat5": {"problem": "tomcat5"},
}


def single(env_id: str, **keywords: object) -> Callable[[], int]:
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


def vector(env_id: str, **keywords: object) -> Callable[[], int]:
    envs = gym.make_vec(env_id, BATCH, vectorization_mode="vector_entry_point", **keywords)
    actions = np.random.default_rng(0).integers(envs.single_action_space.n, size=(VECTOR_STEPS, BATCH))

    def run() -> int:
        envs.reset(seed=0)
        for row in actions:
            envs.step(row)
        return VECTOR_STEPS * BATCH

    return run


def best_rates(runs: list[Callable[[], int]]) -> list[float]:
    best = [0.0] * len(runs)
    for _ in range(ROUNDS):
        for k, run in enumerate(runs):
            began = time.process_time()
            steps = run()
            best[k] = max(best[k], steps / (time.process_time() - began))
    return best


def main() -> None:
    rows = []
    for label, kind, target in (("gym.make", single, "≥ 1.5×"), (f"gym.make_vec, {BATCH:,}", vector, "≥ 2×")):
        ours = [kind("SoftwareTesting-v0", **keywords) for keywords in CASES.values()]
        peer, *rates = best_rates([kind("CartPole-v1"), *ours])
        for case, rate in zip(CASES, rates, strict=True):
            figures = f"{rate:,.0f}", f"{peer:,.0f}", f"{rate / peer:.1f}×"
            rows.append([label, case, *figures, target if case == "default" else ""])
    print(table_text(["made by", "problem", "steps/s", "CartPole steps/s", "ratio", "target"], rows, 2))


if __name__ == "__main__":
    main()
