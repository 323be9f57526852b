"""Projections onto the cones, and their derivatives, to rounding accuracy.

Any v splits into y - s, with s in the cones, y in their duals, and sᵀy = 0 (Moreau's decomposition).
As v moves, dy = frame·w for the w at which  frameᵀ·ds + compliance·w = 0.  Where the derivative of y
has the eigenvalue λ > 0, the frame holds √λ times the eigenvector, and the compliance is 1 - λ.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import clarabel
import numpy as np
import scipy.sparse as sp

from lapso_torch.program.cone_form import Cones

_STEEPEST = 230.0  # asinh of the largest ratio in an exponential or power cone, about 1e100
_SECTIONS, _ROUNDS = 16, 15  # of the search for that ratio
_ROUNDING = 1e-14  # of an eigenvalue that is 0 or 1


class Split(NamedTuple):
    y: np.ndarray
    s: np.ndarray
    frame: sp.csr_array  # (rows, directions)
    compliance: np.ndarray  # (directions,)


class _Parts(NamedTuple):
    """The same for some cones of one size. Entry k of a cone's frame lies at (rows[k], columns[k])."""

    y: np.ndarray  # (cones, size)
    s: np.ndarray
    rows: np.ndarray  # (entries,)
    columns: np.ndarray
    entries: np.ndarray  # (cones, entries)
    compliance: np.ndarray  # (cones, directions)


def for_clarabel(cones: Cones) -> list[Any]:
    return [
        clarabel.ZeroConeT(cones.zero),
        clarabel.NonnegativeConeT(cones.nonnegative),
        *map(clarabel.SecondOrderConeT, cones.second_order),
        *map(clarabel.PSDTriangleConeT, cones.semidefinite),
        *[clarabel.ExponentialConeT()] * cones.exponential,
        *(clarabel.PowerConeT(a[0]) if len(a) == 2 else clarabel.GenPowerConeT(a, 1) for a in cones.power),
    ]


def split(v: np.ndarray, cones: Cones) -> Split:
    y, s = np.zeros_like(v), np.zeros_like(v)
    rows, columns, entries, compliance, count = [], [], [], [], 0
    for places, parts in _by_kind(v, cones):
        y[places], s[places] = parts.y, parts.s
        directions = count + np.arange(parts.compliance.size).reshape(parts.compliance.shape)
        rows.append(places[:, parts.rows].ravel())
        columns.append(directions[:, parts.columns].ravel())
        entries.append(parts.entries.ravel())
        compliance.append(parts.compliance.ravel())
        count += directions.size
    row, column, entry = map(np.concatenate, (rows, columns, entries))
    kept = entry != 0
    used, column = np.unique(column[kept], return_inverse=True)
    frame = sp.csr_array((entry[kept], (row[kept], column)), (len(v), len(used)))
    return Split(y, s, frame, np.concatenate(compliance)[used])


def _by_kind(v: np.ndarray, cones: Cones) -> Iterator[tuple[np.ndarray, _Parts]]:
    places, only = np.arange(cones.linear)[:, None], np.zeros(1, dtype=int)
    binds = (places < cones.zero) | (v[places] > 0)
    yield places, _Parts(v[places] * binds, -v[places] * ~binds, only, only, 1.0 * binds, 0.0 * binds)

    sizes = np.array(cones.curved_sizes, dtype=int)
    starts = cones.linear + np.cumsum(sizes) - sizes
    counts = len(cones.second_order), len(cones.semidefinite), cones.exponential, len(cones.power)
    kinds = np.repeat(np.arange(4), counts)
    for kind, project in enumerate((_second_order, _semidefinite, _exponential)):
        for size in np.unique(sizes[kinds == kind]):
            places = starts[(kinds == kind) & (sizes == size), None] + np.arange(size)
            yield places, project(v[places])
    for size in np.unique(sizes[kinds == 3]):
        places = starts[(kinds == 3) & (sizes == size), None] + np.arange(size)
        yield places, _power(v[places], np.array([alpha for alpha in cones.power if len(alpha) == size - 1]))


