"""`DecisionChain`: decide on a forecast, adjust the decision to what happened, and pay."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from lapso_torch.errors import InputError, unknown_name
from lapso_torch.layers import ProblemLayer, Solution
from lapso_torch.layers.devices import CPU, delivered, to_cpu
from lapso_torch.layers.inputs import Inputs, as_double, result_type
from lapso_torch.layers.raw_solution import RawSolution
from lapso_torch.modes import in_forward_mode, in_torch_func, run_eagerly
from lapso_torch.operations.arguments import by_name, checked_reduction, reduced
from lapso_torch.operations.dispatch import Dispatch
from lapso_torch.operations.fused import FusedChain, fuse
from lapso_torch.operations.redispatch import Redispatch
from lapso_torch.operations.stage import formulation_of
from lapso_torch.solvers.tensors import widest_float

Cost = Callable[[Solution, Solution], Tensor]


class Planned(NamedTuple):
    """A call after its first stage: that stage's solution, and all of the second stage's inputs."""

    plan: RawSolution
    inputs: Inputs
    prices: dict[str, Tensor]  # the actual values of forecast prices, at which the plan is paid
    dtype: torch.dtype  # of the call's results
    device: torch.device  # likewise; the tensors above are on the device that solves


class ChainSolution(NamedTuple):
    """Everything behind a chain's loss, for each sample.

    Attributes:
        first: the solution of the first stage, such as dispatch.
        second: the solution of the second stage, such as redispatch.
        cost: the realized cost, (batch,).
        breakdown: its parts by name, each (batch,), which sum to it. Dispatch and redispatch give
            `generation`, `fuel_change`, `up`, `down`, `store`, `shed`, `curtail` and their components' costs.
            Any other chain has the one part `cost`.
    """

    first: Solution
    second: Solution
    cost: Tensor
    breakdown: dict[str, Tensor]


class DecisionChain(nn.Module):
    """The realized cost of a forecast, as a loss for decision-focused learning.

    `DecisionChain(dispatch, redispatch)` clamps the forecast to [0, capacity], plans for it, redispatches for
    what happened, and pays the plan's paid costs plus the objective of redispatch. The other arguments link
    two layers of your own.

    The layers are called as modules, so their hooks and an overridden `forward` take effect. Those must
    return a layer's `Solution`. Inputs may be on any device, and the results are on the same one.

    Args:
        first: the layer that decides on the forecast.
        second: the layer that adjusts the decision to what happened.
        forecast: the first layer's parameter that gets the forecast.
        actual: the second layer's parameter that gets `y`; by default the one of the same name.
        decisions: the first layer's variables that pass on, as names that the second layer's parameters
            share, or as {parameter: variable}.
        cost: maps the two solutions to the cost of each sample. By default it is the second objective,
            negated if that is maximized.
        reduction: "mean", "sum" or "none", for calls that name none.

    Raises:
        InputError: if a name does not link the layers, or if dispatch and redispatch differ in their grid,
            horizon, commitment or components.

    Examples:
        >>> import torch
        >>> import lapso_torch as lt
        >>> grid, on = lt.load_grid("ieee14"), [1, 1, 0, 0, 1]
        >>> chain = lt.DecisionChain(lt.Dispatch(grid, on), lt.Redispatch(grid, on))
        >>> capacity, peak = torch.tensor(grid.renewables.capacity), torch.tensor(grid.loads.demand)
        >>> forecast = (0.6 * capacity).requires_grad_()
        >>> loss = chain(forecast, lt.Actuals(renewable=0.5 * capacity, load=0.5 * peak))
        >>> loss.backward()
        >>> round(loss.item(), 2), forecast.grad.round().tolist()
        (641.28, [28.0, 28.0, 28.0, 28.0])
    """

    def __init__(
        self,
        first: ProblemLayer,
        second: ProblemLayer,
        /,
        *,
        forecast: str = "renewable",
        actual: str | None = None,
        decisions: Sequence[str] | Mapping[str, str] = ("pg",),
        cost: Cost | None = None,
        reduction: str = "mean",
    ) -> None:
        super().__init__()
        names = [decisions] if isinstance(decisions, str) else decisions
        self._named_decisions = dict(names) if isinstance(names, Mapping) else {name: name for name in names}
        self._forecast, self._actual, self._cost = forecast, actual or forecast, cost
        self._link(first, second)
        self.first, self.second, self.reduction = first, second, checked_reduction(reduction)

    @run_eagerly
    def forward(self, forecast: Any, y: Any, /, *, reduction: str | None = None, **known: Any) -> Tensor:
        """Compute the realized cost of a forecast. The batch axis of each input is optional.

        Args:
            forecast: the first stage's forecast. For `Dispatch` that is the plants' output in MW, (batch,
                plants), or with a horizon (batch, hours, plants). A named tuple or a dict gives several
                inputs by name.
            y: what happened, as `Actuals` or a dict, or the plants' output alone. The first stage is also
                told those of its fields that are not forecast.
            reduction: "mean", "sum" or "none"; by default the chain's own.
            **known: inputs that are known in advance, such as `load=`. Each goes to every stage that takes
                it.

        Returns:
            The mean or the sum of the samples' costs, or each one's, (batch,). Where a layer masks its
            failures, a failed sample costs NaN and is left out of the mean and the sum.

        Raises:
            InputError: if an input is missing, unknown, of the wrong shape or out of its range.
            SolveError: if a sample has no optimum, and its layer does not mask failures.
        """
        reduction = checked_reduction(self.reduction if reduction is None else reduction)
        if (cost := self._fused_cost(forecast, y, known, reduction)) is not None:
            return cost
        planned = self._plan(forecast, y, known)
        cost = self._realized(planned.plan, self._adjust(planned.inputs), planned.prices, planned.device)
        return delivered(reduced(cost, reduction, self._masks_failures), planned.dtype, planned.device)

    @run_eagerly
    def solve(self, forecast: Any, y: Any, /, **known: Any) -> ChainSolution:
        """Solve both stages, and return their solutions with the costs.

        Args:
            forecast: as in a call of the chain.
            y: as in a call of the chain.
            **known: as in a call of the chain.

        Returns:
            Both solutions, each sample's realized cost, and its breakdown. All are differentiable.
        """
        plan, inputs, prices, dtype, device = self._plan(forecast, y, known)
        outcome = self._adjust(inputs)
        cost = self._realized(plan, outcome, prices, device)
        breakdown = (
            self._breakdown(plan, outcome, prices) if self._stages and not self._cost else {"cost": cost}
        )
        parts = [part.expand(outcome.batch) for part in breakdown.values()]
        # The parts share a copy. The cost has its own, or its backward pass would run through them all.
        if parts[0].device != device:
            parts = list(delivered(torch.stack(parts), dtype, device))
        return ChainSolution(
            self.first._present(plan, dtype, device),
            self.second._present(outcome, dtype, device),
            delivered(cost, dtype, device),
            {name: part.to(dtype) for name, part in zip(breakdown, parts, strict=True)},
        )

    def __setattr__(self, name: str, value: Any) -> None:
        if name in ("first", "second") and name in self._modules:
            self._link(**{"first": self.first, "second": self.second, name: value})
        super().__setattr__(name, value)

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_fused": {}}  # they hold addresses

    def _link(self, first: ProblemLayer, second: ProblemLayer) -> None:
        """Check that the layers fit together, and note how."""
        for layer in (first, second):
            if not isinstance(layer, ProblemLayer):
                raise InputError(f"A chain links two ProblemLayers; got {type(layer).__name__}.")
        if isinstance(first, Redispatch) and isinstance(second, Dispatch):
            raise InputError("The stages are swapped. Write DecisionChain(dispatch, redispatch).")
        before, after = first._compiled.signature, second._compiled.signature
        links = [("forecast", self._forecast, before.parameters), ("actual", self._actual, after.parameters)]
        for parameter, variable in self._named_decisions.items():
            links += [("decisions", variable, before.variables), ("decisions", parameter, after.parameters)]
        for argument, name, names in links:
            if name not in names:
                raise InputError(
                    f"{unknown_name('name', name, names)} Set the chain's {argument}= to link its layers."
                )
        stages = (first, second) if isinstance(first, Dispatch) and isinstance(second, Redispatch) else None
        if stages:
            _check_match(*stages)
        # A tuple, as torch would register the layers themselves a second time.
        self._layers, self._stages = (first, second), stages
        self._decisions = {name: name for name in (stages[1]._base.decisions if stages else ())}
        self._decisions |= self._named_decisions
        self._masks_failures = first._masks_failures or second._masks_failures
        self._fused: dict[tuple[tuple[str, ...], ...], FusedChain | None] = {}

    def _plan(self, forecast: Any, y: Any, known: Inputs) -> Planned:
        """Check a call's inputs and solve the first stage."""
        predicted, happened = by_name(forecast, self._forecast), by_name(y, self._actual)
        known = {name: value for name, value in known.items() if value is not None}
        dtype, result_device = result_type([*predicted.values(), *happened.values(), *known.values()])
        device = result_device
        if not self._stays_on(device, known | happened | predicted):
            (predicted, happened, known), device = to_cpu(predicted, happened, known), CPU
        for name in known:
            if name in happened or name in self._decisions:
                raise InputError(
                    f"{name} is given twice: by name, and through y or the first stage. Keep one."
                )
        given = {name: _on_device(name, value, device) for name, value in (happened | known).items()}
        names = dict.fromkeys(self.first._input_names + self.second._input_names)
        for name in given:
            if name not in names:
                raise InputError(unknown_name("input", name, names))

        prices = {}
        if self._stages:
            formulation = self._stages[0]._variant([*predicted, *given]).formulation
            predicted = {name: formulation.clamped(name, value, device) for name, value in predicted.items()}
            for name in formulation.paid.prices & predicted.keys() if not self._cost else ():
                if name not in given:
                    raise InputError(
                        f"The plan is paid at the actual {name}, not the forecast one. Add it to y."
                    )
                prices[name] = self._stages[0]._checked_input(name, given[name], device)
        before, after = self._route(predicted, given)
        plan = self.first._call_in_chain(before)
        after |= {parameter: plan[variable] for parameter, variable in self._decisions.items()}
        return Planned(plan._raw, after, prices, dtype, result_device)

    def _stays_on(self, device: torch.device, inputs: Inputs) -> bool:
        """Whether a call runs on its inputs' device. Otherwise they go to the CPU once, for both stages."""
        if widest_float(device) is not torch.float64:
            return False
        # A hook or an overridden forward may hold tensors of its own on that device.
        return any(layer._solves_on(device, inputs) or not layer._only_solves() for layer in self._layers)

    def _adjust(self, inputs: Inputs) -> RawSolution:
        """Solve the second stage."""
        return self.second._call_in_chain(inputs, self._decisions if self.first._masks_failures else ())._raw

    def _route(self, predicted: Inputs, given: Inputs) -> tuple[Inputs, Inputs]:
        """Split the inputs between the stages. The first never sees the actual value of its forecast."""
        first, second = (layer._input_names for layer in self._layers)
        hidden = self._actual if self._forecast in predicted else None
        before = {name: value for name, value in given.items() if name in first and name != hidden}
        return before | predicted, {name: value for name, value in given.items() if name in second}

    def _realized(
        self,
        plan: RawSolution,
        outcome: RawSolution,
        prices: Mapping[str, Tensor],
        device: torch.device = CPU,
    ) -> Tensor:
        """What each sample costs. A cost function of the caller's is given its solutions on `device`."""
        if not self._cost:
            return self._plan_cost(plan, prices) + outcome.minimum() if self._stages else outcome.minimum()
        dtype = widest_float(device)
        cost = self._cost(
            self.first._present(plan, dtype, device), self.second._present(outcome, dtype, device)
        )
        if not isinstance(cost, Tensor):
            raise InputError(f"cost returned a {type(cost).__name__}; expected a tensor, one value a sample.")
        if cost.shape != outcome.batch:
            raise InputError(
                f"cost returned shape {tuple(cost.shape)}; expected one a sample, {outcome.batch}."
            )
        if self._masks_failures:
            return cost.masked_fill(outcome.minimum().isnan().to(cost.device), torch.nan)
        return cost

    def _plan_cost(self, plan: RawSolution, prices: Mapping[str, Tensor]) -> Tensor:
        """What dispatch's paid costs come to, for each sample."""
        formulation = formulation_of(plan)
        return formulation.evaluate(formulation.paid, plan, prices)

    def _breakdown(
        self, plan: RawSolution, outcome: RawSolution, prices: Mapping[str, Tensor]
    ) -> dict[str, Tensor]:
        first, second = formulation_of(plan), formulation_of(outcome)
        parts = {name: first.evaluate(cost, plan, prices) for name, cost in first.breakdown.items()}
        for name, cost in second.breakdown.items():
            part = second.evaluate(cost, outcome).expand(outcome.batch + outcome.periods)
            parts[name] = parts.get(name, 0.0) + (part.sum(-1) if outcome.periods else part)
        return parts

    def _fused_cost(self, forecast: Any, y: Any, known: Inputs, reduction: str) -> Tensor | None:
        """The reduced cost from one compiled call, or None where that way does not serve."""
        first, second = self._layers
        if in_torch_func() or in_forward_mode() or not (first._only_solves() and second._only_solves()):
            return None
        predicted, happened = by_name(forecast, self._forecast), by_name(y, self._actual)
        names = tuple(predicted), (*happened, *known)
        if names not in self._fused:
            self._fused[names] = self._fuse(*names)
        fused = self._fused[names]
        return fused([*predicted.values(), *happened.values(), *known.values()], reduction) if fused else None

    def _fuse(self, predicted: tuple[str, ...], given: tuple[str, ...]) -> FusedChain | None:
        if self._cost or len({*given, *self._decisions}) < len(given) + len(self._decisions):
            return None
        positions = iter(range(len(predicted) + len(given)))
        routes = self._route(*({name: next(positions) for name in names} for names in (predicted, given)))
        return fuse(
            self._layers, routes, len(predicted) + len(given), self._decisions, predicted, bool(self._stages)
        )


