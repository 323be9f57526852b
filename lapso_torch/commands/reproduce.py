"""Rerun the LAPSO paper's experiments, into one HTML report with the paper's numbers beside ours.

CONFIG is `quick` (the default), `full`, or a YAML file. The report is DIR/report.html. An interrupted run
keeps what it finished, and --resume continues it, also with other parts.

examples:
  lapso-torch reproduce --out runs/quick
  lapso-torch reproduce full parts=sco,obf --out runs/full
  lapso-torch reproduce --out runs/full --resume parts=robust
"""

import argparse
from functools import partial

from lapso_torch.commands._study import add_study_arguments, study_config


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_study_arguments(parser)


def run(args: argparse.Namespace) -> None:
    from lapso_torch.studies.reproduce.config import ReproduceConfig

    config = study_config(ReproduceConfig, args)

    from lapso_torch.studies.reproduce.run import reproduce

    reproduce(config, args.out, args.earlier, partial(print, flush=True))
