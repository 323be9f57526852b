"""Valid inequalities that give each hour nearly the convex hull of what a criterion accepts.

A network's usual encoding says little until a solver has branched on its ReLUs, and with ten such hours the
search trees multiply. On a small grid the accepted set can be mapped instead: for each hour and commitment,
its vertices give the exact reach of net output in any direction.
"""

from typing import NamedTuple

import cvxpy as cp
import numpy as np
from torch import nn

from lapso_torch.exact.milp.settings import Clock
from lapso_torch.exact.network.graph import NetworkGraph
from lapso_torch.exact.network.regions import Vertices, level_set_vertices
from lapso_torch.exact.network.trace import trace_network
from lapso_torch.grid.tables import Floats, Ints
from lapso_torch.stability.cuts import Cuts
from lapso_torch.stability.strength import every_commitment

MAX_INPUTS = 11  # generators and plants together: an hour's box has 2 to this power corners
MAX_UNITS = 64
_DIRECTION_STEPS = 16  # directions are rounded to this lattice, so that commitments share them
_SLACK = 1e-6  # of logit: covers rounding in the vertices


class Hull(NamedTuple):
    constraints: list[cp.Constraint]
    open_hours: Ints  # the hours that these do not settle, and that still need the network's encoding


def commitment_hull(
    network: nn.Module,
    on: cp.Expression,
    output: cp.Expression,
    available: Floats,
    level: float,
    clock: Clock,
) -> Hull:
    """Constraints that every point with a binary commitment and a logit of at most `level` meets."""
    (hours, generators), plants = on.shape, output.shape[1]
    if generators + plants > MAX_INPUTS:
        return Hull([], np.arange(hours))
    graph, _ = trace_network(
        network, np.zeros(generators + plants), np.append(np.ones(generators), available.max(axis=0))
    )
    if graph.size - graph.inputs > MAX_UNITS or len(graph.output) != 1:
        return Hull([], np.arange(hours))
    patterns = every_commitment(generators)
    lower = np.hstack([patterns, np.zeros((len(patterns), plants))])

    constraints: list[cp.Constraint] = []
    is_open = np.ones(hours, dtype=bool)
    distinct, kind = np.unique(available, axis=0, return_inverse=True)  # the night's hours are all alike
    for number, most in enumerate(distinct):
        if clock.left <= 0:  # the other hours stay open
            break
        vertices = level_set_vertices(
            graph, lower, lower + np.append(np.zeros(generators), most), level + _SLACK
        )
        if vertices is None:
            continue
        accepted = vertices.on_level | (vertices.output <= level + _SLACK)
        alike, possible = np.flatnonzero(kind == number), np.unique(vertices.box[accepted])
        if not possible.size:  # the encoding will show the problem to be infeasible
            continue
        is_open[alike] = vertices.on_level.any()
        if accepted.all():
            continue
        directions = _directions(graph, vertices, most) if vertices.on_level.any() else np.zeros((0, plants))
        heights = vertices.points[:, generators:] @ directions.T
        reach = np.array([heights[accepted & (vertices.box == box)].max(axis=0) for box in possible])
        constraints += _within_reach(on[alike], output[alike], patterns[possible], directions, reach)
    return Hull(constraints, np.flatnonzero(is_open))


def hull_of_cuts(
    cuts: Cuts, on: cp.Expression, output: cp.Expression, available: Floats
) -> list[cp.Constraint]:
    """The same for cuts made at each commitment and hour; their `point` is commitment·hours + hour."""
    patterns, constraints = every_commitment(on.shape[1]), []
    pattern, hour = np.divmod(cuts.point, len(available))
    room = cuts.constant + (cuts.support * patterns[pattern]).sum(axis=1)
    for row in np.unique(hour):
        own, most = hour == row, available[row]
        weights = cuts.weights[own]
        directions = _rounded(weights)
        # The most of direction·p with weights·p ≤ room and 0 ≤ p ≤ most, as the least value of its dual,
        # whose multiplier is one of the ratios direction/weights. Axes: cut, direction, multiplier, plant.
        prices = directions / np.maximum(weights[:, None], 1e-6)
        surplus = np.maximum(directions[:, None] - prices[..., None] * weights[:, None, None], 0)
        reach = np.tile(directions @ most, (len(patterns), 1))
        np.minimum.at(reach, pattern[own], (prices * room[own, None, None] + surplus @ most).min(axis=2))
        constraints += _within_reach(on[[row]], output[[row]], patterns, directions, reach)
    return constraints


def _within_reach(
    on: cp.Expression, output: cp.Expression, patterns: Floats, directions: Floats, reach: Floats
) -> list[cp.Constraint]:
    """The commitment is one of `patterns`, and under pattern k, directions·output ≤ reach[k]."""
    choice = cp.Variable((on.shape[0], len(patterns)), nonneg=True)  # whole wherever the commitment is
    chosen: list[cp.Constraint] = [cp.sum(choice, axis=1) == 1, choice @ patterns == on]
    return [*chosen, output @ directions.T <= choice @ reach] if len(directions) else chosen


def _rounded(normals: Floats) -> Floats:
    normals = normals / np.maximum(np.abs(normals).max(axis=1, keepdims=True), 1e-300)
    return np.unique(np.round(normals * _DIRECTION_STEPS) / _DIRECTION_STEPS, axis=0)


def _directions(graph: NetworkGraph, vertices: Vertices, most: Floats) -> Floats:
    """The boundary's normals where each commitment reaches it by curtailing mostly one plant."""
    plants = len(most)
    points, box = vertices.points[vertices.on_level], vertices.box[vertices.on_level]
    effort = (most - points[:, -plants:]) @ (1 - 0.7 * np.eye(plants))
    nearest = np.concatenate([points[box == k][effort[box == k].argmin(axis=0)] for k in np.unique(box)])
    nudged = nearest[:, None] + 1e-4 * np.eye(graph.inputs)[-plants:]
    logits = (graph.output.at(graph.atoms_at(x.reshape(-1, graph.inputs))) for x in (nudged, nearest))
    return _rounded(next(logits).reshape(-1, plants) - next(logits))
