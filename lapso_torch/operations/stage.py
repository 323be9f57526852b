"""What `Dispatch` and `Redispatch` share: components on a grid, made into a layer."""

from collections.abc import Collection, Iterable
from dataclasses import replace

import cvxpy as cp
import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from lapso_torch.errors import InputError
from lapso_torch.grid import Grid
from lapso_torch.layers import ProblemLayer
from lapso_torch.layers.inputs import Inputs, as_double, flatten
from lapso_torch.layers.raw_solution import RawSolution
from lapso_torch.operations.arguments import checked_flag, checked_grid
from lapso_torch.operations.component import Component, Formulation, Input
from lapso_torch.operations.components.assembly import all_components, checked_components
from lapso_torch.operations.grid_solution import GridSolution
from lapso_torch.solvers.select import CompiledProblem


class StageProblem(CompiledProblem):
    """A stage's problem for one set of optional inputs, with the formulation that it was made from."""

    def __init__(self, formulation: Formulation, backend: str) -> None:
        super().__init__(formulation.problem(), backend)
        self.formulation = formulation


def formulation_of(raw: RawSolution) -> Formulation:
    """The formulation that a solution of dispatch or redispatch was made from."""
    if not isinstance(raw.compiled, StageProblem):
        raise InputError(
            "A stage returned the solution of a layer that is no Dispatch or Redispatch, which a chain "
            "cannot price. Give the chain a cost= of your own."
        )
    return raw.compiled.formulation


class Stage(ProblemLayer):
    """The base of `Dispatch` and `Redispatch`, whose `_formulate` states the problem.

    Each set of optional inputs gets its own problem, so a call pays only for the inputs that it gives.
    """

    def __init__(
        self,
        grid: Grid,
        commitment: ArrayLike | None = None,
        line_limits: bool = True,
        *,
        horizon: int = 1,
        components: Iterable[Component] | None = None,
        backend: str = "auto",
        on_failure: str = "raise",
        smoothing: float = 0.0,
    ) -> None:
        if not isinstance(horizon, int | np.integer) or horizon < 1:
            raise InputError(f"horizon must be a whole number of hours, at least 1; got {horizon!r}.")
        self._grid, self._line_limits = checked_grid(grid), checked_flag("line_limits", line_limits)
        self._hour_axis = (int(horizon),) if horizon > 1 else ()
        self._commitment = _checked_commitment(grid, commitment, self._hour_axis)
        self._commitment.flags.writeable = False
        self._components, self._requested_backend = checked_components(components, self._line_limits), backend
        self._base = formulation = self._formulate(())
        self._periods = () if formulation.hours else self._hour_axis
        self._variants: dict[tuple[str, ...], StageProblem] = {}
        super().__init__(formulation.problem(), backend, on_failure=on_failure, smoothing=smoothing)
        self._input_names = tuple(
            name for name in formulation.inputs if name not in dict(formulation.derived)
        )

    # These are built into the problem, so they cannot be set afterwards.
    @property
    def grid(self) -> Grid:
        """The grid. Like the other settings, it is fixed when the layer is made."""
        return self._grid

    @property
    def commitment(self) -> np.ndarray:
        """1 for each generator that is on and in service, (generators,) or (hours, generators)."""
        return self._commitment

    @property
    def line_limits(self) -> bool:
        """Whether line ratings hold."""
        return self._line_limits

    @property
    def horizon(self) -> int:
        """The number of hours in a sample."""
        return self._hour_axis[0] if self._hour_axis else 1

    @property
    def components(self) -> tuple[Component, ...]:
        """The components that the layer was given."""
        return self._components

    def _formulate(self, given: Collection[str]) -> Formulation:
        """The problem in which the optional inputs `given` are parameters too."""
        raise NotImplementedError

    def _all_components(self) -> list[Component]:
        return all_components(self.grid, self.commitment, self.line_limits, self.components)

    def _compile(self, problem: cp.Problem, backend: str) -> CompiledProblem:
        return self._variant(())

    def _variant(self, names: Collection[str]) -> StageProblem:
        """The problem for a call with inputs of these names."""
        given = tuple(name for name, known in self._base.inputs.items() if known.optional and name in names)
        if given not in self._variants:
            formulation = self._formulate(given) if given else self._base
            self._variants[given] = StageProblem(formulation, self._requested_backend)
        return self._variants[given]

    def _input_shape(self, name: str) -> tuple[int, ...]:
        """An input's shape, without a batch axis."""
        declared = self._base.inputs[name]
        return (*self._hour_axis, *declared.shape) if declared.hourly else declared.shape

    def _checked_input(self, name: str, value: ArrayLike | Tensor, device: torch.device) -> Tensor:
        """Check the shape and the values of an input that goes to no solver, such as an actual price."""
        if self._hour_axis:
            value = self._for_each_hour(self._base.inputs[name], value, device)
        tensor, shape = as_double(name, value, device), self._input_shape(name)
        if shape not in (tensor.shape, tensor.shape[1:]) or not tensor.isfinite().all():
            raise InputError(f"{name} must be finite, and shaped {shape} after an optional batch axis.")
        return tensor

    def _prepare(self, inputs: Inputs, device: torch.device) -> tuple[CompiledProblem, Inputs]:
        inputs = {name: value for name, value in inputs.items() if value is not None}
        compiled = self._variant(inputs)
        formulation = compiled.formulation
        for name, declared in formulation.inputs.items():
            if name in compiled.signature.parameters:
                if name not in inputs and declared.default is not None:
                    inputs[name] = np.broadcast_to(declared.default, self._input_shape(name))
                if name in inputs and self._hour_axis:
                    inputs[name] = self._for_each_hour(declared, inputs[name], device)
        rules = [(name, rule) for name, rule in formulation.derived if name in compiled.signature.parameters]
        if rules:
            # Deriving would broadcast a wrong shape, or fail on it without naming it.
            computed = {name for name, _ in rules} - {*self._input_names}
            stated = {
                name: block for name, block in compiled.signature.parameters.items() if name not in computed
            }
            given = {
                name: as_double(name, value, device) for name, value in inputs.items() if name not in computed
            }
            flatten(replace(compiled.signature, parameters=stated), given, self._periods, device)
            for name, rule in rules:
                inputs[name] = given[name] = rule(given)
        return compiled, inputs

    def _for_each_hour(
        self, declared: Input, value: ArrayLike | Tensor, device: torch.device
    ) -> ArrayLike | Tensor:
        """Repeat an input for each hour, if it may come without that axis and the problem needs it."""
        if declared.hourly:
            repeats = declared.optional and np.ndim(value) == len(declared.shape)
        else:
            repeats = bool(self._periods) and np.ndim(value) >= len(declared.shape)
        if not repeats:
            return value
        tensor = as_double(declared.name, value, device)
        axis = tensor.ndim - len(declared.shape)
        return tensor.unsqueeze(axis).expand(*tensor.shape[:axis], *self._hour_axis, *tensor.shape[axis:])

    def _present(self, raw: RawSolution, dtype: torch.dtype, device: torch.device) -> GridSolution:
        return GridSolution(raw, dtype, device, formulation_of(raw))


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
