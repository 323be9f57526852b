"""The compiled twin of `optimality.Residuals.error`: a block, against the problem as it was stated."""

import numpy as np

from lapso_torch.solvers.native.block import evaluate
from lapso_torch.solvers.native.functions import compiled, inlined
from lapso_torch.solvers.native.lanes import WIDTH, Lanes, lanes_above, larger, magnitude, smaller, splat
from lapso_torch.solvers.native.model import Block
from lapso_torch.solvers.native.pairs import largest_stress, worst_pair
from lapso_torch.solvers.native.structs import advanced, reals
from lapso_torch.solvers.optimality import FLOOR, LARGEST_TERM, NOISE, ROUNDING, RUNAWAY, TOLERANCE

# Stricter than for the library solvers, because here a refusal only costs time.
_TOLERANCE = 1e-9


@compiled
def check(block: Block) -> int:
    """Return a bit for each lane that fails. Multipliers of inequalities are not negative by construction.

    On the way this differentiates the Lagrangian into `adjoint`, where the parameters' slots then hold
    the objective's slope (the envelope theorem), and it fills in `objective`.
    """
    model, stated, slots, adjoint = block.model, block.model.stated, block.slots, block.adjoint
    objective, primal_size = splat(0.0), block.input_size[0]
    for k in range(model.n_parameters + 1):
        objective += stated.offset[k] * slots[k]
        adjoint[k], block.adjoint_terms[k] = splat(stated.offset[k]), splat(0.0)
        block.terms[k] = magnitude(slots[k])
    for j in range(model.n_variables):
        at = model.primal + j
        block.terms[at] = magnitude(slots[at])
        adjoint[at] = block.adjoint_terms[at] = splat(0.0)
        primal_size = larger(block.terms[at] * (1 / stated.column_scale[j]), primal_size)
    failed, gap, gap_terms = _check_rows(block, smaller(primal_size, LARGEST_TERM))
    noise = NOISE * stated.stiffness * _level(block) if stated.stiffness > 0 else splat(0.0)

    dual_size = dual_excess = reach = paid = steepest = dearest = curviest = splat(0.0)
    for j in range(model.n_variables):
        at, scale = model.primal + j, stated.column_scale[j]
        x, size = slots[at], block.terms[at]
        cost, cost_terms = evaluate(stated.cost, j, slots)
        curve, curve_terms = evaluate(stated.hessian, j, slots)
        for e in range(stated.cost.start[j], stated.cost.start[j + 1]):
            adjoint[stated.cost.slot[e]] += stated.cost.value[e] * x
        residual = magnitude(adjoint[at] + cost + curve)
        gradient = larger(0.0, residual - noise * (1 / scale))
        terms = block.adjoint_terms[at] + cost_terms + curve_terms
        dual_excess = larger((gradient - _TOLERANCE * terms) * scale, dual_excess)
        dual_size = larger(terms * scale, dual_size)
        steepest = larger((residual + ROUNDING * terms) * scale, steepest)
        dearest = larger(cost_terms * scale, dearest)
        curviest = larger(magnitude(curve) * scale, curviest)
        paid += x * (cost + 0.5 * curve)
        reach += size * (1 / scale)
        gap += size * gradient
        gap_terms += size * terms
    block.objective[0] = objective + paid

    dual_size = smaller(dual_size, LARGEST_TERM)
    allowed = _TOLERANCE * (magnitude(paid) + FLOOR * (gap_terms + FLOOR * dual_size * reach))
    # Through a large network, a price of 0 beside ones of 1e6 is rounded by more than our own floor allows.
    floor = FLOOR * (TOLERANCE if model.problem.factor.n_rows else _TOLERANCE)
    failed |= lanes_above(dual_excess, floor * dual_size) | lanes_above(gap, allowed)
    failed |= lanes_above(dearest, 0.0) & lanes_above(steepest, RUNAWAY * larger(dearest, curviest))
    return failed | (lanes_above(np.inf, gap + allowed) ^ (2**WIDTH - 1))  # NaN anywhere reaches the gap


@inlined
def _level(block: Block) -> Lanes:
    """The largest terms of an equilibrated equality."""
    stated, level = block.model.stated, splat(0.0)
    for i in range(block.model.n_equalities):
        terms = abs(stated.factor[i]) * block.terms[stated.target[i]] + abs(stated.constant[i])
        level = larger(terms * (1 / stated.row_unit[i]), level)
    return level


