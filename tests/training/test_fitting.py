import copy
import math
import signal

import pytest
import pytorch_lightning as pl
import torch
from pytorch_lightning.callbacks import EarlyStopping, ModelCheckpoint, TQDMProgressBar
from pytorch_lightning.loggers import CSVLogger
from pytorch_lightning.plugins.environments import LightningEnvironment
from torch import nn
from torch.utils.data import DataLoader

from lapso_torch.errors import InputError, LapsoError
from lapso_torch.operations import Actuals
from lapso_torch.training import ForecastData, ForecastModule, Samples, fit
from lapso_torch.training.batches import predict


def squared(prediction, y):
    return (prediction - y).square().mean(1)


def line(samples, seed, slope=2.0, dtype=torch.float32):
    x = torch.randn(samples, 1, generator=torch.Generator().manual_seed(seed), dtype=dtype)
    return Samples(x, slope * x + 1)


def data(**options):
    return ForecastData(line(64, 0, **options), line(32, 1, **options), batch_size=16)


def network():
    torch.manual_seed(0)
    return nn.Sequential(nn.Linear(1, 8), nn.BatchNorm1d(8), nn.ReLU(), nn.Dropout(0.2), nn.Linear(8, 1))


def same_weights(a, b):
    return all(map(torch.equal, a.state_dict().values(), b.state_dict().values()))


class Stop(pl.Callback):
    """Sends this process a signal in the middle of the third epoch."""

    def __init__(self, number):
        self.number = number

    def on_train_batch_end(self, trainer, pl_module, outputs, batch, batch_idx):
        if (trainer.current_epoch, batch_idx) == (2, 1):
            if self.number == signal.SIGINT:
                raise KeyboardInterrupt
            signal.raise_signal(self.number)


def test_an_asymmetric_loss_finds_its_quantile():
    y = torch.linspace(0, 1, 200)[:, None]
    samples = Samples(torch.zeros_like(y), y)
    torch.manual_seed(0)
    model = nn.Linear(1, 1)

    def newsvendor(prediction, y):
        return torch.maximum(4 * (prediction - y), y - prediction)[:, 0]

    fit(
        ForecastModule(model, newsvendor, learning_rate=0.1),
        ForecastData(samples, samples, batch_size=50),
        15,
    )
    assert model.bias.item() == pytest.approx(1 / (1 + 4), abs=0.02)


def test_the_given_model_is_kept_when_training_only_harms_validation():
    model = nn.Linear(1, 1)
    model.load_state_dict({"weight": torch.tensor([[2.0]]), "bias": torch.tensor([1.0])})
    before = copy.deepcopy(model)
    history = fit(ForecastModule(model, squared), ForecastData(line(64, 0, slope=-2), line(32, 1)), 3)
    assert (history.epoch, history.best_epoch) == ([0, 1, 2, 3], 0)
    assert same_weights(model, before)


def test_validation_is_the_mean_over_samples_not_over_batches():
    validation, model = line(700, 1), network()
    history = fit(ForecastModule(model, squared), ForecastData(line(64, 0), validation), 2)
    assert history.best_loss == pytest.approx(squared(predict(model, validation.x), validation.y).mean())


@pytest.mark.parametrize("layers", ["last", ["4"]])
def test_frozen_layers_keep_their_weights_and_statistics(layers):
    model, before = network(), network()
    fit(ForecastModule(model, squared, layers=layers, learning_rate=0.05, weight_decay=0.1), data(), 2)
    assert same_weights(model[:4], before[:4])
    assert not same_weights(model[4], before[4])
    assert all(weights.requires_grad for weights in model.parameters())


@pytest.mark.parametrize(
    ("number", "stop"), [(signal.SIGINT, KeyboardInterrupt), (signal.SIGTERM, SystemExit)]
)
def test_an_interrupted_fit_resumes_to_the_same_weights(tmp_path, number, stop):
    def run(model, **options):
        module = ForecastModule(model.double(), squared, learning_rate=0.02)
        return fit(module, data(dtype=torch.float64), 5, **options)

    whole, resumed, path = network(), network(), tmp_path / "fit.ckpt"
    expected, handler = run(whole), signal.getsignal(signal.SIGINT)
    with pytest.raises(stop) as stopped:
        run(network(), checkpoint=path, callbacks=[Stop(number)])
    assert stop is KeyboardInterrupt or stopped.value.code == 143
    assert signal.getsignal(signal.SIGINT) is handler
    assert torch.load(path, weights_only=True)["state_dict"]["model.0.weight"].dtype == torch.float64
    with pytest.raises(InputError, match="resume=True"):
        run(network(), checkpoint=path)
    for _ in range(2):  # the second time, the fit is already complete
        assert run(resumed, checkpoint=path, resume=True) == expected
        assert same_weights(resumed, whole)


