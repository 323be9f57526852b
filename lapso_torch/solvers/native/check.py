"""The KKT check of `solvers.optimality`, on a block, against the problem as it was stated."""

import numpy as np

from lapso_torch.solvers.native.block import Block, Rows, evaluate
from lapso_torch.solvers.native.lanes import WIDTH, Lanes, lanes_above, larger, magnitude, splat
from lapso_torch.solvers.native.structs import Vectors, compiled, inlined, vectors
from lapso_torch.solvers.optimality import FLOOR

# Stricter than for the library solvers, because here a refusal only costs time.
_TOLERANCE = 1e-9


@inlined
def _residual(rows: Rows, i: int, slots: Vectors) -> tuple[Lanes, Lanes]:
    """A row's value, and the sum of its terms' sizes."""
    value, terms = splat(0.0), splat(0.0)
    for e in range(rows.start[i], rows.start[i + 1]):
        term = rows.value[e] * slots[rows.slot[e]]
        value += term
        terms += magnitude(term)
    return value, terms


@compiled
def check(block: Block) -> int:
    """Fill in `objective`, and return a bit for each lane that fails.

    Multipliers of inequalities are not negative by construction. NaN anywhere reaches the gap.
    """
    model, slots = block.model, block.slots
    x, z = vectors(slots, model.primal), vectors(slots, model.dual)
    primal_size = dual_size = reach = dual_excess = splat(0.0)
    objective = gap = paid = terms_paid = splat(0.0)
    for j in range(model.n_variables):
        gradient, terms = _residual(model.gradient, j, slots)
        scale, size = model.column_scale[j], magnitude(x[j])
        dual_excess = larger((magnitude(gradient) - _TOLERANCE * terms) * scale, dual_excess)
        dual_size = larger(terms * scale, dual_size)
        equilibrated = size * (1 / scale)
        primal_size = larger(equilibrated, primal_size)
        reach += equilibrated
        share = x[j] * evaluate(model.mean_gradient, j, slots)
        objective += share
        paid += magnitude(share)
        gap += size * magnitude(gradient)
        terms_paid += size * terms
    terms_paid += FLOOR * dual_size * reach

    failed = lanes_above(dual_excess, _TOLERANCE * FLOOR * dual_size)
    floor = FLOOR * primal_size
    for i in range(model.n_rows):
        excess, terms = _residual(model.excess, i, slots)
        terms += floor * model.row_unit[i]
        failed |= lanes_above(magnitude(excess) if i < model.n_equalities else excess, _TOLERANCE * terms)
        gap += magnitude(z[i] * excess)
        terms_paid += magnitude(z[i]) * terms

    for k in range(model.n_parameters + 1):
        objective += model.offset[k] * slots[k]
    block.objective[0] = objective
    allowed = _TOLERANCE * (paid + FLOOR * terms_paid)
    finite = lanes_above(np.inf, gap + allowed)
    return failed | lanes_above(gap, allowed) | (finite ^ (2**WIDTH - 1))
