"""Seeded LPs and QPs with planted optima, in which every right-hand side and cost is a parameter."""

from dataclasses import dataclass

import cvxpy as cp
import numpy as np
import torch

KINDS = ("generic", "degenerate", "rank_deficient", "badly_scaled")


@dataclass
class Program:
    """min ½|root·x|² + qᵀx with A·x = b in the first rows and A·x ≤ b after. Samples come first."""

    root: np.ndarray
    A: np.ndarray
    equalities: int
    q: np.ndarray
    b: np.ndarray
    x: np.ndarray
    z: np.ndarray

    def problem(self):
        (m, n), k = self.A.shape, self.equalities
        x, q, b = cp.Variable(n, name="x"), cp.Parameter(n, name="q"), cp.Parameter(m, name="b")
        cost = q @ x + (cp.sum_squares(self.root @ x) / 2 if len(self.root) else 0)
        return cp.Problem(cp.Minimize(cost), [self.A[:k] @ x == b[:k], self.A[k:] @ x <= b[k:]])

    def inputs(self):
        return {"q": torch.tensor(self.q), "b": torch.tensor(self.b)}

    def with_matrix_parameters(self, as_quad_form):
        """The problem and its inputs. Each sample's rows are rescaled, which leaves its optimum in place."""
        (m, n), k, root = self.A.shape, self.equalities, self.root
        x, q, b = cp.Variable(n, name="x"), cp.Parameter(n, name="q"), cp.Parameter(m, name="b")
        A, factors = cp.Parameter((m, n), name="A"), np.random.default_rng(0).uniform(0.1, 10, self.b.shape)
        values, cost = {"q": self.q, "b": self.b * factors, "A": self.A * factors[..., None]}, q @ x
        if len(root) and as_quad_form:
            values["P"] = root.T @ root
            cost += cp.quad_form(x, cp.Parameter((n, n), PSD=True, name="P")) / 2
        elif len(root):
            values["root"] = root
            cost += cp.sum_squares(cp.Parameter(root.shape, name="root") @ x) / 2
        rows = [A[k:] @ x <= b[k:], *([A[:k] @ x == b[:k]] if k else [])]
        return cp.Problem(cp.Minimize(cost), rows), {name: torch.tensor(v) for name, v in values.items()}

    def objective(self, x):
        return (self.q * x).sum(1) + ((x @ self.root.T) ** 2).sum(1) / 2

    def size(self):
        """What an error in the objective is relative to."""
        return np.abs(self.q * self.x).sum(1) + np.abs(self.z * self.b).sum(1) + 1e-3


def random_program(seed, kind, quadratic, samples=6, largest=12):
    rng = np.random.default_rng([seed, KINDS.index(kind), quadratic])
    n, tied = rng.integers(1, largest + 1), kind != "generic"

    def numbers(*shape):
        return rng.integers(-2, 3, shape).astype(float) if kind == "degenerate" else rng.normal(size=shape)

    def rows(count):
        return numbers(count, n) * (rng.random((count, n)) < (rng.uniform(0.3, 1) if tied else 1))

    equal, general = rows(rng.integers(0, n // 2 + 1)), rows(rng.integers(1, 2 * n + 1))
    if kind == "rank_deficient":
        equal = np.vstack([equal, numbers(2, len(equal)) @ equal, np.zeros((1, n))])
        general = np.vstack([general, 3 * general[:2], -general[:1], equal[:1], np.zeros((1, n))])
    has_lower, has_upper = rng.random((2, n)) < rng.uniform(0.3, 1.2)
    A = np.vstack([equal, general, -np.eye(n)[has_lower], np.eye(n)[has_upper]])
    diagonal = np.diag(np.abs(numbers(n)))[rng.random(n) < 0.7]
    root = (rows(rng.integers(1, n + 1)) if seed % 2 else diagonal) if quadratic else np.zeros((0, n))

    k, m = len(equal), len(A)
    x, binds = numbers(samples, n), rng.random((samples, m)) < 0.5
    if not tied:
        binds = np.array(
            [_independent_rows(rng, A, k, n - rng.integers(0, len(root) + 1)) for _ in range(samples)]
        )
    binds[:, :k] = True
    z = (
        binds
        * (np.abs(numbers(samples, m)) + 0.1 * (not tied))
        * (rng.random((samples, m)) < (0.7 if tied else 1))
    )
    z[:, :k] *= rng.choice([-1, 1], (samples, k))
    b = x @ A.T + ~binds * (1 + np.abs(numbers(samples, m)))
    q = -(x @ root.T @ root + z @ A)
    if kind == "badly_scaled":
        by_row, by_column = 10 ** rng.uniform(-4, 4, m), 10 ** rng.uniform(-4, 4, n)
        A, b, z = by_row[:, None] * A * by_column, b * by_row, z / by_row
        root, q, x = root * by_column, q * by_column, x / by_column
    return Program(root, A, k, q, b, x, z)


def _independent_rows(rng, A, equalities, wanted):
    chosen = list(range(equalities))
    for row in rng.permutation(np.arange(equalities, len(A))):
        if len(chosen) < wanted and np.linalg.matrix_rank(A[[*chosen, row]]) > len(chosen):
            chosen.append(row)
    return np.isin(np.arange(len(A)), chosen)
