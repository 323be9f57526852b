"""Stability-constrained unit commitment at 14 buses: this library beside ncet, the LAPSO authors' encoder.

    pip install ncet
    python benchmarks/sco_encoders.py --days 6 --time-limit 60 --jobs 2

Every method gets the same 221-parameter network, unit-commitment model, days, HiGHS options and gap. A time
covers building, encoding and solving. Where the peer reaches the time limit, its ratio is a lower bound.
"""

import argparse
import time
from functools import partial

import cvxpy as cp
import ncet
import numpy as np

from lapso_torch.exact import MilpSettings, MilpStatus, solve_milp
from lapso_torch.formats.tables import format_table
from lapso_torch.grid import assign_profiles, load_grid
from lapso_torch.operations import UnitCommitment
from lapso_torch.stability import (
    Assessor,
    add_assessor,
    assessed_schedule,
    enumerate_points,
    exact_schedule,
    fit_assessor,
)
from lapso_torch.stability.constraints import MARGIN
from lapso_torch.studies.sco.days import chosen_days, in_parallel, whole_days

LIMIT, LABEL_LIMIT = 2.5, 2.55


def with_ncet(uc, network, renewable, load, settings):
    """The paper's listing, strengthened by giving the peer each hour's own input bounds."""
    day, units = uc.formulate(renewable, load), len(uc.grid.generators)
    constraints = day.problem.constraints
    for hour, available in enumerate(renewable):
        upper = np.append(np.ones(units), available)
        encoding = ncet.form_milp(network, ncet.Bounds(lower=0 * upper, upper=upper))
        [features] = encoding.inputs.values()
        constraints += [
            *encoding.constraints,
            features == cp.hstack([day.on[hour], day.net_renewable[hour]]),
            encoding.outputs[0] <= -MARGIN,
        ]
    return solve_milp(cp.Problem(day.problem.objective, constraints), settings)


def with_add_assessor(uc, network, renewable, load, settings):
    day = uc.formulate(renewable, load)
    return solve_milp(add_assessor(day.problem, network, day.on, day.net_renewable, renewable), settings)


def with_assessed_schedule(uc, network, renewable, load, settings):
    return assessed_schedule(uc, renewable, load, network, settings).report


def with_cuts(uc, network, renewable, load, settings):
    return exact_schedule(uc, renewable, load, LIMIT, settings).report


METHODS = {
    "ncet": with_ncet,
    "add_assessor": with_add_assessor,
    "assessed_schedule": with_assessed_schedule,
    "exact_schedule": with_cuts,
}


def timed(method, uc, network, renewable, load, settings):
    method(uc, network, renewable[:1], load[:1], settings)  # so that no method pays for first imports
    began = time.perf_counter()
    report = method(uc, network, renewable, load, settings)
    return time.perf_counter() - began, report


def agree(one, other):
    """Two solves of one problem: neither may have found a solution below the other's bound."""
    return not any(a.objective < b.bound - 1e-5 * abs(b.bound) for a, b in ((one, other), (other, one)))


def cell(seconds, report):
    if not report.has_solution:
        return f"{report.status} in {seconds:.1f} s"
    unfinished = "" if report.status is MilpStatus.OPTIMAL else f" (gap {report.gap:.1%})"
    return f"{report.objective:,.1f}{unfinished} in {seconds:.1f} s"


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--days", type=int, default=6, help="how many, spread over the year")
    parser.add_argument("--time-limit", type=float, default=600, help="seconds a solve")
    parser.add_argument("--gap", type=float, default=1e-3)
    parser.add_argument("--jobs", type=int, default=1)
    parser.add_argument("--assessor", help="a saved network, in place of training one")
    args = parser.parse_args()

    grid = load_grid("ieee14").scale_renewables(1.4)
    uc, profiles = UnitCommitment(grid), assign_profiles(grid)
    network = (
        Assessor.load(args.assessor) if args.assessor else fit_assessor(enumerate_points(grid), LABEL_LIMIT)
    )
    settings = MilpSettings(gap=args.gap, time_limit=args.time_limit)
    calendar = whole_days(profiles.index)
    days = chosen_days(list(calendar), args.days)
    work = {
        f"{name} {day}": partial(
            timed,
            method,
            uc,
            network,
            profiles.renewable[calendar[day]],
            profiles.load[calendar[day]],
            settings,
        )
        for name, method in METHODS.items()
        for day in days
    }
    finished = dict(in_parallel(work, args.jobs, "Solves"))
    results = {name: [finished[f"{name} {day}"] for day in days] for name in METHODS}

    seconds = {name: np.array([result[0] for result in results[name]]) for name in METHODS}
    ratios = {name: seconds["ncet"] / seconds[name] for name in METHODS}
    rows = [[day, *(cell(*results[name][at]) for name in METHODS)] for at, day in enumerate(days)]
    rows += [
        ["mean binaries", *(f"{np.mean([r.binaries for _, r in results[name]]):.0f}" for name in METHODS)],
        ["total seconds", *(f"{seconds[name].sum():.1f}" for name in METHODS)],
        ["speed-up, total", *(f"{seconds['ncet'].sum() / seconds[name].sum():.1f}" for name in METHODS)],
        ["speed-up, median", *(f"{np.median(ratios[name]):.1f}" for name in METHODS)],
    ]
    print(format_table([f"{network.parameter_count} parameters", *METHODS], rows))
    for name in ("add_assessor", "assessed_schedule"):
        for day, (_, ours), (_, peer) in zip(days, results[name], results["ncet"], strict=True):
            if not agree(ours, peer):
                raise SystemExit(f"{name} and ncet contradict each other on {day}: {ours}, {peer}")
    print("On every day, the solutions and bounds of ncet and this library are consistent.")


if __name__ == "__main__":
    main()
