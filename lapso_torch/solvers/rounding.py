"""Inputs of less than double precision, which rounding alone can put beyond a limit.

A float32 demand that equals a capacity may exceed it by 6e-8, and two float32 distributions seldom have
the same total. Such an input stands for every number that rounds to it, so one of those is solved for.
"""

import numpy as np
import scipy.sparse as sp

from lapso_torch.program.cone_form import ConeForm, Cones
from lapso_torch.program.form import Signature, StandardForm
from lapso_torch.solvers.conic.backend import program_at
from lapso_torch.solvers.conic.cones import for_clarabel
from lapso_torch.solvers.conic.program import ConeProgram, Scaled
from lapso_torch.solvers.library.clarabel import run_clarabel

_ACCURACY = 1e-13


def nearest_semidefinite(signature: Signature, theta: np.ndarray, precision: np.ndarray) -> np.ndarray:
    """`theta`, in which the rounded matrices that are declared PSD or NSD have become exactly so.

    A float32 matrix of low rank has eigenvalues of either sign around 0, so its problem is not quite convex.
    The shift is of that size, as a matrix that is further off has been refused.
    """
    theta = theta.copy()
    for name, sign in signature.symmetric.items():
        block = signature.parameters[name]
        if sign and precision[block.span].any():
            matrices = theta[block.span].reshape(block.shape)
            lowest = np.linalg.eigvalsh(sign * (matrices + matrices.swapaxes(-1, -2)) / 2)[..., :1, None]
            matrices -= 2 * sign * lowest.clip(max=0) * np.eye(block.shape[-1])
    return theta


def nearest_feasible(
    form: StandardForm | ConeForm, signature: Signature, theta: np.ndarray, precision: np.ndarray
) -> np.ndarray | None:
    """Parameters within the relative `precision` of `theta` whose right-hand sides can be met, or None.

    This only proposes them. The solve that follows is checked like any other.
    """
    t, (m, n) = np.append(theta, 1.0), form.matrix.shape
    if isinstance(form, ConeForm):
        stated = program_at(form, t)
    else:
        cones = Cones(form.equalities, m - form.equalities)
        form = form.at(t)
        stated = ConeProgram(form.hessian, form.cost @ t, form.matrix, form.rhs @ t, cones)
    program, coarsest = Scaled(stated, np.ones(len(stated.cones.second_order))), precision.max()
    reach = np.abs(theta) * precision / coarsest
    movable = np.flatnonzero(reach * abs(form.rhs).sum(0)[:-1])
    if not len(movable):
        return None

    # minimize r, where θ moves by reach·u with |u| ≤ r. Nothing moves beyond its declared range.
    shown, count = sp.diags_array(1.0 * ~program.far), len(movable)
    moves = program.rows(form.rhs[:, movable] @ sp.diags_array(reach[movable] / program.unit))
    rises, falls = signature.highest[movable] > theta[movable], signature.lowest[movable] < theta[movable]
    box, radius = (
        sp.vstack([sp.eye_array(count), -sp.eye_array(count)]),
        -1.0 * np.append(rises, falls)[:, None],
    )
    matrix = sp.block_array(
        [[shown @ program.matrix, -shown @ moves, None], [None, box, sp.csr_array(radius)]]
    )
    rhs = np.append(np.where(program.far, 1.0, program.rhs), np.zeros(2 * count))
    cost = np.append(np.zeros(n + count), 1.0)
    kinds = [*for_clarabel(stated.cones), *for_clarabel(Cones(0, 2 * count))]
    u = np.array(run_clarabel(sp.csr_array((len(cost),) * 2), cost, matrix, rhs, kinds, _ACCURACY).x[n:-1])
    if not np.abs(u).max() <= coarsest:
        return None
    moved = theta.copy()
    moved[movable] += reach[movable] * u
    return moved.clip(signature.lowest, signature.highest)
