"""The one linear system behind the iteration, the polish and the backward pass."""

import torch
from torch import Tensor

from lapso_torch.solvers.interior.staircase import Rows
from lapso_torch.solvers.optimality import derivative_holds

# Shares of the diagonal that are added to it. Only a sample that breaks down gets the next one.
_DAMPINGS = (2e-15, 1e-12, 1e-8)
_REFINEMENTS = (3, 30)


class NewtonSystem:
    """For diagonal D ≥ 0 (`mobility`, of variables) and E ≥ 0 (`give`, of rows), solves

        D⁻¹·dx + Aᵀ·dy = f
          A·dx -  E·dy = g

    Bounds are only in D, so what is factorized is S = A·D·Aᵀ + E, which has the size of the rows at hand.
    """

    def __init__(self, rows: Rows, mobility: Tensor, give: Tensor) -> None:
        self._rows, self._mobility, self._give = rows, mobility, give
        A, overlap = rows.blocks, rows.overlap
        AD = A * rows.spread(mobility).unsqueeze(2)
        S = AD @ A.mT
        S.diagonal(dim1=2, dim2=3).add_(give.unflatten(1, S.shape[1:3]))
        self._factors = [_cholesky(S[:, 0], S[:, 0])]
        self._links: list[Tensor] = []  # the factor's blocks above its diagonal
        if S.shape[1] > 1:
            above = AD[:, :-1, :, A.shape[-1] - overlap :] @ A[..., 1:, :, :overlap].mT
            for own, coupling in zip(S.unbind(1)[1:], above.unbind(1), strict=True):
                link = torch.linalg.solve_triangular(self._factors[-1], coupling, upper=False)
                self._links.append(link)
                self._factors.append(_cholesky(torch.baddbmm(own, link.mT, link, alpha=-1), own))

    def solve(self, f: Tensor, g: Tensor, refinements: int = 0) -> tuple[Tensor, Tensor]:
        rows, dx = self._rows, self._mobility * f
        dy = self._sweep(rows.times(dx) - g)
        dx = dx - self._mobility * rows.transposed_times(dy)
        for _ in range(refinements):
            change = self._sweep(rows.times(dx) - self._give * dy - g)
            dx, dy = dx - self._mobility * rows.transposed_times(change), dy + change
        return dx, dy

    def solve_checked(self, f: Tensor, g: Tensor) -> tuple[Tensor, Tensor]:
        """Refine until the residual check of a derivative holds. A sample for which it never does gets NaN.

        The first equation holds by construction, so the residual is that of the second.
        """
        rows, magnitudes = self._rows, self._rows.with_blocks(self._rows.blocks.abs())
        for refinements in _REFINEMENTS:
            dx, dy = self.solve(f, g, refinements)
            residual = (rows.times(dx) - self._give * dy - g).abs().amax(1)
            reach = torch.cat([magnitudes.times(dx.abs()) + g.abs(), dx.abs()], 1).amax(1)
            solved = derivative_holds(residual, reach, magnitudes.times((self._mobility * f).abs()).amax(1))
            if solved.all():
                break
        return dx.masked_fill(~solved[:, None], torch.nan), dy.masked_fill(~solved[:, None], torch.nan)

    def _sweep(self, rhs: Tensor) -> Tensor:
        """S⁻¹·rhs, down the blocks and up again."""
        parts = list(rhs.unflatten(1, (len(self._factors), -1, 1)).unbind(1))
        for j, factor in enumerate(self._factors):
            if j:
                parts[j] = parts[j] - (parts[j - 1].mT @ self._links[j - 1]).mT
            parts[j] = torch.linalg.solve_triangular(factor, parts[j], upper=False)
        for j, factor in reversed(list(enumerate(self._factors))):
            if j < len(self._links):
                parts[j] = parts[j] - self._links[j] @ parts[j + 1]
            parts[j] = torch.linalg.solve_triangular(factor.mT, parts[j], upper=True)
        return torch.cat(parts, 1).squeeze(2)


def _cholesky(matrix: Tensor, before_cancellation: Tensor) -> Tensor:
    diagonal = before_cancellation.diagonal(dim1=1, dim2=2)
    factor, broke = torch.linalg.cholesky_ex(_damped(matrix, _DAMPINGS[0] * diagonal))
    for damping in _DAMPINGS[1:]:
        again = broke.nonzero()[:, 0]
        if not len(again):
            break
        factor[again], broke[again] = torch.linalg.cholesky_ex(
            _damped(matrix[again], damping * diagonal[again])
        )
    return factor


def _damped(matrix: Tensor, addition: Tensor) -> Tensor:
    matrix.diagonal(dim1=1, dim2=2).add_(addition)
    return matrix
