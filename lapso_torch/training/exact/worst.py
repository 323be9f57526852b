"""The dearest value, within a box, of an input that only the second stage meets: by default its load."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from lapso_torch.exact import MilpSettings
from lapso_torch.layers.inputs import as_double
from lapso_torch.training.exact.adversary import Adversary
from lapso_torch.training.exact.chain_model import ChainModel


@dataclass(frozen=True, eq=False)
class WorstCase:
    """Costs are (samples,), from the real chain.

    Attributes:
        cost: the cost at `realization`, the dearest value that was found of the uncertain input.
        bound: no value costs more. It equals `cost` unless a time limit or tied optima intervene.
        condition: None if `bound` is proved; otherwise the guess that it rests on.
    """

    nominal: Tensor
    cost: Tensor
    bound: Tensor
    realization: Tensor
    condition: str | None


def worst_case(
    loss: Any,
    forecast: Any,
    y: Any,
    error: Any,
    *,
    uncertain: str = "load",
    method: str = "auto",
    known: Mapping[str, Any] | None = None,
    settings: MilpSettings | None = None,
    jobs: int | None = 1,
) -> WorstCase:
    """Each sample's cost when the first stage plans for the nominal load and the second meets the worst.

    Args:
        loss, known: as for `fit_head`. `forecast` is the tensor that `loss` takes.
        error: a share of each nominal entry, such as 0.05 for ±5%, or the box itself as (lower, upper).
        uncertain: the second stage's parameter that varies.
        method: "corners" solves the layer at every corner of the box, where a convex cost has its maximum.
            "milp" solves a program on the stage's KKT conditions. "auto" is "corners" up to 13 entries.
            The program passes over any part of the box in which that stage has no solution.
        settings, jobs: for each program, and how many are solved at once.
    """
    forecast = as_double("forecast", forecast, torch.device("cpu")).detach()
    chain = ChainModel(loss, forecast, y, known)
    found = Adversary(chain, uncertain, error, method, settings, jobs).attack(forecast.numpy())
    nominal, cost, bound = map(torch.from_numpy, (found.nominal, found.cost, found.bound))
    return WorstCase(nominal, cost, bound, chain.shaped(uncertain, found.values), found.condition)
