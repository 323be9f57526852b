"""Generator cost curves: their values, their slopes and their linear approximations."""

import numpy as np

from lapso_torch.grid.tables import Columns, Floats


def cost_at(generators: Columns, segments: Columns, power: Floats) -> Floats:
    """Evaluate each unit's cost curve at `power`, without its no-load cost."""
    owner = segments["generator"]
    cost = (generators["c2"] * power + generators["c1"]) * power
    cost[owner] = -np.inf
    np.maximum.at(cost, owner, segments["slope"] * power[owner] + segments["intercept"])
    return cost


def mean_marginal_cost(generators: Columns, segments: Columns) -> Floats:
    """Compute the slope of each unit's cost curve along the chord from pmin to pmax."""
    pmin, pmax = generators["pmin"], generators["pmax"]
    slope = generators["c1"] + generators["c2"] * (pmin + pmax)
    top = np.where(pmax > pmin, pmax, pmin + 1)
    rise = cost_at(generators, segments, top) - cost_at(generators, segments, pmin)
    owner = segments["generator"]
    slope[owner] = (rise / (top - pmin))[owner]
    return slope


def highest_marginal_cost(generators: Columns, segments: Columns) -> float:
    """Find the steepest slope, up or down, of any unit in service between its limits."""
    live = generators["in_service"].astype(bool)
    ends = [generators["c1"] + 2 * generators["c2"] * generators[limit] for limit in ("pmin", "pmax")]
    slopes = np.concatenate([ends[0][live], ends[1][live], segments["slope"][live[segments["generator"]]]])
    return float(np.abs(slopes).max(initial=0))


def linear_costs(generators: Columns, segments: Columns) -> Columns:
    """Return the cost columns that replace each curve, piecewise or not, by its mean marginal cost."""
    slope = mean_marginal_cost(generators, segments)
    # A piecewise curve holds its own constant, which must not get lost with the segments.
    constant = cost_at(generators, segments, generators["pmin"]) - slope * generators["pmin"]
    piecewise = np.isin(np.arange(len(slope)), segments["generator"])
    no_load = generators["no_load"] + np.where(piecewise, constant, 0)
    return {"c1": slope, "c2": np.zeros(len(slope)), "no_load": no_load}
