"""Derivatives with respect to parameters in the matrices.

On the binding rows, the optimum y = (x, z) solves  K(θ)·y + w(θ) = 0,  with K = [[P, Aᵀ], [A, 0]] and
w = (cost, -rhs). Differentiating gives the tangent, and as K is symmetric, the gradient too:

    dy = -K⁻¹·(dw + dK·y)                    grad_θ = ∂/∂θ (aᵀw + aᵀK·y),  for  a = -K⁻¹·grad_y.

So both take the same solve, from `Factors.data` to the primal and dual slots of `adjoint`. The objective is
the Lagrangian  yᵀw + ½ yᵀK·y  at its stationary point, so its slope takes none (the envelope theorem).
"""

from lapso_torch.solvers.native.elimination import evaluate_data
from lapso_torch.solvers.native.functions import compiled, inlined
from lapso_torch.solvers.native.lanes import Lanes
from lapso_torch.solvers.native.model import SampleBlock
from lapso_torch.solvers.native.structs import Vectors, advanced
from lapso_torch.solvers.native.tiles import Rows, evaluate


@inlined
def read_parameter_tangent(block: SampleBlock) -> None:
    """Set data = dw + dK·y, for the dθ in `adjoint`."""
    entries, data, y = (
        block.model.varying.stated,
        block.factors.data,
        advanced(block.slots, block.model.primal),
    )
    evaluate_data(block, block.adjoint)
    for e in range(entries.count):
        s, t, change = entries.row[e], entries.column[e], evaluate(entries.values, e, block.adjoint)[0]
        data[s] += change * y[t]
        if s != t:
            data[t] += change * y[s]


@inlined
def read_solution_gradient(block: SampleBlock) -> None:
    """Set data = grad_y."""
    model = block.model
    for i in range(model.n_variables + model.n_rows):
        block.factors.data[i] = block.adjoint[model.primal + i]


@inlined
def add_parameter_gradient(block: SampleBlock) -> None:
    """Add grad_θ to the parameters' slots of `adjoint`, whose primal and dual slots hold a."""
    model, a = block.model, advanced(block.adjoint, block.model.primal)
    for i in range(model.n_variables + model.n_rows):
        _add_row(model.varying.data, i, a[i], block.adjoint)  # aᵀw
    add_matrix_gradient(block, a, 1.0)  # aᵀK·y


@compiled
def add_matrix_gradient(block: SampleBlock, a: Vectors, share: float) -> None:
    """Add the gradient of  share·aᵀK(θ)·y  to the parameters' slots of `adjoint`."""
    entries, y = block.model.varying.stated, advanced(block.slots, block.model.primal)
    for e in range(entries.count):
        s, t = entries.row[e], entries.column[e]
        weight = a[s] * y[s] if s == t else a[s] * y[t] + a[t] * y[s]
        _add_row(entries.values, e, share * weight, block.adjoint)


@inlined
def _add_row(rows: Rows, i: int, weight: Lanes, target: Vectors) -> None:
    for e in range(rows.start[i], rows.start[i + 1]):
        target[rows.slot[e]] += rows.value[e] * weight
