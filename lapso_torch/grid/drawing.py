"""A one-line diagram of a grid. Cases hold no coordinates, so the buses are laid out from the topology."""

from collections import Counter
from typing import TYPE_CHECKING

import numpy as np
from scipy import linalg
from scipy.sparse.csgraph import shortest_path
from scipy.spatial.distance import cdist

from lapso_torch.errors import InputError
from lapso_torch.grid.limits import MAX_DRAWN_BUSES
from lapso_torch.grid.tables import KINDS, Floats

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from lapso_torch.grid.model import Grid

_MOST_LABELS = 130
# Marker, colour, and the direction in which the marker sits beside its bus.
_STYLES = {
    "load": ("v", "#999999", (0, -1)),
    "generator": ("s", "#0072B2", (-1, 0.5)),
    "solar": ("o", "#E69F00", (1, 0.5)),
    "wind": ("^", "#009E73", (0.2, 1.1)),
    "storage": ("D", "#CC79A7", (1.1, -0.8)),
}
_LINK_COLOUR, _IDLE_COLOUR = "#7B3294", "#D55E00"


def draw(grid: "Grid") -> "Figure":
    from matplotlib.figure import Figure

    count = len(grid.buses)
    if count > MAX_DRAWN_BUSES:
        raise InputError(f"A drawing is limited to {MAX_DRAWN_BUSES:,} buses, and this grid has {count:,}.")
    width = float(np.clip(1.3 * np.sqrt(count), 7, 18))
    figure = Figure(figsize=(width, 0.75 * width), layout="constrained")
    axes = figure.add_subplot(aspect="equal")
    axes.set_axis_off()
    axes.set_title(grid.name, parse_math=False)
    positions = bus_layout(grid)
    zoom = min(1.0, 16 / np.sqrt(count))
    _draw_branches(axes, grid, positions, zoom)
    _draw_links(axes, grid, positions, zoom)
    _draw_equipment(axes, figure, grid, positions, zoom)
    if count <= _MOST_LABELS:
        box = {"boxstyle": "round,pad=0.2", "facecolor": "white", "edgecolor": "#333333", "linewidth": 0.6}
        for (x, y), number in zip(positions, grid.buses.number, strict=True):
            axes.text(x, y, str(number), ha="center", va="center", fontsize=7, bbox=box, zorder=4)
    else:
        axes.scatter(positions[:, 0], positions[:, 1], s=8 * zoom**2, color="#333333", zorder=4)
    axes.update_datalim(np.concatenate([positions - 0.3, positions + 0.3]))
    axes.autoscale_view()
    caption = "marker area follows MW; line width follows the rating"
    legend = figure.legend(
        loc="outside lower center", ncols=5 if width < 12 else 9, frameon=False, title=caption
    )
    for handle in legend.legend_handles:
        if handle is not None and hasattr(handle, "set_sizes"):
            handle.set_sizes([60])
    return figure


def bus_layout(grid: "Grid") -> Floats:
    """Position the buses, (buses, 2), by stress majorization on the number of branches between them."""
    count = len(grid.buses)
    if count < 3:
        return np.column_stack([np.arange(count), np.zeros(count)])
    joined = np.zeros((count, count), dtype=bool)
    joined[grid.branches.from_bus, grid.branches.to_bus] = True
    # A link within an island is drawn across it, and would only fold the island's shape.
    links, island = grid.links, grid.network.island
    between = island[links.from_bus] != island[links.to_bus]
    joined[links.from_bus[between], links.to_bus[between]] = True
    hops = shortest_path(joined, directed=False, unweighted=True)
    hops[np.isinf(hops)] = hops[np.isfinite(hops)].max() + 1
    squared = hops**2
    centred = squared - squared.mean(axis=0) - squared.mean(axis=1)[:, None] + squared.mean()
    spread, axes = linalg.eigh(-centred / 2, subset_by_index=(count - 2, count - 1))
    positions = (axes * np.sqrt(np.abs(spread)))[:, ::-1]
    positions += np.random.default_rng(0).normal(
        scale=0.05, size=positions.shape
    )  # parts buses that look alike

    weight = np.divide(1, squared, out=np.zeros_like(squared), where=squared > 0)
    solver = linalg.inv(np.diag(weight.sum(axis=1)) - weight + 1 / count)
    for _ in range(150 if count <= 500 else 40):
        attraction = weight * hops / np.maximum(cdist(positions, positions), 1e-9)
        positions = solver @ (attraction.sum(axis=1)[:, None] * positions - attraction @ positions)
    return positions


