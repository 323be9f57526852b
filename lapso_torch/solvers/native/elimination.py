"""Scaling and presolving each sample of a problem with parameters in its matrices, eight at a time.

This takes the place of the tape. `program/varying_presolve.py` derives the steps. With D the diagonal matrix
of `scale`, they run on D·M·D and D·w, and give D⁻¹·u. The presolved objective is multiplied by `cost_scale`.
"""

import numpy as np

from lapso_torch.solvers.base import MATRIX_ROUNDING
from lapso_torch.solvers.native.functions import compiled, inlined
from lapso_torch.solvers.native.lanes import (
    ALL_LANES,
    WIDTH,
    Lanes,
    if_above,
    if_equal,
    lanes_above,
    larger,
    magnitude,
    root_as_power_of_two,
    splat,
)
from lapso_torch.solvers.native.model import SampleBlock
from lapso_torch.solvers.native.state import PARKED, State
from lapso_torch.solvers.native.structs import Reals, Vectors, advanced, reals
from lapso_torch.solvers.native.tableau import row_of
from lapso_torch.solvers.native.tiles import evaluate, fill
from lapso_torch.solvers.native.varying import Selection, Steps

_PASSES = 8
_MOST_GROWTH = 1e6  # of the scaled entries, as in `program/elimination.py`
_NEGLIGIBLE = 1e-15  # a scaled entry below this is what rounding left of a cancellation
_CANCELLED = 1e-6  # the presolved Hessian is not scaled up from further below the stated one
_MOST_SQUARED_CONDITION = 1e6  # which leaves ten digits


@compiled
def factorize(block: SampleBlock, validate: bool) -> int:
    """Bring the presolved matrices up to date with the parameters. Returns a bit for each lane that failed.

    Matrices that the whole batch shares are thus presolved once a thread, with the same bits as a result.
    """
    varying, factors = block.model.varying, block.factors
    factors.uniform = 1
    rescale = _remember(block, varying.in_matrix, factors.parameters) or not factors.ready
    others = advanced(factors.parameters, varying.in_matrix.count)
    if not (_remember(block, varying.in_hessian, others) or rescale):
        return factors.failed
    factors.ready, factors.loaded, factors.failed = 1, -1, _break_declarations(block) if validate else 0

    system, scale, entries = varying.system, factors.scale, advanced(factors.v, 1 + 2 * varying.size)
    for e in range(system.count):
        entries[e] = evaluate(system.values, e, block.slots)[0]
    if rescale:
        _equilibrate(block, entries)
    stiffness = splat(0.0)
    for e in range(system.count):
        entries[e] *= scale[system.row[e]] * scale[system.column[e]]
        if system.row[e] == system.column[e]:
            stiffness = larger(entries[e], stiffness)
    factors.stiffness[0] = stiffness
    _clear(factors.v, 1 + 2 * varying.size + system.count, varying.n_slots)
    _run(varying.factorization, factors.v)
    factors.failed |= _finish_matrices(block)
    return factors.failed


@compiled
def _remember(block: SampleBlock, parameters: Selection, known: Vectors) -> bool:
    """Store those parameters in `known`, and say whether any has changed. Also updates `uniform`."""
    changed = differs = splat(0.0)
    for k in range(parameters.count):
        value = block.slots[parameters.index[k]]
        changed = if_equal(value, known[k], changed, 1.0)
        differs = if_equal(value, reals(block.slots, parameters.index[k])[0], differs, 1.0)
        known[k] = value
    if lanes_above(differs, 0.0):
        block.factors.uniform = 0
    return lanes_above(changed, 0.0) != 0


@inlined
def _break_declarations(block: SampleBlock) -> int:
    """The twin of `base.check_range` for symmetric parameters: a bit for each lane that breaks one."""
    varying, failed = block.model.varying, 0
    for k in range(varying.n_symmetric):
        matrix, side = advanced(block.slots, varying.symmetric[3 * k]), varying.symmetric[3 * k + 1]
        size = asymmetry = splat(0.0)
        for i in range(side):
            for j in range(i + 1):
                size = larger(magnitude(matrix[i * side + j]), size)
                asymmetry = larger(magnitude(matrix[i * side + j] - matrix[j * side + i]), asymmetry)
        failed |= lanes_above(asymmetry, 2 * MATRIX_ROUNDING * size)
        if varying.symmetric[3 * k + 2]:
            shift = np.sqrt(side) * MATRIX_ROUNDING * size + 1e-300
            failed |= _indefinite(matrix, side, varying.symmetric[3 * k + 2], shift, block.factors.triangle)
    return failed


