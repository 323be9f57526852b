"""The parametric standard form that every back end solves."""

from dataclasses import dataclass, replace
from functools import cached_property
from math import prod

import numpy as np
import scipy.sparse as sp

from lapso_torch.errors import InputError
from lapso_torch.program.pairs import Pairs
from lapso_torch.program.scaling import equilibrate

NO_LIMIT = 1e19  # model files and solvers write infinity as 1e20 or 1e30, give or take rounding


class OutsideStandardForm(InputError):
    """A convex problem that is no LP or QP with parameters in right-hand sides and linear costs."""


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


@dataclass(frozen=True, eq=False)
class StandardForm:
    """For parameters θ, and with t = (θ, 1):

        minimize    ½ xᵀ·hessian·x + (cost·t)ᵀx + offset·t
        subject to  matrix·x = rhs·t   in the first `equalities` rows
                    matrix·x ≤ rhs·t   in the others

    The multipliers z follow cvxpy: hessian·x + cost·t + matrixᵀz = 0, and z ≥ 0 on inequalities.
    """

    hessian: sp.csr_array  # (variables, variables)
    cost: sp.csr_array  # (variables, parameters + 1)
    offset: np.ndarray  # (parameters + 1,)
    matrix: sp.csr_array  # (rows, variables)
    rhs: sp.csr_array  # (rows, parameters + 1)
    equalities: int
    signature: Signature
    pairs: Pairs | None = None  # only if `standard_form` was allowed them; the last rows are then no limits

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

    @cached_property
    def scales(self) -> tuple[np.ndarray, np.ndarray]:
        """Row and column factors that bring the entries of `matrix` near 1."""
        return equilibrate(self.matrix)

    @cached_property
    def stiffness(self) -> float:
        """The largest entry of the Hessian under those factors."""
        return float((self.hessian.diagonal() * self.scales[1] ** 2).max())
