"""Train a forecaster on realized dispatch cost, and compare it with the best baselines.

With no CONFIG, this trains a solar forecaster for the IEEE 14-bus grid on the embedded year.
The shipped configs are named after the built-in grids, such as ieee118. With ieee39_reserves, the forecaster
also sets the reserve requirements.

examples:
  lapso-torch train --out runs/first
  lapso-torch train ieee39_reserves --out runs/reserves
  lapso-torch train ieee118 obf.layers=last seed=1 --out runs/large
  lapso-torch train grid=grid.yaml profiles=history.csv targets=solar,load --out runs/mine
"""

import argparse
from functools import partial

from lapso_torch.commands._study import add_study_arguments, study_config


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_study_arguments(parser)


def run(args: argparse.Namespace) -> None:
    from lapso_torch.studies.train.config import TrainConfig

    config = study_config(TrainConfig, args)  # before torch loads, so that a typo is answered at once

    from lapso_torch.studies.train.run import train

    train(config, args.out, args.earlier, partial(print, flush=True))