def _second_order(v: np.ndarray) -> _Parts:
    """On the boundary, the directions of the eigenvalue λ span a dense subspace.

    The coordinate axes stand in for them, with a negative compliance on the first. That differs only
    along the normal, which is rigid anyway, and keeps the frame sparse.
    """
    size, head, length = v.shape[1], v[:, :1], np.linalg.norm(v[:, 1:], axis=1, keepdims=True)
    inside, boundary = length < head, (length >= head) & (length > -head)
    safe = np.where(boundary, length, 1.0)
    normal = np.hstack([np.ones_like(head), v[:, 1:] / safe]) * boundary
    sign = np.where(np.arange(size) == 0, -1.0, 1.0)
    y = np.where(inside, v, normal * (length + head) / 2)
    s = np.where(inside | boundary, -sign * normal * (length - head) / 2, -v)
    share = np.where(boundary, (length + head) / (2 * safe), 1.0 * inside)
    rest = np.where(boundary, (length - head) / (2 * safe), 0.0)
    axes = np.arange(size)
    entries = np.hstack([np.sqrt(share) * np.ones(size), normal / np.sqrt(2)])
    compliance = np.hstack([rest * sign, np.zeros_like(head)])
    return _Parts(y, s, np.tile(axes, 2), np.append(axes, np.full(size, size)), entries, compliance)


def _semidefinite(v: np.ndarray) -> _Parts:
    side = int(np.sqrt(2 * v.shape[1]))
    i, j = np.tril_indices(side)
    weight = np.where(i == j, 1.0, np.sqrt(2))
    matrix = np.zeros((len(v), side, side))
    matrix[:, i, j] = v / weight
    values, U = np.linalg.eigh(matrix)
    above, below = values.clip(0), (-values).clip(0)
    y, s = ((U * part[:, None] @ U.mT)[:, i, j] * weight for part in (above, below))
    # The eigenvectors are the symmetrized products of pairs of the matrix's own.
    pairs = U[:, i][:, :, i] * U[:, j][:, :, j] + U[:, i][:, :, j] * U[:, j][:, :, i]
    vectors = pairs * np.outer(weight, weight) / 2
    return _from_eigenvectors(y, s, vectors, above[:, i] + above[:, j], below[:, i] + below[:, j])


def _exponential(v: np.ndarray) -> _Parts:
    """On the curved boundary  s = a·(ρ, 1, exp ρ)  and  y = b·(-1, ρ - 1, exp -ρ),  with a, b > 0.

    This follows Friberg (2023), "Projection onto the exponential cone: a univariate root-finding problem".
    """
    size = np.abs(v).max(1, keepdims=True).clip(1e-300)
    p, q, r = (-v / size).T
    with np.errstate(all="ignore"):
        primal = (q > 0) & (r > 0) & (p <= q * np.log(r / q))
        dual = (p > 0) & (r < 0) & (q <= p * (1 + np.log(-r / p)))
    curved = ~(primal | dual) & ((p > 0) | (q > 0))

    # Elsewhere each coordinate goes wholly to y or to s.
    to_y = np.column_stack([dual, ~primal, dual | (~primal & (r < 0))])
    y, s, vectors = v * to_y, -v * ~to_y, np.tile(np.eye(3), (len(v), 1, 1))
    share, rest = 1.0 * to_y, 1.0 * ~to_y

    p, q, r = p[curved], q[curved], r[curved]
    rho = _ratio(p, q, r)
    positive, small = rho > 0, np.exp(-np.abs(rho))
    up, down = np.where(positive, 1.0, small), np.where(positive, small, 1.0)
    ray, normal = np.column_stack([rho * down, down, up]), np.column_stack([-up, (rho - 1) * up, down])
    # One of a and b may be tiny. It comes from the third coordinate, where nothing cancels.
    a, b = (part / (rho * (rho - 1) + 1) for part in ((rho - 1) * p + q, p - rho * q))
    along_ray = np.where(positive, r + b * small, a).clip(0)
    along_normal = np.where(positive, b, a * small - r).clip(0)
    s[curved], y[curved] = (
        size[curved] * part for part in (along_ray[:, None] * ray, along_normal[:, None] * normal)
    )

    axes = np.stack([ray, normal, np.cross(ray, normal)], 2)
    axes /= np.abs(axes).max(1, keepdims=True)
    vectors[curved] = axes / np.linalg.norm(axes, axis=1, keepdims=True)
    moves_y = along_normal * up * (up**2 + down**2 * (rho**2 + 1))
    moves_s = along_ray * down * (down**2 + up**2 * ((rho - 1) ** 2 + 1))
    never, always = np.zeros_like(rho), np.ones_like(rho)
    share[curved], rest[curved] = (
        np.column_stack([never, always, moves_y]),
        np.column_stack([always, never, moves_s]),
    )
    return _from_eigenvectors(y, s, vectors, share, rest)


