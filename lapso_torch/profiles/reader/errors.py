"""The reader's errors and warnings. `read_profiles` puts the file's name before each message."""

from collections.abc import Callable

from lapso_torch.errors import InputError

# Tells the user that something was left out, filled in or assumed.
Warn = Callable[[str], None]


class RowError(InputError):
    """A problem at one row, numbered as the user's editor or spreadsheet shows it."""

    def __init__(self, row: object, problem: str) -> None:
        super().__init__(f"row {row}: {problem}")


class DataQualityError(RowError):
    """A duplicate, blank or gap. With the options `fallback`, reading can go on to look for others."""

    def __init__(self, row: int, problem: str, **fallback: str) -> None:
        super().__init__(row, problem)
        self.row, self.problem, self.fallback = row, problem, fallback


def quoted(cell: object) -> str:
    """Return a cell's content for a message, shortened and without control characters."""
    text = str(cell)
    return repr(text if len(text) <= 60 else text[:57] + "...")


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"
