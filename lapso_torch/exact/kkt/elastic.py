"""Proving guessed bounds on multipliers, by a small mixed-integer program."""

from dataclasses import replace

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from lapso_torch.exact.kkt.bounds import KktBounds
from lapso_torch.exact.kkt.follower import encode, feasible
from lapso_torch.exact.kkt.system import KktSystem
from lapso_torch.exact.milp.settings import MilpSettings
from lapso_torch.exact.milp.solve import solve_unchecked
from lapso_torch.program.form import StandardForm

_MOST_LIMITS_TO_PROVE = 64
_PROOF = MilpSettings(gap=0.0, options={"mip_max_nodes": 2000})


def prove_guess(form: StandardForm, proved: KktBounds, guessed: KktBounds) -> bool:
    """Try to prove guessed bounds on the couplings' multipliers, for the hull of all samples, in place.

    Let each coupling be broken, at its bound as the price. That *elastic* problem has multipliers within
    the bounds by construction. If none of its optima breaks anything, they are the follower's optima, with
    those multipliers. Its optima form a connected set, so it is enough to look for a breach of at most 1.

    That leaves room for other multipliers beyond the bounds. The optimal ones form a convex set, so there are
    none if no multiplier of the elastic problem reaches its bound, which is the test if all must be admitted.
    """
    system, at = proved.system, proved.system.columns
    if len(system.side) > _MOST_LIMITS_TO_PROVE:
        return False
    lowest, highest = (end[:, system.couplings] for end in (guessed.lower, guessed.upper))
    was_open = np.isinf(proved.upper - proved.lower)[:, system.couplings].any(0)
    # Of a guess only its own value holds for every sample; a proved end is widened so that it never ties.
    prices = np.stack([2 * highest.max(0).clip(0) + 1, 1 - 2 * lowest.min(0).clip(None, 0)])
    elastic = _elastic(system, prices)
    hull = proved.lower[:, at.t].min(0)[None, :-1], proved.upper[:, at.t].max(0)[None, :-1]
    bounds = KktBounds(elastic, *elastic.box(*hull))
    breach = slice(elastic.columns.x.stop - prices.size, elastic.columns.x.stop)
    bounds.upper[:, breach] = 1.0
    bounds.propagate()
    bounds.tighten()
    if not bounds.finite:
        return False
    follower = encode(bounds)
    constraints = [*follower.constraints, *feasible(form, follower.theta)[1]]
    failure = cp.sum(follower.unknowns[:, breach])
    if system.all_duals:  # a breach's reduced cost is 0 just where the coupling's multiplier is at its bound
        reduced_cost, reached = follower.unknowns[0, -prices.size :], cp.Variable(prices.size, boolean=True)
        constraints.append(reduced_cost <= cp.multiply(np.tile(prices.sum(0), 2), 1 - reached))
        failure += cp.sum(reached)
    report = solve_unchecked(cp.Problem(cp.Maximize(failure), constraints), _PROOF)
    if not (report.has_solution and report.bound <= 1e-5 and report.objective <= 1e-5):
        return False
    # What is proved is the prices, so they become the bounds.
    guessed.lower[:], guessed.upper[:] = proved.lower, proved.upper
    columns = system.couplings[was_open]
    guessed.upper[:, columns] = np.minimum(guessed.upper[:, columns], prices[0, was_open])
    guessed.lower[:, columns] = np.maximum(guessed.lower[:, columns], -prices[1, was_open])
    guessed.propagate()
    return True


def _elastic(system: KktSystem, prices: np.ndarray) -> KktSystem:
    """Each row becomes row·x − over + under, with over, under ≥ 0 at `prices`, (2, rows)."""
    (k, n), extra = system.rows.shape, prices.size
    cost = np.zeros((extra, system.cost.shape[1]))
    cost[:, -1] = prices.ravel()
    return replace(
        system,
        hessian=sp.block_diag([system.hessian, sp.csr_array((extra, extra))], format="csr"),
        cost=sp.vstack([system.cost, sp.csr_array(cost)], format="csr"),
        rows=sp.hstack([system.rows, -sp.eye_array(k), sp.eye_array(k)], format="csr"),
        target=np.append(system.target + extra * (system.target >= n), n + np.arange(extra)),
        side=np.append(system.side, -np.ones(extra)),
        level=sp.vstack([system.level, sp.csr_array(cost.shape)], format="csr"),
        source=np.append(system.source, -np.ones(extra, dtype=int)),
        equality=np.append(system.equality, np.zeros(extra, dtype=bool)),
    )
