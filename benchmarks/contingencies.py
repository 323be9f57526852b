"""The chain with every contingency and soft ratings, beside the same chain without them, on one thread.

python -m benchmarks.contingencies [CASE]      # a pglib case; by default 2869_pegase

Dispatch plans for a load forecast that is off by up to 2% at each load. Memory is the process's peak so far.
"""

import argparse
import resource
import time
import warnings

import numpy as np
import torch

import lapso_torch as lt
from benchmarks.large_grids import BATCH, CPU, draw_loads, load_case
from benchmarks.pages import publish
from benchmarks.timing import timed

PRICE = 1000.0  # of a MW of overload
MODELS = {"ratings only": [], "N-1 and Overload": [lt.Contingencies(overload=PRICE), lt.Overload(PRICE)]}


def worst_excess(grid, flows):
    """Each branch's MW above its rating after its worst outage, from all pairs."""
    outages, worst = lt.Contingencies().outages(grid), np.zeros(len(flows))
    for lost in np.array_split(outages, 1 + len(outages) // 256):
        after = flows[:, None] + grid.network.outage_factors(lost) * flows[lost]
        worst = np.maximum(worst, np.abs(after).max(1) - grid.network.rating)
    return worst


def row(grid, parts, loads, clock):
    def build():
        stages = [stage(grid, components=parts) for stage in (lt.Dispatch, lt.Redispatch)]
        return lt.DecisionChain(*stages), [stage._compiled.backend(CPU) for stage in stages]

    def step(load):
        errors = torch.rand(load.shape, generator=torch.Generator().manual_seed(0), dtype=load.dtype)
        forecast = (load * (0.98 + 0.04 * errors)).requires_grad_()
        chain({"load": forecast}, lt.Actuals(load[:, :0], load)).backward()

    setup, (chain, backends) = timed(build, clock)
    seconds = [timed(lambda load=load: step(load), clock)[0] for load in loads.split(BATCH)]
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9
    handed_on, plan = sum(backend.handed_on for backend in backends), chain.first(load=loads[0])
    excess = worst_excess(grid, plan.flows.numpy())
    error = f"{np.abs(plan['contingency_overload'].numpy() - excess).max():.0e}" if parts else ""
    ms = np.mean(seconds[1:]) / BATCH * 1e3
    return f"{ms:.1f} | {setup:.1f} | {peak:.2f} | {handed_on} | {excess.sum():,.0f} | {error}"


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("case", nargs="?", default="2869_pegase")
    parser.add_argument("--cpu-time", action="store_true", help="for a machine that is busy")
    args = parser.parse_args()
    warnings.simplefilter("ignore")  # on what the cases leave to defaults
    torch.set_num_threads(1)
    grid, clock = load_case(args.case), time.process_time if args.cpu_time else time.perf_counter
    lt.Dispatch(lt.load_grid("ieee14"))(renewable=torch.zeros(4))  # imports are no part of the set-up
    lines = ["| Model | ms a sample | Set-up, s | Peak GB | Handed on | MW over after outages | Its error |"]
    lines.append("|---|--:|--:|--:|--:|--:|--:|")
    for label, parts in MODELS.items():
        lines.append(f"| {label} | {row(grid, parts, draw_loads(grid, 4 * BATCH), clock)} |")
    publish("large-grids", f"contingencies {args.case}", "\n".join(lines))


if __name__ == "__main__":
    main()
