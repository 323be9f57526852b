"""Whether a forecaster trained under one objective serves another: alignment beside measured cost."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from lapso_torch.diagnostics.alignment import Alignment, Layers, alignment_matrix, as_layer_list
from lapso_torch.diagnostics.intervals import Estimate, block_mean, cost_difference
from lapso_torch.diagnostics.model_calls import as_samples, eval_with_grad
from lapso_torch.errors import InputError, unknown_name
from lapso_torch.formats.tables import format_table
from lapso_torch.training.batches import Loss, Samples, each_loss


class Transfer(NamedTuple):
    """One forecaster under an objective that it was not trained for.

    Attributes:
        alignment: of its own objective and the other one, at its weights.
        cost: its mean loss under the other objective.
        excess: that loss less the loss of the forecaster trained there; None if there is none.
    """

    alignment: Alignment
    cost: Estimate
    excess: Estimate | None


@dataclass(frozen=True, eq=False, repr=False)
class TransferReport:
    """The result of `transfer_report`. Printed, it is a table.

    Attributes:
        transfers: a named tuple for each pair `(trained, used)` of objectives. It holds their `alignment` at
            the model's weights, the model's mean `cost` under `used`, and its `excess` over the model that
            was trained there, or None if there is none.
    """

    transfers: dict[tuple[str, str], Transfer]

    def __repr__(self) -> str:
        header = ["Trained under", "Used under", "Mean cosine [95%]", "Above zero", "Mean loss"]
        rows = [
            [
                *pair,
                f"{alignment.interval():z.2f}",
                f"{alignment.share_positive:.0%}" if alignment.count else "n/a",
                f"{cost.mean:z,.2f}",
                "n/a" if excess is None else f"{excess:+z,.2f}",
                f"{len(alignment.cosine) - (excess or cost).samples:,}",
            ]
            for pair, (alignment, cost, excess) in self.transfers.items()
        ]
        return format_table([*header, "Above the one trained there [95%]", "Failed"], rows)


def transfer_report(
    models: Mapping[str, nn.Module],
    losses: Mapping[str, Loss],
    x: Any,
    y: Any,
    *,
    layers: Layers = "all",
    block: int | None = None,
) -> TransferReport:
    """Use each model under each other objective, and set its loss beside the gradients' alignment.

    Args:
        models: each under the name, in `losses`, of the objective that trained it.
        losses: two or more per-sample losses, by name.
        x: the inputs of held-out samples, in time order.
        y: their outcomes.
        layers: the parameters to differentiate, as for `gradient_alignment`.
        block: the block length of the intervals, as for `cost_difference`.

    Returns:
        The figures for each pair of objectives.

    Raises:
        InputError: if a model's name is not among the losses.
    """
    for name in models:
        if name not in losses:
            raise InputError(f"{unknown_name('objective', name, losses)} Name each model after its loss.")
    samples = as_samples(x, y)
    layers = as_layer_list(layers)
    paid = {name: _losses(model, losses, samples) for name, model in models.items()}
    transfers = {}
    for trained, model in models.items():
        matrix = alignment_matrix(model, losses, x, y, layers=layers)
        for used, cost in paid[trained].items():
            if used != trained:
                excess = cost_difference(cost, paid[used][used], block=block) if used in paid else None
                transfers[trained, used] = Transfer(
                    matrix[trained, used], block_mean(cost, block=block), excess
                )
    return TransferReport(transfers)


def _losses(model: nn.Module, losses: Mapping[str, Loss], samples: Samples) -> dict[str, Tensor]:
    with eval_with_grad(model), torch.no_grad():
        chunks = [Samples(*chunk) for chunk in samples.chunks()]
        return {
            name: torch.cat([each_loss(loss, model(chunk.x), chunk.y, len(chunk)) for chunk in chunks])
            for name, loss in losses.items()
        }
