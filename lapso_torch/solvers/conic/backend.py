"""The conic back end: each sample's cone program, solved and differentiated on the CPU."""

from collections.abc import Iterator
from functools import cached_property

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from lapso_torch.program.cone_form import ConeForm, cone_form
from lapso_torch.program.form import NO_LIMIT, Signature
from lapso_torch.program.scaling import scaled
from lapso_torch.solvers.base import Answer, Status, check_range
from lapso_torch.solvers.conic.program import ConeProgram, Optimum, Scaled


class ConicBackend:
    """A sample's memory holds its scaled x and v, and the boosts of that scaling."""

    def __init__(self, problem: cp.Problem, signature: Signature) -> None:
        self._problem, self._signature = problem, signature
        self.form = cone_form(problem, signature)

    def solve(self, theta: Tensor) -> Answer:
        check_range(self._signature, theta)
        form, values = self.form, theta.numpy(force=True)
        width = sum(form.matrix.shape) + len(form.cones.second_order)
        shapes = [(form.primal.shape[0],), (form.dual.shape[0],), (), values.shape[1:], (width,)]
        primal, dual, objective, slope, memory = (np.full((len(values), *s), np.nan) for s in shapes)
        status = np.zeros(len(values), dtype=np.int8)
        for i, row in enumerate(values):
            t = np.append(row, 1.0)
            status[i], optimum = program_at(form, t).solve()
            if status[i] == Status.INFEASIBLE and program_at(self._constraints, t).is_feasible():
                status[i] = (
                    Status.FAILED
                )  # the objective's own cones, which hold nothing back, were too steep
            if optimum:
                x, y = optimum.stated()
                # The objective is linear in t, and its slope is the Lagrangian's (the envelope theorem).
                by_t = x @ (form.hessian.times(x) / 2 + form.cost) + form.offset
                primal[i], dual[i], objective[i] = form.primal @ x, form.dual @ y, by_t @ t
                slope[i] = (by_t + y @ (form.matrix.times(x) - form.rhs))[:-1]
                memory[i] = np.concatenate([optimum.x, optimum.v, optimum.program.boosts])
        return Answer(*map(torch.from_numpy, (primal, dual, objective, slope, status, memory)))

    def pull_back(
        self, theta: Tensor, answer: Answer, primal_grad: Tensor | None, dual_grad: Tensor | None
    ) -> Tensor:
        by_x, by_y = (
            np.zeros((len(theta), stated.shape[1])) if grad is None else grad.numpy(force=True) @ stated
            for grad, stated in ((primal_grad, self.form.primal), (dual_grad, self.form.dual))
        )
        gradient = np.zeros(theta.shape)
        for i, (optimum, force, shift) in enumerate(self._linearized(theta, answer)):
            by_force, by_shift = optimum.respond(by_x[i], by_y[i])
            gradient[i] = (by_force @ force + by_shift @ shift)[:-1]
        return torch.from_numpy(gradient)

    def push_forward(self, theta: Tensor, answer: Answer, tangent: Tensor) -> tuple[Tensor, Tensor]:
        primal, dual = np.zeros(answer.primal.shape), np.zeros(answer.dual.shape)
        for i, (optimum, force, shift) in enumerate(self._linearized(theta, answer)):
            dt = np.append(tangent[i].numpy(force=True), 0.0)
            dx, dy = optimum.respond(force @ dt, shift @ dt)
            primal[i], dual[i] = self.form.primal @ dx, self.form.dual @ dy
        return torch.from_numpy(primal), torch.from_numpy(dual)

    def _linearized(
        self, theta: Tensor, answer: Answer
    ) -> Iterator[tuple[Optimum, sp.csr_array, sp.csr_array]]:
        """Each sample's optimum, and the maps from a change of t to the arguments of its `respond`."""
        form, (m, n) = self.form, self.form.matrix.shape
        for row, memory in zip(theta.numpy(force=True), answer.memory.numpy(force=True), strict=True):
            program = Scaled(program_at(form, np.append(row, 1.0)), memory[n + m :])
            optimum = Optimum(program, memory[:n], memory[n : n + m])
            x, y = optimum.stated()
            force = -(form.hessian.times(x) + form.matrix.transposed.times(y) + form.cost)
            yield optimum, force, form.rhs - form.matrix.times(x)

    @cached_property
    def _constraints(self) -> ConeForm:
        domain = [limit for limit in self._problem.objective.expr.domain if limit.is_dcp(dpp=True)]
        return cone_form(cp.Problem(cp.Minimize(0), [*self._problem.constraints, *domain]), self._signature)


def program_at(form: ConeForm, t: np.ndarray) -> ConeProgram:
    matrix, rhs, cones = form.matrix.at(t), form.rhs @ t, form.cones
    unlimited = rhs >= NO_LIMIT  # such an inequality becomes 0 ≤ 1
    unlimited[: cones.zero] = unlimited[cones.linear :] = False
    if unlimited.any():
        matrix, rhs[unlimited] = scaled(matrix, 1.0 * ~unlimited, np.ones(matrix.shape[1])), 1.0
        matrix.eliminate_zeros()
    return ConeProgram(form.hessian.at(t), form.cost @ t, matrix, rhs, cones)
