"""From a test log to estimates of what remains, and on to a problem."""

import math
import os
import warnings
from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np

from reliagym.advice import likelihood
from reliagym.advice.posterior import count_prior, equivalent, rounded
from reliagym.advice.records import LogLike, as_log, mark, row_numbers, some
from reliagym.inputs.loading import save_problem
from reliagym.inputs.modules import read_usage
from reliagym.model import checks, limits
from reliagym.model.problem import Problem
from reliagym.support.arrays import Floats
from reliagym.support.errors import InputNote, ProblemError, show
from reliagym.support.output import StrPath
from reliagym.support.text import table_text

POOR_FIT = 0.01  # the p-value below which the model is said to fit badly
_LONGEST_DEFAULT_HORIZON = 100
_SPREADS = (0.25, 1.0)  # of a prior's mean, squared and relative: the least for a stand-in, and the most

_COMMENT = """\
Written by reliagym fit: the defects that REMAIN after the log.
Count and rate trade off in a fit, but priors are independent. So each rate is one number and
the count's prior holds all the doubt, set to forecast reliability as the whole likelihood does.
They differ from the likeliest values that the fit prints. The next line lets reliagym next
skip the rows that were fitted."""


@dataclass(frozen=True)
class ModuleFit:
    """One module's estimates. Where its count is not identifiable they are None, and `reason` says why."""

    name: str
    tests: int
    found: int
    initial_defects: int | None = None
    detection: float | None = None
    remaining: int | None = None
    remaining_interval: tuple[int, int] | None = None
    reason: str | None = None
    p_value: float | None = None  # of the model's fit; None where there is too little to test
    poor_fit: bool = False


@dataclass(frozen=True)
class Fit:
    modules: tuple[ModuleFit, ...]
    notes: tuple[str, ...]
    _finds: likelihood.Finds = field(repr=False, compare=False)  # of the modules that have tests
    _dispersion: Floats = field(repr=False, compare=False)
    _mark: str = field(repr=False, compare=False)

    def to_dict(self) -> dict[str, Any]:
        modules = [
            asdict(module) | {"remaining_interval": module.remaining_interval and [*module.remaining_interval]}
            for module in self.modules
        ]
        return {"level": likelihood.LEVEL, "modules": modules, "notes": list(self.notes)}

    def __str__(self) -> str:
        header = ["module", "tests", "found", "initial", "detection", "remaining"]
        return table_text([*header, f"{likelihood.LEVEL:.0%} interval", "fit"], map(_cells, self.modules))

    def problem(self, usage: StrPath | None = None, horizon: int | None = None) -> Problem:
        """The problem of testing on from the last row fitted, with priors for the defects that remain.

        `usage` is a table of usage shares; without it the shares are equal. `horizon` is the number of
        tests to come; without it, as many as were fitted, up to 100. Assumptions come as warnings.
        """
        return self._build(usage, horizon)[0]

    def save(self, path: StrPath, usage: StrPath | None = None, horizon: int | None = None) -> Problem:
        """Write `problem(usage, horizon)` to a file, with its assumptions in a comment, and return it."""
        problem, notes = self._build(usage, horizon)
        save_problem(problem, path, comment="\n".join([_COMMENT, self._mark, *notes]))
        return problem

    def _build(self, usage: StrPath | None, horizon: int | None) -> tuple[Problem, list[str]]:
        notes = []
        names: Any = [module.name for module in self.modules]
        if usage is None:
            profile: Any = [1 / len(names)] * len(names)
            notes.append("no usage table was given, so every module gets the same share of the usage")
        else:
            logged, (names, profile) = names, read_usage(os.fspath(usage))
            if missing := sorted(set(logged) - set(names)):
                raise ProblemError(
                    f"{os.fspath(usage)} has no row for {some(missing)} of the log: "
                    "spell the names alike, and give a module that users never run a usage of 0"
                )
        if horizon is None:
            horizon = min(len(self._finds.found), _LONGEST_DEFAULT_HORIZON)
            notes.append(f"no horizon was given, so the problem allows {horizon} more tests")
        horizon = checks.whole("horizon", horizon, 1, limits.HORIZON)

        tested = [module for module in self.modules if module.tests]
        rate, mean, spread = equivalent(self._finds, horizon / len(names))
        spread *= np.where([module.poor_fit for module in tested], np.maximum(self._dispersion, 1), 1)
        spread = np.clip(spread, [_SPREADS[0] if module.reason else 0 for module in tested], _SPREADS[1])
        laws = dict(zip((module.name for module in tested), zip(rate, mean, spread, strict=True), strict=True))
        typical = (np.median(rate), min(np.median(mean + self._finds.k), limits.DEFECTS / 4), _SPREADS[1])
        if unsure := [module.name for module in tested if module.reason]:
            notes.append(
                f"the problem has only a stand-in for {some(unsure)}: a wide prior that matches the "
                "latest rate of finds, and is no estimate of the count"
            )
        if untested := [name for name in names if name not in laws]:
            notes.append(
                f"no test of {some(untested)} was fitted, so the problem guesses: a wide prior "
                "around what the median module held before testing"
            )
        modules = [_module(name, *laws.get(name, typical), len(names)) for name in names]
        problem = Problem(horizon, modules, profile)
        for note in notes:
            warnings.warn(note, InputNote, stacklevel=3)
        return problem, notes


