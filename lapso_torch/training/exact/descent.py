"""The penalty on leaving the pretrained head, and the gradient descent that gives a search its start."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeVar

import cvxpy as cp
import numpy as np
import torch
from torch import Tensor

from lapso_torch.errors import InputError, LapsoError
from lapso_torch.training.exact.head import HeadFamily

_Numbers = TypeVar("_Numbers", np.ndarray, Tensor)
_STEPS, _RATE = 400, 0.02


@dataclass(frozen=True)
class Regularizer:
    """The penalty `strength · Σ |weight − pretrained weight|^norm`."""

    strength: float = 0.0
    norm: int = 1

    def __post_init__(self) -> None:
        if not 0 <= self.strength < math.inf or self.norm not in (1, 2):
            raise InputError(f"pull is 0 or more and pull_norm 1 or 2, not {self.strength} and {self.norm}.")

    @property
    def is_quadratic(self) -> bool:
        return bool(self.strength) and self.norm == 2

    def value(self, change: _Numbers) -> _Numbers:
        return self.strength * (abs(change) ** self.norm).sum()

    def expression(self, change: cp.Expression) -> cp.Expression | float:
        if not self.strength:
            return 0.0
        return self.strength * (cp.norm1(change) if self.norm == 1 else cp.sum_squares(change))


@torch.inference_mode(False)
@torch.enable_grad()
def train_start(family: HeadFamily, cost: Callable[[Tensor], Tensor], regularizer: Regularizer) -> np.ndarray:
    """Run full-batch Adam from the pretrained head, and return the best coefficients that it meets."""
    base, effects, steps = map(torch.tensor, (family.base, family.effects.toarray(), family.steps.toarray()))
    # In whitened coordinates, so that correlated features do not slow it down. They are the symmetric ones,
    # which do not depend on how the SVD turns a repeated singular value's directions.
    _, sizes, directions = torch.linalg.svd(effects, full_matrices=False)
    kept = sizes > 1e-6 * sizes[0]
    whiten = directions[kept].T / sizes[kept].clamp(min=1e-3 * sizes[0]) @ directions[kept]
    best, least = torch.zeros(whiten.shape[1], dtype=torch.float64), math.inf
    point, rate = best.clone().requires_grad_(), _RATE * max(float(base.norm()), 1.0) / math.sqrt(len(best))
    optimizer = torch.optim.Adam([point])
    for step in range(_STEPS):
        coefficients = whiten @ point
        try:
            total = cost(base + (effects @ coefficients).view_as(base)).mean()
        except LapsoError:
            total = torch.tensor(math.nan)
        if total.isnan():  # a chain without a clamp may have no solution for this forecast
            point.data, rate, optimizer = best.clone(), rate / 2, torch.optim.Adam([point])
            continue
        total = total + regularizer.value(steps @ coefficients)
        if total < least:
            best, least = point.detach().clone(), total.item()
        point.grad = torch.autograd.grad(total, point)[0]
        optimizer.param_groups[0]["lr"] = rate * (1 - step / _STEPS) ** 2
        optimizer.step()
    return (whiten @ best).numpy()
