"""What `Dispatch` and `Redispatch` share: a grid, a commitment and a horizon."""

from typing import Any

import cvxpy as cp
import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from lapso_torch.errors import InputError
from lapso_torch.grid import Grid
from lapso_torch.layers import ProblemLayer
from lapso_torch.layers.flat import Flat
from lapso_torch.layers.inputs import Inputs, as_double
from lapso_torch.operations.figures import figures_of
from lapso_torch.operations.grid_solution import GridSolution
from lapso_torch.operations.pieces import checked_flag, checked_grid, times
from lapso_torch.solvers.select import CompiledProblem


class Stage(ProblemLayer):
    """A subclass states its problem in `_formulate`. Inputs that are optional get a problem of their own."""

    _required: tuple[str, ...] = ("renewable", "load")
    _optional: tuple[str, ...] = ("commitment",)
    _hours_are_independent = False

    def __init__(
        self,
        grid: Grid,
        commitment: ArrayLike | None = None,
        line_limits: bool = True,
        *,
        horizon: int = 1,
        backend: str = "auto",
        on_failure: str = "raise",
        smoothing: float = 0.0,
    ) -> None:
        if not isinstance(horizon, int | np.integer) or horizon < 1:
            raise InputError(f"horizon must be a whole number of hours, at least 1; got {horizon!r}.")
        self._grid, self._line_limits = checked_grid(grid), checked_flag("line_limits", line_limits)
        self._hours = (int(horizon),) if horizon > 1 else ()
        self._commitment = _checked_commitment(grid, commitment, self._hours)
        self._commitment.flags.writeable = False
        self._requested_backend = backend
        self._periods = self._hours if self._hours_are_independent else ()
        super().__init__(self._formulate(()), backend, on_failure=on_failure, smoothing=smoothing)
        self._input_names = (*self._required, *self._optional)
        self._variants: dict[tuple[str, ...], CompiledProblem] = {(): self._compiled}

    # These are built into the problem, so they cannot be set afterwards.
    @property
    def grid(self) -> Grid:
        return self._grid

    @property
    def commitment(self) -> np.ndarray:
        return self._commitment

    @property
    def line_limits(self) -> bool:
        return self._line_limits

    @property
    def horizon(self) -> int:
        return self._hours[0] if self._hours else 1

    def _formulate(self, given: tuple[str, ...]) -> cp.Problem:
        """The problem in which the optional inputs `given` are parameters too."""
        raise NotImplementedError

    def _parameters_for(self, given: tuple[str, ...], hours: tuple[int, ...]) -> tuple[Any, Any, Any]:
        """The commitment, the renewable output and the load."""
        grid, shape = self.grid, (*hours, len(self.grid.generators))
        if "commitment" in given:
            on = times(grid.generators.in_service, cp.Parameter(shape, name="commitment", bounds=[0, 1]))
        else:
            on = np.broadcast_to(self.commitment, shape)
        renewable = cp.Parameter((*hours, len(grid.renewables)), name="renewable")
        return on, renewable, cp.Parameter((*hours, len(grid.loads)), name="load")

    def _present(self, flat: Flat, dtype: torch.dtype) -> GridSolution:
        return GridSolution(flat, dtype, self.grid)

    def _complete(self, inputs: Inputs, device: torch.device) -> None:
        """Fill in the inputs that may be left out."""
        if "load" not in inputs:
            inputs["load"] = figures_of(self.grid, device).demand.expand(*self._hours, -1)
        if "renewable" not in inputs and not len(self.grid.renewables):
            inputs["renewable"] = figures_of(self.grid, device).no_output.expand(*self._hours, -1)
        if self._hours and "commitment" in inputs:
            on = as_double("commitment", inputs["commitment"], device)
            inputs["commitment"] = on.expand(*self._hours, -1) if on.ndim == 1 else on

    def _prepare(self, inputs: Inputs, device: torch.device) -> tuple[CompiledProblem, Inputs]:
        inputs = {name: value for name, value in inputs.items() if value is not None}
        self._complete(inputs, device)
        given = tuple(name for name in self._optional if name in inputs)
        if given not in self._variants:
            self._variants[given] = CompiledProblem(self._formulate(given), self._requested_backend)
        return self._variants[given], inputs


def units_on(stage: Stage, inputs: Inputs | Flat, device: torch.device) -> Tensor:
    """The commitment that holds for a call: the one among its inputs, or else the stage's own."""
    if "commitment" in inputs:
        return inputs["commitment"] * figures_of(stage.grid, device).in_service
    return torch.tensor(stage.commitment, device=device)


def _checked_commitment(grid: Grid, commitment: ArrayLike | None, hours: tuple[int, ...]) -> np.ndarray:
    units = grid.generators
    if commitment is None:
        return units.in_service.astype(float)
    shapes = dict.fromkeys([(len(units),), (*hours, len(units))])
    try:
        on = np.asarray(
            commitment.detach().cpu() if isinstance(commitment, Tensor) else commitment, dtype=float
        )
    except (TypeError, ValueError):
        raise InputError(f"commitment must be 0 or 1 for each generator; got {commitment!r}.") from None
    if on.shape not in shapes:
        raise InputError(
            f"commitment has shape {on.shape}. The grid has {len(units)} generators, "
            f"so expected {' or '.join(map(str, shapes))}."
        )
    if not np.isin(on, (0, 1)).all():
        raise InputError(
            "commitment must hold only 0 and 1. For a relaxed one, pass commitment= when calling the layer."
        )
    return on * units.in_service
