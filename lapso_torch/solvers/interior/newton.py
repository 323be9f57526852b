"""The one linear system behind the iteration, the polish and the derivatives.

For a diagonal scaling Θ ≥ 0 of the targets, and C = (A, -I), it is

    Θ⁻¹·dv + Cᵀ·dy = f
      C·dv         = -r

With u = Θ·f, the first equation gives dv = u - Θ·Cᵀ·dy, and the second then the normal equations

    C·Θ·Cᵀ·dy = C·u + r

Limits enter only through Θ, so the matrix that is factorized has the size of the rows at hand.
"""

import torch
from torch import Tensor

from lapso_torch.solvers.interior.blocks import Rows
from lapso_torch.solvers.optimality import derivative_holds

# Shares of the diagonal that are added to it. Only a sample whose factorization breaks down gets them.
_DAMPINGS = (1e-12, 1e-8)
_REFINEMENTS = (3, 30)


class NewtonSystem:
    """The Cholesky factors of the normal equations, block by block.

    Args:
        rows: the matrix A.
        scaling: Θ, (batch, targets).
        damping: a share of the diagonal to add for every sample. By default only a sample that breaks down
            is damped, which takes a wait for the device to find out.
    """

    def __init__(self, rows: Rows, scaling: Tensor, damping: float | None = None) -> None:
        self._rows, self._scaling = rows, scaling
        diagonal, above = rows.normal_matrix(scaling)
        self._factors, self._links, errors = _factorize(diagonal, above, damping or 0.0)
        for retry in _DAMPINGS if damping is None else ():
            broken = sum(errors[1:], errors[0])
            if not broken.any():
                break
            # The others keep their factors, as they get no further damping.
            shares = retry * (broken != 0).unsqueeze(1).to(scaling.dtype)
            self._factors, self._links, errors = _factorize(diagonal, above, shares)

    def solve_normal(self, rhs: Tensor) -> Tensor:
        """(C·Θ·Cᵀ)⁻¹·rhs, by substitution down the blocks and up again."""
        if len(self._factors) == 1:
            return torch.cholesky_solve(rhs.unsqueeze(2), self._factors[0]).squeeze(2)
        parts = list(rhs.view(len(rhs), len(self._factors), -1, 1).unbind(1))
        for j, factor in enumerate(self._factors):
            if j:
                parts[j] = torch.baddbmm(parts[j], self._links[j - 1].mT, parts[j - 1], alpha=-1)
            parts[j] = torch.linalg.solve_triangular(factor, parts[j], upper=False)
        for j, factor in reversed(list(enumerate(self._factors))):
            if j < len(self._links):
                parts[j] = torch.baddbmm(parts[j], self._links[j], parts[j + 1], alpha=-1)
            parts[j] = torch.linalg.solve_triangular(factor.mT, parts[j], upper=True)
        return torch.cat(parts, 1).squeeze(2)

    def solve(self, u: Tensor, r: Tensor | None = None, refinements: int = 0) -> tuple[Tensor, Tensor]:
        """The steps dv and dy for u = Θ·f and r. A refinement solves again for what is left of C·dv + r."""
        dy = self.solve_normal(self._rows.residual(u, r))
        dv = u.addcmul(self._scaling, self._rows.gradient(dy), value=-1)
        if refinements:
            dv, correction = self.solve(dv, r, refinements - 1)
            dy += correction
        return dv, dy

    def solve_checked(self, u: Tensor) -> Tensor:
        """The step dv for r = 0, refined until it passes a derivative's residual check, or else NaN.

        The first equation holds by construction, so the residual is that of the second.
        """
        rows, n, magnitudes = self._rows, self._rows.n, self._rows.magnitudes()
        terms = magnitudes.times(u[:, :n].abs()).amax(1, keepdim=True)
        for refinements in _REFINEMENTS:
            dv = self.solve(u, None, refinements)[0]
            dx = dv[:, :n].abs()
            size = torch.cat([magnitudes.times(dx, u[:, n:].abs()), dx], 1).amax(1, keepdim=True)
            solved = derivative_holds(rows.residual(dv).abs().amax(1, keepdim=True), size, terms)
            if solved.all():
                break
        return dv.masked_fill(~solved, torch.nan)


def _factorize(
    diagonal: tuple[Tensor, ...], above: tuple[Tensor, ...], damping: Tensor | float
) -> tuple[list[Tensor], list[Tensor], list[Tensor]]:
    """The factor's blocks on and beside its diagonal, and each block's error codes.

    `diagonal` is damped in place. For blocks S[j] on the diagonal and B[j] above it, link[j] = L[j]⁻¹·B[j]
    and L[j+1]·L[j+1]ᵀ = S[j+1] - link[j]ᵀ·link[j].
    """
    factors: list[Tensor] = []
    links, errors = [], []
    for j, block in enumerate(diagonal):
        if isinstance(damping, Tensor) or damping:
            block.diagonal(dim1=1, dim2=2).mul_(1 + damping)
        if j:
            links.append(torch.linalg.solve_triangular(factors[-1], above[j - 1], upper=False))
            block = torch.baddbmm(block, links[-1].mT, links[-1], alpha=-1)
        factor, error = torch.linalg.cholesky_ex(block)
        factors.append(factor)
        errors.append(error)
    return factors, links, errors
