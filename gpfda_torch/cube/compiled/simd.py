"""A vector register of floats as a Numba type, with arithmetic and a few functions.

Left to itself, the compiler would not keep a tile of a product in registers, and would call the
scalar exponential. A number that meets a vector takes its precision, and fills all its lanes.
"""

import math
import operator
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable
from numpy.typing import DTypeLike, NDArray

from gpfda_torch.cube.compiled.jit import CPU_FEATURES, inner

GRANULE = 16  # entries: a multiple of the lanes of any vector
_BITS = 512 if "+avx512f" in CPU_FEATURES else 256
TAG = 2**28 - 1  # the last bits of a float64, which may hold an index
_FUSED = ("contract",)  # lets a product and a sum be one instruction


@inner
def padded(size: int) -> int:
    """The least multiple of `GRANULE` that holds `size`."""
    return (size + GRANULE - 1) // GRANULE * GRANULE


def scratch(dtype: DTypeLike, *shape: int) -> NDArray:
    """Zeros of at least this `shape`, with room to run whole vectors and tiles past its ends.

    Each row starts a cache line. Their length is an odd number of granules, since the columns of
    a matrix whose width is a power of two would compete for a few lines.
    """
    *batch, rows, columns = shape
    shape = *batch, padded(rows), (padded(columns) + GRANULE) | GRANULE
    memory = np.zeros(math.prod(shape) + GRANULE, dtype)
    return np.ndarray(shape, dtype, memory, -memory.__array_interface__["data"][0] % 64)


class _Vector(types.Type):
    def __init__(self, dtype: Any) -> None:
        self.dtype, self.lanes = dtype, _BITS // dtype.bitwidth
        super().__init__(f"vector({dtype})")


@register_model(_Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: _Vector) -> None:
        lane = manager.lookup(kind.dtype).get_value_type()
        super().__init__(manager, kind, ir.VectorType(lane, kind.lanes))


def _as_vector(context: Any, builder: Any, value: Any, given: Any, kind: _Vector) -> Any:
    if isinstance(given, _Vector):
        return value
    blank, lane = context.get_value_type(kind)(ir.Undefined), ir.IntType(32)
    first = builder.insert_element(blank, context.cast(builder, value, given, kind.dtype), lane(0))
    return builder.shuffle_vector(first, blank, ir.VectorType(lane, kind.lanes)(None))


