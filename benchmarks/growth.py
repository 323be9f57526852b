"""How the chain's time and memory grow with the batch: `python -m benchmarks.growth [CASE ...]`.

Each batch size runs in a fresh process. Memory is that process's peak, imports included (Linux).
"""

import multiprocessing
import resource
import sys
from functools import partial

import lapso_torch as lt
from benchmarks.chain import CASES, draw_samples, load_case, our_chain, training_step
from benchmarks.timing import median_seconds


def step_for(case, repeats):
    """A training step on the case's batch, repeated so that both sizes hold equally hard samples."""
    grid = load_case(case)
    forecast, y = draw_samples(grid, case)
    forecast, *y = (part.repeat(repeats, *[1] * (part.ndim - 1)) for part in (forecast, *y))
    step = partial(training_step, our_chain(grid, case), forecast, lt.Actuals(*y))
    step()
    return step


def peak_gigabytes(case, repeats):
    step_for(case, repeats)
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9


def main():
    cases = {name: CASES[name] for name in sys.argv[1:] or ["14", "300", "118-day"]}
    # A child inherits its parent's peak, so memory is measured before this process solves anything.
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        peaks = {
            name: [pool.apply(peak_gigabytes, (case, n)) for n in (1, 10)] for name, case in cases.items()
        }
    print("| Case | Batch | ms | Peak GB | Tenfold batch: time | Tenfold batch: peak |")
    print("|---|--:|--:|--:|--:|--:|")
    for name, case in cases.items():
        seconds, (small, large) = median_seconds({n: step_for(case, n) for n in (1, 10)}, 1.5), peaks[name]
        growth = f"× {seconds[10] / seconds[1]:.1f} | × {large / small:.2f}"
        print(f"| {name} | {case.batch} | {seconds[1] * 1e3:.2f} | {small:.2f} | {growth} |")


if __name__ == "__main__":
    main()
