"""Compare stability assessors inside unit commitment, beside the exact gSCR reference.

With no CONFIG, this makes the paper's table for the IEEE 14-bus grid on 28 days spread over the year.
The shipped configs are named after the built-in grids, such as ieee118. An interrupted run keeps the days
that it finished, and --resume continues it, also with more days or a longer solver.time_limit.

examples:
  lapso-torch sco days=4 --out runs/sco
  lapso-torch sco --out runs/sco --resume --all-days
  lapso-torch sco grid=grid.yaml profiles=history.csv gscr_limit=3 --out runs/mine
"""

import argparse
from functools import partial

from lapso_torch.commands._study import add_study_arguments, study_config


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_study_arguments(parser)
    parser.add_argument("--all-days", action="store_true", help="solve every day of the profiles")


def run(args: argparse.Namespace) -> None:
    from lapso_torch.studies.sco.config import ScoConfig

    config = study_config(ScoConfig, args)
    if args.all_days:
        config = config.model_copy(update={"days": "all"})

    from lapso_torch.studies.sco.run import run_sco

    run_sco(config, args.out, args.earlier, partial(print, flush=True))
