"""Training against the worst load by SGD: beside the C&CG optimum at 14 buses, and held out at 118.

    python -m benchmarks.robust_sgd week --week 30 --error 0.05
    python -m benchmarks.robust_sgd large --grid ieee118 --epochs 5

`week` tunes one pretrained head on one week, so its figures are in-sample. Its worst cases are exact, from
every corner of the box. C&CG searches the heads that are clamped in the same hours as its start, so it runs
from the SGD head and from its own start, and the lower of the two bounds counts.
"""

import argparse
import copy

from benchmarks.pages import publish
from lapso_torch.exact import MilpSettings
from lapso_torch.formats.tables import format_table
from lapso_torch.operations import WorstCaseCost
from lapso_torch.studies.config import load_config
from lapso_torch.studies.train.config import TrainConfig
from lapso_torch.studies.train.setting import Setting
from lapso_torch.training import ForecastData, ForecastModule, RealizedCost, Samples, SquaredError, fit
from lapso_torch.training.batches import predict, sample_losses
from lapso_torch.training.exact import fit_robust_head, worst_case


def trained(start, loss, data, epochs, **options):
    model = copy.deepcopy(start)
    fit(ForecastModule(model, loss, **options), data, epochs, progress=None)
    return model


def prepared(grid, error):
    """The task, the nominal and the worst-case cost, and ABF."""
    setting = Setting.read(load_config(TrainConfig, grid))
    task, stage = setting.task(), setting.config.abf
    cost, options = setting.cost(task.targets), stage.model_dump(include={"learning_rate", "weight_decay"})
    abf = trained(
        task.forecaster(correct=False), SquaredError(task.targets), task.data(), stage.epochs, **options
    )
    return task, cost, RealizedCost(WorstCaseCost(cost.chain, error), task.targets), abf


def week(args):
    task, cost, robust, abf = prepared("ieee14", args.error)
    x, y = Samples(task.x, task.y)[168 * args.week : 168 * (args.week + 1)]
    data = ForecastData(Samples(x, y), Samples(x, y), batch_size=56)
    sgd = trained(abf, robust, data, args.epochs, layers="last", learning_rate=0.03)
    fits = []
    for name, start in (("C&CG from the SGD head", sgd), ("C&CG from its own start", None)):
        settings = MilpSettings(gap=1e-3, time_limit=args.time_limit)
        exact = fit_robust_head(abf, cost, x, y, args.error, start=start, clamping="start", settings=settings)
        print(f"{name}: bound {exact.bound:.2f}, {exact.status}, assumption {exact.assumption}", flush=True)
        fits.append(exact)
    best = min(fits, key=lambda each: each.bound)
    models = {"ABF": abf, "SGD": sgd, "C&CG": best.model}
    rows = []
    for name, model in models.items():
        forecast = predict(model, x)
        found = worst_case(cost, forecast, y, args.error)
        print(f"{name}: WorstCaseCost finds {robust(forecast, y).mean():.2f}")
        costs = [found.nominal.mean(), found.bound.mean()]
        rows.append([name, *(f"{each:.2f}" for each in costs), f"{costs[-1] / best.bound - 1:.2%}"])
    publish("exact", "robust_week", format_table(["Head", "Nominal", "Worst", "Above the bound"], rows))


def large(args):
    task, cost, robust, abf = prepared(args.grid, args.error)
    options = {"learning_rate": 3e-3, "weight_decay": 1.0}
    models = {"ABF": abf} | {
        name: trained(abf, loss, task.data(), args.epochs, **options)
        for name, loss in (("OBF", cost), ("Robust SGD", robust))
    }
    x, y = task.test.x, task.test.y
    forecasts = {"Perfect": task.targets.select(y)} | {
        name: predict(each, x) for name, each in models.items()
    }
    restarted = RealizedCost(WorstCaseCost(cost.chain, args.error, restarts=8), task.targets)
    rows = []
    for name, forecast in forecasts.items():
        nominal, worst, again = (
            sample_losses(loss, forecast, y).mean() for loss in (cost, robust, restarted)
        )
        print(f"{name}: eight restarts add {again - worst:.1f}")
        rows.append([name, f"{nominal:,.0f}", f"{worst:,.0f}"])
    print(f"{args.grid}, {len(x):,} held-out hours")
    publish("exact", "robust_large", format_table(["Forecast", "Nominal", "Worst"], rows))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parts = parser.add_subparsers(required=True)
    for run, epochs in ((week, 200), (large, 5)):
        part = parts.add_parser(run.__name__)
        part.set_defaults(run=run)
        part.add_argument("--error", type=float, default=0.05)
        part.add_argument("--epochs", type=int, default=epochs)
    parts.choices["week"].add_argument("--week", type=int, default=30)
    parts.choices["week"].add_argument("--time-limit", type=float, default=150)
    parts.choices["large"].add_argument("--grid", default="ieee118")
    arguments = parser.parse_args()
    arguments.run(arguments)
