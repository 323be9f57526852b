"""The chain as a user might write it for themselves: dense PTDF rows in two plain `ProblemLayer`s."""

import cvxpy as cp
import numpy as np
import torch

import lapso_torch as lt


def ptdf_chain(grid, backend):
    units, plants, loads, network = grid.generators, grid.renewables, grid.loads, grid.network
    rated = np.isfinite(grid.branches.rating)
    ptdf, rating = network.ptdf[rated], grid.branches.rating[rated]

    def stage(generation, constraints, cost):
        renewable, load = cp.Parameter(len(plants), name="renewable"), cp.Parameter(len(loads), name="load")
        curtail, shed = cp.Variable(len(plants), nonneg=True), cp.Variable(len(loads), nonneg=True)
        flow = (
            ptdf[:, units.bus] @ generation
            + ptdf[:, plants.bus] @ (renewable - curtail)
            - ptdf[:, loads.bus] @ (load - shed)
            + ptdf @ network.fixed_injection
        )
        supply = cp.sum(generation) + cp.sum(renewable - curtail) + network.fixed_injection.sum()
        constraints += [supply == cp.sum(load - shed), flow <= rating, flow >= -rating]
        constraints += [curtail <= renewable, shed <= load]
        cost += loads.c_shed @ shed + plants.c_curtail @ curtail
        return lt.ProblemLayer(cp.Problem(cp.Minimize(cost), constraints), backend=backend)

    pg, dump = cp.Variable(len(units), name="pg"), cp.Variable(len(units), nonneg=True)
    dump_price = 10 * max(loads.c_shed.max(), plants.c_curtail.max())
    cost = units.c1 @ pg + dump_price * cp.sum(dump)
    if units.c2.any():
        cost += units.c2 @ cp.square(pg)
    dp = stage(pg - dump, [pg >= units.pmin, pg <= units.pmax, dump <= pg], cost)

    plan = cp.Parameter(len(units), name="pg")
    up, down, store = (cp.Variable(len(units), nonneg=True) for _ in range(3))
    limits = [up <= units.up_max, up <= units.pmax - plan, down <= units.down_max, down <= plan - units.pmin]
    cost = units.c1 @ (up - down) + units.c_up @ up + units.c_down @ down + units.c_store @ store
    if units.c2.any():
        cost += units.c2 @ cp.square(up - down) + cp.multiply(2 * units.c2, plan) @ (up - down)
    rd = stage(plan + up - down - store, [*limits, store <= plan + up - down], cost)

    def paid(first, second):
        c1, c2 = (torch.as_tensor(c, device=first["pg"].device) for c in (units.c1, units.c2))
        return first["pg"] @ c1 + first["pg"].square() @ c2 + second.objective

    return lt.DecisionChain(dp, rd, cost=paid, reduction="none")
