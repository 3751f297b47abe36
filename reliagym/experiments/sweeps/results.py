"""What a sweep found: tidy rows, their aggregates, and regret curves."""

import importlib.util
import re
from collections import defaultdict
from collections.abc import Mapping
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from reliagym.experiments.sweeps.aggregates import bootstrap_interval, interquartile_mean
from reliagym.experiments.sweeps.workers import Failure
from reliagym.model import checks
from reliagym.plots import regret_curves, save_figure
from reliagym.plots.canvas import offscreen
from reliagym.support.output import StrPath, check_writable, make_folder, write_csv, write_text
from reliagym.support.text import printable, table_text

_CELL = ("problem", "algorithm", "seed")
_SCORE = ("value", "certainty_equivalent", "regret", "normalized", "exact", "against")
_TABLES = {
    "results.csv": (*_CELL, "steps", *_SCORE, "seconds", "error"),
    "curves.csv": (*_CELL, "steps", "regret", "normalized"),
    "summary.csv": ("problem", "algorithm", "runs", "missing", "median", "iqm", "low", "high"),
}


def row(cell: tuple[str, str, int], result: Any) -> dict[str, Any]:
    entries = dict.fromkeys(_TABLES["results.csv"]) | dict(zip(_CELL, cell, strict=True))
    if isinstance(result, Failure):
        return entries | {"error": result.message}
    return entries | {key: result["score"][key] for key in _SCORE} | {k: result[k] for k in ("steps", "seconds")}


def check_outputs(folder: Path) -> None:
    for name in _TABLES:
        check_writable(folder / name)


class SweepResults:
    """`runs`, `curves`, `summary` and `failures` are lists of dicts, as pandas takes them."""

    def __init__(self, results: Mapping[tuple[str, str, int], Any], resumed: int = 0) -> None:
        self.resumed = resumed  # runs that were already stored
        self.runs = [row(cell, result) for cell, result in results.items()]
        self.curves: list[dict[str, Any]] = []
        self.failures: list[dict[str, Any]] = []
        for cell, result in results.items():
            names = dict(zip(_CELL, cell, strict=True))
            if isinstance(result, Failure):
                self.failures.append(names | {"error": result.message, "details": result.details})
            else:
                self.curves += [names | point for point in result["curve"]]

    @cached_property
    def summary(self) -> list[dict[str, Any]]:
        """Normalized scores by problem and algorithm; then, with `problem` None, over all the problems."""
        scores: dict[str, dict[str, list]] = defaultdict(lambda: defaultdict(list))
        for run in self.runs:
            scores[run["algorithm"]][run["problem"]].append(run["normalized"])
        rows = [_aggregate(p, a, [scores[a][p]]) for p in self._problems for a in scores]
        if len(self._problems) > 1:
            rows += [_aggregate(None, a, list(scores[a].values())) for a in scores]
        return rows

    @property
    def _problems(self) -> list[str]:
        return list(dict.fromkeys(run["problem"] for run in self.runs))

    def plot(self, problem: str | None = None, ax: Any = None) -> Any:
        """The regret curves on one problem, by default the first. Returns the Axes."""
        problem = self._problems[0] if problem is None else checks.choice("problem", problem, self._problems)
        ax = regret_curves(self._curves_on(problem), ax)
        ax.set_title(f"Regret during training: {printable(problem)[-50:]}", loc="left", parse_math=False)
        return ax

    def _curves_on(self, problem: str) -> dict[str, list]:
        curves: dict[str, dict[int, list]] = defaultdict(lambda: defaultdict(list))
        for point in self.curves:
            if point["problem"] == problem and point["regret"] is not None:
                curves[point["algorithm"]][point["seed"]].append(point)
        return {algorithm: list(seeds.values()) for algorithm, seeds in curves.items()}

    def save(self, out: StrPath) -> None:
        """Write the tables, the failures' details and, with matplotlib, a picture per problem."""
        folder = make_folder(out)
        for (name, columns), rows in zip(_TABLES.items(), (self.runs, self.curves, self.summary), strict=True):
            write_csv(folder / name, columns, rows)
        (folder / "failures.txt").unlink(missing_ok=True)
        if self.failures:
            lines = (f"{_describe(failure)}\n{failure['details']}\n" for failure in self.failures)
            write_text(folder / "failures.txt", "".join(lines))
        pictures = make_folder(folder / "regret-curves")
        for earlier in pictures.glob("[0-9]*-*.png"):  # it may show other runs than the tables now do
            earlier.unlink()
        for k, problem in enumerate(self._problems if importlib.util.find_spec("matplotlib") else [], 1):
            if self._curves_on(problem):
                name = re.sub(r"\W+", "-", problem[-50:]).strip("-")
                save_figure(self.plot(problem, offscreen()), pictures / f"{k}-{name}.png")

    def to_dict(self) -> dict[str, Any]:
        """The document that `reliagym sweep --json` prints."""
        return {
            "summary": self.summary,
            "runs": self.runs,
            "failures": self.failures,
            "resumed": self.resumed,
        }

    def __repr__(self) -> str:
        rows = [
            [
                "all problems" if x["problem"] is None else x["problem"],
                x["algorithm"],
                f"{x['runs']} of {x['runs'] + x['missing']}" if x["missing"] else str(x["runs"]),
                *("" if x[key] is None else f"{x[key]:z.4f}" for key in ("median", "iqm")),
                "" if x["low"] is None else f"{x['low']:z.4f} to {x['high']:z.4f}",
            ]
            for x in self.summary
        ]
        notes = ["Scores are normalized: 0 is random testing and 1 the optimum. IQM is the interquartile mean."]
        if any(run["exact"] is False for run in self.runs):
            notes.append("Some scores are simulated, or measured against a bound: see `exact` and `against`.")
        notes += [printable(_describe(failure)) for failure in self.failures]
        header = ["problem", "algorithm", "runs", "median", "IQM", "95% interval"]
        return "\n".join([table_text(header, rows, 2), "", *notes])


def _describe(failure: dict[str, Any]) -> str:
    return "Failed: {algorithm} on {problem}, seed {seed}: {error}".format_map(failure)


def _aggregate(problem: str | None, algorithm: str, scores: list[list[float | None]]) -> dict[str, Any]:
    strata = [[x for x in stratum if x is not None] for stratum in scores]
    pooled = np.concatenate(strata)
    entries = dict.fromkeys(_TABLES["summary.csv"]) | {"problem": problem, "algorithm": algorithm}
    entries |= {"runs": len(pooled), "missing": sum(map(len, scores)) - len(pooled)}
    if all(strata):  # without one of the problems, the figure would not compare with other algorithms'
        low, high = bootstrap_interval(strata) or (None, None)
        entries |= {
            "median": float(np.median(pooled)),
            "iqm": float(interquartile_mean(pooled)),
            "low": low,
            "high": high,
        }
    return entries
