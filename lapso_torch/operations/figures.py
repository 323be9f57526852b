"""A grid's figures as tensors, and what is computed from them outside the solver."""

from functools import cached_property
from typing import Any
from weakref import WeakKeyDictionary, proxy

import numpy as np
import torch
from torch import Tensor

from lapso_torch.grid import Grid
from lapso_torch.modes import lasting_tensors


def forecast_limits(grid: Grid) -> dict[str, tuple[np.ndarray, np.ndarray]]:
    """What a forecast is clamped to: output within [0, capacity], and load not negative."""
    highest = {"renewable": grid.renewables.capacity, "load": np.full(len(grid.loads), np.inf)}
    return {name: (np.zeros(len(end)), end) for name, end in highest.items()}


class Figures:
    """Float64 tensors on one device. They are no buffers, so `.float()` and checkpoints leave them alone."""

    def __init__(self, grid: Grid, device: torch.device) -> None:
        self._grid, self._device = proxy(grid), device
        units, segments = grid.generators, grid.segments
        self.pmin, self.pmax, self.c1, self.c2 = map(
            self.tensor, (units.pmin, units.pmax, units.c1, units.c2)
        )
        self.demand = self.tensor(grid.loads.demand)
        self.forecast_limits = {
            name: (self.tensor(lowest), self.tensor(highest))
            for name, (lowest, highest) in forecast_limits(grid).items()
        }
        self.no_output = self.tensor(np.zeros(len(grid.renewables)))
        self.in_service = self.tensor(units.in_service.astype(float))
        self._quadratic, self._piecewise = bool(units.c2.any()), bool(len(segments))
        self._slope, self._intercept = self.tensor(segments.slope), self.tensor(segments.intercept)
        self._segment_unit = self.tensor(segments.generator)
        # Each unit's segments in a row, the short rows filled up with their last.
        owned = [np.flatnonzero(segments.generator == unit) for unit in np.unique(segments.generator)]
        longest = max(map(len, owned), default=1)
        rows = [np.pad(row, (0, longest - len(row)), mode="edge") for row in owned]
        self._segment_table = self.tensor(np.array(rows, dtype=np.int64).reshape(-1, longest))

    def tensor(self, values: Any) -> Tensor:
        with lasting_tensors():
            return torch.tensor(values, device=self._device)

    def clamped(self, name: str, forecast: Tensor) -> Tensor:
        """Clamping would broadcast a wrong shape and hide an infinite value, so those pass, to be refused."""
        if name not in self.forecast_limits:
            return forecast
        lowest, highest = self.forecast_limits[name]
        if forecast.shape[-1:] != lowest.shape:
            return forecast
        return torch.where(forecast.isinf(), forecast, forecast.clamp(lowest, highest))

    def generation_cost(self, output: Tensor, on: Tensor) -> Tensor:
        """Σ C(output) over the last axis, without no-load costs."""
        cost = output @ self.c1
        if self._quadratic:
            cost = cost + output.square() @ self.c2
        return cost + self.piecewise_cost(output, on) if self._piecewise else cost

    def piecewise_cost(self, output: Tensor, on: Tensor) -> Tensor:
        lines = output[..., self._segment_unit] * self._slope + on[..., self._segment_unit] * self._intercept
        return lines[..., self._segment_table].amax(-1).sum(-1)

    def flows(self, generation: Tensor, renewable: Tensor, load: Tensor) -> Tensor:
        by_generator, by_plant, by_load, fixed = self._flow_factors
        return generation @ by_generator + renewable @ by_plant - load @ by_load + fixed

    @cached_property
    def _flow_factors(self) -> list[Tensor]:
        grid, network = self._grid, self._grid.network
        factors = [network.ptdf.T[table.bus] for table in (grid.generators, grid.renewables, grid.loads)]
        return [
            *map(self.tensor, factors),
            self.tensor(network.ptdf @ network.fixed_injection + network.flow_shift),
        ]


_made: WeakKeyDictionary[Grid, dict[torch.device, Figures]] = WeakKeyDictionary()


def figures_of(grid: Grid, device: torch.device) -> Figures:
    """Made once for each grid and device."""
    by_device = _made.setdefault(grid, {})
    if device not in by_device:
        by_device[device] = Figures(grid, device)
    return by_device[device]
