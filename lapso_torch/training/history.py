"""The record of a fit."""

from dataclasses import dataclass, field

from lapso_torch.errors import InputError


@dataclass
class History:
    """The losses of a fit, with an entry for each validated epoch.

    Attributes:
        epoch: the epochs' numbers. Epoch 0 is the model as given.
        train_loss: the mean training loss, which is None for epoch 0.
        val_loss: the mean validation loss of the samples that were solved.
        val_failed: the number of validation samples that were not solved.
    """

    epoch: list[int] = field(default_factory=list)
    train_loss: list[float | None] = field(default_factory=list)
    val_loss: list[float] = field(default_factory=list)
    val_failed: list[int] = field(default_factory=list)

    @property
    def best(self) -> int:
        """The position of the epoch with the fewest failures, and among those the lowest validation loss.

        Failures come first, since failing on an expensive sample would make an epoch look cheap.
        """
        if not self.epoch:
            raise InputError("No epoch was validated, so none is best. Leave validation on in `fit`.")
        return min(range(len(self.epoch)), key=lambda row: (self.val_failed[row], self.val_loss[row]))

    @property
    def best_epoch(self) -> int:
        """The number of the epoch whose weights were kept."""
        return self.epoch[self.best]

    @property
    def best_loss(self) -> float:
        """The validation loss of the epoch whose weights were kept."""
        return self.val_loss[self.best]