def _draw_branches(axes: "Axes", grid: "Grid", positions: Floats, zoom: float) -> None:
    from matplotlib.collections import LineCollection

    branches = grid.branches
    ends = np.stack([positions[branches.from_bus], positions[branches.to_bus]], axis=1)
    rated = np.isfinite(branches.rating) & branches.in_service
    share = np.where(rated, branches.rating, 0) / branches.rating[rated].max(initial=1e-9)
    widths = zoom * np.where(rated, 0.5 + 2.5 * np.sqrt(share), 1)
    groups = [
        (rated, "rated branch", "solid", "#555555"),
        (branches.in_service & ~rated, "unrated branch", "solid", "#AAAAAA"),
        (~branches.in_service, "out of service", "dotted", _IDLE_COLOUR),
    ]
    for rows, label, style, colour in groups:
        if rows.any():
            lines = LineCollection(list(ends[rows]), linewidths=widths[rows], linestyles=style, colors=colour)
            lines.set(label=label, zorder=1)
            axes.add_collection(lines)


def _draw_links(axes: "Axes", grid: "Grid", positions: Floats, zoom: float) -> None:
    """Draw each link as an arc, which hides no branch, with a head at each end that it delivers to."""
    from matplotlib.patches import FancyArrowPatch

    links, gap = grid.links, 8 if len(positions) <= _MOST_LABELS else 2 * zoom
    earlier: Counter[tuple[int, int]] = Counter()
    for row, (start, end) in enumerate(zip(links.from_bus, links.to_bus, strict=True)):
        earlier[start, end] += 1
        heads = "<|" * bool(links.flow_min[row] < 0) + "-" + "|>" * bool(links.flow_max[row] > 0)
        live = links.in_service[row]
        arc = FancyArrowPatch(
            tuple(positions[start]),
            tuple(positions[end]),
            arrowstyle=heads if live else "-",
            connectionstyle=f"arc3,rad={0.1 + 0.1 * earlier[start, end]}",
            mutation_scale=13 * zoom,
            shrinkA=gap,
            shrinkB=gap,
        )
        colour, style = (_LINK_COLOUR, "solid") if live else (_IDLE_COLOUR, "dotted")
        arc.set(color=colour, linestyle=style, linewidth=1.5 * zoom, zorder=2)
        axes.add_patch(arc)
    if links.in_service.any():
        axes.plot([], [], color=_LINK_COLOUR, linewidth=1.5, label="link")
    if not links.in_service.all() and grid.branches.in_service.all():
        axes.plot([], [], color=_IDLE_COLOUR, linestyle="dotted", label="out of service")


def _draw_equipment(axes: "Axes", figure: "Figure", grid: "Grid", positions: Floats, zoom: float) -> None:
    from matplotlib.transforms import offset_copy

    units, plants, storage = grid.generators, grid.renewables, grid.storage
    # The most that a unit can give in an hour, which is finite even where its power is unlimited.
    discharge = np.minimum(storage.discharge_max, storage.capacity + storage.inflow)
    sites = {
        "load": (grid.loads.bus, grid.loads.demand),
        "generator": (units.bus, units.pmax * units.in_service),
        **{kind: (plants.bus, plants.capacity * (plants.kind == kind)) for kind in KINDS},
        "storage": (storage.bus, discharge * storage.in_service),
    }
    totals = {label: np.bincount(bus, size, len(positions)) for label, (bus, size) in sites.items()}
    largest = max(total.max() for total in totals.values())
    distance = 12 if len(positions) <= _MOST_LABELS else 6 * zoom
    for label, total in totals.items():
        marker, colour, (right, up) = _STYLES[label]
        if (there := total > 0).any():
            beside = offset_copy(axes.transData, figure, distance * right, distance * up, units="points")
            area = zoom**2 * (12 + 220 * total[there] / largest)
            x, y = positions[there].T
            axes.scatter(x, y, area, colour, marker=marker, label=label, transform=beside, zorder=3)
