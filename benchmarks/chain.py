"""The chain's forward plus backward pass, beside other differentiable layers, with every answer's error.

python -m benchmarks.chain                 # 14 buses
python -m benchmarks.chain 118 300-qp      # named cases, or "all"
"""

import argparse
import time
import warnings
from dataclasses import dataclass, field
from functools import partial

import numpy as np
import torch

import lapso_torch as lt
from benchmarks.loops import DaqpLoop, HighsLoop
from benchmarks.own_model import ptdf_chain
from benchmarks.pages import publish
from benchmarks.peers import Cvxpylayers, DiffAPQP, Moreau, PeerChain, Qpth
from benchmarks.timing import median_seconds, timed
from lapso_torch.grid import assign_profiles
from tests.reference import ReferenceChain

CHECKED_GRADIENTS = 12
STEP = 1e-3  # MW
# A peer counts only with errors below these. They are generous, to take in the fastest.
RIGHT_COST, RIGHT_GRADIENT = 1e-3, 5e-2
PACKAGED = ("Moreau", "DiffAPQP", "cvxpylayers", "qpth")
COMPARISONS = (
    ("lapso_torch", PACKAGED),
    ("lapso_torch, one thread", "loop"),
    ("own PTDF model, one thread", "loop"),
)
HEADER = "|Layer|Batch|µs a sample|Cost error|Gradient error|Build, s|First call, s|\n|---|" + "--:|" * 6


@dataclass
class Case:
    grid: str
    costs: str = "linear"
    hours: int = 1
    batch: int = 168
    commitment: list[int] | None = None
    # Rows beyond ours and Moreau's interior point. The slow ones get only this many of the samples.
    also: dict[str, int] = field(default_factory=dict)


OURS = {"lapso_torch, one thread": 168, "own PTDF model": 168, "own PTDF model, one thread": 168}
LOOPS = {"loop: DAQP": 168, "loop: DAQP, ridge": 168, "loop: HiGHS": 168}
SMALL = ["Moreau, PTDF", "Moreau, active set", "Moreau, active set, PTDF", "DiffAPQP", "cvxpylayers", "qpth"]
# qpth is left out beyond 14 buses, where its batched LU factorization may never return.
MEDIUM = {"torch": 168, "Moreau, active set, PTDF": 4, "DiffAPQP": 16, "cvxpylayers": 8}
CASES = {
    "14": Case(
        "ieee14",
        commitment=[1, 1, 0, 0, 1],
        also=dict.fromkeys(["lapso_torch, one thread", "torch", *SMALL], 168) | LOOPS,
    ),
    "118": Case("ieee118", also=OURS | MEDIUM | LOOPS | {"loop: DAQP": 48, "loop: DAQP, ridge": 48}),
    "300": Case(
        "ieee300", also=OURS | {"DiffAPQP": 8, "cvxpylayers": 4, "loop: DAQP": 16, "loop: HiGHS": 168}
    ),
    "118-qp": Case("ieee118", "quadratic", also={"own PTDF model": 168} | MEDIUM),
    "300-qp": Case("ieee300", "quadratic", also={"own PTDF model": 168, "DiffAPQP": 8, "cvxpylayers": 4}),
    "14-day": Case("ieee14", hours=24, batch=16, also={"DiffAPQP": 4, "cvxpylayers": 4}),
    "118-day": Case("ieee118", hours=24, batch=16, also={"cvxpylayers": 2}),
}


def load_case(case):
    return (
        lt.load_grid(case.grid, costs="quadratic") if case.costs == "quadratic" else lt.load_grid(case.grid)
    )


