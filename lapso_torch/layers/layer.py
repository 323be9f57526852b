"""`ProblemLayer`: a parametrized cvxpy problem as an `nn.Module`."""

from typing import Any

import cvxpy as cp
import torch
from torch import nn

from lapso_torch.errors import InputError, unknown_name
from lapso_torch.layers.engine import Engine, Inputs
from lapso_torch.layers.flat import Flat
from lapso_torch.layers.inputs import result_type
from lapso_torch.layers.solution import Solution
from lapso_torch.modes import run_eagerly
from lapso_torch.solvers.select import CompiledProblem

_POLICIES = ("raise", "mask")


class ProblemLayer(nn.Module):
    """Solves a convex problem for a batch of parameter values, and differentiates the solution.

    Args:
        problem: a cvxpy problem that follows the DPP rules. It is read once, here.
        backend: "auto", "active_set", "torch", "highs", "cvxpylayers" or "qpth".
        on_failure: "raise", or "mask" to give a failed sample NaN values and zero gradients.
        smoothing: a barrier weight, in the objective's units. Above 0, gradients are those of the smooth
            barrier problem, while all values stay exact. An LP's exact gradients are 0 by its costs.

    Call it with one tensor for each parameter, by name, each with an optional leading batch axis.
    """

    # What a subclass may change; see `Engine`.
    _hint = ""
    _periods: tuple[int, ...] = ()
    _takes: tuple[str, ...] | None = None

    def __init__(
        self, problem: cp.Problem, backend: str = "auto", *, on_failure: str = "raise", smoothing: float = 0.0
    ) -> None:
        super().__init__()
        if on_failure not in _POLICIES:
            raise InputError(unknown_name("on_failure policy", on_failure, _POLICIES))
        compiled = CompiledProblem(problem, backend)
        if smoothing != 0:
            compiled.smoothed(torch.device("cpu"), smoothing)  # refuse now what cannot be smoothed
        self._engine = Engine(
            compiled,
            takes=self._takes or tuple(compiled.signature.parameters),
            periods=self._periods,
            mask=on_failure == "mask",
            smoothing=smoothing,
            label=type(self).__name__,
            hint=self._hint,
            prepare=self._prepare,
            present=self._present,
        )

    @property
    def problem(self) -> cp.Problem:
        return self._engine.compiled.problem

    @property
    def backend(self) -> str:
        """The back end that CPU inputs go to. Printing the layer says why."""
        return self._engine.compiled.choice(torch.device("cpu"))[0]

    @run_eagerly
    def forward(self, /, *unnamed: Any, **inputs: Any) -> Solution:
        if unnamed:
            names = ", ".join(f"{name}=..." for name in self._engine.compiled.signature.parameters)
            raise InputError(f"Pass each input by its name: layer({names}).")
        dtype, device = result_type(inputs.values())
        return self._present(self._engine.solve(inputs, device), dtype)

    def extra_repr(self) -> str:
        name, reason = self._engine.compiled.choice(torch.device("cpu"))
        shapes = ", ".join(
            f"{key}: {block.shape}" for key, block in self._engine.compiled.signature.parameters.items()
        )
        return f"{shapes}; backend={name!r}, as {reason}"

    def _prepare(self, inputs: Inputs, device: torch.device) -> tuple[CompiledProblem, Inputs]:
        """The problem that these inputs are for, and all of its parameters."""
        return self._engine.compiled, inputs

    def _present(self, flat: Flat, dtype: torch.dtype) -> Solution:
        return Solution(flat, dtype)


def engine_of(layer: ProblemLayer) -> Engine:
    return layer._engine  # noqa: SLF001
