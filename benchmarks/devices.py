"""Counts the operations and waits of the torch back end, which decide its speed on a GPU. Needs no GPU.

python -m benchmarks.devices [--baseline FOLDER]
"""

import argparse
import json
import os
import subprocess
import sys
import time
from pathlib import Path
from unittest import mock

import cvxpy as cp
import numpy as np
import torch

import lapso_torch as lt
from lapso_torch.grid import assign_profiles
from tests.operation_counts import OperationCounts

ROOT = Path(__file__).parents[1]
CASES = {  # the grid, the batch and the horizon
    "14 buses, batch 168": ("ieee14", 168, 1),
    "39 buses, batch 168": ("ieee39", 168, 1),
    "118 buses, batch 64": ("ieee118", 64, 1),
    "14 buses, 7 days of 24 hours": ("ieee14", 7, 24),
}


def measure(step, repeats=3):
    """The counts of one call of `step`, its least CPU time in ms, and its result."""
    step()
    with OperationCounts() as counts:
        result = step()
    seconds = []
    for _ in range(repeats):
        start = time.process_time()
        step()
        seconds.append(time.process_time() - start)
    names = "operations", "views", "waits", "uploads"
    return {name: getattr(counts, name) for name in names} | {"ms": 1e3 * min(seconds), "result": result}


def chain_step(name, batch, horizon, backend="torch"):
    """A function that takes one forward and backward step on seeded hours, and returns their costs."""
    grid = lt.load_grid(name)
    profiles = assign_profiles(grid)
    rows = np.random.default_rng(1234).choice(len(profiles.load) - horizon, batch, replace=False)
    rows = rows[:, None] + np.arange(horizon) if horizon > 1 else rows
    forecast, *y = (
        torch.tensor(part[rows]) for part in (profiles.day_ahead, profiles.renewable, profiles.load)
    )
    chain = lt.DecisionChain(
        *(kind(grid, backend=backend, horizon=horizon) for kind in (lt.Dispatch, lt.Redispatch))
    )

    def step():
        costs = chain(forecast.requires_grad_(), lt.Actuals(*y), reduction="none")
        costs.mean().backward()
        return costs.tolist()

    return step


def fleet_step(backend, batteries=20, hours=24, batch=64):
    """Likewise for batteries behind one feeder, whose 480 level equations are too many for `active_set`."""
    rng, shape = np.random.default_rng(0), (hours, batteries)
    charge, discharge, level = (cp.Variable(shape, name=name) for name in ("charge", "discharge", "level"))
    price, net = cp.Parameter(hours, name="price"), cp.sum(charge - discharge, axis=1)
    efficiency, capacity = (
        np.tile(rng.uniform(*ends, batteries), (hours, 1)) for ends in ((0.8, 0.95), (2, 6))
    )
    rows = [level == np.eye(hours, k=-1) @ level + cp.multiply(efficiency, charge) - discharge]
    rows += [level >= 0, level <= capacity, charge >= 0, charge <= 1, discharge >= 0, discharge <= 1]
    cost = price @ net + 0.1 * cp.sum_squares(charge) + 0.1 * cp.sum_squares(discharge)
    layer = lt.ProblemLayer(cp.Problem(cp.Minimize(cost), [*rows, net <= 12, net >= -12]), backend)
    prices = torch.tensor(rng.uniform(1, 3, (batch, hours)), requires_grad=True)

    def step():
        solution = layer(price=prices)
        solution["level"].square().sum().backward()
        return solution.objective.tolist()

    return step, layer.backend


def error(result, exact):
    return f"{np.abs(np.array(result) / exact - 1).max():.0e}"


def table(header, rows):
    lines = [header, ["---", *["--:"] * (len(header) - 1)], *rows]
    return "\n".join(f"| {' | '.join(map(str, line))} |" for line in lines)


def counted(figures):
    operations, views, waits, uploads = (
        figures[name] for name in ("operations", "views", "waits", "uploads")
    )
    return [f"{operations:,}", f"{operations - views:,}", waits, uploads]


def of_baseline(folder):
    """The chains' figures for another checkout of the package, from a process that imports that one."""
    code = (
        f"import sys; sys.path.insert(0, {str(folder.resolve())!r}); import lapso_torch; sys.path.pop(0); "
        "from benchmarks.devices import print_chains; print_chains()"
    )
    environment = os.environ | {"PYTHONPATH": str(ROOT)}
    done = subprocess.run(
        [sys.executable, "-c", code], cwd=ROOT, env=environment, stdout=subprocess.PIPE, check=True
    )
    return json.loads(done.stdout)


def print_chains():
    torch.set_num_threads(1)
    print(json.dumps({label: measure(chain_step(*case)) for label, case in CASES.items()}))


def main():
    # A baseline need not have what these import.
    from benchmarks.pages import publish
    from lapso_torch.solvers.interior import batch, blocks

    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--baseline", type=Path, help="a checkout of another version, to compare with")
    folder = parser.parse_args().baseline
    baseline, rows = of_baseline(folder) if folder else {}, []
    torch.set_num_threads(1)
    counts = ["Operations", "Not views", "Waits", "Uploads"]

    def with_gpu_settings(make_step):
        with (
            mock.patch.object(blocks, "_SMALL_ON_CPU", blocks._SMALL_ON_GPU),  # noqa: SLF001
            mock.patch.object(batch, "_CPU_CHUNK_BYTES", batch._DEVICE_CHUNK_BYTES),  # noqa: SLF001
        ):
            return measure(make_step(), repeats=1)

    for label, case in CASES.items():
        exact = chain_step(*case, backend="highs")()
        runs = {"": measure(chain_step(*case))}
        on_gpu = with_gpu_settings(lambda case=case: chain_step(*case))
        runs |= {", GPU settings": on_gpu} if on_gpu["operations"] != runs[""]["operations"] else {}
        runs |= {", baseline": baseline[label]} if baseline else {}
        for suffix, run in runs.items():
            rows.append([label + suffix, *counted(run), f"{run['ms']:.0f}", error(run["result"], exact)])
    publish("devices", "chains", table(["One step", *counts, "CPU ms", "Cost error"], rows))

    step, chosen = fleet_step("auto")
    host, device = measure(step, repeats=1), with_gpu_settings(lambda: fleet_step("torch")[0])
    rows = [
        [f"`{chosen}`, the choice on a CPU", *[""] * len(counts), f"{host['ms']:,.0f}", ""],
        [
            "`torch`, GPU settings",
            *counted(device),
            f"{device['ms']:,.0f}",
            error(device["result"], host["result"]),
        ],
    ]
    publish("devices", "fleet", table(["Back end", *counts, "CPU ms", "Difference in cost"], rows))


if __name__ == "__main__":
    main()
