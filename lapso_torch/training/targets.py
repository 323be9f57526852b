"""Which of a grid's series a forecaster predicts."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from lapso_torch.errors import InputError, unknown_name
from lapso_torch.grid import Grid
from lapso_torch.operations import Actuals
from lapso_torch.operations.components.series import forecast_limits

KINDS = ("solar", "wind", "load")


@dataclass(frozen=True)
class Targets:
    """The columns of a prediction: the chosen plants in the grid's order, then every load if chosen.

    Whatever is not predicted counts as known: dispatch is given its actual value.

    Attributes:
        plants: the rows of `grid.renewables` behind the first columns.
        capacity: MW, a column each; infinite for a load.
    """

    names: tuple[str, ...]
    kinds: tuple[str, ...]
    plants: tuple[int, ...]
    capacity: tuple[float, ...]

    @classmethod
    def of(cls, grid: Grid, kinds: str | Sequence[str] | None = None) -> "Targets":
        """The sites of `kinds`: by default every plant, or the loads on a grid that has none."""
        present = [*map(str, grid.renewables.kind), *["load"] * len(grid.loads)]
        if kinds is None:
            kinds = present[: len(grid.renewables)] or ["load"]
        wanted = [kinds] if isinstance(kinds, str) else list(kinds)
        if not wanted:
            raise InputError(f"There is nothing to forecast. Name at least one of {', '.join(KINDS)}.")
        for kind in wanted:
            if kind not in KINDS:
                raise InputError(unknown_name("target", kind, KINDS))
            if kind not in present:
                raise InputError(
                    f"The grid {grid.name!r} has no {kind} to forecast, only "
                    f"{' and '.join(dict.fromkeys(present)) or 'generators'}. Choose among those, or add "
                    "plants to the grid with a recipe."
                )
        names = grid.plant_names + grid.load_names
        limits = forecast_limits(grid)
        capacity = [*limits["renewable"][1].tolist(), *limits["load"][1].tolist()]
        rows = [row for row, kind in enumerate(present) if kind in wanted]
        return cls(
            names=tuple(names[row] for row in rows),
            kinds=tuple(present[row] for row in rows),
            plants=tuple(row for row in rows if present[row] != "load"),
            capacity=tuple(capacity[row] for row in rows),
        )

    def __len__(self) -> int:
        return len(self.names)

    @cached_property
    def has_load(self) -> bool:
        return "load" in self.kinds

    def select(self, y: Actuals) -> Tensor:
        """The actual values of the targets, (..., targets): the perfect prediction."""
        _check_actuals(y)
        plants = y.renewable if len(self.plants) == y.renewable.shape[-1] else y.renewable[..., self.plants]
        return torch.cat([plants, y.load], -1) if self.has_load else plants

    def clamp(self, prediction: Tensor) -> Tensor:
        """The prediction as dispatch uses it: between zero and capacity. Infinity stays, to be refused."""
        clamped = prediction.clamp(min=0).clamp(max=prediction.new_tensor(self.capacity))
        return torch.where(prediction.isinf(), prediction, clamped)

    def place(self, prediction: Tensor, y: Actuals) -> Tensor | Actuals:
        """What `DecisionChain` takes as its forecast: `y`, with the prediction in place of the targets."""
        self.check(prediction, y)
        prediction = prediction.to(y.load.dtype)
        renewable = prediction[..., : len(self.plants)]
        if len(self.plants) < y.renewable.shape[-1]:
            rows = torch.tensor(self.plants, dtype=torch.long, device=prediction.device)
            renewable = y.renewable.index_copy(-1, rows, renewable)
        if not self.has_load:
            return renewable
        return Actuals(renewable, self.clamp(prediction)[..., len(self.plants) :])

    def check(self, prediction: Tensor, y: Actuals) -> None:
        """Refuse a prediction that would otherwise broadcast against `y`."""
        _check_actuals(y)
        expected = (*y.load.shape[:-1], len(self))
        if prediction.shape != expected:
            raise InputError(
                f"The prediction must be shaped {expected}, with a column for each of the targets from "
                f"{self.names[0]} to {self.names[-1]}, but is {tuple(prediction.shape)}."
            )


def _check_actuals(y: object) -> None:
    if not isinstance(y, Actuals):
        raise InputError(
            f"y must be Actuals(renewable, load), as a task's samples are, not {type(y).__name__}."
        )
