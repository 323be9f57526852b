"""A `CvxpyLayer` behind the interface that all back ends share."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
import torch
from cvxpy.atoms.quad_form import QuadForm, decomp_quad
from cvxpylayers.torch import CvxpyLayer
from torch import Tensor

from lapso_torch.errors import InputError
from lapso_torch.program.form import Signature
from lapso_torch.program.stand_ins import with_plain_variables
from lapso_torch.solvers.base import Answer, OutOfRange, Status, check_range
from lapso_torch.solvers.conic.checked import Call, CheckedClarabel

_SYMMETRIC = ("symmetric", "PSD", "NSD")
_ROUNDING = 1e-6  # of a structured parameter, which may have been computed in float32


class CvxpylayersBackend:
    """cvxpylayers maps parameters to a cone program and its solution back, on the CPU."""

    def __init__(self, problem: cp.Problem, signature: Signature) -> None:
        _check_quadratic_forms(problem)
        self._signature = signature
        self._parameters = [parameter for parameter in problem.parameters() if parameter.size]
        plain, stand_ins = with_plain_variables(problem)
        self._variables = [variable for variable in stand_ins.values() if variable.size]
        self._constraints = [constraint for constraint in problem.constraints if constraint.size]
        duals = [part for constraint in self._constraints for part in constraint.dual_variables]
        # cvxpylayers needs a parameter and a constraint, and the problem may have neither.
        spare = cp.Parameter()
        padded = cp.Problem(
            plain.objective, [*(c for c in plain.constraints if c.size), cp.Variable() == spare]
        )
        try:
            self._layer = CvxpyLayer(
                padded,
                [*self._parameters, spare],
                [*self._variables, *duals],
                solver=CheckedClarabel(),
                canon_backend=cp.COO_CANON_BACKEND,
            )
        except (cp.SolverError, NotImplementedError, ValueError) as refusal:
            raise InputError(
                f"cvxpylayers cannot take this problem: {refusal} State it with second-order, "
                "exponential and semidefinite cones, and with parameters that are full, non-empty arrays."
            ) from None

    def solve(self, theta: Tensor) -> Answer:
        check_range(self._signature, theta)
        self._check_structure(theta)
        status, call = theta.new_zeros(len(theta), dtype=torch.int8), Call()
        if not len(theta):
            blocks = self._signature.variables.values(), self._signature.constraints
            primal, dual = (theta.new_zeros(0, sum(block.size for block in part)) for part in blocks)
            return Answer(primal, dual, theta.new_zeros(0), theta.detach(), status, status[:, None])
        with _recording(theta) as leaf:
            primal, dual = self._run(leaf, call)
            slope = _gradient(primal.sum(), leaf)
        status = status.new_tensor(call.statuses)
        failed = status[:, None] != Status.OPTIMAL
        primal, dual, slope = (part.detach().masked_fill(failed, torch.nan) for part in (primal, dual, slope))
        return Answer(
            primal,
            dual,
            theta.new_tensor(call.objectives),
            slope,
            status,
            theta.new_tensor(np.stack(call.points)),
        )

    def pull_back(
        self, theta: Tensor, answer: Answer, primal_grad: Tensor | None, dual_grad: Tensor | None
    ) -> Tensor:
        if not len(theta):
            return torch.zeros_like(theta)
        with _recording(theta) as leaf:
            pairs = zip(
                self._run(leaf, Call(iter(answer.memory.numpy(force=True)))),
                (primal_grad, dual_grad),
                strict=True,
            )
            terms = [(value * grad.clone()).sum() for value, grad in pairs if grad is not None]
            return _gradient(torch.stack(terms).sum(), leaf)

    def push_forward(self, theta: Tensor, answer: Answer, tangent: Tensor) -> tuple[Tensor, Tensor]:
        raise NotImplementedError("The cvxpylayers back end has no forward mode. Use reverse mode.")

    def _run(self, theta: Tensor, call: Call) -> tuple[Tensor, Tensor]:
        values = []
        for parameter in self._parameters:
            value = self._value(theta, parameter)
            values.append((value + value.mT) / 2 if _is_symmetric(parameter) else value)
        spare = theta.sum(1) * 0  # ties the result to θ even if nothing else does
        outputs = iter(self._layer(*values, spare, solver_args={"call": call}))
        primal = [next(outputs).reshape(len(theta), -1) for _ in self._variables]
        dual = [spare[:, None][:, :0]]
        for constraint in self._constraints:
            for _ in constraint.dual_variables:
                part = next(outputs)
                if len(constraint.dual_variables) > 1:  # back in the solver's order
                    part = part.permute(0, *range(part.ndim - 1, 0, -1))
                dual.append(part.reshape(len(theta), -1))
        return torch.cat(primal, 1), torch.cat(dual, 1)

    def _value(self, theta: Tensor, parameter: cp.Parameter) -> Tensor:
        block = self._signature.parameters[parameter.name()]
        return theta[:, block.span].reshape(len(theta), *block.shape)

    def _check_structure(self, theta: Tensor) -> None:
        """cvxpylayers would read one triangle of such a parameter and ignore the rest."""
        for parameter in filter(_is_symmetric, self._parameters):
            kind = next(name for name in _SYMMETRIC if parameter.attributes[name])
            for row, value in enumerate(self._value(theta, parameter).numpy(force=True)):
                if np.abs(parameter.project(value) - value).max() > _ROUNDING * np.abs(value).max():
                    raise OutOfRange(
                        row, f"Parameter {parameter.name()!r} is declared {kind}, and its value is not."
                    )


def _check_quadratic_forms(node: Any) -> None:
    """To make a cone of xᵀPx, cvxpy drops the small pivots of P, although bad units can make them matter."""
    if isinstance(node, QuadForm) and not (node.args[1].variables() or node.args[1].parameters()):
        P = sp.coo_array(node.args[1].value).toarray()
        scale, *factors = decomp_quad(P)
        convex, concave = (factor @ factor.T if factor.size else 0.0 for factor in factors)
        sizes = np.sqrt(np.abs(np.outer(P.diagonal(), P.diagonal())))
        if ((np.abs(scale * (convex - concave) - P) > _ROUNDING * sizes) & (sizes > 0)).any():
            raise InputError(
                "A quad_form's matrix is too badly scaled for the cvxpylayers back end. Write the term as "
                "sum_squares(factor @ x), or bring the variables' units closer."
            )
    for argument in [node.objective, *node.constraints] if isinstance(node, cp.Problem) else node.args:
        _check_quadratic_forms(argument)


def _is_symmetric(parameter: cp.Parameter) -> bool:
    return any(parameter.attributes[name] for name in _SYMMETRIC)


@contextmanager
def _recording(theta: Tensor) -> Iterator[Tensor]:
    """A copy of θ on an autograd graph of its own, whatever mode the caller is in."""
    with torch.inference_mode(False), torch.enable_grad():
        yield theta.detach().clone().requires_grad_()


def _gradient(total: Tensor, leaf: Tensor) -> Tensor:
    return torch.autograd.grad(total, leaf)[0]
