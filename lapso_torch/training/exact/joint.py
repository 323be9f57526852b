"""`joint_worst_case`: the worst-case forecaster input, forecast and second-stage load, all at once."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import torch
from torch import Tensor, nn

from lapso_torch.errors import InputError, unknown_name
from lapso_torch.exact import MilpSettings, form_milp
from lapso_torch.exact.kkt.big_m import BoundedFollower, all_assumed
from lapso_torch.exact.milp.settings import checked_settings
from lapso_torch.exact.network.bounds import bound_network
from lapso_torch.exact.network.hooks import copy_of, plain_copy
from lapso_torch.exact.network.trace import trace_network
from lapso_torch.exact.ranges import Range
from lapso_torch.training.exact.boxes import box_around, placed, uncertain_box
from lapso_torch.training.exact.chain_model import ChainModel
from lapso_torch.training.exact.costs import Quadratic
from lapso_torch.training.exact.head import Head
from lapso_torch.training.exact.maximize import Term, maximize
from lapso_torch.training.exact.parallel import checked_jobs, in_parallel
from lapso_torch.training.exact.worst_cases import WORST_CASE_SETTINGS, WorstCase, excess
from lapso_torch.training.submodules import check_model

_PLACES = ("embedding", "features")


@dataclass(frozen=True, eq=False)
class JointWorstCase(WorstCase):
    """A `WorstCase` in which the forecast is uncertain too.

    Attributes:
        nominal: Each sample's cost without any error.
        cost: Its cost at `forecast` and `realization`.
        bound: Nothing in the boxes costs more.
        realization: The worst-case value of the second stage's uncertain input.
        condition: Another name for `assumption`.
        input: The worst-case input of the forecaster, or None if that was not varied.
        forecast: The forecast that goes with it, as clamped.
    """

    input: Tensor | None
    forecast: Tensor


def joint_worst_case(
    model: nn.Module,
    loss: Any,
    x: Any,
    y: Any,
    *,
    input_error: Any = 0.1,
    output_error: Any = 0.05,
    error: Any = 0.05,
    perturb: str = "embedding",
    uncertain: str = "load",
    known: Mapping[str, Any] | None = None,
    settings: MilpSettings | None = None,
    jobs: int | None = 1,
) -> JointWorstCase:
    """Find each sample's highest cost, by a program on the KKT conditions of both stages.

    Each error is a share of the nominal value or a pair (lower, upper). The defaults are the paper's.

    Args:
        model: The forecaster.
        loss: A `DecisionChain`, or a `RealizedCost` around one.
        x: The model's input, with a first axis of samples.
        y: What happened, as `loss` takes it.
        input_error: The box of the forecaster's input. With None, any forecast in the output's box may occur.
        output_error: The box that the forecast, once clamped, must also stay in, or None.
        error: The box of the second stage's uncertain input.
        perturb: "embedding" varies the input of the model's head. "features" varies `x` itself, for any
            network that `form_milp` encodes.
        uncertain: The second stage's input that varies.
        known: The chain's further inputs by name, such as `load`.
        settings: For each sample's program. By default a gap of 1e-7 and 60 s.
        jobs: How many processes solve the samples' programs, or None for one a core.

    Returns:
        The worst costs, with the input, the forecast and the load that cause them.

    Raises:
        InputError: If a box is not valid, or no input has a forecast within the output's box.
    """
    if perturb not in _PLACES:
        raise InputError(unknown_name("place to perturb", perturb, _PLACES))
    if input_error is None and output_error is None:
        raise InputError("Give input_error or output_error. For a forecast that is certain, set one to 0.")
    settings, jobs = checked_settings(settings, WORST_CASE_SETTINGS), checked_jobs(jobs)
    networks, inputs = _networks(model, x, perturb)
    nominal = _forecasts(networks, inputs)
    chain = ChainModel(loss, nominal, y, known)
    centre = nominal.reshape(chain.samples, -1).numpy().clip(*chain.clamp)
    input_box = None if input_error is None else box_around("the input", inputs, input_error)
    reach = _reach(chain, centre, networks, input_box, output_error)
    span, box = chain.block(uncertain).span, uncertain_box(chain, uncertain, error)
    first = chain.bound_first(reach)
    second = chain.bound_second(
        first, (placed(chain.second.theta, span, box[0]), placed(chain.second.theta, span, box[1]))
    )

    samples = _samples(chain, first, second, networks, input_box)
    bounds, found = zip(
        *in_parallel(_solve_worst_case, ((sample, settings) for sample in samples), jobs), strict=True
    )
    # The nominal values stand in where the solver ran out of time.
    usual = map(_Point, inputs, centre, np.split(chain.second.theta, chain.samples))
    points = [point or other for point, other in zip(found, usual, strict=True)]
    forecast, worst_input = np.array([point.forecast for point in points]), None
    if input_box is not None:
        worst_input = np.array([point.input for point in points]).clip(*input_box)
        forecast = _forecasts(networks, worst_input).reshape(centre.shape).numpy().clip(*chain.clamp)
        _check_reached(forecast, reach)
    predicted = torch.from_numpy(forecast.clip(*reach)).reshape(chain.shape)
    realization = chain.shaped(uncertain, np.vstack([point.second for point in points])[:, span].clip(*box))
    with torch.no_grad():
        cost = chain.cost(predicted, {uncertain: realization})
        return JointWorstCase(
            nominal=chain.cost(nominal),
            cost=cost,
            bound=cost + torch.from_numpy(excess(np.array(bounds), cost.numpy())),
            realization=realization,
            condition=all_assumed((first.assumption, second.assumption)),
            input=None if worst_input is None else torch.from_numpy(worst_input),
            forecast=predicted,
        )


class _Scaled(nn.Module):
    def __init__(self, linear: nn.Module, scale: np.ndarray, shift: np.ndarray) -> None:
        super().__init__()
        self.linear, self.scale, self.shift = linear, torch.tensor(scale), torch.tensor(shift)

    def forward(self, embedding: Tensor) -> Tensor:
        return self.linear(embedding).reshape(-1, *self.scale.shape) * self.scale + self.shift


class _Clamped(nn.Module):
    """One sample's flat forecast, clamped. `form_milp` takes limits that are all finite or all absent."""

    def __init__(self, network: nn.Module, clamp: Range) -> None:
        super().__init__()
        self.network = network
        self.lower, self.upper = (
            None if np.isinf(end).all() else torch.tensor(end.clip(-1e12, 1e12)) for end in clamp
        )

    def forward(self, x: Tensor) -> Tensor:
        forecast = self.network(x).flatten()
        return forecast if self.lower is None else forecast.clamp(self.lower, self.upper)


