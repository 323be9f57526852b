"""Forecast with a saved forecaster: a file of features in, a CSV of MW out.

The features file needs times and the feature columns that the forecaster was trained on. It is read with
the same options as the training data. A forecaster that was trained with reserves also writes their
requirements, as reserve_up and reserve_down.

example:
  lapso-torch forecast runs/mine tomorrow.csv --out forecast.csv
"""

import argparse
from pathlib import Path

from lapso_torch.commands._study import add_reading_argument, reading_options


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("forecaster", metavar="FORECASTER", help="a run's folder, or a .pt or .ckpt file")
    parser.add_argument(
        "features",
        nargs="*",
        metavar="FEATURES",
        help="time-series files, patterns or PyPSA networks (default: the grid's own series)",
    )
    parser.add_argument("--out", required=True, type=Path, metavar="FILE", help="the CSV to write")
    parser.add_argument("--overwrite", action="store_true", help="replace FILE if it exists")
    add_reading_argument(parser, "the features")


def run(args: argparse.Namespace) -> None:
    from lapso_torch.studies.forecast.run import forecast

    reading = reading_options(args)
    table = forecast(
        args.forecaster, args.features or None, args.out, reading=reading, overwrite=args.overwrite
    )
    requirements = sum(name.startswith("reserve_") for name in table)
    sites = table.shape[1] - requirements
    print(
        f"Wrote {args.out}: {len(table):,} hours from {table.index[0]:%Y-%m-%d %H:%M} to "
        f"{table.index[-1]:%Y-%m-%d %H:%M}, in MW at {sites} site{'s' * (sites != 1)}"
        + (", with the reserve requirements." if requirements else ".")
    )
