"""The config keys under `operation` that add components to the model. docs/components.md describes each."""

from typing import TYPE_CHECKING, Literal

import numpy as np
from pydantic import NonNegativeFloat, NonNegativeInt, PositiveFloat

from lapso_torch.grid import Grid, load_grid
from lapso_torch.grid.costs import mean_marginal_cost
from lapso_torch.studies.config import Section, Share

if TYPE_CHECKING:
    from lapso_torch.operations import Component

Prices = NonNegativeFloat | list[NonNegativeFloat]


class ReserveKeys(Section):
    price_up: Prices
    price_down: Prices
    prices: Literal["absolute", "share_of_fuel_cost"] = "absolute"
    shortfall: Prices | None = None
    zones: Literal["area"] | list[int] | list[str] | None = None
    load_share: tuple[Share, Share] | None = None


class ContingencyKeys(Section):
    branches: list[NonNegativeInt] | None = None
    rating_factor: PositiveFloat = 1.0
    overload: Prices | None = None


class ComponentKeys(Section):
    """The keys that every study has under `operation`."""

    renewable_scale: PositiveFloat = 1.0
    costs: Literal["linear", "quadratic"] | None = None
    line_limits: bool = True
    reserves: ReserveKeys | None = None
    contingencies: ContingencyKeys | None = None
    overload: Prices | None = None
    storage: Literal["keep_schedule", "reoptimize", "unused"] = "keep_schedule"
    links: bool = True

    @property
    def forecasts_reserves(self) -> bool:
        """Whether dispatch needs `reserve_up` and `reserve_down` from the forecaster."""
        return self.reserves is not None and self.reserves.load_share is None

    def operated_grid(self, source: str) -> Grid:
        """Load the grid `source`, and apply the keys that change it."""
        grid = load_grid(source, costs=self.costs).scale_renewables(self.renewable_scale)
        if self.storage == "unused" and len(grid.storage):
            grid = grid.with_storage(in_service=False)
        return grid.with_links(in_service=False) if len(grid.links) and not self.links else grid

    def components(self, grid: Grid) -> list["Component"]:
        # Only now, so that an error in a config is reported without the wait for torch and cvxpy.
        from lapso_torch.operations import Contingencies, Overload, Reserves, Storage
        from lapso_torch.operations.arguments import one_each

        parts: list[Component] = []
        if keys := self.reserves:
            unit = np.ones(len(grid.generators))
            if keys.prices == "share_of_fuel_cost":
                unit = mean_marginal_cost(grid.generators.columns(), grid.segments.columns()).clip(min=0)
            up, down = (
                one_each(f"operation.reserves.{key}", np.array(getattr(keys, key)), len(unit), "generator")
                * unit
                for key in ("price_up", "price_down")
            )
            c_shed = grid.loads.c_shed if len(grid.loads) else grid.buses.c_shed
            parts.append(
                Reserves(
                    grid.buses.area if keys.zones == "area" else keys.zones,
                    price_up=up,
                    price_down=down,
                    shortfall=c_shed.min() / 2 if keys.shortfall is None else keys.shortfall,
                    load_share=keys.load_share,
                )
            )
        if self.contingencies:
            parts.append(Contingencies(**self.contingencies.model_dump()))
        if self.overload is not None:
            parts.append(Overload(self.overload))
        return [*parts, Storage(reoptimize=True)] if self.storage == "reoptimize" else parts

    def describe_components(self, grid: Grid) -> list[str]:
        """Return a line that names what the model has beyond generators, loads and lines, if anything."""
        counts = {"storage units": grid.storage.in_service.sum(), "links": grid.links.in_service.sum()}
        chosen = {
            "reserves": self.reserves,
            "N-1 security": self.contingencies,
            "soft ratings": self.overload,
        }
        names = [name for name, keys in chosen.items() if keys is not None]
        names += [f"{name}: {count}" for name, count in counts.items() if count]
        if self.storage == "reoptimize":
            names.append("storage re-optimized with knowledge of the later hours")
        return [f"Model     {', '.join(names)}"] if names else []
