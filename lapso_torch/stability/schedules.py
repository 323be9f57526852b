"""Stability-constrained unit commitment: under an assessor, under the true criterion, and as a repair."""

from dataclasses import replace
from typing import Any

from numpy.typing import ArrayLike
from torch import nn

from lapso_torch.exact import MilpSettings
from lapso_torch.exact.milp.outer import solve_schedule
from lapso_torch.exact.milp.problems import constrained
from lapso_torch.exact.milp.search import Search
from lapso_torch.exact.milp.settings import Clock
from lapso_torch.operations import Schedule, UnitCommitment
from lapso_torch.operations.commitment.problem import check_unit_commitment
from lapso_torch.operations.commitment.schedule import bus_angles
from lapso_torch.stability.constraints import MARGIN, encode_assessor
from lapso_torch.stability.reference import solve_with_gscr
from lapso_torch.stability.strength import check_limit, gscr
from lapso_torch.stability.tangents import Tangents, solve_from_tangents


def exact_schedule(
    uc: UnitCommitment,
    renewable: ArrayLike,
    load: ArrayLike,
    limit: float,
    settings: MilpSettings | None = None,
    **inputs: Any,
) -> Schedule:
    """Find the cheapest schedule whose true gSCR is at least `limit` in every hour.

    Args:
        uc: the unit commitment model.
        renewable: the available output in MW, (hours, plants).
        load: the load in MW, (hours, loads).
        limit: the least gSCR.
        settings: the solver and its limits.
        **inputs: as for `uc.solve`.

    Returns:
        The schedule, which is stable also at a time limit.

    Raises:
        MilpError: if no schedule is stable.
    """
    check_unit_commitment(uc)
    day = uc.formulate(renewable, load, **inputs)
    report = solve_with_gscr(
        day.problem, uc.grid, day.on, day.net_renewable, limit, settings, available=day.renewable
    )
    return day.schedule(report)


def repair_schedule(
    uc: UnitCommitment,
    schedule: Schedule,
    limit: float,
    settings: MilpSettings | None = None,
    *,
    start_units: bool = True,
) -> Schedule:
    """Find the cheapest stable schedule that keeps every committed unit on.

    Args:
        uc: the model that made the schedule.
        schedule: the one to repair.
        limit: the least gSCR.
        settings: the solver and its limits.
        start_units: False to keep the commitment as it is, so that curtailment alone restores stability.

    Returns:
        The repaired schedule, or `schedule` itself if it is stable.

    Raises:
        MilpError: if no such schedule is stable.
    """
    check_unit_commitment(uc)
    if (gscr(uc.grid, schedule.on, schedule.net_renewable) >= check_limit(limit)).all():
        return schedule
    day = uc.formulate(schedule.renewable, schedule.load, **schedule.inputs)
    problem = constrained(day.problem, [day.on >= schedule.on if start_units else day.on == schedule.on])
    report = solve_with_gscr(
        problem, uc.grid, day.on, day.net_renewable, limit, settings, available=day.renewable
    )
    return day.schedule(report)


def assessed_schedule(
    uc: UnitCommitment,
    renewable: ArrayLike,
    load: ArrayLike,
    assessor: nn.Module,
    settings: MilpSettings | None = None,
    *,
    margin: float = MARGIN,
    **inputs: Any,
) -> Schedule:
    """Find the cheapest schedule whose logit is at most −margin in every hour.

    It solves the problem of `add_assessor` and reports that problem's binaries, but is faster.

    Args:
        uc: the unit commitment model.
        renewable: the available output in MW, (hours, plants).
        load: the load in MW, (hours, loads).
        assessor: an `Assessor`, or any piecewise-linear module with one logit.
        settings: the solver and its limits.
        margin: how far below 0 the logit must stay.
        **inputs: as for `uc.solve`.

    Returns:
        The schedule, which the assessor accepts also at a time limit. It need not be truly stable.

    Raises:
        MilpError: if the assessor accepts no schedule.
    """
    check_unit_commitment(uc)
    day = uc.formulate(renewable, load, **inputs)
    clock = Clock(settings)
    model = encode_assessor(
        assessor, day.on, day.net_renewable, day.renewable, margin, hard=True, clock=clock
    )
    if model.encoding is None or not model.encoding.binaries:
        search = Search(constrained(day.problem, model.constraints()), day.on, clock)
        report = solve_schedule(search, bus_angles(day.problem))
    else:
        report = solve_from_tangents(day, model, Tangents(assessor, margin), clock)
    return day.schedule(replace(report, seconds=clock.elapsed))
