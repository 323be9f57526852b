"""The grid, time series and cost that a `train` config describes."""

import hashlib
import json
from dataclasses import dataclass

import pandas as pd

from lapso_torch.grid import Grid
from lapso_torch.profiles import rts_gmlc_profiles
from lapso_torch.studies.reading import describe_history, read_history
from lapso_torch.studies.train.config import TrainConfig
from lapso_torch.studies.train.regimes import describe_regime, operated_chain
from lapso_torch.training import ForecastTask, RealizedCost, Targets, forecast_task


@dataclass(frozen=True, eq=False)
class Setting:
    """`table` is None for the grid's default profiles."""

    config: TrainConfig
    grid: Grid
    table: pd.DataFrame | None

    @classmethod
    def read(cls, config: TrainConfig) -> "Setting":
        grid = config.operation.operated_grid(config.grid)
        if config.regime.stability and config.regime.stability.xd:
            grid = grid.with_generators(xd=config.regime.stability.xd)
        return cls(*read_history(config, grid))

    @property
    def series(self) -> pd.DataFrame:
        """The table, or the grid's own profiles, or the embedded year."""
        table = self.grid.profiles if self.table is None else self.table
        return rts_gmlc_profiles() if table is None else table

    def task(self) -> ForecastTask:
        return forecast_task(
            self.grid,
            self.table,
            targets=self.config.targets,
            horizon=self.config.operation.horizon,
            features=dict(self.config.features),
            split=dict(self.config.split),
        )

    def cost(self, targets: Targets) -> RealizedCost:
        return RealizedCost(operated_chain(self.grid, self.config.operation, self.config.regime), targets)

    def fingerprint(self, task: ForecastTask) -> str:
        """A digest of what the config only names, so that a run is not resumed on other data."""
        digest = hashlib.sha256(json.dumps(self.grid.to_dict()).encode())
        for tensor in (task.x, *task.y):
            digest.update(tensor.float().numpy().tobytes())
        if (rule := self.config.regime.stability) and rule.assessor:
            digest.update(rule.assessor.read_bytes())
        return digest.hexdigest()

    def describe(self, targets: Targets) -> list[str]:
        """Lines that say what is being operated and forecast."""
        grid, operation = self.grid, self.config.operation
        running = grid.generators.in_service & (operation.commitment or 1)
        state = "in service" if self.config.regime.unit_commitment else "on"
        counts = {kind: targets.kinds.count(kind) for kind in targets.kinds}
        sites = [f"{kind} at {count} site{'s' * (count != 1)}" for kind, count in counts.items()]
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
