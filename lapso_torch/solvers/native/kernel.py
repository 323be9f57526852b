"""The solver's entry point as a C function: compiled on first use, and from then on loaded from disk."""

import hashlib
import logging
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

from numba import types
from numba.core.caching import FunctionCache
from numba.core.ccallback import CFunc

from lapso_torch.solvers import base, optimality
from lapso_torch.solvers.native.batch import work

_log = logging.getLogger(__name__)


class _Cache(FunctionCache):
    def load_overload(self, signature: Any, context: Any) -> Any:
        # Numba would first import everything that it can compile. Machine code needs none of it.
        with suppress(OSError):
            return self._load_overload(signature, context)

    def save_overload(self, signature: Any, result: Any) -> None:
        with suppress(OSError):  # a full disk costs the next process a compilation, no more
            self._save_overload(signature, result)


class _Kernel(CFunc):
    def __init__(self) -> None:
        options = {"error_model": "numpy", "_nrt": False}
        super().__init__(work, ((types.int64,), types.void), {}, options)
        self._when = "once for this installation"
        try:
            self._cache = _Cache(work)
        except (RuntimeError, OSError):
            self._when = "in every process until NUMBA_CACHE_DIR names a writable folder"

    def _compile_uncached(self) -> Any:
        _log.warning("Compiling lapso_torch's solver. This takes about 15 s, %s.", self._when)
        return super()._compile_uncached()  # type: ignore[misc]


@cache
def kernel() -> Any:
    # Numba notices only changes to the entry point's own file, so the name carries all the sources.
    sources = [*sorted(Path(__file__).parent.glob("*.py")), Path(base.__file__), Path(optimality.__file__)]
    digest = hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()
    work.__qualname__ = f"work_{digest[:12]}"
    entry = _Kernel()
    entry.compile()
    return entry
