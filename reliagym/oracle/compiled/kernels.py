"""The compiled loops. exact/tiled.py prepares their arguments, and exact/operators.py says what they compute.

`sweep` applies banded matrices along neighbouring axes of a table. It takes one tile at a time into the cache,
forms each axis's product in a buffer, and merges those into the target. Each entry is summed in one fixed
order, so the result does not depend on the threads.

No loop has a remainder. Of the blocks that cover a range, the partial one comes first and is computed whole; what
it writes beyond its share, the next block overwrites. The buffers have slack for the last.
"""

from typing import NamedTuple

import numpy as np

from reliagym.oracle.compiled import simd
from reliagym.oracle.compiled.simd import WIDE, WIDTH, Pointer, Vectors
from reliagym.support.arrays import Floats, Ints
from reliagym.support.compiler import announced_jit, inline

ROWS = 4  # of a product, summed in registers at once
SET, MAXIMISE, ADD = range(3)  # how a product is merged; SET is MAXIMISE into a target that holds nothing yet
_SPINS = 50_000  # about as long as a tile takes


class Pass(NamedTuple):
    """One pass over a table, seen as (outer, middle, inner), where the middle is a group of neighbouring axes."""

    axes: Ints  # a row for each: its length, its stride within the middle, and where its matrix and its band start
    tiles: Ints  # a row for each: where it starts, its entries, its share of the inner, and the length of its runs
    inner: int  # how far apart a tile's runs of adjacent entries begin
    piece: int  # the entries of the middle that all axes but the first take together
    matrices: Floats  # with slack; transposed for an axis whose entries are adjacent
    bands: Ints  # for each axis: where each row's entries begin, and then where they end
    lines: Ints  # where a tile's cache lines are, from its start
    pace: int  # how many of them to ask for with each block of a product


class _Coming(NamedTuple):
    """The next tile, which is fetched from memory a few cache lines at a time while this one is computed."""

    source: Pointer
    target: Pointer
    lines: Pointer
    length: int
    pace: int


class _Products(NamedTuple):
    """Those of one piece of a tile, one for each axis. The first axis's lies at `start`, and axis j's at j · `step`."""

    results: Pointer
    start: int
    step: int
    axes: int
    actions: Pointer
    factors: Pointer  # weights for adding; for maximising, the lead that breaks a tie, relative to the old value


@inline
def _block(zero: Vectors, a: Pointer, a_step: int, b: Pointer, c: Pointer, step: int, low: int, high: int) -> None:
    """Four rows of c[row, lanes] = Σₖ a[row, k] · b[k, lanes]."""
    s0 = s1 = s2 = s3 = zero
    while low < high:
        lanes = simd.load(zero, b, low * step)
        s0 = simd.multiply_add(a[low], lanes, s0)
        s1 = simd.multiply_add(a[a_step + low], lanes, s1)
        s2 = simd.multiply_add(a[2 * a_step + low], lanes, s2)
        s3 = simd.multiply_add(a[3 * a_step + low], lanes, s3)
        low = simd.opaque(low + 1)
    simd.store(s0, c, 0)
    simd.store(s1, c, step)
    simd.store(s2, c, 2 * step)
    simd.store(s3, c, 3 * step)


@inline
def _product(
    a: Pointer,
    b: Pointer,
    c: Pointer,
    shape: tuple[int, int, int],
    band: Pointer,
    of_a: bool,
    coming: _Coming,
    fetched: int,
) -> int:
    """c = a b, where the band belongs to the rows of a, or else to the columns of b. Returns the lines now fetched."""
    rows, n, columns = shape
    column, column_end = 0, (columns - 1) % WIDE + 1
    while column < columns:
        row, row_end = 0, (rows - 1) % ROWS + 1
        while row < rows:
            enough = min(fetched + coming.pace, coming.length)
            while fetched < enough:
                simd.prefetch(coming.source, coming.lines[fetched])
                simd.prefetch(coming.target, coming.lines[fetched])
                fetched = simd.opaque(fetched + 1)
            low, high = (band[row], band[n + row_end - 1]) if of_a else (band[column], band[n + column_end - 1])
            left, right = simd.pointer(a, row * n), simd.pointer(b, column)
            out = simd.pointer(c, row * columns + column)
            if column_end - column > 2 * WIDTH:
                _block(simd.wide_zeros(), left, n, right, out, columns, low, high)
            elif column_end - column > WIDTH:
                _block(simd.medium_zeros(), left, n, right, out, columns, low, high)
            else:
                _block(simd.narrow_zeros(), left, n, right, out, columns, low, high)
            row, row_end = row_end, row_end + ROWS
        column, column_end = column_end, column_end + WIDE
    return fetched


