"""`Lanes`: eight doubles that Numba treats as one number, so a loop compiles to SIMD as it is written.

Numba's own vectorizer gives up on indexed loops and leaves long scalar tails on short ones. LLVM splits
these vectors to fit whichever processor it compiles for.
"""

import operator
from collections.abc import Callable
from typing import Annotated, Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

WIDTH = 8
ALL_LANES = 2**WIDTH - 1  # a bit for each

_VECTOR = ir.VectorType(ir.DoubleType(), WIDTH)
_INDEX = ir.IntType(32)


class _LanesType(types.Type):
    def __init__(self) -> None:
        super().__init__("Lanes")


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _VECTOR)


LANES = _LanesType()
Lanes = Annotated[Any, LANES]


def padded(count: int) -> int:
    """`count`, rounded up to whole vectors."""
    return -(-count // WIDTH) * WIDTH


def _shuffle(builder: Any, a: Any, b: Any, picks: list[int]) -> Any:
    return builder.shuffle_vector(a, b, ir.Constant(ir.VectorType(_INDEX, WIDTH), picks))


def _vectors(context: Any, builder: Any, signature: Any, values: Any) -> list[Any]:
    """The arguments as vectors, a plain number filling every lane."""
    vectors = []
    for kind, value in zip(signature.args, values, strict=True):
        if kind != LANES:
            number = context.cast(builder, value, kind, types.float64)
            value = builder.insert_element(ir.Constant(_VECTOR, None), number, _INDEX(0))
            value = _shuffle(builder, value, value, [0] * WIDTH)
        vectors.append(value)
    return vectors


def _define_operator(function: Any, emit: Callable[..., Any]) -> None:
    @type_callable(function)
    def infer(context: Any) -> Any:
        return lambda a, b: LANES if LANES in (a, b) else None

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return emit(builder, *_vectors(context, builder, signature, values), flags=("contract",))

    for kinds in ((LANES, LANES), (LANES, types.Number), (types.Number, LANES)):
        lower_builtin(function, *kinds)(lower)


for _functions, _emit in (
    ((operator.add, operator.iadd), ir.IRBuilder.fadd),
    ((operator.sub, operator.isub), ir.IRBuilder.fsub),
    ((operator.mul, operator.imul), ir.IRBuilder.fmul),
    ((operator.truediv,), ir.IRBuilder.fdiv),
):
    for _function in _functions:
        _define_operator(_function, _emit)


def _on_vectors(emit: Callable[..., Any], result: Any, *arguments: Any) -> Any:
    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return emit(builder, *_vectors(context, builder, signature, values))

    return result(*arguments), lower


def _pick(comparison: str) -> Callable[..., Any]:
    return lambda builder, a, b, yes, no: builder.select(builder.fcmp_ordered(comparison, a, b), yes, no)


def _larger(builder: Any, a: Any, b: Any) -> Any:
    return _pick(">")(builder, a, b, a, b)


def _smaller(builder: Any, a: Any, b: Any) -> Any:
    return _pick("<")(builder, a, b, a, b)


def _across(combine: Callable[..., Any]) -> Callable[..., Any]:
    def emit(builder: Any, a: Any) -> Any:
        for distance in (4, 2, 1):
            a = combine(builder, a, _shuffle(builder, a, a, [lane ^ distance for lane in range(WIDTH)]))
        return builder.extract_element(a, _INDEX(0))

    return emit


def _call(builder: Any, name: str, result: Any, *values: Any) -> Any:
    kind = ir.FunctionType(result, [value.type for value in values])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), values)


def _flags(builder: Any, a: Any, b: Any) -> Any:
    return builder.zext(builder.bitcast(builder.fcmp_ordered(">", a, b), ir.IntType(WIDTH)), ir.IntType(64))


@intrinsic
def splat(_: Any, a: Any) -> Any:
    """A number in every lane."""
    return _on_vectors(lambda builder, a: a, LANES, a)


@intrinsic
def lane_numbers(_: Any) -> Any:
    return _on_vectors(lambda builder: ir.Constant(_VECTOR, [float(lane) for lane in range(WIDTH)]), LANES)