@compiled
def _indefinite(matrix: Vectors, side: int, sign: float, shift: Lanes, scratch: Vectors) -> int:
    """A bit for each lane in which the LDLᵀ factorization of  sign·matrix + shift·I  has a pivot ≤ 0."""
    positive, row = ALL_LANES, advanced(scratch, side * (side + 1) // 2)  # of L·D
    for i in range(side):
        own, pivot = advanced(scratch, i * (i + 1) // 2), sign * matrix[i * side + i] + shift
        for j in range(i):
            earlier = advanced(scratch, j * (j + 1) // 2)  # row j of L, and then 1 / D[j]
            even, odd = 0.5 * sign * (matrix[i * side + j] + matrix[j * side + i]), splat(0.0)
            for k in range(0, j - 1, 2):
                even -= row[k] * earlier[k]
                odd -= row[k + 1] * earlier[k + 1]
            row[j] = even + odd - row[j - 1] * earlier[j - 1] if j & 1 else even + odd
            own[j] = row[j] * earlier[j]
            pivot -= row[j] * own[j]
        positive &= lanes_above(pivot, 0.0)
        own[i] = 1.0 / pivot
    return positive ^ ALL_LANES


@inlined
def _equilibrate(block: SampleBlock, entries: Vectors) -> None:
    """The twin of `scaling.equilibrate`. Until the end, `scale` holds the squares of the factors."""
    model, varying, factors = block.model, block.model.varying, block.factors
    system, n, scale, counts, sums = (
        varying.system,
        model.n_variables,
        factors.scale,
        factors.counts,
        factors.sums,
    )
    for t in range(varying.size):
        scale[t], counts[t] = splat(1.0), splat(0.0)
    for e in range(system.n_in_matrix):
        filled = if_equal(entries[e], 0.0, 0.0, 1.0)
        counts[system.row[e]] += filled
        counts[system.column[e]] += filled
    for sweep in range(2 * _PASSES + 1):
        by_variable = sweep & 1
        own, other = (system.row, system.column) if by_variable else (system.column, system.row)
        first, stop = (0, n) if by_variable else (n, varying.size)
        _clear(sums, first, stop)
        for e in range(system.n_in_matrix):
            sums[own[e]] += entries[e] * entries[e] * scale[other[e]]
        for t in range(first, stop):
            scale[t] = if_above(sums[t], 0.0, counts[t] / sums[t], 1.0)
    for t in range(varying.size):
        scale[t] = root_as_power_of_two(scale[t])
    for j in range(n):
        factors.unit[j] = 1.0 / scale[j]
    for i in range(model.n_rows):
        t, factor = varying.row_index[i], abs(varying.row_factor[i])
        factors.unit[n + i] = factor * (scale[t] if t < n else 1.0 / scale[t]) if factor else splat(1.0)


@inlined
def _finish_matrices(block: SampleBlock) -> int:
    """Scale the presolved Hessian, and drop rounding. Returns the lanes in which a pivot was too small."""
    varying, factors, v = block.model.varying, block.factors, block.factors.v
    largest = _CANCELLED * factors.stiffness[0]
    for j in range(block.model.n_kept):
        largest = larger(v[varying.diagonal[j]], largest)
    root = root_as_power_of_two(if_above(largest, 0.0, 1.0 / largest, 1.0))
    factors.cost_scale[0] = root * root
    for k in range(varying.hessian.count):
        value = v[varying.hessian.index[k]] * (root * root)
        v[varying.hessian.index[k]] = if_above(_NEGLIGIBLE, magnitude(value), 0.0, value)
    tame = ALL_LANES
    for k in range(varying.matrix.count):
        value = v[varying.matrix.index[k]]
        tame &= lanes_above(_MOST_GROWTH, magnitude(value))
        v[varying.matrix.index[k]] = if_above(_NEGLIGIBLE, magnitude(value), 0.0, value)
    return tame ^ ALL_LANES


@compiled
def load_matrices(block: SampleBlock, lane: int) -> None:
    """Put one sample's presolved matrices where the solver reads them."""
    varying, factors, problem = block.model.varying, block.factors, block.state.problem
    wanted = 0 if factors.uniform else lane
    if factors.loaded == wanted:
        return
    factors.loaded, values = wanted, reals(reals(factors.v, 0), wanted)
    _gather(values, varying.top, reals(problem.top.value, 0))
    _gather(values, varying.bottom, reals(problem.bottom.value, 0))
    for j in range(problem.n):
        problem.diagonal[j] = values[WIDTH * varying.diagonal[j]]
        problem.softness[j] = 1 / max(problem.diagonal[j], 1e-100)


@inlined
def _gather(values: Reals, slots: Selection, target: Reals) -> None:
    for k in range(slots.count):
        target[k] = values[WIDTH * slots.index[k]]


@inlined
def is_ill_conditioned(s: State) -> bool:
    """Whether a least-squares fit has lost too many digits in its normal equations.

    The diagonals of the Hessian and of its inverse bound the condition number from below.
    """
    for a in range(s.size):
        if abs(row_of(s, a)[a]) * s.problem.diagonal[s.index[a]] > _MOST_SQUARED_CONDITION:
            return True
    for k in range(s.n_parked):
        if s.side[s.parked[k]] == PARKED and s.problem.diagonal[s.parked[k]] > 0:
            return True
    return False


@inlined
def evaluate_data(block: SampleBlock, slots: Vectors) -> Lanes:
    """Fill `data` with (cost, -rhs). Returns the largest scaled terms of an equality's right-hand side."""
    model, factors, size = block.model, block.factors, splat(0.0)
    for i in range(model.n_variables + model.n_rows):
        factors.data[i], terms = evaluate(model.varying.data, i, slots)
        if model.n_variables <= i < model.n_variables + model.n_equalities:
            size = larger(terms / factors.unit[i], size)
    return size


@compiled
def reduce_data(block: SampleBlock, slots: Vectors) -> None:
    """The forward sweep: from `data` to the presolved costs and limits in `slots`."""
    model, varying, factors = block.model, block.model.varying, block.factors
    n, data, scale, w = model.n_variables, factors.data, factors.scale, advanced(factors.v, 1)
    _clear(w, n, 2 * varying.size)
    for j in range(n):
        w[j] = scale[j] * data[j]
    for k in range(varying.pivot_rows.count):
        w[n + k] = scale[n + k] * data[n + varying.pivot_rows.index[k]]
    _run(varying.forward, factors.v)
    for j in range(model.n_kept):
        slots[model.cost + j] = factors.cost_scale[0] * w[varying.kept[j]]
    for k in range(model.cost - model.limits):
        i = varying.limit_row[k]
        t, level = varying.row_index[i], 0.0 - data[n + i] / varying.row_factor[i]
        slots[model.limits + k] = level * factors.unit[t] if t < n else level * scale[t] - w[t]


@compiled
def recover_solution(block: SampleBlock, slots: Vectors) -> None:
    """The backward sweep, after a forward one: from the point and multipliers in `slots` to x and z."""
    model, varying, factors = block.model, block.model.varying, block.factors
    n, scale, u = model.n_variables, factors.scale, advanced(factors.v, 1 + varying.size)
    x, z, price = advanced(slots, model.primal), advanced(slots, model.dual), 1.0 / factors.cost_scale[0]
    _clear(z, 0, model.n_rows)
    for j in range(model.n_kept):
        u[varying.kept[j]] = slots[model.point + j]
    for k in range(model.cost - model.limits):
        i = varying.limit_row[k]
        t, multiplier = varying.row_index[i], -model.limit_side[k] * price * slots[model.multipliers + k]
        z[i] += multiplier * (factors.unit[t] if t < n else scale[t]) * (1 / varying.row_factor[i])
        if t >= n:
            u[t] += multiplier
    _run(varying.backward, factors.v)
    for j in range(n):
        x[j] = scale[j] * u[j]
    for k in range(varying.pivot_rows.count):
        z[varying.pivot_rows.index[k]] = scale[n + k] * u[n + k]


@compiled
def _run(steps: Steps, v: Vectors) -> None:
    for k in range(steps.count):
        step = advanced(steps.operands, 3 * k)
        if step[2] < 0:
            v[step[0]] = -1.0 / v[step[1]]
        else:
            v[step[0]] += v[step[1]] * v[step[2]]


@inlined
def _clear(values: Vectors, start: int, stop: int) -> None:
    fill(reals(values, 0), WIDTH * start, WIDTH * stop, 0.0)
