"""Opening a sweep's folder.

The tables say which runs the last sweep to finish had, and under which labels; the files in runs/ hold every run that
ever ended there, with its problem. Where the tables are missing, as after a sweep was stopped, the files alone serve.
"""

import csv
import io
import warnings
from collections.abc import Callable, Hashable, Iterable
from contextlib import suppress
from pathlib import Path
from typing import Any

from reliagym.experiments.sweeps import runs
from reliagym.experiments.sweeps.reference import identity
from reliagym.experiments.sweeps.results import CELL, SCORE, TABLES, Row, SweepResults, describe
from reliagym.experiments.sweeps.runs import Cell, Record, Result
from reliagym.experiments.sweeps.workers import Failure
from reliagym.inputs.presets import PRESETS, preset
from reliagym.model.problem import Problem
from reliagym.support.errors import InputNote, ProblemError
from reliagym.support.output import StrPath
from reliagym.support.text import spreadsheet_text

_DECIMALS = 9  # by which a row is matched to its file; a spreadsheet that saves the table keeps about as many


def load_sweep(folder: StrPath) -> SweepResults:
    """Open the results of a sweep, with no training. It runs no code from the folder and changes nothing there.

    Args:
        folder: The `out` of `sweep` or of `reliagym sweep`, of this version or an earlier one.

    Returns:
        The results of the last sweep that finished there. If none did, all the runs that ended.

    Examples:
        >>> made = rg.sweep("base", {"mine": lambda problem, seed, steps: "myopic"}, seeds=1, points=0, out="results")
        >>> rg.load_sweep("results").runs == made.runs
        True
    """
    folder = Path(folder)
    if not folder.is_dir():
        raise ProblemError(
            f"cannot open the sweep {folder}: {'it is not a' if folder.exists() else 'there is no such'} folder"
        )
    records = runs.records(folder / "runs")
    if rows := _table(folder / "results.csv"):
        results, sources = _from_tables(folder, rows, records)
    elif records:
        results, sources = _from_records(records)
    else:
        raise ProblemError(f"{folder} holds no sweep: it has neither a sweep's results.csv nor a finished run in runs/")
    problems = {}
    for label, source in sources.items():
        with suppress(ProblemError):  # a kind of the user's own, which is not registered, is none of the suite's
            problems[label] = Problem.from_dict(source)
    return SweepResults(results, sum(not isinstance(x, Failure) for x in results.values()), problems)


Found = tuple[dict[Cell, Result | Failure], dict[str, Any]]  # the results, and by label the problems as plain values


def _from_tables(folder: Path, rows: list[Row], records: list[Record]) -> Found:
    files = {_key(x["run"] | x["result"] | x["result"]["score"]): x for x in records}
    curves: dict[Cell, list[Row]] = {}
    for point in _table(folder / "curves.csv"):
        curves.setdefault(_cell(point), []).append({key: x for key, x in point.items() if key not in CELL})
    results: dict[Cell, Result | Failure] = {}
    problems = {}
    for row in rows:
        cell = _cell(row)
        if row["error"] is not None:
            results[cell] = Failure(row["error"], _details(folder / "failures.txt", row))
            continue
        result = {}
        if record := files.get(_key(row)):
            result, problems[cell[0]] = record["result"], record["run"]["problem"]
        score = result.get("score", {}) | {key: row[key] for key in SCORE}
        results[cell] = result | row | {"score": score, "curve": curves.get(cell, [])}
    if others := len(files.keys() - set(map(_key, rows))):
        message = f"runs in {folder / 'runs'} from another sweep, or from one that was stopped, are not shown: {others}"
        warnings.warn(message, InputNote, stacklevel=3)
    return results, problems


