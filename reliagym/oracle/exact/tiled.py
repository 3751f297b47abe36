"""The operators on the compiled kernels: bands, tiles and threads."""

import math
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np

from reliagym.model.state import Stage
from reliagym.oracle.compiled import kernels
from reliagym.oracle.compiled.simd import WIDE, WIDTH
from reliagym.oracle.exact.grid import Grid
from reliagym.oracle.exact.operators import Choice, Operators
from reliagym.support.arrays import Floats, Ints
from reliagym.support.resources import thread_count
from reliagym.support.threads import in_parallel

_TILE = 2**15  # entries; a tile of the source and one of the target share a core's cache
_LARGEST_TILE = 2**18  # still better than another pass through memory
_PIECE = 2**11  # entries for the nearest cache
_WORTH_A_THREAD = 2**16  # entries
_NO_ACTIONS = np.zeros(1, np.uint8)


class Sweeper(Operators):
    def __init__(self, grid: Grid) -> None:
        super().__init__(grid)
        self.helpers = thread_count() - 1 if grid.size >= _WORTH_A_THREAD else 0
        self.pool = ThreadPoolExecutor(max(self.helpers, 1))
        self.groups = _groups(grid.shape)
        self.passes: dict[Any, list[kernels.Plan]] = {}

    def maximise(
        self, stage: Stage, modules: list[int], ahead: Floats, best: Floats, actions: Ints, fresh: bool
    ) -> None:
        if fresh:  # also maps the pages: a masked store that writes nothing to an unmapped page is very slow
            actions.fill(modules[0])
        tables = ahead.reshape(1, -1), best.reshape(1, -1), actions.reshape(-1)
        for k, plan in enumerate(self._passes(stage, modules, forward=False)):
            self._run(kernels.backward, plan, fresh and not k, *tables, self.scale.tie)

    def spread(self, stage: Stage, modules: list[int], choice: Choice, target: Floats) -> Floats:
        source, weights, actions = choice
        marks = _NO_ACTIONS if actions is None else actions.reshape(-1)
        tables = (
            source.reshape(len(source), -1),
            np.ascontiguousarray(weights),
            target.reshape(len(target), -1),
        )
        tested = np.zeros(len(self.grid.shape))
        for plan in self._passes(stage, modules, forward=True):
            self._run(kernels.forward, plan, actions is None, *tables, marks, self.grid.floor)
            tested[plan.axes[:, 0]] = plan.masses.sum(axis=0)
        return tested

    def _run(self, kernel: Any, plan: kernels.Plan, *rest: Any) -> None:
        arguments = np.zeros(2, np.int64), tuple(plan), *rest  # Numba takes a bare tuple much faster
        jobs = [self.pool.submit(kernel, *arguments) for _ in range(self.helpers)]
        if not kernel(*arguments):
            for job in jobs:
                job.result()

    def _passes(self, stage: Stage, modules: list[int], forward: bool) -> list[kernels.Plan]:
        key = forward, *((i, stage.tests and stage.tests[i]) for i in modules)
        if key not in self.passes:
            groups = ([i for i in modules if i in group] for group in self.groups)
            self.passes[key] = [self._plan(stage, group, forward) for group in groups if group]
        return self.passes[key]

    def _plan(self, stage: Stage, modules: list[int], forward: bool) -> kernels.Plan:
        shape, axes = self.grid.shape, []
        matrices: list[Floats] = []
        bands: list[Ints] = []
        for i in modules:
            n, step = shape[i], math.prod(shape[i + 1 :])
            matrix = _trim(self.grid.matrix(stage, i), self.grid.negligible)
            matrix = matrix.T if forward else matrix
            axes.append((i, n, step, sum(map(len, matrices)), sum(map(len, bands))))
            bands += _band(matrix)
            rows, columns = (0, -n % WIDTH) if step == 1 else (-n % kernels.ROWS, 0)
            matrices.append(np.pad(matrix.T if step == 1 else matrix, ((0, rows), (0, columns))).ravel())
        first, last = modules[0], modules[-1] + 1
        outer, middle, inner = (math.prod(part) for part in (shape[:first], shape[first:last], shape[last:]))
        tile_inner = max(_TILE // middle // WIDE, 2) * WIDE
        tile_outer = max(_TILE // (middle * inner), kernels.ROWS if len(modules) == 1 and inner == 1 else 1)
        block = math.prod(shape[first + 1 :])  # holds whole lines of every axis but the first
        piece = max(_PIECE // block, 1) * block if tile_inner >= inner else middle * inner * tile_outer
        tiling = np.array([outer, middle, inner, tile_outer, tile_inner, piece])
        masses = np.zeros((-(-outer // tile_outer) * -(-inner // tile_inner), len(axes)))
        return kernels.Plan(masses, np.array(axes), tiling, np.concatenate(matrices), np.concatenate(bands))


def _groups(shape: tuple[int, ...]) -> list[range]:
    """Runs of axes that one pass over the table serves together, leaving tiles enough for the threads."""
    groups, end, size = [], len(shape), math.prod(shape)
    while end:
        columns = min(math.prod(shape[end:]), 2 * WIDE)
        most = min(_LARGEST_TILE, size // 16) // columns
        begin = next((j for j in range(end) if math.prod(shape[j:end]) <= most), end - 1)
        groups.append(range(begin, end))
        end = begin
    return groups[::-1]


def _trim(matrix: Floats, negligible: float) -> Floats:
    """Without the tails of each row that cannot change a result."""
    below, above = np.cumsum(matrix, axis=1), np.cumsum(matrix[:, ::-1], axis=1)[:, ::-1]
    return np.where(np.minimum(below, above) > max(negligible / 2, 1e-305), matrix, 0.0)


def _band(matrix: Floats) -> list[Ints]:
    """For each row, where its entries begin and end; widened so that both rise with the row."""
    n, filled = len(matrix), matrix > 0
    low = np.where(filled.any(axis=1), filled.argmax(axis=1), n)
    high = np.where(filled.any(axis=1), n - filled[:, ::-1].argmax(axis=1), 0)
    return [np.minimum.accumulate(low[::-1])[::-1], np.maximum.accumulate(high)]


def log_contract(matrix: Floats, lines: Floats) -> Floats:
    out, count = np.empty(lines.shape), lines.shape[0] * lines.shape[2]
    step = max(1, _TILE // len(matrix))
    in_parallel(lambda at: kernels.log_lines(matrix, lines, out, at, min(at + step, count)), range(0, count, step))
    return out