class _Sample(NamedTuple):
    stages: tuple[BoundedFollower, BoundedFollower]
    costs: tuple[Quadratic, Quadratic]
    links: tuple[np.ndarray, np.ndarray, np.ndarray]  # the forecast, the decisions, and their variables
    network: tuple[nn.Module, np.ndarray, np.ndarray] | None


class _Point(NamedTuple):
    input: np.ndarray | None
    forecast: np.ndarray
    second: np.ndarray


def _samples(
    chain: ChainModel,
    first: BoundedFollower,
    second: BoundedFollower,
    networks: list[nn.Module],
    input_box: Range | None,
) -> Iterator[_Sample]:
    """Each sample's own part of the problem, small enough to send to another process."""
    for i, rows in enumerate(np.arange(len(chain.second.theta)).reshape(chain.samples, -1)):
        yield _Sample(
            (first.select(slice(i, i + 1)), second.select(rows)),
            (chain.paid.first.rows([i]), chain.paid.second.rows(rows)),
            (chain.first.linked, chain.second.linked, chain.decisions),
            input_box and (_Clamped(networks[i], chain.clamp), input_box[0][i], input_box[1][i]),
        )


def _solve_worst_case(sample: _Sample, settings: MilpSettings) -> tuple[float, _Point | None]:
    (first, second), (forecast, linked, decisions) = (stage.encode() for stage in sample.stages), sample.links
    passed_on = cp.reshape(first.primal[0, decisions.ravel()], decisions.shape, order="C")
    constraints, encoding = [second.theta[:, linked] == passed_on], None
    if sample.network:
        network, lower, upper = sample.network
        encoding = form_milp(network.eval(), (lower[None], upper[None]))
        constraints += [*encoding.constraints, cp.vec(encoding.output, order="C") == first.theta[0, forecast]]
    terms = [Term(*parts) for parts in zip(sample.costs, sample.stages, (first, second), strict=True)]
    bound = maximize(terms, constraints, settings)
    if first.unknowns.value is None:
        return bound, None
    worst = None if encoding is None else np.array(encoding.input.value)[0]
    return bound, _Point(worst, first.solution()[0][0, forecast], second.solution()[0])


def _networks(model: nn.Module, x: Any, perturb: str) -> tuple[list[nn.Module], np.ndarray]:
    """For each sample, what maps the perturbed input to its forecast, in float64; and the nominal inputs."""
    if perturb == "features":
        check_model(model)
        if not isinstance(x, Tensor):
            raise InputError('With perturb="features", x must be one tensor.')
        return [plain_copy(copy_of(model).eval())] * len(x), x.numpy(force=True).astype(float)
    head = Head(model, x)
    scales, shifts = (part.reshape(head.shape) for part in (head.scale, head.shift))
    linear = head.layer()
    return [_Scaled(linear, *pair) for pair in zip(scales, shifts, strict=True)], head.embedding


def _forecasts(networks: list[nn.Module], inputs: np.ndarray) -> Tensor:
    with torch.no_grad():
        return torch.cat(
            [network(torch.tensor(x[None])) for network, x in zip(networks, inputs, strict=True)]
        )


def _reach(
    chain: ChainModel,
    centre: np.ndarray,
    networks: list[nn.Module],
    input_box: Range | None,
    output_error: Any,
) -> Range:
    """A finite box that holds every clamped forecast that may occur."""
    if output_error is not None:
        box = box_around("the forecast", centre.reshape(chain.shape), output_error)
    else:
        assert input_box is not None
        ends = [_output_range(network, *pair) for network, *pair in zip(networks, *input_box, strict=True)]
        box = np.array([end[0] for end in ends]), np.array([end[1] for end in ends])
    return chain.forecast_range(tuple(end.reshape(chain.shape) for end in box), centre)


def _output_range(network: nn.Module, lower: np.ndarray, upper: np.ndarray) -> Range:
    graph, _ = trace_network(network.eval(), lower[None], upper[None])
    box = bound_network(graph, lower.ravel(), upper.ravel(), "linear")
    return graph.output.interval(box.lower, box.upper)


def _check_reached(forecast: np.ndarray, reach: Range) -> None:
    outside = np.abs(forecast - forecast.clip(*reach)) > 1e-4 * (1 + np.abs(forecast))
    if outside.any():
        raise InputError(
            f"For sample {np.argmax(outside.any(1))}, no input was found whose forecast lies in the output's "
            "box. Widen input_error or output_error, or raise the time limit."
        )
