"""What dispatch followed by redispatch costs."""

from collections.abc import Collection
from typing import Any

import numpy as np
import torch
from torch import Tensor

from lapso_torch.errors import InputError
from lapso_torch.layers.inputs import as_double
from lapso_torch.layers.solution import Flat
from lapso_torch.operations.fused import Terms
from lapso_torch.operations.stages import Dispatch, Redispatch


class GridSettlement:
    """The plan's generation is paid, and all of redispatch. The plan's shed, curtail and dump are not."""

    def __init__(self, dp: Dispatch, rd: Redispatch) -> None:
        self._dp, self._rd = dp, rd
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
        dp, rd = self._dp.grid, self._rd.grid
        ranges = {"renewable": (0.0, dp.renewables.capacity), "load": (0.0, np.inf)}
        # The plan's piecewise-linear cost is paid and then taken off again, so both can be left out.
        defaults = {"load": dp.loads.demand}, {"load": rd.loads.demand, "planned_fuel": 0.0}
        clamps = {name: ends for name, ends in ranges.items() if name in forecast}
        return Terms(clamps, defaults, {"pg": (dp.generators.c1, dp.generators.c2)})

    def clamped(self, forecast: dict[str, Any], device: torch.device) -> dict[str, Any]:
        """Output within [0, capacity], and load not negative."""
        figures, result = self._dp._figures(device), dict(forecast)
        for name, value in forecast.items():
            value = as_double(name, value, device)
            # Clamping would broadcast a wrong shape and hide an infinite value, which the layer reports.
            if name == "renewable" and value.shape[-1:] == figures.capacity.shape:
                result[name] = _clamp_finite(value, figures.no_output, figures.capacity)
            elif name == "load":
                result[name] = _clamp_finite(value, value.new_zeros(()), None)
        return result

    def realized_cost(self, plan: Flat, outcome: Flat) -> Tensor:
        return self._generation(plan) + self._rd._solution(outcome, torch.float64).objective

    def breakdown(self, plan: Flat, outcome: Flat) -> dict[str, Tensor]:
        grid, solution = self._rd.grid, self._rd._solution(outcome, torch.float64)
        figures, units = self._rd._figures(outcome.primal.device), grid.generators
        pg, on = solution._value("pg"), solution._commitment()
        output = pg + solution["up"] - solution["down"]
        prices = {
            "up": units.c_up,
            "down": units.c_down,
            "store": units.c_store,
            "shed": grid.loads.c_shed,
            "curtail": grid.renewables.c_curtail,
        }
        hourly = {"fuel_change": figures.generation_cost(output, on) - figures.generation_cost(pg, on)}
        hourly |= {name: solution[name] @ figures.tensor(price) for name, price in prices.items()}
        parts = {name: self._over_horizon(part) for name, part in hourly.items()}
        return {"generation": self._generation(plan).expand(outcome.batch), **parts}

    def _generation(self, plan: Flat) -> Tensor:
        solution = self._dp._solution(plan, torch.float64)
        figures = self._dp._figures(plan.primal.device)
        return self._over_horizon(figures.generation_cost(solution["pg"], solution._commitment()))

    def _over_horizon(self, hourly: Tensor) -> Tensor:
        return hourly.sum(-1) if self._dp.horizon > 1 else hourly


def _clamp_finite(value: Tensor, lowest: Tensor, highest: Tensor | None) -> Tensor:
    return torch.where(value.isinf(), value, value.clamp(lowest, highest))
