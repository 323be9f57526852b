"""From parameters to the presolved problem and back, with the transposes of both, on one device."""

from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from lapso_torch.solvers.interior.batch import Batch, signs
from lapso_torch.solvers.interior.blocks import Rows, shared_rows
from lapso_torch.solvers.interior.structure import Structure
from lapso_torch.solvers.interior.sweep import Sweep

_FAR = 1e3
_ROUNDING = 1e-14


class Reduced(NamedTuple):
    """The presolved problems' own numbers, and the units that the solver measures them in.

    The units are powers of two. They are (batch, 1), or (batch, targets) where each target has its own.
    """

    rows: Rows  # already in those units
    cost: Tensor  # (batch, variables)
    curvature: Tensor  # (batch, variables)
    floor: Tensor  # (batch, layers, targets), as in `Batch`
    unit: Tensor  # a typical value of a target
    price: Tensor  # a typical multiplier

    @property
    def x_unit(self) -> Tensor:
        """`unit` for the variables alone."""
        return self.unit if self.unit.shape[1] == 1 else self.unit[:, : self.rows.n]

    @property
    def x_price(self) -> Tensor:
        """`price` for the variables alone."""
        return self.price if self.price.shape[1] == 1 else self.price[:, : self.rows.n]


class Reduction:
    """The maps of a `Structure` on a device. Multipliers and floors are in layers, as in `Batch`."""

    def __init__(self, structure: Structure, device: torch.device) -> None:
        self.structure, self.device, self.is_small = structure, device, structure.layout.is_small(device)
        self._slots, tape = structure.slots, structure.tape
        self._primal = slice(self._slots.primal, self._slots.primal + structure.form.n_variables)
        self.penalties = torch.as_tensor(structure.penalties, device=device)
        self.tie_direction = torch.as_tensor(structure.tie_direction, device=device)
        self._side = torch.as_tensor(structure.limits.side, dtype=torch.float64, device=device)
        self._table = structure.layers, len(structure.penalties)
        self._cell = torch.as_tensor(structure.layer * self._table[1] + structure.target, device=device)
        self._inward = Sweep(tape[: self._slots.point, : self._slots.point], device)
        self._terms = Sweep(abs(tape[: self._slots.point, : self._slots.point]), device)
        self._whole = Sweep(tape[: self._slots.end, : self._slots.end], device)
        self._rows = shared_rows(structure.matrix, structure.layout, device)
        self._curvature = torch.as_tensor(structure.curvature, device=device)

    def reduce(self, theta: Tensor) -> Reduced:
        """The presolved problem for each row of `theta`."""
        cost, floors = self._costs_and_floors(theta)
        curvature = self._curvature.expand_as(cost)
        unit, price = self._units(cost, curvature, floors)
        return Reduced(self._rows, cost, curvature, self._in_layers(floors, -torch.inf), unit, price)

    def layered(self, reduced: Reduced) -> Batch:
        """The problems in the solver's units, with every limit."""
        compliance = self.penalties * (reduced.price / reduced.unit)
        return Batch(
            rows=reduced.rows,
            cost=reduced.cost / reduced.x_price,
            curvature=reduced.curvature * (reduced.x_unit / reduced.x_price),
            floor=reduced.floor / reduced.unit.unsqueeze(1),
            fixed=self.penalties.expand_as(compliance),
            level=torch.zeros_like(compliance),
            compliance=compliance,
            quadratic=self.structure.quadratic,
        )

    def tightest(self, reduced: Reduced) -> Batch:
        """The problems in the solver's units, with only the tightest limit on each side of a target."""
        batch = self.layered(reduced)
        floor = batch.floor.unflatten(1, (-1, 2)).amax(1).masked_fill_(self.penalties, 0.0)
        lower, negated_upper = floor.unbind(1)
        return batch.between(lower, -negated_upper)

    def recover(self, theta: Tensor, x: Tensor, z: Tensor, constant: float = 1.0) -> tuple[Tensor, Tensor]:
        """The stated problem's primal and dual, from x and the limits' multipliers z ≥ 0.

        The map is affine, so with `constant` 0 it maps tangents.
        """
        slots = self._slots
        values = self._seeded(theta, slots.end, constant)
        values[slots.point : slots.multipliers] = x[:, : self.structure.variables].T
        values[slots.multipliers : slots.recovery] = z.flatten(1).index_select(1, self._cell).T
        self._whole.run(values)
        return values[self._primal].T.contiguous(), values[slots.dual :].T.contiguous()

    def recover_transposed(
        self, theta: Tensor, grad_primal: Tensor | None, grad_dual: Tensor | None
    ) -> tuple[Tensor, Tensor, Tensor]:
        """The gradients with respect to the first three arguments of `recover`."""
        slots = self._slots
        values = theta.new_zeros(slots.end, len(theta))
        if grad_primal is not None:
            values[self._primal] = grad_primal.T
        if grad_dual is not None:
            values[slots.dual :] = grad_dual.T
        values = self._transposes[1].run(values).T
        grad_x, grad_z = (
            values[:, slots.point : slots.multipliers],
            values[:, slots.multipliers : slots.recovery],
        )
        return values[:, : theta.shape[1]], self._padded(grad_x), self._in_layers(grad_z, 0.0)

    def reduce_tangent(self, tangent: Tensor, primal: Tensor, dual: Tensor) -> tuple[Tensor, Tensor]:
        """How the costs and the floors move as θ moves by `tangent`.

        The solution `primal` and `dual` matters only where the matrices move too.
        """
        cost, floors = self._split(self._inward.run(self._seeded(tangent, self._slots.point, 0.0)))
        return cost, self._in_layers(floors, 0.0)

    def reduce_transposed(
        self, grad_cost: Tensor, grad_floor: Tensor, primal: Tensor, dual: Tensor
    ) -> Tensor:
        """The transpose of `reduce_tangent`: the gradient with respect to θ."""
        slots = self._slots
        values = grad_cost.new_zeros(slots.point, len(grad_cost))
        values[slots.limits : slots.cost] = (grad_floor.flatten(1).index_select(1, self._cell) * self._side).T
        values[slots.cost :] = grad_cost[:, : self.structure.variables].T
        return self._transposes[0].run(values)[: self.structure.form.n_parameters].T

    @cached_property
    def _transposes(self) -> list[Sweep]:
        tape = self.structure.tape
        return [Sweep(tape[:end, :end].T, self.device) for end in (self._slots.point, self._slots.end)]

    def _costs_and_floors(self, theta: Tensor) -> tuple[Tensor, Tensor]:
        """Each variable's cost, and each limit's floor."""
        seeds = self._seeded(theta, self._slots.point)
        terms, values = self._terms.run(seeds.abs()), self._inward.run(seeds)
        # What rounding left of a cancellation must not be scaled up as if it were data.
        return self._split(values.mul_(values.abs() > terms.mul_(_ROUNDING)))

    def _units(self, cost: Tensor, curvature: Tensor, floors: Tensor) -> tuple[Tensor, Tensor]:
        """A typical value of x and a typical multiplier, each (batch, 1)."""
        # Limits far beyond those that x = 0 breaks often stand for infinity, and say nothing of x.
        needed = pad(floors, (0, 1), value=1.0).amax(1, keepdim=True)
        unit = torch.minimum(typical(floors), power_of_two(_FAR * needed))
        if self.structure.quadratic:
            cost = torch.cat([cost, curvature * unit, *[unit] * int(self.structure.penalties.any())], 1)
        return unit, typical(cost)

    def _split(self, values: Tensor) -> tuple[Tensor, Tensor]:
        slots, values = self._slots, values.T.contiguous()
        return self._padded(values[:, slots.cost :]), values[:, slots.limits : slots.cost] * self._side

    def _seeded(self, theta: Tensor, slots: int, constant: float = 1.0) -> Tensor:
        values = pad(theta.T, (0, 0, 0, slots - theta.shape[1])).contiguous()
        values[theta.shape[1]].fill_(constant)
        return values

    def _in_layers(self, of_limits: Tensor, blank: float) -> Tensor:
        table = of_limits.new_full((len(of_limits), self._table[0] * self._table[1]), blank)
        return table.index_copy_(1, self._cell, of_limits).view(-1, *self._table)

    def _padded(self, of_variables: Tensor) -> Tensor:
        return of_variables if self.structure.variables else pad(of_variables, (0, 1))


def active_limits(floor: Tensor, side: Tensor) -> Tensor:
    """In layers, the sign of the limit that holds each target: the first of the tightest on that `side`."""
    sign = signs(floor)
    active = sign * (sign == side.unsqueeze(1))
    if floor.shape[1] == 2:
        return active
    pairs = floor.unflatten(1, (-1, 2))
    return active * torch.zeros_like(pairs).scatter_(1, pairs.max(1, keepdim=True).indices, 1.0).flatten(1, 2)


def typical(values: Tensor) -> Tensor:
    """Each sample's median size, zeros and rounding aside, as a power of two, (batch, 1)."""
    sizes = pad(values.abs(), (0, 1)).sort(1).values
    negligible = (sizes <= sizes[:, -1:].clamp(max=1e6).mul_(1e-12)).sum(1, keepdim=True)
    return power_of_two(sizes.gather(1, negligible.add_(sizes.shape[1] - 1) // 2))


def power_of_two(sizes: Tensor) -> Tensor:
    """The nearest powers of two, by which scaling rounds nothing. A size of 0 gives 1."""
    return sizes.log2().round_().nan_to_num_(neginf=0.0).exp2_()