@inline
def _maximise(fresh: bool, products: _Products, at: int, target: Pointer, marks: Pointer, count: int) -> None:
    """target = the highest of itself and the products, with the action that has it in `marks`."""
    tie, zero, whole = products.factors[0], simd.wide_zeros(), count - count % WIDE
    first = np.uint8(products.actions[0])
    for k in range(count if fresh else 0):
        marks[k] = first
    for k in range(0, whole, WIDE):
        best = simd.load(zero, products.results, products.start + at + k) if fresh else simd.load(zero, target, k)
        chosen = zero
        for j in range(fresh, products.axes):
            new = simd.load(zero, products.results, (j * products.step if j else products.start) + at + k)
            chosen = simd.mark_higher(new, best, tie, products.actions[j], chosen)
            best = simd.maximum(new, best)
        simd.store(best, target, k)
        if products.axes > fresh:  # actions come in rising order, so this is the conditional store that AVX2 lacks
            simd.raise_bytes(chosen, marks, k)
    for k in range(whole, count):
        highest = products.results[products.start + at + k] if fresh else target[k]
        for j in range(fresh, products.axes):
            value = products.results[(j * products.step if j else products.start) + at + k]
            marks[k] = np.uint8(products.actions[j]) if value > highest + tie * abs(highest) else marks[k]
            highest = value if value > highest else highest
        target[k] = highest


@inline
def _add(products: _Products, at: int, target: Pointer, count: int) -> None:
    for j in range(products.axes):
        weight = products.factors[j]
        new = simd.pointer(products.results, (j * products.step if j else products.start) + at)
        for k in range(count):
            target[k] += weight * new[k]


@inline
def _pack(source: Pointer, step: int, packed: Pointer, runs: int, length: int, floor: float) -> None:
    """Copy runs that begin `step` apart into one."""
    for run in range(runs):
        read, write = simd.pointer(source, run * step), simd.pointer(packed, run * length)
        for k in range(length):
            write[k] = read[k] if abs(read[k]) > floor else 0.0


@announced_jit
def sweep(
    counters: Ints,  # shared by the threads: the tiles taken, and the tiles finished
    buffers: Floats,  # this thread's own: for a tile, and for each axis's product; all with slack
    layout: tuple[Ints, Ints, int, int, Floats, Ints, Ints, int],  # a `Pass`; Numba takes a bare tuple much faster
    mode: int,
    terms: Floats,  # two rows, with an entry for each axis: the `actions` and `factors` of `_Products`
    floor: float,  # entries of the source that are no larger in size count as 0
    source: Floats,
    target: Floats,
    marks: Ints,  # the table of actions
) -> bool:
    """Take one tile after another until none is left. Says whether the other threads have finished theirs."""
    axes, tiles, inner, piece, matrices, bands, lines, pace = layout
    count, room = axes.shape[0], buffers.shape[1]
    results, actions, factors = simd.pointer(buffers, room), simd.pointer(terms, 0), simd.pointer(terms, count)
    tile, last = simd.count(simd.pointer(counters, 0), 1), tiles.shape[0] - 1
    while tile <= last:
        base, size, width, run = tiles[tile, 0], tiles[tile, 1], tiles[tile, 2], tiles[tile, 3]
        tile = simd.count(simd.pointer(counters, 0), 1)
        fetched = simd.opaque(0)  # for a literal, Numba would compile the product a second time
        at = tiles[min(tile, last), 0]
        coming = _Coming(simd.pointer(source, at), simd.pointer(target, at), simd.pointer(lines, 0), len(lines), pace)
        packed = simd.pointer(source, base)
        if run < size or floor or base + room > len(source):  # else it can be read where it lies
            packed = simd.pointer(buffers, 0)
            _pack(simd.pointer(source, base), inner, packed, size // run, run, floor)

        # The first axis takes the whole tile. The others take it a piece at a time, which is then merged at once.
        for start in range(0, size, piece * width):
            stop = min(start + piece * width, size)
            for j in range(start > 0, count):
                n, step, end = axes[j, 0], axes[j, 1] * width, stop if j else size
                matrix, band = simd.pointer(matrices, axes[j, 2]), simd.pointer(bands, axes[j, 3])
                adjacent = axes[j, 1] * inner == 1  # the lanes then run along the matrix, and not across lines
                rows, columns = ((end - start) // n, n) if adjacent else (n, step)
                for at in range(start, end, rows * columns):
                    a, b = (simd.pointer(packed, at), matrix) if adjacent else (matrix, simd.pointer(packed, at))
                    out = simd.pointer(results, j * room + at - start)
                    fetched = _product(a, b, out, (rows, n, columns), band, not adjacent, coming, fetched)
            products = _Products(results, start, room, count, actions, factors)
            for at in range(start, stop, run):
                place, length = base + at // run * inner + at % run, min(run, stop - at)
                if mode == ADD:
                    _add(products, at - start, simd.pointer(target, place), length)
                else:
                    best, chosen = simd.pointer(target, place), simd.pointer(marks, place)
                    _maximise(mode == SET, products, at - start, best, chosen, length)
        simd.count(simd.pointer(counters, 1), 1)

    spins = _SPINS  # waking a sleeping thread takes longer than a tile, so wait a little for the others' last ones
    while spins and simd.count(simd.pointer(counters, 1), 0) <= last:
        spins -= 1
    return spins > 0


@announced_jit
def scatter(cells: Ints, chances: Floats, matrix: Floats, band: Ints, step: int, floor: float, target: Floats) -> None:
    """Add each cell's chance to the target, shared along one axis by a row of the matrix. Parts under `floor` go."""
    n = matrix.shape[0]
    for j in range(cells.shape[0]):
        x = cells[j] // step % n
        row, line, chance = simd.pointer(matrix, x * n), simd.pointer(target, cells[j] - x * step), chances[j]
        for k in range(band[x], band[n + x]):
            part = chance * row[k]
            if part > floor:
                line[k * step] += part
