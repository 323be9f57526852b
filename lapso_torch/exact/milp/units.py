"""Solving in units of order 1, since a solver's tolerances are absolute.

An encoding knows the size of the variables that it hands out, and notes it with `with_unit`. The units of the
caller's own variables, constraints and objective then follow from the rows that they share with those.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from lapso_torch.exact.milp.program import Program, columns_of
from lapso_torch.program.scaling import power_of_two, scaled

_NOTE = "_lapso_torch_unit"
_TINY_COST, _HUGE_COST = 1e-3, 2.0**20
_NEAR = 16.0  # a unit within this factor of 1 is left as 1


class Units(NamedTuple):
    """The user's variables and objective are the scaled program's times these."""

    columns: np.ndarray
    cost: float


def with_unit(variable: cp.Variable, unit: Any = 1.0) -> cp.Variable:
    """Note that `variable / unit` suits a solver's tolerances. Units are powers of two."""
    setattr(variable, _NOTE, np.broadcast_to(unit, variable.shape))
    return variable


def link(variable: cp.Expression, inner: cp.Expression, unit: np.ndarray, shift: Any = 0.0) -> cp.Constraint:
    """The constraint variable = shift + unit·inner, with no coefficient below 1 for a solver to drop."""
    row = np.minimum(unit, 1.0)
    return cp.multiply(1 / row, variable) == cp.multiply(unit / row, inner) + shift / row


def noted_units(problem: cp.Problem, data: dict[str, Any], chain: Any) -> np.ndarray:
    """For each column its noted unit, or NaN."""
    units = np.full(data[cp.settings.PARAM_PROB].x.size, np.nan)
    noted = [variable for variable in problem.variables() if hasattr(variable, _NOTE)]
    for variable, columns in columns_of(noted, data, chain).items():
        units[columns] = getattr(variable, _NOTE).ravel(order="F")
    return units


def in_units(program: Program, noted: np.ndarray) -> tuple[Program, Units]:
    """The same program, scaled. Without a noted unit, only an objective of tiny costs is."""
    columns, is_encoding = np.ones(len(noted)), not np.isnan(noted).all()
    if is_encoding:
        program, columns = _with_scaled_rows(program, noted)
    cost = program.cost * columns
    largest, unit = np.abs(cost).max(initial=0.0), 1.0
    if 0 < largest < (1 if is_encoding else _TINY_COST):
        unit = float(power_of_two(largest))
    elif is_encoding and largest > _HUGE_COST:
        unit = float(power_of_two(max(np.abs(cost[cost != 0]).min(), largest / _HUGE_COST)))
    return replace(program, cost=cost / unit, offset=program.offset / unit), Units(columns, unit)


def _with_scaled_rows(program: Program, noted: np.ndarray) -> tuple[Program, np.ndarray]:
    continuous = ~np.isin(np.arange(len(noted)), program.whole)
    moving = continuous & (program.lower < program.upper)
    linear = abs(scaled(program.matrix[: program.linear], np.ones(program.linear), 1.0 * moving))
    units = _spread(linear, noted, continuous)
    if program.cones:
        program = _with_balanced_cones(program, np.where(continuous, np.nan_to_num(units), 1.0))
        units = _spread(linear, _from_cones(program, units), continuous)
    units = np.where(continuous, np.nan_to_num(units, nan=1.0), 1.0)
    # By the continuous variables, so that neither a big M nor a constant loosens its row.
    sizes = _largest(program.matrix, units * moving)
    sizes = np.where(sizes > 0, sizes, _largest(program.matrix, units))
    rows = 1 / _unit_for(sizes)
    rows[program.linear :] = 1
    bounds = {"lower": program.lower / units, "upper": program.upper / units}
    return replace(
        program, matrix=scaled(program.matrix, rows, units), rhs=rows * program.rhs, **bounds
    ), units


def _spread(sizes: sp.csr_array, units: np.ndarray, continuous: np.ndarray) -> np.ndarray:
    """Give each further variable the unit in which its terms match those of known size beside them."""
    units, entries = units.copy(), sp.coo_array(sizes)
    while True:
        known = _largest(sizes, np.nan_to_num(units))[entries.row]
        new = (known > 0) & (entries.data > 0) & (np.isnan(units) & continuous)[entries.col]
        if not new.any():
            return units
        columns, group, counts = np.unique(entries.col[new], return_inverse=True, return_counts=True)
        units[columns] = _unit_for(
            np.exp(np.bincount(group, np.log(known[new] / entries.data[new])) / counts)
        )


def _with_balanced_cones(program: Program, units: np.ndarray) -> Program:
    """Scale w in ‖w‖² ≤ t. cvxpy writes that as ‖(1 − t, 2w)‖ ≤ 1 + t, which loses t unless w is near 1."""
    augmented = sp.csr_array(sp.hstack([program.matrix, sp.csr_array(program.rhs[:, None])]))
    sizes, parts, first = _largest(program.matrix, units), [augmented[: program.linear]], program.linear
    for size in program.cones:
        cone, unit = (
            augmented[first : first + size],
            _unit_for(sizes[first + 1 : first + size].max(initial=0)),
        )
        if size > 2 and not (cone[[0]] + cone[[1]])[:, :-1].count_nonzero():
            total, difference = cone[[0]] + cone[[1]], cone[[0]] - cone[[1]]
            unit = _unit_for(sizes[first + 2 : first + size].max())
            difference = difference / unit**2
            parts += [(total + difference) / 2, (total - difference) / 2, cone[2:] / unit]
        else:
            parts.append(cone / unit)
        first += size
    balanced = sp.vstack(parts, format="csr")
    return replace(program, matrix=balanced[:, :-1], rhs=balanced[:, [-1]].toarray()[:, 0])


def _from_cones(program: Program, units: np.ndarray) -> np.ndarray:
    """`units`, with those that bring the cones' other entries near 1."""
    sizes = _largest(sp.csr_array(program.matrix[program.linear :].T), np.ones(sum(program.cones)))
    return np.where(np.isnan(units) & (sizes > 0), 1 / _unit_for(sizes), units)


def _largest(matrix: sp.csr_array, units: np.ndarray) -> np.ndarray:
    """Each row's largest term."""
    entries, largest = sp.coo_array(matrix), np.zeros(matrix.shape[0])
    np.maximum.at(largest, entries.row, np.abs(entries.data) * units[entries.col])
    return largest


def _unit_for(sizes: np.ndarray) -> np.ndarray:
    return power_of_two(np.where((sizes > 0) & ((sizes < 1 / _NEAR) | (sizes > _NEAR)), sizes, 1.0))
