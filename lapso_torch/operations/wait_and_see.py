"""The cost of a forecast when dispatch plans for the nominal load and redispatch meets another."""

from typing import Any

import torch
from numpy.typing import ArrayLike
from torch import Tensor, nn

from lapso_torch.errors import InputError
from lapso_torch.layers.devices import delivered
from lapso_torch.layers.raw_solution import RawSolution
from lapso_torch.modes import run_eagerly
from lapso_torch.operations.arguments import reduced
from lapso_torch.operations.chain import DecisionChain
from lapso_torch.operations.redispatch import Redispatch
from lapso_torch.operations.scenarios import checked_scenarios

_MOST_STEPS = 20  # of a climb; each one raises the cost, and few take more than three


class _WaitAndSee(nn.Module):
    """Solves dispatch once, and leaves redispatch to `_recourse`."""

    def __init__(self, chain: DecisionChain) -> None:
        super().__init__()
        self.chain, self._grid = chain, _redispatch_of(chain).grid

    @run_eagerly
    def forward(self, forecast: Any, y: Any, /, *, reduction: str | None = None, **known: Any) -> Tensor:
        """Compute the cost of a forecast under load error.

        Args:
            forecast: as in a call of the chain.
            y: likewise. Its load is the nominal one, which dispatch plans for.
            reduction: "mean", "sum" or "none"; by default the chain's own.
            **known: as in a call of the chain.

        Returns:
            The mean or the sum of the samples' costs, or each one's, (batch,).
        """
        plan, inputs, prices, dtype, device = self.chain._plan(forecast, y, known)
        # One nominal solve checks the inputs, and names a failed sample by its own number.
        with torch.no_grad():
            nominal = self.chain._adjust({name: value.detach() for name, value in inputs.items()})
        inputs["load"] = inputs.get("load", nominal["load"]).double()
        cost = self.chain._plan_cost(plan, prices) + self._recourse(inputs, nominal)
        return delivered(reduced(cost, reduction or self.chain.reduction), dtype, device)

    def _recourse(self, inputs: dict[str, Tensor], nominal: RawSolution) -> Tensor:
        """The expected or the worst cost of redispatch, for each sample."""
        raise NotImplementedError

    def _redispatch_cost(self, inputs: dict[str, Tensor]) -> Tensor:
        return self.chain._adjust(inputs).minimum()


def _redispatch_of(chain: Any) -> Redispatch:
    if not (isinstance(chain, DecisionChain) and chain._stages and not chain._cost):
        raise InputError("Load error needs a DecisionChain(dispatch, redispatch) with its default cost.")
    return chain._stages[1]


class ScenarioCost(_WaitAndSee):
    """The expected cost of a chain over load scenarios, or its CVaR. All scenarios are solved as one batch.

    Args:
        chain: a `DecisionChain` of dispatch and redispatch, with its default cost.
        scenarios: equally likely relative errors, (scenarios, loads), such as `sample_load_errors` makes.
            They are the same for every sample and hour, so a sample's cost does not depend on its batch.
        level: the share of cheapest scenarios that is left out of the mean. 0 gives the expectation, 0.9 the
            CVaR of the most expensive tenth, and 1 the worst scenario.

    Raises:
        InputError: for another kind of chain, or scenarios that do not fit its grid.
    """

    def __init__(self, chain: DecisionChain, scenarios: ArrayLike | Tensor, level: float = 0.0) -> None:
        super().__init__(chain)
        if not 0 <= level <= 1:
            raise InputError(f"level is a share from 0 (the expectation) to 1, such as 0.9; got {level}.")
        self.scenarios, self.level = checked_scenarios(self._grid, scenarios), level

    def _recourse(self, inputs: dict[str, Tensor], nominal: RawSolution) -> Tensor:
        count, batch, shape = len(self.scenarios), nominal.batch, _redispatch_of(self.chain)._input_shape
        copies = {name: value.expand(count, *batch, *shape(name)) for name, value in inputs.items()}
        errors = copies["load"].new_tensor(self.scenarios)
        copies["load"] = copies["load"] * (1 + errors.view(count, *[1] * (copies["load"].ndim - 2), -1))
        stacked = {name: value.flatten(0, len(batch)) for name, value in copies.items()}
        costs = self._redispatch_cost(stacked).view(count, *batch)
        # The scenario on the edge of the tail counts by the part of it that lies inside.
        tail = max((1 - self.level) * count, 1)
        weights = (tail - torch.arange(count).to(costs)).clamp(0, 1) / tail
        return costs.sort(dim=0, descending=True).values.movedim(0, -1) @ weights


