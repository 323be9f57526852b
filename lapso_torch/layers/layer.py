"""`ProblemLayer`: a parametrized cvxpy problem as an `nn.Module`."""

from collections.abc import Collection
from contextvars import ContextVar
from typing import Any

import cvxpy as cp
import torch
from torch import nn

from lapso_torch.errors import InputError, unknown_name
from lapso_torch.layers.autograd import solve
from lapso_torch.layers.devices import CPU, to_cpu
from lapso_torch.layers.failures import Solver
from lapso_torch.layers.inputs import Inputs, flatten, result_type
from lapso_torch.layers.raw_solution import RawSolution
from lapso_torch.layers.solution import Solution
from lapso_torch.modes import has_hooks, run_eagerly
from lapso_torch.solvers.select import CompiledProblem

_POLICIES = ("raise", "mask")
# What a chain tells the layer that it is calling, past any hook or overridden `forward`.
_chained: ContextVar[tuple["ProblemLayer | None", Collection[str]]] = ContextVar(
    "chained", default=(None, ())
)


class ProblemLayer(nn.Module):
    """Solves a convex problem for a batch of parameter values, and differentiates the solution.

    Call it with one tensor for each parameter, by name. A layer has no parameters or buffers, so it adds
    nothing to a checkpoint, and `.float()` and autocast leave it exact.

    Args:
        problem: A convex, continuous cvxpy problem that follows the DPP rules. It is read once, here. A
            constant limit of 1e19 or more counts as no limit.
        backend: "auto", "active_set", "torch", "highs", "cvxpylayers" or "qpth".
        on_failure: "raise", or "mask" to give a failed sample NaN values and zero gradients.
        smoothing: A barrier weight, in the objective's units. Above 0, gradients are those of the smooth
            barrier problem, while all values stay exact. It gives an LP a gradient for its costs.
        gp: Whether `problem` is a geometric program, which follows cvxpy's DGP rules instead. Its duals are
            those of the problem in logarithms, as in cvxpy.

    Raises:
        InputError: The problem is not convex, has integer variables, or is beyond the chosen back end.

    Examples:
        >>> import cvxpy as cp
        >>> import torch
        >>> import lapso_torch as lt
        >>> x, a = cp.Variable(name="x"), cp.Parameter(name="a")
        >>> layer = lt.ProblemLayer(cp.Problem(cp.Minimize(x), [a * x >= 1]))
        >>> given = torch.tensor([1.0, 2.0], requires_grad=True)
        >>> layer(a=given)["x"].sum().backward()
        >>> given.grad.tolist()
        [-1.0, -0.25]
    """

    _hint = ""  # what else makes this kind of layer fail
    _periods: tuple[int, ...] = ()  # an axis of independent copies of the problem within each sample

    def __init__(
        self,
        problem: cp.Problem,
        backend: str = "auto",
        *,
        on_failure: str = "raise",
        smoothing: float = 0.0,
        gp: bool = False,
    ) -> None:
        super().__init__()
        if on_failure not in _POLICIES:
            raise InputError(unknown_name("on_failure policy", on_failure, _POLICIES))
        self._compiled = CompiledProblem(problem, backend, gp) if gp else self._compile(problem, backend)
        if smoothing != 0:
            self._compiled.smoothed(torch.device("cpu"), smoothing)  # refuse now what cannot be smoothed
        self._masks_failures, self._smoothing = on_failure == "mask", smoothing
        self._input_names = tuple(self._compiled.signature.parameters)

    @property
    def problem(self) -> cp.Problem:
        """The cvxpy problem that the layer solves."""
        return self._compiled.problem

    @property
    def backend(self) -> str:
        """The back end that CPU inputs go to. Printing the layer says why."""
        return self._compiled.choice(torch.device("cpu"))[0]

    @run_eagerly
    def forward(self, /, *unnamed: Any, **inputs: Any) -> Solution:
        """Solve the problem for each sample, in float64.

        Rounding alone can make an input of less precision infeasible, such as a float32 demand that equals
        the capacity. A sample that fails is therefore solved again at the nearest feasible values within a
        relative 2.4e-7 for float32, 4.9e-4 for float16 and 3.9e-3 for bfloat16. That takes milliseconds.
        Only what enters a right-hand side moves, and a PSD matrix that rounding left slightly indefinite.
        Float64 inputs and those of a geometric program never do.

        Args:
            *unnamed: Refused, as every input needs its name.
            **inputs: A tensor, array or number for each parameter, by its cvxpy name. It has the parameter's
                shape, or one batch axis in front of that. A batch of 1 broadcasts.

        Returns:
            The solution, with the dtype and on the device of the input tensors.

        Raises:
            InputError: An input is missing, misshapen or not finite, or it breaks its parameter's declared
                sign, bounds, symmetry or semidefiniteness.
            SolveError: A sample has no checked optimum, and `on_failure` is "raise".
        """
        if unnamed:
            names = ", ".join(f"{name}=..." for name in self._compiled.signature.parameters)
            raise InputError(f"Pass each input by its name: layer({names}).")
        dtype, device = result_type(inputs.values())
        layer, masked = _chained.get()
        if layer is self:
            return self._present(self._solve_batch(inputs, device, masked), torch.float64, device)
        if self._solves_on(device, inputs):
            return self._present(self._solve_batch(inputs, device, ()), dtype, device)
        return self._present(self._solve_batch(to_cpu(inputs)[0], CPU, ()), dtype, device)

    def extra_repr(self) -> str:
        """The parameters' shapes, the back end, and why it was chosen."""
        name, reason = self._compiled.choice(torch.device("cpu"))
        shapes = ", ".join(
            f"{key}: {block.shape}" for key, block in self._compiled.signature.parameters.items()
        )
        return f"{shapes}; backend={name!r}, as {reason}"

    def _call_in_chain(self, inputs: Inputs, masked: Collection[str] = ()) -> Solution:
        """Call the module, hooks and all, for results in float64.

        `masked` names the inputs in which NaN marks a sample that an earlier layer masked.
        """
        token = _chained.set((self, masked))
        try:
            solution = self(**inputs)
        finally:
            _chained.reset(token)
        if not isinstance(solution, Solution):
            raise InputError(
                f"{type(self).__name__} returned a {type(solution).__name__}, but a chain needs a Solution. "
                "Have its forward and its hooks return the layer's solution, and change the inputs instead."
            )
        return solution

    def _only_solves(self) -> bool:
        """Whether a call does nothing but solve the problem, so that a chain may bypass it."""
        kind = type(self)
        overridden = kind.forward is not _FORWARD or kind.__call__ is not nn.Module.__call__
        return not (overridden or "forward" in self.__dict__ or has_hooks(self))

    def _solves_on(self, device: torch.device, inputs: Inputs) -> bool:
        """Whether `inputs` are solved on their `device`. If not, they are copied to the CPU."""
        if device.type == "cpu":
            return True
        samples = [
            inputs[name].numel() // block.size
            for name, block in self._compiled.signature.parameters.items()
            if block.size and isinstance(inputs.get(name), torch.Tensor)
        ]
        return self._compiled.solves_on(device, max(samples, default=1))

    def _solve_batch(self, inputs: Inputs, device: torch.device, masked: Collection[str]) -> RawSolution:
        compiled, inputs = self._prepare(inputs, device)
        signature, periods = compiled.signature, self._periods[0] if self._periods else 1
        theta, batch = flatten(signature, inputs, self._periods, device)
        inherited = [signature.parameters[name].span for name in masked if name in signature.parameters]
        smoothed = compiled.smoothed(device, self._smoothing) if self._smoothing else None
        dtypes = {name: getattr(value, "dtype", None) for name, value in inputs.items()}
        backend, label = compiled.backend(device), type(self).__name__
        solver = Solver(
            backend, smoothed, self._masks_failures, label, self._hint, periods, inherited, compiled, dtypes
        )
        primal, dual, objective, status = solve(theta, solver)
        if self._masks_failures and periods > 1:  # a sample fails as a whole
            failed = status.view(-1, periods).any(1).repeat_interleave(periods)
            primal, dual = (part.masked_fill(failed[:, None], torch.nan) for part in (primal, dual))
            objective = objective.masked_fill(failed, torch.nan)
        return RawSolution(compiled, theta, primal, dual, objective, status, batch, self._periods)

    def _compile(self, problem: cp.Problem, backend: str) -> CompiledProblem:
        return CompiledProblem(problem, backend)

    def _prepare(self, inputs: Inputs, device: torch.device) -> tuple[CompiledProblem, Inputs]:
        """The problem that these inputs are for, and all of its parameters."""
        return self._compiled, inputs

    def _present(self, raw: RawSolution, dtype: torch.dtype, device: torch.device) -> Solution:
        return Solution(raw, dtype, device)


_FORWARD = ProblemLayer.forward
