"""`fit_head` and `certify_head`: the cheapest linear head, and how far a given one is from it."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from torch import Tensor, nn

from lapso_torch.exact import MilpSettings
from lapso_torch.exact.milp.settings import Clock
from lapso_torch.training.exact.chain_model import ChainModel
from lapso_torch.training.exact.closed_loop import ClosedLoop
from lapso_torch.training.exact.descent import Pull, descend
from lapso_torch.training.exact.head import Head, HeadFamily
from lapso_torch.training.exact.results import Certificate, HeadFit
from lapso_torch.training.exact.search import DEFAULT_SETTINGS, Search
from lapso_torch.training.exact.space import Frame, HeadSpace

_WIDEST = 100  # times the ample limits. Wider ones would make poor big Ms.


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
    clamping: str | None = None,
    bounds: tuple[Any, Any] | None = None,
    known: Mapping[str, Any] | None = None,
    settings: MilpSettings | None = None,
    M: float | None = None,
) -> HeadFit:
    """Search for the head that minimizes the mean of `loss(model(x), y)`, and bound that minimum from below.

    Args:
        model: the pretrained model, which is left as it is. Its head is its last `nn.Linear`; only a
            scaling and a shift may follow that.
        loss: a `DecisionChain`, or a `RealizedCost` around one.
        weights: "full", or "diagonal" for a factor and a shift on each output of the pretrained head.
        pull: adds `pull · Σ |weight − pretrained weight|^pull_norm` to the cost.
        start: the model with a head trained by SGD. By default that training is done here.
        clamping: by default the search moves between clamp patterns, and the bound holds for every head. A
            name narrows both to the heads clamped where the start is ("start"), nowhere ("never", the paper's
            problem), or anywhere within ten times the clamp's width ("anywhere", for a few samples).
        bounds: (lower, upper) of the forecasts searched, widened to hold the start's.
        known: the chain's further inputs by name, such as `load`.
        settings: by default a gap of 0.1% and 300 s in all. With quadratic costs SCIP stands in for HiGHS.
        M: one bound for every slack and multiplier of the first stage, in place of the derived ones.

    Returns:
        The cheapest head found. Its status is "optimal" only if the bound proves that.

    Raises:
        InputError: the model has no such head, or the chain cannot be written as one program.
    """
    clock, penalty = Clock(settings, DEFAULT_SETTINGS), Pull(pull, pull_norm)
    family, chain = read_problem(model, loss, x, y, weights, known)
    first = starting_point(family, start, x, chain.cost, penalty)
    space = head_space(family, chain, first, bounds, clamping)
    return Search(space, ClosedLoop(chain, space.reached, M), penalty, clock).run()


def certify_head(
    model: nn.Module,
    loss: Any,
    x: Any,
    y: Any,
    *,
    weights: str = "full",
    clamping: str | None = None,
    bounds: tuple[Any, Any] | None = None,
    known: Mapping[str, Any] | None = None,
    settings: MilpSettings | None = None,
) -> Certificate:
    """Bound how much a better head than `model`'s could save on these samples. Arguments as for `fit_head`.

    Its `gap` holds for every head, unless `clamping`, `bounds` or diagonal `weights` narrow that.
    A time limit makes it weaker, never wrong.
    """
    clock = Clock(settings, DEFAULT_SETTINGS)
    family, chain = read_problem(model, loss, x, y, weights, known)
    first = np.zeros(len(family))
    space = head_space(family, chain, first, bounds, clamping)
    objective = ClosedLoop(chain, space.reached)
    search = Search(space, objective, Pull(), clock)
    floor, best = search.floor(), search.run()
    cost = objective.evaluate(family.head.predict(family.head.weights).numpy())
    bound = max(best.bound, min(floor, best.cost))
    return Certificate(
        cost, bound, min(floor, bound), best.condition, best, max(search.start_bound, bound), space.scope
    )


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
    family: HeadFamily, chain: ChainModel, start: np.ndarray, bounds: Any, clamping: str | None
) -> HeadSpace:
    bounds = (None, None) if bounds is None else bounds
    ample = chain.forecast_range(bounds, family.forecast(start))
    allowed = chain.feasible_range(chain.allowed_range(bounds))
    lower, upper = (
        np.where(np.abs(end - near) <= _WIDEST * (ample[1] - ample[0]), end, near)
        for end, near in zip(allowed, ample, strict=True)
    )
    return HeadSpace(family, start, Frame((lower, upper), allowed, chain.clamp, chain.actual), clamping)
