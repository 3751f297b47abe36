"""A matrix along one axis of a table, where both hold logarithms.

An exponential for each term would cost far more than the arithmetic. So each line, and each row of the matrix, is
cut into blocks, and a block is held as a whole-number level and plain numbers up to 1 that are relative to it. Two
blocks then meet in an ordinary dot product, and most pairs can be passed over by their levels alone.
"""

import math

import numpy as np

from reliagym.oracle.compiled import simd
from reliagym.oracle.compiled.simd import WIDTH
from reliagym.support.arrays import Floats, Ints
from reliagym.support.compiler import announced_jit, inline
from reliagym.support.threads import in_parallel

_BLOCK = 24  # entries: whole vectors on any processor
_UNSEEN = 46  # a term this far below the sum, in logarithms, is under 1e-20 of it
_SPAN = 300  # how far a sum may lie below its blocks' levels
_DROPPED = _SPAN + _UNSEEN  # further below its level, an entry is 0; the product of two others cannot underflow
_EXP = np.exp(np.arange(-_UNSEEN, _SPAN + 1.0))
_BATCH = 2**15  # entries that a thread takes at a time


def log_contract(matrix: Floats, lines: Floats) -> Floats:
    """out[a, x, c] = log Σₖ exp(matrix[x, k] + lines[a, k, c])."""
    n, count = len(matrix), lines.shape[0] * lines.shape[2]
    logs = np.full((n, -(-n // _BLOCK) * _BLOCK), -np.inf)
    logs[:, :n] = matrix
    blocks = logs.reshape(n, -1, _BLOCK)
    levels = np.ceil(blocks.max(axis=2))
    relative = blocks - np.where(levels > -np.inf, levels, 0.0)[..., None]
    plain = np.exp(relative, out=np.zeros(blocks.shape), where=relative > -_DROPPED)
    filled = levels > -np.inf
    spans = np.stack([filled.argmax(axis=1), filled.shape[1] - filled[:, ::-1].argmax(axis=1)], axis=1)
    out, step = np.empty(lines.shape), max(1, _BATCH // n)

    def run(at: int) -> None:
        scratch = np.full((3, logs.shape[1]), -np.inf)
        _contract(logs, plain, levels, spans, lines, out, at, min(at + step, count), scratch, _EXP)

    in_parallel(run, range(0, count, step))
    return out


@announced_jit
def _contract(
    logs: Floats,  # (n, padded n): the matrix
    plain: Floats,  # (n, blocks, _BLOCK): the same, relative to the levels
    levels: Floats,  # (n, blocks)
    spans: Ints,  # (n, 2): the blocks in which a row has entries
    lines: Floats,
    out: Floats,
    begin: int,
    end: int,
    scratch: Floats,
    exp: Floats,  # of the whole numbers from −_UNSEEN to _SPAN
) -> None:
    (_, n, inner), padded = lines.shape, logs.shape[1]
    line, line_plain, line_levels = (
        simd.pointer(scratch, 0),
        simd.pointer(scratch, padded),
        simd.pointer(scratch, 2 * padded),
    )
    for number in range(begin, end):
        a, c = number // inner, number % inner
        for k in range(n):
            line[k] = lines[a, k, c]
        _split(line, line_plain, line_levels, padded)
        for x in range(n):
            row, first, last = simd.pointer(logs, x * padded), spans[x, 0], spans[x, 1]
            # Some of the terms give a floor under the sum, and the levels a ceiling over each block.
            floor, ceiling = row[x] + line[x], -np.inf
            for b in range(first, last):
                floor = _higher(floor, row[b * _BLOCK] + line[b * _BLOCK])
                ceiling = _higher(ceiling, levels[x, b] + line_levels[b])
            if ceiling == -np.inf:
                out[a, x, c] = -np.inf
            elif ceiling - floor > _SPAN - 1:
                out[a, x, c] = _by_terms(row, line, first * _BLOCK, last * _BLOCK)
            else:
                floor, sums = np.floor(floor), simd.narrow_zeros()
                for b in range(first, last):
                    height = levels[x, b] + line_levels[b] - floor
                    if height > -_UNSEEN:
                        weights, dot = simd.pointer(plain, x * padded), simd.narrow_zeros()
                        for k in range(0, _BLOCK, WIDTH):
                            at = b * _BLOCK + k
                            dot = simd.multiply_add(simd.load(dot, weights, at), simd.load(dot, line_plain, at), dot)
                        sums = simd.multiply_add(exp[int(height) + _UNSEEN], dot, sums)
                out[a, x, c] = floor + math.log(simd.total(sums))


@inline
def _higher(a: float, b: float) -> float:
    return a if a > b else b  # without the care for NaN that makes `max` slow


@inline
def _split(line: simd.Pointer, plain: simd.Pointer, levels: simd.Pointer, padded: int) -> None:
    for start in range(0, padded, _BLOCK):
        level = -np.inf
        for k in range(start, start + _BLOCK):
            level = _higher(level, line[k])
        levels[start // _BLOCK] = level = np.ceil(level)
        for k in range(start, start + _BLOCK):
            plain[k] = math.exp(line[k] - level) if line[k] - level > -_DROPPED else 0.0


@inline
def _by_terms(row: simd.Pointer, line: simd.Pointer, first: int, last: int) -> float:
    """The sum where the blocks are too steep to be of use. Few of its terms then need an exponential."""
    top, total = -np.inf, 0.0
    for k in range(first, last):
        top = _higher(top, row[k] + line[k])
    for k in range(first, last):
        if row[k] + line[k] - top > -_UNSEEN:
            total += math.exp(row[k] + line[k] - top)
    return top + math.log(total) if total else -np.inf
