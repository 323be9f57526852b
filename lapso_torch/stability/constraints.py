"""A trained assessor as a constraint, or a penalty, in any cvxpy problem."""

from dataclasses import dataclass, field
from typing import Any

import cvxpy as cp
import numpy as np
from numpy.typing import ArrayLike
from torch import nn

from lapso_torch.errors import InputError
from lapso_torch.exact import NetworkEncoding, form_milp
from lapso_torch.exact.milp.problems import check_problem, constrained, is_binary, with_cost
from lapso_torch.exact.milp.settings import Clock
from lapso_torch.exact.network.hooks import changes_values, plain_copy
from lapso_torch.stability.assessor import Assessor
from lapso_torch.stability.expressions import hourly, hourly_available
from lapso_torch.stability.hull import Hull, commitment_hull

MARGIN = 1e-3  # keeps a solver's tolerance from reaching the unstable side
_SHARE = 0.25


def add_assessor(
    problem: cp.Problem,
    assessor: nn.Module,
    commitment: ArrayLike | cp.Expression,
    renewable: ArrayLike | cp.Expression,
    available: ArrayLike | None = None,
    *,
    margin: float = MARGIN,
    penalty: float | None = None,
) -> cp.Problem:
    """Require an assessor's logit to be at most −margin in every hour.

    Args:
        problem: any cvxpy problem. It is not changed.
        assessor: an `Assessor`, or a piecewise-linear module from (batch, generators + plants) to one logit.
        commitment: an array or an affine expression, (hours, generators) or (generators,).
        renewable: the net output in MW, likewise, (hours, plants) or (plants,).
        available: the most that `renewable` can be, as numbers of its shape. Each hour is encoded for, and
            limited to, outputs from 0 to these. A linear or input-convex `Assessor` does not use them: its
            constraints have no binaries, and may contain cvxpy parameters.
        margin: how far below 0 the logit must stay.
        penalty: lets an hour exceed that level, at this cost for each unit of logit.

    Returns:
        A new problem in the same variables.

    Raises:
        InputError: for shapes that do not fit the assessor, or a network without `available`.
    """
    check_problem(problem)
    if penalty is None:
        return constrained(
            problem, assessor_constraints(assessor, commitment, renewable, available, margin=margin)
        )
    if not 0 <= penalty < np.inf:
        raise InputError(f"penalty is a cost of zero or more for each unit of logit, or None; got {penalty}.")
    model = encode_assessor(assessor, commitment, renewable, available, margin, hard=False)
    paid = cp.Variable(model.excess.shape, nonneg=True)
    return with_cost(problem, penalty * cp.sum(paid), [*model.definition, paid >= model.excess])


def assessor_constraints(
    assessor: nn.Module,
    commitment: ArrayLike | cp.Expression,
    renewable: ArrayLike | cp.Expression,
    available: ArrayLike | None = None,
    *,
    margin: float = MARGIN,
) -> list[cp.Constraint]:
    """The hard constraints of `add_assessor`, as a list."""
    return encode_assessor(assessor, commitment, renewable, available, margin, hard=True).constraints()


@dataclass(frozen=True)
class EncodedAssessor:
    """`excess` is logit + margin under `definition`, in the hours that `relaxation` does not settle."""

    excess: Any
    definition: list[cp.Constraint] = field(default_factory=list)
    relaxation: list[cp.Constraint] = field(default_factory=list)
    encoding: NetworkEncoding | None = None
    features: Any = None  # what the encoding's input equals
    has_hull: bool = False

    def constraints(self) -> list[cp.Constraint]:
        return [*self.relaxation, *self.definition, *([] if self.excess is None else [self.excess <= 0])]


def encode_assessor(
    assessor: nn.Module,
    commitment: ArrayLike | cp.Expression,
    renewable: ArrayLike | cp.Expression,
    available: ArrayLike | None,
    margin: float,
    *,
    hard: bool,
    clock: Clock | None = None,
) -> EncodedAssessor:
    """The hull and the bounds each take at most a share of `clock`'s time, and are weaker for less."""
    clock = clock or Clock(None)
    if not isinstance(assessor, nn.Module):
        raise InputError(
            f"The assessor must be an Assessor or another torch module, not {type(assessor).__name__}. "
            "A gSCR limit itself goes to exact_schedule or solve_with_gscr."
        )
    if not np.isfinite(margin):
        raise InputError(f"margin must be a finite logit; got {margin}.")
    widths = (assessor.generators, assessor.plants) if isinstance(assessor, Assessor) else None
    on, output = hourly(commitment, renewable, widths)
    features = cp.hstack([on, output])
    if (
        isinstance(assessor, Assessor)
        and assessor.is_convex
        and not changes_values(assessor, features.shape[1])
    ):
        logits, definition = _epigraph(assessor, features)
        return EncodedAssessor(logits + margin, definition)

    available = hourly_available(available, output.shape)
    hull = Hull([], np.arange(len(available)))
    if hard and is_binary(on):
        hull = commitment_hull(assessor, on, output, available, -margin, Clock(clock.share(_SHARE)))
    relaxation, hours = [*hull.constraints, output >= 0, output <= available], hull.open_hours
    if not hours.size:
        return EncodedAssessor(None, relaxation=relaxation)
    fixed = not on.variables() and not on.parameters()
    least, most = (np.asarray(on.value),) * 2 if fixed else (np.zeros(on.shape), np.ones(on.shape))
    bounds = np.hstack([least, np.zeros(output.shape)])[hours], np.hstack([most, available])[hours]
    encoding = form_milp(
        assessor, bounds, output_use="upper_bounded", batched=True, time_limit=clock.share(_SHARE).time_limit
    )
    if encoding.output.size != len(hours):
        raise InputError(f"An assessor gives one logit a point; this one gives {encoding.output.shape[1:]}.")
    definition = [*encoding.constraints, encoding.input == features[hours]]
    excess = cp.vec(encoding.output, order="C") + margin
    return EncodedAssessor(excess, definition, relaxation, encoding, features[hours], bool(hull.constraints))


def _epigraph(assessor: Assessor, features: cp.Expression) -> tuple[cp.Expression, list[cp.Constraint]]:
    """Upper bounds (hours,) on a convex assessor's logits, which a solver can bring down to them."""
    layers = {
        name: part for name, part in plain_copy(assessor).named_modules() if isinstance(part, nn.Linear)
    }
    weights = {name: layer.weight.numpy(force=True) for name, layer in layers.items()}
    value, constraints = features, []
    for depth in range(len(assessor.layers)):
        if depth:
            units = cp.Variable(value.shape)
            constraints += [units >= 0, units >= value]
            value = units
        bias = np.tile(layers[f"layers.{depth}"].bias.numpy(force=True), (features.shape[0], 1))
        value = value @ weights[f"layers.{depth}"].T + bias
        if depth and assessor.input_convex:
            value += features @ weights[f"skips.{depth - 1}"].T
    return value[:, 0], constraints
