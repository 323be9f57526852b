"""Exact head fitting with derived bounds, against the same model with one big M.

Both start from the same SGD head, use the same solver and settings, and are timed from the call to the
checked result. The one-M run stops at `--factor` times the derived run's time, or at `--least` seconds if
that is later. The default M is the smallest round number that is proved valid on ieee14, which favours it.

    python benchmarks/exact.py --weeks 3
    python benchmarks/exact.py ieee39 --factor 0
"""

import argparse
import time
from pathlib import Path

from lapso_torch.diagnostics.tables import format_table
from lapso_torch.exact import MilpSettings
from lapso_torch.studies.config import load_config
from lapso_torch.studies.exact import chosen_weeks, pretrain
from lapso_torch.studies.exact_config import ExactConfig
from lapso_torch.studies.setting import Setting
from lapso_torch.training import Samples, load_forecaster
from lapso_torch.training.exact import fit_head


def row(week, name, fit):
    figures = [f"{value:.2f}" for value in (fit.start_cost, fit.cost, fit.bound)]
    proved = "conditional" if fit.condition else "proved"
    return [str(week), name, str(fit.binaries), *figures, f"{fit.gap:.2%}", proved, f"{fit.seconds:.1f}"]


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("config", nargs="?", default="ieee14")
    parser.add_argument("--weeks", default="1", help="a count, or a list such as [8,23]")
    parser.add_argument("--time-limit", type=float, default=60)
    parser.add_argument("--clamping", default="start")
    parser.add_argument("--big-m", type=float, default=1500)
    parser.add_argument("--factor", type=float, default=3.0, help="0 leaves the one-M run out")
    parser.add_argument("--least", type=float, default=0.0)
    parser.add_argument(
        "--pretrained", type=Path, help="a file that keeps the pretrained network between runs"
    )
    args = parser.parse_args()

    config = load_config(ExactConfig, args.config, [f"weeks={args.weeks}"])
    setting = Setting.read(config.training())
    task = setting.task()
    kept = args.pretrained and args.pretrained.exists()
    abf = load_forecaster(args.pretrained) if kept else pretrain(config, task, print)
    if args.pretrained and not kept:
        abf.save(args.pretrained)
    cost, samples, rows = setting.cost(task.targets), Samples(task.x, task.y), []
    fit_head(cost, abf.model, *samples[10:12], start=abf.model)  # loads the compiled kernels

    for week in chosen_weeks(config, task):
        problem, began = (cost, abf.model, *samples[168 * week : 168 * (week + 1)]), time.perf_counter()
        settings = MilpSettings(gap=1e-3, time_limit=args.time_limit)
        derived = fit_head(*problem, clamping=args.clamping, settings=settings)
        rows.append(row(week, "derived", derived))
        if args.factor:
            limit = max(args.factor * (time.perf_counter() - began), args.least)
            settings = MilpSettings(gap=1e-3, time_limit=limit)
            one_m = fit_head(*problem, clamping=args.clamping, settings=settings, M=args.big_m)
            rows.append(row(week, f"M = {args.big_m:g}", one_m))
    print(format_table(["week", "bounds", "binaries", "SGD", "cost", "bound", "gap", "", "seconds"], rows))


if __name__ == "__main__":
    main()
