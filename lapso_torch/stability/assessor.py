"""Stability assessors: small networks that judge a commitment and a renewable output."""

import itertools
import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor, nn

from lapso_torch.errors import InputError
from lapso_torch.exact.network.hooks import plain_copy
from lapso_torch.exact.ranges import as_array
from lapso_torch.files import written_atomically
from lapso_torch.formats.versions import check_version
from lapso_torch.grid.tables import Floats

FORMAT = "lapso-torch assessor"
FORMAT_VERSION = 1
MAX_PARAMETERS = 10_000_000


class Assessor(nn.Module):
    """A network that judges whether an hour is stable. A positive logit means unstable.

    Args:
        generators: how many commitments it reads.
        plants: how many net outputs in MW it reads after those.
        hidden: the widths of its ReLU layers. With none it is a logistic regression.
        input_convex: whether every layer gets the input, and the weights between layers are nonnegative.

    Raises:
        InputError: for a size below 1, or more than ten million weights.
    """

    def __init__(
        self, generators: int, plants: int, hidden: Sequence[int] = (), *, input_convex: bool = False
    ) -> None:
        super().__init__()
        widths = [generators + plants, *hidden, 1]
        if (
            min(generators, plants, *widths) < 1
            or sum((a + widths[0]) * b for a, b in itertools.pairwise(widths)) > MAX_PARAMETERS
        ):
            raise InputError(
                f"An assessor needs at least one generator, plant and unit a layer, and at most "
                f"{MAX_PARAMETERS:,} weights; got {generators}, {plants} and layers {list(hidden)}."
            )
        self.generators, self.plants = generators, plants
        self.hidden, self.input_convex = tuple(hidden), input_convex
        self.layers = nn.ModuleList(
            nn.Linear(a, b, dtype=torch.float64) for a, b in itertools.pairwise(widths)
        )
        skipped_to = widths[2:] if input_convex else []
        self.skips = nn.ModuleList(
            nn.Linear(widths[0], b, bias=False, dtype=torch.float64) for b in skipped_to
        )
        if input_convex:
            for weight in self.inner_weights():
                weight.data.abs_()

    def forward(self, features: Tensor) -> Tensor:
        """Compute the logits, with gradients.

        Args:
            features: the commitment and then the net output in MW, (..., generators + plants).

        Returns:
            The logits, (..., 1).
        """
        value = self.layers[0](features)
        for depth in range(1, len(self.layers)):
            value = self.layers[depth](torch.relu(value))
            if self.input_convex:
                value = value + self.skips[depth - 1](features)
        return value

    def input_weights(self) -> list[Tensor]:
        """List the matrices that multiply the input.

        Returns:
            The first layer's weights, and then those of the skip connections.
        """
        return [layer.get_parameter("weight") for layer in (self.layers[0], *self.skips)]

    def inner_weights(self) -> list[Tensor]:
        """List the matrices that multiply hidden units.

        Returns:
            The weights of every layer after the first.
        """
        return [layer.get_parameter("weight") for layer in list(self.layers)[1:]]

    @property
    def parameter_count(self) -> int:
        """The number of weights and biases."""
        return sum(parameter.numel() for parameter in self.parameters())

    @property
    def is_convex(self) -> bool:
        """Whether the logit is convex in the input, so that holding it down takes no binaries."""
        inner = plain_copy(self.layers).children()  # with the weights that a pruned layer really uses
        return all(
            bool((layer.weight >= 0).all()) for layer in list(inner)[1:] if isinstance(layer, nn.Linear)
        )

    def logits(self, commitment: ArrayLike, renewable: ArrayLike) -> Floats:
        """Compute the logits of arrays whose leading axes broadcast.

        Args:
            commitment: (..., generators), from 0 to 1.
            renewable: the net output in MW, (..., plants).

        Returns:
            The logits, shaped like the leading axes.

        Raises:
            InputError: for other numbers of generators or plants, or a value that is not finite.
        """
        on, output = as_array("commitment", commitment), as_array("renewable", renewable)
        self._check_widths(on.shape, output.shape)
        shape = np.broadcast_shapes(on.shape[:-1], output.shape[:-1])
        features = np.concatenate([np.broadcast_to(x, (*shape, x.shape[-1])) for x in (on, output)], axis=-1)
        if not np.isfinite(features).all():  # a logit of NaN is not positive, so it would read as stable
            raise InputError("commitment or renewable holds NaN or infinity. Give finite numbers.")
        with torch.no_grad():
            return self(torch.from_numpy(features).to(next(self.parameters())))[..., 0].double().cpu().numpy()

    def _check_widths(self, commitment: tuple[int, ...], renewable: tuple[int, ...]) -> None:
        if (*commitment[-1:], *renewable[-1:]) != (self.generators, self.plants):
            raise InputError(
                f"This assessor reads {self.generators} generators and {self.plants} plants, but commitment "
                f"has shape {commitment} and renewable {renewable}. Train one for this grid."
            )

    def save(self, path: str | Path, *, overwrite: bool = False) -> None:
        """Write a JSON file, which keeps every weight exactly.

        Args:
            path: the file to write.
            overwrite: whether it may replace an existing one.
        """
        stored = {
            "format": FORMAT,
            "version": FORMAT_VERSION,
            "generators": self.generators,
            "plants": self.plants,
            "hidden": list(self.hidden),
            "input_convex": self.input_convex,
            "weights": {name: tensor.tolist() for name, tensor in self.state_dict().items()},
        }
        with written_atomically(path, overwrite=overwrite) as scratch:
            scratch.write_text(json.dumps(stored) + "\n", encoding="utf-8")

    @staticmethod
    def load(path: str | Path) -> "Assessor":
        """Read a file written by `save`.

        Args:
            path: the JSON file.

        Returns:
            The assessor, in eval mode.

        Raises:
            InputError: if the file cannot be read, is damaged, or is from a later release.
        """
        try:
            stored = json.loads(Path(path).read_bytes())
            if stored["format"] != FORMAT:
                raise ValueError(f"its format is {stored['format']!r}")
            check_version(stored["version"], FORMAT_VERSION, f"The assessor {path}")
            return _from_stored(stored)
        except InputError:
            raise
        except OSError as error:
            raise InputError(f"Cannot read the assessor {path}: {error.strerror}. Check the path.") from None
        except KeyError as error:
            raise InputError(
                f"{path} is not an assessor: it has no {error}. Write it with Assessor.save."
            ) from None
        except (ValueError, TypeError, RuntimeError, AttributeError) as error:
            raise InputError(
                f"{path} is not a usable assessor: {error}. Write it with Assessor.save."
            ) from None


def _from_stored(stored: dict[str, Any]) -> Assessor:
    with torch.random.fork_rng(devices=[]):
        assessor = Assessor(
            stored["generators"], stored["plants"], stored["hidden"], input_convex=stored["input_convex"]
        )
    weights = {name: torch.tensor(values, dtype=torch.float64) for name, values in stored["weights"].items()}
    if not all(tensor.isfinite().all() for tensor in weights.values()):
        raise ValueError("a weight is NaN or infinite")
    assessor.load_state_dict(weights)
    return assessor.eval()
