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
    """Choose by measured figures, such as {"small": {"cost": 9.0, "seconds": 0.4}, ...}.

    limits: the most that each named figure may be; None for no limit.
    A figure that is NaN or None meets no limit. Of equally cheap candidates the first wins.
    """
    ceilings = {"cost": math.inf} | {name: most for name, most in limits.items() if most is not None}
    rejected, costs = {}, {}
    for name, figures in candidates.items():
        faults = []
        for figure, most in ceilings.items():
            if figure not in figures:
                raise InputError(f"Candidate {name!r}: {unknown_name('figure', figure, figures)}")
            value = figures[figure]
            if value is None or math.isnan(value):
                faults.append(f"{figure} was not measured")
            elif not value <= most:
                faults.append(f"{figure} is {value:.4g}, above {most:.4g}")
            elif figure == "cost":
                costs[name] = value
        if faults:
            rejected[name] = "; ".join(faults)
    accepted = [name for name in candidates if name not in rejected]
    return Selection(min(accepted, key=costs.__getitem__, default=None), rejected)
