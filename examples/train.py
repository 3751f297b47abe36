"""Train PPO, watch its exact regret fall, and see where it still errs. Needs the extra `rl`."""

import argparse

import reliagym as rg

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--problem", default="default", help="a preset or a problem file")
parser.add_argument("--steps", type=int, help="environment steps; by default, set by the problem's size")
arguments = parser.parse_args()

watch = rg.RegretCallback()
model = rg.train(arguments.problem, "ppo", seed=0, steps=arguments.steps, callback=watch)

for point in watch.curve:
    print(f"{point['steps']:>9,} steps: regret {point['regret']:.6f}, normalized {point['normalized']:.4f}")
print(rg.compare(arguments.problem, {"ppo": model, "myopic": "myopic", "random": "random"}), end="\n\n")
print(rg.breakdown(arguments.problem, model, top=5))
