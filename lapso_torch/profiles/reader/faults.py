"""How the reader's steps report a problem. `read_profiles` adds the file's name."""

from collections.abc import Callable

from lapso_torch.errors import InputError

# Tells the user that something was left out, filled in or assumed.
Note = Callable[[str], None]


class RowError(InputError):
    """A problem at one row, numbered as the user's editor or spreadsheet shows it."""

    def __init__(self, row: object, problem: str) -> None:
        super().__init__(f"row {row}: {problem}")


def quoted(cell: object) -> str:
    """A cell's content for a message, short and without control characters."""
    text = str(cell)
    return repr(text if len(text) <= 60 else text[:57] + "...")


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"