def test_failed_samples_are_left_out_and_counted():
    def failing(prediction, y):
        return squared(prediction, y.masked_fill(y > 1, torch.nan))

    model, batches = network(), data()
    with pytest.warns(UserWarning, match="NaN loss"):
        history = fit(ForecastModule(model, failing), batches, 2)
    x, y = batches.validation[:]
    assert history.val_failed[-1] == (y > 1).sum()
    assert history.best_loss == pytest.approx(failing(predict(model, x), y).nanmean())


@pytest.mark.parametrize(
    ("loss", "options", "message"),
    [
        (lambda prediction, y: squared(prediction, y).mean(), {}, "one value a sample"),
        (lambda prediction, y: squared(prediction, y) * torch.nan, {}, "NaN on every"),
        (squared, {"learning_rate": 1e30}, "lower the learning rate"),
        (squared, {"layers": "lsat"}, "Did you mean 'last'"),
        (squared, {"layers": ["2"]}, "nothing to train"),
    ],
)
@pytest.mark.filterwarnings("ignore:Samples with a NaN loss")
def test_faults_are_named(loss, options, message):
    with pytest.raises(LapsoError, match=message):
        fit(ForecastModule(network(), loss, **options), data(), 2)


def test_an_epoch_serves_each_sample_once_with_its_own_outcome():
    x = torch.arange(10.0)[:, None]
    samples = Samples(x, Actuals(2 * x, 3 * x))
    batches = list(ForecastData(samples, samples, batch_size=4).train_dataloader())
    assert sorted(torch.cat([x for x, _ in batches])[:, 0].tolist()) == list(range(10))
    assert all(torch.equal(y.renewable, 2 * x) and torch.equal(y.load, 3 * x) for x, y in batches)
    with pytest.raises(InputError, match=r"\[9, 10\]"):
        Samples(x, x[1:])


def test_samples_work_in_a_plain_data_loader():
    samples = line(10, 0)
    x, y = next(iter(DataLoader(samples, batch_size=4)))
    assert torch.equal(x, samples.x[:4])
    assert torch.equal(y, samples.y[:4])


@pytest.mark.filterwarnings("ignore")
def test_the_module_runs_under_a_plain_trainer():
    torch.manual_seed(0)
    module = ForecastModule(nn.Linear(1, 1), squared, learning_rate=0.5)
    batches = ForecastData(line(64, 0), line(32, 1), line(20, 2), batch_size=8)
    trainer = pl.Trainer(
        max_epochs=8, accelerator="cpu", logger=False, enable_checkpointing=False, enable_progress_bar=False
    )
    trainer.fit(module, batches)
    assert trainer.test(module, batches)[0]["test_loss"] < 0.05
    assert torch.equal(torch.cat(trainer.predict(module, batches)), predict(module.model, batches.test.x))


class Watch(pl.Callback):
    def __init__(self):
        self.rates = []

    def on_train_batch_start(self, trainer, pl_module, batch, batch_idx):
        self.trainer = trainer
        self.rates.append(trainer.optimizers[0].param_groups[0]["lr"])


def test_a_fit_equals_a_plain_loop_to_the_last_bit():
    torch.manual_seed(0)
    model, batches = nn.Sequential(nn.Linear(1, 4), nn.Tanh(), nn.Linear(4, 1)), data()
    looped = copy.deepcopy(model)
    assert fit(ForecastModule(model, squared, learning_rate=0.05), batches, 3).best_epoch == 3
    optimizer = torch.optim.AdamW(looped.parameters(), 0.05, weight_decay=0, fused=True)
    decay = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, 12)
    order = torch.utils.data.DistributedSampler(batches.train, 1, 0)
    for epoch in range(3):
        order.set_epoch(epoch)
        for x, y in DataLoader(batches.train, 16, sampler=order):
            optimizer.zero_grad()
            squared(looped(x), y).mean().backward()
            optimizer.step()
            decay.step()
    assert same_weights(model, looped)


def test_resuming_with_more_epochs_follows_the_longer_decay_and_with_fewer_is_refused(tmp_path):
    def run(epochs, **options):
        module = ForecastModule(network(), squared, learning_rate=1.0)
        return fit(module, data(), epochs, checkpoint=tmp_path / "{epoch} a=b", resume=True, **options)

    run(2)
    assert run(4, callbacks=(watch := Watch())).epoch == [0, 1, 2, 3, 4]
    assert watch.rates == pytest.approx([(1 + math.cos(math.pi * step / 16)) / 2 for step in range(8, 16)])
    with pytest.raises(InputError, match="already run 4 epochs"):
        run(3)


