import subprocess
import sys
from pathlib import Path

import pytest
import torch

from lapso_torch.training.checkpoints import best_weights
from tests.training.processes import run

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="needs fork and SIGKILL")


@pytest.fixture(scope="module")
def alone():
    return run()


@pytest.fixture(scope="module")
def saved(alone, tmp_path_factory):
    folder = tmp_path_factory.mktemp("processes")
    command = [sys.executable, "-m", "tests.training.processes", folder]
    subprocess.run(command, cwd=Path(__file__).parents[2], check=True)
    return lambda name: torch.load(folder / name, weights_only=True)


def test_two_ranks_give_one_processs_result_though_a_batch_fails_on_one(alone, saved):
    assert saved("rank1.pt")["had_failed_batch"]
    assert alone["history"]["val_loss"][-1] < 0.99 * alone["history"]["val_loss"][0]
    for rank in (saved("rank0.pt"), saved("rank1.pt"), saved("forked.pt")):
        torch.testing.assert_close(rank["weights"], alone["weights"], rtol=0, atol=1e-10)
        for name, values in alone["history"].items():
            assert rank["history"][name][1:] == pytest.approx(values[1:], rel=1e-9)
    torch.testing.assert_close(best_weights(saved("ddp.ckpt")), alone["weights"], rtol=0, atol=1e-10)


def test_a_killed_fit_resumes_in_a_fresh_process_to_the_same_float64_weights(alone, saved):
    resumed = saved("resumed.pt")
    assert (resumed["from_epoch"], resumed["history"]) == (1, alone["history"])
    torch.testing.assert_close(resumed["weights"], alone["weights"], rtol=0, atol=0)
