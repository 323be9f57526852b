"""Stability-constrained unit commitment: under an assessor, under the true criterion, and as a repair."""

from dataclasses import replace
from typing import Any

from torch import nn

from lapso_torch.exact import MilpSettings
from lapso_torch.exact.milp.problems import constrained
from lapso_torch.exact.milp.rounding import solve_from_rounding
from lapso_torch.exact.milp.settings import Clock
from lapso_torch.operations import Schedule, UnitCommitment
from lapso_torch.operations.commitment.problem import check_unit_commitment
from lapso_torch.stability.constraints import MARGIN, encode_assessor
from lapso_torch.stability.reference import solve_with_gscr
from lapso_torch.stability.strength import check_limit, gscr
from lapso_torch.stability.tangents import Tangents, solve_from_tangents


def exact_schedule(
    uc: UnitCommitment,
    renewable: Any,
    load: Any,
    limit: float,
    settings: MilpSettings | None = None,
    **inputs: Any,
) -> Schedule:
    """The cheapest schedule with gSCR ≥ `limit` in every hour. The inputs are those of `uc.solve`."""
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
    """The cheapest stable schedule that keeps every committed unit on; `schedule` itself if it is stable.

    Without `start_units` the commitment stays as it is, and curtailment alone restores stability.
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
    renewable: Any,
    load: Any,
    assessor: nn.Module,
    settings: MilpSettings | None = None,
    *,
    margin: float = MARGIN,
    **inputs: Any,
) -> Schedule:
    """The cheapest schedule whose logit is at most −margin in every hour.

    It solves the problem of `add_assessor`, and reports that problem's binaries. Solvers are poor at finding
    a first point that a network accepts, so one is found from the network's tangents, without its binaries.
    If that is already within the gap of a valid bound, the search ends there.
    """
    check_unit_commitment(uc)
    day = uc.formulate(renewable, load, **inputs)
    clock = Clock(settings)
    model = encode_assessor(
        assessor, day.on, day.net_renewable, day.renewable, margin, hard=True, clock=clock
    )
    if model.encoding is None or not model.encoding.binaries:
        report = solve_from_rounding(constrained(day.problem, model.constraints()), day.on, clock)
    else:
        report = solve_from_tangents(day, model, Tangents(assessor, margin), clock)
    return day.schedule(replace(report, seconds=clock.elapsed))
