"""The conic back end: each sample's cone program, solved and differentiated on the CPU."""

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
from lapso_torch.solvers.interrupts import QUICK_ENTRIES, map_samples


class ConicBackend:
    """A sample's memory holds its scaled x and v, and the boosts of that scaling."""

    def __init__(self, problem: cp.Problem, signature: Signature) -> None:
        self._problem, self._signature = problem, signature
        self.form = form = cone_form(problem, signature)
        # A smaller sample spends most of its time in Python, where threads only wait for one another.
        dense = sum(side**4 // 4 for side in form.cones.semidefinite)
        self._threaded = len(form.matrix.rows) + len(form.hessian.rows) + dense >= QUICK_ENTRIES

    def solve(self, theta: Tensor) -> Answer:
        check_range(self._signature, theta)
        form, values = self.form, theta.numpy(force=True)
        width = sum(form.matrix.shape) + len(form.cones.second_order)
        shapes = [(form.primal.shape[0],), (form.dual.shape[0],), (), values.shape[1:], (width,)]
        primal, dual, objective, slope, memory = (np.full((len(values), *s), np.nan) for s in shapes)
        status = np.zeros(len(values), dtype=np.int8)

        def solve_sample(i: int) -> None:
            t = np.append(values[i], 1.0)
            status[i], optimum = program_at(form, t).solve()
            if optimum:
                x, y = optimum.stated()
                # The objective is linear in t, and its slope is the Lagrangian's (the envelope theorem).
                terms = x @ (form.hessian.times(x) / 2 + form.cost) + form.offset
                primal[i], dual[i], objective[i] = form.primal @ x, form.dual @ y, terms @ t
                slope[i] = (terms + y @ (form.matrix.times(x) - form.rhs))[:-1]
                memory[i] = np.concatenate([optimum.x, optimum.v, optimum.program.boosts])

        map_samples(solve_sample, range(len(values)), self._threaded, "Solving with Clarabel")
        for i in np.flatnonzero(status == Status.INFEASIBLE):
            # The objective's own cones hold nothing back, but they can be too steep for the solver.
            if program_at(self._constraints, np.append(values[i], 1.0)).is_feasible():
                status[i] = Status.FAILED
        return Answer(*map(torch.from_numpy, (primal, dual, objective, slope, status, memory)))

    def pull_back(
        self, theta: Tensor, answer: Answer, primal_grad: Tensor | None, dual_grad: Tensor | None
    ) -> Tensor:
        grad_x, grad_y = (
            np.zeros((len(theta), stated.shape[1])) if grad is None else grad.numpy(force=True) @ stated
            for grad, stated in ((primal_grad, self.form.primal), (dual_grad, self.form.dual))
        )
        gradient = np.zeros(theta.shape)

        def pull_back_sample(i: int) -> None:
            optimum, force, shift = self._linearized(theta[i], answer.memory[i])
            grad_force, grad_shift = optimum.respond(grad_x[i], grad_y[i])
            gradient[i] = (grad_force @ force + grad_shift @ shift)[:-1]

        map_samples(pull_back_sample, range(len(theta)), self._threaded, "Differentiating")
        return torch.from_numpy(gradient)

    def push_forward(self, theta: Tensor, answer: Answer, tangent: Tensor) -> tuple[Tensor, Tensor]:
        primal, dual = np.zeros(answer.primal.shape), np.zeros(answer.dual.shape)

        def push_forward_sample(i: int) -> None:
            optimum, force, shift = self._linearized(theta[i], answer.memory[i])
            dt = np.append(tangent[i].numpy(force=True), 0.0)
            dx, dy = optimum.respond(force @ dt, shift @ dt)
            primal[i], dual[i] = self.form.primal @ dx, self.form.dual @ dy

        map_samples(push_forward_sample, range(len(theta)), self._threaded, "Differentiating")
        return torch.from_numpy(primal), torch.from_numpy(dual)

    def _linearized(self, theta: Tensor, memory: Tensor) -> tuple[Optimum, sp.csr_array, sp.csr_array]:
        """One sample's optimum, and the maps from a change of t to the arguments of its `respond`."""
        form, (m, n), saved = self.form, self.form.matrix.shape, memory.numpy(force=True)
        program = Scaled(program_at(form, np.append(theta.numpy(force=True), 1.0)), saved[n + m :])
        optimum = Optimum(program, saved[:n], saved[n : n + m])
        x, y = optimum.stated()
        force = -(form.hessian.times(x) + form.matrix.transposed.times(y) + form.cost)
        return optimum, force, form.rhs - form.matrix.times(x)

    @cached_property
    def _constraints(self) -> ConeForm:
        domain = [limit for limit in self._problem.objective.expr.domain if limit.is_dcp(dpp=True)]
        return cone_form(cp.Problem(cp.Minimize(0), [*self._problem.constraints, *domain]), self._signature)


def program_at(form: ConeForm, t: np.ndarray) -> ConeProgram:
    """One sample's cone program, for t = (θ, 1)."""
    matrix, rhs, cones = form.matrix.at(t), form.rhs @ t, form.cones
    unlimited = rhs >= NO_LIMIT  # such an inequality becomes 0 ≤ 1
    unlimited[: cones.zero] = unlimited[cones.linear :] = False
    if unlimited.any():
        matrix, rhs[unlimited] = scaled(matrix, 1.0 * ~unlimited, np.ones(matrix.shape[1])), 1.0
        matrix.eliminate_zeros()
    return ConeProgram(form.hessian.at(t), form.cost @ t, matrix, rhs, cones)
