"""The grid, time series and cost that a `train` config describes."""

import hashlib
import json
from dataclasses import dataclass

import pandas as pd

from lapso_torch.grid import Grid
from lapso_torch.grid.costs import mean_marginal_cost
from lapso_torch.operations import Reserves
from lapso_torch.profiles import rts_gmlc_profiles
from lapso_torch.studies.reading import describe_history, read_history
from lapso_torch.studies.train.config import Operation, TrainConfig
from lapso_torch.studies.train.regimes import describe_regime, operated_chain
from lapso_torch.training import ForecastTask, RealizedCost, Targets, forecast_task


@dataclass(frozen=True, eq=False)
class Setting:
    """A config with the grid and the time series that it names. `table` is None for the default profiles."""

    config: TrainConfig
    grid: Grid
    table: pd.DataFrame | None

    @classmethod
    def read(cls, config: TrainConfig) -> "Setting":
        grid = _with_redispatch_terms(config.operation.operated_grid(config.grid), config.operation)
        if config.regime.stability and config.regime.stability.xd:
            grid = grid.with_generators(xd=config.regime.stability.xd)
        return cls(*read_history(config, grid))

    @property
    def series(self) -> pd.DataFrame:
        """The table, or the grid's own profiles, or the embedded year."""
        table = self.grid.profiles if self.table is None else self.table
        return rts_gmlc_profiles() if table is None else table

    @property
    def reserves(self) -> Reserves | None:
        """The `Reserves` whose requirements a forecaster sets, or None."""
        if not self.config.operation.forecasts_reserves:
            return None
        return next(
            part for part in self.config.operation.components(self.grid) if isinstance(part, Reserves)
        )

    def with_reserves(self, sites: Targets) -> Targets:
        """Add to `sites` any reserve requirements that their forecaster has to set."""
        return sites if self.reserves is None else sites.with_reserves(self.grid, self.reserves.zones)

    def task(self, *, reserves: bool = False) -> ForecastTask:
        """Build the samples. With `reserves`, the targets include any reserve requirements."""
        return forecast_task(
            self.grid,
            self.table,
            targets=self.config.targets,
            horizon=self.config.operation.horizon,
            features=dict(self.config.features),
            split=dict(self.config.split),
            reserves=self.reserves if reserves else None,
        )

    def cost(self, targets: Targets) -> RealizedCost:
        return RealizedCost(operated_chain(self.grid, self.config.operation, self.config.regime), targets)

    def fingerprint(self, task: ForecastTask) -> str:
        """Hash what the config only names, so that a run is not resumed on other data."""
        digest = hashlib.sha256(json.dumps(self.grid.to_dict()).encode())
        for tensor in (task.x, *task.y):
            digest.update(tensor.float().numpy().tobytes())
        if (rule := self.config.regime.stability) and rule.assessor:
            digest.update(rule.assessor.read_bytes())
        return digest.hexdigest()

    def describe(self, targets: Targets) -> list[str]:
        """Return lines that say what is being operated and forecast."""
        grid, operation = self.grid, self.config.operation
        running = grid.generators.in_service & (operation.commitment or 1)
        state = "in service" if self.config.regime.unit_commitment else "on"
        counts = {kind: targets.kinds.count(kind) for kind in targets.sites.kinds}
        sites = [f"{kind} at {count} site{'s' * (count != 1)}" for kind, count in counts.items()]
        if zones := targets.zones:
            sites.append(f"reserve requirements in {zones} zone{'s' * (zones > 1)}")
        others = set(map(str, grid.renewables.kind)) | {"load"}
        default_data = "the embedded RTS-GMLC year" if grid.profiles is None else self.config.grid
        known = " and ".join(sorted(others - set(counts)))
        return [
            f"Grid      {grid.name}: {len(grid.buses)} buses, "
            f"{running.sum()} of {len(running)} generators {state}, "
            f"line limits {'on' if operation.line_limits else 'off'}"
            + (f", {operation.horizon} hours at a time" if operation.horizon > 1 else ""),
            *operation.describe_components(grid),
            *describe_regime(self.config.regime),
            f"Data      {describe_history(self.config) or default_data}",
            f"Forecast  {', '.join(sites)}" + (f"; {known} taken as known" if known else ""),
        ]


def _with_redispatch_terms(grid: Grid, operation: Operation) -> Grid:
    if operation.redispatch_premium is not None:
        fuel = mean_marginal_cost(grid.generators.columns(), grid.segments.columns()).clip(min=0)
        premium = operation.redispatch_premium * fuel
        grid = grid.with_generators(c_up=premium, c_down=premium)
    if operation.redispatch_limit is not None:
        limit = operation.redispatch_limit * grid.generators.pmax.clip(min=0)
        grid = grid.with_generators(up_max=limit, down_max=limit)
    return grid
