"""C-like structs that Python fills and compiled code reads.

Numba passes arrays by value and counts references to them, which costs more than a small pivot does.
A struct is one pointer, and its array fields are bare pointers.
"""

import struct
from typing import Annotated, Any, ClassVar, NamedTuple, Self, get_args, get_type_hints

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.typing.templates import AttributeTemplate
from numba.extending import (
    infer_getattr,
    intrinsic,
    lower_getattr_generic,
    lower_setattr_generic,
    models,
    register_model,
)

from lapso_torch.solvers.native.functions import numba_type
from lapso_torch.solvers.native.lanes import LANES, WIDTH

Reals = Annotated[Any, types.CPointer(types.float64), np.float64]
Vectors = Annotated[Any, types.CPointer(LANES), np.float64]
Integers = Annotated[Any, types.CPointer(types.int64), np.int64]
Indices = Annotated[Any, types.CPointer(types.int32), np.int32]
Bytes = Annotated[Any, types.CPointer(types.int8), np.int8]

_WORD = ir.IntType(64)


class _StructType(types.Type):
    def __init__(self, name: str, fields: dict[str, Any]) -> None:
        self.fields = fields
        super().__init__(name)


register_model(_StructType)(models.OpaqueModel)


class Borrowed(NamedTuple):
    """A large array that a field points into without a copy. Nothing may be read past its end."""

    array: np.ndarray


class Struct:
    """Fields are annotated `int`, `float`, as one of the pointers above, or as another struct.

    A pointer field takes an array, which is copied, or a length, for which zeros are allocated. Every
    field fills eight bytes, and compiled code may assign only to numbers.
    """

    numba_type: ClassVar[Any]
    _hints: ClassVar[dict[str, Any]]

    def __init_subclass__(cls) -> None:
        cls._hints = {name: get_type_hints(cls, include_extras=True)[name] for name in cls.__annotations__}
        cls.numba_type = _StructType(
            cls.__name__, {name: numba_type(hint) for name, hint in cls._hints.items()}
        )

    def __init__(self, **values: Any) -> None:
        self._words = aligned_zeros(len(self._hints), np.int64)
        self.address: int = self._words.ctypes.data
        for position, (name, hint) in enumerate(self._hints.items()):
            value = values.pop(name, 0) if hint in (int, float) else values.pop(name)
            if hint is float:
                word = struct.unpack("q", struct.pack("d", value))[0]
            elif hint is int:
                word = value
            elif isinstance(value, Struct):
                word = value.address
            else:
                value = _buffer(value, hint)
                word = value.ctypes.data
            self._words[position] = word
            setattr(self, name, value)
        assert not values, f"{type(self).__name__} has no fields {list(values)}"

    @classmethod
    def empty(cls) -> Self:
        """A struct for a feature that is not in use: every number is 0, and every array is empty."""
        return cls(
            **{name: hint.empty() if hasattr(hint, "empty") else 0 for name, hint in cls._hints.items()}
        )

    def store(self, name: str, value: int) -> None:
        """Change an integer field, even while compiled code runs."""
        self._words[list(self._hints).index(name)] = value

    def replaced(self, **values: Any) -> Self:
        """A copy, with other values in some fields."""
        return type(self)(**{name: getattr(self, name) for name in self._hints} | values)


def aligned_zeros(count: int, dtype: Any) -> np.ndarray:
    """Zeros that start on a cache line, with a vector to spare at the end."""
    size = (count + WIDTH) * np.dtype(dtype).itemsize
    raw = np.zeros(size + 128, dtype=np.uint8)
    start = -raw.ctypes.data % 64
    return raw[start : start + size].view(dtype)


def _buffer(value: Any, hint: Any) -> np.ndarray:
    _, pointer, dtype = get_args(hint)
    if isinstance(value, Borrowed):
        return np.ascontiguousarray(value.array, dtype)
    if np.ndim(value) == 0:
        return aligned_zeros(int(value) * (WIDTH if pointer.dtype == LANES else 1), dtype)
    buffer = aligned_zeros(np.size(value), dtype)
    buffer[: np.size(value)] = np.ravel(value)
    return buffer


def _field(context: Any, builder: Any, kind: _StructType, pointer: Any, name: str) -> Any:
    word = builder.gep(builder.bitcast(pointer, _WORD.as_pointer()), [_WORD(list(kind.fields).index(name))])
    return builder.bitcast(word, context.get_value_type(kind.fields[name]).as_pointer())


@infer_getattr
class _Fields(AttributeTemplate):
    key = _StructType

    def generic_resolve(self, kind: _StructType, name: str) -> Any:
        return kind.fields.get(name)


@lower_getattr_generic(_StructType)
def _get(context: Any, builder: Any, kind: _StructType, pointer: Any, name: str) -> Any:
    value = builder.load(_field(context, builder, kind, pointer, name))
    if not isinstance(kind.fields[name], types.Number):
        # Pointers never change, and saying so lets LLVM keep them in registers across stores.
        value.set_metadata("invariant.load", builder.module.add_metadata([]))
    return value


@lower_setattr_generic(_StructType)
def _set(context: Any, builder: Any, signature: Any, values: Any, name: str) -> None:
    kind, given = signature.args
    value = context.cast(builder, values[1], given, kind.fields[name])
    builder.store(value, _field(context, builder, kind, values[0], name))


def caster(target: Any) -> Any:
    """A compiled function that reads an address as the struct `target`."""

    @intrinsic
    def cast(_: Any, address: Any) -> Any:
        def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            return builder.inttoptr(values[0], context.get_value_type(target.numba_type))

        return target.numba_type(types.int64), lower

    return cast


@intrinsic
def reals(_: Any, pointer: Any, offset: Any) -> Any:
    """A pointer to doubles, `offset` elements past `pointer`."""
    result = types.CPointer(types.float64)

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.bitcast(builder.gep(values[0], [values[1]]), context.get_value_type(result))

    return result(pointer, types.int64), lower


@intrinsic
def advanced(_: Any, pointer: Any, offset: Any) -> Any:
    """A pointer of the same type, `offset` elements past `pointer`."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.gep(values[0], [values[1]])

    return pointer(pointer, types.int64), lower


@intrinsic
def is_null(_: Any, pointer: Any) -> Any:
    return types.boolean(pointer), lambda context, builder, signature, values: cgutils.is_null(
        builder, *values
    )


@intrinsic
def take_ticket(_: Any, counters: Any, field: Any) -> Any:
    """Add 1 to a struct's integer field number `field` atomically, and return what it active."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        counter = builder.gep(builder.bitcast(values[0], _WORD.as_pointer()), [values[1]])
        return builder.atomic_rmw("add", counter, _WORD(1), "monotonic")

    return types.int64(counters, types.int64), lower
