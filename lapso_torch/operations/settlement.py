"""What dispatch followed by redispatch costs."""

from collections.abc import Collection

import numpy as np
import torch
from torch import Tensor

from lapso_torch.errors import InputError
from lapso_torch.layers.flat import Flat
from lapso_torch.layers.inputs import Inputs, as_double
from lapso_torch.operations.dispatch import Dispatch
from lapso_torch.operations.figures import figures_of, forecast_limits
from lapso_torch.operations.fused import Terms
from lapso_torch.operations.grid_solution import final_output
from lapso_torch.operations.redispatch import Redispatch
from lapso_torch.operations.stage import units_on


class GridSettlement:
    """The plan's generation is paid, and all of redispatch. The plan's shed, curtail and dump are not."""

    def __init__(self, dp: Dispatch, rd: Redispatch) -> None:
        self.dp, self.rd = dp, rd
        for table in ("generators", "renewables", "loads"):
            counts = [len(getattr(stage.grid, table)) for stage in (dp, rd)]
            if counts[0] != counts[1]:
                raise InputError(
                    f"Dispatch has {counts[0]} {table} and Redispatch {counts[1]}. Use one grid."
                )
        if not np.array_equal(dp.grid.segments.slope, rd.grid.segments.slope):
            raise InputError("Dispatch and Redispatch have different piecewise-linear costs. Use one grid.")
        if dp.horizon != rd.horizon:
            raise InputError(
                f"Dispatch has horizon={dp.horizon} and Redispatch {rd.horizon}. Give both the same."
            )
        if np.any(
            (dp.commitment > rd.commitment)
            | ((dp.commitment < rd.commitment) & (rd.grid.generators.pmin > 0))
        ):
            raise InputError("Dispatch and Redispatch commit different units. Give both the same commitment.")

    def terms(self, forecast: Collection[str]) -> Terms:
        """The settlement as plain numbers, for forecasts of these names."""
        dp, rd = self.dp.grid, self.rd.grid
        # The plan's piecewise-linear cost is paid and then taken off again, so both can be left out.
        defaults = {"load": dp.loads.demand}, {"load": rd.loads.demand, "planned_fuel": 0.0}
        clamps = {name: ends for name, ends in forecast_limits(dp).items() if name in forecast}
        return Terms(clamps, defaults, {"pg": (dp.generators.c1, dp.generators.c2)})

    def clamped(self, forecast: Inputs, device: torch.device) -> Inputs:
        figures = figures_of(self.dp.grid, device)
        return {name: figures.clamped(name, as_double(name, part, device)) for name, part in forecast.items()}

    def generation(self, plan: Flat) -> Tensor:
        """What the plan's generation costs, for each sample."""
        device = plan.primal.device
        hourly = figures_of(self.dp.grid, device).generation_cost(plan["pg"], units_on(self.dp, plan, device))
        return self._over_horizon(hourly)

    def breakdown(self, plan: Flat, outcome: Flat) -> dict[str, Tensor]:
        grid, units, device = self.rd.grid, self.rd.grid.generators, outcome.primal.device
        figures, on = figures_of(grid, device), units_on(self.rd, outcome, device)
        pg, output = outcome["pg"], final_output(outcome)
        prices = {
            "up": units.c_up,
            "down": units.c_down,
            "store": units.c_store,
            "shed": grid.loads.c_shed,
            "curtail": grid.renewables.c_curtail,
        }
        hourly = {"fuel_change": figures.generation_cost(output, on) - figures.generation_cost(pg, on)}
        hourly |= {name: outcome[name] @ figures.tensor(price) for name, price in prices.items()}
        parts = {name: self._over_horizon(part) for name, part in hourly.items()}
        return {"generation": self.generation(plan).expand(outcome.batch), **parts}

    def _over_horizon(self, hourly: Tensor) -> Tensor:
        return hourly.sum(-1) if self.dp.horizon > 1 else hourly
