"""Stress tests: the worst-case input and real-time load that gradient ascent finds, for any network."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from numpy.typing import ArrayLike
from torch import Tensor, nn

from lapso_torch.diagnostics.ascent import Box, Point, ProjectedAscent
from lapso_torch.diagnostics.model_calls import as_samples, eval_with_grad
from lapso_torch.errors import InputError
from lapso_torch.operations import Actuals
from lapso_torch.operations.arguments import by_name
from lapso_torch.training.batches import SCORING_BATCH, Loss, count_samples, each_loss
from lapso_torch.training.exact.boxes import box_around
from lapso_torch.training.losses import placed_forecast, split_cost
from lapso_torch.training.submodules import submodule

# A share of the nominal value, or the ends (lower, upper).
Uncertainty = float | Sequence[Tensor | ArrayLike]


@dataclass(frozen=True, eq=False)
class StressTest:
    """The result of `stress_test`. Each cost was reached, so the true worst case is at least as high.

    Attributes:
        nominal: the cost without any error, (samples,).
        by_source: the cost with "input" alone uncertain, with "load" alone, and with "both", as far as asked.
        cost: the highest of those, (samples,); infinite where a masking layer met a point with no solution.
        input: the input at which `cost` is reached, or None if it was held fixed.
        load: the load in MW at which `cost` is reached, or None if it was held fixed.
    """

    nominal: Tensor
    by_source: dict[str, Tensor]
    cost: Tensor
    input: Tensor | None
    load: Tensor | None


def stress_test(
    model: nn.Module,
    loss: Loss,
    x: Any,
    y: Any,
    *,
    input_error: Uncertainty | None = None,
    load_error: Uncertainty | None = None,
    layer: str | None = None,
    steps: int = 12,
    restarts: int = 4,
    seed: int = 0,
) -> StressTest:
    """Search each sample's boxes for its highest cost. Dispatch plans for the nominal load throughout.

    Each error is a share of the nominal value (0.05 is ±5%) or a pair (lower, upper); None holds it fixed.

    Args:
        model: any network from `x` to a prediction.
        loss: any per-sample loss. With `load_error`, a `RealizedCost` or a `DecisionChain`.
        x: the inputs, with samples on the first axis.
        y: the outcomes. With `load_error`, they must be `Actuals`.
        input_error: the box of `x`, or of the input of `layer`.
        load_error: the box of the load that redispatch meets.
        layer: the name of a submodule, or "last" for the paper's embedding.
        steps: the number of projected sign-gradient steps from each start.
        restarts: the number of random starts, beyond the fixed ones.
        seed: the seed of those starts.

    Returns:
        The highest costs found, and where they are reached.

    Raises:
        InputError: if neither error is given, or one is neither a share nor a finite box.
    """
    if input_error is None and load_error is None:
        raise InputError("Nothing is uncertain. Give input_error, load_error or both, such as 0.05 for ±5%.")
    if load_error is not None and not isinstance(y, Actuals):
        raise InputError("With load_error, y must be Actuals(renewable, load).")
    if steps < 1 or restarts < 0:
        raise InputError(f"steps must be at least 1 and restarts at least 0, not {steps} and {restarts}.")
    samples, random = as_samples(x, y), torch.Generator().manual_seed(seed)
    with eval_with_grad(model):
        boxes = {}
        if input_error is not None:
            inputs = samples.x if layer is None else _inputs_of(layer, model, samples.x)
            boxes["input"] = _box("the input", inputs, input_error)
        if load_error is not None:
            load = _box("the load", samples.y.load, load_error)
            boxes["load"] = Box(*(part.clamp(min=0) for part in load))
        parts = []
        for start in range(0, len(samples), SCORING_BATCH):
            rows = slice(start, start + SCORING_BATCH)
            chunk = {name: Box(*(part[rows] for part in box)) for name, box in boxes.items()}
            stressed = _StressedCost(loss, model, layer, *samples[rows])
            parts.append(_search(stressed, chunk, steps, restarts, random))
    nominal, costs, points = zip(*parts, strict=True)
    by_source, point = (
        {name: torch.cat([part[name] for part in some]) for name in some[0]} for some in (costs, points)
    )
    worst = list(by_source.values())[-1]
    return StressTest(torch.cat(nominal), by_source, worst, point.get("input"), point.get("load"))


class _StressedCost(NamedTuple):
    """A chunk's forecast and cost, as functions of a point."""

    loss: Loss
    model: nn.Module
    layer: str | None
    x: Any
    y: Any

    def forecast(self, point: Point) -> Tensor:
        if "input" not in point:
            with torch.no_grad():
                return self.model(self.x)
        if self.layer is None:
            return self.model(point["input"].clone())
        with _input_hook(self.model, self.layer, lambda _: point["input"].clone()):
            return self.model(self.x)

    def cost(self, point: Point) -> Tensor:
        prediction = self.forecast(point)
        if "load" not in point:
            return each_loss(self.loss, prediction, self.y, count_samples(self.x))
        chain, targets = split_cost(self.loss)
        planned = {"load": self.y.load} | by_name(placed_forecast(targets, prediction, self.y), "renewable")
        return chain(planned, Actuals(self.y.renewable, point["load"]), reduction="none")


