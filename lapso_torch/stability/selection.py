"""The paper's selection rule: among the candidates that meet the user's limits, the cheapest."""

import math
from collections.abc import Mapping
from typing import NamedTuple

from lapso_torch.errors import InputError, unknown_name


class Selection(NamedTuple):
    chosen: str | None  # None when no candidate meets the limits
    rejected: dict[str, str]  # why, for each candidate that does not


def select_cheapest(
    candidates: Mapping[str, Mapping[str, float | None]],
    limits: Mapping[str, float | None],
) -> Selection:
    """Choose the cheapest candidate whose figures are within limits. Of equally cheap ones the first wins.

    Args:
        candidates: the figures of each by name, among them "cost". NaN or None meets no limit.
        limits: the most that each named figure may be, or None for no limit.

    Returns:
        The name `chosen`, or None if no candidate qualifies, and the reason for each that is `rejected`.

    Raises:
        InputError: if a candidate lacks a figure that has a limit.

    Examples:
        >>> from lapso_torch.stability import select_cheapest
        >>> figures = {"small": {"cost": 9.0, "unstable": 0.04}, "large": {"cost": 9.2, "unstable": 0.0}}
        >>> select_cheapest(figures, {"unstable": 0.01})
        Selection(chosen='large', rejected={'small': 'unstable is 0.04, above 0.01'})
    """
    ceilings = {"cost": math.inf} | {name: most for name, most in limits.items() if most is not None}
    rejected, costs = {}, {}
    for name, figures in candidates.items():
        reasons = []
        for figure, most in ceilings.items():
            if figure not in figures:
                raise InputError(f"Candidate {name!r}: {unknown_name('figure', figure, figures)}")
            value = figures[figure]
            if value is None or math.isnan(value):
                reasons.append(f"{figure} was not measured")
            elif not value <= most:
                reasons.append(f"{figure} is {value:.4g}, above {most:.4g}")
            elif figure == "cost":
                costs[name] = value
        if reasons:
            rejected[name] = "; ".join(reasons)
    accepted = [name for name in candidates if name not in rejected]
    return Selection(min(accepted, key=costs.__getitem__, default=None), rejected)
