"""The rows of a large problem, kept as the sparse solve that they stand for. See `program.reduced_rows`."""

import numpy as np
import scipy.sparse as sp

from lapso_torch.program.pairs import Pairs
from lapso_torch.program.reduced_rows import ReducedRows
from lapso_torch.solvers.native.functions import compiled, inlined
from lapso_torch.solvers.native.lanes import padded
from lapso_torch.solvers.native.pairs import PairTable, pair_table
from lapso_torch.solvers.native.structs import Indices, Reals, Struct, Vectors
from lapso_torch.solvers.native.tiles import Rows, sparse_rows

_MOST_GENERATED = 2**15  # pairs, for one sample


class Sweep(Struct):
    """A triangular solve as one list of steps, v[target] += value·v[source].

    Its rows have two or three entries, so a loop for each would spend its time on mispredicted branches.
    """

    n_steps: int
    target: Indices
    source: Indices
    value: Reals


class Factor(Struct):
    n_rows: int  # 0 where the rows are explicit
    n_limits: int  # the rows after these carry paired limits ...
    n_spare: int  # ... which a thread writes into so many further rows
    spare_entries: int
    pairs: PairTable
    n_slots: int  # the variables come first
    forward: Sweep
    backward: Sweep  # its transpose
    rows: Rows


def compiled_factor(rows: ReducedRows, pairs: Pairs | None) -> Factor:
    matrix, tape = (rows.matrix, rows.tape) if rows.factored else (sp.csr_array((0, 0)),) * 2
    variables = rows.equalities.shape[1]
    places = np.arange(tape.shape[0])
    places[variables:] += padded(variables) - variables
    table = pair_table(pairs)
    limits, spare = (
        matrix.shape[0] - table.n_carriers,
        min(_MOST_GENERATED, table.n_limited * table.n_outages),
    )
    return Factor(
        n_limits=limits,
        n_spare=spare,
        spare_entries=2 * spare * np.diff(matrix.indptr[limits:]).max(initial=0),
        pairs=table,
        n_rows=matrix.shape[0],
        n_slots=padded(places.max(initial=-1) + 1),
        forward=_sweep(tape, places),
        backward=_sweep(sp.csr_array(tape.T)[::-1, ::-1], places[::-1]),
        rows=sparse_rows(matrix, places),
    )


def with_spare_rows(factor: Factor) -> Factor:
    if not factor.n_spare:
        return factor
    slot, value = (np.pad(part, (0, factor.spare_entries)) for part in (factor.rows.slot, factor.rows.value))
    return factor.replaced(
        rows=Rows(start=np.pad(factor.rows.start, (0, factor.n_spare)), slot=slot, value=value)
    )


def _sweep(tape: sp.csr_array, places: np.ndarray) -> Sweep:
    """Order the steps by the depth of their sources, so that few wait for the step before."""
    steps = sp.coo_array(tape)
    depth = [0] * tape.shape[0]
    for target, source in zip(steps.row.tolist(), steps.col.tolist(), strict=True):
        if depth[source] >= depth[target]:
            depth[target] = depth[source] + 1
    order = np.lexsort((steps.col, np.array(depth, dtype=int)[steps.col]))
    target, source = places[steps.row[order]], places[steps.col[order]]
    return Sweep(n_steps=len(order), target=target, source=source, value=steps.data[order])


@compiled
def run_sweep(sweep: Sweep, values: Reals) -> None:
    for k in range(sweep.n_steps):
        values[sweep.target[k]] += sweep.value[k] * values[sweep.source[k]]


@compiled
def run_sweep_in_lanes(sweep: Sweep, values: Vectors) -> None:
    for k in range(sweep.n_steps):
        values[sweep.target[k]] += sweep.value[k] * values[sweep.source[k]]


@inlined
def row_value(rows: Rows, i: int, values: Reals) -> float:
    value = 0.0
    for e in range(rows.start[i], rows.start[i + 1]):
        value += rows.value[e] * values[rows.slot[e]]
    return value