@intrinsic
def magnitude(_: Any, a: Any) -> Any:
    return _on_vectors(lambda builder, a: _call(builder, f"llvm.fabs.v{WIDTH}f64", _VECTOR, a), LANES, a)


@intrinsic
def root_as_power_of_two(_: Any, a: Any) -> Any:
    """A power of two near the square root of a positive number, by halving its exponent."""

    def emit(builder: Any, a: Any) -> Any:
        words = ir.VectorType(ir.IntType(64), WIDTH)
        one, bias, exponent = (ir.Constant(words, [word] * WIDTH) for word in (1, 1024 << 51, 0x7FF << 52))
        halved = builder.add(builder.lshr(builder.bitcast(a, words), one), bias)
        return builder.bitcast(builder.and_(halved, exponent), _VECTOR)

    return _on_vectors(emit, LANES, a)


@intrinsic
def larger(_: Any, a: Any, b: Any) -> Any:
    """max(a, b), and b where either is NaN."""
    return _on_vectors(_larger, LANES, a, b)


@intrinsic
def smaller(_: Any, a: Any, b: Any) -> Any:
    return _on_vectors(_smaller, LANES, a, b)


@intrinsic
def if_above(_: Any, a: Any, b: Any, yes: Any, no: Any) -> Any:
    """`yes` where a > b, else `no`."""
    return _on_vectors(_pick(">"), LANES, a, b, yes, no)


@intrinsic
def if_equal(_: Any, a: Any, b: Any, yes: Any, no: Any) -> Any:
    return _on_vectors(_pick("=="), LANES, a, b, yes, no)


@intrinsic
def lanes_above(_: Any, a: Any, b: Any) -> Any:
    """An integer whose bit i says whether a > b in lane i."""
    return _on_vectors(_flags, types.int64, a, b)


@intrinsic
def largest(_: Any, a: Any) -> Any:
    return _on_vectors(_across(_larger), types.float64, a)


@intrinsic
def smallest(_: Any, a: Any) -> Any:
    return _on_vectors(_across(_smaller), types.float64, a)


@intrinsic
def total(_: Any, a: Any) -> Any:
    return _on_vectors(_across(ir.IRBuilder.fadd), types.float64, a)


@intrinsic
def lowest_bit(_: Any, bits: Any) -> Any:
    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.cttz(values[0], cgutils.true_bit)

    return types.int64(types.int64), lower


def _vector_at(builder: Any, pointer: Any, offset: Any) -> Any:
    return builder.bitcast(builder.gep(pointer, [offset]), _VECTOR.as_pointer())


@intrinsic
def load(_: Any, pointer: Any, offset: Any) -> Any:
    """The eight doubles from `pointer[offset]` on."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(_vector_at(builder, *values), align=8)

    return LANES(pointer, types.int64), lower


@intrinsic
def store(_: Any, pointer: Any, offset: Any, value: Any) -> Any:
    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        builder.store(values[2], _vector_at(builder, *values[:2]), align=8)

    return types.void(pointer, types.int64, LANES), lower


@intrinsic
def transpose(_: Any, source: Any, source_stride: Any, target: Any, target_stride: Any) -> Any:
    """Copy an 8 × 8 square of doubles, turning rows into columns."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        def row(pointer: Any, stride: Any, i: int) -> Any:
            return _vector_at(builder, pointer, builder.mul(stride, stride.type(i)))

        rows = [builder.load(row(values[0], values[1], i), align=8) for i in range(WIDTH)]
        for bit in (1, 2, 4):
            low = [WIDTH + (j ^ bit) if j & bit else j for j in range(WIDTH)]
            high = [WIDTH + j if j & bit else j ^ bit for j in range(WIDTH)]
            rows = [
                _shuffle(builder, rows[i & ~bit], rows[i | bit], high if i & bit else low)
                for i in range(WIDTH)
            ]
        for i in range(WIDTH):
            builder.store(rows[i], row(values[2], values[3], i), align=8)

    return types.void(source, types.int64, target, types.int64), lower