def _ratio(p: np.ndarray, q: np.ndarray, r: np.ndarray) -> np.ndarray:
    """The ρ at which  a·exp ρ - b·exp -ρ = r.  That side rises with ρ for as long as a and b are positive."""
    with np.errstate(all="ignore"):
        ends = np.arcsinh([1 - q / p, p / q]).clip(-_STEEPEST, _STEEPEST)
    low = np.where(p > 0, ends[0], -_STEEPEST)
    width = np.where(q > 0, ends[1], _STEEPEST) - low
    p, q, r, steps = p[:, None], q[:, None], r[:, None], np.arange(1, _SECTIONS)
    for _ in range(_ROUNDS):
        width = width / _SECTIONS
        rho = np.sinh(low[:, None] + width[:, None] * steps)
        up, down = np.exp(np.minimum(rho, 0)), np.exp(-np.maximum(rho, 0))
        short = ((rho - 1) * p + q) * up**2 - (p - rho * q) * down**2 < r * (rho * (rho - 1) + 1) * up * down
        low = low + width * short.sum(1)
    return np.sinh(low + width / 2)


def _power(v: np.ndarray, alpha: np.ndarray) -> _Parts:
    """For the cone  Π x^α ≥ |z|.  With -v = (p, q), its curved boundary has s = (x, ±r) and y = (α·m/x, ∓λ).

    Here r + λ = |q| and m = r·λ. Each x solves x - α·m/x = p, which leaves one equation, Π x^α = r.
    Differentiating these gives the Jacobian of (x, r) with respect to (p, |q|). With c = α / (x + y),
    L = cᵀy and D = λ·cᵀx + r·L, it is

        [[diag(x / (x + y)) + (λ - r)·m·c·cᵀ / D,   m·c / D],
         [m·cᵀ / D,                                 r·L / D]].
    """
    size = np.abs(v).max(1, keepdims=True).clip(1e-300)
    p, q = -v[:, :-1] / size, -v[:, -1:] / size
    inside = (p > 0).all(1) & (np.prod(p.clip(0) ** alpha, 1) >= np.abs(q[:, 0]))
    polar = (p <= 0).all(1) & (np.prod((-p / alpha).clip(0) ** alpha, 1) >= np.abs(q[:, 0]))
    curved = ~(inside | polar)
    y, s = v * polar[:, None], -v * inside[:, None]
    jacobian = np.eye(v.shape[1]) * inside[:, None, None]

    p, q, alpha = p[curved], q[curved], alpha[curved]
    height, sign = np.abs(q).clip(1e-60), np.where(q < 0, -1.0, 1.0)

    def boundary(log_ratio: np.ndarray) -> tuple[np.ndarray, ...]:
        """r, λ, x and y for each log(r / λ), without cancellation."""
        r, lam = height / (1 + np.exp(-log_ratio)), height / (1 + np.exp(log_ratio))
        larger = (np.abs(p) + np.sqrt(p**2 + 4 * alpha * r * lam)) / 2
        smaller = alpha * r * lam / larger
        return r, lam, np.where(p > 0, larger, smaller), np.where(p > 0, smaller, larger)

    low, width = np.full(q.shape, -np.arcsinh(_STEEPEST)), 2 * np.arcsinh(_STEEPEST)
    for _ in range(_ROUNDS):
        width /= _SECTIONS
        r, _, x, _ = boundary(np.sinh(low + width * np.arange(1, _SECTIONS)[:, None, None]))
        low = low + width * (np.prod(x**alpha, -1, keepdims=True) > r).sum(0)
    r, lam, x, dual = boundary(np.sinh(low + width / 2))
    s[curved], y[curved] = (
        size[curved] * np.hstack([x, sign * r]),
        size[curved] * np.hstack([dual, -sign * lam]),
    )

    c, m = alpha / (x + dual), r * lam
    L = (c * dual).sum(1, keepdims=True)
    D = lam * (c * x).sum(1, keepdims=True) + r * L
    top = ((lam - r) / D * m * c)[:, :, None] * c[:, None] + (x / (x + dual))[:, None] * np.eye(p.shape[1])
    edge = sign * m * c / D
    jacobian[curved] = np.block([[top, edge[:, :, None]], [edge[:, None], (r * L / D)[:, None]]])
    values, vectors = np.linalg.eigh(jacobian)
    rest = np.where(values < _ROUNDING, 0.0, np.where(values > 1 - _ROUNDING, 1.0, values))
    return _from_eigenvectors(y, s, vectors, 1 - rest, rest)


def _from_eigenvectors(
    y: np.ndarray, s: np.ndarray, vectors: np.ndarray, share: np.ndarray, rest: np.ndarray
) -> _Parts:
    """The eigenvalues are share / (share + rest). Given so, one near 1 keeps its distance from 1."""
    whole = np.where(share + rest > 0, share + rest, 1.0)
    rows, columns = np.indices(vectors.shape[1:]).reshape(2, -1)
    entries = (vectors * np.sqrt(share / whole)[:, None]).reshape(len(y), -1)
    return _Parts(y, s, rows, columns, entries, rest / whole)
