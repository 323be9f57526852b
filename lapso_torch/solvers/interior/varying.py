"""The structure and the reduction of a problem whose matrices depend on the parameters.

Presolve cannot substitute variables away here, since its factors would differ from sample to sample. So the
stated variables stay, and each sample's matrices are filled in, equilibrated and split on the device.

Differentiating the KKT conditions  P·x + q + Aᵀ·z = 0  and  A·x = b  (on the active rows) gives

    P·dx + Aᵀ·dz = -(dq + dP·x + dAᵀ·z)
    A·dx         =   db - dA·x

So changes of the matrices act as changes of the cost and of the right-hand side, and the rest of the solver
differentiates as it does with constant matrices.
"""

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from lapso_torch.program.form import AffineMatrix, StandardForm
from lapso_torch.program.parallel import merge_parallel_rows
from lapso_torch.program.presolve import Limits, Slots
from lapso_torch.program.scaling import PASSES
from lapso_torch.program.tape import Tape
from lapso_torch.solvers.interior.reduction import Reduced, Reduction, power_of_two
from lapso_torch.solvers.interior.structure import RANK_TOLERANCE, Structure, coupled_variables
from lapso_torch.solvers.tensors import AffineTensor, sparse_tensor, with_one


class VaryingStructure(Structure):
    """Here `matrix` only shows where entries can be. A group of k coupled variables has k penalty rows.

    Attributes:
        rows: the distinct rows that are not constant bounds on one variable.
        hessian: the whole Hessian, with its constant entries.
        groups: the variables that the Hessian couples, as one array (groups, k) for each size k.
    """

    def __init__(self, form: StandardForm) -> None:
        assert form.varying
        n = form.n_variables
        self.form, self.cost_scale, self.curvature = form, 1.0, np.zeros(n)
        self.hessian = _affine(_products(form.hessian, form.varying.hessian), n, form.n_parameters + 1)
        self.quadratic = bool(len(self.hessian.rows))
        self.rows, target, factor = _distinct_rows(form)

        coupling = sp.csr_array(
            (np.ones(len(self.hessian.rows)), (self.hessian.rows, self.hessian.columns)), (n, n)
        )
        groups = coupled_variables(coupling)
        self.groups = [
            np.array([g for g in groups if len(g) == size]) for size in sorted({*map(len, groups)})
        ]
        identity = sp.eye_array(n, format="csr")
        penalties = [
            sp.csr_array(np.ones((len(g), len(g)))) @ identity[g] for same in self.groups for g in same
        ]

        used = np.flatnonzero(factor)
        equalities = used[used < form.equalities]
        source = np.concatenate([equalities, used])
        side = np.concatenate([np.sign(factor[equalities]), -np.sign(factor[used])])
        rise = np.zeros(n + self.rows.shape[0])
        rise[target[equalities]] = np.sign(factor[equalities])
        generic = self.rows.at(np.append(np.random.default_rng(0).uniform(1, 1.25, form.n_parameters), 1.0))
        limits = Limits(target[source], side, source, factor[source])
        self._arrange(generic, sp.vstack([identity[:0], *penalties], format="csr"), limits, rise[n:])
        # Dependent equalities can all follow a rise only in one sample's scales, so they are not raised.
        self.tie_direction *= np.abs(np.abs(self.tie_direction) - 1) < 1e-6

        # Each limit's floor is this matrix times the right-hand side, and the duals are minus its transpose
        # times the limits' multipliers.
        weights = side / limits.factor
        self.to_floors = sp.csr_array((weights, (np.arange(len(source)), source)), (len(source), form.n_rows))
        self.tape, self.slots = self._record()

    def block_places(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """Where entries of `matrix` lie in its flattened blocks."""
        (blocks, height), width = self.layout.rows.shape, self.layout.columns.shape[1]
        within = np.zeros((blocks, self.n + 1), dtype=int)  # the last column takes the padding
        within[np.arange(blocks)[:, None], self.layout.columns] = np.arange(width)
        place = self.row_places[rows]
        return place * width + within[place // height, columns]

    def _record(self) -> tuple[sp.csr_array, Slots]:
        """The tape of a presolve that removes nothing."""
        form, sides = self.form, self.limits.side
        tape = Tape(form.n_parameters + 1 + 3 * form.n_variables + 2 * len(sides) + form.n_rows)
        starts = []

        def section(expression: sp.sparray) -> sp.csr_array:
            starts.append(tape.size)
            return tape.store(expression)

        t = tape.inputs(form.n_parameters + 1)
        section(sp.diags_array(sides) @ self.to_floors @ form.rhs @ t)
        section(form.cost @ t)
        x, multipliers = section(tape.zeros(form.n_variables)), section(tape.zeros(len(sides)))
        starts.append(tape.size)
        section(x)
        section(-self.to_floors.T @ multipliers)
        return tape.matrix(), Slots(*[*starts, tape.size])


class VaryingReduction(Reduction):
    """Gives each sample its own matrices, and each of its targets its own units."""

    def __init__(self, structure: VaryingStructure, device: torch.device) -> None:
        super().__init__(structure, device)
        varying, n, rows, hessian = structure.form.varying, structure.n, structure.rows, structure.hessian
        assert varying
        self._stated = AffineTensor(varying.hessian, device), AffineTensor(varying.matrix, device)
        self._to_floors = (
            sparse_tensor(structure.to_floors, device),
            sparse_tensor(structure.to_floors.T, device),
        )
        self._matrix = AffineTensor(rows, device)
        self._row_targets = torch.as_tensor(n + structure.row_places[: rows.shape[0]], device=device)
        self._limit_targets = torch.as_tensor(structure.target, device=device)

        def hessian_entries(rows: np.ndarray, columns: np.ndarray) -> Tensor:
            """The map from t to these entries of the Hessian."""
            places = hessian.rows.astype(np.int64) * n + hessian.columns  # sorted
            wanted = rows.ravel().astype(np.int64) * n + columns.ravel()
            found = np.where(np.isin(wanted, places), np.searchsorted(places, wanted), len(places))
            zeros = sp.csr_array((1, hessian.values.shape[1]))
            return sparse_tensor(sp.vstack([hessian.values, zeros], format="csr")[found], device)

        self._diagonal = hessian_entries(np.arange(n), np.arange(n))
        self._groups, first = [], rows.shape[0]
        places = [structure.block_places(rows.rows, rows.columns)]
        for groups in structure.groups:
            down, across = np.broadcast_arrays(groups[:, :, None], groups[:, None, :])
            self._groups.append((torch.as_tensor(groups, device=device), hessian_entries(down, across)))
            own_rows = np.repeat(first + np.arange(groups.size), groups.shape[1])
            places.append(structure.block_places(own_rows, across.ravel()))
            first += groups.size
        self._places = torch.as_tensor(np.concatenate(places), device=device)

    def reduce(self, theta: Tensor) -> Reduced:
        """The problem for each row of `theta`."""
        t, n = with_one(theta).T.contiguous(), self.structure.n
        entries = self._matrix.entries(t)
        row_scale, column_scale = self._equilibrate(entries)
        entries = (entries * row_scale[self._matrix.rows] * column_scale[self._matrix.columns]).T
        curvature, column_scale = (self._diagonal @ t).T.clamp(min=0), column_scale.T
        # As in presolve, the objective is divided by its largest curvature, so that F has entries near 1.
        stiffness = power_of_two((curvature * column_scale**2).amax(1, keepdim=True))
        factors = [
            self._split_hessian(t, curvature, column_scale / stiffness.sqrt(), *g) for g in self._groups
        ]
        blocks = theta.new_zeros(len(theta), self._rows.blocks.numel())
        blocks.index_copy_(1, self._places, torch.cat([entries, *factors], 1))
        rows = self._rows.with_blocks(blocks.view(-1, *self._rows.blocks.shape))

        # A stated target is `scale` times the one in `rows`. A penalty row counts in the stated objective.
        scale = stiffness.sqrt().repeat(1, len(self.penalties))
        scale[:, :n], scale[:, self._row_targets] = column_scale, 1 / row_scale.T
        cost, floors = self._costs_and_floors(theta)
        unit, price = self._units(
            cost * column_scale / stiffness,
            curvature * column_scale**2 / stiffness,
            floors / scale[:, self._limit_targets],
        )
        floor = self._in_layers(floors, -torch.inf)
        return Reduced(rows, cost, curvature, floor, unit * scale, price * stiffness / scale)

    def reduce_tangent(self, tangent: Tensor, primal: Tensor, dual: Tensor) -> tuple[Tensor, Tensor]:
        """How the costs and the floors seem to move at this solution, as θ moves by `tangent`."""
        cost, floor = super().reduce_tangent(tangent, primal, dual)
        (hessian, matrix), x, z = self._stated, primal.T, dual.T
        dt = torch.nn.functional.pad(tangent, (0, 1)).T.contiguous()
        dP, dA = hessian.entries(dt), matrix.entries(dt)
        floors = self._to_floors[0] @ matrix.times(dA, x)
        cost = cost + (hessian.times(dP, x) + matrix.times(dA, z, transposed=True)).T  # dP·x + dAᵀ·z
        return cost, floor - self._in_layers(floors.T, 0.0)  # -dA·x

    def reduce_transposed(
        self, grad_cost: Tensor, grad_floor: Tensor, primal: Tensor, dual: Tensor
    ) -> Tensor:
        """The transpose of `reduce_tangent`: the gradient with respect to θ."""
        (hessian, matrix), x, z, u = self._stated, primal.T, dual.T, grad_cost.T
        grad_rhs = self._to_floors[1] @ grad_floor.flatten(1).T[self._cell]
        through_matrices = hessian.gradient(u, x) + matrix.gradient(z, u) - matrix.gradient(grad_rhs, x)
        return super().reduce_transposed(grad_cost, grad_floor, primal, dual) + through_matrices.T

    def _equilibrate(self, entries: Tensor) -> tuple[Tensor, Tensor]:
        """`scaling.equilibrate` for each sample: the factors (rows, batch) and (variables, batch)."""
        matrix, squares, filled = self._matrix, entries**2, (entries != 0).to(entries.dtype)
        weights = [entries.new_ones(size, entries.shape[1]) for size in matrix.shape]
        counts = [matrix.times(filled, weights[1 - axis], transposed=axis == 1) for axis in (0, 1)]
        for axis in [0, 1] * PASSES + [0]:
            sums = matrix.times(squares, weights[1 - axis], transposed=axis == 1)
            weights[axis] = (counts[axis] / sums).nan_to_num_(1.0, 1.0)
        return power_of_two(weights[0].sqrt()), power_of_two(weights[1].sqrt())

    def _split_hessian(
        self, t: Tensor, curvature: Tensor, scale: Tensor, groups: Tensor, entries: Tensor
    ) -> Tensor:
        """Split groups of one size as `Structure` does: lower `curvature`, and return F·diag(scale)."""
        diagonal = curvature[:, groups]
        unit = diagonal.masked_fill(diagonal == 0, 1.0).sqrt()
        hessian = (entries @ t).T.reshape(*unit.shape, groups.shape[1])
        values, vectors = torch.linalg.eigh(hessian / (unit[..., None] * unit[..., None, :]))
        negligible = RANK_TOLERANCE * values[..., -1:]
        least = values[..., :1] * (values[..., :1] > negligible)
        curvature[:, groups] = diagonal * least
        roots = ((values - least) * (values - least > negligible)).sqrt()
        return (roots[..., None] * vectors.mT * (unit * scale[:, groups])[..., None, :]).flatten(1)


# The terms coefficient·t[parameter]·x[variable] of a matrix times x: their rows, their keys
# variable × (parameters + 1) + parameter, their coefficients, and the number of rows.
_Products = tuple[np.ndarray, np.ndarray, np.ndarray, int]


def _products(constant: sp.csr_array, varying: AffineMatrix) -> _Products:
    fixed, values, width = sp.coo_array(constant), sp.coo_array(varying.values), varying.values.shape[1]
    rows = np.concatenate([fixed.row, varying.rows[values.row]])
    variables = np.concatenate([fixed.col, varying.columns[values.row]]).astype(np.int64)
    parameters = np.concatenate([np.full(fixed.nnz, width - 1), values.col])
    return rows, variables * width + parameters, np.concatenate([fixed.data, values.data]), constant.shape[0]


def _affine(products: _Products, n: int, width: int) -> AffineMatrix:
    """The matrix that has these terms, with its entries in row-major order."""
    rows, keys, coefficients, height = products
    places, entry = np.unique(rows.astype(np.int64) * n + keys // width, return_inverse=True)
    values = sp.csr_array((coefficients, (entry, keys % width)), (len(places), width))
    return AffineMatrix(places // n, places % n, values, (height, n))


def _distinct_rows(form: StandardForm) -> tuple[AffineMatrix, np.ndarray, np.ndarray]:
    """`merge_parallel_rows` for the rows that are multiples of one another whatever the parameters."""
    assert form.varying
    n, width = form.n_variables, form.n_parameters + 1
    rows, keys, coefficients, height = _products(form.matrix, form.varying.matrix)
    keys, column = np.unique(keys, return_inverse=True)
    terms = sp.csr_array((coefficients, (rows, column)), (height, len(keys)))
    terms.eliminate_zeros()
    # A lone term with a parameter is no bound, as its sign may change. Stated twice, it stays a row.
    doubled = sp.hstack([terms, terms[:, keys % width < width - 1]], format="csr")
    distinct, target, factor = merge_parallel_rows(doubled)
    target_of = np.concatenate(
        [keys // width, np.zeros(doubled.shape[1] - len(keys), dtype=int), n + np.arange(distinct.shape[0])]
    )
    kept = sp.coo_array(distinct[:, : len(keys)])
    return (
        _affine((kept.row, keys[kept.col], kept.data, kept.shape[0]), n, width),
        np.append(target_of, 0)[target],
        factor,
    )
