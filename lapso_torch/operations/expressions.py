"""Helpers for expressions shaped (n,) or (hours, n), which may be numbers, parameters or variables."""

from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from cvxpy.atoms.affine.affine_atom import AffAtom

from lapso_torch.program.form import OutsideStandardForm
from lapso_torch.program.polynomial import Polynomial

Expression = Any  # a cvxpy expression, or numbers in its place


def times(weights: Expression, amounts: Expression) -> Expression:
    """Each column of `amounts` times its weight."""
    if isinstance(weights, cp.Expression):
        return cp.multiply(weights, amounts)
    weights = np.broadcast_to(weights, np.shape(amounts)).astype(float)
    return cp.multiply(weights, amounts) if isinstance(amounts, cp.Expression) else weights * amounts


def total(prices: Expression, amounts: Expression) -> cp.Expression:
    """The sum of price × amount over all entries."""
    return cp.sum(times(prices, amounts)) if np.size(amounts) else cp.Constant(0.0)


def selection(rows: np.ndarray, count: int) -> sp.csr_array:
    """(len(rows), count): sends column k of what it multiplies to column rows[k]."""
    return sp.csr_array((np.ones(len(rows)), (np.arange(len(rows)), rows)), shape=(len(rows), count))


def at_least(amount: cp.Expression, limit: Expression) -> list[cp.Constraint]:
    """The constraint amount ≥ limit, left out for each column whose limit is infinite."""
    return [part >= end for part, end in _limited(amount, limit)]


def at_most(amount: cp.Expression, limit: Expression) -> list[cp.Constraint]:
    """The constraint amount ≤ limit, left out for each column whose limit is infinite."""
    return [part <= end for part, end in _limited(amount, limit)]


def _limited(amount: cp.Expression, limit: Expression) -> list[tuple[cp.Expression, Expression]]:
    if isinstance(limit, cp.Expression):
        return [(amount, limit)]
    if limit is None or (amount.size and np.isinf(limit).all()):
        return []
    ends = np.broadcast_to(limit, amount.shape).astype(float)
    if not np.isinf(ends).any():
        return [(amount, ends)]
    columns = np.flatnonzero(~np.isinf(ends).reshape(-1, ends.shape[-1]).all(0))
    return [(amount @ selection(columns, amount.shape[-1]).T, ends[..., columns])]


def as_polynomial(cost: cp.Expression, name: str) -> tuple[cp.Expression, list[cp.Constraint]]:
    """A convex cost as a linear or quadratic one, with the constraints on its epigraph variables.

    Both are equal at an optimum, so that the cost can be read off a solution. Their names begin with `name`.
    """
    if cost.is_affine():
        return cost, []
    epigraphs: list[cp.Constraint] = []

    def lifted(node: Any) -> cp.Expression:  # cvxpy's annotations give an expression no `args`
        if node.is_affine():
            return node
        if node.is_pwl() and not isinstance(node, AffAtom):
            bound = cp.Variable(node.shape, name=f"{name}_{len(epigraphs)}")
            epigraphs.append(bound >= node if node.is_convex() else bound <= node)
            return bound
        return node.copy([lifted(argument) for argument in node.args])

    quadratic = lifted(cost)
    if quadratic.is_convex() and quadratic.is_quadratic() and _has_fixed_curvature(quadratic):
        return quadratic, epigraphs
    bound = cp.Variable(name=name)
    return bound, [bound >= cost]


def _has_fixed_curvature(cost: cp.Expression) -> bool:
    if cost.is_affine() or not cost.parameters():
        return True
    try:
        _ = Polynomial(cost).terms
    except OutsideStandardForm:
        return False
    return True
