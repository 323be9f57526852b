"""Give the realized cost of saved forecasters, or of files of forecasts made elsewhere.

The grid and the actual series are those of --config, or else those that the first forecaster was trained
on, or else those of the default `train` run. KEY=VALUE changes them as it does for `train`.
A file of forecasts has times and a column in MW for each site (solar_5, wind_9, load_4), or the same
columns as the actual series. With reserves, it may also have reserve_up and reserve_down.

examples:
  lapso-torch evaluate runs/first operation.line_limits=true
  lapso-torch evaluate runs/mine vendor.csv profiles=next_month.csv
  lapso-torch evaluate vendor.csv --config study.yaml --out vendor.json
"""

import argparse
from pathlib import Path

from lapso_torch.commands._study import (
    add_reading_argument,
    add_scoring_arguments,
    reading_options,
    split_overrides,
)
from lapso_torch.errors import InputError
from lapso_torch.files import written_atomically


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "words",
        nargs="+",
        metavar="FORECAST",
        help="a run's folder, a .pt or .ckpt file, or a time-series file; or KEY=VALUE",
    )
    add_scoring_arguments(parser)
    parser.add_argument("--out", type=Path, metavar="FILE", help="also save the figures as JSON")
    parser.add_argument("--overwrite", action="store_true", help="replace FILE if it exists")
    add_reading_argument(parser, "the files of forecasts")


def run(args: argparse.Namespace) -> None:
    paths, overrides = split_overrides(args.words)
    if not paths:
        raise InputError("Name a saved forecaster or a file of forecasts to evaluate.")
    if args.out is not None and args.out.exists() and not args.overwrite:  # before the work, not after it
        raise InputError(f"{args.out} already exists. Choose another name, or add --overwrite.")

    from lapso_torch.studies.evaluate.run import evaluate
    from lapso_torch.studies.results import results_json

    results = evaluate(paths, args.config, overrides, hours=args.hours, reading=reading_options(args))
    if args.out is not None:
        with written_atomically(args.out, overwrite=args.overwrite) as scratch:
            scratch.write_text(results_json(results), encoding="utf-8")
