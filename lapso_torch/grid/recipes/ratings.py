"""Line ratings from simulated flows, tight enough to bind and never so tight as to force shedding.

Every hour is dispatched twice without line limits. The economic dispatch follows the merit order. The
proportional dispatch loads every unit to the same share of its range. No rating is set below a flow of the
proportional dispatch, so that one always fits, and a line is congested by rating it below the flows of the
economic one. Storage stays idle, and each link carries the least that its limits allow.
"""

from collections.abc import Iterator

import numpy as np

from lapso_torch.errors import InputError
from lapso_torch.grid.assign import BusProfiles
from lapso_torch.grid.costs import mean_marginal_cost
from lapso_torch.grid.model import Grid
from lapso_torch.grid.tables import Flags, Floats

_HEADROOM = 1.05
_FLOOR = 0.2  # of the mean rating, so that an idle line is no bottleneck in another dispatch


def simulated_ratings(
    grid: Grid, hourly: BusProfiles, congested: float, hours: float, margin: float
) -> Floats:
    """Compute a rating in MW for each branch.

    Up to a share `congested` of the branches are rated at the flow that the economic dispatch exceeds in a
    share `hours` of the hours. The others get `margin` times their highest flow.
    """
    live = grid.branches.in_service
    if not live.any():
        return grid.branches.rating
    economic, proportional = (np.abs(flows) for flows in _flows(grid, hourly))
    needed = _HEADROOM * proportional.max(axis=0)
    ratings = np.maximum(margin * np.maximum(economic.max(axis=0), proportional.max(axis=0)), needed)
    floor = max(_FLOOR * ratings[live].mean(), 0.1)
    ratings = np.maximum(ratings, floor)

    tight = np.maximum(np.quantile(economic, 1 - hours, axis=0), np.maximum(needed, floor))
    overload = np.where(live, np.maximum(economic - tight, 0).mean(axis=0), 0).round(6)
    # A limit on a radial branch only caps what is behind it, so branches in loops go first.
    ranked = np.lexsort((-overload, _is_radial(grid)))
    chosen = ranked[overload[ranked] > 0][: int(np.ceil(congested * live.sum()))]
    ratings[chosen] = tight[chosen]
    return np.where(live, np.ceil(ratings.round(6) * 10) / 10, grid.branches.rating)


def _is_radial(grid: Grid) -> Flags:
    ptdf, rows = grid.network.ptdf, np.arange(len(grid.branches))
    return np.isclose(ptdf[rows, grid.branches.from_bus] - ptdf[rows, grid.branches.to_bus], 1)


def _fixed_injection(grid: Grid) -> Floats:
    """Return what the network and the links inject at each bus in every hour."""
    links, count = grid.links, len(grid.buses)
    sent = np.clip(0, links.flow_min, links.flow_max) * links.in_service
    received = links.efficiency * sent - links.fixed_loss * links.in_service
    moved = np.bincount(links.to_bus, received, count) - np.bincount(links.from_bus, sent, count)
    return grid.network.fixed_injection + moved


def _flows(grid: Grid, hourly: BusProfiles) -> Iterator[Floats]:
    """Yield the flows, (hours, branches), of the economic dispatch and then of the proportional one."""
    network, ptdf = grid.network, grid.network.ptdf
    economic, proportional, renewable = _dispatches(grid, hourly)
    others = renewable @ ptdf[:, grid.renewables.bus].T - hourly.load @ ptdf[:, grid.loads.bus].T
    others += ptdf @ _fixed_injection(grid) + network.flow_shift
    for output in (economic, proportional):
        yield others + output @ ptdf[:, grid.generators.bus].T


def _dispatches(grid: Grid, hourly: BusProfiles) -> tuple[Floats, Floats, Floats]:
    """Return both dispatches, (hours, generators), and the curtailed output, (hours, plants)."""
    units, island = grid.generators, grid.network.island
    pmin, room = units.pmin * units.in_service, (units.pmax - units.pmin) * units.in_service
    merit_order = np.argsort(mean_marginal_cost(units.columns(), grid.segments.columns()), kind="stable")
    economic, proportional = np.tile(pmin, (2, len(hourly.load), 1))
    renewable = hourly.renewable.copy()
    for label in np.unique(island[grid.buses.in_service]):
        here, plants = (
            merit_order[island[units.bus[merit_order]] == label],
            island[grid.renewables.bus] == label,
        )
        demand = hourly.load[:, island[grid.loads.bus] == label].sum(axis=1)
        above_pmin = demand - _fixed_injection(grid)[island == label].sum() - pmin[here].sum()
        available = renewable[:, plants].sum(axis=1)
        used = np.clip(above_pmin, 0, available)
        renewable[:, plants] *= (used / np.where(available > 0, available, 1))[:, None]
        needed = above_pmin - used
        _check_balance(needed, room[here].sum(), hourly)
        economic[:, here] += np.clip(needed[:, None] - (room[here].cumsum() - room[here]), 0, room[here])
        proportional[:, here] += np.outer(needed, room[here] / (room[here].sum() or 1))
    return economic, proportional, renewable


def _check_balance(needed: Floats, room: float, hourly: BusProfiles) -> None:
    if needed.max() > room + 1e-6:
        raise InputError(
            f"In ratings: At {hourly.index[needed.argmax()]} the load is {needed.max() - room:,.1f} MW "
            "more than can be generated. Lower buses.demand or raise generators.pmax."
        )
    if needed.min() < -1e-6:
        raise InputError(
            f"In ratings: At {hourly.index[needed.argmin()]} the units' minimum output is "
            f"{-needed.min():,.1f} MW more than the load. Lower generators.pmin."
        )
