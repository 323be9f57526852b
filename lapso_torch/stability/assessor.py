"""Stability assessors: small networks that judge a commitment and a renewable output."""

import itertools
import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch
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
    """Maps (..., generators + plants), commitment and then net output in MW, to a logit (..., 1).

    A positive logit means unstable. With no `hidden` layers it is a logistic regression. An `input_convex`
    network feeds the input to every layer, and keeps the weights between layers nonnegative.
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
        value = self.layers[0](features)
        for depth in range(1, len(self.layers)):
            value = self.layers[depth](torch.relu(value))
            if self.input_convex:
                value = value + self.skips[depth - 1](features)
        return value

    def input_weights(self) -> list[Tensor]:
        """The matrices that multiply the input."""
        return [layer.get_parameter("weight") for layer in (self.layers[0], *self.skips)]

    def inner_weights(self) -> list[Tensor]:
        """The matrices that multiply hidden units."""
        return [layer.get_parameter("weight") for layer in list(self.layers)[1:]]

    @property
    def parameter_count(self) -> int:
        return sum(parameter.numel() for parameter in self.parameters())

    @property
    def is_convex(self) -> bool:
        """Whether the logit is convex in the input, so that holding it down takes no binaries."""
        inner = plain_copy(self.layers).children()  # with the weights that a pruned layer really uses
        return all(
            bool((layer.weight >= 0).all()) for layer in list(inner)[1:] if isinstance(layer, nn.Linear)
        )

    def logits(self, commitment: Any, renewable: Any) -> Floats:
        """(...,) from arrays (..., generators) and (..., plants), whose leading axes broadcast."""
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
        """Write a JSON file, which keeps every weight exactly."""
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
        """Read a file written by `save`."""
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
