"""Turn a finished run of the command line into its table on docs/results/exact.md.

lapso-torch train ieee14_uc_year --out runs/year
python -m benchmarks.exact_runs commitment_year runs/year
"""

import argparse
from pathlib import Path

from benchmarks.pages import publish
from lapso_torch.diagnostics.metrics import LABELS
from lapso_torch.formats.tables import format_table
from lapso_torch.studies.results import read_results

PARTS = ("in_sample", "held_out")


def commitment_year(metrics):
    rows = [
        [LABELS[name], f"{row['cost']:.1f}", f"{row['regret']:.1f}"] for name, row in metrics["test"].items()
    ]
    saving = metrics["saving"]
    return (
        f"{format_table(['Forecast', 'Cost', 'Regret'], rows)}\n\nOBF saves {saving['mean']:.1f} on the best "
        f"baseline, with a 95% interval of {saving['low']:.1f} to {saving['high']:.1f}."
    )


def rounds(metrics):
    (week,) = metrics["weeks"].values()
    rows = [
        [str(number), str(each["cuts"]), f"{each['lower']:.2f}", f"{each['upper']:.2f}"]
        for number, each in enumerate(week["fits"]["robust_5"]["rounds"], 1)
    ]
    return format_table(["Round", "Scenarios", "Lower", "Upper"], rows)


def load_error(metrics):
    rows = []
    for name in ("perfect", "abf", "obf", "robust_5"):
        parts = [metrics["costs"][name][part] for part in PARTS]
        rows.append(
            [name, *(f"{x:.1f}" for part in parts for x in (part["nominal"], part["worst"]["5"]["cost"]))]
        )
    return format_table(["Forecast", "In-sample", "Worst", "Held out", "Worst"], rows)


def joint(metrics):
    rows = [
        [
            name,
            f"{row['nominal']:.2f}",
            *(f"{row[key]['cost']:.2f}" for key in ("forecaster", "load", "both")),
        ]
        for name, row in metrics["joint"].items()
    ]
    return format_table(["Forecast", "Nominal", "Forecaster", "Load", "Both"], rows)


def commitment(metrics):
    rows = [
        [name, *(f"{row[part]:.2f}" for part in PARTS)] for name, row in metrics["commitment_costs"].items()
    ]
    return format_table(["Forecast", "In-sample", "Held out"], rows)


if __name__ == "__main__":
    tables = {table.__name__: table for table in (commitment_year, rounds, load_error, joint, commitment)}
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("table", choices=tables)
    parser.add_argument("run", type=Path)
    args = parser.parse_args()
    publish("exact", args.table, tables[args.table](read_results(args.run / "metrics.json")))
