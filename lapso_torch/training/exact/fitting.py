"""`fit_head` and `certify_head`: the cheapest linear head, and how far a given one is from it."""

import math
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import cvxpy as cp
import numpy as np
from torch import Tensor, nn

from lapso_torch.exact import MilpSettings, solve_milp
from lapso_torch.exact.milp.settings import by_branching
from lapso_torch.training.exact.chain_model import ChainModel
from lapso_torch.training.exact.closed_loop import ClosedLoop
from lapso_torch.training.exact.head import Head, HeadFamily
from lapso_torch.training.exact.search import HeadFit, Search, relative_gap
from lapso_torch.training.exact.space import Frame, HeadSpace, Pull, descend

DEFAULT_SETTINGS = MilpSettings(gap=1e-3, time_limit=300)


def fit_head(
    loss: Any,
    model: nn.Module,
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
        loss: a `DecisionChain`, or a `RealizedCost` around one.
        model: the pretrained model, which is left as it is. Its head is its last `nn.Linear`; only a
            scaling and a shift may follow that.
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
    began, penalty = time.perf_counter(), Pull(pull, pull_norm)
    family, chain = read_problem(loss, model, x, y, weights, known)
    first = starting_point(family, start, x, chain.cost, penalty)
    space = head_space(family, chain, first, bounds, clamping)
    settings = solver_for(settings, chain.paid.is_quadratic, penalty)
    return Search(space, ClosedLoop(chain, space.limits, M), penalty, settings, began).run()


@dataclass(frozen=True, eq=False)
class Certificate:
    """How far a head is at most from the best, in mean in-sample cost.

    Attributes:
        bound: no head within `best.scope` costs less.
        floor: no forecast at all costs less, whatever model makes it (within `bounds`, where unclamped).
        condition: None if both are proved; otherwise the guess that they rest on.
        best: the cheapest head that was found on the way.
    """

    cost: float
    bound: float
    floor: float
    condition: str | None
    best: HeadFit

    @property
    def gap(self) -> float:
        """The share of `cost` that another head could at most save."""
        return relative_gap(self.cost, self.bound)


def certify_head(
    loss: Any,
    model: nn.Module,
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
    began = time.perf_counter()
    family, chain = read_problem(loss, model, x, y, weights, known)
    first = np.zeros(len(family))
    space = head_space(family, chain, first, bounds, clamping)
    settings = solver_for(settings, chain.paid.is_quadratic, Pull())

    anything = ClosedLoop(chain, space.widest)
    free = anything.master(cp.Variable(family.base.shape, bounds=list(space.widest)))
    share = replace(settings, time_limit=settings.time_limit and settings.time_limit / 4)
    floor = solve_milp(cp.Problem(cp.Minimize(free.cost), free.constraints), by_branching(share)).bound
    best = Search(space, ClosedLoop(chain, space.limits), Pull(), settings, began).run()
    # Only a guess that is too small, or rounding, can put it above a real cost.
    floor = min(floor, best.cost) if floor <= best.cost + 1e-4 * abs(best.cost) else -math.inf
    cost = anything.evaluate(family.head.predict(family.head.weights).numpy())
    return Certificate(cost, max(best.bound, floor), floor, best.condition or anything.condition, best)


def read_problem(
    loss: Any, model: nn.Module, x: Any, y: Any, weights: str, known: Mapping[str, Any] | None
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


def solver_for(settings: MilpSettings | None, quadratic_cost: bool, pull: Pull) -> MilpSettings:
    """HiGHS solves no mixed-integer QP."""
    settings = settings or DEFAULT_SETTINGS
    quadratic = quadratic_cost or (pull.strength and pull.norm == 2)
    return replace(settings, solver="scip") if quadratic and settings.solver == "highs" else settings
