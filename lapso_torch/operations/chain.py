"""`DecisionChain`: decide on a forecast, mend the decision for what happened, and pay."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from lapso_torch.layers import ProblemLayer, Solution
from lapso_torch.modes import in_forward_mode, in_torch_func, run_eagerly
from lapso_torch.operations.arguments import checked_reduction, reduced
from lapso_torch.operations.links import Cost, Links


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
        cost: Cost | None = None,
        reduction: str = "mean",
    ) -> None:
        super().__init__()
        self._links = Links(first, second, forecast, actual or forecast, decisions, cost)
        self.first, self.second, self.reduction = first, second, checked_reduction(reduction)

    @run_eagerly
    def forward(self, forecast: Any, y: Any, /, *, reduction: str | None = None, **known: Any) -> Tensor:
        """The realized cost: its "mean" or "sum" over the batch, or with "none" that of each sample.

        Where a layer masks its failures, a failed sample costs NaN and is left out of the mean and the sum.
        """
        reduction, links = checked_reduction(self.reduction if reduction is None else reduction), self._links
        if (
            not (in_torch_func() or in_forward_mode())
            and (cost := links.fused_cost(forecast, y, known, reduction)) is not None
        ):
            return cost
        plan, outcome, dtype = links.run(forecast, y, known)
        cost = reduced(links.realized(plan, outcome), reduction, links.masks)
        return cost if dtype is torch.float64 else cost.to(dtype)

    @run_eagerly
    def solve(self, forecast: Any, y: Any, /, **known: Any) -> ChainSolution:
        """Everything behind the loss, for each sample."""
        links = self._links
        plan, outcome, dtype = links.run(forecast, y, known)
        cost = links.realized(plan, outcome)
        breakdown = links.standard.breakdown(plan, outcome) if links.standard else {"cost": cost}
        return ChainSolution(
            links.first._present(plan, dtype),
            links.second._present(outcome, dtype),
            cost.to(dtype),
            {name: part.to(dtype) for name, part in breakdown.items()},
        )

    def __setattr__(self, name: str, value: Any) -> None:
        if name in ("first", "second") and name in self._modules:
            old, layers = self._links, {"first": self.first, "second": self.second, name: value}
            links = old.forecast, old.actual, old.decisions, old.cost
            self._links = Links(layers["first"], layers["second"], *links)
        super().__setattr__(name, value)


def links_of(chain: DecisionChain) -> Links:
    return chain._links  # noqa: SLF001
