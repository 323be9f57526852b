"""From parameters to the presolved problem and back, with the transposes of both, on one device."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from lapso_torch.solvers.interior.batch import Batch, bounded, signs
from lapso_torch.solvers.interior.staircase import Rows
from lapso_torch.solvers.interior.structure import Structure
from lapso_torch.solvers.interior.sweep import Sweep

_FAR = 1e3
_ROUNDING = 1e-14


class Reduced(NamedTuple):
    """The presolved problems' own numbers, and the sizes that the solver measures them in."""

    cost: Tensor  # (batch, variables)
    floor: Tensor  # (batch, layers, targets), as in `Batch`
    unit: Tensor  # (batch, 1): a typical value of x
    price: Tensor  # (batch, 1): a typical multiplier


class Reduction:
    def __init__(self, structure: Structure, device: torch.device) -> None:
        self.structure, self.device = structure, device
        presolved = structure.presolved
        self._slots, self._variables = presolved.slots, presolved.matrix.shape[1]
        self._primal = slice(self._slots.primal, self._slots.primal + structure.form.n_variables)
        self.rows = Rows.shared(structure.matrix, structure.layout, device)
        self.springs = torch.as_tensor(structure.springs, device=device)
        self.lean = torch.as_tensor(structure.lean, device=device)
        self._curvature = torch.as_tensor(structure.curvature, device=device)
        self._side = torch.as_tensor(presolved.limits.side, dtype=torch.float64, device=device)
        self._table = structure.layers, len(structure.springs)
        self._cell = torch.as_tensor(structure.layer * self._table[1] + structure.target, device=device)
        self._inward = Sweep(presolved.tape[: self._slots.point, : self._slots.point], device)
        self._terms = Sweep(abs(presolved.tape[: self._slots.point, : self._slots.point]), device)
        self._whole = Sweep(presolved.tape[: self._slots.end, : self._slots.end], device)

    def reduce(self, theta: Tensor) -> Reduced:
        slots = self._slots
        values = self._inward.run(self._seeded(theta, slots.point))
        # What rounding left of a cancellation must not be scaled up as if it were data.
        values *= values.abs() > _ROUNDING * self._terms.run(self._seeded(theta.abs(), slots.point))
        floors = values[slots.limits : slots.cost].T * self._side
        cost = self._padded(values[slots.cost :].T)
        # Limits far beyond those that x = 0 breaks often stand for infinity, and say nothing of x.
        needed = torch.nn.functional.pad(floors, (0, 1), value=1.0).amax(1, keepdim=True)
        unit = torch.minimum(typical(floors), typical(_FAR * needed))
        price = typical(torch.cat([cost, self._curvature * unit, self.springs.any() * unit], 1))
        return Reduced(cost, self._in_layers(floors, -torch.inf), unit, price)

    def reduce_tangent(self, tangent: Tensor) -> tuple[Tensor, Tensor]:
        """How the costs and the floors move as θ moves by `tangent`."""
        slots = self._slots
        values = self._inward.run(self._seeded(tangent, slots.point, 0.0))
        floors = values[slots.limits : slots.cost].T * self._side
        return self._padded(values[slots.cost :].T), self._in_layers(floors, 0.0)

    def tightest(self, reduced: Reduced) -> Batch:
        """The problems in the solver's units, with only the tightest limit on each side of a target."""
        cost, curvature, floor, pinned, _, give = self.layered(reduced)
        lower, upper = floor[:, 0::2].amax(1), -floor[:, 1::2].amax(1)
        return bounded(cost, curvature, lower.masked_fill(pinned, 0.0), upper.masked_fill(pinned, 0.0), give)

    def layered(self, reduced: Reduced) -> Batch:
        """The problems in the solver's units, with every limit."""
        cost, floor, unit, price = reduced
        give = self.springs * (price / unit)
        curvature = self._curvature * (unit / price)
        pinned = self.springs.expand_as(give)
        return Batch(cost / price, curvature, floor / unit[:, None], pinned, torch.zeros_like(give), give)

    def recover(self, theta: Tensor, x: Tensor, z: Tensor, constant: float = 1.0) -> tuple[Tensor, Tensor]:
        """The stated problem's primal and dual, from x and the multipliers z in layers.

        The map is affine, so with `constant` 0 it maps tangents.
        """
        slots = self._slots
        values = self._seeded(theta, slots.end, constant)
        values[slots.point : slots.multipliers] = x[:, : self._variables].T
        values[slots.multipliers : slots.recovery] = z.flatten(1)[:, self._cell].T
        self._whole.run(values)
        return values[self._primal].T.contiguous(), values[slots.dual :].T.contiguous()

    def recover_transposed(
        self, theta: Tensor, primal_grad: Tensor | None, dual_grad: Tensor | None
    ) -> tuple[Tensor, Tensor, Tensor]:
        """The gradients by the three arguments of `recover`."""
        slots = self._slots
        values = theta.new_zeros(slots.end, len(theta))
        if primal_grad is not None:
            values[self._primal] = primal_grad.T
        if dual_grad is not None:
            values[slots.dual :] = dual_grad.T
        self._transposes[1].run(values)
        by_x, by_z = values[slots.point : slots.multipliers].T, values[slots.multipliers : slots.recovery].T
        return values[: theta.shape[1]].T, self._padded(by_x), self._in_layers(by_z, 0.0)

    def reduce_transposed(self, theta: Tensor, by_cost: Tensor, by_floor: Tensor) -> Tensor:
        slots = self._slots
        values = theta.new_zeros(slots.point, len(theta))
        values[slots.limits : slots.cost] = (by_floor.flatten(1)[:, self._cell] * self._side).T
        values[slots.cost :] = by_cost[:, : self._variables].T
        return self._transposes[0].run(values)[: theta.shape[1]].T

    @cached_property
    def _transposes(self) -> list[Sweep]:
        tape = self.structure.presolved.tape
        return [Sweep(tape[:end, :end].T, self.device) for end in (self._slots.point, self._slots.end)]

    def _seeded(self, theta: Tensor, slots: int, constant: float = 1.0) -> Tensor:
        values = theta.new_zeros(slots, len(theta))
        values[: theta.shape[1]], values[theta.shape[1]] = theta.T, constant
        return values

    def _in_layers(self, by_limit: Tensor, blank: float) -> Tensor:
        table = by_limit.new_full((len(by_limit), int(np.prod(self._table))), blank)
        return table.index_copy_(1, self._cell, by_limit).unflatten(1, self._table)

    def _padded(self, by_variable: Tensor) -> Tensor:
        return torch.nn.functional.pad(by_variable, (0, self.structure.n - self._variables))


def acting(floor: Tensor, side: Tensor) -> Tensor:
    """In layers, the sign of the limit that holds each target: the first of the tightest on that side."""
    pairs = floor.unflatten(1, (-1, 2))
    tightest = pairs == pairs.amax(1, keepdim=True)
    first = (tightest & (tightest.cumsum(1) == 1)).flatten(1, 2)
    return signs(floor) * (first & (signs(floor) == side.unsqueeze(1)))


def typical(values: Tensor) -> Tensor:
    """Each sample's median size, zeros and rounding aside, as a power of two. (batch, 1)."""
    sizes = torch.nn.functional.pad(values.abs(), (0, 1)).sort(1).values
    negligible = (sizes <= 1e-12 * sizes[:, -1:].clamp(max=1e6)).sum(1, keepdim=True)
    median = sizes.gather(1, (negligible + sizes.shape[1] - 1) // 2)
    return torch.where(median > 0, median, 1.0).log2().round().exp2()
