"""A network as a frozen embedding and a linear head, and the family of heads that is searched."""

import copy
from contextlib import ExitStack
from typing import Any

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor, nn

from lapso_torch.errors import InputError, unknown_name
from lapso_torch.exact.network.hooks import copy_of
from lapso_torch.training.submodules import check_model

_WEIGHTS = ("full", "diagonal")


class Head:
    """`model(x)` as `(features @ weights.T) * scale + shift`, where the head is its last `nn.Linear`.

    features: (rows, embedding and a 1 for the bias), a row for each sample, or each hour of a sample.
    """

    def __init__(self, model: nn.Module, x: Any) -> None:
        check_model(model)
        self._model, self._x = copy_of(model).eval(), x
        self._name = _last_linear(self._model, x)
        layer = self._model.get_submodule(self._name)
        if {name for name, _ in layer.named_parameters()} - {"weight", "bias"}:
            raise InputError(
                f"The head ({self._name!r}) is pruned or reparametrized, so its weights are not free to fit. "
                "Make them plain first, as with torch.nn.utils.prune.remove."
            )
        embedding, forecast = self._run(None)
        self.shape, self.has_bias = tuple(forecast.shape), layer.bias is not None
        self.embedding = embedding.numpy(force=True).astype(float)
        self.features = self.embedding.reshape(-1, self.embedding.shape[-1])
        self.weights = layer.get_parameter("weight").numpy(force=True).astype(float)
        if self.has_bias:
            self.features = np.hstack([self.features, np.ones((len(self.features), 1))])
            self.weights = np.column_stack([self.weights, layer.get_parameter("bias").numpy(force=True)])
        if not (len(self.features) and np.isfinite(self.features).all() and np.isfinite(self.weights).all()):
            raise InputError("x is empty, or the embedding or the head holds NaN or infinite values.")
        self._read_scaling(forecast)

    def forecast(self, weights: np.ndarray) -> np.ndarray:
        """The unclamped forecast, (samples, entries)."""
        return (self.features @ weights.T * self.scale + self.shift).reshape(self.shape[0], -1)

    def module(self, weights: np.ndarray) -> nn.Module:
        """A copy of the model, in eval mode, with these weights in its head."""
        model = copy_of(self._model)
        layer, width = model.get_submodule(self._name), self.embedding.shape[-1]
        with torch.no_grad():
            layer.get_parameter("weight").copy_(torch.from_numpy(weights[:, :width]))
            if self.has_bias:
                layer.get_parameter("bias").copy_(torch.from_numpy(weights[:, width]))
        return model

    def layer(self) -> nn.Module:
        """A float64 copy of the head alone."""
        return copy.deepcopy(self._model.get_submodule(self._name)).double()

    def predict(self, weights: np.ndarray) -> Tensor:
        """What the module with these weights really gives, in its own precision."""
        with torch.no_grad():
            return self.module(weights)(self._x).cpu().double()

    def _run(self, replacement: float | None) -> tuple[Tensor, Tensor]:
        """The head's input and the model's output, with the head's output replaced by a constant."""
        seen = []

        def hook(layer: nn.Module, inputs: tuple[Tensor, ...], output: Tensor) -> Tensor:
            seen.append(inputs[0])
            return output if replacement is None else torch.full_like(output, replacement)

        with torch.no_grad(), self._model.get_submodule(self._name).register_forward_hook(hook):
            output = _output(self._model, self._x)
        if len(seen) != 1 or not isinstance(output, Tensor) or seen[0].ndim < 2:
            raise InputError("The model must use its last nn.Linear once, on a batch, and return a tensor.")
        return seen[0].double(), output.double()

    def _read_scaling(self, forecast: Tensor) -> None:
        shape = len(self.features), len(self.weights)
        if forecast.numel() == shape[0] * shape[1]:
            self.shift, at_one = (self._run(c)[1].numpy(force=True).reshape(shape) for c in (0.0, 1.0))
            self.scale = at_one - self.shift
            trials = [
                (forecast, self.features @ self.weights.T),
                *((self._run(c)[1], c) for c in (-64.0, 64.0)),
            ]
            size = np.abs(self.features) @ np.abs(self.weights.T) * np.abs(self.scale) + np.abs(self.shift)
            pairs = (
                (real.numpy(force=True).reshape(shape), head * self.scale + self.shift)
                for real, head in trials
            )
            if all(np.isclose(real, expected, 1e-3, 1e-4 * size).all() for real, expected in pairs):
                return
        raise InputError(
            f"The model's output is not a scaled and shifted copy of its last nn.Linear ({self._name!r}). "
            "Remove any activation after that layer; a grid's DecisionChain clamps by itself."
        )


