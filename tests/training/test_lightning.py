"""Lightning's own features, under each of its two packages."""

import copy
import pickle
from importlib import import_module

import numpy as np
import pytest
import torch
from torch import nn
from torch.optim.swa_utils import get_ema_avg_fn

import lapso_torch as lt
from lapso_torch.diagnostics import LogAlignment
from lapso_torch.errors import InputError
from lapso_torch.training import ForecastData, ForecastModule, RealizedCost, Samples, fit, forecast_task
from lapso_torch.training.checkpoints import best_weights, read_tensors
from tests.training.test_fitting import data, line, network, same_weights, squared

QUIET = {"logger": False, "enable_progress_bar": False, "enable_model_summary": False, "accelerator": "cpu"}


@pytest.fixture(params=["pytorch_lightning", "lightning.pytorch"])
def package(request):
    return import_module(request.param)


def validation_loss(model):
    samples = data().validation
    return squared(model(samples.x), samples.y).mean().item()


@pytest.mark.parametrize("rate", [0.01, 0.3])
def test_under_weight_averaging_the_validated_average_is_kept(package, rate, tmp_path):
    if not hasattr(package.callbacks, "WeightAveraging"):
        pytest.skip("Lightning has WeightAveraging from 2.6 on.")
    model, averaging = network(), package.callbacks.WeightAveraging(avg_fn=get_ema_avg_fn(0.8))
    module = ForecastModule(model, squared, learning_rate=rate)
    history = fit(module, data(), 4, callbacks=averaging, checkpoint=tmp_path / "a.ckpt")
    assert history.epoch == [0, 1, 2, 3, 4]
    assert validation_loss(model) == pytest.approx(history.best_loss, rel=1e-5)
    torch.testing.assert_close(best_weights(read_tensors(tmp_path / "a.ckpt")), model.state_dict())


@pytest.mark.filterwarnings("ignore:SWA is currently only supported every epoch")
@pytest.mark.parametrize("batch_norm", [False, True])
def test_the_average_of_swa_is_validated_and_competes(package, batch_norm, tmp_path):
    torch.manual_seed(0)
    model = network() if batch_norm else nn.Linear(1, 1)
    noisy = line(64, 0)
    noisy = Samples(noisy.x, noisy.y + 2 * (noise := torch.randn(64, 1)) - 2 * noise.mean())
    served = ForecastData(noisy, data().validation, batch_size=4)
    swa = package.callbacks.StochasticWeightAveraging(0.5, swa_epoch_start=3, annealing_epochs=1)
    module = ForecastModule(model, squared, learning_rate=0.5)
    history = fit(module, served, 8, callbacks=[swa], checkpoint=tmp_path / "a.ckpt")
    assert validation_loss(model) == pytest.approx(history.best_loss, rel=1e-5)
    torch.testing.assert_close(best_weights(read_tensors(tmp_path / "a.ckpt")), model.state_dict())
    if not batch_norm:  # with one, Lightning runs and validates a further epoch itself
        assert history.epoch[-2:] == [8, 8]
        assert validation_loss(swa._average_model.model) == pytest.approx(history.val_loss[-1], rel=1e-5)


def test_numpy_numbers_as_hyperparameters_give_the_same_fit_and_resume(tmp_path):
    models = []
    for real, whole in ((float, int), (np.float64, np.int64), (np.float32, np.int32)):
        models.append(model := network())
        served = ForecastData(line(64, 0), line(32, 1), batch_size=whole(16), seed=whole(3))
        for epochs in (1, 2):
            module = ForecastModule(model, squared, learning_rate=real(0.125), weight_decay=real(0.25))
            options = {"gradient_clip_val": real(0.5), "accumulate_grad_batches": whole(2)}
            saving = {"checkpoint": tmp_path / real.__name__, "resume": True, "metadata": {"rate": real(1)}}
            fit(module, served, whole(epochs), **saving, **options)
    assert same_weights(models[0], models[1])
    assert same_weights(models[0], models[2])


