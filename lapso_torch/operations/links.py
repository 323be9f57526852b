"""The two layers of a chain, tied together. Everything that runs a chain's stages does it through this."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from lapso_torch.errors import InputError, unknown_name
from lapso_torch.layers import ProblemLayer, Solution
from lapso_torch.layers.flat import Flat
from lapso_torch.layers.inputs import Inputs, as_double, result_type
from lapso_torch.operations.arguments import by_name
from lapso_torch.operations.dispatch import Dispatch
from lapso_torch.operations.fused import FusedChain, Terms, fuse
from lapso_torch.operations.redispatch import Redispatch
from lapso_torch.operations.settlement import GridSettlement

Cost = Callable[[Solution, Solution], Tensor]


class Planned(NamedTuple):
    """A call, halfway: the first stage's solution, and all of the second stage's inputs."""

    plan: Flat
    inputs: Inputs
    dtype: torch.dtype  # of the call's results


class Links:
    """The arguments are those of `DecisionChain`.

    Attributes:
        settlement: the clamp and the generation cost, for a dispatch followed by a redispatch.
        standard: the same, unless `cost` says what is paid instead.
    """

    def __init__(
        self,
        first: ProblemLayer,
        second: ProblemLayer,
        forecast: str,
        actual: str,
        decisions: Sequence[str] | Mapping[str, str],
        cost: Cost | None,
    ) -> None:
        for layer in (first, second):
            if not isinstance(layer, ProblemLayer):
                raise InputError(f"A chain links two ProblemLayers; got {type(layer).__name__}.")
        if isinstance(first, Redispatch) and isinstance(second, Dispatch):
            raise InputError("The stages are swapped. Write DecisionChain(dispatch, redispatch).")
        self.layers, self.first, self.second = (first, second), first, second
        self.forecast, self.actual, self.cost = forecast, actual, cost
        names = [decisions] if isinstance(decisions, str) else decisions
        self.decisions = dict(names) if isinstance(names, Mapping) else {name: name for name in names}
        self.masks = self.first._masks_failures or self.second._masks_failures
        self._check_names()
        self.settlement = None
        if isinstance(first, Dispatch) and isinstance(second, Redispatch):
            self.settlement = GridSettlement(first, second)
        self.standard = None if cost else self.settlement
        self._fused: dict[tuple[Any, ...], FusedChain | None] = {}

    def plan(self, forecast: Any, y: Any, known: Inputs) -> Planned:
        """Check a call's inputs and solve the first stage."""
        predicted, happened = by_name(forecast, self.forecast), by_name(y, self.actual)
        known = {name: value for name, value in known.items() if value is not None}
        dtype, device = result_type([*predicted.values(), *happened.values(), *known.values()])
        for name in known:
            if name in happened or name in self.decisions:
                raise InputError(
                    f"{name} is given twice: by name, and through y or the first stage. Keep one."
                )
        given = {name: as_double(name, value, device) for name, value in (happened | known).items()}
        names = dict.fromkeys(self.first._input_names + self.second._input_names)
        for name in given:
            if name not in names:
                raise InputError(unknown_name("input", name, names))

        if self.settlement:
            predicted = self.settlement.clamped(predicted, device)
        before, after = self._route(predicted, given)
        plan = self.first._call_in_chain(before)._flat
        after |= {parameter: plan[variable] for parameter, variable in self.decisions.items()}
        return Planned(plan, after, dtype)

    def mend(self, inputs: Inputs, device: torch.device) -> Flat:
        """Solve the second stage."""
        return self.second._call_in_chain(inputs, self.decisions if self.first._masks_failures else ())._flat

    def run(self, forecast: Any, y: Any, known: Inputs) -> tuple[Flat, Flat, torch.dtype]:
        plan, inputs, dtype = self.plan(forecast, y, known)
        return plan, self.mend(inputs, plan.primal.device), dtype

    def realized(self, plan: Flat, outcome: Flat) -> Tensor:
        """What each sample costs."""
        if self.standard:
            return self.standard.generation(plan) + outcome.minimum()
        if not self.cost:
            return outcome.minimum()
        cost = self.cost(
            self.first._present(plan, torch.float64), self.second._present(outcome, torch.float64)
        )
        if not isinstance(cost, Tensor):
            raise InputError(f"cost returned a {type(cost).__name__}; expected a tensor, one value a sample.")
        if cost.shape != outcome.batch:
            raise InputError(
                f"cost returned shape {tuple(cost.shape)}; expected one a sample, {outcome.batch}."
            )
        return cost.masked_fill(outcome.minimum().isnan(), torch.nan) if self.masks else cost

    def fused_cost(self, forecast: Any, y: Any, known: Inputs, reduction: str) -> Tensor | None:
        """The reduced cost from one compiled call, or None where that way does not serve."""
        if not (self.first._only_solves() and self.second._only_solves()):
            return None
        predicted, happened = by_name(forecast, self.forecast), by_name(y, self.actual)
        names = tuple(predicted), (*happened, *known)
        if names not in self._fused:
            self._fused[names] = self._fuse(*names)
        fused = self._fused[names]
        return fused([*predicted.values(), *happened.values(), *known.values()], reduction) if fused else None

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_fused": {}}  # they hold addresses

    def _route(self, predicted: Inputs, given: Inputs) -> tuple[Inputs, Inputs]:
        """Each stage's inputs, but for the decisions. The first never sees what its forecast stands for."""
        hidden = self.actual if self.forecast in predicted else None
        before = {
            name: value for name, value in given.items() if name in self.first._input_names and name != hidden
        }
        return before | predicted, {
            name: value for name, value in given.items() if name in self.second._input_names
        }

    def _fuse(self, predicted: tuple[str, ...], given: tuple[str, ...]) -> FusedChain | None:
        if self.cost or len({*given, *self.decisions}) < len(given) + len(self.decisions):
            return None
        positions = iter(range(len(predicted) + len(given)))
        routes = self._route(*({name: next(positions) for name in names} for names in (predicted, given)))
        terms = self.settlement.terms(predicted) if self.settlement else Terms()
        return fuse(self.layers, routes, len(predicted) + len(given), self.decisions, terms)

    def _check_names(self) -> None:
        first, second = self.first._compiled.signature, self.second._compiled.signature
        links = [("forecast", self.forecast, first.parameters), ("actual", self.actual, second.parameters)]
        for parameter, variable in self.decisions.items():
            links += [("decisions", variable, first.variables), ("decisions", parameter, second.parameters)]
        for argument, name, names in links:
            if name not in names:
                raise InputError(
                    f"{unknown_name('name', name, names)} Set the chain's {argument}= to link its layers."
                )