def _from_records(records: list[Record]) -> Found:
    def problem_of(record: Record) -> str:
        return runs.digest(record["run"]["problem"])

    def algorithm_of(record: Record) -> str:
        return runs.digest({key: record["run"].get(key) for key in ("algorithm", "settings", "code", "points")})

    problems = _distinct((problem_of(x), _label(x, "problem")) for x in records)
    # Default steps differ from problem to problem, as may the files read, so they tell variants apart only on one.
    budgets: dict[tuple[str, str], list[object]] = {}
    variants = []
    for record in records:
        seen = budgets.setdefault((problem_of(record), algorithm_of(record)), [])
        variant = record["run"]["steps"], record["run"].get("files")
        seen += [variant] * (variant not in seen)
        variants.append((algorithm_of(record), seen.index(variant)))
    algorithms = _distinct((key, _label(x, "algorithm")) for key, x in zip(variants, records, strict=True))
    cells = [
        (problems[problem_of(x)], algorithms[key], x["run"]["seed"]) for key, x in zip(variants, records, strict=True)
    ]
    order = [*problems.values()].index, [*algorithms.values()].index
    pairs = sorted(zip(cells, records, strict=True), key=lambda x: (order[0](x[0][0]), order[1](x[0][1]), x[0][2]))
    return {cell: x["result"] for cell, x in pairs}, {cell[0]: x["run"]["problem"] for cell, x in pairs}


def _label(record: Record, key: str) -> str:
    """The label that the sweep gave. A file of version 1 has none, so a preset's name or the algorithm's serves."""
    if "labels" in record:
        return str(record["labels"][key])
    if key == "algorithm":
        return record["run"]["algorithm"]
    with suppress(ProblemError):
        problem = Problem.from_dict(record["run"]["problem"])
        return next((name for name in PRESETS if identity(preset(name)) == identity(problem)), "problem")
    return "problem"


def _distinct(pairs: Iterable[tuple[Hashable, str]]) -> dict[Hashable, str]:
    """A label for each key, numbered where different keys ask for the same one."""
    labels: dict[Hashable, str] = {}
    for key, wanted in pairs:
        if key not in labels:
            options = (wanted, *(f"{wanted} ({k})" for k in range(2, len(labels) + 2)))
            labels[key] = next(label for label in options if label not in labels.values())
    return labels


def _cell(row: Row) -> Cell:
    return row["problem"], row["algorithm"], row["seed"]


def _key(row: Row) -> Hashable:
    return row["seed"], row["steps"], *(row[key] and round(row[key], _DECIMALS) for key in ("value", "regret"))


def _text(cell: str) -> str:
    return cell[1:] if spreadsheet_text(cell[1:]) == cell else cell


_READERS: dict[str, Callable[[str], object]] = {
    **dict.fromkeys(("problem", "algorithm", "against", "error"), _text),
    **dict.fromkeys(("seed", "steps"), int),
    "exact": lambda cell: {"true": True, "false": False}[cell.lower()],
}


def _table(path: Path) -> list[Row]:
    """The rows that a sweep wrote; none if the file is missing or is something else."""
    try:
        lines = csv.DictReader(io.StringIO(path.read_bytes().decode("utf-8-sig"), newline=""), strict=True)
        rows = [
            {
                key: _READERS.get(key, float)(x[key]) if x[key] != "" or key in CELL else None
                for key in TABLES[path.name]
            }
            for x in lines
        ]
    except FileNotFoundError:
        return []
    except OSError as error:
        raise ProblemError(f"cannot read {path}: {error.strerror}") from None
    except (ValueError, TypeError, KeyError, AttributeError, csv.Error):
        warnings.warn(f"{path} is not a table that a sweep wrote, so it is not used", InputNote, stacklevel=3)
        return []
    for row in rows:
        runs.mend_normalized(row)
    return rows


def _details(path: Path, failure: Row) -> str:
    with suppress(OSError, ValueError):
        return path.read_text("utf-8").partition(f"{describe(failure)}\n")[2].partition("\nFailed: ")[0].rstrip() + "\n"
    return ""
