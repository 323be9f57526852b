"""Time `gradient_alignment` against a per-sample autograd loop, on a week of hours.

python -m benchmarks.alignment [GRID ...]
"""

import argparse
import statistics
import time

import torch

import lapso_torch as lt
from benchmarks.pages import publish
from lapso_torch.diagnostics import gradient_alignment
from lapso_torch.formats.tables import format_table
from lapso_torch.training import RealizedCost, SquaredError, forecast_task
from tests.diagnostics.loop import looped_cosines


def seconds(function, arguments):
    start = time.process_time()
    function(*arguments)
    return time.process_time() - start


def compare(name, samples, repeats):
    grid = lt.load_grid(name)
    task = forecast_task(grid)
    model = task.forecaster(correct=False)
    cost = RealizedCost(lt.DecisionChain(lt.Dispatch(grid), lt.Redispatch(grid)), task.targets)
    arguments = model, SquaredError(task.targets), cost, *task.test[:samples]
    batched, looped = gradient_alignment(*arguments).cosine, looped_cosines(*arguments)
    torch.testing.assert_close(batched, looped, rtol=0, atol=1e-4, equal_nan=True)
    # In turns, so that a drift in the machine's speed affects both.
    rounds = [
        [seconds(way, arguments) for way in (looped_cosines, gradient_alignment)] for _ in range(repeats)
    ]
    loop, ours = map(statistics.median, zip(*rounds, strict=True))
    weights = sum(p.numel() for p in model.parameters())
    difference = float((batched - looped).nan_to_num().abs().max())
    return [
        name,
        f"{weights:,}",
        f"{1e3 * loop:.1f}",
        f"{1e3 * ours:.1f}",
        f"{loop / ours:.1f}",
        f"{difference:.0e}",
    ]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("grids", nargs="*", default=["ieee14", "ieee118", "ieee300"])
    parser.add_argument("--samples", type=int, default=168)
    parser.add_argument("--repeats", type=int, default=5)
    args = parser.parse_args()
    torch.set_num_threads(1)
    rows = [compare(name, args.samples, args.repeats) for name in args.grids]
    header = ["Grid", "Weights", "Loop, ms", "Batched, ms", "Ratio", "Largest difference"]
    publish("diagnostics", "alignment", format_table(header, rows))


if __name__ == "__main__":
    main()