class WorstCaseCost(_WaitAndSee):
    """The cost of a chain at the most expensive load that is found in a box around the nominal one.

    Redispatch's cost is convex in the load, so its maximum is at a corner of the box. Each hour climbs from
    corner to corner by the signs of its prices, from the highest corner, the lowest, and the one that the
    nominal prices point to. That is exact where only the total load matters. Under congestion it is a lower
    bound. The gradient is that at the corner found.

    Args:
        chain: a `DecisionChain` of dispatch and redispatch, with its default cost.
        error: each load may be off by this share, either way; 0.05 is ±5%.
        restarts: the number of further climbs, from seeded random corners, which tighten the bound.

    Raises:
        InputError: for another kind of chain, or one whose redispatch couples the hours.
    """

    def __init__(self, chain: DecisionChain, error: float, *, restarts: int = 0) -> None:
        super().__init__(chain)
        if not (0 <= error <= 1 and isinstance(restarts, int) and restarts >= 0):
            raise InputError(
                "error is a share of the load from 0 to 1 (0.05 is ±5%), and restarts a count; "
                f"got {error} and {restarts}."
            )
        _redispatch_of(chain)._base.check_hourly("The worst case is searched hour by hour")
        self.error, self.restarts = error, restarts

    def _recourse(self, inputs: dict[str, Tensor], nominal: RawSolution) -> Tensor:
        solved = nominal.status == 0
        signs = nominal.theta.new_zeros(len(solved), len(self._grid.loads))
        signs[solved] = self._worst_corners(nominal, nominal.theta[solved])
        factors = 1 + self.error * signs.view(*nominal.batch, *nominal.periods, signs.shape[1])
        return self._redispatch_cost(inputs | {"load": inputs["load"] * factors})

    def _worst_corners(self, nominal: RawSolution, theta: Tensor) -> Tensor:
        """The sign of each load's error at the worst corner found, (rows of `theta`, loads)."""
        backend, loads = nominal.compiled.backend(theta.device), len(self._grid.loads)
        span = nominal.compiled.signature.parameters["load"].span
        drawn = torch.randint(2, (self.restarts, loads), generator=torch.Generator().manual_seed(0)) * 2 - 1
        starts = torch.cat([torch.tensor([[1], [-1], [0]]).expand(3, loads), drawn]).to(theta)
        signs, copies = starts.repeat_interleave(len(theta), 0), theta.repeat(len(starts), 1)
        best, highest = signs.clone(), theta.new_full((len(signs),), -torch.inf)
        rows = torch.arange(len(signs), device=theta.device)
        for _ in range(_MOST_STEPS):
            trial = copies[rows]
            trial[:, span] *= 1 + self.error * signs[rows]
            answer = backend.solve(trial)
            # A corner that cannot be served is the worst of all; the last solve then reports it.
            cost = answer.objective.nan_to_num(torch.inf)
            rose = cost > highest[rows]
            best[rows[rose]], highest[rows[rose]] = signs[rows[rose]], cost[rose]
            slope = answer.slope[:, span].nan_to_num(0.0)
            uphill = torch.where(slope.abs() > 1e-9, slope.sign(), signs[rows])
            going = rose & (uphill != signs[rows]).any(1)
            signs[rows], rows = uphill, rows[going]
            if not len(rows):
                break
        winner = highest.view(len(starts), len(theta)).argmax(0)
        return best[winner * len(theta) + torch.arange(len(theta), device=theta.device)]