def _search(
    stressed: _StressedCost, boxes: dict[str, Box], steps: int, restarts: int, random: torch.Generator
) -> tuple[Tensor, dict[str, Tensor], Point]:
    """Return the nominal cost, the highest cost by source, and the point of the highest of all."""
    with torch.no_grad():
        nominal = stressed.cost({})
    # Cost mostly maxima where the plan is furthest short of the load, or furthest beyond it.
    short, long = {}, {}
    if "load" in boxes:
        short["load"], long["load"] = boxes["load"].upper, boxes["load"].lower
    if "input" in boxes:
        short["input"], long["input"] = (
            _extreme_input(stressed, boxes["input"], sign, steps) for sign in (1, -1)
        )
    sources = {name: {name: box} for name, box in boxes.items()} | ({"both": boxes} if len(boxes) > 1 else {})
    costs = {}
    single_source_points: list[Point] = []
    for source, free in sources.items():
        search = ProjectedAscent(stressed.cost, free, steps)
        starts = [{}, short, long, *(search.corner(random) for _ in range(restarts))]
        if source == "both":
            starts += [*single_source_points, single_source_points[0] | single_source_points[1]]
        cost, point = search.best(starts)
        costs[source] = cost.masked_fill(nominal.isnan(), torch.nan)
        single_source_points.append(point)
    return nominal, costs, point


def _extreme_input(stressed: _StressedCost, box: Box, sign: int, steps: int) -> Tensor:
    """Find the input with the highest total forecast, or with `sign` -1 the lowest.

    The ascent starts there too, since cost has no gradient where the forecast is clamped.
    """

    def total(point: Point) -> Tensor:
        forecast = stressed.forecast(point)
        if not isinstance(forecast, Tensor):
            raise InputError(
                f"To stress its input, the model must return a tensor, not {type(forecast).__name__}."
            )
        return sign * forecast.reshape(len(forecast), -1).sum(1)

    return ProjectedAscent(total, {"input": box}, steps).best([{}])[1]["input"]


def _box(name: str, nominal: Tensor, error: Uncertainty) -> Box:
    if not isinstance(nominal, Tensor) or not nominal.is_floating_point():
        raise InputError(
            f"To be stressed, {name} must be one floating-point tensor. Name a layer whose input is one."
        )
    ends = box_around(name, nominal.double().numpy(force=True), error)
    lower, upper = (torch.tensor(end).to(nominal) for end in ends)
    return Box(lower, nominal.clamp(lower, upper), upper)


def _inputs_of(layer: str, model: nn.Module, x: Any) -> Tensor:
    seen: list[Tensor] = []
    with torch.no_grad(), _input_hook(model, layer, lambda given: seen.append(given.clone())):
        model(x)
    if len(seen) != 1 or len(seen[0]) != count_samples(x):
        raise InputError(f"The layer {layer!r} must run once, with the samples on its input's first axis.")
    return seen[0]


@contextmanager
def _input_hook(model: nn.Module, layer: str, replace: Callable[[Tensor], Tensor | None]) -> Iterator[None]:
    """Show `replace` the first input of `layer`, and use what it returns instead, if anything."""

    def hook(module: nn.Module, given: tuple[Any, ...]) -> tuple[Any, ...] | None:
        first = replace(given[0])
        return None if first is None else (first, *given[1:])

    with submodule(model, layer).register_forward_pre_hook(hook):
        yield
