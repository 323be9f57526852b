"""Exact head fitting with derived bounds, against the same model with one big M.

All runs of a week get the same SGD head as their start, and the same solver, options and time limit. A time
runs from the call to the checked result. Of the default Ms, 1500 is the smallest round number that is valid
on ieee14, and 10000 is the LAPSO paper's.

    python -m benchmarks.exact --weeks 3 --time-limit 25 --table big_m
    python -m benchmarks.exact ieee14 operation.line_limits=true --big-m --table line_limits
    python -m benchmarks.exact ieee39 --big-m
"""

import argparse
from pathlib import Path

from benchmarks.pages import publish
from lapso_torch.exact import MilpSettings
from lapso_torch.formats.tables import format_table
from lapso_torch.studies.config import load_config
from lapso_torch.studies.exact.config import ExactConfig
from lapso_torch.studies.exact.run import chosen_weeks, pretrain
from lapso_torch.studies.train.setting import Setting
from lapso_torch.training import Samples, load_forecaster
from lapso_torch.training.exact import fit_head
from lapso_torch.training.exact.descent import Regularizer, train_start
from lapso_torch.training.exact.fitting import read_problem


def outcome(fit):
    """The time, or the gap where the limit came first."""
    text = f"{fit.seconds:.1f} s" if fit.status == "optimal" else f"{fit.gap:.2%}"
    return text + " (assumed)" * bool(fit.assumption)


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("config", nargs="?", default="ieee14")
    parser.add_argument("overrides", nargs="*", metavar="KEY=VALUE")
    parser.add_argument("--table", help="the table of docs/results/exact.md that this run is for")
    parser.add_argument("--weeks", default="1", help="a count, or a list such as [8,23]")
    parser.add_argument("--time-limit", type=float, default=60)
    parser.add_argument("--clamping", default="start", help='"search" for the default of fit_head')
    parser.add_argument("--big-m", type=float, nargs="*", default=[1500, 10000])
    parser.add_argument(
        "--pretrained", type=Path, help="a file that keeps the pretrained network between runs"
    )
    args = parser.parse_args()

    config = load_config(ExactConfig, args.config, [f"weeks={args.weeks}", *args.overrides])
    setting = Setting.read(config.training())
    task = setting.task()
    kept = args.pretrained and args.pretrained.exists()
    abf = load_forecaster(args.pretrained) if kept else pretrain(config, task, print)
    if args.pretrained and not kept:
        abf.save(args.pretrained)
    cost, samples, rows = setting.cost(task.targets), Samples(task.x, task.y), []
    fit_head(abf.model, cost, *samples[10:12], start=abf.model)  # loads the compiled kernels

    clamping = None if args.clamping == "search" else args.clamping
    settings = MilpSettings(gap=1e-3, time_limit=args.time_limit)
    for week in chosen_weeks(config, task):
        x, y = samples[168 * week : 168 * (week + 1)]
        family, chain = read_problem(abf.model, cost, x, y, "full", None)
        sgd = family.head.module(family.weights(train_start(family, chain.cost, Regularizer())))
        options = {"start": sgd, "clamping": clamping, "settings": settings}
        fits = [fit_head(abf.model, cost, x, y, M=big_m, **options) for big_m in (None, *args.big_m)]
        rows.append([str(week), f"{fits[0].start_cost:.2f}", f"{fits[0].cost:.2f}", *map(outcome, fits)])
    table = format_table(
        ["Week", "Start", "Exact", "Derived", *(f"M={big_m:g}" for big_m in args.big_m)], rows
    )
    if args.table:
        publish("exact", args.table, table)
    else:
        print(table)


if __name__ == "__main__":
    main()
