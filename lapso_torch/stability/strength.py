"""Grid strength: the generalized short-circuit ratio (gSCR).

With Y(u) = Bbus + diag(u/xd) and Y_red its Kron reduction onto the inverter buses, gSCR is 1/λmax of the
symmetric pencil (diag(p), Y_red). Buses with neither a unit nor a plant do not depend on (u, p), so they are
eliminated once a grid. What is left are the *ports*: generator buses first, inverter buses last.
"""

import itertools
from dataclasses import dataclass
from numbers import Real
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
import scipy.sparse as sp
import torch
from numpy.typing import ArrayLike
from scipy.sparse.linalg import splu
from torch import Tensor

from lapso_torch.errors import InputError
from lapso_torch.grid import Grid
from lapso_torch.grid.tables import Floats
from lapso_torch.layers.inputs import as_double, result_type
from lapso_torch.modes import lasting_tensors
from lapso_torch.operations.arguments import checked_grid

_CHUNK_ENTRIES = 2**22  # matrix entries handled at once
_NO_SUPPORT = 1e-9  # per unit: an island with less than this from its units has none on
_TOLERANCE = 1e-5  # on a commitment, as a mixed-integer solver returns it


def gscr(grid: Grid, commitment: ArrayLike, renewable: ArrayLike) -> Tensor:
    """Compute the generalized short-circuit ratio, which is differentiable in the commitment and the output.

    Args:
        grid: from `load_grid`.
        commitment: (..., generators), each from 0 to 1.
        renewable: the net output in MW, (..., plants). A negative output absorbs power, which adds strength.

    Returns:
        The ratio, shaped like the broadcast leading axes, with the dtype and device of the inputs. It is
        infinite where no plant produces. It is 0 with no unit on, or where a plant feeds an island with none
        on. At both extremes the gradient is zero.

    Raises:
        InputError: for inputs of the wrong shape, or a grid whose network is capacitive.

    Examples:
        >>> import lapso_torch as lt
        >>> grid = lt.load_grid("ieee14")
        >>> full, half = (lt.gscr(grid, [1] * 5, share * grid.renewables.capacity) for share in (1, 0.5))
        >>> round(float(half / full), 6)
        2.0
    """
    on, output = operating_points(grid, commitment, renewable)
    ports = ports_of(grid)
    shape = on.shape[:-1]
    rows = ports.chunk_rows
    chunks = zip(
        on.reshape(-1, on.shape[-1]).split(rows),
        output.reshape(-1, output.shape[-1]).split(rows),
        strict=True,
    )
    ratio = torch.cat([ports.ratio(*chunk) for chunk in chunks]).reshape(shape)
    given = [x.dtype for x in (renewable, commitment) if torch.is_tensor(x) and x.is_floating_point()]
    return ratio.to(given[0] if given else torch.float64)


def operating_points(grid: Grid, commitment: ArrayLike, renewable: ArrayLike) -> tuple[Tensor, Tensor]:
    """Checked float64 tensors with the same leading axes."""
    checked_grid(grid)
    _, device = result_type([renewable, commitment])
    on = _checked("commitment", commitment, len(grid.generators), "generator", device)
    output = _checked("renewable", renewable, len(grid.renewables), "plant", device)
    if ((on < -_TOLERANCE) | (on > 1 + _TOLERANCE)).any():
        raise InputError("commitment must lie between 0 (off) and 1 (on).")
    try:
        shape = np.broadcast_shapes(on.shape[:-1], output.shape[:-1])
    except ValueError:
        raise InputError(
            f"The leading axes of commitment {tuple(on.shape)} and renewable {tuple(output.shape)} do not "
            "broadcast. Give both the same batch shape."
        ) from None
    return on.clamp(0, 1).expand(*shape, -1), output.expand(*shape, -1)


def flat_points(grid: Grid, commitment: ArrayLike, renewable: ArrayLike) -> tuple[Tensor, Tensor]:
    """The same as (points, generators) and (points, plants), on the CPU and without gradients."""
    on, output = (
        x.detach().cpu().reshape(-1, x.shape[-1]) for x in operating_points(grid, commitment, renewable)
    )
    return on, output


def distinct_commitments(grid: Grid, commitment: ArrayLike | None) -> Floats:
    """The distinct rows of a commitment, which is every unit if None. Each must support every plant."""
    given = grid.generators.in_service if commitment is None else commitment
    patterns = np.unique(flat_points(grid, given, grid.renewables.capacity)[0].numpy(), axis=0)
    if (gscr(grid, patterns, grid.renewables.capacity) == 0).any():
        raise InputError(
            "This commitment leaves a plant in an island with no unit on, where gSCR is 0. Commit one there."
        )
    return patterns


def every_commitment(generators: int) -> Floats:
    """(2^generators, generators), from all off to all on."""
    return np.array(list(itertools.product((0.0, 1.0), repeat=generators)))


def check_limit(limit: float) -> float:
    is_number = isinstance(limit, Real) or getattr(limit, "shape", None) == ()
    if not (is_number and 0 < float(limit) < np.inf):
        got = limit if is_number else f"a {type(limit).__name__}"
        raise InputError(f"The gSCR limit must be a positive number, such as 2.5; got {got}.")
    return float(limit)