@pytest.mark.parametrize("algorithm", ["norm", "value"])
def test_mixed_precision_clips_gradients_and_leaves_the_loss_in_full_precision(package, algorithm):
    largest, dtypes = [], set()

    class Watch(package.Callback):
        def on_train_batch_end(self, trainer, pl_module, *rest):
            largest.append(max(weights.grad.abs().max().item() for weights in pl_module.parameters()))

    def loss(prediction, y):
        values = (prediction - y).square() @ torch.ones(1)
        dtypes.update([prediction.dtype, values.dtype])
        return values

    options = {"precision": "bf16-mixed", "gradient_clip_val": 0.01, "gradient_clip_algorithm": algorithm}
    history = fit(
        ForecastModule(network(), loss, learning_rate=0.05), data(), 2, callbacks=Watch(), **options
    )
    assert 0 < max(largest) <= 0.01
    assert dtypes == {torch.float32}
    assert history.best_epoch > 0


def test_either_trainer_runs_the_module_the_data_and_the_alignment_callback(package, tmp_path):
    grid = lt.load_grid("ieee14")
    task = forecast_task(grid)
    cost = RealizedCost(lt.DecisionChain(lt.Dispatch(grid), lt.Redispatch(grid)), task.targets)
    samples = Samples(*task.train[:48])
    served = ForecastData(samples, samples, samples, batch_size=24)
    module = ForecastModule(task.forecaster(), cost, learning_rate=np.float64(0.01))
    alignment = LogAlignment({"a": cost, "b": cost}, samples.x, samples.y)
    trainer = package.Trainer(max_epochs=2, callbacks=[alignment], default_root_dir=tmp_path, **QUIET)
    trainer.fit(module, served)
    assert [row["alignment/a/b"] for row in alignment.history] == pytest.approx([1, 1], abs=1e-4)
    (prediction,) = trainer.predict(module, served)
    (tested,) = trainer.test(module, served, ckpt_path="best", verbose=False)
    assert tested["test_loss"] == pytest.approx(cost(prediction, samples.y).mean().item(), rel=1e-5)
    read_tensors(trainer.checkpoint_callback.best_model_path)


def test_only_our_own_hooks_count_as_overridden(package):
    is_overridden = import_module(f"{package.__name__}.utilities.model_helpers").is_overridden
    module = pickle.loads(pickle.dumps(copy.deepcopy(ForecastModule(network(), squared))))
    module.trainer = package.Trainer(**QUIET)
    hooks = ["backward", "configure_model", "train_dataloader", "transfer_batch_to_device", "training_step"]
    assert [hook for hook in hooks if is_overridden(hook, module)] == ["training_step"]


def test_fit_takes_the_callbacks_loggers_and_data_of_either_package(package, tmp_path):
    expected, model = network(), network()
    fit(ForecastModule(expected, squared), data(), 2)
    keeping = package.callbacks.ModelCheckpoint(tmp_path / "kept", monitor="val_loss")
    options = {"logger": package.loggers.CSVLogger(tmp_path), "log_every_n_steps": 1}
    callbacks = [keeping, package.callbacks.EarlyStopping("val_loss")]
    module = ForecastModule(model, squared)
    fit(module, data(), 2, callbacks=callbacks, checkpoint=tmp_path / "a.ckpt", **options)
    assert same_weights(model, expected)
    assert isinstance(module.trainer, package.Trainer)
    assert read_tensors(keeping.best_model_path)["global_step"] > 0
    assert "val_loss" in next(tmp_path.rglob("metrics.csv")).read_text()
    own = package.LightningDataModule.from_datasets(line(64, 0), line(32, 1), batch_size=16)
    assert fit(module, own, 1).epoch == [0, 1]


def test_callbacks_of_both_packages_at_once_are_refused():
    callbacks = [import_module(name).Callback() for name in ("pytorch_lightning", "lightning.pytorch")]
    with pytest.raises(InputError, match="Import them all from one"):
        fit(ForecastModule(network(), squared), data(), 1, callbacks=callbacks)
