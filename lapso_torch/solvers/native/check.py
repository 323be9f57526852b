"""The compiled twin of `optimality.Residuals.error`: a block, against the problem as it was stated."""

import numpy as np

from lapso_torch.solvers.native.functions import compiled, inlined
from lapso_torch.solvers.native.lanes import (
    ALL_LANES,
    WIDTH,
    Lanes,
    lanes_above,
    larger,
    magnitude,
    smaller,
    splat,
)
from lapso_torch.solvers.native.model import SampleBlock
from lapso_torch.solvers.native.pairs import largest_stress, worst_pair
from lapso_torch.solvers.native.sensitivity import add_matrix_gradient
from lapso_torch.solvers.native.structs import advanced, reals
from lapso_torch.solvers.native.tiles import evaluate
from lapso_torch.solvers.optimality import FLOOR, LARGEST_TERM, NOISE, ROUNDING, RUNAWAY, TOLERANCE

# Stricter than for the library solvers, because here a refusal only costs time.
_TOLERANCE = 1e-9


@compiled
def check(block: SampleBlock) -> int:
    """Return a bit for each lane that fails. Multipliers of inequalities are not negative by construction.

    On the way this differentiates the Lagrangian into `adjoint`, where the parameters' slots then hold
    the objective's slope (the envelope theorem), and it fills in `objective`.
    """
    # Compiled twice, so that a problem with constant matrices pays for no test of `varies`.
    return _check(block, True) if block.model.varying.size else _check(block, False)


@inlined
def _check(block: SampleBlock, varies: bool) -> int:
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
        primal_size = larger(block.terms[at] * _column_unit(block, j, varies), primal_size)
    if varies:
        _multiply_varying_entries(block)
    failed, gap, gap_terms = _check_rows(block, smaller(primal_size, LARGEST_TERM), varies)
    stiffness = block.factors.stiffness[0] if varies else splat(stated.stiffness)
    noise = NOISE * stiffness * _level(block, varies) if varies or stated.stiffness > 0 else splat(0.0)

    dual_size = dual_excess = reach = paid = steepest = largest_cost = largest_curve = splat(0.0)
    for j in range(model.n_variables):
        at, unit = model.primal + j, _column_unit(block, j, varies)
        scale = block.factors.scale[j] if varies else splat(stated.column_scale[j])
        x, size = slots[at], block.terms[at]
        cost, cost_terms = evaluate(stated.cost, j, slots)
        curve, curve_terms = evaluate(stated.hessian, j, slots)
        if varies:
            curve += block.factors.products[j]
            curve_terms += block.factors.product_terms[j]
        for e in range(stated.cost.start[j], stated.cost.start[j + 1]):
            adjoint[stated.cost.slot[e]] += stated.cost.value[e] * x
        residual = magnitude(adjoint[at] + cost + curve)
        gradient = larger(0.0, residual - noise * unit)
        terms = block.adjoint_terms[at] + cost_terms + curve_terms
        dual_excess = larger((gradient - _TOLERANCE * terms) * scale, dual_excess)
        dual_size = larger(terms * scale, dual_size)
        steepest = larger((residual + ROUNDING * terms) * scale, steepest)
        largest_cost = larger(cost_terms * scale, largest_cost)
        largest_curve = larger(magnitude(curve) * scale, largest_curve)
        paid += x * (cost + 0.5 * curve)
        reach += size * unit
        gap += size * gradient
        gap_terms += size * terms
    block.objective[0] = objective + paid

    dual_size = smaller(dual_size, LARGEST_TERM)
    allowed = _TOLERANCE * (magnitude(paid) + FLOOR * (gap_terms + FLOOR * dual_size * reach))
    # Through a large network, a price of 0 beside ones of 1e6 is rounded by more than our own floor allows.
    floor = FLOOR * (TOLERANCE if model.problem.factor.n_rows else _TOLERANCE)
    failed |= lanes_above(dual_excess, floor * dual_size) | lanes_above(gap, allowed)
    failed |= lanes_above(largest_cost, 0.0) & lanes_above(
        steepest, RUNAWAY * larger(largest_cost, largest_curve)
    )
    return failed | (lanes_above(np.inf, gap + allowed) ^ ALL_LANES)  # NaN anywhere reaches the gap


