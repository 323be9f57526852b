"""An LP's optima over a box of a few parameters, encoded by its critical regions and with no big M.

Where parameters enter only the right-hand side, the optimal cost V(θ) is the maximum of finitely many planes,
one for each vertex of the dual problem. A *critical region* is the polytope on which one plane is the
highest. Within it, every weighted mean of optima is the optimum at the same mean of their parameters. So the
encoding has one binary for each region, and a weight for each of the region's vertices.
"""

from dataclasses import dataclass
from functools import cache
from itertools import product
from typing import NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
import torch
from scipy.linalg import null_space
from scipy.spatial import HalfspaceIntersection, QhullError

from lapso_torch.exact.kkt.follower import feasible
from lapso_torch.exact.kkt.system import with_one
from lapso_torch.program.form import StandardForm
from lapso_torch.program.presolve import presolve
from lapso_torch.program.scaling import scaled
from lapso_torch.solvers.active_set import ActiveSetBackend

_MOST_PARAMETERS = 7  # that vary within a sample; each one more doubles the vertices
_MOST_VERTICES, _MOST_ROUNDS = 5000, 30  # for one sample
_MOST_VARIABLES = 1000  # for the dense null spaces that reveal ties
_TOLERANCE = 1e-9  # of the range of V over the box


class _Partition(NamedTuple):
    """One sample's regions. A vertex that several regions share has a row for each of them."""

    region: np.ndarray  # (vertices,)
    theta: np.ndarray  # (vertices, parameters)
    primal: np.ndarray  # (vertices, variables): an optimum there
    dual: np.ndarray  # (regions, rows)


@dataclass(frozen=True, eq=False)
class CriticalRegions:
    """The regions of all samples. They are exact, so nothing is assumed and nothing has to grow.

    Attributes:
        partitions: One for each sample.
        used: The positions of the variables that the leader's problem depends on.
        tied: (samples, used), true where a variable may have several optimal values.
    """

    form: StandardForm
    partitions: list[_Partition]
    used: np.ndarray
    tied: np.ndarray
    assumption = None

    def grown(self) -> "CriticalRegions":
        return self

    def encode(self) -> "RegionFollower":
        return RegionFollower(self)


class RegionFollower:
    """Constraints under which each row of `primal` is optimal for that row of `theta`.

    Only the used variables' columns of `primal` take part. The others may be 0.
    """

    def __init__(self, regions: CriticalRegions) -> None:
        form, parts, used = regions.form, regions.partitions, regions.used
        self._regions, self._counts = regions, np.array([len(part.dual) for part in parts])
        self._weights = weights = cp.Variable(sum(len(part.region) for part in parts), nonneg=True)
        self._chosen = cp.Variable(self._counts.sum(), boolean=True)
        self._tied_samples = np.flatnonzero(regions.tied.any(1))

        def mean(values: list[np.ndarray]) -> cp.Expression:
            """The weighted mean of each sample's (vertices, columns), laid end to end."""
            return sp.block_diag([sp.csr_array(each.T) for each in values], format="csr") @ weights

        # A parameter that is fixed stays a constant, which keeps the rows sparse.
        lowest = np.array([part.theta.min(0) for part in parts])
        varying = np.flatnonzero(np.any([np.ptp(part.theta, axis=0) > 0 for part in parts], axis=0))
        self.theta: cp.Expression = cp.Constant(lowest)
        values = cp.Variable((len(parts), len(used)))
        self.primal = values @ sp.eye_array(form.n_variables, format="csr")[used]
        self.constraints = [
            mean([np.eye(len(part.dual))[part.region] for part in parts]) == self._chosen,
            sp.block_diag([np.ones((1, count)) for count in self._counts], format="csr") @ self._chosen == 1,
        ]
        if len(varying):
            rise = cp.Variable((len(parts), len(varying)))
            self.theta = lowest + rise @ sp.eye_array(form.n_parameters, format="csr")[varying]
            rises = [(part.theta - part.theta.min(0))[:, varying] for part in parts]
            self.constraints.append(cp.vec(rise, order="C") == mean(rises))
        if not regions.tied.all():
            error = cp.vec(values, order="C") - mean([part.primal[:, used] for part in parts])
            self.constraints.append(error[np.flatnonzero(~regions.tied)] == 0)
        if len(tied := self._tied_samples):
            # Where optima tie, any feasible point that costs no more than V(θ) is admitted.
            self._any_optimum, feasibility = feasible(form, self.theta[tied])
            prices = with_one(lowest) @ form.cost.T
            optimal = mean(
                [(part.primal @ price)[:, None] for part, price in zip(parts, prices, strict=True)]
            )
            self.constraints += [
                *feasibility,
                cp.sum(cp.multiply(prices[tied], self._any_optimum), axis=1) <= optimal[tied],
                values[tied] == self._any_optimum[:, used],
            ]

    def solution(self) -> tuple[np.ndarray, np.ndarray]:
        """The parameters and all the variables after a solve."""
        parts = self._regions.partitions
        weights = np.split(
            np.array(self._weights.value), np.cumsum([len(part.region) for part in parts])[:-1]
        )
        primal = np.array([own @ part.primal for own, part in zip(weights, parts, strict=True)])
        if len(self._tied_samples):
            primal[self._tied_samples] = self._any_optimum.value
        return np.array(self.theta.value), primal

    def pattern(
        self, form: StandardForm, theta: np.ndarray, primal: np.ndarray
    ) -> dict[cp.Variable, np.ndarray]:
        """The binaries that go with the parameters `theta`, as a start for a solver."""
        parts, rhs = self._regions.partitions, with_one(theta) @ form.rhs.T
        # By duality, a region's plane is −dual·rhs.
        highest = [np.argmin(part.dual @ own) for part, own in zip(parts, rhs, strict=True)]
        chosen = np.zeros(self._counts.sum())
        chosen[self._counts.cumsum() - self._counts + highest] = 1
        return {self._chosen: chosen}


