"""Per-sample losses: each maps `(prediction, y)` to a tensor shaped (batch,)."""

import torch
from torch import Tensor, nn

from lapso_torch.errors import InputError
from lapso_torch.operations import Actuals, DecisionChain
from lapso_torch.training.batches import Loss
from lapso_torch.training.targets import Targets


class SquaredError(nn.Module):
    """The accuracy loss (ABF): the mean over sites and hours of the squared error, in MW².

    A negative prediction of an actual zero costs nothing, since it is clamped before use. That lets a
    network reach exactly zero at night.
    """

    def __init__(self, targets: Targets) -> None:
        super().__init__()
        self.targets = targets

    def forward(self, prediction: Tensor, y: Actuals) -> Tensor:
        self.targets.check(prediction, y)
        actual = self.targets.select(y)
        error = torch.where(actual > 0, prediction, prediction.clamp(min=0)) - actual
        return error.square().flatten(1).mean(1)


class RealizedCost(nn.Module):
    """The objective-based loss (OBF): what dispatch on the prediction, then redispatch on `y`, costs.

    Args:
        chain: a `DecisionChain`.
        targets: what the prediction's columns are. Without it, the prediction goes to the chain as it is.
    """

    def __init__(self, chain: nn.Module, targets: Targets | None = None) -> None:
        super().__init__()
        self.chain, self.targets = chain, targets

    def forward(self, prediction: Tensor, y: Actuals) -> Tensor:
        return self.chain(placed_forecast(self.targets, prediction, y), y, reduction="none")


def split_cost(loss: object) -> tuple[DecisionChain, Targets | None]:
    """The two stages behind a cost, and what its prediction's columns are."""
    chain, targets = (loss.chain, loss.targets) if isinstance(loss, RealizedCost) else (loss, None)
    if not isinstance(chain, DecisionChain):
        raise InputError(
            "This needs the two stages themselves: a DecisionChain, or a RealizedCost of one, not "
            f"{type(chain).__name__}."
        )
    return chain, targets


def placed_forecast(targets: Targets | None, prediction: Tensor, y: Actuals) -> Tensor | Actuals:
    """What a chain takes as its forecast. Without `targets`, that is the prediction as it is."""
    return prediction if targets is None else targets.place(prediction, y)


class Blend(nn.Module):
    """`first + weight * second`, sample by sample."""

    def __init__(self, first: Loss, second: Loss, weight: float) -> None:
        super().__init__()
        self.first, self.second, self.weight = first, second, weight

    def forward(self, prediction: Tensor, y: Actuals) -> Tensor:
        return self.first(prediction, y) + self.weight * self.second(prediction, y)
