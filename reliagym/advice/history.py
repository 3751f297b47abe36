"""The state that the tests in a log have led to, checked against the problem."""

from typing import Any

import numpy as np

from reliagym.advice.records import fitted_rows, running_total, some
from reliagym.inputs.logs import Log
from reliagym.inputs.tables.reader import label
from reliagym.model.belief import Belief
from reliagym.model.problem import Problem
from reliagym.model.state import State
from reliagym.support.arrays import Bools, Ints
from reliagym.support.errors import ProblemError, show, unknown

_SURPRISE = 1e-3  # about the chance that a log which does follow the problem is questioned
_SINCE = "The log must hold only the tests run since the problem was written, not those it was fitted to"


def state_after(problem: Problem, log: Log, source: Any = None) -> tuple[State, list[str]]:
    """A batch of one state, and notes on the log. `source` is what the problem was loaded from."""
    notes = []
    if (old := fitted_rows(log, source)).any():
        notes.append(
            f"skipped the {old.sum():,} rows of {log.path} that the problem was fitted to, "
            f"which leaves {(~old).sum():,}"
        )
    log = _in_terms_of(problem, log, ~old)
    _check_allowance(problem, log)
    removed = _removed(problem, log, notes)
    gone = running_total(log.module, removed)
    if (row := _first(log.found > (there := problem.defects[log.module] - gone + removed))) is not None:
        limit = "its prior allows only" if problem.hidden else "the problem gives it only"
        raise _refusal(log, row, f"{log.found[row]:,} found, but {limit} {there[row]:,} more. {_SINCE}")

    def total(values: Any = None) -> Ints:
        return np.bincount(log.module, values, len(problem.modules)).astype(np.int64)

    tests, found, exposure = total(), total(removed), total(gone)
    notes += _doubts(problem, log.path, tests, found, exposure)
    budget = 0 if problem.budget is None else problem.budget - int(tests @ problem.costs)
    kept = slice(None if problem.hidden else 0)
    parts = (problem.defects - found, len(log.module), budget, tests[kept], exposure[kept])
    return State(*(np.array([part]) for part in parts)), notes


def _first(rows: Bools) -> int | None:
    return int(rows.argmax()) if rows.any() else None


def _refusal(log: Log, row: int, cause: str) -> ProblemError:
    return ProblemError(f"{log.path}, row {log.rows[row]}, module {show(log.names[log.module[row]])}: {cause}")


def _in_terms_of(problem: Problem, log: Log, rows: Bools) -> Log:
    """These rows of the log, with the modules numbered as in the problem."""
    places = {label(name): i for i, name in enumerate(problem.names)}
    module = np.array([places.get(name, -1) for name in log.names], np.int64)[log.module]
    if (row := _first(rows & (module < 0))) is not None:
        cause = unknown("module", log.names[log.module[row]], problem.names)
        raise ProblemError(f"{log.path}, row {log.rows[row]}: {cause}")
    removed = None if log.removed is None else log.removed[rows]
    return Log(log.path, problem.names, module[rows], log.found[rows], removed, log.rows[rows])


def _check_allowance(problem: Problem, log: Log) -> None:
    if len(log.module) > problem.horizon:
        raise ProblemError(
            f"{log.path} has {len(log.module):,} tests, but the horizon is {problem.horizon:,}. "
            f"{_SINCE}; if it does, raise --horizon"
        )
    if problem.budget is not None:
        spent = np.cumsum(problem.costs[log.module])
        if (row := _first(spent > problem.budget)) is not None:
            cause = f"this test brings the spend to {spent[row]:,}, over the budget of {problem.budget:,}"
            raise _refusal(log, row, cause)


def _removed(problem: Problem, log: Log, notes: list[str]) -> Ints:
    fix = problem.fixes[log.module]
    if log.removed is None:
        if (row := _first((fix < 1) & (log.found > 0))) is not None:
            cause = f"its fixes can fail (fix = {fix[row]:g}), so the log needs a column removed"
            raise _refusal(log, row, f"{cause}: how many of the defects found are really gone")
        return log.found
    if (row := _first(log.removed > log.found)) is not None:
        raise _refusal(log, row, f"{log.removed[row]:,} removed, but only {log.found[row]:,} found")
    if (row := _first((log.removed < log.found) & (fix == 1))) is not None:
        cause = f"only {log.removed[row]:,} of {log.found[row]:,} removed"
        if problem.hidden:
            raise _refusal(log, row, f"{cause}, but imperfect fixes together with a prior are not supported")
        notes.append(f"{_refusal(log, row, cause)}, but the advice takes later fixes as perfect: set its fix")
    return log.removed


def _doubts(problem: Problem, path: str, tests: Ints, removed: Ints, exposure: Ints) -> list[str]:
    """Notes on the modules whose totals lie far out in a tail of what the problem expects."""
    doubted: dict[str, list[str]] = {"more": [], "fewer": []}
    tested = np.flatnonzero(tests)
    for i in tested:
        from scipy.special import bdtr, bdtrc

        module, k = problem.modules[i], int(removed[i])
        belief = Belief(module)
        if problem.hidden and np.isneginf(belief.log_likelihood(removed[[i]], tests[[i]], exposure[[i]])).all():
            raise ProblemError(
                f"{path}: the finds in {show(module.name)}, {k:,} in {tests[i]:,} tests, "
                "are impossible with the defects and detection that the problem gives it"
            )
        counts, caught = belief.counts[:, None], 1 - (1 - belief.rates * module.fix) ** tests[i]
        tails = {
            "more": bdtrc(np.minimum(k - 1, counts), counts, caught),
            "fewer": bdtr(np.minimum(k, counts), counts, caught),
        }
        for side, tail in tails.items():
            if belief.count_weights @ tail @ belief.rate_weights < _SURPRISE / (2 * len(tested)):
                doubted[side].append(module.name)
    return [
        f"warning: far {side} defects were found in {some(names)} than the problem expects, so the advice "
        f"may be wrong. {_SINCE}; if it does, fit again"
        for side, names in doubted.items()
        if names
    ]
