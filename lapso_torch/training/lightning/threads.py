"""Running a small network on one thread, while the loss keeps them all.

Each of a small network's operations takes less time than waking a second thread does.
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor, nn

from lapso_torch.training.batches import tensors_in

_SMALL_WORK = 30_000_000  # weights × rows of input; from about here on, a second thread can pay


class NetworkThreads:
    """Chooses the threads of a step. The caller's number is back in force whenever a block ends."""

    def __init__(self) -> None:
        self._weights: int | None = None
        self._stepping = False

    def forward(self, model: nn.Module, x: Any) -> Any:
        """Return `model(x)`. Within `step`, the backward pass and the update then use the same threads."""
        if not self._is_small(model, x):
            return model(x)
        with _restoring_threads():
            torch.set_num_threads(1)
            prediction = model(x)
        if self._stepping:
            _narrow_on_reaching(tensors_in(prediction))
        return prediction

    @contextmanager
    def step(self) -> Iterator[None]:
        """Enclose a forward pass, its backward pass and the optimizer's update."""
        self._stepping = True
        try:
            with _restoring_threads():
                yield
        finally:
            self._stepping = False

    def _is_small(self, model: nn.Module, x: Any) -> bool:
        # Without OpenMP, torch cannot change its number of threads once they have run.
        if torch.get_num_threads() == 1 or not torch.backends.openmp.is_available():
            return False
        if self._weights is None:
            if any(map(nn.parameter.is_lazy, model.parameters())):
                return False
            self._weights = sum(weights.numel() for weights in model.parameters())
        inputs = tensors_in(x)
        rows = sum(max(part.shape[:-1].numel(), part.shape[:1].numel()) for part in inputs)
        return all(part.is_cpu for part in inputs) and 0 < rows * self._weights < _SMALL_WORK


def _narrow_on_reaching(outputs: Sequence[Tensor]) -> None:
    for output in outputs:
        if output.requires_grad and not output.is_leaf:  # a leaf would keep its hook
            output.register_hook(lambda _: torch.set_num_threads(1))


@contextmanager
def _restoring_threads() -> Iterator[None]:
    threads = torch.get_num_threads()
    try:
        yield
    finally:
        if torch.get_num_threads() != threads:
            torch.set_num_threads(threads)
