"""Per-sample losses: each maps `(prediction, y)` to a tensor shaped (batch,)."""

from typing import Any

import torch
from torch import Tensor, nn

from lapso_torch.errors import InputError
from lapso_torch.operations import Actuals, DecisionChain
from lapso_torch.training.batches import Loss, each_loss
from lapso_torch.training.targets import Targets

_MARGIN_MW = 1e-3


class SquaredError(nn.Module):
    """The accuracy loss (ABF): the mean over sites and hours of the squared error, in MW².

    A negative prediction of an actual zero costs nothing, since it is clamped before use. That lets a
    network reach exactly zero at night. Reserve requirements have no actual value, and are left out.

    Args:
        targets: what the prediction's columns are.
    """

    def __init__(self, targets: Targets) -> None:
        super().__init__()
        self.targets = targets

    def forward(self, prediction: Tensor, y: Actuals) -> Tensor:
        """Compute each sample's mean squared error.

        Args:
            prediction: MW, (batch, [hours,] targets).
            y: the actual output and load in MW.

        Returns:
            The loss in MW², (batch,).
        """
        self.targets.check(prediction, y)
        actual = self.targets.select(y)
        error = torch.where(actual > 0, prediction, prediction.clamp(min=0)) - actual
        if self.targets.zones:
            error = error[..., : len(self.targets.sites)]
        return error.square().flatten(1).mean(1)


class RealizedCost(nn.Module):
    """The objective-based loss (OBF): what dispatch on the prediction, then redispatch on `y`, costs.

    Args:
        chain: a `DecisionChain`.
        targets: what the prediction's columns are. Without it, the prediction goes to the chain as it is.

    Examples:
        >>> import torch
        >>> import lapso_torch as lt
        >>> from lapso_torch.training import RealizedCost, Targets
        >>> grid = lt.load_grid("ieee14")
        >>> cost = RealizedCost(lt.DecisionChain(lt.Dispatch(grid), lt.Redispatch(grid)), Targets.of(grid))
        >>> y = lt.Actuals(renewable=torch.full((2, 4), 10.0), load=torch.full((2, 11), 12.0))
        >>> correct, too_high = cost(torch.tensor([[10.0] * 4, [12.0] * 4]), y)
        >>> bool(correct < too_high)
        True
    """

    def __init__(self, chain: nn.Module, targets: Targets | None = None) -> None:
        super().__init__()
        self.chain, self.targets = chain, targets

    def forward(self, prediction: Tensor, y: Actuals) -> Tensor:
        """Compute each sample's realized cost.

        Args:
            prediction: MW, (batch, [hours,] targets).
            y: the actual output and load in MW.

        Returns:
            The cost, summed over the horizon, (batch,).
        """
        return self.chain(placed_forecast(self.targets, prediction, y), y, reduction="none")


def split_cost(loss: object) -> tuple[DecisionChain, Targets | None]:
    """Return the `DecisionChain` behind a cost, and the targets of its prediction if it has any."""
    chain, targets = (loss.chain, loss.targets) if isinstance(loss, RealizedCost) else (loss, None)
    if not isinstance(chain, DecisionChain):
        raise InputError(
            "This needs the two stages themselves: a DecisionChain, or a RealizedCost of one, not "
            f"{type(chain).__name__}."
        )
    return chain, targets


def placed_forecast(
    targets: Targets | None, prediction: Tensor, y: Actuals
) -> Tensor | Actuals | dict[str, Tensor]:
    """Return what a chain takes as its forecast. Without `targets`, that is the prediction as it is."""
    return prediction if targets is None else targets.place(prediction, y)


class InwardGradients(nn.Module):
    """A cost whose gradient also reaches a clamped output, wherever it would move that output back inside.

    The true derivative is zero below 0 and above capacity, so a forecast or a reserve requirement that strays
    there can never return. This is for training only: it is not the derivative of the cost.

    Args:
        cost: a per-sample loss that clamps its prediction, such as a `RealizedCost`.
        targets: what the prediction's columns are.
    """

    def __init__(self, cost: Loss, targets: Targets) -> None:
        super().__init__()
        self.cost, self.targets = cost, targets

    def forward(self, prediction: Tensor, y: Actuals) -> Tensor:
        """Compute the cost of the prediction, clamped to 0.001 MW inside its limits if it needs a gradient.

        Args:
            prediction: MW, (batch, [hours,] targets).
            y: the actual output and load in MW.

        Returns:
            The cost, (batch,).
        """
        self.targets.check(prediction, y)
        if prediction.requires_grad:
            prediction = _InwardClamp.apply(prediction, prediction.new_tensor(self.targets.capacity))
        return each_loss(self.cost, prediction, y, len(prediction))


class _InwardClamp(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, prediction: Tensor, capacity: Tensor) -> Tensor:
        ctx.save_for_backward(prediction <= 0, prediction >= capacity)
        # On a limit itself the solver may return the slope of either side, so the cost is taken just inside.
        inside = prediction.clamp(min=_MARGIN_MW).minimum(capacity - _MARGIN_MW)
        return torch.where(prediction.isinf(), prediction, inside)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None]:
        below, above = ctx.saved_tensors
        return gradient.masked_fill(below & (gradient > 0) | above & (gradient < 0), 0), None


class Blend(nn.Module):
    """The sum of two per-sample losses, `first + weight * second`."""

    def __init__(self, first: Loss, second: Loss, weight: float) -> None:
        super().__init__()
        self.first, self.second, self.weight = first, second, weight

    def forward(self, prediction: Tensor, y: Actuals) -> Tensor:
        return self.first(prediction, y) + self.weight * self.second(prediction, y)
