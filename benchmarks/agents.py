"""The time to score one network exactly in each form that users bring it: `python -m benchmarks.agents`."""

import time
import warnings

import gymnasium as gym
import numpy as np
import torch
from stable_baselines3 import PPO

import reliagym as rg
from reliagym.support.text import table_text

PROBLEM = "four-modules"
TARGET = 2  # times the stable-baselines3 model's, for the forms that have no wrappers
REPEATS = 3


def seconds(where: object, policy: object, **options: object) -> tuple[float, rg.Score]:
    times = []
    for _ in range(REPEATS):
        start = time.process_time()
        score = rg.evaluate(where, policy, method="exact", **options)
        times.append(time.process_time() - start)
    return min(times), score


def main() -> None:
    torch.set_num_threads(1)
    warnings.simplefilter("ignore", rg.InputNote)
    model = PPO("MlpPolicy", rg.make_sb3_env(PROBLEM, 128, reward="shaped"), n_steps=30, batch_size=960, seed=0)
    model.learn(40_000)
    network = torch.nn.Sequential(model.policy.mlp_extractor.policy_net, model.policy.action_net)
    wrapped = gym.wrappers.TransformObservation(gym.make("SoftwareTesting-v0", problem=PROBLEM), np.abs, None)
    groups = [
        (
            {},
            [
                ("torch.nn.Module", PROBLEM, network),
                ("batch_policy, scores", PROBLEM, rg.batch_policy(network, "scores")),
                ("the model through TransformObservation", wrapped, model),
            ],
        ),
        ({"deterministic": False}, [("batch_policy, logits", PROBLEM, rg.batch_policy(network, "logits"))]),
    ]
    rows = []
    for options, forms in groups:
        peer, expected = seconds(PROBLEM, model, **options)
        rows.append(["stable-baselines3 model" + ", sampling" * bool(options), f"{peer:.2f}", "1.00", ""])
        for name, where, policy in forms:
            took, score = seconds(where, policy, **options)
            assert abs(score.value - expected.value) < 1e-6, name
            rows.append([name, f"{took:.2f}", f"{took / peer:.2f}", f"≤ {TARGET}" * (where is PROBLEM)])
    print(table_text(["form", "CPU seconds", "ratio", "target"], rows))


if __name__ == "__main__":
    main()
