"""The errors the library raises on purpose. Each names its cause and a remedy."""

from collections.abc import Iterable
from difflib import get_close_matches


class LapsoError(Exception):
    """The base class of every error that `lapso_torch` raises on purpose."""


class InputError(LapsoError, ValueError):
    """An argument, config or file cannot be used as given. This is also a `ValueError`."""


class SolveError(LapsoError, RuntimeError):
    """A sample of a batch has no checked optimum. This is also a `RuntimeError`."""


def unknown_name(what: str, name: object, known: Iterable[str]) -> str:
    """Return a message for a name that is not among `known`, which suggests the closest one."""
    names = list(known)
    close = get_close_matches(str(name), names, n=1)
    guess = f" Did you mean {close[0]!r}?" if close else ""
    listed = ", ".join(names[:30]) + (", ..." if len(names) > 30 else "")
    return f"Unknown {what} {name!r}.{guess} Known: {listed or 'none'}."