def has_regions(form: StandardForm, lowest: np.ndarray, highest: np.ndarray) -> bool:
    """Whether this is a small LP in which a few parameters vary, within finite ranges and not in the cost."""
    varies = highest > lowest
    if form.hessian.nnz or form.cost[:, np.flatnonzero(varies.any(0))].nnz:
        return False
    is_small = varies.sum(1).max() <= _MOST_PARAMETERS and form.n_variables <= _MOST_VARIABLES
    return bool(is_small and np.isfinite(highest - lowest).all())


def critical_regions(
    form: StandardForm, lowest: np.ndarray, highest: np.ndarray, used: np.ndarray
) -> CriticalRegions | None:
    """Enumerate the regions of a form that `has_regions`, for ranges that are each (samples, parameters).

    Returns None if a box has an infeasible corner or too many regions. KKT conditions cover those cases.
    """
    if not len(used):
        return None
    solver, partitions = ActiveSetBackend(form, presolve(form)), []
    for box in zip(lowest, highest, strict=True):
        if (partition := _partition(form, solver, *box)) is None:
            return None
        partitions.append(partition)
    return CriticalRegions(form, partitions, used, _ties(form, partitions)[:, used])


def _partition(
    form: StandardForm, solver: ActiveSetBackend, lowest: np.ndarray, highest: np.ndarray
) -> _Partition | None:
    """Approximate V from below by planes, until the two agree at every vertex of the approximation.

    V is convex, so they then agree throughout the box. The work is done in the unit cube, with V scaled to
    lie between −1 and 0.
    """
    varying = np.flatnonzero(highest > lowest)
    widths, points = (highest - lowest)[varying], np.array(list(product((0.0, 1.0), repeat=len(varying))))
    planes, duals = np.zeros((0, len(varying) + 1)), np.zeros((0, form.n_rows))
    facets, top, scale = np.zeros(1, dtype=int), 0.0, 1.0
    for _ in range(_MOST_ROUNDS):
        theta = np.tile(lowest, (len(points), 1))
        theta[:, varying] = np.minimum(lowest[varying] + points * widths, highest[varying])
        answer = solver.solve(torch.from_numpy(theta))
        if answer.status.any():
            return None
        primal, dual = answer.primal.numpy(), answer.dual.numpy()
        value = (primal * (with_one(theta) @ form.cost.T)).sum(1)
        if not len(planes):
            top, scale = value.max(), max(np.ptp(value), 1e-3 * np.abs(value).max()) or 1.0
        value, heights = (value - top) / scale, with_one(points) @ planes.T
        missed = np.flatnonzero(value > heights.max(1, initial=-np.inf) + _TOLERANCE)
        if not len(missed):
            region, vertex = np.nonzero(heights.T[facets] >= heights.max(1) - 10 * _TOLERANCE)
            return _Partition(region, theta[vertex], primal[vertex], duals[facets])
        slopes = -(dual[missed] @ form.rhs[:, varying]) * widths / scale
        found = np.column_stack([slopes, value[missed] - (slopes * points[missed]).sum(1)])
        distinct = np.unique(found.round(10) + 0.0, axis=0, return_index=True)[1]
        planes, duals = np.vstack([planes, found[distinct]]), np.vstack([duals, dual[missed[distinct]]])
        try:
            points, facets = _vertices(planes) if len(varying) else (points, facets)
        except QhullError:  # planes too nearly alike to intersect
            return None
        if len(points) > _MOST_VERTICES:
            return None
    return None


def _vertices(planes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The vertices of the planes' maximum over the unit cube, and the planes that are highest somewhere."""
    size = planes.shape[1] - 1
    above_planes = np.insert(planes, size, -1.0, axis=1)
    # Qhull needs a bounded polytope, so it gets a lid at a height of 2.
    upper_limits = np.column_stack([np.eye(size + 1), np.append(-np.ones(size), -2.0)])
    halfspaces = np.vstack([above_planes, -np.eye(size, size + 2), upper_limits])
    polytope = HalfspaceIntersection(halfspaces, np.append(np.full(size, 0.5), 1.0))
    points, facets = polytope.intersections, np.unique(np.concatenate(polytope.dual_facets))
    return points[points[:, size] < 1, :size].round(13).clip(0, 1), facets[facets < len(planes)]


def _ties(form: StandardForm, partitions: list[_Partition]) -> np.ndarray:
    """(samples, variables): which variables the rows that must bind in some region do not determine."""
    row_scale, column_scale = form.scales
    matrix, equality = scaled(form.matrix, row_scale, column_scale), np.arange(form.n_rows) < form.equalities

    @cache
    def undetermined(binding: bytes) -> np.ndarray:
        rows = matrix[np.flatnonzero(np.frombuffer(binding, dtype=bool))].toarray()
        free = null_space(rows, 1e-9) if len(rows) else np.eye(form.n_variables)
        return np.abs(free).max(1, initial=0.0) > 1e-9

    def in_any_region(dual: np.ndarray) -> np.ndarray:
        dual = dual / row_scale
        binding = equality | (dual > _TOLERANCE * np.abs(dual).max(1, initial=0.0, keepdims=True))
        return np.any([undetermined(rows.tobytes()) for rows in binding], axis=0)

    return np.array([in_any_region(part.dual) for part in partitions])
