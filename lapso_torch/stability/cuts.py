"""The gSCR criterion as linear cuts.

By a Schur complement, gSCR ≥ g exactly when Y(u) − g·diag(p) ⪰ 0, which is affine in (u, p). So any vector v
gives an inequality that every stable point meets, vᵀ·Bbus·v + Σ u·v²/xd − g·Σ p·v² ≥ 0, and the weakest
mode of an unstable point gives one that this point breaks.
"""

from dataclasses import dataclass

import cvxpy as cp
import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from lapso_torch.errors import InputError
from lapso_torch.grid import Grid
from lapso_torch.grid.tables import Floats, Ints
from lapso_torch.stability.expressions import hourly
from lapso_torch.stability.strength import Ports, check_limit, flat_points, ports_of


@dataclass(frozen=True, eq=False)
class Cuts:
    """Inequalities weights·p ≤ constant + support·u on net output p in MW and commitment u.

    Attributes:
        weights: (cuts, plants).
        support: (cuts, generators).
        constant: (cuts,).
        point: which of the given points each cut was made at, (cuts,).
    """

    weights: Floats
    support: Floats
    constant: Floats
    point: Ints

    def __len__(self) -> int:
        return len(self.constant)

    def __add__(self, other: "Cuts") -> "Cuts":
        return Cuts(*(np.concatenate([rows, getattr(other, name)]) for name, rows in vars(self).items()))

    def slack(self, commitment: ArrayLike, renewable: ArrayLike) -> Floats:
        """Evaluate the cuts at points.

        Args:
            commitment: (..., generators).
            renewable: the net output in MW, (..., plants).

        Returns:
            The slack, (..., cuts), which is negative where a point breaks a cut.
        """
        return (
            self.constant + np.asarray(commitment) @ self.support.T - np.asarray(renewable) @ self.weights.T
        )

    def constraints(
        self, commitment: ArrayLike | cp.Expression, renewable: ArrayLike | cp.Expression
    ) -> list[cp.Constraint]:
        """State every cut in every hour.

        Args:
            commitment: an array or an affine expression, (hours, generators) or (generators,).
            renewable: the net output in MW, likewise, (hours, plants) or (plants,).

        Returns:
            A list of cvxpy constraints.
        """
        on, output = hourly(commitment, renewable, (self.support.shape[1], self.weights.shape[1]))
        room = np.tile(self.constant, (on.shape[0], 1))
        return [output @ self.weights.T <= room + on @ self.support.T] if len(self) else []


def gscr_cuts(
    grid: Grid,
    commitment: ArrayLike,
    renewable: ArrayLike,
    limit: float,
    *,
    modes: int = 1,
    below: float = np.inf,
) -> Cuts:
    """Make cuts that hold wherever gSCR is at least `limit`.

    Each touches the stability boundary where a point's output, scaled up or down, meets it.

    Args:
        grid: from `load_grid`.
        commitment: the points' commitments, (..., generators).
        renewable: their net output in MW, (..., plants).
        limit: the least gSCR.
        modes: how many of a point's weakest modes give a cut. The weakest has the gSCR as its ratio.
        below: only modes whose ratio is below this give one.

    Returns:
        The cuts of all the points.
    """
    if modes < 1 or not below > 0:
        raise InputError(f"modes and below must be positive; got {modes} and {below}.")
    ports, limit = ports_of(grid), check_limit(limit)
    on, output = flat_points(grid, commitment, renewable)
    chunks = torch.arange(len(on)).split(ports.chunk_rows)
    found = [_weak_modes(ports, on[rows], output[rows], modes, below) for rows in chunks]
    point = torch.cat([rows[within] for rows, (within, _) in zip(chunks, found, strict=True)])
    vectors = torch.cat([vectors for _, vectors in found])
    weights = limit * vectors.square() @ ports.feed.T
    scale = weights.amax(dim=1, keepdim=True)  # a cut then reads in MW at its most sensitive plant
    constant = ((vectors @ ports.susceptance) * vectors).sum(dim=1) / scale[:, 0]
    support = vectors.square() @ ports.support.T / scale
    return Cuts((weights / scale).numpy(), support.numpy(), constant.numpy(), point.numpy())


def _weak_modes(ports: Ports, on: Tensor, output: Tensor, modes: int, below: float) -> tuple[Tensor, Tensor]:
    """The points (cuts,) that have weak modes, and the modes (cuts, ports)."""
    factor, unsupported = ports.factor(on)
    weakness, vectors = torch.linalg.eigh(ports.pencil(ports.reduced_root(factor), output))
    weakness, vectors = weakness[:, -modes:], vectors[:, :, -modes:]
    padded = torch.nn.functional.pad(vectors, (0, 0, len(ports.susceptance) - ports.inverters, 0))
    spread = torch.linalg.solve_triangular(factor.mT, padded, upper=True)
    point, mode = torch.nonzero(weakness > max(1 / below, 1e-12), as_tuple=True)
    # An island that is fed with no unit on has its weakest mode in a common angle.
    stranded, island = torch.nonzero((output @ ports.feed * unsupported) @ ports.island > 0, as_tuple=True)
    return torch.cat([point, stranded]), torch.cat([spread[point, :, mode], ports.island.T[island]])
