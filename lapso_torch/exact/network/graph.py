"""A piecewise-linear network reduced to one kind of step: unit = max(first, second).

The inputs and the units together are the network's *atoms*. Everything else is affine in earlier atoms.
ReLU is max(x, 0), leaky ReLU is max(x, slope·x), and max pooling is a tournament of pairs.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from lapso_torch.exact.ranges import product_range

Floats = NDArray[np.float64]


@dataclass(frozen=True)
class Affine:
    """The vector matrix·atoms + offset. The matrix has columns for only as many atoms as it needs."""

    matrix: sp.csr_array
    offset: Floats

    @staticmethod
    def atoms(first: int, count: int) -> "Affine":
        return Affine(sp.eye_array(count, first + count, k=first, format="csr"), np.zeros(count))

    @staticmethod
    def constant(values: Floats) -> "Affine":
        return Affine(sp.csr_array((values.size, 0)), values)

    @staticmethod
    def stack(parts: list["Affine"]) -> "Affine":
        width = max(part.width for part in parts)
        matrix = sp.vstack([part.padded(width) for part in parts], format="csr")
        return Affine(matrix, np.concatenate([part.offset for part in parts]))

    @property
    def width(self) -> int:
        return self.matrix.shape[1]

    def __len__(self) -> int:
        return self.offset.size

    def padded(self, width: int) -> sp.csr_array:
        """The matrix with zero columns added, up to `width`."""
        return sp.csr_array((self.matrix.data, self.matrix.indices, self.matrix.indptr), (len(self), width))

    def __getitem__(self, rows: Any) -> "Affine":
        return Affine(self.matrix[rows], self.offset[rows])

    def __add__(self, other: "Affine") -> "Affine":
        width = max(self.width, other.width)
        return Affine(self.padded(width) + other.padded(width), self.offset + other.offset)

    def __sub__(self, other: "Affine") -> "Affine":
        return self + other.times(-1.0)

    def times(self, factors: float | Floats) -> "Affine":
        """Each row multiplied by its factor."""
        factors = np.broadcast_to(factors, len(self))
        matrix = self.matrix.copy()
        matrix.data *= np.repeat(factors, np.diff(matrix.indptr))
        matrix.eliminate_zeros()
        return Affine(matrix, self.offset * factors)

    def plus(self, shift: float | Floats) -> "Affine":
        return Affine(self.matrix, self.offset + shift)

    def at(self, atoms: Floats) -> Floats:
        """(..., rows) from atoms (..., atoms), with at most one leading axis."""
        return (self.matrix @ atoms[..., : self.width].T).T + self.offset

    def interval(self, lower: Floats, upper: Floats) -> tuple[Floats, Floats]:
        """The range of each row when the atoms move independently within their bounds."""
        least, most = product_range(self.matrix, lower[: self.width], upper[: self.width])
        return least + self.offset, most + self.offset

    def repeated(self, copies: int) -> "Affine":
        matrix = sp.csr_array(sp.kron(self.matrix, sp.eye_array(copies), format="csr"), dtype=float)
        matrix.eliminate_zeros()
        return Affine(matrix, np.repeat(self.offset, copies))


@dataclass(frozen=True)
class MaxLayer:
    """Units that depend on earlier atoms only: atoms[start + i] = max(first[i], second[i])."""

    start: int
    first: Affine
    second: Affine

    @property
    def units(self) -> slice:
        return slice(self.start, self.start + len(self.first))

    @property
    def atoms(self) -> Affine:
        return Affine.atoms(self.start, len(self.first))


@dataclass(frozen=True)
class NetworkGraph:
    """A network with flat inputs and outputs. With `copies`, atom a of copy c is at a·copies + c."""

    inputs: int
    stages: tuple[MaxLayer, ...]
    output: Affine
    copies: int = 1

    @property
    def size(self) -> int:
        """The number of atoms."""
        return self.stages[-1].units.stop if self.stages else self.inputs

    def atoms_at(self, point: Floats) -> Floats:
        atoms = np.zeros((*point.shape[:-1], self.size), order="F")
        atoms[..., : self.inputs] = point
        for stage in self.stages:
            atoms[..., stage.units] = np.maximum(stage.first.at(atoms), stage.second.at(atoms))
        return atoms

    def repeated(self, copies: int) -> "NetworkGraph":
        """Independent copies as one graph, so that all hours of a day are bounded and encoded at once."""
        stages = tuple(
            MaxLayer(stage.start * copies, stage.first.repeated(copies), stage.second.repeated(copies))
            for stage in self.stages
        )
        return NetworkGraph(self.inputs * copies, stages, self.output.repeated(copies), self.copies * copies)
