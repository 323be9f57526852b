"""`DecisionChain`: decide on a forecast, mend the decision for what happened, and pay."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from lapso_torch.errors import InputError, unknown_name
from lapso_torch.layers import ProblemLayer, Solution
from lapso_torch.layers.autograd import in_torch_func
from lapso_torch.layers.inputs import as_double, result_type
from lapso_torch.layers.layer import run_eagerly
from lapso_torch.layers.solution import Flat
from lapso_torch.operations.fused import FusedChain, Terms, fuse
from lapso_torch.operations.settlement import GridSettlement
from lapso_torch.operations.stages import Dispatch, Redispatch

_REDUCTIONS = ("mean", "sum", "none")


class Actuals(NamedTuple):
    """What happened, in MW: (batch, plants) and (batch, loads), or with a horizon (batch, hours, n)."""

    renewable: Tensor
    load: Tensor


class ChainSolution(NamedTuple):
    """Both stages' solutions, each sample's realized cost, and its parts, which sum to it."""

    first: Solution
    second: Solution
    cost: Tensor
    breakdown: dict[str, Tensor]


class DecisionChain(nn.Module):
    """The realized cost of a forecast: `chain(forecast, y)` is a loss.

    `DecisionChain(dp, rd)` clamps the forecast to [0, capacity], passes the plan `pg` on, and pays the
    plan's generation cost plus the redispatch objective. For layers of your own, give the links:

    Args:
        forecast: the first layer's parameter that gets the forecast.
        actual: the second layer's parameter that gets `y`; by default the one of the same name.
        decisions: the first layer's variables that pass on, as names that the second layer's parameters
            share, or as {parameter: variable}.
        cost: maps the two solutions to the cost of each sample. By default it is the second objective,
            negated if that is maximized.
        reduction: the default for calls.

    Further inputs to a call, such as `load=`, go by name to each layer that has such a parameter. A forecast
    or a `y` that is a named tuple or a dict gives its stage several inputs by name. The first stage is also
    told those fields of `y` that are not forecast.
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
        cost: Callable[[Solution, Solution], Tensor] | None = None,
        reduction: str = "mean",
    ) -> None:
        super().__init__()
        for layer in (first, second):
            if not isinstance(layer, ProblemLayer):
                raise InputError(f"A chain links two ProblemLayers; got {type(layer).__name__}.")
        if isinstance(first, Redispatch) and isinstance(second, Dispatch):
            raise InputError("The stages are swapped. Write DecisionChain(dispatch, redispatch).")
        self.first, self.second, self.reduction = first, second, _checked_reduction(reduction)
        self._forecast, self._actual, self._cost = forecast, actual or forecast, cost
        names = [decisions] if isinstance(decisions, str) else decisions
        self._decisions = dict(names) if isinstance(names, Mapping) else {name: name for name in names}
        self._masks = first._mask or second._mask
        self._fused: dict[tuple[Any, ...], FusedChain | None] = {}
        self._check_links()
        on_grid = isinstance(first, Dispatch) and isinstance(second, Redispatch)
        self._settlement = GridSettlement(first, second) if on_grid else None  # type: ignore[arg-type]

    @run_eagerly
    def forward(self, forecast: Any, y: Any, /, *, reduction: str | None = None, **known: Any) -> Tensor:
        """The realized cost: its "mean" or "sum" over the batch, or with "none" that of each sample.

        Where a layer masks its failures, a failed sample costs NaN and is left out of the mean and the sum.
        """
        reduction = self.reduction if reduction is None else _checked_reduction(reduction)
        predicted, happened = _by_name(forecast, self._forecast), _by_name(y, self._actual)
        if not in_torch_func():
            names = tuple(predicted), (*happened, *known)
            if names not in self._fused:
                self._fused[names] = self._fuse(*names)
            fused, values = self._fused[names], [*predicted.values(), *happened.values(), *known.values()]
            if fused and (cost := fused(values, reduction)) is not None:
                return cost
        first, second, dtype = self._run(predicted, happened, known)
        cost = reduced(self._realized(first, second), reduction, self._masks)
        return cost if dtype is torch.float64 else cost.to(dtype)

    @run_eagerly
    def solve(self, forecast: Any, y: Any, /, **known: Any) -> ChainSolution:
        """Everything behind the loss, for each sample."""
        first, second, dtype = self._run(forecast, y, known)
        cost, breakdown = self._realized(first, second), None
        if self._settlement and not self._cost:
            breakdown = self._settlement.breakdown(first, second)
        return ChainSolution(
            self.first._solution(first, dtype),
            self.second._solution(second, dtype),
            cost.to(dtype),
            {name: part.to(dtype) for name, part in (breakdown or {"cost": cost}).items()},
        )

    def _run(self, forecast: Any, y: Any, known: dict[str, Any]) -> tuple[Flat, Flat, torch.dtype]:
        first, second = self.first, self.second
        predicted, happened = _by_name(forecast, self._forecast), _by_name(y, self._actual)
        known = {name: value for name, value in known.items() if value is not None}
        dtype, device = result_type([*predicted.values(), *happened.values(), *known.values()])
        for name in known:
            if name in happened or name in self._decisions:
                raise InputError(
                    f"{name} is given twice: by name, and through y or the first stage. Keep one."
                )
        given = {name: as_double(name, value, device) for name, value in (happened | known).items()}
        for name in given:
            if not (first._takes(name) or second._takes(name)):
                raise InputError(unknown_name("input", name, [*_parameters(first), *_parameters(second)]))

        if self._settlement:
            predicted = self._settlement.clamped(predicted, device)
        before, after = self._route(predicted, given)
        plan = first._solve(before, device)
        decided = Solution(plan, torch.float64)
        after |= {parameter: decided[variable] for parameter, variable in self._decisions.items()}
        return plan, second._solve(after, device, self._decisions if first._mask else ()), dtype

    def _route(
        self, predicted: dict[str, Any], given: dict[str, Any]
    ) -> tuple[dict[str, Any], dict[str, Any]]:
        """Each stage's inputs, but for the decisions. The first never sees what its forecast stands for."""
        hidden = {self._actual} if self._forecast in predicted else ()
        before = {
            name: value for name, value in given.items() if self.first._takes(name) and name not in hidden
        }
        return before | predicted, {name: value for name, value in given.items() if self.second._takes(name)}

    def _fuse(self, predicted: tuple[str, ...], given: tuple[str, ...]) -> FusedChain | None:
        """The one-call form of this chain for inputs of these names, if it has one."""
        if self._cost or len({*given, *self._decisions}) < len(given) + len(self._decisions):
            return None
        positions = iter(range(len(predicted) + len(given)))
        routes = self._route(*({name: next(positions) for name in names} for names in (predicted, given)))
        terms = self._settlement.terms(predicted) if self._settlement else Terms()
        return fuse((self.first, self.second), routes, len(predicted) + len(given), self._decisions, terms)

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_fused": {}}  # they hold addresses

    def _realized(self, first: Flat, second: Flat) -> Tensor:
        if self._settlement and not self._cost:
            return self._settlement.realized_cost(first, second)
        outcome = self.second._solution(second, torch.float64)
        if not self._cost:
            return -outcome.objective if second.compiled.signature.maximize else outcome.objective
        cost = self._cost(self.first._solution(first, torch.float64), outcome)
        if not isinstance(cost, Tensor):
            raise InputError(f"cost returned a {type(cost).__name__}; expected a tensor, one value a sample.")
        if cost.shape != second.batch:
            raise InputError(
                f"cost returned shape {tuple(cost.shape)}; expected one a sample, {second.batch}."
            )
        return cost.masked_fill(outcome.objective.isnan(), torch.nan) if self._masks else cost

    def _check_links(self) -> None:
        variables = self.first._compiled.signature.variables
        links = [
            ("forecast", self._forecast, _parameters(self.first)),
            ("actual", self._actual, _parameters(self.second)),
        ]
        for parameter, variable in self._decisions.items():
            links += [
                ("decisions", variable, list(variables)),
                ("decisions", parameter, _parameters(self.second)),
            ]
        for argument, name, names in links:
            if name not in names:
                raise InputError(
                    f"{unknown_name('name', name, names)} Set the chain's {argument}= to link its layers."
                )


