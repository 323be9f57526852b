"""Boxes, as pairs (lower, upper) of arrays: reading them from users, and mapping them linearly."""

from typing import Any

import numpy as np
import scipy.sparse as sp
import torch

from lapso_torch.errors import InputError
from lapso_torch.layers.inputs import as_double
from lapso_torch.program.form import StandardForm

Range = tuple[np.ndarray, np.ndarray]


def as_array(name: str, values: Any) -> np.ndarray:
    """Convert numbers, or a tensor on any device, to a float64 array."""
    return as_double(name, values.cpu() if torch.is_tensor(values) else values, torch.device("cpu")).numpy(
        force=True
    )


def product_range(matrix: sp.sparray, lower: np.ndarray, upper: np.ndarray) -> Range:
    """The range of matrix·x for x from `lower` to `upper`, each ([samples,] columns) and maybe infinite."""
    rising, falling = matrix.maximum(0), matrix.minimum(0)
    return (rising @ lower.T + falling @ upper.T).T, (rising @ upper.T + falling @ lower.T).T


def declared_range(form: StandardForm) -> Range:
    """The range that the parameters' signs and bounds declare, with infinite ends where there is none."""
    largest = np.finfo(float).max
    lowest, highest = form.signature.lowest, form.signature.highest
    return np.where(lowest <= -largest, -np.inf, lowest), np.where(highest >= largest, np.inf, highest)


def checked_range(name: str, pair: Any, shape: tuple[int, ...]) -> Range:
    """Check a user's (lower, upper), and return it as two arrays of `shape`. None stands for no bound."""
    try:
        lower, upper = (
            np.broadcast_to(as_array(name, default if end is None else end), shape)
            for end, default in zip(pair, (-np.inf, np.inf), strict=True)
        )
    except (TypeError, ValueError):
        raise InputError(
            f"The bounds of {name} must be a pair (lower, upper) of numbers or arrays that fit shape {shape}."
        ) from None
    faulty = ~(lower <= upper) | (lower == np.inf) | (upper == -np.inf)
    if faulty.any():
        entry = tuple(np.argwhere(faulty)[0].tolist())
        raise InputError(
            f"{name}{list(entry) or ''} has bounds from {lower[entry]} to {upper[entry]}, which no number "
            "meets. Give (lower, upper)."
        )
    return lower, upper
