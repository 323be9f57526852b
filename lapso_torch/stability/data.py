"""Operating points labelled with their gSCR."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from lapso_torch.errors import InputError
from lapso_torch.grid import Grid
from lapso_torch.grid.tables import Flags, Floats
from lapso_torch.stability.strength import check_limit, flat_points, gscr


@dataclass(frozen=True, eq=False)
class StabilityData:
    """Operating points labelled with their gSCR. Two data sets join with `+`.

    Attributes:
        commitment: (points, generators).
        renewable: the net output in MW, (points, plants).
        gscr: (points,).
    """

    commitment: Floats
    renewable: Floats
    gscr: Floats

    def __post_init__(self) -> None:
        for name, values in vars(self).items():
            object.__setattr__(self, name, np.asarray(values, dtype=float))
        shapes = [values.shape for values in vars(self).values()]
        if list(map(len, shapes)) != [2, 2, 1] or len({shape[0] for shape in shapes}) > 1:
            raise InputError(
                f"Give (points, generators), (points, plants) and (points,); got {shapes}. "
                "StabilityData.at(grid, commitment, renewable) flattens and labels any points."
            )
        if np.isnan(self.gscr).any() or not np.isfinite(self.features).all():
            raise InputError("Some points hold NaN, or an infinite commitment or output. Leave them out.")

    @staticmethod
    def at(grid: Grid, commitment: ArrayLike, renewable: ArrayLike) -> "StabilityData":
        """Label points with their gSCR. Their leading axes broadcast and are flattened.

        Args:
            grid: from `load_grid`.
            commitment: (..., generators).
            renewable: the net output in MW, (..., plants).

        Returns:
            The labelled points.
        """
        on, output = flat_points(grid, commitment, renewable)
        return StabilityData(on.numpy().copy(), output.numpy().copy(), gscr(grid, on, output).numpy())

    def __len__(self) -> int:
        return len(self.gscr)

    def __add__(self, other: "StabilityData") -> "StabilityData":
        pairs = [(values, getattr(other, name)) for name, values in vars(self).items()]
        if any(mine.shape[1:] != theirs.shape[1:] for mine, theirs in pairs):
            raise InputError("These points have different numbers of generators or plants. Use one grid.")
        return StabilityData(*map(np.concatenate, pairs))

    @property
    def features(self) -> Floats:
        """What an assessor reads, (points, generators + plants)."""
        return np.hstack([self.commitment, self.renewable])

    def unstable(self, limit: float) -> Flags:
        """Flag the unstable points.

        Args:
            limit: the least stable gSCR.

        Returns:
            Whether each point's gSCR is below it, (points,).
        """
        return self.gscr < check_limit(limit)
