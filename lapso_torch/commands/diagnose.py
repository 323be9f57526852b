"""Say whether saved forecasters transfer to other operation, how they bear stress, and which to choose.

It prints their costs with intervals, the alignment of the objectives' gradients, the worst cases found, and
the cheapest forecaster within the limits. A run's folder stands for both its ABF and its OBF forecaster.
The grid and the series are chosen as for `evaluate`.

examples:
  lapso-torch diagnose runs/first
  lapso-torch diagnose runs/first --against operation.line_limits=true --out runs/first-diagnosis
  lapso-torch diagnose a/forecaster.pt b/forecaster.pt profiles=next_month.csv --max-shedding 0.01
"""

import argparse
from pathlib import Path

from lapso_torch.commands._study import add_scoring_arguments, split_overrides
from lapso_torch.errors import InputError


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "words", nargs="+", metavar="FORECASTER", help="a run's folder, or a .pt or .ckpt file; or KEY=VALUE"
    )
    add_scoring_arguments(parser)
    parser.add_argument(
        "--against",
        action="append",
        default=[],
        metavar="KEY=VALUE",
        help="another way to operate, as changes to the config with ; between them; may be repeated",
    )
    shares = {
        "--input-error": "the stress on the input of the network's last layer (default 0.1, for ±10%%)",
        "--load-error": "the stress on the load at redispatch (default 0.05)",
        "--max-shedding": "choose only a forecaster that sheds load in at most this share of samples",
    }
    for flag, text in shares.items():
        parser.add_argument(flag, type=float, metavar="SHARE", help=text)
    parser.add_argument("--max-seconds", type=float, metavar="S", help="and that takes at most this a sample")
    parser.add_argument("--out", type=Path, metavar="DIR", help="also save the report, its figures and plots")
    parser.add_argument("--overwrite", action="store_true", help="replace the diagnosis in DIR")


def run(args: argparse.Namespace) -> None:
    paths, overrides = split_overrides(args.words)
    if not paths:
        raise InputError("Name a saved forecaster to diagnose.")

    from lapso_torch.studies.config import load_config
    from lapso_torch.studies.diagnose.config import DiagnoseConfig

    given = {key: getattr(args, key, None) for key in DiagnoseConfig.model_fields}
    given |= {"forecasters": paths, "overrides": overrides}
    config = load_config(DiagnoseConfig, {key: value for key, value in given.items() if value is not None})

    from lapso_torch.studies.diagnose.run import diagnose

    diagnose(config, args.out, "overwrite" if args.overwrite else "refuse")
