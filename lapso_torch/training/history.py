"""The record of a fit."""

from dataclasses import dataclass, field

from lapso_torch.errors import InputError


@dataclass
class History:
    """The course of a fit. Epoch 0 is the model as given, which has no training loss."""

    epoch: list[int] = field(default_factory=list)
    train_loss: list[float | None] = field(default_factory=list)
    val_loss: list[float] = field(default_factory=list)
    val_failed: list[int] = field(default_factory=list)

    @property
    def best(self) -> int:
        """The position of the best epoch. Failing on a dear sample must not make an epoch look cheap."""
        if not self.epoch:
            raise InputError("No epoch was validated, so none is best. Leave validation on in `fit`.")
        return min(range(len(self.epoch)), key=lambda row: (self.val_failed[row], self.val_loss[row]))

    @property
    def best_epoch(self) -> int:
        return self.epoch[self.best]

    @property
    def best_loss(self) -> float:
        return self.val_loss[self.best]
