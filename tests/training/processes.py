"""Fits in processes of their own: `python -m tests.training.processes FOLDER` leaves their results there."""

import multiprocessing
import os
import signal
import sys
import warnings
from datetime import timedelta
from pathlib import Path

import pytorch_lightning as pl
import torch
from torch import nn

import lapso_torch as lt
from lapso_torch.training import ForecastData, ForecastModule, RealizedCost, Samples, fit
from tests.operations.samples import STUDY_COMMITMENT, chain_on, random_samples

# Neither divides by two, and the last batch has one sample, so that one process gets none.
SAMPLES, BATCH = 22, 7
LOOPBACK = "lo0" if sys.platform == "darwin" else "lo"


def run(**options):
    """The weights and the history of a fit in which, in the first batch, all of the second rank's fail."""
    grid = lt.load_grid("ieee14")
    x, y = random_samples(grid, (SAMPLES + 9,))
    x, failing = (
        x.detach() / 50,
        torch.randperm(SAMPLES, generator=torch.Generator().manual_seed(0))[1:BATCH:2],
    )
    y.load[failing] = -1.0
    samples = Samples(x, y)
    data = ForecastData(Samples(*samples[:SAMPLES]), Samples(*samples[SAMPLES:]), batch_size=BATCH)
    torch.manual_seed(0)
    model = nn.Sequential(nn.Linear(4, 6), nn.Softplus(), nn.Linear(6, 4), nn.Softplus()).double()
    cost, wasted = RealizedCost(chain_on(grid, STUDY_COMMITMENT, on_failure="mask")), []

    def loss(prediction, y):
        losses = cost(prediction, y)
        wasted.append(len(losses) > 1 and bool(losses.isnan().all()))
        return losses

    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Samples with a NaN loss")
        history = fit(ForecastModule(model, loss, learning_rate=0.1), data, 4, progress=None, **options)
    return {"weights": model.state_dict(), "history": vars(history), "had_failed_batch": any(wasted)}


class Kill(pl.Callback):
    def on_train_batch_end(self, trainer, pl_module, outputs, batch, batch_idx):
        if (trainer.current_epoch, batch_idx) == (2, 1):
            os.kill(os.getpid(), signal.SIGKILL)


def rank_of_two(folder, rank):
    # The ranks meet through a file and talk over the loopback interface, so the port is never opened.
    os.environ.update(
        LOCAL_RANK=str(rank), GLOO_SOCKET_IFNAME=LOOPBACK, MASTER_ADDR="127.0.0.1", MASTER_PORT="1"
    )
    meeting = (folder / "meeting").as_uri()
    torch.distributed.init_process_group("gloo", meeting, timedelta(minutes=10), world_size=2, rank=rank)
    torch.save(run(strategy="ddp", devices=2, checkpoint=folder / "ddp.ckpt"), folder / f"rank{rank}.pt")


def forked(folder):
    # Lightning starts these two ranks itself, on a free port of the loopback interface.
    os.environ.update(GLOO_SOCKET_IFNAME=LOOPBACK, MASTER_ADDR="127.0.0.1")
    torch.save(run(strategy="ddp_fork", devices=2), folder / "forked.pt")


def killed(folder):
    run(checkpoint=folder / "killed.ckpt", callbacks=[Kill()])


def resumed(folder):
    epoch = torch.load(folder / "killed.ckpt", weights_only=True)["epoch"]
    result = run(checkpoint=folder / "killed.ckpt", resume=True)
    torch.save(result | {"from_epoch": epoch}, folder / "resumed.pt")


def exit_codes(*jobs):
    """Forked before anything has run, each process is as fresh as a new one, without the imports' time."""
    context = multiprocessing.get_context("fork")
    processes = [context.Process(target=job, args=arguments, daemon=True) for job, *arguments in jobs]
    for process in processes:
        process.start()
    for process in processes:
        process.join()
    return [process.exitcode for process in processes]


if __name__ == "__main__":
    home = Path(sys.argv[1])
    assert exit_codes((killed, home)) == [-signal.SIGKILL]
    assert exit_codes((resumed, home)) == [0]
    assert exit_codes((rank_of_two, home, 0), (rank_of_two, home, 1)) == [0, 0]
    forked(home)