def draw_samples(grid, case, device="cpu"):
    """Day-ahead forecasts and actuals of hours or days drawn from the embedded year."""
    year, rng = assign_profiles(grid), np.random.default_rng(0)
    shape = (-1, case.hours) if case.hours > 1 else (-1,)
    series = [a.reshape(*shape, a.shape[1]) for a in (year.day_ahead, year.renewable, year.load)]
    chosen = rng.choice(len(series[0]), case.batch, replace=case.batch > len(series[0]))
    forecast, *actuals = (torch.tensor(a[chosen], device=device) for a in series)
    return forecast.minimum(torch.tensor(grid.renewables.capacity, device=device)), lt.Actuals(*actuals)


def our_chain(grid, case, backend="auto"):
    stages = [
        stage(grid, case.commitment, horizon=case.hours, backend=backend)
        for stage in (lt.Dispatch, lt.Redispatch)
    ]
    return lt.DecisionChain(*stages, reduction="none")


def builders(grid, case, reference, device):
    def peer(stage, ptdf=False, **options):
        return lambda: PeerChain(partial(stage, **options), reference, device, ptdf)

    return {
        "lapso_torch": lambda: our_chain(grid, case),
        "lapso_torch, one thread": lambda: our_chain(grid, case),
        "own PTDF model": lambda: ptdf_chain(grid, "auto"),
        "own PTDF model, one thread": lambda: ptdf_chain(grid, "auto"),
        "torch": lambda: our_chain(grid, case, "torch"),
        "Moreau": peer(Moreau),
        "Moreau, direct cones": peer(Moreau, direct_cones=True),
        "Moreau, PTDF": peer(Moreau, ptdf=True),
        "Moreau, active set": peer(Moreau, ridge=1e-4),
        "Moreau, active set, PTDF": peer(Moreau, ptdf=True, ridge=1e-4),
        "DiffAPQP": peer(DiffAPQP),
        "cvxpylayers": peer(Cvxpylayers),
        "qpth": peer(Qpth),
        "loop: DAQP": peer(DaqpLoop, ptdf=True),
        "loop: DAQP, ridge": peer(DaqpLoop, ptdf=True, ridge=1e-4),
        "loop: HiGHS": peer(HighsLoop, ptdf=True),
    }


def on_one_thread(step):
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        return step()
    finally:
        torch.set_num_threads(threads)


def training_step(chain, forecast, y):
    """Each sample's cost, and the gradient of their sum."""
    forecast = forecast.detach().requires_grad_()
    cost = chain(forecast, y)
    cost.sum().backward()
    if forecast.is_cuda:
        torch.cuda.synchronize()
    return cost.detach(), forecast.grad


class Truth:
    """The independent model's costs, and its central differences along a direction on a few samples."""

    def __init__(self, reference, forecast, y):
        forecast, actual, load = (part.cpu().numpy() for part in (forecast, *y))
        self.cost = np.array([reference.cost(*sample) for sample in zip(forecast, actual, load, strict=True)])
        inside = (forecast > STEP) & (forecast < reference.grid.renewables.capacity - STEP)
        self.direction = inside * np.random.default_rng(1).uniform(0.5, 1, forecast.shape)
        self.slopes = {}
        for i in np.flatnonzero(inside.reshape(len(inside), -1).any(1))[
            : CHECKED_GRADIENTS // (1 + 2 * (reference.hours > 1))
        ]:
            ahead, behind = (
                reference.cost(forecast[i] + s * self.direction[i], actual[i], load[i]) for s in (STEP, -STEP)
            )
            self.slopes[i] = (ahead - behind) / (2 * STEP)

    def errors(self, cost, gradient):
        """The largest relative error of a cost, and the median one of a directional derivative."""
        cost, gradient = cost.cpu().numpy(), gradient.cpu().numpy()
        slopes = [
            abs((gradient[i] * self.direction[i]).sum() / s - 1)
            for i, s in self.slopes.items()
            if i < len(cost)
        ]
        return np.abs(cost / self.cost[: len(cost)] - 1).max(), np.median(slopes) if slopes else np.nan


