"""`fit_commitment_head`: a head fitted through unit commitment and redispatch, by C&CG over patterns."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import nn

from lapso_torch.errors import InputError
from lapso_torch.exact import MilpSettings
from lapso_torch.exact.milp.settings import Clock
from lapso_torch.operations import Actuals, DecisionChain, Dispatch, Redispatch, UnitCommitment
from lapso_torch.operations.commitment.problem import check_unit_commitment
from lapso_torch.training.exact.chain_model import ChainModel
from lapso_torch.training.exact.descent import Pull
from lapso_torch.training.exact.head import Head, HeadFamily
from lapso_torch.training.exact.parallel import checked_jobs
from lapso_torch.training.exact.patterns import ThroughCommitment, operate
from lapso_torch.training.exact.results import HeadFit, Round
from lapso_torch.training.exact.search import DEFAULT_SETTINGS, Search
from lapso_torch.training.exact.space import Frame, HeadSpace


def fit_commitment_head(
    model: nn.Module,
    uc: UnitCommitment,
    x: Any,
    y: Actuals,
    *,
    weights: str = "full",
    pull: float = 0.0,
    pull_norm: int = 1,
    start: nn.Module | None = None,
    clamping: str | None = None,
    settings: MilpSettings | None = None,
    jobs: int | None = 1,
    on_round: Callable[[Round], None] | None = None,
) -> HeadFit:
    """Search for the head that minimizes the mean over days of `uc.realized_cost`, for a few short days.

    `model(x)` and `y.renewable` are (days, hours, plants), and `y.load` is (days, hours, loads). The forecast
    is clamped to [0, capacity]. The start is the model itself by default; the rest is as for
    `fit_robust_head`. Each day's real commitment is solved to optimality, whatever the time limit.
    """
    clock, penalty = Clock(settings, DEFAULT_SETTINGS), Pull(pull, pull_norm)
    family = HeadFamily(Head(model, x), weights)
    hourly = _hourly_chain(uc, family.head, y)
    first = np.zeros(len(family)) if start is None else family.coefficients(Head(start, x))
    floor, ceiling = (np.tile(end, family.head.shape[1]) for end in hourly.clamp)
    limits = np.broadcast_to(floor, family.base.shape), np.broadcast_to(ceiling, family.base.shape)
    actual = y.renewable.numpy(force=True).reshape(family.base.shape)
    space = HeadSpace(family, first, Frame(limits, limits, (floor, ceiling), actual), clamping)
    objective = ThroughCommitment(uc, hourly, y, space.reached, checked_jobs(jobs))
    return Search(space, objective, penalty, clock, on_round).run()


def commitment_costs(uc: UnitCommitment, forecast: Any, y: Actuals, jobs: int | None = 1) -> np.ndarray:
    """The realized cost of each day, for a forecast shaped (days, hours, plants)."""
    return np.array([cost for cost, _ in operate(uc, np.asarray(forecast), y, checked_jobs(jobs))])


def _hourly_chain(uc: UnitCommitment, head: Head, y: Actuals) -> ChainModel:
    """Redispatch for every hour, with the commitment as an input, and what it pays."""
    check_unit_commitment(uc)
    grid = uc.grid
    wanted = [(*head.shape[:2], len(grid.renewables)), (*head.shape[:2], len(grid.loads))]
    if not isinstance(y, Actuals) or [head.shape, *(part.shape for part in y)] != [wanted[0], *wanted]:
        raise InputError(
            f"model(x) and y.renewable must be (days, hours, {len(grid.renewables)}), and y.load "
            f"(days, hours, {len(grid.loads)}), with y an Actuals. model(x) is {head.shape}."
        )
    uc._redispatch(head.shape[1])._base.check_hourly(
        "Fitting through unit commitment redispatches hour by hour"
    )
    stages = (stage(grid, None, uc.line_limits, components=uc.components) for stage in (Dispatch, Redispatch))
    chain = DecisionChain(*stages)
    hours = Actuals(*(part.flatten(0, 1) for part in y))
    return ChainModel(chain, hours.renewable, hours, {"commitment": torch.ones(len(grid.generators))})
