"""The solver's entry point as a C function: compiled on first use, and from then on loaded from disk."""

import hashlib
import logging
import pickle
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import llvmlite
import numba
from numba import types
from numba.core.caching import FunctionCache
from numba.core.ccallback import CFunc
from numba.core.registry import cpu_target
from numba.core.serialize import dumps

from lapso_torch.solvers import base, optimality
from lapso_torch.solvers.native.batch import work

_log = logging.getLogger(__name__)


class _Cache(FunctionCache):
    """Numba's cache with a checksum, as damaged machine code can crash or give wrong numbers."""

    def load_overload(self, signature: Any, context: Any) -> Any:
        # Numba would first import everything that it can compile. Machine code needs none of it.
        with suppress(Exception):  # a missing or damaged entry fails in many ways, and is compiled again
            checksum, content = self._cache_file.load(self._index_key(signature, context.codegen()))
            if checksum == self._checksum(content):
                return self._impl.rebuild(context, pickle.loads(content))
        return None

    def save_overload(self, signature: Any, result: Any) -> None:
        if not self._impl.check_cachable(result):
            return
        content = dumps(self._impl.reduce(result))
        with suppress(OSError):  # a full disk costs the next process a compilation, no more
            self._impl.locator.ensure_cache_path()
            self.flush()  # the index holds only this entry, and may be what was damaged
            self._cache_file.save(
                self._index_key(signature, result.codegen), (self._checksum(content), content)
            )

    def _checksum(self, content: bytes) -> bytes:
        """It covers the entry's name too, so an intact file under another entry's name is not loaded."""
        return hashlib.sha256(self._impl.filename_base.encode() + content).digest()


class _Kernel(CFunc):
    def __init__(self, function: Callable[[int], None]) -> None:
        options = {"error_model": "numpy", "_nrt": False}
        super().__init__(function, ((types.int64,), types.void), {}, options)
        self._when = "once for this installation"
        try:
            self._cache = _Cache(function)
        except (RuntimeError, OSError):
            self._when = "in every process until NUMBA_CACHE_DIR names a writable folder"

    def _compile_uncached(self) -> Any:
        _log.warning("Compiling lapso_torch's solver. This takes about 15 s, %s.", self._when)
        return super()._compile_uncached()  # type: ignore[misc]


@cache
def kernel(function: Callable[[int], None] = work) -> Any:
    """`function`, which takes the address of a job, as a C function."""
    function.__qualname__ = f"{function.__name__}_{_build_digest()}"  # Numba names the cache's files by this
    entry = _Kernel(function)
    entry.compile()
    return entry


def _build_digest() -> str:
    """A digest of all that the machine code depends on: the sources, the compiler and the processor.

    Numba notices only changes to the entry point's own file. It also numbers the files of all processors in
    one index, so two kinds that compile at the same time can be given the same file.
    """
    sources = [*sorted(Path(__file__).parent.rglob("*.py")), Path(base.__file__), Path(optimality.__file__)]
    target = numba.__version__, llvmlite.__version__, cpu_target.target_context.codegen().magic_tuple()
    return hashlib.sha256(b"".join([*map(Path.read_bytes, sources), repr(target).encode()])).hexdigest()[:16]
