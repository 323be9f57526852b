"""Stability-constrained unit commitment: under an assessor, under the true criterion, and as a repair."""

import copy
import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import nn

from lapso_torch.exact import MilpReport, MilpSettings, MilpStatus, solve_milp
from lapso_torch.exact.milp.rounding import solve_from_rounding
from lapso_torch.exact.milp.settings import Clock
from lapso_torch.grid.tables import Flags, Floats
from lapso_torch.operations.commitment import CommitmentProblem, Schedule, UnitCommitment
from lapso_torch.stability.constraints import MARGIN, EncodedAssessor, constrained, encode_assessor
from lapso_torch.stability.cuts import Cuts
from lapso_torch.stability.outer import OuterApproximation
from lapso_torch.stability.reference import solve_with_gscr
from lapso_torch.stability.strength import check_limit, gscr

_START_SHARE = 0.7  # of the time limit, at most, goes into finding a start for the full encoding


def exact_schedule(
    uc: UnitCommitment, renewable: Any, load: Any, limit: float, settings: MilpSettings | None = None
) -> Schedule:
    """The cheapest schedule with gSCR ≥ `limit` in every hour. The arrays are (hours, n), in MW."""
    day = uc.formulate(renewable, load)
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
    if (gscr(uc.grid, schedule.on, schedule.net_renewable) >= check_limit(limit)).all():
        return schedule
    day = uc.formulate(schedule.renewable, schedule.load)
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
) -> Schedule:
    """The cheapest schedule whose logit is at most −margin in every hour.

    It solves the problem of `add_assessor`, and reports that problem's binaries. Solvers are poor at finding
    a first point that a network accepts, so one is found from the network's tangents, without its binaries.
    If that is already within the gap of a valid bound, the search ends there.
    """
    day = uc.formulate(renewable, load)
    clock = Clock(settings or MilpSettings())
    model = encode_assessor(assessor, day.on, day.net_renewable, day.renewable, margin, hard=True)
    if model.encoding is None or not model.encoding.binaries:
        report = solve_from_rounding(constrained(day.problem, model.constraints()), day.on, clock)
    else:
        report = _solve_from_tangents(
            day, model, _Tangents(copy.deepcopy(assessor).cpu().double(), margin), clock
        )
    return day.schedule(replace(report, seconds=clock.elapsed))


def _solve_from_tangents(
    day: CommitmentProblem, model: EncodedAssessor, tangents: "_Tangents", clock: Clock
) -> MilpReport:
    assert model.encoding is not None
    relaxed = constrained(day.problem, model.relaxation)
    search = OuterApproximation(
        relaxed, day.on, day.net_renewable, tangents, Clock(clock.share(_START_SHARE))
    )
    first = search.run(0.0 if model.has_hull else 0.01)
    # A network is not convex, so its tangents prove nothing: only the bound from before them holds.
    first = replace(first, bound=search.uncut_bound, binaries=first.binaries + model.encoding.binaries)
    if first.has_solution and first.gap <= clock.settings.gap:
        return replace(first, status=MilpStatus.OPTIMAL)
    start = search.best | model.encoding.start_at(model.features.value) if search.best else None
    full = solve_milp(constrained(day.problem, model.constraints()), clock.share(1), start=start)
    bound = float(np.fmax(first.bound, full.bound))
    if search.best and not full.objective <= first.objective and full.status is not MilpStatus.OPTIMAL:
        for variable, value in search.best.items():
            variable.save_value(value)
        full = replace(first, status=MilpStatus.BEST_FOUND)
    full = replace(full, bound=min(bound, full.objective) if full.has_solution else math.nan)
    return replace(full, status=MilpStatus.OPTIMAL) if full.gap <= clock.settings.gap else full


@dataclass(frozen=True)
class _Tangents:
    network: nn.Module
    margin: float

    def broken(self, on: Floats, output: Floats) -> Flags:
        return self._excess(on, output)[0] > 1e-6

    def cuts(self, on: Floats, output: Floats) -> Cuts:
        excess, slope = self._excess(on, output)
        hours = np.flatnonzero(excess > 0)
        constant = (slope * np.hstack([on, output])).sum(axis=1) - excess - 1e-5
        return Cuts(slope[hours, on.shape[1] :], -slope[hours, : on.shape[1]], constant[hours], hours)

    def safe_output(self, on: Floats, output: Floats) -> None:
        return None

    def _excess(self, on: Floats, output: Floats) -> tuple[Floats, Floats]:
        with torch.inference_mode(False), torch.enable_grad():
            features = torch.tensor(np.hstack([on, output]), requires_grad=True)
            logits = self.network(features).reshape(-1)
            return logits.detach().numpy() + self.margin, torch.autograd.grad(logits.sum(), features)[
                0
            ].numpy()
