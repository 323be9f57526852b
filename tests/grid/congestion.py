"""`python -m tests.grid.congestion` dispatches every fifth hour of each built-in grid."""

import torch

from lapso_torch.grid import assign_profiles, load_grid
from lapso_torch.grid.sources import BUILT_IN
from lapso_torch.operations import Dispatch

if __name__ == "__main__":
    for name in BUILT_IN:
        for costs in ("linear", "quadratic"):
            grid = load_grid(name, costs=costs)
            hourly = assign_profiles(grid)
            renewable, load = torch.tensor(hourly.renewable[::5]), torch.tensor(hourly.load[::5])
            plan = Dispatch(grid)(renewable=renewable, load=load)
            binding = (plan.flows.abs() > torch.tensor(grid.network.flow_max) - 1e-6).any(dim=1)
            unserved = plan["shed"].sum(dim=1) + plan["dump"].sum(dim=1) > 1e-6
            print(f"{name:9}{costs:10}a line binds in {binding.double().mean():.0%} of the hours, ", end="")
            print(f"{unserved.sum()} hours shed or dump", flush=True)
