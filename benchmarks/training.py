"""Where the time of a training epoch goes: `python -m benchmarks.training ieee14 ieee118`.

Each stage of the named `train` configs is fitted as the command fits it, with a checkpoint after each epoch.
The same batches also go through the loss alone and through the network alone; what the fit's steps take
beyond those two is Lightning's, with the data loader and the checks for NaN.
"""

import statistics
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pytorch_lightning as pl
import torch

from benchmarks.timing import median_seconds
from lapso_torch.formats.tables import format_table
from lapso_torch.studies.config import load_config
from lapso_torch.studies.train.config import TrainConfig
from lapso_torch.studies.train.setting import Setting
from lapso_torch.training import ForecastModule, SquaredError, fit

EPOCHS, TURNS = 6, 3
PARTS = ["Loss", "Network and AdamW", "Lightning and loading", "Validation", "Checkpoint"]


class Clock(pl.Callback):
    def __init__(self):
        self.marks = []

    def mark(self, trainer, pl_module):
        if not trainer.sanity_checking:
            self.marks.append(time.perf_counter())

    on_train_epoch_start = on_validation_start = on_validation_end = on_train_end = mark

    def seconds(self):
        """Of the median epoch's steps, validation and checkpoint."""
        return np.median(np.diff(self.marks).reshape(-1, 3), axis=0)


def epoch_seconds(model, loss, data):
    """The time of each of `PARTS` in one epoch."""
    with tempfile.TemporaryDirectory() as folder:
        options = {
            "checkpoint": Path(folder) / "last.ckpt",
            "progress": None,
            "callbacks": [clock := Clock()],
        }
        fit(ForecastModule(model, loss), data, EPOCHS, **options)
    steps, validation, checkpoint = clock.seconds()

    batches = list(data.train_dataloader())
    predictions = [(model(x).detach().requires_grad_(), y) for x, y in batches]
    optimizer = torch.optim.AdamW(model.parameters(), 1e-6, fused=True)

    def loss_alone():
        for prediction, y in predictions:
            loss(prediction, y).mean().backward()

    def network_alone():
        for x, slope in slopes:
            optimizer.zero_grad()
            model(x).backward(slope)
            optimizer.step()

    (losses,) = median_seconds({"loss": loss_alone}, 0.15).values()
    slopes = [(x, prediction.grad) for (x, _), (prediction, _) in zip(batches, predictions, strict=True)]
    threads = torch.get_num_threads()
    torch.set_num_threads(1)  # as a fit runs a network of this size
    (network,) = median_seconds({"network": network_alone}, 0.15).values()
    torch.set_num_threads(threads)
    return [losses, network, steps - losses - network, validation, checkpoint]


def rows(name):
    setting = Setting.read(load_config(TrainConfig, name))
    task = setting.task()
    model = task.forecaster(correct=False)
    for stage, loss in {"ABF": SquaredError(task.targets), "OBF": setting.cost(task.targets)}.items():
        turns = [epoch_seconds(model, loss, task.data()) for _ in range(TURNS)]
        parts = [statistics.median(part) for part in zip(*turns, strict=True)]
        yield [f"{name} {stage}", f"{1000 * sum(parts):.0f}", *(f"{part / sum(parts):.0%}" for part in parts)]


if __name__ == "__main__":
    print(f"Threads: {torch.get_num_threads()}")
    table = [row for name in sys.argv[1:] or ["ieee14", "ieee118"] for row in rows(name)]
    print(format_table(["Stage", "Epoch, ms", *PARTS], table))
