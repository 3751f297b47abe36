"""The index, the plan and the bound on generated problems: `python -m benchmarks.large [--full]`.

Times are CPU times. `--full` takes enough problems and episodes for the figures of docs/large-systems.md.
"""

import subprocess
import sys
import time

import numpy as np

import reliagym as rg
from reliagym.scoring.simulation import simulate
from reliagym.support.text import table_text

PROFILES = {"known": 0.0, "±30%": 0.3}
COMPARE = """
import resource, time, reliagym as rg
rg.compare("large-1000", ["index", "plan", "min-defects", "random"])
print(time.process_time(), resource.getrusage(resource.RUSAGE_SELF).ru_maxrss)
"""


def generated(modules: int, count: int, uncertainty: float, first: int) -> list[rg.Problem]:
    return [rg.random_problem(modules, first + k, uncertainty=uncertainty) for k in range(count)]


def against_the_optimum(counts: dict[int, int]) -> str:
    rows = []
    for name, uncertainty in PROFILES.items():
        target = 0.98 if uncertainty else 0.999
        for modules, count in counts.items():
            problems = generated(modules, count, uncertainty, 2000)
            scores = np.array([rg.evaluate(p, "index", method="exact").normalized for p in problems])
            figures = [f"{x:.5f}" for x in (scores.mean(), np.median(scores), scores.min())]
            rows.append([name, str(modules), *figures, f"{(scores >= target).sum()} of {count} ≥ {target}"])
    return table_text(["profile", "modules", "index, normalized: mean", "median", "least", "problems"], rows, 1)


def against_the_bound(counts: dict[int, tuple[int, int]]) -> str:
    rows = []
    for name, uncertainty in PROFILES.items():
        for modules, (count, episodes) in counts.items():
            figures = []
            for seed, problem in enumerate(generated(modules, count, uncertainty, 1000)):
                index, plan = (
                    simulate(problem, rg.make_policy(policy, problem), n, seed).returns()
                    for policy, n in (("index", episodes), ("plan", episodes // 10))
                )
                limit, mean, error = rg.bound(problem).value, index.mean(), index.std() / np.sqrt(episodes)
                figures.append([1 - mean / limit, error / limit, mean / plan.mean() - 1])
            gaps, errors, leads = np.array(figures).T
            cells = [f"{gaps.mean():.3%}", f"{gaps.max():.3%}", f"{errors.mean():.3%}", f"{leads.mean():.1%}"]
            rows.append([name, str(modules), str(count), *cells])
    header = ["profile", "modules", "problems", "index below bound: mean", "most", "stderr of one", "above plan"]
    return table_text(header, rows, 1)


def times(sizes: list[int]) -> str:
    rows = []
    for name, uncertainty in PROFILES.items():
        for modules in sizes:
            problem, marks = rg.random_problem(modules, 999, uncertainty=uncertainty), []
            marks.append(time.process_time())
            rg.bound(problem)
            marks.append(time.process_time())
            for policy in ("index", "plan"):
                rg.make_policy(policy, problem)
                marks.append(time.process_time())
            rows.append([name, str(modules), *(f"{seconds:.2f}" for seconds in np.diff(marks))])
    return table_text(["profile", "modules", "bound, s", "index, s", "plan, s"], rows, 1)


def whole_comparison() -> str:
    """In a process of its own, so that the peak memory is the comparison's."""
    output = subprocess.run([sys.executable, "-c", COMPARE], capture_output=True, text=True, check=True).stdout
    seconds, peak = map(float, output.split())
    megabytes = peak / (1e6 if sys.platform == "darwin" else 1e3)
    return f"compare of four policies on 1,000 modules: {seconds:.1f} s, {megabytes:.0f} MB"


def main(full: bool = False) -> None:
    # First, since a child's peak memory starts from its parent's.
    print(whole_comparison(), end="\n\n", flush=True)
    rg.make_policy("index", "default")  # imports are not timed
    print(times([100, 1000, 10_000]), end="\n\n", flush=True)
    sampled = {100: (6, 6000), 1000: (1, 1000)} if full else {100: (2, 5000)}
    print(against_the_bound(sampled), end="\n\n", flush=True)
    print(against_the_optimum({3: 50, 4: 20, 5: 3} if full else {3: 10, 4: 3}), flush=True)


if __name__ == "__main__":
    main("--full" in sys.argv)
