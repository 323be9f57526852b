"""Training assessors on labelled operating points."""

from collections.abc import Sequence

import numpy as np
import torch
from scipy.optimize import Bounds, minimize
from scipy.special import expit
from torch import Tensor
from torch.nn.functional import binary_cross_entropy_with_logits
from torch.nn.utils import parameters_to_vector, vector_to_parameters

from lapso_torch.errors import InputError, LapsoError, unknown_name
from lapso_torch.grid.tables import Flags, Floats
from lapso_torch.stability.assessor import Assessor
from lapso_torch.stability.data import StabilityData

KINDS = ("logistic", "constrained_logistic", "relu", "input_convex")
CONSTRAINED_MARGIN = 0.01  # the least logit of an unstable training point
_BATCH = 512


def fit_assessor(
    data: StabilityData,
    limit: float,
    kind: str = "relu",
    *,
    hidden: Sequence[int] | None = None,
    steps: int = 2000,
    weight_decay: float = 1e-6,
    seed: int = 0,
) -> Assessor:
    """Fit an assessor that calls a point unstable when its gSCR is below `limit`.

    Args:
        data: the labelled training points.
        limit: best a little above the operating limit, since an optimizer seeks out an assessor's mistakes.
        kind: "logistic", "relu" and "input_convex" minimize binary cross-entropy. "constrained_logistic"
            minimizes it on the stable points, and gives every unstable point a logit of at least 0.01.
        hidden: the widths of a network's hidden layers; by default (10, 10).
        steps: of Adam, for a network. A quarter as many steps of L-BFGS on all the data follow.
        weight_decay: the factor on the squared weights in the loss.
        seed: of the first weights and the batches.

    Returns:
        The assessor, which reads output in MW.

    Raises:
        InputError: if the points are all stable or all unstable, or `hidden` does not suit `kind`.
    """
    if kind not in KINDS:
        raise InputError(unknown_name("kind of assessor", kind, KINDS))
    if not isinstance(data, StabilityData):
        raise InputError(
            f"Expected StabilityData, got {type(data).__name__}. Label points with StabilityData.at."
        )
    if isinstance(hidden, int):
        raise InputError(f"hidden lists the layers' widths, as in hidden=[{hidden}].")
    linear = kind.endswith("logistic")
    hidden = (() if linear else (10, 10)) if hidden is None else tuple(hidden)
    if linear == bool(hidden):
        raise InputError(f"A {kind} assessor takes {'no' if linear else 'one or more'} hidden layers.")
    if not (isinstance(steps, int | np.integer) and steps >= 1 and 0 <= weight_decay < np.inf):
        raise InputError(
            f"steps is 1 or more and weight_decay 0 or more; got {steps!r} and {weight_decay!r}."
        )
    unstable = data.unstable(limit)
    if unstable.all() or not unstable.any():
        raise InputError(
            f"{unstable.sum()} of {len(data)} points have a gSCR below {limit:g}, so there is no boundary to "
            "learn. Choose a limit within the data's range, or sample more widely."
        )
    features = data.features
    centre, spread = features.mean(axis=0), np.ptp(features, axis=0) / 2
    spread = np.where(spread > 1e-9, spread, np.inf)  # an input that never varies gets no weight
    scaled = (features - centre) / spread

    with torch.random.fork_rng(devices=[]), torch.inference_mode(False), torch.enable_grad():
        torch.default_generator.manual_seed(seed)
        widths = data.commitment.shape[1], data.renewable.shape[1]
        assessor = Assessor(*widths, hidden, input_convex=kind == "input_convex")
        if kind == "constrained_logistic":
            weights = _constrained_regression(scaled, unstable, weight_decay)
            vector_to_parameters(torch.from_numpy(weights), assessor.parameters())
        else:
            training = _Training(
                assessor, torch.from_numpy(scaled), torch.from_numpy(unstable * 1.0), weight_decay
            )
            if hidden:
                training.run_adam(steps)
            training.run_lbfgs(steps // 4 if hidden else 1000)
    _absorb_scaling(assessor, torch.from_numpy(centre), torch.from_numpy(spread))
    return assessor.eval()


class _Training:
    def __init__(self, assessor: Assessor, features: Tensor, labels: Tensor, weight_decay: float) -> None:
        self.assessor, self.weight_decay = assessor, weight_decay
        self.features, self.labels = features, labels
        self.nonnegative = assessor.inner_weights() if assessor.input_convex else []
        self.weights = assessor.input_weights() + assessor.inner_weights()

    def loss(self, rows: Tensor | slice) -> Tensor:
        error = binary_cross_entropy_with_logits(self.assessor(self.features[rows])[:, 0], self.labels[rows])
        return error + self.weight_decay * parameters_to_vector(self.weights).square().sum()

    def run_adam(self, steps: int) -> None:
        optimizer = torch.optim.Adam(self.assessor.parameters(), lr=0.02, fused=True)
        for rows in torch.randint(len(self.labels), (steps, _BATCH)):
            optimizer.zero_grad()
            self.loss(rows).backward()
            optimizer.step()
            for weight in self.nonnegative:
                weight.data.clamp_(min=0)

    def run_lbfgs(self, steps: int) -> None:
        parameters = list(self.assessor.parameters())

        def value_and_gradient(vector: Floats) -> tuple[float, Floats]:
            vector_to_parameters(torch.tensor(vector), parameters)
            loss = self.loss(slice(None))
            return loss.item(), parameters_to_vector(torch.autograd.grad(loss, parameters)).numpy()

        nonnegative = {id(weight) for weight in self.nonnegative}
        lowest = np.concatenate(
            [np.full(p.numel(), 0 if id(p) in nonnegative else -np.inf) for p in parameters]
        )
        result = minimize(
            value_and_gradient,
            parameters_to_vector(parameters).detach().numpy(),
            jac=True,
            method="L-BFGS-B",
            bounds=Bounds(lowest, np.inf),
            options={"maxiter": steps, "ftol": 1e-12, "gtol": 1e-8, "maxcor": 30},
        )
        vector_to_parameters(torch.tensor(result.x), parameters)


def _constrained_regression(features: Floats, unstable: Flags, weight_decay: float) -> Floats:
    """Weights, then the bias. Few unstable points bind, so they join the problem as they are violated."""
    rows = np.hstack([features, np.ones((len(features), 1))])
    stable_rows, unstable_rows = rows[~unstable], rows[unstable]
    decay = np.append(np.full(features.shape[1], weight_decay), 0)

    def value_and_gradient(weights: Floats) -> tuple[float, Floats]:
        logits = stable_rows @ weights
        value = np.logaddexp(0, logits).mean() + decay @ weights**2
        return value, expit(logits) @ stable_rows / len(logits) + 2 * decay * weights

    weights, active = np.zeros(rows.shape[1]), np.zeros(len(unstable_rows), dtype=bool)
    while True:
        shortfall = np.where(active, 0, CONSTRAINED_MARGIN - unstable_rows @ weights)
        worst = np.argsort(-shortfall)[: 10 * len(weights)]
        if shortfall[worst[0]] <= 1e-9:
            break
        active[worst[shortfall[worst] > 0]] = True
        constraint = {
            "type": "ineq",
            "fun": lambda weights, rows: rows @ weights - CONSTRAINED_MARGIN,
            "jac": lambda weights, rows: rows,
            "args": (unstable_rows[active],),
        }
        options = {"maxiter": 2000, "ftol": 1e-10}
        result = minimize(
            value_and_gradient, weights, jac=True, method="SLSQP", constraints=constraint, options=options
        )
        if not result.success:
            raise LapsoError(f"The constrained regression failed: {result.message}. Raise weight_decay.")
        weights = result.x
    weights[-1] += CONSTRAINED_MARGIN - (unstable_rows @ weights).min()  # takes up the solver's tolerance
    return weights


@torch.no_grad()
def _absorb_scaling(assessor: Assessor, centre: Tensor, spread: Tensor) -> None:
    """Fold the standardization into the weights, so that the assessor reads MW."""
    for layer, weight in zip(assessor.layers, assessor.input_weights(), strict=False):
        weight /= spread
        layer.get_parameter("bias").sub_(weight @ centre)
