"""Explicit vector arithmetic for the Numba kernels.

Numba's own vectoriser cannot keep a block of sums in registers across a loop. A `Lanes` value is one to three of
the machine's vectors, and LLVM lowers the operations to whatever the processor has. Each function here is an
intrinsic: Numba calls it with the types of its arguments, and it returns a signature and a writer of instructions.
"""

from collections.abc import Callable
from typing import Any, TypeAlias

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, register_model

from reliagym.support.compiler import processor_features

WIDTH = 8 if "+avx512f" in processor_features() else 4  # float64s in a vector
WIDE = 3 * WIDTH  # four rows of three vectors, with their operands, fill AVX2's 16 registers

# Python has no types for these.
Pointer: TypeAlias = Any  # inside a kernel: a bare pointer, indexed like an array
Vectors: TypeAlias = Any  # inside a kernel: a value of the type `Lanes`
Typed: TypeAlias = Any  # Numba's type of an argument, or its typing context
Code: TypeAlias = Any  # an LLVM value, or what builds one
Operation = tuple[Typed, Callable[..., Code]]

_INT = ir.IntType(32)
_VECTOR = ir.VectorType(ir.DoubleType(), WIDTH)


class Lanes(types.Type):
    def __init__(self, vectors: int) -> None:
        self.vectors = vectors
        super().__init__(f"Lanes({vectors}x{WIDTH})")


@register_model(Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Typed, lanes: Lanes) -> None:
        super().__init__(manager, lanes, ir.ArrayType(_VECTOR, lanes.vectors))


def _each_vector(write: Callable[..., Code], *arguments: Typed, returns: bool = True) -> Operation:
    """An operation that calls `write(builder, j, *values)` for vector j of its `Lanes` arguments."""
    lanes = next(each for each in arguments if isinstance(each, Lanes))
    arguments = tuple(types.int64 if isinstance(each, types.Integer) else each for each in arguments)

    def generate(context: Code, builder: Code, signature: Typed, values: Code) -> Code:
        result = ir.ArrayType(_VECTOR, lanes.vectors)(None)
        for j in range(lanes.vectors):
            pairs = zip(values, arguments, strict=True)
            vector = write(builder, j, *(builder.extract_value(x, j) if t == lanes else x for x, t in pairs))
            result = builder.insert_value(result, vector, j) if returns else context.get_dummy_value()
        return result

    return (lanes if returns else types.none)(*arguments), generate


def _address(builder: Code, j: int, pointer: Code, index: Code, kind: Code = _VECTOR) -> Code:
    return builder.bitcast(builder.gep(pointer, [builder.add(index, index.type(j * WIDTH))]), kind.as_pointer())


def _splat(builder: Code, value: Code) -> Code:
    """A vector as it is, and a number in every lane."""
    if value.type == _VECTOR:
        return value
    first = builder.insert_element(_VECTOR(None), value, _INT(0))
    return builder.shuffle_vector(first, first, ir.VectorType(_INT, WIDTH)(None))


def _call(builder: Code, name: str, *operands: Code) -> Code:
    kind = ir.FunctionType(_VECTOR, [_VECTOR] * len(operands))
    function = cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}.v{WIDTH}f64")
    return builder.call(function, [_splat(builder, each) for each in operands])


def _zeros(vectors: int) -> Callable[[], Vectors]:
    def zeros(_: Typed) -> Operation:
        return Lanes(vectors)(), lambda *_: ir.ArrayType(_VECTOR, vectors)(None)

    return intrinsic(zeros)


narrow_zeros, medium_zeros, wide_zeros = _zeros(1), _zeros(2), _zeros(3)


@intrinsic
def load(_: Typed, like: Typed, pointer: Typed, index: Typed) -> Operation:
    """As many lanes as `like` has."""

    def write(builder: Code, j: int, like: Code, pointer: Code, index: Code) -> Code:
        return builder.load(_address(builder, j, pointer, index), align=8, typ=_VECTOR)

    return _each_vector(write, like, pointer, index)


@intrinsic
def store(_: Typed, lanes: Typed, pointer: Typed, index: Typed) -> Operation:
    def write(builder: Code, j: int, vector: Code, pointer: Code, index: Code) -> None:
        builder.store(vector, _address(builder, j, pointer, index), align=8)

    return _each_vector(write, lanes, pointer, index, returns=False)


