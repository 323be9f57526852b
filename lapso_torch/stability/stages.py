"""Dispatch and redispatch under a stability constraint (OBF/SCO), and the true gSCR of what they decide."""

import copy
from typing import Any, NamedTuple

import torch
from numpy.typing import ArrayLike
from torch import Tensor

from lapso_torch.errors import InputError
from lapso_torch.grid import Grid
from lapso_torch.layers.raw_solution import RawSolution
from lapso_torch.operations import (
    Component,
    DecisionChain,
    Dispatch,
    Formulation,
    Redispatch,
    StochasticDispatch,
)
from lapso_torch.operations.stage import Stage, formulation_of
from lapso_torch.program.polynomial import Polynomial
from lapso_torch.stability.assessor import Assessor
from lapso_torch.stability.constraints import assessor_constraints
from lapso_torch.stability.cuts import Cuts
from lapso_torch.stability.strength import check_limit, gscr

_IF_REJECTED = " So is a commitment that the stability criterion rejects even with every plant curtailed."


class _Stability(Component):
    """Being no module, it keeps an assessor out of the layer's parameters, so nothing trains or casts it."""

    def __init__(self, criterion: Assessor | Cuts) -> None:
        self._criterion = copy.deepcopy(criterion)

    def dispatch(self, stage: Formulation) -> None:
        if not len(stage.grid.renewables):
            raise InputError(f"{stage.grid.name} has no renewable plant for a stability constraint to limit.")
        if isinstance(self._criterion, Cuts):
            stage.require(*self._criterion.constraints(stage.on, stage["net_renewable"]))
        else:
            stage.require(*assessor_constraints(self._criterion, stage.on, stage["net_renewable"]))

    redispatch = dispatch


class _Stable(Stage):
    def __init__(
        self,
        grid: Grid,
        criterion: Assessor | Cuts,
        commitment: ArrayLike | None = None,
        line_limits: bool = True,
        **options: Any,
    ) -> None:
        if not isinstance(criterion, Assessor | Cuts):
            raise InputError(
                f"criterion must be an Assessor or Cuts, not {type(criterion).__name__}. For a gSCR limit, "
                "pass gscr_region(grid, commitment, limit)."
            )
        if isinstance(criterion, Assessor) and not criterion.is_convex:
            raise InputError(
                "This assessor is not convex, so its constraint takes binaries and has no gradient. Fit one "
                'of kind "logistic", "constrained_logistic" or "input_convex".'
            )
        self._hint += _IF_REJECTED
        self._stability = _Stability(criterion)
        super().__init__(grid, commitment, line_limits, **options)

    def _all_components(self) -> list[Component]:
        return [*super()._all_components(), self._stability]


class StableDispatch(_Stable, Dispatch):
    """`Dispatch` that curtails the forecast until a stability criterion accepts every hour.

    Args:
        grid: from `load_grid`.
        criterion: a linear or input-convex `Assessor`, or `Cuts` such as those of `gscr_region`. It is copied
            and stays fixed.
        commitment: as for `Dispatch`.
        line_limits: whether line ratings hold.
        **options: the other arguments of `Dispatch`, whose inputs and solution this layer has too.

    Raises:
        InputError: for an assessor that is not convex, or a grid without plants.
    """


class StableRedispatch(_Stable, Redispatch):
    """`Redispatch` that curtails the actual output until a stability criterion accepts it.

    Args:
        grid: from `load_grid`.
        criterion: as for `StableDispatch`.
        commitment: as for `Redispatch`.
        line_limits: whether line ratings hold.
        **options: the other arguments of `Redispatch`, whose inputs and solution this layer has too.

    Raises:
        InputError: for an assessor that is not convex, or a grid without plants.
    """


class UnstableRates(NamedTuple):
    """The paper's DP-UR and RD-UR: the shares of hours, from 0 to 1, with a true gSCR below the limit."""

    dispatch: float
    redispatch: float


def unstable_rates(chain: DecisionChain, forecast: Any, y: Any, limit: float, **known: Any) -> UnstableRates:
    """Run a chain, and count the hours whose true gSCR is below the limit. Masked samples are left out.

    Args:
        chain: one of dispatch and redispatch, constrained or not.
        forecast: as in a call of the chain.
        y: what happened, likewise.
        limit: the least gSCR.
        **known: the chain's other inputs.

    Returns:
        The shares of unstable hours after `dispatch` and after `redispatch`: the paper's DP-UR and RD-UR.

    Raises:
        InputError: for a chain with stochastic dispatch, or with layers of your own.
    """
    limit = check_limit(limit)
    stages = chain._stages if isinstance(chain, DecisionChain) else None
    if not stages or isinstance(stages[0], StochasticDispatch):
        raise InputError("Unstable rates need a chain of Dispatch and Redispatch, or of their stable forms.")
    with torch.no_grad():
        planned = chain._plan(forecast, y, known)
        strengths = (
            _solved_gscr(planned.plan),
            _solved_gscr(chain._adjust(planned.inputs)),
        )
    return UnstableRates(*(float((strength < limit).double().mean()) for strength in strengths))


def _solved_gscr(flat: RawSolution) -> Tensor:
    formulation = formulation_of(flat)
    net, on = (
        formulation.evaluate(Polynomial(part), flat)
        for part in (formulation["net_renewable"], formulation.on)
    )
    solved = net.isfinite().all(-1)
    return gscr(formulation.grid, on.expand(*solved.shape, -1)[solved], net[solved].clamp(min=0))
