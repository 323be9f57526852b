import copy

import pytest
import torch
from torch import nn

from lapso_torch.diagnostics import LogAlignment, transfer_report
from lapso_torch.errors import InputError
from lapso_torch.training import ForecastData, ForecastModule, Samples, fit
from tests.diagnostics.loop import looped_cosines


def aiming_at(shift):
    return lambda prediction, y: (prediction - y - shift).square().sum(1)


def shifted(shift):
    model = nn.Linear(1, 1)
    model.load_state_dict({"weight": torch.ones(1, 1), "bias": torch.tensor([shift])})
    return model


def test_the_report_sets_alignment_beside_the_measured_cost():
    x = torch.linspace(0, 1, 30)[:, None]
    losses = {"low": aiming_at(0), "high": aiming_at(3), "lower": aiming_at(-1)}
    report = transfer_report({"low": shifted(0.5), "high": shifted(4.0)}, losses, x, x)
    alignment, cost, excess = report.transfers["low", "high"]
    assert (alignment.mean, cost.mean, excess.mean) == pytest.approx((-1, 2.5**2, 2.5**2 - 1))
    alignment, cost, excess = report.transfers["high", "lower"]
    assert (alignment.mean, cost.mean, excess) == (pytest.approx(1), pytest.approx(25), None)
    assert "+5.25 [+5.25, +5.25]" in str(report)
    with pytest.raises(InputError, match="Did you mean 'high'"):
        transfer_report({"hihg": shifted(0.0)}, losses, x, x)


def test_the_callback_logs_survives_resuming_and_leaves_training_as_it_was(tmp_path):
    torch.manual_seed(0)
    x, y = torch.randn(32, 3), torch.randn(32, 2)
    data = ForecastData(Samples(x, y), Samples(x, y), batch_size=16)
    watched = nn.Sequential(nn.Linear(3, 8), nn.BatchNorm1d(8), nn.Dropout(0.3), nn.Linear(8, 2))
    plain, losses = copy.deepcopy(watched), {"a": aiming_at(0), "b": aiming_at(1)}
    expected, logged = [], []

    class Checked(LogAlignment):
        def on_train_epoch_end(self, trainer, module):
            super().on_train_epoch_end(trainer, module)
            expected.append(
                float(looped_cosines(copy.deepcopy(watched).eval(), *losses.values(), x, y).mean())
            )
            logged.append(trainer.callback_metrics.get("alignment/a/b"))

    def run(model, *callbacks, **options):
        fit(ForecastModule(model, losses["a"]), data, 4, progress=None, callbacks=callbacks, **options)

    callback, resumed = Checked(losses, x, y, every=2), Checked(losses, x, y, every=2)
    run(watched, callback, checkpoint=tmp_path / "run.ckpt")
    run(plain)
    torch.testing.assert_close(watched.state_dict(), plain.state_dict(), rtol=0, atol=0)
    assert [row["epoch"] for row in callback.history] == [2, 4]
    assert [row["alignment/a/b"] for row in callback.history] == pytest.approx(expected[1::2], abs=1e-5)
    assert float(logged[-1]) == pytest.approx(expected[-1], abs=1e-5)
    run(watched, resumed, checkpoint=tmp_path / "run.ckpt", resume=True)
    assert resumed.history == callback.history
