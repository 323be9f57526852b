"""The rows that elimination leaves, over the kept variables: merged, scaled, and perhaps not formed."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from lapso_torch.program.elimination import CANCELLED, Elimination, product_without_rounding
from lapso_torch.program.form import StandardForm
from lapso_torch.program.parallel import merge_parallel_rows
from lapso_torch.program.scaling import equilibrate, equilibrate_products, power_of_two, scaled
from lapso_torch.program.tape import Tape

_SAMPLED_ROWS = 32  # that are formed to see how many entries a row has
_PASSES = 3
_UNFELT = 1e-9  # in the equilibrated matrix


@dataclass(frozen=True, eq=False)
class ReducedRows:
    """The rows' values are matrix·v, where v = (x, 0) + tape·v.

    Explicit rows have an empty tape, so v is x. In factored rows the tape is the sparse solve that gives
    the eliminated variables, and `matrix` is as sparse as it was stated.
    """

    matrix: sp.csr_array  # (rows, slots)
    tape: sp.csr_array  # (slots, slots), strictly lower triangular
    equalities: sp.csr_array  # (equalities, variables): those rows, formed
    factored: bool


def reduce_rows(
    form: StandardForm, elimination: Elimination
) -> tuple[ReducedRows, np.ndarray, np.ndarray, np.ndarray]:
    """The distinct rows, the variables' scales, and each of `elimination.other_rows` as factor·target.

    Targets are numbered as by `merge_parallel_rows`, and the factors refer to the scaled problem.
    """
    stated, n = form.matrix[elimination.other_rows], len(elimination.kept)
    carriers = form.n_rows - form.n_constraints
    if elimination.factored:
        distinct, target, factor = _merge_unformed(stated, carriers, elimination)
    else:
        distinct, target, factor = merge_parallel_rows(product_without_rounding(stated, elimination.basis))
    equal = target[np.flatnonzero(factor[: form.equalities - len(elimination.rows)])]
    equalities = np.unique(equal[equal >= n]) - n

    if elimination.factored:
        felt = _felt_variables(distinct, elimination)
        formed = sp.csr_array(elimination.reduced(distinct[equalities]) @ sp.diags_array(felt))
        row_scale, column_scale = _estimate_scales(distinct, felt, elimination)
        if carriers:  # any two are added up
            row_scale[-carriers:] = power_of_two(np.median(row_scale[-carriers:]))
        tape, variables = _substitution_tape(elimination, felt * column_scale)
        matrix = sp.csr_array(sp.diags_array(row_scale) @ distinct @ variables)
    else:
        formed, (row_scale, column_scale) = distinct[equalities], equilibrate(distinct)
        tape, matrix = sp.csr_array((n, n)), scaled(distinct, row_scale, column_scale)
    factor *= np.concatenate([column_scale, 1 / row_scale, [0.0]])[target]
    formed = scaled(formed, row_scale[equalities], column_scale)
    return ReducedRows(matrix, tape, formed, elimination.factored), column_scale, target, factor


def _merge_unformed(
    stated: sp.csr_array, carriers: int, elimination: Elimination
) -> tuple[sp.csr_array, np.ndarray, np.ndarray]:
    """`merge_parallel_rows` for rows that stay over all variables. Only a kept variable has bounds.

    The last rows, the `carriers` of paired limits, stay as they are.
    """
    kept, (m, variables) = elimination.kept, stated.shape
    points = elimination.probes(elimination.units[kept])
    varies = np.abs(stated @ points).sum(1) > CANCELLED * (abs(stated) @ np.abs(points).sum(1))
    stated = scaled(stated, varies, np.ones(variables))  # such as the flow into a dead end
    stated.eliminate_zeros()
    distinct, target, factor = merge_parallel_rows(stated[: m - carriers])

    limited = np.intersect1d(target[factor != 0], elimination.columns)
    place = np.zeros(variables + m, dtype=int)
    place[kept] = np.arange(len(kept))
    place[np.concatenate([variables + np.arange(distinct.shape[0]), limited])] = len(kept) + np.arange(
        distinct.shape[0] + len(limited)
    )
    bounded = sp.eye_array(variables, format="csr")[limited]
    rows = sp.vstack([distinct, bounded, stated[m - carriers :]], format="csr")
    own = len(kept) + np.arange(rows.shape[0] - carriers, rows.shape[0])
    return rows, np.append(np.where(factor != 0, place[target], 0), own), np.append(factor, np.ones(carriers))


def _felt_variables(rows: sp.csr_array, elimination: Elimination) -> np.ndarray:
    """1 for each kept variable, but 0 if all it does to the rows is rounding, as where no angle is fixed."""
    units = elimination.units
    sums = elimination.transposed_probes(rows, 1 / np.maximum(abs(rows) @ units, np.finfo(float).tiny))
    return 1.0 * (np.abs(sums).max(axis=1, initial=0.0) * units[elimination.kept] > _UNFELT)


def _estimate_scales(
    rows: sp.csr_array, felt: np.ndarray, elimination: Elimination
) -> tuple[np.ndarray, np.ndarray]:
    """`equilibrate` for rows that are not formed, from their products with random vectors."""
    direct = rows[:, elimination.kept]
    unformed = np.diff(rows.indptr) > np.diff(direct.indptr)
    coupled = np.diff(elimination.coupling.indptr) > 0
    sample = elimination.reduced(rows[np.flatnonzero(unformed)[:: 1 + unformed.sum() // _SAMPLED_ROWS]])
    filled = sample.nnz / max(sample.shape[0], 1)
    row_counts = np.diff(direct.indptr) + filled * unformed
    column_counts = np.bincount(direct.indices, minlength=len(coupled))
    column_counts = column_counts + filled * unformed.sum() / max(coupled.sum(), 1) * coupled
    return equilibrate_products(
        lambda weights: np.mean((rows @ elimination.probes(np.sqrt(weights))) ** 2, axis=1),
        lambda weights: felt * np.mean(elimination.transposed_probes(rows, np.sqrt(weights)) ** 2, axis=1),
        row_counts,
        column_counts,
        _PASSES,
    )


def _substitution_tape(
    elimination: Elimination, column_scale: np.ndarray
) -> tuple[sp.csr_array, sp.csr_array]:
    """The tape from the scaled kept variables to the others, and all variables in terms of its slots."""
    tape = Tape(len(column_scale) + 2 * len(elimination.columns))
    kept = sp.diags_array(column_scale) @ tape.inputs(len(column_scale))
    defined = tape.solve(elimination.factors, -elimination.coupling @ kept)
    order = np.argsort(np.concatenate([elimination.columns, elimination.kept]))
    return tape.matrix(), sp.vstack([defined, kept], format="csr")[order][:, : tape.size]
