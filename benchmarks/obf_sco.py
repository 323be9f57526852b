"""The paper's table of ABF, OBF and OBF/SCO under plain and stability-constrained operation, held out.

    python -m benchmarks.obf_sco --seeds 3
    python -m benchmarks.obf_sco regime.stability.criterion=cuts

The settings are those of `configs/train/ieee14_sco.yaml`, with any overrides. Both cost-trained forecasters
start from ABF times the constant that is cheapest for their own operation, as in `lapso-torch train`.
"""

import argparse
import copy

import torch

from lapso_torch.diagnostics import alignment_matrix, cost_difference
from lapso_torch.diagnostics.metrics import score_forecasts
from lapso_torch.diagnostics.tables import format_table
from lapso_torch.stability import unstable_rates
from lapso_torch.studies.config import load_config
from lapso_torch.studies.setting import Setting
from lapso_torch.studies.train_config import TrainConfig
from lapso_torch.training import ForecastModule, SquaredError, fit
from lapso_torch.training.batches import predict
from lapso_torch.training.scaling import best_factors, scaled

TRAINED_UNDER = {"OBF": "plain", "OBF/SCO": "stable"}
COMPARED = [("OBF", "ABF"), ("OBF/SCO", "ABF"), ("OBF/SCO", "OBF"), ("OBF/SCO", "ABF x constant")]


def trained(model, loss, task, stage, seed):
    module = ForecastModule(model, loss, learning_rate=stage.learning_rate, weight_decay=stage.weight_decay)
    fit(module, task.data(stage.batch_hours, seed), stage.epochs, progress=None)
    return model


def forecasters(config, task, costs, seed):
    abf = trained(
        task.forecaster(config.network.hidden, seed), SquaredError(task.targets), task, config.abf, seed
    )
    starts, models = {}, {}
    for name, operation in TRAINED_UNDER.items():
        factors = best_factors(costs[operation], predict(abf, task.train.x), task.train.y, task.targets)
        starts[name] = copy.deepcopy(abf)
        starts[name].output_scale = scaled(abf.output_scale, factors, task.targets)
        models[name] = trained(copy.deepcopy(starts[name]), costs[operation], task, config.obf, seed)
    return {"ABF": abf, "ABF x constant": starts["OBF/SCO"], **models}


def spread(values, decimals):
    """The mean over seeds, and the range where they differ."""
    mean, low, high = (
        f"{each:.{decimals}f}" for each in (sum(values) / len(values), min(values), max(values))
    )
    return mean if low == high else f"{mean} ({low} to {high})"


def print_costs(runs, task, costs, limit):
    x, y = task.test.x, task.test.y
    forecasts = [{"oracle": y.renewable} | {name: predict(m, x) for name, m in run.items()} for run in runs]
    scores = {
        key: [score_forecasts(each, y, cost, task.targets) for each in forecasts]
        for key, cost in costs.items()
    }
    rows = []
    for name in forecasts[0]:
        row = [name.replace("oracle", "Perfect"), spread([each[name].mape for each in scores["plain"]], 1)]
        for key, cost in costs.items():
            rates = torch.tensor([unstable_rates(cost.chain, each[name], y, limit) for each in forecasts])
            row.append(spread([float(each[name].cost.mean()) for each in scores[key]], 1))
            row += [f"{100 * rate:.2f}" for rate in rates.mean(0)]
        rows.append(row)
    columns = [title for key in costs for title in (f"Cost, {key}", "DP-UR %", "RD-UR %")]
    print(format_table(["Forecast", "MAPE %", *columns], rows), end="\n\n")

    def hourly(key, name):
        return torch.stack([each[name].cost for each in scores[key]]).mean(0)

    rows = [
        [f"{a} less {b}", *(f"{cost_difference(hourly(k, a), hourly(k, b)):+.1f}" for k in costs)]
        for a, b in COMPARED
    ]
    print(format_table(["Mean of the seeds, 95% interval", *costs], rows), end="\n\n")


def print_cosines(runs, task, costs):
    losses = {"ABF": SquaredError(task.targets)} | {name: costs[key] for name, key in TRAINED_UNDER.items()}
    pairs, rows = [("ABF", "OBF"), ("ABF", "OBF/SCO"), ("OBF", "OBF/SCO")], []
    for name in losses:
        matrices = [
            alignment_matrix(run[name], losses, task.test.x, task.test.y, parameters="last") for run in runs
        ]
        rows.append([name, *(spread([float(each[pair].mean) for each in matrices], 2) for pair in pairs)])
    print(format_table(["Mean cosine, last layer of", *map(" with ".join, pairs)], rows))


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("overrides", nargs="*", metavar="KEY=VALUE")
    parser.add_argument("--seeds", type=int, default=3)
    args = parser.parse_args()
    plain, stable = (
        Setting.read(load_config(TrainConfig, "ieee14_sco", [*args.overrides, *more]))
        for more in (["regime.stability.criterion=none", "regime.stability.assessor=null"], [])
    )
    task = stable.task()
    costs = {"plain": plain.cost(task.targets), "stable": stable.cost(task.targets)}
    runs = [forecasters(stable.config, task, costs, seed) for seed in range(args.seeds)]
    print(
        *stable.describe(task.targets), f"{len(task.test):,} held-out hours, {args.seeds} seeds\n", sep="\n"
    )
    print_costs(runs, task, costs, stable.config.regime.stability.limit)
    print_cosines(runs, task, costs)


if __name__ == "__main__":
    main()
