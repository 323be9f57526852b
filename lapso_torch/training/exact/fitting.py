"""`fit_head` and `certify_head`: the cheapest linear head, and how far a given one is from it."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from torch import Tensor, nn

from lapso_torch.exact import MilpSettings
from lapso_torch.exact.milp.settings import Clock
from lapso_torch.training.exact.chain_model import ChainModel
from lapso_torch.training.exact.closed_loop import ClosedLoop
from lapso_torch.training.exact.descent import Regularizer, train_start
from lapso_torch.training.exact.head import Head, HeadFamily
from lapso_torch.training.exact.results import Certificate, HeadFit
from lapso_torch.training.exact.search import DEFAULT_SETTINGS, Search
from lapso_torch.training.exact.space import ForecastLimits, HeadSpace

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

    The time limit does not interrupt the training of the start or the derivation of bounds.

    Args:
        model: The pretrained model, which is left as it is. Its head is the `nn.Linear` that runs last. Only
            a scaling and a shift may follow that.
        loss: A `DecisionChain`, or a `RealizedCost` around one.
        x: The model's input, with a first axis of samples.
        y: What happened, as `loss` takes it.
        weights: "full", or "diagonal" for a factor and a shift on each output of the pretrained head.
        pull: The strength of the regularization `pull · Σ |weight − pretrained weight|^pull_norm`.
        pull_norm: 1 or 2. The latter needs SCIP or a commercial solver.
        start: The model with a head to start from, which the result never costs more than. By default Adam
            trains one here.
        clamping: By default the search moves between clamp patterns, and the bound holds for every head. A
            name narrows both to the heads clamped where the start is ("start"), nowhere ("never", the paper's
            problem), or anywhere within ten times the clamp's width ("anywhere", for a few samples).
        bounds: (lower, upper) of the forecasts searched, widened to hold the start's. By default the clamp,
            or ample limits.
        known: The chain's further inputs by name, such as `load`.
        settings: By default a gap of 0.1% and 300 s from the call. With quadratic costs SCIP replaces HiGHS.
            Only HiGHS is given the start.
        M: One bound for every slack and multiplier of the first stage, in place of the derived ones.

    Returns:
        The cheapest head found. Its status is "optimal" only if the bound proves that.

    Raises:
        InputError: If the model has no such head, or the chain cannot be written as one program.

    Examples:
        >>> import torch
        >>> import lapso_torch as lt
        >>> from lapso_torch.training.exact import fit_head
        >>> grid = lt.load_grid("ieee14")
        >>> chain = lt.DecisionChain(lt.Dispatch(grid), lt.Redispatch(grid))
        >>> x = torch.tensor([[0.3], [0.6]], dtype=torch.float64)
        >>> y = x * torch.tensor(grid.renewables.capacity)
        >>> model = torch.nn.Linear(1, 4).double()
        >>> fit = fit_head(model, chain, x, y, start=model, clamping="never")
        >>> fit.status.value, fit.assumption, fit.cost < fit.start_cost
        ('optimal', None, True)
    """
    clock, penalty = Clock(settings, DEFAULT_SETTINGS), Regularizer(pull, pull_norm)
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
    """Bound how much a better head than the model's could save on these samples.

    A time limit makes the bound weaker, never wrong.

    Args:
        model: The pretrained model, which is left as it is. Its head is the `nn.Linear` that runs last. Only
            a scaling and a shift may follow that.
        loss: A `DecisionChain`, or a `RealizedCost` around one.
        x: The model's input, with a first axis of samples.
        y: What happened, as `loss` takes it.
        weights: As for `fit_head`.
        clamping: As for `fit_head`.
        bounds: As for `fit_head`.
        known: The chain's further inputs by name, such as `load`.
        settings: As for `fit_head`.

    Returns:
        The certificate. Its `gap` holds for every head, unless `clamping`, `bounds` or diagonal `weights`
        narrow that.

    Raises:
        InputError: If the model has no such head, or the chain cannot be written as one program.
    """
    clock = Clock(settings, DEFAULT_SETTINGS)
    family, chain = read_problem(model, loss, x, y, weights, known)
    first = np.zeros(len(family))
    space = head_space(family, chain, first, bounds, clamping)
    objective = ClosedLoop(chain, space.reached)
    search = Search(space, objective, Regularizer(), clock)
    floor, best = search.floor(), search.run()
    cost = objective.evaluate(family.head.predict(family.head.weights).numpy())
    bound = max(best.bound, min(floor, best.cost))
    return Certificate(
        cost, bound, min(floor, bound), best.assumption, best, max(search.start_bound, bound), space.scope
    )


def read_problem(
    model: nn.Module, loss: Any, x: Any, y: Any, weights: str, known: Mapping[str, Any] | None
) -> tuple[HeadFamily, ChainModel]:
    head = Head(model, x)
    return HeadFamily(head, weights), ChainModel(loss, head.predict(head.weights), y, known)


def starting_point(
    family: HeadFamily,
    start: nn.Module | None,
    x: Any,
    cost: Callable[[Tensor], Tensor],
    regularizer: Regularizer,
) -> np.ndarray:
    return train_start(family, cost, regularizer) if start is None else family.coefficients(Head(start, x))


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
    return HeadSpace(
        family, start, ForecastLimits((lower, upper), allowed, chain.clamp, chain.actual), clamping
    )
