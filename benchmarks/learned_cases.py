"""Five problems with learned matrices, each stated in cvxpy and as the peers' matrices."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import cvxpy as cp
import numpy as np
import torch

import lapso_torch as lt


class Matrices(NamedTuple):
    """minimize ½ xᵀPx + qᵀx with A·x = b and G·x ≤ h. Any of them may have a batch axis.

    The decision is the first entries of x.
    """

    P: torch.Tensor
    q: torch.Tensor
    A: torch.Tensor
    b: torch.Tensor
    G: torch.Tensor
    h: torch.Tensor


@dataclass
class Case:
    problem: cp.Problem  # its decision is the variable named "x"
    inputs: dict[str, torch.Tensor]
    forms: dict[str, Callable[..., Matrices]]  # the ways to state it for a peer, from the inputs


def schedule(batch, shared):
    """Donti, Amos and Kolter's generator schedule: a quadratic model of the cost, and ramp limits."""
    rng, hours, ramp = np.random.default_rng(0), 24, 0.4
    x, c1 = cp.Variable(hours, name="x"), cp.Parameter(hours, name="c1")
    c2 = cp.Parameter(hours, name="c2", nonneg=True)
    problem = cp.Problem(cp.Minimize(c2 @ cp.square(x) + c1 @ x), [cp.diff(x) <= ramp, cp.diff(x) >= -ramp])
    curvature = rng.uniform(0.5, 20, hours if shared else (batch, hours))
    wanted = 2 + np.sin(np.arange(hours) * np.pi / 12) + 0.25 * rng.normal(size=(batch, hours))
    steps = _eye(hours).diff(dim=0)
    G, h = torch.cat([steps, -steps]), _full(2 * hours - 2, ramp)

    def matrices(c2, c1):
        return Matrices(torch.diag_embed(2 * c2), c1, *_no_equalities(hours), G, h)

    return Case(problem, _tensors(c2=curvature, c1=-2 * curvature * wanted), {"": matrices})


def newsvendor(batch, shared):
    """Their newsvendor, with quadratic costs. The probabilities of ten demands weight the recourse costs."""
    rng, demands = np.random.default_rng(1), np.array([1.0, 2, 3, 5, 7, 10, 13, 16, 20, 25])
    k = len(demands)
    x, short, left = cp.Variable(1, name="x"), cp.Variable(k), cp.Variable(k)
    p = cp.Parameter(k, name="p", nonneg=True)
    cost = cp.sum(10 * x + cp.square(x)) + p @ (
        30 * short + 7 * cp.square(short) + 10 * left + cp.square(left)
    )
    limits = [short >= demands - x, left >= x - demands, x >= 0, short >= 0, left >= 0]
    one, zero = _full((k, 1), 1), _full((k, k), 0)
    G = torch.cat(
        [torch.cat([-one, -_eye(k), zero], 1), torch.cat([one, zero, -_eye(k)], 1), -_eye(2 * k + 1)]
    )
    h = torch.tensor(np.concatenate([-demands, demands, np.zeros(2 * k + 1)]))

    def matrices(p):
        sure = torch.ones_like(p[:, :1])
        P, q = torch.cat([2 * sure, 14 * p, 2 * p], 1), torch.cat([10 * sure, 30 * p, 10 * p], 1)
        return Matrices(torch.diag_embed(P), q, *_no_equalities(2 * k + 1), G, h)

    assert not shared, "the probabilities are the only input"
    inputs = {"p": torch.tensor(rng.normal(size=(batch, k))).softmax(1)}
    return Case(cp.Problem(cp.Minimize(cost), limits), inputs, {"": matrices})


def battery(batch, shared):
    """Their battery arbitrage over 24 hours, with a learned charging efficiency."""
    rng, hours = np.random.default_rng(2), 24
    x, discharge, level = cp.Variable(hours, name="x"), cp.Variable(hours), cp.Variable(hours)
    price, efficiency = cp.Parameter(hours, name="price"), cp.Parameter(name="efficiency")
    wear = 0.1 * cp.sum_squares(level - 0.5) + 0.05 * (cp.sum_squares(x) + cp.sum_squares(discharge))
    limits = [level == cp.hstack([0.5, level[:-1]]) + efficiency * x - discharge]
    limits += [x >= 0, x <= 0.5, discharge >= 0, discharge <= 0.2, level >= 0, level <= 1]
    eye, sums = _eye(hours), _full((hours, hours), 1).tril()
    most = torch.cat([_full(hours, 0.5), _full(hours, 0.2), _full(hours, 1)])
    P = torch.cat([_full(2 * hours, 0.1), _full(hours, 0.2)]).diag()

    def with_levels(price, efficiency):
        charged = efficiency[..., None, None] * eye
        A = _side_by_side(-charged, eye, eye - _eye(hours + 1)[:-1, 1:])
        q = torch.cat([price, -price, torch.full_like(price, -0.1)], 1)
        return Matrices(P, q, A, 0.5 * eye[0], *_bounds(0 * most, most))

    def condensed(price, efficiency):
        rise = _side_by_side(efficiency[..., None, None] * sums, -sums)
        G, h = _bounds(_full(2 * hours, 0), most[: 2 * hours])
        G = _side_by_side(G.T, rise.mT, -rise.mT).mT
        hessian, q = 0.1 * _eye(2 * hours) + 0.2 * rise.mT @ rise, torch.cat([price, -price], 1)
        return Matrices(hessian, q, *_no_equalities(2 * hours), G, torch.cat([h, _full(2 * hours, 0.5)]))

    prices = 0.6 + 0.25 * np.sin(np.arange(hours) * np.pi / 12) + 0.08 * rng.normal(size=(batch, hours))
    inputs = _tensors(price=prices, efficiency=0.9 if shared else rng.uniform(0.8, 0.95, batch))
    problem = cp.Problem(cp.Minimize(price @ (x - discharge) + wear), limits)
    return Case(problem, inputs, {"with levels": with_levels, "condensed": condensed})


