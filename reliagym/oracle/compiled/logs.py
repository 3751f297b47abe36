"""A matrix along one axis of a table, where both hold logarithms.

An exponential for each term would cost far more than the arithmetic. So each line, and each row of the matrix, is
cut into blocks, and a block is held as a whole-number level and plain numbers up to 1 that are relative to it. Two
blocks then meet in an ordinary dot product, and most pairs can be passed over by their levels alone.
"""

import math
from typing import NamedTuple

import numpy as np

from reliagym.oracle.compiled import simd
from reliagym.oracle.compiled.simd import WIDTH, Pointer
from reliagym.support.arrays import Floats, Ints
from reliagym.support.compiler import announced_jit, inline
from reliagym.support.threads import in_parallel

_BLOCK = 24  # entries: whole vectors on any processor
_UNSEEN = 46  # a term this far below the sum, in logarithms, is under 1e-20 of it
_SPAN = 300  # how far a sum may lie below its blocks' levels
_DROPPED = _SPAN + _UNSEEN  # further below its level, an entry is 0; the product of two others cannot underflow
_EXP = np.exp(np.arange(-_UNSEEN, _SPAN + 1.0))
_LINES = 16  # that share each fetch of a row of the matrix, which may be too large for the cache
_BATCH = 2**15  # entries that a thread takes at a time


class _Blocks(NamedTuple):
    """A line of the table or a row of the matrix, in both of its forms."""

    logs: Pointer
    plain: Pointer
    levels: Pointer


class BlockedMatrix:
    """A matrix of logarithms, prepared for many products."""

    def __init__(self, matrix: Floats) -> None:
        n = len(matrix)
        logs = np.full((n, -(-n // _BLOCK) * _BLOCK), -np.inf)
        logs[:, :n] = matrix
        blocks = logs.reshape(n, -1, _BLOCK)
        levels = np.ceil(blocks.max(axis=2))
        filled = levels > -np.inf
        relative = blocks - np.where(filled, levels, 0.0)[..., None]
        plain = np.exp(relative, out=np.zeros(blocks.shape), where=relative > -_DROPPED)
        spans = np.stack([filled.argmax(axis=1), filled.shape[1] - filled[:, ::-1].argmax(axis=1)], axis=1)
        self._arrays = logs, plain, levels, spans

    def contract(self, table: Floats, axis: int, sign: float = 1.0) -> Floats:
        """out[…, x, …] = sign · log Σₖ exp(matrix[x, k] + sign · table[…, k, …])."""
        n, padded = self._arrays[0].shape
        lines = np.ascontiguousarray(table).reshape(-1, n, math.prod(table.shape[axis + 1 :]))
        out, count, step = np.empty(lines.shape), table.size // n, max(1, _BATCH // n // _LINES) * _LINES

        def run(at: int) -> None:
            scratch = np.full((_LINES, 3, padded), -np.inf)
            _contract(*self._arrays, lines, out, sign, at, min(at + step, count), scratch, _EXP)

        in_parallel(run, range(0, count, step))
        return out.reshape(table.shape)


@announced_jit
def _contract(
    logs: Floats,  # (n, padded n): the matrix
    plain: Floats,  # (n, blocks, _BLOCK): the same, relative to the levels
    levels: Floats,  # (n, blocks)
    spans: Ints,  # (n, 2): the blocks in which a row has entries
    lines: Floats,
    out: Floats,
    sign: float,
    begin: int,
    end: int,
    scratch: Floats,  # (_LINES, 3, padded n): a line, the same relative to its levels, and those
    exp: Floats,  # of the whole numbers from −_UNSEEN to _SPAN
) -> None:
    (_, n, inner), padded = lines.shape, logs.shape[1]
    held = simd.pointer(scratch, 0)
    for first in range(begin, end, _LINES):
        count = min(_LINES, end - first)
        for j in range(count):
            line, a, c = _parts(held, j, padded), (first + j) // inner, (first + j) % inner
            for k in range(n):
                line.logs[k] = sign * lines[a, k, c]
            _split(line, padded)
        for x in range(n):
            at, blocks = x * padded, x * levels.shape[1]
            row = _Blocks(simd.pointer(logs, at), simd.pointer(plain, at), simd.pointer(levels, blocks))
            a, c = first // inner, first % inner
            for j in range(count):
                out[a, x, c] = sign * _log_sum(
                    row, _parts(held, j, padded), x, spans[x, 0], spans[x, 1], simd.pointer(exp, 0)
                )
                a, c = (a, c + 1) if c + 1 < inner else (a + 1, 0)


@inline
def _parts(scratch: Pointer, j: int, padded: int) -> _Blocks:
    line = simd.pointer(scratch, 3 * j * padded)
    return _Blocks(line, simd.pointer(line, padded), simd.pointer(line, 2 * padded))


@inline
def _log_sum(row: _Blocks, line: _Blocks, x: int, first: int, last: int, exp: Pointer) -> float:
    """log Σₖ exp(row[k] + line[k]), over these blocks."""
    # Some of the terms give a floor under the sum, and the levels a ceiling over each block.
    floor, ceiling, b = row.logs[x] + line.logs[x], -np.inf, first
    while b < last:
        floor = _higher(floor, row.logs[b * _BLOCK] + line.logs[b * _BLOCK])
        ceiling = _higher(ceiling, row.levels[b] + line.levels[b])
        b = simd.opaque(b + 1)
    if ceiling == -np.inf:
        return ceiling
    if ceiling - floor > _SPAN - 1:
        return _by_terms(row.logs, line.logs, first * _BLOCK, last * _BLOCK)
    floor, sums = np.floor(floor), simd.narrow_zeros()
    for b in range(first, last):
        height = row.levels[b] + line.levels[b] - floor
        if height > -_UNSEEN:
            dot = simd.narrow_zeros()
            for k in range(0, _BLOCK, WIDTH):
                at = b * _BLOCK + k
                dot = simd.multiply_add(simd.load(dot, row.plain, at), simd.load(dot, line.plain, at), dot)
            sums = simd.multiply_add(exp[int(height) + _UNSEEN], dot, sums)
    return floor + math.log(simd.total(sums))


@inline
def _higher(a: float, b: float) -> float:
    return a if a > b else b  # without the care for NaN that makes `max` slow


@inline
def _split(line: _Blocks, padded: int) -> None:
    for start in range(0, padded, _BLOCK):
        level = -np.inf
        for k in range(start, start + _BLOCK):
            level = _higher(level, line.logs[k])
        line.levels[start // _BLOCK] = level = np.ceil(level)
        for k in range(start, start + _BLOCK):
            line.plain[k] = math.exp(line.logs[k] - level) if line.logs[k] - level > -_DROPPED else 0.0


@inline
def _by_terms(row: Pointer, line: Pointer, first: int, last: int) -> float:
    """The sum where the blocks are too steep to be of use. Few of its terms then need an exponential."""
    top, total = -np.inf, 0.0
    for k in range(first, last):
        top = _higher(top, row[k] + line[k])
    for k in range(first, last):
        if row[k] + line[k] - top > -_UNSEEN:
            total += math.exp(row[k] + line[k] - top)
    return top + math.log(total) if total else -np.inf
