"""The `qpth` back end: qpth finds the point, and the `torch` back end polishes, checks and differentiates it.

qpth needs a positive definite Hessian and independent equalities, and returns its best iterate without
a status. It is given a problem that meets those needs; the polish then returns to the stated one. If the
check then fails, the interior-point iteration of the `torch` back end resumes from qpth's point.
"""

from importlib import import_module

import numpy as np
import scipy.linalg
import torch
from torch import Tensor

from lapso_torch.solvers.interior.batch import Batch, Point, blank_point, chunks, positions, put, take
from lapso_torch.solvers.interior.central_path import as_point, follow_path, side_of
from lapso_torch.solvers.interior.polish import polish
from lapso_torch.solvers.interior.reduction import Reduction
from lapso_torch.solvers.interior.structure import check_size
from lapso_torch.solvers.interrupts import reraising_interrupts

_CURVATURE = 1e-7  # added to the Hessian, in the solver's units
_WIDENING = 1e-9  # of each inequality, since limits that meet leave qpth no interior
_MOST_ITERATIONS = 60
_PATIENCE = 10
_RANK = 1e-10


class QpthMethod:
    def __init__(self, reduction: Reduction) -> None:
        structure, device = reduction.structure, reduction.device
        n, limits = structure.n, structure.limits
        stated_twice = np.bincount(limits.source)[limits.source] > 1
        equalities = np.unique(structure.target[stated_twice])
        sides = np.column_stack([structure.target, limits.side])[~np.isin(structure.target, equalities)]
        target, side = np.unique(sides, axis=0).T
        self._bytes = 8 * 8 * (n + len(target) + len(equalities)) ** 2
        check_size(self._bytes)

        rows = np.vstack([structure.matrix.toarray(), np.zeros(n)])[structure.layout.rows.ravel()]
        matrix = np.vstack([np.eye(n), rows])
        self._matrix = torch.as_tensor(matrix, device=device)
        self._equalities = torch.as_tensor(equalities[_independent(matrix[equalities])], device=device)
        self._target = torch.as_tensor(target, dtype=torch.int64, device=device)
        self._side = torch.as_tensor(side, device=device)
        self._pdipm = import_module("qpth.solvers.pdipm.batch")

    def __call__(self, reduction: Reduction, batch: Batch, careful: bool) -> tuple[Point, Point]:
        polished, rough = blank_point(batch), blank_point(batch)
        samples = positions(batch.cost)
        # qpth ends a whole batch when one sample breaks down, so a second attempt takes each alone.
        for chunk in (
            samples.split(1) if careful else (samples[rows] for rows in chunks(samples, self._bytes))
        ):
            part = take(batch, chunk)
            point = self._solve(part, reduction.penalties)
            if careful:  # qpth may stop before it is plain which rows bind, so the path is resumed from there
                iterate, _ = follow_path(part, (point.x, point.multiplier), careful=True)
                point = as_point(part, iterate)
            put(rough, chunk, point)
            put(polished, chunk, polish(part, point))
        return polished, rough

    def _solve(self, batch: Batch, penalties: Tensor) -> Point:
        count, n = batch.cost.shape
        F, compliance = self._matrix[penalties], batch.compliance[:, penalties]
        Q = torch.diag_embed(batch.curvature + _CURVATURE) + (F.T / compliance[:, None]) @ F
        G = (-self._side[:, None] * self._matrix[self._target]).expand(count, -1, -1)
        h = (
            torch.where(self._side > 0, -batch.lower[:, self._target], batch.upper[:, self._target])
            + _WIDENING
        )
        if not len(self._target):  # qpth needs an inequality, so it gets 0 ≤ 1
            G, h = F.new_zeros(count, 1, n), F.new_ones(count, 1)
        A, b = self._matrix[self._equalities].expand(count, -1, -1), batch.level[:, self._equalities]
        options = {"verbose": -1, "maxIter": _MOST_ITERATIONS, "notImprovedLim": _PATIENCE}
        try:
            with reraising_interrupts():  # qpth takes any exception for a singular factor
                factors = self._pdipm.pre_factor_kkt(Q, G, A)
                x, y, z, s = self._pdipm.forward(Q, batch.cost, G, h, A, b, *factors, **options)
        except RuntimeError:  # a singular factor
            x = None
        point = blank_point(batch)
        if x is None:
            return point

        z, s = z[:, : len(self._target)], s[:, : len(self._target)]
        point.multiplier.index_add_(1, self._target, -self._side * z)
        point.multiplier[:, penalties] = x @ F.T / compliance
        if y is not None:
            point.multiplier[:, self._equalities] = y
        binding = torch.zeros_like(point.multiplier).index_add_(1, self._target, (z > s).double()) > 0
        return Point(x, point.multiplier, side_of(point.multiplier) * (binding | batch.fixed))


def _independent(rows: np.ndarray) -> np.ndarray:
    if not len(rows):
        return np.zeros(0, dtype=int)
    triangle, order = scipy.linalg.qr(rows.T, mode="r", pivoting=True)
    pivots = np.abs(triangle.diagonal())
    return order[: np.count_nonzero(pivots > _RANK * pivots[0])].astype(int)