class HeadFamily:
    """The heads `head.weights + steps·c`, whose flat forecasts are `base + effects·c`.

    Each coefficient in c is scaled to move some forecast by at most 1, which solvers and SGD both like.
    """

    def __init__(self, head: Head, weights: str) -> None:
        if weights not in _WEIGHTS:
            raise InputError(unknown_name("kind of weights", weights, _WEIGHTS))
        (rows, width), outputs = head.features.shape, len(head.weights)
        own = [np.eye(width)] * outputs
        if weights == "diagonal":  # a factor, and a shift if there is a bias, for each output
            own = [np.column_stack([row, np.eye(width)[:, width - head.has_bias :]]) for row in head.weights]
        steps = sp.block_diag(own, format="csr")
        # Forecast (r, k) is features[r]·weights[k].
        by_output = sp.kron(sp.eye_array(outputs), head.features, format="csr")
        by_row = by_output[np.arange(rows * outputs).reshape(outputs, rows).T.ravel()]
        effects = sp.csr_array(sp.diags_array(head.scale.ravel()) @ by_row @ steps)
        reach = abs(effects).max(axis=0).toarray()
        used = reach > 1e-9 * reach.max()  # a feature that is 0 on these samples keeps its weights
        if not used.any():
            raise InputError("The embedding is 0 on every sample, so no weight of the head has any effect.")
        self.head, self.base = head, head.forecast(head.weights)
        self.steps, self.effects = (
            sp.csr_array(m[:, used] / reach[used]) for m in (sp.csr_array(steps), effects)
        )

    def __len__(self) -> int:
        return self.effects.shape[1]

    def weights(self, coefficients: np.ndarray) -> np.ndarray:
        return self.head.weights + (self.steps @ coefficients).reshape(self.head.weights.shape)

    def forecast(self, coefficients: np.ndarray) -> np.ndarray:
        return self.base + (self.effects @ coefficients).reshape(self.base.shape)

    def coefficients(self, other: Head) -> np.ndarray:
        """The member of the family that forecasts as `other` does."""
        if other.weights.shape == self.head.weights.shape:
            wanted, change = other.forecast(other.weights), (other.weights - self.head.weights).ravel()
            found = np.linalg.lstsq(self.steps.toarray(), change)[0]
            if np.allclose(self.forecast(found), wanted, rtol=0, atol=1e-4 * (1 + np.abs(wanted).max())):
                return found
        raise InputError(
            "start is not among the heads searched. It must share the model's embedding and scaling, and "
            "with diagonal weights be a scaled and shifted copy of its head."
        )


def _output(model: nn.Module, x: Any) -> Any:
    try:
        return model(x)
    except (RuntimeError, TypeError) as error:
        raise InputError(f"The model cannot run on x: {error}. Check x's type, shape and dtype.") from error


def _last_linear(model: nn.Module, x: Any) -> str:
    """The name of the `nn.Linear` that runs last, which need not be the one defined last."""
    names = {part: name for name, part in model.named_modules() if isinstance(part, nn.Linear)}
    called: list[str] = []
    with torch.no_grad(), ExitStack() as hooks:
        for part in names:
            hooks.enter_context(part.register_forward_hook(lambda layer, *_: called.append(names[layer])))
        _output(model, x)
    if not called:
        raise InputError(f"The model must end in an nn.Linear, and this {type(model).__name__} has none.")
    return called[-1]
