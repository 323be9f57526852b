"""`fit_head` and `certify_head`: the cheapest linear head, and how far a given one is from it."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import cvxpy as cp
import numpy as np
from torch import Tensor, nn

from lapso_torch.exact import MilpSettings
from lapso_torch.exact.milp.settings import Clock, by_branching
from lapso_torch.exact.milp.solve import solve_trusting
from lapso_torch.training.exact.chain_model import ChainModel
from lapso_torch.training.exact.closed_loop import ClosedLoop
from lapso_torch.training.exact.descent import Pull, descend
from lapso_torch.training.exact.head import Head, HeadFamily
from lapso_torch.training.exact.results import Certificate, HeadFit
from lapso_torch.training.exact.search import DEFAULT_SETTINGS, Search, solver_for
from lapso_torch.training.exact.space import Frame, HeadSpace


def fit_head(
    model: nn.Module,
    loss: Any,
    x: Any,
    y: Any,
    *,
    weights: str = "full",
    pull: float = 0.0,
    pull_norm: int = 1,
    start: nn.Module | None = None,
    clamping: str = "start",
    bounds: tuple[Any, Any] | None = None,
    known: Mapping[str, Any] | None = None,
    settings: MilpSettings | None = None,
    M: float | None = None,
) -> HeadFit:
    """The head that minimizes the mean of `loss(model(x), y)`, with a lower bound on that minimum.

    Args:
        model: the pretrained model, which is left as it is. Its head is its last `nn.Linear`; only a
            scaling and a shift may follow that.
        loss: a `DecisionChain`, or a `RealizedCost` around one.
        weights: "full", or "diagonal" for a factor and a shift on each output of the pretrained head.
        pull: adds `pull · Σ |weight − pretrained weight|^pull_norm` to the cost.
        start: the model with a head trained by SGD. By default that training is done here.
        clamping: where the chain's clamp may act: "start" (where it does for the start), "never" (the
            paper's problem) or "anywhere", which only a few samples can be solved for.
        bounds: (lower, upper) of the forecasts searched, widened to hold the start's.
        known: the chain's further inputs by name, such as `load`.
        settings: by default a gap of 0.1% and 300 s in all. With quadratic costs SCIP stands in for HiGHS.
        M: one bound for every slack and multiplier of the first stage, in place of the derived ones.
    """
    clock, penalty = Clock(settings, DEFAULT_SETTINGS), Pull(pull, pull_norm)
    family, chain = read_problem(model, loss, x, y, weights, known)
    first = starting_point(family, start, x, chain.cost, penalty)
    space = head_space(family, chain, first, bounds, clamping)
    return Search(space, ClosedLoop(chain, space.limits, M), penalty, clock).run()


def certify_head(
    model: nn.Module,
    loss: Any,
    x: Any,
    y: Any,
    *,
    weights: str = "full",
    clamping: str = "start",
    bounds: tuple[Any, Any] | None = None,
    known: Mapping[str, Any] | None = None,
    settings: MilpSettings | None = None,
) -> Certificate:
    """Bound how much a better head than `model`'s could save on these samples. Arguments as for `fit_head`.

    A time limit makes the certificate weaker, never wrong.
    """
    clock = Clock(settings, DEFAULT_SETTINGS)
    family, chain = read_problem(model, loss, x, y, weights, known)
    first = np.zeros(len(family))
    space = head_space(family, chain, first, bounds, clamping)

    anything = ClosedLoop(chain, space.widest)
    free = anything.master(cp.Variable(family.base.shape, bounds=list(space.widest)))
    share = by_branching(solver_for(clock.share(0.25), anything.is_quadratic))
    floor = solve_trusting(cp.Problem(cp.Minimize(free.cost), free.constraints), share).bound
    best = Search(space, ClosedLoop(chain, space.limits), Pull(), clock).run()
    # Only a guess that is too small, or rounding, can put it above a real cost.
    floor = min(floor, best.cost) if floor <= best.cost + 1e-4 * abs(best.cost) else -math.inf
    cost = anything.evaluate(family.head.predict(family.head.weights).numpy())
    return Certificate(cost, max(best.bound, floor), floor, best.condition or anything.condition, best)


def read_problem(
    model: nn.Module, loss: Any, x: Any, y: Any, weights: str, known: Mapping[str, Any] | None
) -> tuple[HeadFamily, ChainModel]:
    head = Head(model, x)
    return HeadFamily(head, weights), ChainModel(loss, head.predict(head.weights), y, known)


def starting_point(
    family: HeadFamily, start: nn.Module | None, x: Any, cost: Callable[[Tensor], Tensor], pull: Pull
) -> np.ndarray:
    return descend(family, cost, pull) if start is None else family.coefficients(Head(start, x))


def head_space(
    family: HeadFamily, chain: ChainModel, start: np.ndarray, bounds: Any, clamping: str
) -> HeadSpace:
    limits = chain.forecast_range((None, None) if bounds is None else bounds, family.forecast(start))
    return HeadSpace(family, start, Frame(limits, chain.clamp, chain.actual), clamping)
