"""The parametric standard form that every back end solves."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from math import prod

import numpy as np
import scipy.sparse as sp

from lapso_torch.errors import InputError
from lapso_torch.program.pairs import Pairs
from lapso_torch.program.scaling import equilibrate

NO_LIMIT = 1e19  # model files and solvers write infinity as 1e20 or 1e30, give or take rounding


class OutsideStandardForm(InputError):
    """A convex problem that is no LP or QP, or that has parameters in matrices where none are allowed."""


@dataclass(frozen=True)
class Block:
    """Where an array lies in a flat vector, in row-major order."""

    start: int
    shape: tuple[int, ...]

    @cached_property
    def size(self) -> int:
        return prod(self.shape)

    @cached_property
    def span(self) -> slice:
        return slice(self.start, self.start + self.size)


@dataclass(frozen=True, eq=False)
class Signature:
    """How a problem's named arrays lie in its flat parameter, primal and dual vectors."""

    parameters: dict[str, Block]
    variables: dict[str, Block]
    constraints: tuple[Block, ...]  # in the order of `problem.constraints`
    lowest: np.ndarray  # the parameters' declared range, (parameters,)
    highest: np.ndarray
    maximize: bool  # the flat objective is always minimized, so it is then the negated one
    # The symmetric parameters, each with 1 if it is declared PSD, -1 if NSD, and 0 otherwise.
    symmetric: dict[str, int] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class AffineMatrix:
    """A sparse matrix whose entry at (rows[k], columns[k]) is values[k]·t, for t = (θ, 1)."""

    rows: np.ndarray
    columns: np.ndarray
    values: sp.csr_array  # (entries, parameters + 1)
    shape: tuple[int, int]

    def at(self, t: np.ndarray) -> sp.csr_array:
        """The matrix for one sample."""
        matrix = sp.csr_array((self.values @ t, (self.rows, self.columns)), self.shape)
        matrix.eliminate_zeros()
        return matrix

    def times(self, vector: np.ndarray) -> sp.csr_array:
        """The matrix that maps t to at(t)·vector."""
        count = len(self.rows)
        return (
            sp.csr_array((vector[self.columns], (self.rows, np.arange(count))), (self.shape[0], count))
            @ self.values
        )

    @property
    def transposed(self) -> "AffineMatrix":
        return AffineMatrix(self.columns, self.rows, self.values, self.shape[::-1])

    def plus(self, constant: sp.csr_array) -> "AffineMatrix":
        """The inverse of `split`."""
        entries, width = sp.coo_array(constant), self.values.shape[1]
        places = np.arange(entries.nnz), np.full(entries.nnz, width - 1)
        values = sp.vstack([self.values, sp.csr_array((entries.data, places), (entries.nnz, width))], "csr")
        return AffineMatrix(
            np.append(self.rows, entries.row), np.append(self.columns, entries.col), values, self.shape
        )

    def split(self) -> tuple[sp.csr_array, "AffineMatrix"]:
        """The entries that are constant, and those that depend on θ."""
        varies = np.diff(self.values[:, :-1].indptr) > 0
        levels = self.values[:, [-1]].toarray()[~varies, 0]
        constant = sp.csr_array((levels, (self.rows[~varies], self.columns[~varies])), self.shape)
        return constant, AffineMatrix(
            self.rows[varies], self.columns[varies], self.values[varies], self.shape
        )


@dataclass(frozen=True, eq=False)
class VaryingEntries:
    """The entries of a standard form's matrices that depend on the parameters. One part may be empty."""

    hessian: AffineMatrix  # both triangles
    matrix: AffineMatrix


@dataclass(frozen=True, eq=False)
class StandardForm:
    """An LP or QP whose data are affine in the parameters θ.

    With t = (θ, 1):

        minimize    ½ xᵀ·hessian·x + (cost·t)ᵀx + offset·t
        subject to  matrix·x = rhs·t   in the first `equalities` rows
                    matrix·x ≤ rhs·t   in the others

    The multipliers z follow cvxpy: hessian·x + cost·t + matrixᵀz = 0, and z ≥ 0 on inequalities.

    If parameters enter the matrices, `hessian` and `matrix` hold only the constant entries, and `varying`
    holds the others. `at` puts the two together for one sample.
    """

    hessian: sp.csr_array  # (variables, variables)
    cost: sp.csr_array  # (variables, parameters + 1)
    offset: np.ndarray  # (parameters + 1,)
    matrix: sp.csr_array  # (rows, variables)
    rhs: sp.csr_array  # (rows, parameters + 1)
    equalities: int
    signature: Signature
    pairs: Pairs | None = None  # only if `standard_form` was allowed them; the last rows are then no limits
    varying: VaryingEntries | None = None  # likewise only if allowed, and never together with `pairs`

    @property
    def n_constraints(self) -> int:
        """The rows that are equalities or limits themselves."""
        return self.pairs.first if self.pairs else self.n_rows

    @property
    def n_variables(self) -> int:
        return self.matrix.shape[1]

    @property
    def n_rows(self) -> int:
        return self.matrix.shape[0]

    @property
    def n_parameters(self) -> int:
        return self.rhs.shape[1] - 1

    def without_pairs(self) -> "StandardForm":
        """The relaxation that leaves any paired limits out."""
        kept = slice(self.n_constraints)
        return replace(self, matrix=self.matrix[kept], rhs=self.rhs[kept], pairs=None) if self.pairs else self

    def at(self, t: np.ndarray) -> "StandardForm":
        """The form whose matrices are constant, at the values that they have for t = (θ, 1)."""
        if not self.varying:
            return self
        hessian, matrix = self.hessian + self.varying.hessian.at(t), self.matrix + self.varying.matrix.at(t)
        return replace(self, hessian=hessian, matrix=matrix, varying=None)

    def affine_matrices(self) -> tuple[AffineMatrix, AffineMatrix]:
        """The Hessian and the matrix with all their entries, the constant and the varying ones."""
        assert self.varying
        return self.varying.hessian.plus(self.hessian), self.varying.matrix.plus(self.matrix)

    def linearized(self, t: np.ndarray, x: np.ndarray, z: np.ndarray) -> "StandardForm":
        """A form with constant matrices that has the same derivatives at the optimum (x, z) for t.

        Differentiating the KKT conditions shows that changes dP of the Hessian and dA of the matrix act as
        the cost dP·x + dAᵀz and the right-hand side -dA·x. Only the form's derivatives are meaningful.
        """
        if not self.varying:
            return self
        hessian, matrix = self.varying.hessian, self.varying.matrix
        cost = self.cost + hessian.times(x) + matrix.transposed.times(z)
        return replace(self.at(t), cost=cost, rhs=self.rhs - matrix.times(x))

    @cached_property
    def generic(self) -> "StandardForm":
        """The form at fixed, unrelated parameter values near 1, which shows the structure of every sample."""
        signs = np.where(self.signature.highest > 0, 1.0, -1.0)
        return self.at(np.append(signs * np.random.default_rng(0).uniform(1, 1.25, len(signs)), 1.0))

    @cached_property
    def scales(self) -> tuple[np.ndarray, np.ndarray]:
        """Row and column factors that bring the entries of the (generic) matrix near 1."""
        return self.generic.scales if self.varying else equilibrate(self.matrix)

    @cached_property
    def stiffness(self) -> float:
        """The largest constant entry of the Hessian under those factors."""
        return float((self.hessian.diagonal() * self.scales[1] ** 2).max())
