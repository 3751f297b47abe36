"""Explicit vector arithmetic for the Numba kernels.

Numba's own vectoriser cannot keep a block of sums in registers across a loop. A `Lanes` value is one or
three of the machine's vectors; LLVM lowers the operations to whatever the processor has. Operations with
a `count` touch only that many lanes of memory.
"""

from collections.abc import Callable
from typing import Any

from llvmlite import binding, ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, register_model

WIDTH = 8 if "+avx512f" in binding.get_host_cpu_features().flatten() else 4
WIDE = 3 * WIDTH

_INT = ir.IntType(32)
_VECTOR = ir.VectorType(ir.DoubleType(), WIDTH)


class Lanes(types.Type):
    def __init__(self, vectors: int) -> None:
        self.vectors = vectors
        super().__init__(f"Lanes({vectors}x{WIDTH})")


@register_model(Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, lanes: Lanes) -> None:
        super().__init__(manager, lanes, ir.ArrayType(_VECTOR, lanes.vectors))


class _Code:
    """Writes the instructions for vector number j of an operation."""

    def __init__(self, builder: Any, j: int) -> None:
        self.ir, self.j = builder, j

    def call(self, name: str, result: Any, *arguments: Any) -> Any:
        signature = ir.FunctionType(result, [each.type for each in arguments])
        return self.ir.call(cgutils.get_or_insert_function(self.ir.module, signature, name), arguments)

    def splat(self, scalar: Any) -> Any:
        empty = ir.VectorType(scalar.type, WIDTH)(None)
        first = self.ir.insert_element(empty, scalar, _INT(0))
        return self.ir.shuffle_vector(first, empty, ir.VectorType(_INT, WIDTH)(None))

    def first(self, count: Any) -> Any:
        lanes = ir.VectorType(count.type, WIDTH)([self.j * WIDTH + lane for lane in range(WIDTH)])
        return self.ir.icmp_signed("<", lanes, self.splat(count))

    def address(self, pointer: Any, index: Any, element: Any) -> Any:
        index = self.ir.add(index, index.type(self.j * WIDTH))
        address = self.ir.gep(pointer, [index])
        return self.ir.bitcast(address, ir.VectorType(element, WIDTH).as_pointer())

    def load(self, pointer: Any, index: Any, mask: Any, element: Any = _VECTOR.element) -> Any:
        vector, address = ir.VectorType(element, WIDTH), self.address(pointer, index, element)
        name = f"llvm.masked.load.v{WIDTH}{element.intrinsic_name}.p0"
        return self.call(name, vector, address, _INT(1), mask, vector(None))

    def store(self, pointer: Any, index: Any, mask: Any, vector: Any) -> None:
        name = f"llvm.masked.store.v{WIDTH}{vector.type.element.intrinsic_name}.p0"
        self.call(name, ir.VoidType(), vector, self.address(pointer, index, vector.type.element), _INT(1), mask)

    def fma(self, a: Any, b: Any, c: Any) -> Any:
        return self.call(f"llvm.fmuladd.v{WIDTH}f64", _VECTOR, a, b, c)


def _each_vector(write: Callable[..., Any], *arguments: Any, returns: bool = True) -> Any:
    """The signature and code of an operation that treats each vector of its `Lanes` arguments alike."""
    lanes = next(each for each in arguments if isinstance(each, Lanes))
    arguments = tuple(types.int64 if isinstance(each, types.Integer) else each for each in arguments)

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        result = ir.ArrayType(_VECTOR, lanes.vectors)(None)
        for j in range(lanes.vectors):
            pairs = zip(values, arguments, strict=True)
            vector = write(_Code(builder, j), *(builder.extract_value(x, j) if t == lanes else x for x, t in pairs))
            result = builder.insert_value(result, vector, j) if returns else context.get_dummy_value()
        return result

    return (lanes if returns else types.none)(*arguments), generate


def _zeros(vectors: int) -> Any:
    return Lanes(vectors)(), lambda *_: ir.ArrayType(_VECTOR, vectors)(None)


@intrinsic
def wide_zeros(_: Any) -> Any:
    return _zeros(3)


@intrinsic
def narrow_zeros(_: Any) -> Any:
    return _zeros(1)


@intrinsic
def load(_: Any, like: Any, pointer: Any, index: Any) -> Any:
    def write(code: _Code, like: Any, pointer: Any, index: Any) -> Any:
        return code.ir.load(code.address(pointer, index, _VECTOR.element), align=8, typ=_VECTOR)

    return _each_vector(write, like, pointer, index)