@inlined
def _column_unit(block: SampleBlock, j: int, varies: bool) -> Lanes:
    return block.factors.unit[j] if varies else splat(1 / block.model.stated.column_scale[j])


@inlined
def _multiply_varying_entries(block: SampleBlock) -> None:
    """Put their part of P·x and A·x into `products`. Add their part of Aᵀz and of the slope to `adjoint`."""
    model, entries, y = block.model, block.model.varying.stated, advanced(block.slots, block.model.primal)
    products, terms = block.factors.products, block.factors.product_terms
    force, force_terms = advanced(block.adjoint, model.primal), advanced(block.adjoint_terms, model.primal)
    for i in range(model.n_variables + model.n_rows):
        products[i] = terms[i] = splat(0.0)
    for e in range(entries.count):
        s, t, value = entries.row[e], entries.column[e], evaluate(entries.values, e, block.slots)[0]
        products[t] += value * y[s]
        terms[t] += magnitude(value * y[s])
        if e < entries.n_in_matrix:
            force[s] += value * y[t]
            force_terms[s] += magnitude(value * y[t])
        elif s != t:
            products[s] += value * y[t]
            terms[s] += magnitude(value * y[t])
    add_matrix_gradient(block, y, 0.5)


@inlined
def _level(block: SampleBlock, varies: bool) -> Lanes:
    """The largest terms of an equilibrated equality."""
    stated, factors, n, level = block.model.stated, block.factors, block.model.n_variables, splat(0.0)
    for i in range(block.model.n_equalities):
        terms = abs(stated.factor[i]) * block.terms[stated.target[i]] + abs(stated.constant[i])
        if varies:
            level = larger((terms + factors.product_terms[n + i]) / factors.unit[n + i], level)
        else:
            level = larger(terms * (1 / stated.row_unit[i]), level)
    return level


@inlined
def _check_rows(block: SampleBlock, primal_size: Lanes, varies: bool) -> tuple[int, Lanes, Lanes]:
    """The lanes that break a row, and the complementarity gap with its terms. Adds matrixᵀz to `adjoint`."""
    model, stated, slots, sums = block.model, block.model.stated, block.slots, block.model.stated.sums
    adjoint, adjoint_terms, z = block.adjoint, block.adjoint_terms, advanced(slots, model.dual)
    for i in range(stated.n_sums):
        at = model.end + i
        slots[at], block.terms[at] = _sum(block, i)
        adjoint[at] = adjoint_terms[at] = splat(0.0)

    worst = gap = gap_terms = splat(0.0)
    for i in range(model.n_constraints):
        excess, terms = _row(block, i, primal_size, varies)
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
def _sum(block: SampleBlock, i: int) -> tuple[Lanes, Lanes]:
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
def _row(block: SampleBlock, i: int, primal_size: Lanes, varies: bool) -> tuple[Lanes, Lanes]:
    """Row i's excess, and what that is measured against. Adds the row, times its multiplier, to `adjoint`."""
    stated, z = block.model.stated, block.slots[block.model.dual + i]
    at, factor, constant = stated.target[i], stated.factor[i], stated.constant[i]
    excess, terms = factor * block.slots[at] + constant, abs(factor) * block.terms[at] + abs(constant)
    unit = splat(stated.row_unit[i])
    if varies:
        factors, k = block.factors, block.model.n_variables + i
        excess, terms, unit = excess + factors.products[k], terms + factors.product_terms[k], factors.unit[k]
    terms += FLOOR * smaller(primal_size * unit, LARGEST_TERM)
    block.adjoint[at] += factor * z
    block.adjoint_terms[at] += magnitude(factor * z)
    return excess, terms


@compiled
def _check_pairs(block: SampleBlock, primal_size: Lanes) -> tuple[int, Lanes, Lanes]:
    """The same for all paired limits. Their gap is linear in the multipliers, so the carriers give it."""
    model, table, values = block.model, block.model.problem.factor.pairs, block.state.pool.carried
    gap = gap_terms = splat(0.0)
    for c in range(table.n_carriers):
        excess, terms = _row(block, model.n_constraints + c, primal_size, False)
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