def _on_device(name: str, value: Any, device: torch.device) -> Tensor:
    """Floating-point tensors keep their dtype, by which a layer knows how exact they are."""
    if isinstance(value, Tensor) and value.is_floating_point() and value.layout is torch.strided:
        return value.to(device)
    return as_double(name, value, device)


def _check_match(dp: Dispatch, rd: Redispatch) -> None:
    for table in ("generators", "renewables", "loads", "storage"):
        counts = [len(getattr(stage.grid, table)) for stage in (dp, rd)]
        if counts[0] != counts[1]:
            raise InputError(f"Dispatch has {counts[0]} {table} and Redispatch {counts[1]}. Use one grid.")
    if not np.array_equal(dp.grid.segments.slope, rd.grid.segments.slope):
        raise InputError("Dispatch and Redispatch have different piecewise-linear costs. Use one grid.")
    if dp.horizon != rd.horizon:
        raise InputError(
            f"Dispatch has horizon={dp.horizon} and Redispatch {rd.horizon}. Give both the same."
        )
    if np.any(
        (dp.commitment > rd.commitment) | ((dp.commitment < rd.commitment) & (rd.grid.generators.pmin > 0))
    ):
        raise InputError("Dispatch and Redispatch commit different units. Give both the same commitment.")
    dp._base.check_passes_on(rd._base)
