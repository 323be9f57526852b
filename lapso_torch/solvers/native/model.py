"""A problem and a thread's memory, laid out for the compiled code."""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import spsolve_triangular

from lapso_torch.program.form import StandardForm
from lapso_torch.program.parallel import merge_parallel_columns, merge_parallel_rows
from lapso_torch.program.presolve import Presolved, Slots
from lapso_torch.program.sparse import with_int32_indices
from lapso_torch.program.varying_presolve import VaryingPresolved
from lapso_torch.solvers.native.lanes import WIDTH
from lapso_torch.solvers.native.state import (
    ID_BYTES,
    Problem,
    State,
    compiled_problem,
    new_state,
    tableau_stride,
)
from lapso_torch.solvers.native.structs import Bytes, Indices, Reals, Struct, Vectors
from lapso_torch.solvers.native.tiles import Rows, sparse_rows
from lapso_torch.solvers.native.varying import Factors, Varying, compiled_varying, new_factors


class Stated(Struct):
    """The problem before presolve. Row i reads  factor·slots[target] + constant ≤ 0, or = 0.

    A target is a parameter, a variable, or one of the distinct `sums` of them, which follow the tape.
    A sum may hold earlier ones. Entries that depend on the parameters are in `Varying.stated` instead.
    """

    n_sums: int
    sums: Rows
    target: Indices
    factor: Reals
    constant: Reals
    hessian: Rows
    cost: Rows
    offset: Reals
    row_unit: Reals
    column_scale: Reals
    stiffness: float


class Model(Struct):
    """What all threads share. The tape's sections are those of `program.presolve.Slots`."""

    problem: Problem
    n_parameters: int
    n_variables: int
    n_rows: int
    n_equalities: int
    n_constraints: int  # the other rows carry paired limits
    pair_bytes: int  # for those that bind in a sample
    n_kept: int
    lowest: Reals
    highest: Reals
    influence: Reals  # of each of (θ, 1) on the levels of the equalities
    tape: Rows
    computed: Indices  # the slots that depend on the parameters or the answer
    computed_before: Indices  # how many of those precede each slot
    constants: Reals  # the other slots' values
    limits: int
    cost: int
    point: int
    multipliers: int
    recovery: int
    primal: int
    dual: int
    end: int
    limit_target: Indices
    limit_side: Reals
    stated: Stated
    varying: Varying


class SampleBlock(Struct):
    """One thread's memory, for a block of eight samples."""

    model: Model
    state: State
    factors: Factors
    slots: Vectors
    adjoint: Vectors
    terms: Vectors  # the summed sizes of the terms of `slots`, in the check
    adjoint_terms: Vectors
    # By index of the presolved problem.
    lower: Vectors
    upper: Vectors
    side: Vectors
    p: Vectors
    d: Vectors
    binds: Vectors  # by limit: its side where it is the one that binds, else 0
    samples: Reals  # four arrays of (lane, index), for the solver that takes a sample at a time
    pairs: Bytes  # by lane, those that bind
    carried: Vectors  # in the check, the values of their carriers
    input_size: Vectors
    objective: Vectors
    linked: Vectors  # see `linked.Link`


def compiled_model(form: StandardForm, presolved: Presolved) -> Model:
    problem, slots, limits = compiled_problem(presolved, form.pairs), presolved.slots, presolved.limits
    kept = presolved.hessian.shape[0]
    computed, constants = _fold_constants(presolved, form.n_parameters)
    return Model(
        problem=problem,
        n_parameters=form.n_parameters,
        n_variables=form.n_variables,
        n_rows=form.n_rows,
        n_equalities=form.equalities,
        n_constraints=form.n_constraints,
        pair_bytes=ID_BYTES * tableau_stride(problem) if form.pairs else 0,
        n_kept=kept,
        lowest=form.signature.lowest,
        highest=form.signature.highest,
        influence=_influence(presolved)[: form.n_parameters + 1],
        tape=sparse_rows(presolved.tape, np.arange(slots.end)),
        computed=computed,
        computed_before=np.searchsorted(computed, np.arange(slots.end + 1)),
        constants=constants,
        limit_target=np.where(limits.target < kept, limits.target, limits.target - kept + problem.n),
        limit_side=limits.side,
        stated=_stated(form, slots),
        varying=compiled_varying(form, presolved, problem)
        if isinstance(presolved, VaryingPresolved)
        else Varying.empty(),
        **vars(slots),
    )


def new_block(model: Model, linked: int) -> SampleBlock:
    count = model.problem.count
    return SampleBlock(
        model=model,
        state=new_state(model.problem, model.varying.size > 0),
        factors=new_factors(model.varying, model.n_variables + model.n_rows),
        slots=np.repeat(np.pad(model.constants, (0, model.stated.n_sums)), WIDTH),
        **dict.fromkeys(("adjoint", "terms", "adjoint_terms"), model.end + model.stated.n_sums),
        binds=model.cost - model.limits,
        samples=4 * WIDTH * count,
        pairs=WIDTH * model.pair_bytes,
        carried=model.n_rows - model.n_constraints,
        input_size=1,
        objective=1,
        linked=linked,
        **dict.fromkeys(("lower", "upper", "side", "p", "d"), count),
    )


def _stated(form: StandardForm, slots: Slots) -> Stated:
    p, variables = form.n_parameters, slots.primal + np.arange(form.n_variables)
    sums, target, factor = merge_parallel_rows(sp.hstack([form.matrix, -form.rhs[:, :p]], format="csr"))
    inner, outer = merge_parallel_columns(sums)
    target[target >= sums.shape[1]] += inner.shape[0]
    inner.resize(inner.shape[0], outer.shape[1])
    sums = sp.vstack([inner, outer], format="csr")
    places = np.concatenate([variables, np.arange(p), slots.end + np.arange(sums.shape[0])])
    return Stated(
        n_sums=sums.shape[0],
        sums=sparse_rows(sums, places),
        target=places[target],
        factor=factor,
        constant=-form.rhs[:, [p]].toarray(),
        hessian=sparse_rows(form.hessian, variables),
        cost=sparse_rows(form.cost, np.arange(p + 1)),
        offset=form.offset,
        row_unit=1 / form.scales[0],
        column_scale=form.scales[1],
        stiffness=form.stiffness,
    )


def _fold_constants(presolved: Presolved, one: int) -> tuple[np.ndarray, np.ndarray]:
    """The slots that vary, and the whole tape's values where every input but slot `one` is 0."""
    slots = presolved.slots
    seeds = np.zeros((slots.end, 2))
    seeds[one] = 1
    seeds[:one, 0] = seeds[slots.point : slots.recovery, 0] = np.nan  # which reaches all that depends on them
    marked, values = spsolve_triangular(with_int32_indices(sp.eye_array(slots.end) - presolved.tape), seeds).T
    return np.flatnonzero(np.isnan(marked) & (np.diff(presolved.tape.indptr) > 0)), values


def _influence(presolved: Presolved) -> np.ndarray:
    limits, slots = presolved.limits, presolved.slots
    tie_direction = np.concatenate([np.zeros(presolved.hessian.shape[0]), presolved.tie_direction])[
        limits.target
    ]
    seed = np.zeros(slots.cost)
    seed[slots.limits :] = tie_direction * (limits.side > 0)
    system = sp.eye_array(slots.cost) - presolved.tape[: slots.cost, : slots.cost].T
    return np.abs(spsolve_triangular(with_int32_indices(system), seed, lower=False))
