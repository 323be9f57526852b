"""Compiled functions whose annotations are their signatures, all built into their caller's module.

Numba's own decorators optimize each function together with everything that it calls, so a leaf is compiled
again for every level above it. That took minutes for this solver. Here LLVM sees each function once.
"""

from collections.abc import Callable
from typing import Annotated, Any, TypeVar, get_args, get_origin, get_type_hints
from weakref import WeakKeyDictionary

from numba import types
from numba.core.compiler import Flags, compile_extra
from numba.core.typing.templates import ConcreteTemplate, infer_global
from numba.extending import lower_builtin

_Function = TypeVar("_Function", bound=Callable[..., Any])
_PLAIN = {int: types.int64, float: types.float64, bool: types.boolean, type(None): types.none}


def numba_type(hint: Any) -> Any:
    """The type for a number, a tuple, a `Struct`, or an `Annotated` hint that carries one."""
    if get_origin(hint) is Annotated:
        return get_args(hint)[1]
    if get_origin(hint) is tuple:
        return types.BaseTuple.from_types([numba_type(part) for part in get_args(hint)])
    return _PLAIN.get(hint) or hint.numba_type


def _define(function: _Function, inline: bool) -> _Function:
    hints = {name: numba_type(hint) for name, hint in get_type_hints(function, include_extras=True).items()}
    signature = hints.pop("return")(*hints.values())
    built: WeakKeyDictionary[Any, Any] = WeakKeyDictionary()

    class Typing(ConcreteTemplate):
        key, cases = function, (signature,)

    infer_global(function, types.Function(Typing))

    @lower_builtin(function, *signature.args)
    def call(context: Any, builder: Any, _: Any, values: Any) -> Any:
        library = context.active_code_library
        if library not in built:
            flags = Flags()
            flags.no_compile = flags.no_cpython_wrapper = flags.no_cfunc_wrapper = flags.no_rewrites = True
            flags.nrt, flags.error_model, flags.forceinline = False, "numpy", inline
            arguments: tuple[Any, ...] = function, signature.args, signature.return_type, flags, {}
            built[library] = compile_extra(
                context.typing_context, context, *arguments, library=library
            ).fndesc
            if inline:  # no copy need remain
                library.get_function(built[library].llvm_func_name).linkage = "linkonce_odr"
        return context.call_internal(builder, built[library], signature, values)

    return function


def compiled(function: _Function) -> _Function:
    """Make a function callable from compiled code. It allocates nothing and never raises."""
    return _define(function, inline=False)


def inlined(function: _Function) -> _Function:
    return _define(function, inline=True)
