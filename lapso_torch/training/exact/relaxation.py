"""Lower bounds that hold for every head, however far beyond the clamp its forecasts go."""

import math
from itertools import combinations

import cvxpy as cp
import numpy as np

from lapso_torch.exact import MilpSettings
from lapso_torch.exact.milp.solve import solve_unchecked
from lapso_torch.training.exact.descent import Regularizer
from lapso_torch.training.exact.head import HeadFamily
from lapso_torch.training.exact.objective import Objective
from lapso_torch.training.exact.space import HeadSpace

MOST_ENTRIES, _MOST_CIRCUITS = 48, 1000


def cost_floor(space: HeadSpace, objective: Objective, settings: MilpSettings) -> float:
    """What no forecast can beat: the cost if the first stage could take any feasible decision."""
    forecast = cp.Variable(space.family.base.shape, bounds=list(space.ranges.allowed))
    cost, constraints = objective.relaxed(forecast)
    bound = solve_unchecked(cp.Problem(cp.Minimize(cost), constraints), settings).bound
    return -math.inf if math.isnan(bound) else bound


def program_over_all_heads(
    space: HeadSpace, objective: Objective, regularizer: Regularizer, most_penalty: float
) -> tuple[cp.Problem, cp.Expression] | None:
    """A program over all clamp patterns and its forecast, or None if there are too many.

    No big M holds for how far a head goes beyond the clamp. So the heads are described by the linear
    dependencies among an output's forecasts, which need only the clamp's own limits. `most_penalty` is the
    highest pull that the best head can pay.
    """
    family, ranges = space.family, space.ranges
    if family.base.size > MOST_ENTRIES or not ranges.is_complete:
        return None
    lower, upper = (end.ravel() for end in ranges.limits)
    coefficients, forecast = cp.Variable(len(family)), cp.Variable(lower.size, bounds=[lower, upper])
    below, above = (cp.Variable(lower.size, boolean=True) for _ in range(2))
    under, over = (cp.Variable(lower.size, nonneg=True) for _ in range(2))
    constraints = [
        forecast + over - under == family.base.ravel() + family.effects @ coefficients,
        forecast - lower <= cp.multiply(upper - lower, 1 - below),
        upper - forecast <= cp.multiply(upper - lower, 1 - above),
        below <= 1.0 * (ranges.limits[0] <= ranges.clamp[0]).ravel(),
        above <= 1.0 * (ranges.limits[1] >= ranges.clamp[1]).ravel(),
    ]
    circuits = _circuits(family)
    if len(circuits):
        # circuit·(unclamped forecast − base) = 0, so clamping must explain any excess of the clamped one.
        rising, falling = circuits > 0, circuits < 0
        level = circuits @ family.base.ravel()
        most = (circuits * np.where(rising, upper, lower)).sum(1) - level
        clamps = (1.0 * rising) @ below + (1.0 * falling) @ above
        constraints.append(circuits @ forecast - level <= cp.multiply(most.clip(0), clamps))
    if regularizer.strength and math.isfinite(most_penalty):
        head, step = family.head, (max(most_penalty, 0.0) / regularizer.strength) ** (1 / regularizer.norm)
        reach = step * (
            np.linalg.norm(head.features, np.inf if regularizer.norm == 1 else 2, 1)[:, None] * head.scale
        )
        reach, base = np.abs(reach).ravel(), family.base.ravel()
        constraints += [
            under <= cp.multiply((lower - base + reach).clip(0), below),
            over <= cp.multiply((base + reach - upper).clip(0), above),
        ]
    shaped = cp.reshape(forecast, family.base.shape, order="C")
    master = objective.master(shaped)
    total = master.cost + regularizer.expression(family.steps @ coefficients)
    return cp.Problem(cp.Minimize(total), constraints + master.constraints), shaped


def _circuits(family: HeadFamily) -> np.ndarray:
    """Each minimal dependency among an output's forecasts as a row, in both signs, if they are few."""
    effects, outputs = family.effects.toarray(), len(family.head.weights)
    entries = [np.arange(k, len(effects), outputs) for k in range(outputs)]
    sizes = [int(np.linalg.matrix_rank(effects[own])) + 1 for own in entries]
    rows = []
    if sum(math.comb(len(own), size) for own, size in zip(entries, sizes, strict=True)) <= _MOST_CIRCUITS:
        for own, size in zip(entries, sizes, strict=True):
            for chosen in map(list, combinations(own, size)):
                row = np.zeros(len(effects))
                row[chosen] = np.linalg.svd(effects[chosen])[0][:, -1]
                rows += [row, -row]
    circuits = np.array(rows).reshape(-1, len(effects))
    return np.where(np.abs(circuits) > 1e-12, circuits, 0.0)
