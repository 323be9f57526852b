"""How the reader's steps report a problem. `read_profiles` adds the file's name."""

from collections.abc import Callable
from typing import Any

from lapso_torch.errors import InputError

# Tells the user that something was left out, filled in or assumed.
Note = Callable[[str], None]


class RowError(InputError):
    """A problem at one row, numbered as the user's editor or spreadsheet shows it."""

    def __init__(self, row: object, problem: str) -> None:
        super().__init__(f"row {row}: {problem}")


class Flaw(RowError):
    """A problem that an option settles. `past` is such a setting, under which reading can look for more."""

    def __init__(self, row: Any, problem: str, **past: str) -> None:
        super().__init__(row, problem)
        self.row, self.problem, self.past = row, problem, past


def quoted(cell: object) -> str:
    """A cell's content for a message, short and without control characters."""
    text = str(cell)
    return repr(text if len(text) <= 60 else text[:57] + "...")


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"
