"""How near the stress test comes to the exact worst case, and how well the ensemble's ranges cover.

python -m benchmarks.uncertainty
"""

import argparse

from benchmarks.pages import publish
from lapso_torch.diagnostics import fit_ensemble, stress_test
from lapso_torch.formats.tables import format_table
from lapso_torch.studies.config import load_config
from lapso_torch.studies.train.config import TrainConfig
from lapso_torch.studies.train.forecasters import Forecasters
from lapso_torch.studies.train.setting import Setting
from lapso_torch.training.batches import predict, sample_losses
from lapso_torch.training.exact import joint_worst_case, worst_case

LEVELS = (0.5, 0.8, 0.9)


def stress_row(name, found, exact):
    rise = (found.cost - found.nominal).sum() / (exact.bound - exact.nominal).sum()
    reached = (found.cost >= exact.bound * (1 - 1e-4)).double().mean()
    means = (f"{part.mean():,.2f}" for part in (found.nominal, found.cost, exact.bound))
    return [name, str(len(found.cost)), *means, f"{rise:.2%}", f"{reached:.1%}"]


def stress_table(model, cost, task, every):
    x, y = task.test[:168]
    exact = worst_case(cost, predict(model, x), y, 0.05)
    rows = [stress_row("load ±5%", stress_test(model, cost, x, y, load_error=0.05), exact)]
    x, y = task.test[::every]
    found = stress_test(model, cost, x, y, input_error=0.1, load_error=0.05, layer="head")
    exact = joint_worst_case(model, cost, x, y, input_error=0.1, output_error=None, error=0.05)
    rows.append(stress_row("embedding ±10% and load ±5%", found, exact))
    return format_table(
        ["Uncertain", "Hours", "Nominal", "Found", "Exact", "Rise found", "Hours exact"], rows
    )


def ensemble_table(cost, task, seeds):
    x, y = task.test[:]
    day, rows = y.renewable.sum(1) > 0, []
    for seed in range(seeds):
        ensemble = fit_ensemble(task, seed=seed, progress=None)
        costs, paid = ensemble.cost_distribution(cost, x, y), sample_losses(cost, predict(ensemble, x), y)
        covered = [
            ((low <= paid) & (paid <= high))[day].double().mean() for low, high in map(costs.interval, LEVELS)
        ]
        model, data = costs.model_variance.mean(), costs.data_variance.mean()
        means = (f"{part.mean():,.1f}" for part in (costs.mean, paid))
        rows.append([str(seed), *means, *(f"{share:.1%}" for share in (model / (model + data), *covered))])
    header = [
        "Seed",
        "Expected",
        "Realized",
        "Model part",
        *(f"In the {level:.0%} range" for level in LEVELS),
    ]
    title = f"Mean costs on {len(x):,} test hours, and coverage on the {int(day.sum())} with solar output:"
    return f"{title}\n\n{format_table(header, rows)}"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--every", type=int, default=35, help="the joint case takes every n-th test hour")
    parser.add_argument("--seeds", type=int, default=1)
    args = parser.parse_args()
    # The exact joint worst case needs a network whose output is linear in its last layer.
    plain = ["network.correct=false", "obf.start=abf", "obf.epochs=15", "obf.weight_decay=0.2"]
    setting = Setting.read(load_config(TrainConfig, "ieee14", plain))
    task = setting.task()
    cost = setting.cost(task.targets)
    model = Forecasters(setting.config, task, cost, print).obf
    publish("diagnostics", "stress", stress_table(model, cost, task, args.every))
    publish("diagnostics", "ensemble", ensemble_table(cost, task, args.seeds))


if __name__ == "__main__":
    main()