@pytest.mark.filterwarnings("ignore:The number of training batches")
def test_lightnings_own_callbacks_loggers_and_plugins_work(tmp_path):
    saver, watch = ModelCheckpoint(tmp_path / "own", monitor="val_loss"), Watch()
    stopper = EarlyStopping("val_loss", min_delta=100, patience=2)
    history = fit(
        ForecastModule(network(), squared),
        data(),
        9,
        callbacks=[saver, stopper, TQDMProgressBar(), watch],
        logger=CSVLogger(tmp_path),
        plugins=LightningEnvironment(),
        gradient_clip_val=1.0,
    )
    assert history.epoch == [0, 1, 2, 3]
    assert type(watch.trainer.strategy.checkpoint_io).__name__ == "SafeCheckpointIO"
    assert "val_loss" in next(tmp_path.rglob("metrics.csv")).read_text()
    loaded = ForecastModule.load_from_checkpoint(saver.best_model_path, model=network(), loss=squared).eval()
    x, y = data().validation[:]
    assert squared(loaded(x), y).mean().item() == pytest.approx(min(history.val_loss[1:]))


def test_any_data_module_will_do():
    own = pl.LightningDataModule.from_datasets(line(64, 0), line(32, 1), batch_size=16)
    history = fit(ForecastModule(network(), squared, learning_rate=0.05), own, 3)
    assert history.best_loss < history.val_loss[0] / 2


def test_one_process_runs_in_a_slurm_job_of_several_tasks(monkeypatch):
    expected = fit(ForecastModule(network(), squared), data(), 1)
    monkeypatch.setenv("SLURM_NTASKS", "4")
    assert fit(ForecastModule(network(), squared), data(), 1) == expected


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda module: fit(module.model, data(), 1), "takes a ForecastModule"),
        (lambda module: fit(module, DataLoader(line(4, 0)), 1), "takes a LightningDataModule"),
        (lambda module: fit(module, data(), 1, max_epochs=2), "third argument"),
        (lambda module: fit(module, data(), 1, checkpoint=".", resume=True), "is a folder"),
        (lambda module: fit(module, data(), 1, limit_val_batches=0).best_epoch, "No epoch was validated"),
        (lambda module: fit(module, data(), 1, overfit_batches=1), "does not take overfit_batches"),
        (lambda module: ForecastModule(module.model, squared, learning_rate=-1), "learning_rate must"),
        (lambda module: ForecastData(line(4, 0)[:], line(4, 0)), "takes Samples"),
        (lambda module: Samples(torch.zeros(4).numpy(), torch.zeros(4)), "hold a ndarray"),
    ],
)
def test_misuse_is_named(call, message):
    with pytest.raises(InputError, match=message):
        call(ForecastModule(network(), squared))


@pytest.mark.skipif(not torch.backends.openmp.is_available(), reason="the threads are fixed")
@pytest.mark.parametrize(("width", "expected"), [(8, 1), (1500, 2)])
def test_only_a_small_network_runs_on_one_thread_and_the_loss_never(width, expected):
    seen = {name: set() for name in ("forward", "backward", "loss", "loss backward")}

    def note(name):
        return lambda *_: seen[name].add(torch.get_num_threads())

    def loss(prediction, y):
        note("loss")()
        losses = squared(prediction, y)
        if losses.requires_grad:
            losses.register_hook(note("loss backward"))
        return losses

    model = nn.Sequential(nn.Linear(1, width), nn.Linear(width, width), nn.Linear(width, 1))
    model.register_forward_hook(note("forward"))
    model[0].weight.register_hook(note("backward"))
    before = torch.get_num_threads()
    torch.set_num_threads(2)
    try:
        fit(ForecastModule(model, loss), data(), 1)
        with pytest.raises(LapsoError, match="not finite"):
            fit(ForecastModule(network(), squared, learning_rate=1e30), data(), 2, accumulate_grad_batches=2)
        assert torch.get_num_threads() == 2
    finally:
        torch.set_num_threads(before)
    assert seen == {"forward": {expected}, "backward": {expected}, "loss": {2}, "loss backward": {2}}


def test_steps_that_were_never_validated_are_not_dropped_in_silence():
    with pytest.warns(UserWarning, match="last 2 steps were never validated"):
        fit(ForecastModule(network(), squared), data(), 3, max_steps=6)


def test_a_terminal_gets_a_bar_and_a_log_file_none(capsys, monkeypatch):
    fit(ForecastModule(network(), squared), data(), 2, progress="Tuning")
    assert capsys.readouterr().err == ""
    monkeypatch.setattr("sys.stderr.isatty", lambda: True)
    fit(ForecastModule(network(), squared), data(), 2, progress="Tuning")
    assert "Tuning" in capsys.readouterr().err