@intrinsic
def multiply_add(_: Typed, factor: Typed, lanes: Typed, total: Typed) -> Operation:
    """factor · lanes + total, where the factor is one number or lanes too."""
    return _each_vector(lambda builder, j, *terms: _call(builder, "fmuladd", *terms), factor, lanes, total)


@intrinsic
def maximum(_: Typed, a: Typed, b: Typed) -> Operation:
    return _each_vector(lambda builder, j, a, b: builder.select(builder.fcmp_ordered(">", a, b), a, b), a, b)


@intrinsic
def mark_higher(_: Typed, new: Typed, old: Typed, tie: Typed, mark: Typed, marks: Typed) -> Operation:
    """`marks`, with `mark` in the lanes where new > old + tie · |old|."""

    def write(builder: Code, j: int, new: Code, old: Code, tie: Code, mark: Code, marks: Code) -> Code:
        enough = _call(builder, "fmuladd", tie, _call(builder, "fabs", old), old)
        return builder.select(builder.fcmp_ordered(">", new, enough), _splat(builder, mark), marks)

    return _each_vector(write, new, old, tie, mark, marks)


@intrinsic
def raise_bytes(_: Typed, lanes: Typed, pointer: Typed, index: Typed) -> Operation:
    """Store small whole numbers as bytes, where they are higher than the bytes that are there."""

    def write(builder: Code, j: int, vector: Code, pointer: Code, index: Code) -> None:
        kind = ir.VectorType(ir.IntType(8), WIDTH)
        address = _address(builder, j, pointer, index, kind)
        new = builder.trunc(builder.fptosi(vector, ir.VectorType(_INT, WIDTH)), kind)
        old = builder.load(address, align=1, typ=kind)
        builder.store(builder.select(builder.icmp_unsigned(">", new, old), new, old), address, align=1)

    return _each_vector(write, lanes, pointer, index, returns=False)


@intrinsic
def total(_: Typed, lanes: Typed) -> Operation:
    """The sum of the lanes of one vector."""

    def generate(context: Code, builder: Code, signature: Typed, values: Code) -> Code:
        parts = [builder.extract_element(builder.extract_value(values[0], 0), _INT(k)) for k in range(WIDTH)]
        while half := len(parts) // 2:
            parts = [builder.fadd(a, b) for a, b in zip(parts[:half], parts[half:], strict=True)]
        return parts[0]

    return types.float64(Lanes(1)), generate


@intrinsic
def pointer(_: Typed, base: Typed, index: Typed) -> Operation:
    """A bare pointer into a contiguous array, or past another pointer. Threads would fight over an array's count."""

    def generate(context: Code, builder: Code, signature: Typed, values: Code) -> Code:
        bare = isinstance(base, types.CPointer)
        return builder.gep(
            values[0] if bare else context.make_array(base)(context, builder, values[0]).data, values[1:]
        )

    return types.CPointer(base.dtype)(base, types.int64), generate


@intrinsic
def prefetch(_: Typed, pointer: Typed, index: Typed) -> Operation:
    """Ask for the cache line that holds this entry, for the second cache. The entry need not exist."""

    def generate(context: Code, builder: Code, signature: Typed, values: Code) -> Code:
        address = builder.bitcast(builder.gep(values[0], [values[1]]), cgutils.voidptr_t)
        kind = ir.FunctionType(ir.VoidType(), [address.type, _INT, _INT, _INT])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(function, [address, _INT(0), _INT(2), _INT(1)])
        return context.get_dummy_value()

    return types.none(pointer, types.int64), generate


@intrinsic
def opaque(_: Typed, index: Typed) -> Operation:
    """The index, hidden from the optimiser. It then leaves a short loop alone, which unrolling would slow."""

    def generate(context: Code, builder: Code, signature: Typed, values: Code) -> Code:
        return builder.asm(ir.FunctionType(values[0].type, [values[0].type]), "", "=r,0", values, side_effect=False)

    return types.int64(types.int64), generate


@intrinsic
def count(_: Typed, counter: Typed, step: Typed) -> Operation:
    """Add to an int64 that the threads share, and return what it was."""

    def generate(context: Code, builder: Code, signature: Typed, values: Code) -> Code:
        return builder.atomic_rmw("add", values[0], values[1], "seq_cst")

    return types.int64(counter, types.int64), generate
