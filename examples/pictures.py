"""Draw the pictures of the documentation. Needs the extras `plot` and `rl`, and takes a minute or two.

python examples/pictures.py docs/images
"""

import sys
from pathlib import Path

import matplotlib.pyplot as plt

import reliagym as rg
from reliagym import plots

STEPS = 150_000  # short, so that the agent still has mistakes to show


def main(folder: Path) -> None:
    folder.mkdir(parents=True, exist_ok=True)

    def save(ax, name):
        plots.save_figure(ax, folder / f"{name}.png", dpi=110)

    problem = "paper-robust"
    curves = {"ppo": [], "dqn": []}
    for algorithm, runs in curves.items():
        for seed in range(3):
            watch = rg.RegretCallback(problem, every=STEPS // 10)
            agent = rg.train(problem, algorithm, seed=seed, steps=STEPS, callback=watch)
            runs.append(watch.curve)
            if (algorithm, seed) == ("ppo", 0):
                save(plots.policy_map(problem, agent, label="a PPO agent"), "policy-map")
    save(plots.regret_curves(curves), "regret-curves")

    table = rg.compare("four-modules", ["optimal", "plan", "myopic", "min-defects", "random"])
    figure, (left, right) = plt.subplots(1, 2, figsize=(11, 3.8), layout="constrained")
    plots.allocation(table, ax=left)
    plots.distributions(table, ax=right)
    save(figure, "four-modules")
    save(plots.risk_tradeoff("paper-risk"), "risk-tradeoff")


if __name__ == "__main__":
    main(Path(sys.argv[1] if len(sys.argv) > 1 else "pictures"))
