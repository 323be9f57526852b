"""Fit a forecaster's last layer by mixed-integer programs, week by week, and find its exact worst cases.

With no CONFIG, this pretrains a solar forecaster for the IEEE 14-bus grid, fits its head on one week, and
scores it on the next. The shipped configs are ieee14, robust (load errors of 3, 5 and 7%), congested (a
robust head with line limits), joint, commitment, ieee39 and ieee57. Each fit stops at solver.time_limit with
its gap. An interrupted run keeps the steps that it finished, and --resume continues it, also with more weeks.

examples:
  lapso-torch exact --out runs/exact
  lapso-torch exact robust weeks=3 solver.time_limit=300 --out runs/robust
  lapso-torch exact grid=grid.yaml profiles=history.csv operation.line_limits=false --out runs/mine
"""

import argparse
from functools import partial

from lapso_torch.commands._study import add_study_arguments, study_config


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_study_arguments(parser)


def run(args: argparse.Namespace) -> None:
    from lapso_torch.studies.exact.config import ExactConfig

    config = study_config(ExactConfig, args)

    from lapso_torch.studies.exact.run import run_exact

    run_exact(config, args.out, args.earlier, partial(print, flush=True))
