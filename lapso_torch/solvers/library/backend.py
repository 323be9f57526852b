"""The `highs` back end: library solvers, a sample at a time, each tried until an answer checks."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import TypeVar

import numpy as np
import torch
from torch import Tensor

from lapso_torch.program.form import StandardForm
from lapso_torch.program.scaling import scaled, typical
from lapso_torch.solvers.base import Answer, Status, check_range
from lapso_torch.solvers.coinciding import CoincidingLimits
from lapso_torch.solvers.extremes import doubt, far_limits, has_far_prices, with_nearer_prices
from lapso_torch.solvers.interrupts import QUICK_ENTRIES, map_samples
from lapso_torch.solvers.library.binding import BindingSystem, pull_back, push_forward
from lapso_torch.solvers.library.clarabel import solve_with_clarabel
from lapso_torch.solvers.library.highs import solve_with_highs
from lapso_torch.solvers.library.instance import Claim, Instance
from lapso_torch.solvers.optimality import ABSOLUTE_TOLERANCE, TOLERANCE, Optimality, Residuals

_EXACT = 1e-11
_BEYOND_DOUBT = 1e-9
_POLISH_ROUNDS = 4
# A ray proves unboundedness only beside a feasible point, so infeasibility comes first.
_VERDICTS = (Status.INFEASIBLE, Status.UNBOUNDED)

_Result = TypeVar("_Result")
_Solver = Callable[[Instance], Claim]


class LibraryBackend:
    """HiGHS first for an LP and Clarabel first for a QP, on the equilibrated and then the stated problem.

    With `large_network`, Clarabel is first for an LP too, as it is then a third quicker.
    """

    def __init__(self, form: StandardForm, *, large_network: bool = False) -> None:
        self._form = form
        self._optimality = Optimality(form, torch.device("cpu"))
        self._coinciding = CoincidingLimits(form.matrix, form.equalities, simplex=not form.hessian.nnz)
        row_scale, column_scale = form.scales
        self._matrix = scaled(form.matrix, row_scale, column_scale)
        self._hessian = scaled(form.hessian, column_scale, column_scale)
        # The rounding of a large problem stays above the stricter limit, and every attempt would be made.
        self._beyond_doubt = ABSOLUTE_TOLERANCE if form.matrix.nnz >= QUICK_ENTRIES else _BEYOND_DOUBT
        self._solvers: list[_Solver] = [solve_with_highs, solve_with_clarabel]
        if form.hessian.nnz or large_network:
            self._solvers.reverse()

    def solve(self, theta: Tensor) -> Answer:
        form = self._form
        check_range(form.signature, theta)
        batch = len(theta)
        primal, dual = np.zeros((batch, form.n_variables)), np.zeros((batch, form.n_rows))
        status, binding = np.zeros(batch, dtype=np.int8), np.zeros((batch, form.n_rows), dtype=np.int8)
        for i, best in enumerate(for_each_sample(self._solve_sample, theta, form)):
            status[i], primal[i], dual[i], binding[i] = best.status, best.primal, best.dual, best.binding
        return self._optimality.answer(theta, *map(torch.from_numpy, (primal, dual, status, binding)))

    def pull_back(
        self, theta: Tensor, answer: Answer, primal_grad: Tensor | None, dual_grad: Tensor | None
    ) -> Tensor:
        return pull_back(self._form, answer.memory, primal_grad, dual_grad)

    def push_forward(self, theta: Tensor, answer: Answer, tangent: Tensor) -> tuple[Tensor, Tensor]:
        return push_forward(self._form, answer.memory, tangent)

    def _solve_sample(self, t: np.ndarray) -> Claim:
        """A variable without a cost may come to rest on a far limit, so those are first left out."""
        far = far_limits(self._form, self._form.rhs @ t)
        if far.any():
            best = self._search(t, far, ~far)
            if best.status in (Status.OPTIMAL, Status.INFEASIBLE):
                return best
        return self._search(t, far, np.ones_like(far))

    def _search(self, t: np.ndarray, far: np.ndarray, rows: np.ndarray) -> Claim:
        """The first answer that checks and leaves no doubt, or else the least doubtful one that checks.

        An answer may overrule one solver's verdict if it is exact, but not both.
        """
        verdicts: set[Status] = set()
        witnesses: set[_Solver] = set()
        checked: list[tuple[float, Claim]] = []
        for solver, claim in self._attempts(t, far, rows):
            if claim.status == Status.OPTIMAL:
                error, best = self._polish(t, claim)
                if error <= (_EXACT if witnesses else TOLERANCE):
                    checked.append((doubt(self._residuals(t, best)).item(), best))
                    if checked[-1][0] <= self._beyond_doubt:
                        break
            verdicts.add(claim.status)
            if claim.status in _VERDICTS:
                witnesses.add(solver)
            if len(witnesses) == len(self._solvers):
                break
        if checked:
            return min(checked, key=lambda pair: pair[0])[1]
        verdict = next((s for s in _VERDICTS if s in verdicts), Status.FAILED)
        if verdict == Status.UNBOUNDED and has_far_prices(self._form, self._form.cost @ t):
            verdict = Status.FAILED  # their rounding alone can tilt a level ray
        return replace(claim, status=verdict)

    def _attempts(self, t: np.ndarray, far: np.ndarray, rows: np.ndarray) -> Iterator[tuple[_Solver, Claim]]:
        """Claims for the whole problem, from solvers that are shown only the flagged `rows`."""
        form = self._form
        row_scale, column_scale = form.scales
        cost, rhs = form.cost @ t, form.rhs @ t
        # The solvers' tolerances are absolute, so typical values are brought near 1 as well.
        unit = typical((row_scale * rhs)[~far])
        price = typical(np.concatenate([column_scale * cost, self._hessian.diagonal() * unit]))
        balanced = Instance(
            self._hessian * (unit / price),
            column_scale * cost / price,
            self._matrix,
            row_scale * rhs / unit,
            form.equalities,
        )
        stated = Instance(form.hessian, cost, form.matrix, rhs, form.equalities)
        if has_far_prices(
            form, cost
        ):  # a lower penalty mostly binds the same rows, which the polish reprices
            claim = _on_rows(self._solvers[0], replace(stated, cost=with_nearer_prices(form, cost)), rows)
            if claim.status == Status.OPTIMAL:
                yield self._solvers[0], claim
        for solver in self._solvers:
            claim = _on_rows(solver, balanced, rows)
            primal, dual = claim.primal * column_scale * unit, claim.dual * row_scale * price
            yield solver, replace(claim, primal=primal, dual=dual)
            yield solver, _on_rows(solver, stated, rows)

    def _polish(self, t: np.ndarray, claim: Claim) -> tuple[float, Claim]:
        """The best of the claim and of exact solves on its binding rows, which are corrected in turn."""
        form, rhs = self._form, self._form.rhs @ t

        def judged(candidate: Claim) -> tuple[float, Claim]:
            dual, binding = self._coinciding.resolve(rhs, candidate.dual, candidate.binding)
            candidate = replace(candidate, dual=dual, binding=binding)
            return self._residuals(t, candidate).error().item(), candidate

        if not np.isfinite(claim.primal.sum() + claim.dual.sum()):
            return np.inf, claim
        best = judged(claim)
        claim = trial = best[1]
        inequality = np.arange(form.n_rows) >= form.equalities
        # On an ill-conditioned QP, a small residual does not yet make an interior point accurate.
        if form.hessian.nnz:
            best = max(best[0], 2 * _EXACT), claim
        for _ in range(_POLISH_ROUNDS):
            if best[0] <= _EXACT:
                break
            x, z = BindingSystem(form, trial.binding).polish(t, claim.primal, claim.dual)
            pulling = inequality & (z < 0)
            trial = replace(trial, primal=x, dual=np.where(pulling, 0.0, z))
            best = min(best, judged(trial), key=lambda pair: pair[0])
            trial = replace(trial, binding=(trial.binding | (form.matrix @ x > rhs)) & ~pulling)
        return judged(claim) if best[1] is claim and form.hessian.nnz else best

    def _residuals(self, t: np.ndarray, claim: Claim) -> Residuals:
        parts = t[:-1], claim.primal, claim.dual
        return self._optimality.residuals(*(torch.from_numpy(part[None]) for part in parts))


def for_each_sample(
    solve: Callable[[np.ndarray], _Result], theta: Tensor, form: StandardForm
) -> list[_Result]:
    """solve(t) for each t = (θ, 1). Large problems share torch's threads. Small ones are GIL-bound."""
    samples = [np.append(row, 1.0) for row in theta.numpy(force=True)]
    large = form.matrix.nnz + form.hessian.nnz >= QUICK_ENTRIES
    return map_samples(solve, samples, large, "Solving with HiGHS and Clarabel")


def _on_rows(solver: _Solver, instance: Instance, rows: np.ndarray) -> Claim:
    if rows.all():
        return solver(instance)
    claim = solver(replace(instance, matrix=instance.matrix[rows], rhs=instance.rhs[rows]))
    dual, binding = np.zeros(len(rows)), np.zeros_like(rows)
    dual[rows], binding[rows] = claim.dual, claim.binding
    return replace(claim, dual=dual, binding=binding)
