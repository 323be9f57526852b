"""A finding of the paper, and whether our results bear it out."""

from collections.abc import Callable, Iterable, Mapping
from statistics import StatisticsError, correlation
from typing import Any, NamedTuple

Rows = Mapping[str, Any]
STRONG = 0.7  # the least correlation that counts as the paper's "strong" one


class Outcome(NamedTuple):
    """`holds` is None where the results cannot tell."""

    holds: bool | None
    figures: str


class Finding(NamedTuple):
    claim: str
    ours: Outcome
    printed: str | None = None  # the paper's figures, where it prints them

    @property
    def verdict(self) -> str:
        return "undecided" if self.ours.holds is None else "agrees" if self.ours.holds else "differs"

    @property
    def evidence(self) -> str:
        return f"Ours: {self.ours.figures}." + (f" Paper: {self.printed}." if self.printed else "")


def on_both(tests: Mapping[str, Callable[[Rows], Outcome]], ours: Rows, printed: Rows) -> list[Finding]:
    """Put each claim's test to our table and to the paper's, which are laid out alike."""
    return [Finding(claim, test(ours), test(printed).figures) for claim, test in tests.items()]


def rising(rows: Iterable[Rows], cause: str, effect: str) -> Outcome:
    """Whether one column rises with another."""
    points = [(row[cause], row[effect]) for row in rows]
    try:
        found = correlation([x for x, _ in points], [y for _, y in points]) if len(points) > 2 else None
    except StatisticsError:  # a constant column
        found = None
    if found is None:
        return Outcome(None, "too few solved models that differ")
    return Outcome(found >= STRONG, f"correlation {found:z.2f} over {len(points)} models")


def change(new: float, old: float) -> str:
    return f"{(new - old) / abs(old):+z.1%}" if old else "–"
