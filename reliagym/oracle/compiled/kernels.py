"""The compiled loops. sweeper.py prepares their arguments, and operators.py says what they compute.

Both directions apply a banded matrix along one axis of a table. Lines of the table are copied into a small
panel, the product is summed in registers four rows at a time, and each sum goes straight into the target:
backward as a maximum with its argmax, forward as a sum. Each entry is summed in one fixed order, so the
result does not depend on the threads.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from reliagym.oracle.compiled import simd
from reliagym.oracle.compiled.simd import WIDE, WIDTH
from reliagym.support.compiler import inline, jit

ROWS = 4
_CACHED = 2**15  # entries of a tile that stay in a core's cache
_SPINS = 50_000


class Plan(NamedTuple):
    """One pass over a table, for a group of neighbouring axes."""

    masses: Any  # (tiles, axes), filled going forward: the probability that each action moves
    axes: Any  # a row per axis: action, length, stride, and where its matrix and its band start
    tiling: Any  # outer, middle, inner: the table around the group; a tile's outer and inner; a piece
    matrices: Any
    bands: Any


class _Move(NamedTuple):
    """One action, as the inner loops need it."""

    forward: bool
    plain: bool  # backward: the target is empty, so there is nothing to compare; forward: there are no marks
    action: int
    n: int  # the length of the axis
    matrix: Any
    low: Any  # by row of the matrix: its band
    high: Any
    source: Any
    weights: Any  # forward: one for each of the `layers` tables in `source`, which lie `size` apart
    layers: int
    size: int
    target: Any
    marks: Any  # the table of actions
    threshold: float  # backward: the tie; forward: the probability that is dropped
    ahead: int  # how far off the lines to prefetch are; 0 if the tile is in the cache already
    panel: Any
    mass: Any  # forward: running sums, by lane, of all that was read


@inline
def _read(zero: Any, move: Any, at: int, count: int) -> Any:
    lanes = simd.load_some(zero, move.source, at, count)
    if not move.forward:
        return lanes
    lanes = simd.multiply_add(move.weights[0], lanes, zero)
    for layer in range(1, move.layers):
        more = simd.load_some(zero, move.source, layer * move.size + at, count)
        lanes = simd.multiply_add(move.weights[layer], more, lanes)
    if not move.plain:
        lanes = simd.where_marked(lanes, move.marks, at, count, move.action)
    return simd.above(lanes, move.threshold)


@inline
def _product(zero: Any, a: Any, a_at: int, a_step: int, b: Any, b_at: int, b_step: int, low: int, high: int) -> Any:
    """Four rows of Σₖ a[row, k] · b[k, lanes]."""
    s0 = s1 = s2 = s3 = zero
    for k in range(low, high):
        lanes = simd.load(zero, b, b_at + k * b_step)
        s0 = simd.multiply_add(a[a_at + k], lanes, s0)
        s1 = simd.multiply_add(a[a_at + a_step + k], lanes, s1)
        s2 = simd.multiply_add(a[a_at + 2 * a_step + k], lanes, s2)
        s3 = simd.multiply_add(a[a_at + 3 * a_step + k], lanes, s3)
    return s0, s1, s2, s3


@inline
def _put(move: Any, new: Any, old: Any, at: int, count: int) -> None:
    if move.forward:
        new = simd.multiply_add(1.0, new, old)
    elif not move.plain:
        simd.mark_higher(new, old, move.threshold, move.marks, at, count, move.action)
        new = simd.maximum(new, old)
    simd.store_some(new, move.target, at, count)


@inline
def _write(move: Any, sums: Any, at: int, step: int, rows: int, count: int) -> None:
    # All loads come first: a row's vectors can overlap the next row, and would wait for its store.
    s0, s1, s2, s3 = o0, o1, o2, o3 = sums
    if move.forward or not move.plain:
        o0 = simd.load_some(s0, move.target, at, count)
        o1 = simd.load_some(s0, move.target, at + step * (rows > 1), count)
        o2 = simd.load_some(s0, move.target, at + 2 * step * (rows > 2), count)
        o3 = simd.load_some(s0, move.target, at + 3 * step * (rows > 3), count)
    _put(move, s0, o0, at, count)
    if rows > 1:
        _put(move, s1, o1, at + step, count)
    if rows > 2:
        _put(move, s2, o2, at + 2 * step, count)
    if rows > 3:
        _put(move, s3, o3, at + 3 * step, count)


@inline
def _prefetch(move: Any, at: int) -> None:
    """The processor cannot follow as many streams as an axis has rows."""
    for line in range(0, WIDE, 8):
        simd.prefetch(move.target, at + line)
        simd.prefetch(move.source, at + line)


@inline
def _lines(zero: Any, move: Any, at: int, step: int, count: int) -> None:
    """`count` neighbouring lines along an axis whose entries lie `step` apart."""
    n = move.n
    first, last = (n, 0) if move.forward else (0, n)
    mass = zero
    for k in range(n):
        lanes = _read(zero, move, at + k * step, count)
        simd.store(lanes, move.panel, k * WIDE)
        if move.forward and simd.any_lane(lanes):  # most states are not reached
            first, last, mass = min(first, k), k + 1, simd.multiply_add(1.0, lanes, mass)
    _tally(move, mass)
    for x in range(0, n, ROWS):
        if move.ahead:
            for row in range(ROWS):
                _prefetch(move, at + (x + row) * step + move.ahead)
        low, high = max(move.low[x], first), min(move.high[min(x + ROWS, n) - 1], last)
        if low < high:
            sums = _product(zero, move.matrix, x * n, n, move.panel, 0, WIDE, low, high)
            _write(move, sums, at + x * step, step, n - x, count)


@inline
def _tally(move: Any, mass: Any) -> None:
    if move.forward:
        simd.store(simd.multiply_add(1.0, mass, simd.load(mass, move.mass, 0)), move.mass, 0)


@inline
def _rows(move: Any, at: int, rows: int) -> None:
    """Up to four lines along the last axis, where the lanes run along the transposed matrix instead."""
    n, wide, narrow = move.n, simd.wide_zeros(), simd.narrow_zeros()
    lines, start, mass = move.source, at, wide
    if move.forward or rows < ROWS:
        lines, start = move.panel, 0
        for k in range(0, rows * n, WIDE):
            lanes = _read(wide, move, at + k, rows * n - k)
            simd.store(lanes, lines, k)
            mass = simd.multiply_add(1.0, lanes, mass)
        _tally(move, mass)
    x, padded = n if move.forward and not simd.any_lane(mass) else 0, -(-n // WIDTH) * WIDTH
    while x < n:
        count = min(WIDE if n - x > 2 * WIDTH else WIDTH, n - x)
        low, high = move.low[x], move.high[x + count - 1]
        if count > WIDTH:
            _write(
                move,
                _product(wide, lines, start, n, move.matrix, x, padded, low, high),
                at + x,
                n,
                rows,
                count,
            )
        else:
            _write(
                move,
                _product(narrow, lines, start, n, move.matrix, x, padded, low, high),
                at + x,
                n,
                rows,
                count,
            )
        x += count


@inline
def _span(move: Any, at: int, step: int, width: int) -> None:
    end = at + width
    while end - at > 2 * WIDTH:
        _lines(simd.wide_zeros(), move, at, step, min(WIDE, end - at))
        at += WIDE
    while at < end:
        _lines(simd.narrow_zeros(), move, at, step, min(WIDTH, end - at))
        at += WIDTH


@inline
def _sweep(
    forward: bool,
    counters: Any,  # shared by the threads: the tiles taken, and the tiles finished
    plan: Any,
    plain: bool,  # backward, it holds for the first axis only
    source: Any,  # (layers, size)
    weights: Any,  # (actions, layers)
    target: Any,  # (1 or actions, size)
    marks: Any,
    threshold: float,
) -> bool:
    """Apply a group of neighbouring axes to one cache-sized tile after another. Says if all are finished."""
    masses, axes, tiling, matrices, bands = plan
    outer, middle, inner, tile_outer, tile_inner, piece = tiling
    layers, size = source.shape
    across = -(-inner // tile_inner)
    scratch = np.zeros((axes[:, 1].max() + 3) * WIDE)
    panel = simd.pointer(scratch, WIDE + -(scratch.ctypes.data // 8) % WIDTH)
    for _ in range(len(masses)):
        tile = simd.count(simd.pointer(counters, 0), 1)
        if tile >= len(masses):
            break
        first, column = tile // across * tile_outer, tile % across * tile_inner
        begin, end = first * middle * inner, min(first + tile_outer, outer) * middle * inner
        width = min(tile_inner, inner - column)
        for j in range(len(axes)):
            masses[tile, j] = 0.0
        # The first axis takes the whole tile. The others then take it a piece at a time, each in turn.
        for turn in range(1 + (len(axes) - 1) * -(-(end - begin) // piece)):
            j, start, stop = 0, begin, end
            if turn:
                j, start = 1 + (turn - 1) % (len(axes) - 1), begin + (turn - 1) // (len(axes) - 1) * piece
                stop = min(start + piece, end)
            action, n, step = axes[j, 0], axes[j, 1], axes[j, 2]
            cold = j == 0 or len(target) > 1 or (j == 1 and across == 1 and end - begin > _CACHED)
            move = _Move(
                forward,
                plain and (forward or j == 0),
                action,
                n,
                simd.pointer(matrices, axes[j, 3]),
                simd.pointer(bands, axes[j, 4]),
                simd.pointer(bands, axes[j, 4] + n),
                simd.pointer(source, 0),
                simd.pointer(weights, action * layers),
                layers,
                size,
                simd.pointer(target, action * size if len(target) > 1 else 0),
                simd.pointer(marks, 0),
                threshold,
                cold * (inner if across > 1 and step > inner else 2 * WIDE),
                panel,
                simd.pointer(scratch, 0),
            )
            if step == 1:
                for at in range(start, stop, ROWS * n):
                    _rows(move, at, min(ROWS, (stop - at) // n))
            else:
                for block in range(start, stop, n * step):
                    for at in range(block + column, block + step, step if across == 1 else inner):
                        _span(move, at, step, step if across == 1 else width)
            for lane in range(WIDE):
                masses[tile, j] += scratch[lane]
                scratch[lane] = 0.0
        simd.count(simd.pointer(counters, 1), 1)
    # Waking a sleeping thread takes longer than a tile, so wait a little for the others' last ones.
    spins = _SPINS
    while spins and simd.count(simd.pointer(counters, 1), 0) < len(masses):
        spins -= 1
    return spins > 0


@jit
def backward(counters: Any, plan: Any, fresh: bool, source: Any, target: Any, marks: Any, tie: float) -> bool:
    return _sweep(False, counters, plan, fresh, source, source, target, marks, tie)


@jit
def forward(
    counters: Any, plan: Any, unmarked: bool, source: Any, weights: Any, target: Any, marks: Any, floor: float
) -> bool:
    return _sweep(True, counters, plan, unmarked, source, weights, target, marks, floor)


@jit
def log_lines(matrix: Any, lines: Any, out: Any, begin: int, end: int) -> None:
    """out[a, x, c] = log Σₖ exp(matrix[x, k] + lines[a, k, c]), for the lines numbered begin to end."""
    _, n, inner = lines.shape
    line, terms = np.empty(n), np.empty(n)
    for number in range(begin, end):
        a, c = divmod(number, inner)
        line[:] = lines[a, :, c]
        for x in range(n):
            top, total = -np.inf, 0.0
            for k in range(n):
                terms[k] = matrix[x, k] + line[k]
                top = max(top, terms[k])
            for k in range(n):
                if terms[k] > top - 46:  # anything lower is under 1e-20 of the sum
                    total += math.exp(terms[k] - top)
            out[a, x, c] = top + math.log(total) if total else -np.inf
