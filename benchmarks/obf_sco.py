"""The paper's table of ABF, OBF and OBF/SCO under plain and stability-constrained operation, held out.

    python -m benchmarks.obf_sco --seeds 3
    python -m benchmarks.obf_sco regime.stability.criterion=cuts

The settings are those of `configs/train/ieee14_sco.yaml`, with any overrides. Both cost-trained forecasters
start from ABF times the constant that is cheapest for their own operation, as in `lapso-torch train`.
"""

import argparse
from statistics import mean

import torch

from benchmarks.pages import publish
from lapso_torch.diagnostics import cost_difference
from lapso_torch.formats.tables import format_table
from lapso_torch.studies.config import load_config
from lapso_torch.studies.reproduce.obf import ObfStudy
from lapso_torch.studies.train.config import TrainConfig

COMPARED = [("OBF", "ABF"), ("OBF/SCO", "ABF"), ("OBF/SCO", "OBF"), ("OBF/SCO", "ABF x constant")]


def spread(values, decimals):
    """The mean over seeds, and the range where they differ."""
    middle, low, high = (f"{each:.{decimals}f}" for each in (mean(values), min(values), max(values)))
    return middle if low == high else f"{middle} ({low} to {high})"


def print_costs(trials, operations):
    rows = []
    for name in trials[0].scores["plain"]:
        row = [
            name.replace("oracle", "Perfect"),
            f"{mean(each.scores['plain'][name].mape for each in trials):.1f}",
        ]
        for key in operations:
            rates = torch.tensor([each.unstable[key][name] for each in trials])
            costs = [float(each.scores[key][name].cost.mean()) for each in trials]
            print(f"{name}, {key}: {spread(costs, 1)}")
            row.append(f"{mean(costs):.1f}")
            row += [f"{100 * rate:.2f}" for rate in rates.mean(0)]
        rows.append(row)
    columns = [title for key in operations for title in (key.capitalize(), "DP-UR", "RD-UR")]
    publish("exact", "obf_sco", format_table(["Forecast", "MAPE", *columns], rows))

    def hourly(key, name):
        return torch.stack([each.scores[key][name].cost for each in trials]).mean(0)

    rows = [
        [f"{a} less {b}", *(f"{cost_difference(hourly(k, a), hourly(k, b)):+.1f}" for k in operations)]
        for a, b in COMPARED
    ]
    print(format_table(["Mean of the seeds, 95% interval", *operations], rows), end="\n\n")


def print_cosines(trials):
    pairs = list(trials[0].alignment["ABF"].pairs())
    rows = [
        [name, *(spread([each.alignment[name][pair].mean for each in trials], 2) for pair in pairs)]
        for name in trials[0].alignment
    ]
    print(format_table(["Mean cosine, last layer of", *map(" with ".join, pairs)], rows))


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("overrides", nargs="*", metavar="KEY=VALUE")
    parser.add_argument("--seeds", type=int, default=3)
    args = parser.parse_args()
    study = ObfStudy(load_config(TrainConfig, "ieee14_sco", args.overrides))
    trials, task = [study.trial(seed) for seed in range(args.seeds)], study.task
    print(*study.setting.describe(task.targets), sep="\n")
    print(f"{len(task.test):,} held-out hours, {args.seeds} seeds\n")
    print_costs(trials, study.costs)
    print_cosines(trials)


if __name__ == "__main__":
    main()