def reduced(cost: Tensor, reduction: str, masked: bool = True) -> Tensor:
    """Masked samples cost NaN and are left out. If all are, the mean is NaN and its gradients are 0."""
    if _checked_reduction(reduction) == "none":
        return cost
    if not masked:
        return cost.mean() if reduction == "mean" else cost.sum()
    if reduction == "sum":
        return cost.nansum()
    count = (~cost.isnan()).sum()
    return (cost.nansum() / count.clamp(min=1)).masked_fill(count == 0, torch.nan)


def _parameters(layer: ProblemLayer) -> list[str]:
    return list(layer._compiled.signature.parameters)


def _by_name(values: Any, name: str) -> dict[str, Any]:
    if isinstance(values, Tensor):
        return {name: values}
    if type(values) is Actuals and values.renewable is not None and values.load is not None:
        return {"renewable": values.renewable, "load": values.load}
    fields = values._asdict() if hasattr(values, "_asdict") else values
    if isinstance(fields, tuple | list) and any(isinstance(part, Tensor) and part.ndim for part in fields):
        raise InputError(
            "A plain tuple does not say which tensor is which. Pass Actuals(renewable, load) or a dict."
        )
    if not isinstance(fields, Mapping):
        return {name: values}
    return {key: value for key, value in fields.items() if value is not None}


def _checked_reduction(reduction: str) -> str:
    if reduction not in _REDUCTIONS:
        raise InputError(unknown_name("reduction", reduction, _REDUCTIONS))
    return reduction