@inlined
def _check_rows(block: Block, primal_size: Lanes) -> tuple[int, Lanes, Lanes]:
    """The lanes that break a row, and the complementarity gap with its terms. Adds matrixᵀz to `adjoint`."""
    model, stated, slots, sums = block.model, block.model.stated, block.slots, block.model.stated.sums
    adjoint, adjoint_terms, z = block.adjoint, block.adjoint_terms, advanced(slots, model.dual)
    for i in range(stated.n_sums):
        at = model.end + i
        slots[at], block.terms[at] = _sum(block, i)
        adjoint[at] = adjoint_terms[at] = splat(0.0)

    worst = gap = gap_terms = splat(0.0)
    for i in range(model.n_constraints):
        excess, terms = _row(block, i, primal_size)
        worst = larger((magnitude(excess) if i < model.n_equalities else excess) - _TOLERANCE * terms, worst)
        gap += magnitude(z[i] * excess)
        gap_terms += magnitude(z[i]) * terms
    failed = lanes_above(worst, 0.0)
    if model.n_constraints < model.n_rows:
        broken, pair_gap, pair_terms = _check_pairs(block, primal_size)
        failed, gap, gap_terms = failed | broken, gap + pair_gap, gap_terms + pair_terms

    for i in range(stated.n_sums - 1, -1, -1):
        weight, size = adjoint[model.end + i], adjoint_terms[model.end + i]
        if lanes_above(size, 0.0):  # few rows bind
            for e in range(sums.start[i], sums.start[i + 1]):
                adjoint[sums.slot[e]] += sums.value[e] * weight
                adjoint_terms[sums.slot[e]] += abs(sums.value[e]) * size
    return failed, gap, gap_terms


@inlined
def _sum(block: Block, i: int) -> tuple[Lanes, Lanes]:
    """A sum's value, and the summed sizes of the stated terms in it."""
    sums, slots, sizes = block.model.stated.sums, block.slots, block.terms
    value = terms = splat(0.0)
    e, stop = sums.start[i], sums.start[i + 1]
    while e + 2 <= stop:  # two at a time, so that fewer additions wait for the one before
        a, b, j, k = sums.value[e], sums.value[e + 1], sums.slot[e], sums.slot[e + 1]
        value += a * slots[j] + b * slots[k]
        terms += abs(a) * sizes[j] + abs(b) * sizes[k]
        e += 2
    if e < stop:
        value += sums.value[e] * slots[sums.slot[e]]
        terms += abs(sums.value[e]) * sizes[sums.slot[e]]
    return value, terms


@inlined
def _row(block: Block, i: int, primal_size: Lanes) -> tuple[Lanes, Lanes]:
    """Row i's excess, and what that is measured against. Adds the row, times its multiplier, to `adjoint`."""
    stated, z = block.model.stated, block.slots[block.model.dual + i]
    at, factor, constant = stated.target[i], stated.factor[i], stated.constant[i]
    excess, terms = factor * block.slots[at] + constant, abs(factor) * block.terms[at] + abs(constant)
    terms += FLOOR * smaller(primal_size * stated.row_unit[i], LARGEST_TERM)
    block.adjoint[at] += factor * z
    block.adjoint_terms[at] += magnitude(factor * z)
    return excess, terms


@compiled
def _check_pairs(block: Block, primal_size: Lanes) -> tuple[int, Lanes, Lanes]:
    """The same for all paired limits. Their gap is linear in the multipliers, so the carriers give it."""
    model, table, values = block.model, block.model.problem.factor.pairs, block.state.pool.carried
    gap = gap_terms = splat(0.0)
    for c in range(table.n_carriers):
        excess, terms = _row(block, model.n_constraints + c, primal_size)
        z = block.slots[model.dual + model.n_constraints + c]
        gap += z * excess
        gap_terms += magnitude(z) * terms
        block.carried[c] = excess - _TOLERANCE * terms if c < table.n_limited else excess
    failed = 0
    for lane in range(WIDTH):
        for c in range(table.n_carriers):
            values[c] = reals(block.carried, c)[lane]
        stress = largest_stress(table, values)
        for c in range(table.n_limited):
            if worst_pair(table, c, values, stress, 0.0)[0] >= 0:
                failed |= 1 << lane
                break
    return failed, magnitude(gap), gap_terms
