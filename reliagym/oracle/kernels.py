"""The compiled loops. sweeper.py prepares their arguments, and operators.py says what they compute.

Both directions apply a banded matrix along one axis of a table. Lines of the table are copied into a small
panel, the product is summed in registers four rows at a time, and each sum goes straight into the target:
backward as a maximum with its argmax, forward as a sum. Each entry is summed in one fixed order, so the
result does not depend on the threads.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from reliagym.oracle import simd
from reliagym.oracle.simd import WIDE, WIDTH
from reliagym.support.compiler import inline, jit

ROWS = 4
SET, MAXIMISE, ADD, ADD_MARKED = range(4)


class _Move(NamedTuple):
    """One action, as the inner loops need it."""

    mode: int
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
    panel: Any
    mass: Any  # forward: running sums, by lane, of all that was read


@inline
def _read(zero: Any, move: Any, at: int, count: int) -> Any:
    lanes = simd.load_some(zero, move.source, at, count)
    if move.mode < ADD:
        return lanes
    lanes = simd.multiply_add(move.weights[0], lanes, zero)
    for layer in range(1, move.layers):
        more = simd.load_some(zero, move.source, layer * move.size + at, count)
        lanes = simd.multiply_add(move.weights[layer], more, lanes)
    if move.mode == ADD_MARKED:
        lanes = simd.where_marked(lanes, move.marks, at, count, move.action)
    return simd.above(lanes, move.threshold)


@inline
def _product(
    zero: Any, a: Any, a_at: int, a_step: int, b: Any, b_at: int, b_step: int, low: int, high: int
) -> Any:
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
def _merge(move: Any, new: Any, at: int, count: int) -> Any:
    old = simd.load_some(new, move.target, at, count)
    if move.mode >= ADD:
        return simd.multiply_add(1.0, new, old)
    simd.mark_higher(new, old, move.threshold, move.marks, at, count, move.action)
    return simd.maximum(new, old)


@inline
def _write(move: Any, sums: Any, at: int, step: int, rows: int, count: int) -> None:
    s0, s1, s2, s3 = sums
    c1, c2, c3 = count * (rows > 1), count * (rows > 2), count * (rows > 3)
    if move.mode != SET:  # all loads first: a row's vectors can overlap the next row
        s0, s1 = _merge(move, s0, at, count), _merge(move, s1, at + step, c1)
        s2, s3 = _merge(move, s2, at + 2 * step, c2), _merge(move, s3, at + 3 * step, c3)
    simd.store_some(s0, move.target, at, count)
    simd.store_some(s1, move.target, at + step, c1)
    simd.store_some(s2, move.target, at + 2 * step, c2)
    simd.store_some(s3, move.target, at + 3 * step, c3)


@inline
def _lines(zero: Any, move: Any, at: int, step: int, count: int) -> None:
    """`count` neighbouring lines along an axis whose entries lie `step` apart."""
    n = move.n
    first, last = (0, n) if move.mode < ADD else (n, 0)
    mass = simd.load(zero, move.mass, 0)
    for k in range(n):
        lanes = _read(zero, move, at + k * step, count)
        simd.store(lanes, move.panel, k * WIDE)
        if move.mode >= ADD and simd.any_lane(lanes):  # forward, most states are not reached
            first, last, mass = min(first, k), k + 1, simd.multiply_add(1.0, lanes, mass)
    simd.store(mass, move.mass, 0)
    for x in range(0, n, ROWS):
        low, high = max(move.low[x], first), min(move.high[min(x + ROWS, n) - 1], last)
        if low < high:
            sums = _product(zero, move.matrix, x * n, n, move.panel, 0, WIDE, low, high)
            _write(move, sums, at + x * step, step, n - x, count)


@inline
def _row_ends(zero: Any, move: Any, at: int, rows: int, x: int, count: int) -> None:
    low, high = move.low[x], move.high[x + count - 1]
    sums = _product(zero, move.panel, 0, move.n, move.matrix, x, -(-move.n // WIDTH) * WIDTH, low, high)
    _write(move, sums, at + x, move.n, rows, count)


@inline
def _rows(move: Any, at: int, rows: int) -> None:
    """Up to four lines along the last axis, where the lanes run along the transposed matrix instead."""
    n, wide = move.n, simd.wide_zeros()
    mass = wide
    for k in range(0, rows * n, WIDE):
        lanes = _read(wide, move, at + k, rows * n - k)
        simd.store(lanes, move.panel, k)
        mass = simd.multiply_add(1.0, lanes, mass)
    simd.store(simd.multiply_add(1.0, mass, simd.load(wide, move.mass, 0)), move.mass, 0)
    x = 0 if move.mode < ADD or simd.any_lane(mass) else n
    while n - x > 2 * WIDTH:
        _row_ends(wide, move, at, rows, x, min(WIDE, n - x))
        x += WIDE
    while x < n:
        _row_ends(simd.narrow_zeros(), move, at, rows, x, min(WIDTH, n - x))
        x += WIDTH


@inline
def _span(move: Any, at: int, step: int, width: int) -> None:
    end = at + width
    while end - at > 2 * WIDTH:
        _lines(simd.wide_zeros(), move, at, step, min(WIDE, end - at))
        at += WIDE
    while at < end:
        _lines(simd.narrow_zeros(), move, at, step, min(WIDTH, end - at))
        at += WIDTH


@jit
def sweep(
    counter: Any,  # the next tile to take, shared by the threads
    masses: Any,  # (tiles, axes), filled going forward: the probability that each action moves
    axes: Any,  # a row per axis: action, length, stride, and where its matrix and its band start
    tiling: Any,  # outer, middle, inner: the table around this group of axes; then a tile's outer and inner
    matrices: Any,
    bands: Any,
    mode: int,
    source: Any,  # (layers, size)
    weights: Any,  # (actions, layers)
    target: Any,  # (1 or actions, size)
    marks: Any,
    threshold: float,
) -> None:
    """Apply a group of neighbouring axes to one cache-sized tile after another. SET holds for the first."""
    outer, middle, inner, tile_outer, tile_inner = tiling
    layers, size = source.shape
    across = -(-inner // tile_inner)
    buffer = np.zeros((axes[:, 1].max() + 2) * WIDE)
    panel = simd.pointer(buffer, -(buffer.ctypes.data // 8) % WIDTH)
    mass = np.zeros(WIDE)
    for _ in range(len(masses)):
        tile = simd.take_number(simd.pointer(counter, 0))
        if tile >= len(masses):
            break
        first, column = tile // across * tile_outer, tile % across * tile_inner
        begin, end = first * middle * inner, min(first + tile_outer, outer) * middle * inner
        for j in range(len(axes)):
            action, n, step = axes[j, 0], axes[j, 1], axes[j, 2]
            move = _Move(
                MAXIMISE if mode == SET and j else mode,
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
                panel,
                simd.pointer(mass, 0),
            )
            mass[:] = 0
            if step == 1:
                for at in range(begin, end, ROWS * n):
                    _rows(move, at, min(ROWS, (end - at) // n))
            else:
                skip, width = (step, step) if across == 1 else (inner, min(tile_inner, inner - column))
                for block in range(begin, end, n * step):
                    for at in range(block + column, block + step, skip):
                        _span(move, at, step, width)
            masses[tile, j] = mass.sum()
    counter[1] = buffer[0] > 0  # a last use, or Numba frees the panel too early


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
