"""Losses that compare a forecast with the perfect one, whose value is computed once for each sample."""

import hashlib

import torch
from torch import Tensor, nn

from lapso_torch.errors import InputError
from lapso_torch.modes import in_torch_func
from lapso_torch.operations import Actuals, Dispatch
from lapso_torch.operations.arguments import by_name
from lapso_torch.training.batches import Loss, each_loss
from lapso_torch.training.targets import Targets

_MAX_CACHED = 1_000_000  # outcomes that are drawn afresh each epoch must not fill the memory


class _AgainstOracle(nn.Module):
    """A loss that subtracts the perfect forecast's value.

    That value is cached under a hash of the outcome, so any loader and any order of batches will do.
    """

    def __init__(self, targets: Targets | None) -> None:
        super().__init__()
        self.targets = targets
        self._oracle_values: dict[bytes, float] = {}

    def _value(self, prediction: Tensor, y: Actuals) -> Tensor:
        raise NotImplementedError

    def _excess(self, prediction: Tensor, y: Actuals) -> Tensor:
        if not (isinstance(y, Actuals) and y.load.ndim > 1 and y.renewable.shape[:-1] == y.load.shape[:-1]):
            raise InputError("y must be Actuals(renewable, load), both with a first axis of samples.")
        value = self._value(prediction, y)
        return value - self._oracle(y).to(value)

    def _perfect(self, y: Actuals) -> Tensor:
        return self._value(y.renewable if self.targets is None else self.targets.select(y), y)

    def _oracle(self, y: Actuals) -> Tensor:
        if in_torch_func() or any(part.requires_grad for part in y):  # a cached value has no gradient in y
            return self._perfect(y)
        rows = torch.cat([part.flatten(1) for part in y], 1).cpu().double().numpy(force=True)
        keys = [hashlib.blake2b(row.tobytes(), digest_size=16).digest() for row in rows]
        if len(self._oracle_values) > _MAX_CACHED:
            self._oracle_values.clear()
        if missing := {key: row for row, key in enumerate(keys) if key not in self._oracle_values}:
            with torch.no_grad():
                values = self._perfect(Actuals(*(part[list(missing.values())] for part in y)))
            self._oracle_values.update(zip(missing, values.tolist(), strict=True))
        return torch.tensor([self._oracle_values[key] for key in keys], dtype=torch.float64)


class Regret(_AgainstOracle):
    """A cost less that of the perfect forecast. It has the same gradient as the cost.

    The perfect forecast's cost is computed once for each outcome, and cached.

    Args:
        cost: a per-sample loss that does not change, such as a `RealizedCost`; or a `DecisionChain`.
        targets: what the prediction's columns are: by default the cost's targets, or else every plant.
    """

    def __init__(self, cost: Loss, targets: Targets | None = None) -> None:
        super().__init__(getattr(cost, "targets", None) if targets is None else targets)
        self.cost = cost

    def forward(self, prediction: Tensor, y: Actuals) -> Tensor:
        """Compute each sample's regret.

        Args:
            prediction: MW, (batch, [hours,] targets).
            y: the actual output and load in MW, both with a batch axis.

        Returns:
            The cost above the perfect forecast's, summed over the horizon, (batch,).
        """
        return self._excess(prediction, y)

    def _value(self, prediction: Tensor, y: Actuals) -> Tensor:
        return each_loss(self.cost, prediction, y, len(y.load))


class CounterfactualLoss(_AgainstOracle):
    """The paper's counterfactual loss: (dispatch's optimum on the prediction − that on the actuals)².

    Redispatch takes no part, so an error costs about the same in either direction.

    Args:
        dispatch: a `Dispatch`, or a stable or stochastic one.
        targets: what the prediction's columns are; by default every plant.

    Raises:
        InputError: if `dispatch` is not a `Dispatch`.
    """

    def __init__(self, dispatch: Dispatch, targets: Targets | None = None) -> None:
        if not isinstance(dispatch, Dispatch):
            raise InputError(f"Expected a Dispatch, such as chain.first; got {type(dispatch).__name__}.")
        columns = Targets.of(dispatch.grid) if targets is None else targets
        super().__init__(columns)
        self.dispatch, self._columns = dispatch, columns

    def forward(self, prediction: Tensor, y: Actuals) -> Tensor:
        """Compute each sample's counterfactual loss.

        Args:
            prediction: MW, (batch, [hours,] targets).
            y: the actual output and load in MW, both with a batch axis.

        Returns:
            The squared difference between the two optimal costs, (batch,).
        """
        return self._excess(prediction, y).square()

    def _value(self, prediction: Tensor, y: Actuals) -> Tensor:
        columns = self._columns
        columns.check(prediction, y)
        placed = by_name(columns.place(columns.clamp(prediction), y), "renewable")
        return self.dispatch(**{"load": y.load} | placed).objective
