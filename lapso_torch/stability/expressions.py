"""Checking the cvxpy expressions that stability constraints are put on."""

import cvxpy as cp
import numpy as np
from numpy.typing import ArrayLike

from lapso_torch.errors import InputError
from lapso_torch.exact.ranges import as_array
from lapso_torch.grid.tables import Floats


def hourly(
    commitment: ArrayLike | cp.Expression,
    renewable: ArrayLike | cp.Expression,
    widths: tuple[int, int] | None = None,
) -> tuple[cp.Expression, cp.Expression]:
    """Both as affine expressions with a row an hour. `widths` are the numbers of generators and plants."""
    pair = []
    for name, given in (("commitment", commitment), ("renewable", renewable)):
        values = given if isinstance(given, cp.Expression) else cp.Constant(as_array(name, given))
        if values.ndim not in (1, 2) or not values.is_affine():
            raise InputError(
                f"{name} must be affine, of shape (hours, n) or (n,); its shape is {values.shape}."
            )
        pair.append(values if values.ndim == 2 else cp.reshape(values, (1, values.size), order="C"))
    hours = max(values.shape[0] for values in pair)
    if any(values.shape[0] not in (1, hours) for values in pair):
        raise InputError(f"commitment has {pair[0].shape[0]} hours and renewable has {pair[1].shape[0]}.")
    on, output = (values if values.shape[0] == hours else np.ones((hours, 1)) @ values for values in pair)
    if widths not in (None, (on.shape[1], output.shape[1])):
        raise InputError(
            f"Expected columns for {widths} generators and plants, but commitment has shape {on.shape} and "
            f"renewable {output.shape}. Use one grid throughout."
        )
    return on, output


def hourly_available(available: ArrayLike | None, shape: tuple[int, ...]) -> Floats:
    """The upper bounds on net output, checked, as (hours, plants)."""
    remedy = f"available must hold each plant's greatest output in MW, as numbers of shape {shape}."
    if available is None or isinstance(available, cp.Expression):
        raise InputError(f"{remedy} For a parameter, give the most that it will ever be.")
    try:
        most = np.broadcast_to(as_array("available", available), shape)
    except (TypeError, ValueError):
        raise InputError(f"{remedy} Got shape {np.shape(available)}.") from None
    if not (np.isfinite(most) & (most >= 0)).all():
        raise InputError(f"{remedy} Some are negative, infinite or NaN.")
    return most
