"""How inputs scale, and how those past a limit are refused: `python -m benchmarks.inputs` (Unix only).

Each case runs in a fresh process whose address space is capped at 2 GB. Time is CPU time; memory is the
peak that `tracemalloc` sees in a second run.
"""

import json
import multiprocessing
import resource
import tempfile
import time
import tracemalloc
import warnings
import zipfile
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ProcessPoolExecutor
from datetime import datetime, timedelta
from functools import partial
from itertools import chain, repeat
from pathlib import Path
from typing import TypeVar

import gymnasium as gym

import reliagym as rg
from reliagym.inputs.loading import save_problem
from reliagym.inputs.logs import read_log
from reliagym.model import limits
from reliagym.support.text import table_text

CAP = 2 * 10**9
T = TypeVar("T")
Job = Callable[[], object]


def write(path: Path, parts: Iterable[str]) -> Path:
    with path.open("w") as file:
        file.writelines(parts)
    return path


def table(path: Path, rows: Iterable[tuple]) -> Path:
    if path.suffix == ".csv":
        return write(path, (",".join(map(str, row)) + "\n" for row in rows))
    import openpyxl

    sheet = (book := openpyxl.Workbook(write_only=True)).create_sheet()
    for row in rows:
        sheet.append(row)
    book.save(path)
    return path


def log(path: Path, size: int) -> Job:
    rows = ((k, f"module {k % 1000}", k % 7) for k in range(size))
    return partial(read_log, table(path, chain([("run", "module", "found")], rows)))


def export(path: Path, size: int) -> Job:
    """A tracker's export of four years, in which hardly two reports share a minute."""
    moments = (datetime(2021, 1, 1) + timedelta(1461) * k / size for k in range(size))
    rows = ((f"A-{k}", "Bug", "Fixed", f"{at:%d/%b/%y %I:%M %p}", f"part {k % 20}") for k, at in enumerate(moments))
    header = ("Issue key", "Issue Type", "Resolution", "Created", "Component/s")
    return partial(read_log, table(path, chain([header], rows)))


def module_table(path: Path, size: int) -> Job:
    rows = ((f"module {k}", k % 40, (k + 1) / size, 1 / size) for k in range(size))
    header = ("name", "defects", "detection", "usage")
    return partial(rg.load_problem, table(path, chain([header], rows)), horizon=10)


def problem_file(path: Path, size: int) -> Job:
    save_problem(rg.random_problem(size), path)
    return partial(rg.load_problem, path)


def episode(problem: rg.Problem) -> None:
    env = gym.make("SoftwareTesting-v0", problem=problem)
    env.reset(seed=0)
    for period in range(problem.horizon):
        env.step(period % len(problem.modules))


def many_modules(_: Path, size: int) -> Job:
    return partial(episode, rg.random_problem(size, horizon=1000, uncertainty=0.3))


def many_defects(_: Path, size: int) -> Job:
    return partial(episode, rg.load_problem(defects=[size, size], detection=[1e-4, 1e-3], horizon=1000))


GROWTH = [
    ("log, CSV: rows", log, "csv", 100_000),
    ("log, xlsx: rows", log, "xlsx", 5_000),
    ("Jira export, CSV: reports", export, "csv", 10_000),
    ("module table, CSV: modules", module_table, "csv", 1_000),
    ("module table, xlsx: modules", module_table, "xlsx", 1_000),
    *((f"problem, {name}: modules", problem_file, name.lower(), 1_000) for name in ("TOML", "JSON", "YAML")),
    ("1,000 steps: modules", many_modules, "", 1_000),
    ("1,000 steps: defects", many_defects, "", 10_000),
]


def past_limits(folder: Path) -> Iterator[tuple[str, Job]]:
    def problem(name: str, *parts: str) -> Job:
        return partial(rg.load_problem, write(folder / name, parts), horizon=5)

    def modules(defects: object, count: int) -> str:
        return json.dumps({"modules": [{"defects": defects, "detection": 0.1}] * count, "profile": [1]})

    yield "modules", problem("a.json", modules(1, limits.MODULES + 1))
    yield "defects", problem("a.json", modules(10**12, 1))
    yield "horizon", partial(rg.load_problem, horizon=10**12)
    yield "wide priors", problem("a.json", modules({"mean": 300_000, "sd": 50_000}, 1000))
    yield "nesting", problem("a.json", "[" * 500_000)
    yield "dotted key", problem("a.toml", "a." * 10**6, "a = 1")
    yield "empty lists", problem("a.json", "[", "[]," * 10**7, "[]]")
    aliases = (f"a{k + 1}: &a{k + 1} [*a{k}, *a{k}]\n" for k in range(99))
    yield "YAML aliases", problem("a.yaml", "a0: &a0 [1]\n", *aliases)
    yield "one long line", problem("a.csv", "ab," * 10**7)
    yield "rows", partial(read_log, write(folder / "a.csv", ["module,found\n", "a,1\n" * (limits.ROWS + 1)]))
    with (folder / "a.csv").open("wb") as file:
        file.truncate(5 * 10**9)  # sparse, so it takes no room
    yield "5 GB file", partial(read_log, folder / "a.csv")
    packed = zipfile.ZipFile(folder / "a.xlsx", "w", zipfile.ZIP_DEFLATED)
    with packed, packed.open("xl/sharedStrings.xml", "w") as part:
        part.writelines(repeat(b" " * 10**6, 300))
    yield "packed workbook", partial(read_log, folder / "a.xlsx")


def cost(job: Job) -> tuple[float, float]:
    """The best of three runs, which leaves out the imports, and the peak in bytes."""
    warnings.simplefilter("ignore", rg.InputNote)
    seconds = []
    for _ in range(3):
        began = time.process_time()
        job()
        seconds.append(time.process_time() - began)
    tracemalloc.start()
    job()
    return min(seconds), tracemalloc.get_traced_memory()[1]


def refusal(job: Job) -> tuple[float, str]:
    began = time.process_time()
    try:
        job()
    except rg.ProblemError as error:
        return time.process_time() - began, str(error)
    raise AssertionError("an input past a limit was accepted")


def capped(measure: Callable[[Job], T], job: Job) -> T:
    context, cap = multiprocessing.get_context("spawn"), (resource.RLIMIT_AS, (CAP, CAP))
    with ProcessPoolExecutor(1, context, resource.setrlimit, cap) as pool:
        return pool.submit(measure, job).result()


def main() -> None:
    with tempfile.TemporaryDirectory() as name:
        folder, rows = Path(name), []
        for label, make, suffix, size in GROWTH:
            small, large = (capped(cost, make(folder / f"input.{suffix}", n)) for n in (size, 10 * size))
            ratios = (f"{b / a:.1f}×" for a, b in zip(small, large, strict=True))
            rows.append([label, f"{10 * size:,}", f"{large[0]:.2f}", f"{large[1] / 1e6:.1f}", *ratios])
        print(table_text(["input", "size", "s", "MB", "time over a tenth", "memory over a tenth"], rows))
        rows = []
        for label, job in past_limits(folder):
            seconds, message = capped(refusal, job)
            rows.append([label, message.replace(f"{name}/", ""), f"{seconds:.2f}"])
        print("\n" + table_text(["past a limit", "message", "s"], rows, 2))


if __name__ == "__main__":
    main()
