"""The boxes that uncertain inputs lie in."""

from typing import Any

import numpy as np

from lapso_torch.errors import InputError
from lapso_torch.exact.ranges import Range, checked_range, declared_range
from lapso_torch.training.exact.chain_model import ChainModel


def box_around(name: str, nominal: np.ndarray, error: Any) -> Range:
    """The box of `nominal` plus or minus the share `error` of itself, or `error` itself if it is a pair."""
    if isinstance(error, tuple | list) and len(error) == 2:
        lower, upper = checked_range(name, error, nominal.shape)
        if np.isinf(upper - lower).any():
            raise InputError(f"The box of {name} must be finite.")
        if not any(map(np.ndim, error)) and ((nominal < lower) | (nominal > upper)).any():
            raise InputError(
                f"The box {tuple(error)} leaves out nominal values of {name}. Its ends are values, "
                "not factors: for ±5% give 0.05."
            )
        return lower, upper
    if isinstance(error, bool) or not isinstance(error, int | float | np.number) or not 0 <= error <= 1:
        raise InputError(
            f"The error of {name} is a share from 0 to 1 (0.05 is ±5%) or (lower, upper); got {error!r}."
        )
    return nominal - error * np.abs(nominal), nominal + error * np.abs(nominal)


def uncertain_box(chain: ChainModel, name: str, error: Any) -> Range:
    span = chain.block(name).span
    nominal, declared = chain.second.theta[:, span], [end[span] for end in declared_range(chain.second.form)]
    lower, upper = box_around(name, chain.shaped(name, nominal).numpy(), error)
    return lower.reshape(nominal.shape).clip(*declared), upper.reshape(nominal.shape).clip(*declared)


def placed(theta: np.ndarray, span: slice, values: np.ndarray) -> np.ndarray:
    """A copy of the parameters `theta`, (rows, parameters), with `values` in the columns `span`."""
    theta = theta.copy()
    theta[:, span] = values
    return theta
