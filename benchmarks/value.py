"""What does cost training save over the best forecast that a team could make without it?

    python -m benchmarks.value OUT --smard FILE [--data NAME ...] [--operations NAME ...] [KEY=VALUE ...]

Every run uses the forecasters of `lapso-torch train` with its defaults, and is scored on the test hours.
Each finished run is a file in OUT, so the same command continues an interrupted benchmark. `--seeds 0` only
prints the tables. With `--inner`, the test hours are dropped and the rest is split anew: choose settings so.
"""

import argparse
import time
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import torch

from benchmarks import value_data
from benchmarks.pages import publish
from lapso_torch.diagnostics import score_forecasts, weekly_mean
from lapso_torch.files import written_atomically
from lapso_torch.formats.tables import format_table
from lapso_torch.profiles import Split, split_blocks
from lapso_torch.studies.config import load_config
from lapso_torch.studies.train.config import TrainConfig
from lapso_torch.studies.train.forecasters import Forecasters
from lapso_torch.studies.train.setting import Setting

# Each data set's grid, and the dates from which it validates and tests if it is longer than a year.
DATA = {
    "year_ieee14": ("ieee14", None),
    "year_ieee39": ("ieee39", None),
    "smard": ("ieee39", ("2024-01-01", "2024-07-03")),
    "gefcom_solar": ("ieee14", ("2013-05-01", "2013-12-15")),
    "gefcom_wind": ("ieee39", ("2010-04-01", "2010-08-18")),
    "year_ieee118": ("ieee118", None),
    "year_rts_gmlc": ("rts_gmlc", None),
}
# With "premiums", the grid keeps its own redispatch prices and limits, and reserve costs twice as much.
OPERATIONS = {"energy": tuple(DATA), "reserves": tuple(DATA), "premiums": ("year_ieee39", "smard")}
ZONES = {"ieee118": [1 + 3 * bus // 118 for bus in range(118)], "rts_gmlc": "area"}
BASELINES = {
    "day_ahead_scaled": "Day-ahead × constant",
    "scaled": "ABF × constant",
    "reserve_rule": "ABF and a share",
    "lightgbm": "LightGBM",
    "one_network": "One network",
    "quantile": "Quantiles",
}


def setting_of(data: str, operation: str, seed: int, args: argparse.Namespace) -> Setting:
    grid, dates = DATA[data]
    tree = load_config(TrainConfig, grid).model_dump(mode="json") | {"seed": seed}
    if dates:
        tree["split"] |= dict(zip(("validation_from", "test_from"), dates, strict=True))
    if operation != "energy":
        shipped = load_config(TrainConfig, "ieee39_reserves").operation.model_dump(mode="json")
        tree["operation"]["reserves"] = shipped["reserves"] | {"zones": ZONES.get(grid)}
    if operation == "reserves":
        tree["operation"] |= {key: shipped[key] for key in ("redispatch_premium", "redispatch_limit")}
    if operation == "premiums":
        tree["operation"]["reserves"] |= {"price_up": 0.3, "price_down": 0.3}
    setting = Setting.read(load_config(TrainConfig, tree, args.overrides))
    if data == "smard":
        return replace(setting, table=value_data.smard(args.smard))
    if data == "gefcom_solar":
        return replace(setting, table=value_data.gefcom_solar(setting.grid))
    if data == "gefcom_wind":
        windy = setting.grid.with_renewables(kind=["wind"] * 7, profile="")
        return replace(setting, grid=windy, table=value_data.gefcom_wind(windy))
    return setting


def inner_split(seen: np.ndarray, by_date: bool) -> Split:
    if by_date:
        return Split(*np.split(seen, [len(seen) // 2, 7 * len(seen) // 10]))
    return Split(*(seen[rows] for rows in split_blocks(len(seen))))


def run(data: str, operation: str, seed: int, args: argparse.Namespace, shared: dict) -> pd.DataFrame:
    """Each forecast's regret in each test hour. `shared` keeps ABF, which is the same for all operations."""
    setting = setting_of(data, operation, seed, args)
    task = setting.task(reserves=True)
    if args.inner:
        task = replace(task, split=inner_split(task.seen, DATA[data][1] is not None))
    cost = setting.cost(task.targets)
    models = Forecasters(setting.config, task, cost, lambda line: None)
    models.abf = shared[data, seed] if (data, seed) in shared else shared.setdefault((data, seed), models.abf)
    names = ["reserve_rule" if task.targets.zones else "scaled", "quantile", "obf"]
    # The day-ahead forecast and the trees are made once, beside the first seed.
    names += ["day_ahead_scaled"] * (seed == 0 and task.day_ahead is not None)
    forecasts = {name: models.forecast(name) for name in names}
    quantile = models.quantile
    with torch.no_grad():
        first = quantile.networks.quantiles(task.x, torch.zeros(len(task.x), dtype=torch.long))
        forecasts["one_network"] = quantile.outputs_at(first, quantile.scores)
    if seed == 0 and not args.no_trees:
        from benchmarks.value_trees import tree_forecast

        forecasts["lightgbm"] = tree_forecast(task, cost, quantile, args.out / "trees")
    tested = {name: forecast[task.split.test] for name, forecast in forecasts.items()}
    scores = score_forecasts(tested, task.test.y, cost, task.targets)
    regrets = {name: scores[name].regret.numpy() for name in tested}
    return pd.DataFrame({"perfect_cost": scores["oracle"].cost.numpy(), **regrets}, task.hours("test"))


def table(out: Path, operation: str) -> str:
    """Mean regrets over the seeds, and OBF's saving over the baseline that is best on the test hours."""
    rows, savings = [], []
    skipped = "reserve_rule" if operation == "energy" else "scaled"
    shown = [name for name in BASELINES if name != skipped]
    for data in OPERATIONS[operation]:
        if not (
            runs := [pd.read_parquet(path) for path in sorted(out.glob(f"{operation}-{data}-*.parquet"))]
        ):
            continue
        hourly = pd.concat(runs).groupby(level=0).mean()
        mean = hourly.mean()
        best = mean.reindex(shown).idxmin()
        saving = weekly_mean(100 * (hourly[best] - hourly["obf"]).to_numpy() / mean[best], hourly.index)
        by_seed = [100 * (1 - one["obf"].mean() / one.get(best, hourly[best]).mean()) for one in runs]
        savings.append([saving.mean, 100 * (1 - mean["obf"] / mean["one_network"])])
        cells = {name: f"{value:,.1f}" if value < 200 else f"{value:,.0f}" for name, value in mean.items()}
        cells[best] = f"† {cells[best]}"
        figures = [cells.get(name, "") for name in ("perfect_cost", *shown, "obf")]
        rows.append(
            [data, *figures, f"{saving:z.1f}", f"{min(by_seed):z.1f} to {max(by_seed):z.1f} ({len(runs)})"]
        )
    if not rows:
        return ""
    header = ["Data", "Perfect cost", *map(BASELINES.get, shown), "OBF", "Saving, % [95%]", "By seed (seeds)"]
    over_best, over_one = np.mean(savings, axis=0)
    return (
        f"{format_table(header, rows)}\n\n"
        f"Mean saving: {over_best:.1f}% over the best baseline, {over_one:.1f}% over one network.\n"
    )


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("out", type=Path)
    parser.add_argument("overrides", nargs="*", help="changes to every config; give them an OUT of their own")
    parser.add_argument("--smard", type=Path, help="a CSV of load, solar, wind and their _day_ahead, in MW")
    parser.add_argument("--data", nargs="+", choices=DATA, default=list(DATA))
    parser.add_argument("--operations", nargs="+", choices=OPERATIONS, default=list(OPERATIONS))
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--inner", action="store_true")
    parser.add_argument("--no-trees", action="store_true", help="leave out LightGBM")
    args = parser.parse_intermixed_args()
    if "smard" in args.data and args.seeds and args.smard is None:
        parser.error("Name the SMARD file with --smard, or leave smard out of --data.")
    args.out.mkdir(parents=True, exist_ok=True)
    choices, record = f"{args.inner=} {args.no_trees=} {args.overrides=}\n", args.out / "choices.txt"
    if args.seeds and record.exists() and record.read_text() != choices:
        parser.error(f"{args.out} holds runs with other choices: {record.read_text()}")
    if args.seeds:
        record.write_text(choices)
    shared: dict = {}
    for seed in range(args.seeds):
        for data, operation in ((data, operation) for data in args.data for operation in args.operations):
            path = args.out / f"{operation}-{data}-{seed}.parquet"
            if data in OPERATIONS[operation] and not path.exists():
                started, regrets = time.process_time(), run(data, operation, seed, args, shared)
                with written_atomically(path) as scratch:
                    regrets.to_parquet(scratch)
                means = ", ".join(f"{name} {value:,.1f}" for name, value in regrets.mean().items())
                print(f"{path.stem}: {means}; {time.process_time() - started:.0f} s of CPU", flush=True)
    for operation in args.operations:
        print(f"\n{operation}\n")
        publish("value", operation, table(args.out, operation))


if __name__ == "__main__":
    main()
