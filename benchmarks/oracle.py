"""The oracle beside its peers, in one run. Each time is the best of several, taken in turns."""

import itertools
import multiprocessing
import resource
import sys
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np
import psutil
from threadpoolctl import threadpool_limits

import reliagym as rg
from benchmarks.peers import numpy_solve, quantecon_solve
from reliagym.oracle.exact.grid import Grid
from reliagym.support.resources import thread_count
from reliagym.support.text import table_text

warnings.filterwarnings("ignore", "infinite horizon")  # QuantEcon's remark on a discount of 1

P = np.array([0.3, 0.2, 0.3, 0.2])
FOUR = rg.load_problem(defects=[30, 25, 30, 20], detection=[0.05, 0.08, 0.1, 0.12], profile=P, horizon=60)
SIX = rg.load_problem(defects=[20] * 6, detection=np.linspace(0.05, 0.15, 6), profile=[1 / 6] * 6, horizon=60)
ELLIPSOID = {"kind": "ellipsoid", "center": P, "covariance": 0.01 * np.eye(4)}
PROFILES = {
    "interval": {"kind": "interval", "lower": 0.7 * P, "upper": 1.3 * P},
    "ellipsoid": ELLIPSOID | {"radius": 1.5},
    "ellipsoid cut by the simplex": ELLIPSOID | {"radius": 3.0},
}
RUNS = itertools.count()
HEURISTICS = ("min-defects", "myopic", "index", "plan", "random", "markov")


def solve(problem, threads=0):
    rg.configure(threads=threads)
    return rg.solve(problem).value


def first_score():
    """Under a new name for a module, the optimum and the random baseline are not yet remembered."""
    return rg.evaluate(rg.load_problem(FOUR, names=[f"run {next(RUNS)}", "b", "c", "d"]), "min-defects")


def race(jobs, rounds):
    """The best time of each job, and its result."""
    times, results = dict.fromkeys(jobs, np.inf), {}
    for _ in range(rounds):
        for name, job in jobs.items():
            start = time.perf_counter()
            results[name] = job()
            times[name] = min(times[name], time.perf_counter() - start)
    return times, results


def _alone(solver, problem):
    solver(rg.load_problem(FOUR, defects=[9] * 4))
    if solver is solve:
        solver(rg.load_problem(FOUR, defects=[9] * 4, horizon=5000))  # enough work to load the kernels
    before, start = psutil.Process().memory_info().rss, time.perf_counter()
    linux = sys.platform == "linux"
    if linux:
        with open("/proc/self/clear_refs", "w") as file:
            file.write("5")  # forget the peak so far, which a child inherits
    solver(problem)
    seconds, peak = time.perf_counter() - start, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    if linux:
        with open("/proc/self/status") as file:
            peak = 1024 * next(int(line.split()[1]) for line in file if line.startswith("VmHWM"))
    return seconds, peak - before, peak


def alone(solver, problem):
    """Seconds, memory added and peak memory of a warm solve in a fresh process."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_alone, solver, problem).result()


def matmul_rate():
    a = np.random.default_rng(0).random((2000, 2000))
    with threadpool_limits(thread_count()):
        return 2 * 2000**3 / race({"": lambda: a @ a}, 4)[0][""]


def speed_rows():
    jobs = {"one": partial(solve, FOUR, 1), "two": partial(solve, FOUR, 2), "ours": partial(solve, FOUR)}
    jobs |= {name: partial(solve, rg.load_problem(FOUR, profile=each)) for name, each in PROFILES.items()}
    jobs |= {name: partial(rg.evaluate, FOUR, name) for name in HEURISTICS}
    jobs["first"] = first_score
    times, values = race(jobs, 8)
    peers, answers = race({"QuantEcon": partial(quantecon_solve, FOUR), "NumPy": partial(numpy_solve, FOUR)}, 2)
    ours = min(times["ours"], race({"": jobs["ours"]}, 8)[0][""])
    for (name, seconds), target in zip(peers.items(), (50, 8), strict=True):
        if abs(answers[name] - values["ours"]) > 1e-12:
            sys.exit(f"{name} gives {answers[name]}, and reliagym {values['ours']}")
        yield (
            f"speed beside {name}",
            f"{ours:.3f} s, {seconds:.2f} s",
            f"{seconds / ours:.1f}×",
            f"≥ {target}×",
        )
    for names, what, target in ((PROFILES, "solve, {}", 3), (HEURISTICS, "exact score of {}", 2)):
        for name in names:
            ratio = times[name] / times["ours"]
            yield what.format(name), f"{times[name]:.3f} s", f"{ratio:.2f}×", f"≤ {target}×"
    yield "the first score, optimum included", f"{times['first']:.3f} s", f"{times['first'] / times['ours']:.2f}×", ""
    yield (
        "two threads beside one",
        f"{times['two']:.3f} s, {times['one']:.3f} s",
        f"{times['one'] / times['two']:.2f}×",
        "",
    )
    rate, peak = 2 * Grid(FOUR).work / ours, matmul_rate()
    yield "GFLOP/s beside a matrix product", f"{rate / 1e9:.0f}, {peak / 1e9:.0f}", f"{rate / peak:.0%}", ""
    seconds, _, memory = min(alone(solve, SIX) for _ in range(2))
    yield "six modules: peak memory", f"{memory / 1e9:.2f} GB", "", "≤ 3 GB"
    ratio = seconds / Grid(SIX).work / (ours / Grid(FOUR).work)
    yield "six modules: time per multiply-add", f"{seconds:.1f} s in all", f"{ratio:.2f}×", "≤ 2×"


def main():
    rows = list(speed_rows())
    ours, theirs = (alone(solver, FOUR)[1] / 1e6 for solver in (solve, quantecon_solve))
    rows.append(
        (
            "memory added beside QuantEcon",
            f"{ours:.0f} MB, {theirs:.0f} MB",
            f"1/{theirs / ours:.0f}",
            "≤ 1/10",
        )
    )
    print(table_text(["oracle", "measured", "ratio", "target"], rows, 2))


if __name__ == "__main__":
    main()
