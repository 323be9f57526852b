"""What a forecaster's outputs are: the series that it predicts, and any reserve requirements."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor
from torch.nn.functional import pad

from lapso_torch.errors import InputError, unknown_name
from lapso_torch.grid import Grid
from lapso_torch.operations import Actuals
from lapso_torch.operations.arguments import by_name
from lapso_torch.operations.components.series import forecast_limits

KINDS = ("solar", "wind", "load")
REQUIREMENTS = ("reserve_up", "reserve_down")


@dataclass(frozen=True)
class Targets:
    """The columns of a prediction: the chosen plants in the grid's order, then every load if chosen.

    Whatever is not predicted counts as known: dispatch is given its actual value. After `with_reserves`, each
    zone's upward requirement follows those sites, and then each zone's downward requirement.

    Attributes:
        names: each column's name, such as `solar_5` or `reserve_up`.
        kinds: each column's kind: "solar", "wind", "load", "reserve_up" or "reserve_down".
        plants: the rows of `grid.renewables` behind the first columns.
        capacity: each column's upper limit in MW; infinite for a load or a requirement.
        zone_of_site: with reserves, the position of each site's zone among the requirements.

    Examples:
        >>> import lapso_torch as lt
        >>> from lapso_torch.training import Targets
        >>> grid = lt.load_grid("ieee14")
        >>> Targets.of(grid, "solar").with_reserves(grid).names
        ('solar_5', 'solar_11', 'solar_13', 'solar_14', 'reserve_up', 'reserve_down')
    """

    names: tuple[str, ...]
    kinds: tuple[str, ...]
    plants: tuple[int, ...]
    capacity: tuple[float, ...]
    zone_of_site: tuple[int, ...] = ()

    @classmethod
    def of(cls, grid: Grid, kinds: str | Sequence[str] | None = None) -> "Targets":
        """Choose a grid's sites by their kind.

        Args:
            grid: the grid whose plants and loads are forecast.
            kinds: any of "solar", "wind" and "load". By default every plant, or the loads if there is none.

        Returns:
            The targets, without reserve requirements.

        Raises:
            InputError: if a kind is unknown, or the grid has no site of it.
        """
        present = [*map(str, grid.renewables.kind), *["load"] * len(grid.loads)]
        if kinds is None:
            kinds = present[: len(grid.renewables)] or ["load"]
        wanted = [kinds] if isinstance(kinds, str) else list(kinds)
        if not wanted:
            raise InputError(f"There is nothing to forecast. Name at least one of {', '.join(KINDS)}.")
        for kind in wanted:
            if kind not in KINDS:
                raise InputError(unknown_name("target", kind, KINDS))
            if kind not in present:
                raise InputError(
                    f"The grid {grid.name!r} has no {kind} to forecast, only "
                    f"{' and '.join(dict.fromkeys(present)) or 'generators'}. Choose among those, or add "
                    "plants to the grid with a recipe."
                )
        names = grid.plant_names + grid.load_names
        limits = forecast_limits(grid)
        capacity = [*limits["renewable"][1].tolist(), *limits["load"][1].tolist()]
        rows = [row for row, kind in enumerate(present) if kind in wanted]
        return cls(
            names=tuple(names[row] for row in rows),
            kinds=tuple(present[row] for row in rows),
            plants=tuple(row for row in rows if present[row] != "load"),
            capacity=tuple(capacity[row] for row in rows),
        )

    def with_reserves(self, grid: Grid, zones: ArrayLike | None = None) -> "Targets":
        """Add the reserve requirements of `Reserves(zones)`.

        Args:
            grid: the grid that these targets are of.
            zones: a label for each bus. By default there is one zone.

        Returns:
            These sites, followed by each zone's upward and then each zone's downward requirement.

        Raises:
            InputError: if there is not one label for each bus.
        """
        given = np.zeros(len(grid.buses), int) if zones is None else np.asarray(zones)
        if given.shape != (len(grid.buses),):
            raise InputError(
                f"zones needs a label for each of the {len(grid.buses)} buses, but has shape {given.shape}."
            )
        labels, zone_of_bus = np.unique(given, return_inverse=True)
        suffixes = [f"_{label}" for label in labels] if len(labels) > 1 else [""]
        sites = self.sites
        buses = [*grid.renewables.bus[list(self.plants)], *(grid.loads.bus if self.has_load else ())]
        return replace(
            sites,
            names=(*sites.names, *(kind + suffix for kind in REQUIREMENTS for suffix in suffixes)),
            kinds=(*sites.kinds, *(kind for kind in REQUIREMENTS for _ in labels)),
            capacity=sites.capacity + (np.inf,) * 2 * len(labels),
            zone_of_site=tuple(zone_of_bus[buses].tolist()),
        )

    @cached_property
    def zones(self) -> int:
        """The number of reserve zones, which is 0 without reserves."""
        return self.kinds.count(REQUIREMENTS[0])

    @cached_property
    def sites(self) -> "Targets":
        """The plants and loads alone, without any requirement."""
        count = len(self) - 2 * self.zones
        return Targets(self.names[:count], self.kinds[:count], self.plants, self.capacity[:count])

    def net_by_zone(self) -> Tensor:
        """Build the matrix that turns MW at the sites into each zone's output less its load.

        Returns:
            (sites, zones), with 1 for a plant and -1 for a load in the column of its zone.
        """
        matrix = torch.zeros(len(self.sites), self.zones)
        for site, zone in enumerate(self.zone_of_site):
            matrix[site, zone] = -1 if self.kinds[site] == "load" else 1
        return matrix

    def __len__(self) -> int:
        return len(self.names)

    @cached_property
    def has_load(self) -> bool:
        """Whether load is forecast."""
        return "load" in self.kinds

    def select(self, y: Actuals) -> Tensor:
        """Take the perfect prediction from an outcome.

        Args:
            y: the actual output and load in MW.

        Returns:
            The actual MW of the sites, and zero for any reserve requirement, (..., targets).
        """
        _check_actuals(y)
        plants = y.renewable if len(self.plants) == y.renewable.shape[-1] else y.renewable[..., self.plants]
        sites = torch.cat([plants, y.load], -1) if self.has_load else plants
        return pad(sites, (0, 2 * self.zones)) if self.zones else sites

    def clamp(self, prediction: Tensor) -> Tensor:
        """Limit a prediction as dispatch does.

        Args:
            prediction: MW, (..., targets).

        Returns:
            The prediction between zero and capacity. An infinite value stays, so that the solver refuses it.
        """
        clamped = prediction.clamp(min=0).clamp(max=prediction.new_tensor(self.capacity))
        return torch.where(prediction.isinf(), prediction, clamped)

    def place(self, prediction: Tensor, y: Actuals) -> Tensor | Actuals | dict[str, Tensor]:
        """Turn a prediction into the forecast that a `DecisionChain` takes.

        Args:
            prediction: MW, (..., targets).
            y: the outcome, which supplies the sites that are not forecast.

        Returns:
            Every plant's MW; `Actuals` if load is forecast too; or, with reserves, a dict of dispatch's
            inputs.
        """
        self.check(prediction, y)
        prediction = prediction.to(y.load.dtype)
        if self.zones:
            sites, *requirements = prediction.split([len(self.sites), self.zones, self.zones], -1)
            placed = by_name(self.sites.place(sites, y), "renewable")
            return placed | dict(zip(REQUIREMENTS, requirements, strict=True))
        renewable = prediction[..., : len(self.plants)]
        if len(self.plants) < y.renewable.shape[-1]:
            rows = torch.tensor(self.plants, dtype=torch.long, device=prediction.device)
            renewable = y.renewable.index_copy(-1, rows, renewable)
        if not self.has_load:
            return renewable
        return Actuals(renewable, self.clamp(prediction)[..., len(self.plants) :])

    def outcome(self, values: Tensor, y: Actuals) -> Actuals:
        """Build the outcome in which the sites have other values.

        Args:
            values: MW, (..., sites).
            y: the outcome that supplies the sites that are not forecast.

        Returns:
            `y`, with `values` at the sites.
        """
        placed = by_name(self.sites.place(values, y), "renewable")
        return Actuals(placed["renewable"], placed.get("load", y.load))

    def check(self, prediction: Tensor, y: Actuals) -> None:
        """Refuse a prediction that would otherwise broadcast against the outcome.

        Args:
            prediction: MW, (..., targets).
            y: the outcome, with the same leading axes.

        Raises:
            InputError: if the shapes do not agree, or `y` is not `Actuals`.
        """
        _check_actuals(y)
        expected = (*y.load.shape[:-1], len(self))
        if prediction.shape != expected:
            raise InputError(
                f"The prediction must be shaped {expected}, with a column for each of the targets from "
                f"{self.names[0]} to {self.names[-1]}, but is {tuple(prediction.shape)}."
            )


def _check_actuals(y: object) -> None:
    if not isinstance(y, Actuals):
        raise InputError(
            f"y must be Actuals(renewable, load), as a task's samples are, not {type(y).__name__}."
        )
