"""`ProblemLayer`: a parametrized cvxpy problem as an `nn.Module`."""

from collections.abc import Callable, Collection
from functools import wraps
from typing import Any, TypeVar, cast

import cvxpy as cp
import torch
from torch import nn

from lapso_torch.errors import InputError, unknown_name
from lapso_torch.layers.autograd import solve
from lapso_torch.layers.failures import Solver
from lapso_torch.layers.inputs import flatten, result_type
from lapso_torch.layers.solution import Flat, Solution
from lapso_torch.solvers.select import CompiledProblem

_POLICIES = ("raise", "mask")
_Method = TypeVar("_Method", bound=Callable[..., Any])


def run_eagerly(method: _Method) -> _Method:
    """Have torch.compile call `method` as it is. Unlike `torch.compiler.disable`, this imports nothing."""

    @wraps(method)
    def wrapper(*args: Any, **kwargs: Any) -> Any:
        if torch.compiler.is_compiling():
            return torch.compiler.disable(method)(*args, **kwargs)
        return method(*args, **kwargs)

    return cast(_Method, wrapper)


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

    _hint = ""
    _periods: tuple[int, ...] = ()  # an axis of independent copies of the problem within each sample

    def __init__(
        self, problem: cp.Problem, backend: str = "auto", *, on_failure: str = "raise", smoothing: float = 0.0
    ) -> None:
        super().__init__()
        if on_failure not in _POLICIES:
            raise InputError(unknown_name("on_failure policy", on_failure, _POLICIES))
        self._mask = on_failure == "mask"
        self._compiled, self._smoothing = CompiledProblem(problem, backend), smoothing
        if smoothing != 0:
            self._compiled.smoothed(torch.device("cpu"), smoothing)  # refuse now what cannot be smoothed

    @property
    def problem(self) -> cp.Problem:
        return self._compiled.problem

    @property
    def backend(self) -> str:
        """The back end that CPU inputs go to. Printing the layer says why."""
        return self._compiled.choice(torch.device("cpu"))[0]

    @run_eagerly
    def forward(self, /, *unnamed: Any, **inputs: Any) -> Solution:
        if unnamed:
            names = ", ".join(f"{name}=..." for name in self._compiled.signature.parameters)
            raise InputError(f"Pass each input by its name: layer({names}).")
        dtype, device = result_type(inputs.values())
        return self._solution(self._solve(inputs, device), dtype)

    def extra_repr(self) -> str:
        name, reason = self._compiled.choice(torch.device("cpu"))
        shapes = ", ".join(
            f"{key}: {block.shape}" for key, block in self._compiled.signature.parameters.items()
        )
        return f"{shapes}; backend={name!r}, as {reason}"

    def _takes(self, name: str) -> bool:
        return name in self._compiled.signature.parameters

    def _solution(self, flat: Flat, dtype: torch.dtype) -> Solution:
        return Solution(flat, dtype)

    def _solve(self, inputs: dict[str, Any], device: torch.device, passed_on: Collection[str] = ()) -> Flat:
        """`passed_on` names the inputs that come from a layer which masks its failures, as NaN."""
        compiled, inputs = self._prepare(inputs, device)
        signature, periods = compiled.signature, self._periods[0] if self._periods else 1
        theta, batch = flatten(signature, inputs, self._periods, device)
        inherited = [signature.parameters[name].span for name in passed_on]
        smoothed = compiled.smoothed(device, self._smoothing) if self._smoothing else None
        solver = Solver(
            compiled.backend(device),
            smoothed,
            self._mask,
            type(self).__name__,
            self._hint,
            periods,
            inherited,
        )
        primal, dual, objective, status = solve(theta, solver)
        if self._mask and periods > 1:  # a sample fails as a whole
            failed = status.view(-1, periods).any(1).repeat_interleave(periods)
            primal, dual = (part.masked_fill(failed[:, None], torch.nan) for part in (primal, dual))
            objective = objective.masked_fill(failed, torch.nan)
        return Flat(compiled, theta, primal, dual, objective, status, batch, self._periods)

    def _prepare(
        self, inputs: dict[str, Any], device: torch.device
    ) -> tuple[CompiledProblem, dict[str, Any]]:
        """The problem that these inputs are for, and all of its parameters."""
        return self._compiled, inputs