@intrinsic
def load_some(_: Any, like: Any, pointer: Any, index: Any, count: Any) -> Any:
    """The other lanes are zero."""
    return _each_vector(lambda code, _, p, i, n: code.load(p, i, code.first(n)), like, pointer, index, count)


@intrinsic
def store(_: Any, lanes: Any, pointer: Any, index: Any) -> Any:
    def write(code: _Code, vector: Any, pointer: Any, index: Any) -> None:
        code.ir.store(vector, code.address(pointer, index, _VECTOR.element), align=8)

    return _each_vector(write, lanes, pointer, index, returns=False)


@intrinsic
def store_some(_: Any, lanes: Any, pointer: Any, index: Any, count: Any) -> Any:
    def write(code: _Code, vector: Any, pointer: Any, index: Any, count: Any) -> None:
        code.store(pointer, index, code.first(count), vector)

    return _each_vector(write, lanes, pointer, index, count, returns=False)


@intrinsic
def multiply_add(_: Any, factor: Any, lanes: Any, total: Any) -> Any:
    return _each_vector(lambda code, a, x, y: code.fma(code.splat(a), x, y), factor, lanes, total)


@intrinsic
def maximum(_: Any, a: Any, b: Any) -> Any:
    return _each_vector(lambda code, a, b: code.ir.select(code.ir.fcmp_ordered(">", a, b), a, b), a, b)


@intrinsic
def above(_: Any, lanes: Any, floor: Any) -> Any:
    """The lanes above `floor`; the others are zero."""

    def write(code: _Code, vector: Any, floor: Any) -> Any:
        return code.ir.select(code.ir.fcmp_ordered(">", vector, code.splat(floor)), vector, _VECTOR(None))

    return _each_vector(write, lanes, floor)


@intrinsic
def where_marked(_: Any, lanes: Any, marks: Any, index: Any, count: Any, mark: Any) -> Any:
    """The lanes whose byte in `marks` is `mark`; the others are zero."""

    def write(code: _Code, vector: Any, marks: Any, index: Any, count: Any, mark: Any) -> Any:
        byte = ir.IntType(8)
        seen = code.load(marks, index, code.first(count), byte)
        same = code.ir.icmp_unsigned("==", seen, code.splat(code.ir.trunc(mark, byte)))
        return code.ir.select(same, vector, _VECTOR(None))

    return _each_vector(write, lanes, marks, index, count, mark)


@intrinsic
def mark_higher(_: Any, new: Any, old: Any, tie: Any, marks: Any, index: Any, count: Any, mark: Any) -> Any:
    """Write `mark` into `marks` for the lanes where new > old + tie · |old|."""

    def write(code: _Code, new: Any, old: Any, tie: Any, marks: Any, index: Any, count: Any, mark: Any) -> None:
        enough = code.fma(code.splat(tie), code.call(f"llvm.fabs.v{WIDTH}f64", _VECTOR, old), old)
        higher = code.ir.and_(code.ir.fcmp_ordered(">", new, enough), code.first(count))
        code.store(marks, index, higher, code.splat(code.ir.trunc(mark, ir.IntType(8))))

    return _each_vector(write, new, old, tie, marks, index, count, mark, returns=False)


@intrinsic
def any_lane(_: Any, lanes: Any) -> Any:
    """Whether any lane is above zero."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        bits = ir.IntType(WIDTH)(0)
        for j in range(lanes.vectors):
            positive = builder.fcmp_ordered(">", builder.extract_value(values[0], j), _VECTOR(None))
            bits = builder.or_(bits, builder.bitcast(positive, bits.type))
        return builder.icmp_unsigned("!=", bits, bits.type(0))

    return types.boolean(lanes), generate


@intrinsic
def prefetch(_: Any, pointer: Any, index: Any) -> Any:
    """Ask for the cache line that holds this entry. It need not exist."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        address = builder.bitcast(builder.gep(values[0], [values[1]]), cgutils.voidptr_t)
        _Code(builder, 0).call("llvm.prefetch.p0", ir.VoidType(), address, _INT(0), _INT(2), _INT(1))
        return context.get_dummy_value()

    return types.none(pointer, types.int64), generate


@intrinsic
def pointer(_: Any, array: Any, index: Any) -> Any:
    """A bare pointer into a contiguous array. Passing arrays on would make threads fight over their counts."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.gep(context.make_array(array)(context, builder, values[0]).data, [values[1]])

    return types.CPointer(array.dtype)(array, types.int64), generate


@intrinsic
def count(_: Any, counter: Any, step: Any) -> Any:
    """Add to an int64 that the threads share, and return what it was."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.atomic_rmw("add", values[0], values[1], "seq_cst")

    return types.int64(counter, types.int64), generate
