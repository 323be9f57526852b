"""An affine or quadratic cvxpy expression as explicit terms, which torch and compiled code can evaluate."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any, NamedTuple, Protocol

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from lapso_torch.program.extract import standard_form
from lapso_torch.program.form import Block, StandardForm
from lapso_torch.program.signature import blocks_by_name


class Values(Protocol):
    """Parameters and variables by name, each with any leading axes before its own shape."""

    def __getitem__(self, name: str, /) -> Tensor: ...

    def __contains__(self, name: Any, /) -> bool: ...


class Terms(NamedTuple):
    """Entry `entry[k]` of the expression holds the term coefficient[k]·u[left[k]]·u[right[k]].

    u is the flattened parameters and variables, followed by a 1. In a linear term, `right` points to that 1.
    """

    entry: np.ndarray
    left: np.ndarray
    right: np.ndarray
    coefficient: np.ndarray


class Polynomial:
    """An affine expression of any shape, or a scalar one that is a convex quadratic.

    In a scalar one, parameters may multiply variables. The terms are worked out on first use.
    """

    def __init__(self, expression: cp.Expression | np.ndarray | float) -> None:
        stated = expression if isinstance(expression, cp.Expression) else cp.Constant(expression)
        # The terms are read from a continuous problem.
        whole = [x for x in stated.variables() if x.attributes["boolean"] or x.attributes["integer"]]
        relaxed = {id(x): cp.Variable(x.shape, name=x.name()) for x in whole}
        self._expression = stated.tree_copy(relaxed) if relaxed else stated
        leaves = [*self._expression.parameters(), *self._expression.variables()]
        self.blocks = blocks_by_name([leaf for leaf in leaves if leaf.size])  # their places in u
        self._one = sum(block.size for block in self.blocks.values())

    @cached_property
    def terms(self) -> Terms:
        if not self.blocks or not self._expression.size:
            constants = np.ravel(np.array(self._expression.value)) if self._expression.size else np.zeros(0)
            ones = np.full(len(constants), self._one)
            return Terms(np.arange(len(constants)), ones, ones, constants.astype(float))
        return self._affine_terms() if self._expression.ndim else self._quadratic_terms()

    @cached_property
    def prices(self) -> set[str]:
        """The parameters that multiply a variable."""
        terms, names = self.terms, {leaf.name() for leaf in self._expression.parameters()}
        variables = np.zeros(self._one + 1, dtype=bool)
        for name in self.blocks.keys() - names:
            variables[self.blocks[name].span] = True
        factors = np.zeros(self._one + 1, dtype=bool)
        factors[terms.left[variables[terms.right]]] = factors[terms.right[variables[terms.left]]] = True
        return {name for name in names & self.blocks.keys() if factors[self.blocks[name].span].any()}

    def __call__(self, values: Values, device: torch.device) -> Tensor:
        """The expression's value in float64, after the leading axes of `values`."""
        parts = []
        for name, block in self.blocks.items():
            value = values[name]
            parts.append(value.reshape(*value.shape[: value.ndim - len(block.shape)], block.size))
        parts.append(torch.ones(1, dtype=torch.float64, device=device))
        leading = np.broadcast_shapes(*(part.shape[:-1] for part in parts))
        u = torch.cat([part.expand(*leading, -1) for part in parts], -1)
        entry, left, right, coefficient = (torch.tensor(part, device=device) for part in self.terms)
        if not self._expression.ndim:
            return (u[..., left] * u[..., right]) @ coefficient
        sums = u.new_zeros(*leading, self._expression.size).index_add(-1, entry, u[..., left] * coefficient)
        return sums.view(*leading, *self._expression.shape)

    def relocated(self, starts: Mapping[str, int], one: int) -> Terms:
        """The terms over another vector, in which each array begins at `starts` and the 1 is at `one`.

        Arrays that `starts` leaves out count as zero.
        """
        places = np.full(self._one + 1, -1)
        places[-1] = one
        for name in self.blocks.keys() & starts.keys():
            places[self.blocks[name].span] = starts[name] + np.arange(self.blocks[name].size)
        entry, left, right, coefficient = self.terms
        left, right = places[left], places[right]
        return _terms(entry, left, right, coefficient * ((left >= 0) & (right >= 0)))

    def _affine_terms(self) -> Terms:
        # The row of  expression - result = 0  reads  matrix·x - rhs·t.
        result = cp.Variable(self._expression.shape)
        form = standard_form(cp.Problem(cp.Minimize(0), [self._expression - result == 0]))
        t, x = self._selectors(form)
        rows = form.signature.constraints[0].span
        linear = sp.coo_array(form.matrix[rows] @ x - form.rhs[rows] @ t)
        return _terms(linear.row, linear.col, np.full(linear.nnz, self._one), linear.data)

    def _quadratic_terms(self) -> Terms:
        spare = cp.Variable()  # an expression in parameters alone is no problem to cvxpy
        form = standard_form(cp.Problem(cp.Minimize(self._expression + spare)))
        t, x = self._selectors(form)
        # cvxpy defines a variable of its own for each affine expression that is squared.
        defining, levels = form.matrix[: form.equalities], form.rhs[: form.equalities]
        own = sp.csr_array(defining @ sp.diags_array((x.sum(1) == 0).astype(float)))
        own.eliminate_zeros()
        own.data = 1 / own.data
        x = x + own.T @ (levels @ t - defining @ x)
        offset = t.T @ sp.csr_array(form.offset[:, None]) @ t[[-1]]
        products = sp.coo_array(x.T @ (form.hessian @ x / 2 + form.cost @ t) + offset)
        low, high = np.minimum(products.row, products.col), np.maximum(products.row, products.col)
        return _terms(np.zeros(products.nnz), low, high, products.data)

    def _selectors(self, form: StandardForm) -> tuple[sp.csr_array, sp.csr_array]:
        """The matrices that take u to the form's t = (θ, 1) and to its x."""

        def selector(blocks: Mapping[str, Block], size: int) -> sp.lil_array:
            matrix = sp.lil_array((size, self._one + 1))
            for name in blocks.keys() & self.blocks.keys():
                matrix[np.r_[blocks[name].span], np.r_[self.blocks[name].span]] = 1
            return matrix

        t = selector(form.signature.parameters, form.n_parameters + 1)
        t[-1, -1] = 1
        return sp.csr_array(t), sp.csr_array(selector(form.signature.variables, form.n_variables))


def _terms(entry: np.ndarray, left: np.ndarray, right: np.ndarray, coefficient: np.ndarray) -> Terms:
    used = coefficient != 0
    entry, left, right = (places[used].astype(np.int64) for places in (entry, left, right))
    return Terms(entry, left, right, coefficient[used])