def _checked(name: str, values: Any, width: int, column: str, device: torch.device) -> Tensor:
    tensor = as_double(name, values, device)
    if tensor.shape[-1:] != (width,):
        raise InputError(
            f"{name} must have shape (..., {width}), a column a {column}; got {tuple(tensor.shape)}."
        )
    if not tensor.isfinite().all():
        raise InputError(f"{name} holds NaN or infinity. Give finite numbers of shape (..., {width}).")
    return tensor


@dataclass(frozen=True)
class Ports:
    """A grid as its units and plants see it, in per unit. Islands without a plant are left out."""

    susceptance: Tensor  # (ports, ports)
    support: Tensor  # (generators, ports): 1/xd at each unit's port
    feed: Tensor  # (plants, ports): 1/base_mva at each plant's port
    island: Tensor  # (ports, islands): membership
    in_service: Tensor  # (generators,)
    inverters: int  # how many ports, the last ones, have a plant

    @property
    def chunk_rows(self) -> int:
        return 1 + _CHUNK_ENTRIES // self.susceptance.numel()

    def ratio(self, on: Tensor, output: Tensor) -> Tensor:
        """(batch,) from (batch, generators) and (batch, plants)."""
        factor, unsupported = self.factor(on)
        weakness = torch.linalg.eigvalsh(self.pencil(self.reduced_root(factor), output))[:, -1]
        fed = output @ self.feed.to(output) > 0
        producing = fed.any(dim=1) & (weakness > 0)
        ratio = torch.where(producing, 1 / torch.where(producing, weakness, 1.0), torch.inf)
        collapsed = (fed & unsupported).any(dim=1) | (on @ self.in_service.to(on) <= 0)
        return torch.where(collapsed, 0.0, ratio)

    def factor(self, on: Tensor) -> tuple[Tensor, Tensor]:
        """The Cholesky factor of Y(u), and which ports lie in an island with no unit on: (batch, ports)."""
        support, island = on @ self.support.to(on), self.island.to(on)
        unsupported = (support @ island) @ island.T < _NO_SUPPORT
        # Grounding such an island keeps Y invertible and does not touch the others.
        admittance = self.susceptance.to(on) + torch.diag_embed(support + unsupported)
        return torch.linalg.cholesky(admittance), unsupported

    def reduced_root(self, factor: Tensor) -> Tensor:
        """R with RᵀR = Y_red⁻¹: the last block of the factor of Y is the factor of Y_red."""
        block = factor[:, -self.inverters :, -self.inverters :]
        return torch.linalg.solve_triangular(block, torch.eye(self.inverters).to(block), upper=False)

    def pencil(self, root: Tensor, output: Tensor) -> Tensor:
        """R·diag(p)·Rᵀ, which is symmetric and has the eigenvalues of the pencil (diag(p), Y_red)."""
        injection = output @ self.feed[:, -self.inverters :].to(output)
        return (root * injection[:, None, :]) @ root.mT


_PORTS: WeakKeyDictionary[Grid, Ports] = WeakKeyDictionary()


def ports_of(grid: Grid) -> Ports:
    if grid not in _PORTS:
        with lasting_tensors():
            _PORTS[grid] = _find_ports(grid)
    return _PORTS[grid]


def _find_ports(grid: Grid) -> Ports:
    units, plants, island = grid.generators, grid.renewables, grid.network.island
    inverter_buses = np.unique(plants.bus[grid.buses.in_service[plants.bus]])
    if not inverter_buses.size or not units.in_service.any():
        raise InputError(f"gSCR needs a renewable plant and a generator in service, and {grid} lacks one.")
    relevant = np.flatnonzero(np.isin(island, island[inverter_buses]))
    unit_buses = np.setdiff1d(np.intersect1d(units.bus[units.in_service], relevant), inverter_buses)
    buses = np.concatenate([unit_buses, inverter_buses])
    susceptance = _kron_reduced(grid.network.bbus, buses, np.setdiff1d(relevant, buses))
    membership = island[buses, None] == np.unique(island[buses])
    # Negative reactances are harmless if their series neighbours outweigh them. Then each island's only
    # direction of zero energy is a common angle, which membership·membershipᵀ lifts.
    if np.linalg.eigvalsh(susceptance + membership @ membership.T).min() <= _NO_SUPPORT:
        raise InputError(
            f"gSCR is not defined for {grid.name}: between its units and plants the network is capacitive. "
            "Check the branches with negative reactance."
        )
    admittance = np.divide(1, units.xd, out=np.zeros(len(units)), where=units.in_service)
    matrices = (
        susceptance,
        (units.bus[:, None] == buses) * admittance[:, None],
        (plants.bus[:, None] == buses) / grid.base_mva,
        membership,
        units.in_service,
    )
    reduced, support, feed, islands, serving = (torch.tensor(x, dtype=torch.float64) for x in matrices)
    return Ports(reduced, support, feed, islands, serving, inverter_buses.size)


def _kron_reduced(matrix: sp.csr_array, kept: np.ndarray, dropped: np.ndarray) -> Floats:
    reduced = matrix[kept][:, kept].toarray()
    if dropped.size:
        coupling = matrix[dropped][:, kept].toarray()
        try:
            reduced -= coupling.T @ splu(sp.csc_array(matrix[dropped][:, dropped])).solve(coupling)
        except RuntimeError:
            raise InputError(
                "gSCR is not defined: positive and negative reactances cancel exactly. Check the branches "
                "with negative reactance."
            ) from None
    return (reduced + reduced.T) / 2