def _pointer(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    """To `matrix[row, column]`. The entries of a row are adjacent, and no index is negative."""
    matrix = context.make_array(signature.args[0])(context, builder, arguments[0])
    row, column = (
        context.cast(builder, arguments[k], signature.args[k], types.intp) for k in (1, 2)
    )
    offset = builder.mul(row, builder.extract_value(matrix.strides, 0))
    return builder.gep(cgutils.pointer_add(builder, matrix.data, offset), [column])


def _call(builder: Any, name: str, result: Any, *arguments: Any) -> Any:
    """One of LLVM's own functions, for the type of the last argument."""
    vector, kind = arguments[-1].type, ir.FunctionType(result, [x.type for x in arguments])
    name = f"llvm.{name}.v{vector.count}{vector.element.intrinsic_name}"
    function = cgutils.get_or_insert_function(builder.module, kind, name)
    return builder.call(function, arguments, fastmath=("reassoc", "nnan"))


@intrinsic
def lanes(typing: Any, matrix: Any) -> Any:
    """How many entries of `matrix` a vector holds."""
    count = _Vector(matrix.dtype).lanes
    return types.intp(matrix), lambda context, *_: context.get_constant(types.intp, count)


@intrinsic
def zeros(typing: Any, matrix: Any) -> Any:
    """A vector of the precision of `matrix`."""
    kind = _Vector(matrix.dtype)
    return kind(matrix), lambda context, *_: context.get_value_type(kind)(None)


@intrinsic
def load(typing: Any, matrix: Any, row: Any, column: Any) -> Any:
    """`matrix[row, column : column + lanes]`."""
    kind = _Vector(matrix.dtype)

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        pointer = _pointer(context, builder, signature, arguments)
        whole = builder.bitcast(pointer, context.get_value_type(kind).as_pointer())
        return builder.load(whole, align=4)

    return kind(matrix, row, column), generate


@intrinsic
def entry(typing: Any, matrix: Any, row: Any, column: Any) -> Any:
    """`matrix[row, column]`, without the test for negative indices."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_pointer(context, builder, signature, arguments))

    return matrix.dtype(matrix, row, column), generate


@intrinsic
def put(typing: Any, matrix: Any, row: Any, column: Any, value: Any) -> Any:
    """`matrix[row, column] = value`, likewise."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        builder.store(arguments[3], _pointer(context, builder, signature, arguments))
        return context.get_dummy_value()

    return types.none(matrix, row, column, matrix.dtype), generate


@intrinsic
def prefetch(typing: Any, matrix: Any, row: Any, column: Any) -> Any:
    """Start to bring `matrix[row, column]` into the cache. It need not exist."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        address = builder.bitcast(
            _pointer(context, builder, signature, arguments), cgutils.voidptr_t
        )
        given = [address, *map(ir.IntType(32), (0, 2, 1))]  # to be read, kept a while, and as data
        kind = ir.FunctionType(ir.VoidType(), [x.type for x in given])
        builder.call(
            cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0"), given
        )
        return context.get_dummy_value()

    return types.none(matrix, row, column), generate


@intrinsic
def store(typing: Any, matrix: Any, row: Any, column: Any, vector: Any) -> Any:
    """`matrix[row, column : column + lanes] = vector`."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        pointer = _pointer(context, builder, signature, arguments)
        builder.store(arguments[3], builder.bitcast(pointer, arguments[3].type.as_pointer()), 4)
        return context.get_dummy_value()

    return types.none(matrix, row, column, _Vector(matrix.dtype)), generate


@intrinsic
def total(typing: Any, vector: Any) -> Any:
    """The sum of the lanes."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        lane = arguments[0].type.element
        return _call(builder, "vector.reduce.fadd", lane, lane(0), *arguments)

    return vector.dtype(vector), generate


@intrinsic
def tagged(typing: Any, vector: Any, index: Any) -> Any:
    """Float64 lanes with an `index` in their `TAG`, which then follows them through comparisons."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        tags = _as_vector(context, builder, arguments[1], index, _Vector(types.int64))
        bits = builder.and_(builder.bitcast(arguments[0], tags.type), _constant(tags.type, ~TAG))
        return builder.bitcast(builder.or_(bits, tags), arguments[0].type)

    return vector(vector, index), generate


def _unary(build: Callable[[Any, Any], Any]) -> Any:
    @intrinsic
    def function(typing: Any, x: Any) -> Any:
        return x(x), lambda context, builder, signature, arguments: build(builder, *arguments)

    return function


def _binary(function: Callable[..., Any], build: Callable[[Any, Any, Any], Any]) -> None:
    """Give a `function` of two arguments a meaning where either is a vector."""

    def result(x: Any, y: Any) -> _Vector | None:
        return x if isinstance(x, _Vector) else y if isinstance(y, _Vector) else None

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        pairs, kind = zip(arguments, signature.args, strict=True), signature.return_type
        return build(builder, *(_as_vector(context, builder, *pair, kind) for pair in pairs))

    type_callable(function)(lambda context: result)
    for kinds in (_Vector, _Vector), (_Vector, types.Number), (types.Number, _Vector):
        lower_builtin(function, *kinds)(generate)


def _fused(instruction: str) -> Callable[[Any, Any, Any], Any]:
    return lambda builder, x, y: getattr(builder, instruction)(x, y, flags=_FUSED)


def minimum(x: Any, y: Any) -> Any:
    """Lane by lane, in a kernel."""


def maximum(x: Any, y: Any) -> Any:
    """Lane by lane, in a kernel."""


def _constant(kind: Any, value: float) -> Any:
    return kind([kind.element(value)] * kind.count)


def _polynomial(builder: Any, x: Any, coefficients: Sequence[float]) -> Any:
    result = _constant(x.type, coefficients[-1])
    for coefficient in reversed(coefficients[:-1]):
        product = builder.fmul(result, x, flags=_FUSED)
        result = builder.fadd(product, _constant(x.type, coefficient), flags=_FUSED)
    return result


def _exp2(builder: Any, x: Any) -> Any:
    """The nearest whole power goes into the exponent's bits, and a series gives the rest."""
    bits, mantissa, degree = (32, 23, 7) if x.type.element == ir.FloatType() else (64, 52, 13)
    whole, integers = (
        _call(builder, "rint", x.type, x),
        ir.VectorType(ir.IntType(bits), x.type.count),
    )
    series = [math.log(2) ** k / math.factorial(k) for k in range(degree + 1)]
    rest = builder.bitcast(_polynomial(builder, builder.fsub(x, whole), series), integers)
    power = builder.shl(builder.fptosi(whole, integers), _constant(integers, mantissa))
    return builder.bitcast(builder.add(rest, power), x.type)


def _cos_turns(builder: Any, x: Any) -> Any:
    x = builder.fsub(x, _call(builder, "rint", x.type, x))
    series = [(-4 * math.pi**2) ** k / math.factorial(2 * k) for k in range(9)]
    return _polynomial(builder, builder.fmul(x, x), series)


_binary(operator.add, _fused("fadd"))
_binary(operator.iadd, _fused("fadd"))
_binary(operator.sub, _fused("fsub"))
_binary(operator.isub, _fused("fsub"))
_binary(operator.mul, _fused("fmul"))
_binary(operator.truediv, _fused("fdiv"))
_binary(minimum, lambda builder, x, y: builder.select(builder.fcmp_ordered("<", x, y), x, y))
_binary(maximum, lambda builder, x, y: builder.select(builder.fcmp_ordered(">", x, y), x, y))
sqrt = _unary(lambda builder, x: _call(builder, "sqrt", x.type, x))
exp2 = _unary(_exp2)  # for results that are normal numbers
cos_turns = _unary(_cos_turns)  # cos 2πx, to float32's precision
