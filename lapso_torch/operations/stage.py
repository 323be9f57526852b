"""What `Dispatch` and `Redispatch` share: a grid, a commitment, a horizon, and a solution with prices."""

from typing import Any

import cvxpy as cp
import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from lapso_torch.errors import InputError
from lapso_torch.grid import Grid
from lapso_torch.layers import ProblemLayer, Solution
from lapso_torch.layers.inputs import as_double
from lapso_torch.layers.solution import Flat
from lapso_torch.operations.figures import Figures
from lapso_torch.operations.pieces import BALANCE, times
from lapso_torch.solvers.select import CompiledProblem


class GridSolution(Solution):
    """A `Solution` of dispatch or redispatch, with the state of the network."""

    def __init__(self, flat: Flat, dtype: torch.dtype, stage: "Stage") -> None:
        super().__init__(flat, dtype)
        self._stage = stage

    @property
    def prices(self) -> Tensor:
        """The cost of one more MW of demand at each bus, (..., buses)."""
        grid, prices = self._stage.grid, -self._dual(BALANCE)
        if "angle" not in self:  # one balance an island
            prices = prices[..., torch.as_tensor(grid.network.island, device=prices.device)]
        return self._cast(prices)

    @property
    def flows(self) -> Tensor:
        """The MW on each branch, from its from-bus to its to-bus, (..., branches)."""
        renewable, load = (
            self._value("renewable") - self._value("curtail"),
            self._value("load") - self._value("shed"),
        )
        figures = self._stage._figures(self._flat.primal.device)
        return self._cast(figures.flows(self._stage._generation(self), renewable, load))

    def _value(self, name: str) -> Tensor:
        """A variable or an input, in float64 and with the whole batch shape."""
        flat, signature = self._flat, self._flat.compiled.signature
        if name in signature.variables:
            return self._take(flat.primal, signature.variables[name])
        return self._take(flat.theta, signature.parameters[name])

    def _commitment(self) -> Tensor:
        if "commitment" in self._flat.compiled.signature.parameters:
            return self._value("commitment") * self._stage._figures(self._flat.primal.device).in_service
        return self._stage._fixed_commitment(self._flat.primal.device)


class Stage(ProblemLayer):
    """A subclass states its problem in `_formulate`. Inputs that are optional get a problem of their own."""

    _required: tuple[str, ...] = ("renewable", "load")
    _optional: tuple[str, ...] = ("commitment",)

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
        if not isinstance(grid, Grid):
            raise InputError(f"Expected a Grid, got {type(grid).__name__}. Make one with load_grid(...).")
        if not isinstance(horizon, int | np.integer) or horizon < 1:
            raise InputError(f"horizon must be a whole number of hours, at least 1; got {horizon!r}.")
        self.grid, self.line_limits, self.horizon = grid, bool(line_limits), int(horizon)
        self._hours = (self.horizon,) if horizon > 1 else ()
        self.commitment = _checked_commitment(grid, commitment, self._hours)
        self._requested_backend = backend
        super().__init__(self._formulate(()), backend, on_failure=on_failure, smoothing=smoothing)
        self._variants: dict[tuple[str, ...], CompiledProblem] = {(): self._compiled}
        self._on_device: dict[torch.device, tuple[Figures, Tensor]] = {}

    def _formulate(self, given: tuple[str, ...]) -> cp.Problem:
        """The problem in which the optional inputs `given` are parameters too."""
        raise NotImplementedError

    def _generation(self, solution: GridSolution) -> Tensor:
        """What the generators feed into the network."""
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

    def _takes(self, name: str) -> bool:
        return name in self._required or name in self._optional

    def _figures(self, device: torch.device) -> Figures:
        return self._tensors(device)[0]

    def _fixed_commitment(self, device: torch.device) -> Tensor:
        return self._tensors(device)[1]

    def _tensors(self, device: torch.device) -> tuple[Figures, Tensor]:
        if device not in self._on_device:
            figures = Figures(self.grid, device)
            self._on_device[device] = figures, figures.tensor(self.commitment)
        return self._on_device[device]

    def _solution(self, flat: Flat, dtype: torch.dtype) -> GridSolution:
        return GridSolution(flat, dtype, self)

    def _complete(self, inputs: dict[str, Any], device: torch.device) -> None:
        """Fill in the inputs that may be left out."""
        if "load" not in inputs:
            inputs["load"] = self._figures(device).demand.expand(*self._hours, -1)
        if "renewable" not in inputs and not len(self.grid.renewables):
            inputs["renewable"] = self._figures(device).no_output.expand(*self._hours, -1)
        if self._hours and "commitment" in inputs:
            on = as_double("commitment", inputs["commitment"], device)
            inputs["commitment"] = on.expand(*self._hours, -1) if on.ndim == 1 else on

    def _prepare(
        self, inputs: dict[str, Any], device: torch.device
    ) -> tuple[CompiledProblem, dict[str, Any]]:
        inputs = {name: value for name, value in inputs.items() if value is not None}
        self._complete(inputs, device)
        given = tuple(name for name in self._optional if name in inputs)
        if given not in self._variants:
            self._variants[given] = CompiledProblem(self._formulate(given), self._requested_backend)
        return self._variants[given], inputs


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