def fit(log: LogLike, *, first: int = 1, last: int | None = None) -> Fit:
    """Estimate each module's defects and detection rate by maximum likelihood.

    `log` is a file with the columns `module` and `found`, or a dict from names to lists of finds. Only rows
    `first` to `last` of each module are used, counted from 1; `initial_defects` is the count before them.
    """
    first = checks.whole("first", first, 1)
    last = None if last is None else checks.whole("last", last, first)
    log_ = as_log(log)
    if not len(log_.found):
        raise ProblemError(f"{log_.path} has no test to fit")
    numbers = row_numbers(log_)
    if (longest := int(numbers.max())) < first:
        raise ProblemError(f"{log_.path}: no module has a row {show(first)}: the most that any has is {longest}")
    last = min(last or longest, longest)
    chosen = (first <= numbers) & (numbers <= last)
    tested, module = np.unique(log_.module[chosen], return_inverse=True)
    finds = likelihood.Finds(module, numbers[chosen] - first, log_.found[chosen])
    estimates = likelihood.estimate(finds)
    p_values, dispersion = likelihood.goodness(finds, estimates.detection)

    modules = [ModuleFit(name, 0, 0, reason="it has no row in the range chosen") for name in log_.names]
    for i, place in enumerate(tested):
        modules[place] = _module_fit(log_.names[place], finds, estimates, float(p_values[i]), i)
    notes = _notes(modules)
    if log_.removed is not None and (log_.removed != log_.found)[chosen].any():
        notes.append("the column removed is not used: the fit takes every defect found as removed")
    return Fit(tuple(modules), tuple(notes), finds, dispersion, mark(log_, last))


def _module_fit(name: str, finds: likelihood.Finds, best: likelihood.Estimates, p_value: float, i: int) -> ModuleFit:
    tests, found, left = int(finds.n[i]), int(finds.k[i]), int(best.remaining[i])
    figures: dict[str, Any] = {}
    if best.identified[i]:
        figures = {"initial_defects": found + left, "detection": float(best.detection[i]), "remaining": left}
        figures["remaining_interval"] = (int(best.low[i]), int(best.high[i]))
    elif tests == 1:
        figures["reason"] = "one test is too few"
    elif found < likelihood.FEWEST_FINDS:
        figures["reason"] = f"too few defects were found (under {likelihood.FEWEST_FINDS})"
    elif 2 * finds.escapes[i] >= (tests - 1) * found:
        figures["reason"] = "the finds are not falling"
    else:
        figures["reason"] = "the finds do not yet fall clearly enough to bound it"
    tried = not math.isnan(p_value)
    return ModuleFit(name, tests, found, **figures, p_value=p_value if tried else None, poor_fit=p_value < POOR_FIT)


def _notes(modules: list[ModuleFit]) -> list[str]:
    notes = []
    for reason in dict.fromkeys(module.reason for module in modules if module.reason):
        names = [module.name for module in modules if module.reason == reason]
        notes.append(f"the count of {some(names)} is not identifiable: {reason}")
    if poor := [module.name for module in modules if module.poor_fit]:
        chance = f" (as it seems to for {POOR_FIT:.0%} of modules by chance)" if len(modules) >= 20 else ""
        notes.append(
            f"warning: the model fits {some(poor)} badly{chance}, so do not trust the figures. It needs "
            "steady effort on unchanged code: leave out a slow start or a change with --first and --last"
        )
    return notes


def _cells(module: ModuleFit) -> list[str]:
    figures = ["-", "-", "-", "not identifiable"]
    if interval := module.remaining_interval:
        figures = [f"{module.initial_defects:,}", f"{module.detection:#.3g}", f"{module.remaining:,}"]
        figures.append(f"{interval[0]:,} to {interval[1]:,}")
    verdict = "unchecked" if module.p_value is None else "poor" if module.poor_fit else "ok"
    return [module.name, f"{module.tests:,}", f"{module.found:,}", *figures, verdict]


def _module(name: str, rate: float, mean: float, spread: float, modules: int) -> dict[str, Any]:
    return {"name": name, "defects": count_prior(mean, spread, modules), "detection": rounded(rate)}