def portfolio(batch, shared):
    """Markowitz's long-only portfolio of 50 assets, with a learned covariance."""
    rng, n = np.random.default_rng(3), 50
    x, mean = cp.Variable(n, name="x"), cp.Parameter(n, name="mean")
    covariance = cp.Parameter((n, n), name="covariance", PSD=True)
    problem = cp.Problem(cp.Minimize(cp.quad_form(x, covariance) - mean @ x), [cp.sum(x) == 1, x >= 0])
    factors = 0.15 * rng.normal(size=(n, 8) if shared else (batch, n, 8))
    covariances = factors @ factors.mT + np.diag(rng.uniform(0.02, 0.1, n))

    def matrices(mean, covariance):
        return Matrices(2 * covariance, -mean, _full((1, n), 1), _full(1, 1), -_eye(n), _full(n, 0))

    return Case(
        problem, _tensors(mean=rng.normal(0.05, 0.03, (batch, n)), covariance=covariances), {"": matrices}
    )


def power_flow(batch, shared):
    """A DC optimal power flow on the IEEE 118-bus case, with quadratic costs and learned susceptances."""
    rng, grid = np.random.default_rng(4), lt.load_grid("ieee118", costs="quadratic")
    units, lines, buses = grid.generators, grid.branches, np.eye(len(grid.buses))
    at, ends = buses[:, units.bus], buses[:, lines.from_bus] - buses[:, lines.to_bus]
    nominal, most = 1 / (lines.reactance * lines.tap), units.pmax / grid.base_mva
    c1, c2 = units.c1 / 10, units.c2 * grid.base_mva / 10  # per unit, in thousands
    demands = grid.buses.demand / grid.base_mva * rng.uniform(0.7, 1.1, (batch, len(buses)))
    # Each sample can be met by running all units at one share of their capacity.
    injections = np.outer(demands.sum(1), at @ most / most.sum()) - demands
    transfer = (nominal[:, None] * ends.T) @ np.linalg.pinv(ends * nominal @ ends.T)
    rating = np.maximum(lines.rating / grid.base_mva, 1.2 * np.abs(injections @ transfer.T).max(0))

    x, angle = cp.Variable(len(units), name="x"), cp.Variable(len(buses) - 1)
    demand, susceptance = (
        cp.Parameter(len(buses), name="demand"),
        cp.Parameter(len(lines), name="susceptance"),
    )
    flow = cp.multiply(susceptance, ends[1:].T @ angle)
    limits = [at @ x - demand == ends @ flow, flow <= rating, flow >= -rating, x >= 0, x <= most]
    problem = cp.Problem(cp.Minimize(c2 @ cp.square(x) + c1 @ x), limits)
    inputs = _tensors(
        demand=demands,
        susceptance=nominal * rng.uniform(0.95, 1.05, len(lines) if shared else (batch, len(lines))),
    )
    at, ends, most, rating, c1, c2 = map(torch.tensor, (at, ends, most, rating, c1, c2))
    within, room = _bounds(0 * most, most)

    def in_angles(demand, susceptance):
        flows, none = susceptance[..., None] * ends[1:].T, _full(angle.size, 0)
        rows = _side_by_side(_full((len(lines), len(units)), 0), flows)
        G = _side_by_side(torch.nn.functional.pad(within, (0, angle.size)).T, rows.mT, -rows.mT).mT
        P, q = torch.cat([2 * c2, none]).diag(), torch.cat([c1, none])
        return Matrices(P, q, _side_by_side(at, -ends @ flows), demand, G, torch.cat([room, rating, rating]))

    def in_ptdf(demand, susceptance):
        flows = susceptance[..., None] * ends[1:].T
        ptdf = torch.linalg.solve(ends[1:] @ flows, flows.mT).mT
        rows, drawn = ptdf @ at[1:], (demand[:, None, 1:] @ ptdf.mT)[:, 0]
        h = torch.cat([room.expand(len(demand), -1), rating + drawn, rating - drawn], 1)
        G, total = _side_by_side(within.T, rows.mT, -rows.mT).mT, demand.sum(1, keepdim=True)
        return Matrices((2 * c2).diag(), c1, _full((1, len(units)), 1), total, G, h)

    return Case(problem, inputs, {"angles": in_angles, "PTDF": in_ptdf})


def _tensors(**arrays):
    return {name: torch.tensor(array, dtype=torch.float64) for name, array in arrays.items()}


def _eye(size):
    return torch.eye(size, dtype=torch.float64)


def _full(shape, value):
    return torch.tensor(np.full(shape, float(value)))


def _no_equalities(variables):
    return _full((0, variables), 0), _full(0, 0)


def _bounds(lower, upper):
    return torch.cat([_eye(len(upper)), -_eye(len(lower))]), torch.cat([upper, -lower])


def _side_by_side(*blocks):
    batch = max((block.shape[:-2] for block in blocks), key=len)
    return torch.cat([block.expand(*batch, *block.shape[-2:]) for block in blocks], -1)
