"""Geometric programs, which are convex in the logarithms of their variables and parameters."""

from dataclasses import replace

import cvxpy as cp
import numpy as np
import torch
from cvxpy.reductions import Dgp2Dcp
from torch import Tensor

from lapso_torch.errors import InputError
from lapso_torch.program.form import Signature
from lapso_torch.program.signature import stated_signature
from lapso_torch.solvers.base import Answer, Status, check_range
from lapso_torch.solvers.conic.backend import ConicBackend


class GeometricBackend:
    """Solves the convex problem on the conic back end, and applies the chain rule to log and exp.

    A parameter that is an exponent enters as it is. The duals are the convex problem's, as in cvxpy.
    """

    def __init__(self, problem: cp.Problem, signature: Signature) -> None:
        reduction = Dgp2Dcp()
        convex, undo = reduction.apply(problem)
        used = {parameter.id for parameter in convex.parameters()}
        logged = np.zeros(len(signature.lowest), dtype=bool)
        for parameter in problem.parameters():
            if reduction.param_id_map.get(parameter.id, [None])[0] in used:
                logged[signature.parameters[parameter.name()].span] = True
                if parameter.id in used:
                    raise InputError(
                        f"Parameter {parameter.name()!r} is both an exponent and a factor. "
                        "Make it two parameters, and pass the same tensor to each."
                    )
        self._logged = torch.from_numpy(logged)
        positive = np.maximum(signature.lowest, np.finfo(float).tiny)
        self._signature = replace(signature, lowest=np.where(logged, positive, signature.lowest))

        # cvxpy gives a parameter's logarithm that parameter's name, so θ keeps its layout.
        largest, own = np.full(len(logged), np.finfo(float).max), stated_signature(convex)
        self._conic = ConicBackend(convex, replace(signature, lowest=-largest, highest=largest))
        variables = {x.id: own.variables[x.name()] for x in convex.variables()}
        duals = {c.id: block for c, block in zip(convex.constraints, own.constraints, strict=True)}
        primal = [variables[reduction.var_id_map[x.id][0]].span for x in problem.variables()]
        dual = [duals[undo.cons_id_map[c.id]].span for c in problem.constraints]
        form = self._conic.form
        self._conic.form = replace(
            form, primal=form.primal[np.r_[0:0, *primal]], dual=form.dual[np.r_[0:0, *dual]]
        )

    def solve(self, theta: Tensor) -> Answer:
        check_range(self._signature, theta)
        answer, sign = self._conic.solve(self._logarithms(theta)), -1 if self._signature.maximize else 1
        primal, value = answer.primal.exp(), (sign * answer.objective).exp()
        slope = value[:, None] * answer.slope / self._divisors(theta)
        overflowed = primal.isinf().any(1) | value.isinf()
        numbers = primal, answer.dual, sign * value, slope
        for part in numbers:
            part[overflowed] = torch.nan
        return Answer(*numbers, answer.status.masked_fill(overflowed, int(Status.FAILED)), answer.memory)

    def pull_back(
        self, theta: Tensor, answer: Answer, primal_grad: Tensor | None, dual_grad: Tensor | None
    ) -> Tensor:
        grad_log = None if primal_grad is None else primal_grad * answer.primal
        return self._conic.pull_back(self._logarithms(theta), answer, grad_log, dual_grad) / self._divisors(
            theta
        )

    def push_forward(self, theta: Tensor, answer: Answer, tangent: Tensor) -> tuple[Tensor, Tensor]:
        primal, dual = self._conic.push_forward(
            self._logarithms(theta), answer, tangent / self._divisors(theta)
        )
        return primal * answer.primal, dual

    def _logarithms(self, theta: Tensor) -> Tensor:
        return torch.where(self._logged, theta.log(), theta)

    def _divisors(self, theta: Tensor) -> Tensor:
        """The reciprocal of each entry's derivative in `_logarithms`."""
        return torch.where(self._logged, theta, 1.0)