def run(name, device, budget, only, clock):
    case = CASES[name]
    grid = load_case(case)
    forecast, y = draw_samples(grid, case, device)
    reference = ReferenceChain(grid, case.commitment, hours=case.hours)
    truth, steps, notes, right = Truth(reference, forecast, y), {}, {}, set()
    sizes = dict.fromkeys(["lapso_torch", "Moreau", "Moreau, direct cones"], case.batch) | case.also
    for label, build in builders(grid, case, reference, device).items():
        if label not in sizes or (only and label not in only):
            continue
        try:
            construction, chain = timed(build, clock)
        except ImportError as missing:
            print(f"{label} is left out: {missing}")
            continue
        size = sizes[label]
        steps[label] = partial(
            training_step, chain, forecast[:size], lt.Actuals(*(part[:size] for part in y))
        )
        if label.endswith("one thread") or label.startswith("loop"):
            steps[label] = partial(on_one_thread, steps[label])
        first, answer = timed(steps[label], clock)
        errors = truth.errors(*answer)
        notes[label] = "{:.0e}|{:.0e}|{:.2f}|{:.2f}".format(*errors, construction, first)
        if errors[0] <= RIGHT_COST and errors[1] <= RIGHT_GRADIENT:
            right.add(label)

    seconds = {label: spent / sizes[label] for label, spent in median_seconds(steps, budget, clock).items()}
    print(f"\n{name}: {case.costs} costs, {case.hours} h, {device}, {torch.get_num_threads()} threads\n")
    print(HEADER)
    rows = {
        label: f"|{label}|{sizes[label]}|{microseconds(spent)}|{notes[label]}|"
        for label, spent in seconds.items()
    }
    print(*rows.values(), sep="\n", end="\n\n", flush=True)
    return rows, [
        comparison(name, ours, kinds, {label: seconds[label] for label in right}, sizes)
        for ours, kinds in COMPARISONS
    ]


def microseconds(seconds):
    return f"{seconds * 1e6:,.{1 if seconds < 1e-4 else 0}f}"


def comparison(name, ours, kinds, seconds, sizes):
    """A row on `ours` and the fastest peer of those kinds, or None. `seconds` has only right layers."""
    peers = [label for label in seconds if label.startswith(kinds)]
    if not peers or ours not in seconds:
        return None
    best = min(peers, key=seconds.get)
    return (
        f"| {name} | {ours} | {microseconds(seconds[ours])} | {best} ({sizes[best]}) "
        f"| {microseconds(seconds[best])} | {seconds[best] / seconds[ours]:.3g} |"
    )


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("cases", nargs="*", default=["14"], help=f"of {', '.join(CASES)}, or all")
    parser.add_argument("--device", default="cpu", type=torch.device)
    parser.add_argument("--seconds", default=2.0, type=float, help="to spend on timing each row")
    parser.add_argument("--only", nargs="+", metavar="LAYER", help="run only these rows")
    parser.add_argument("--cpu-time", action="store_true", help="for one thread on a machine that is busy")
    args = parser.parse_args()
    if unknown := set(args.cases) - {*CASES, "all"}:
        parser.error(f"no case {', '.join(unknown)}")
    warnings.simplefilter("ignore")  # the peers' notes on accuracy; the table measures it
    names = list(CASES) if "all" in args.cases else args.cases
    clock = time.process_time if args.cpu_time else time.perf_counter
    header = [
        "| Case | Ours | µs a sample | Fastest peer (its batch) | µs a sample | Ratio |",
        "|---|---|--:|---|--:|--:|",
    ]
    comparisons = []
    for name in names:
        rows, compared = run(name, args.device, args.seconds, args.only, clock)
        comparisons.append(compared)
        ratios = header + [row for kind in zip(*comparisons, strict=True) for row in kind if row]
        if args.only:
            print(*ratios, sep="\n")
            continue
        # After each case, so that an interrupted run keeps what it has measured.
        publish("speed", "ratios", "\n".join(ratios))
        if name in ("14", "118"):
            publish("speed", name, "\n".join([HEADER, *rows.values()]))


if __name__ == "__main__":
    main()
