"""Dispatch and redispatch under a stability constraint (OBF/SCO), and the true gSCR of what they decide."""

import copy
from dataclasses import dataclass
from typing import Any, NamedTuple

import cvxpy as cp
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from lapso_torch.errors import InputError
from lapso_torch.exact.milp.problems import constrained
from lapso_torch.grid import Grid
from lapso_torch.layers.flat import Flat
from lapso_torch.operations import DecisionChain, Dispatch, Redispatch, StochasticDispatch
from lapso_torch.operations.chain import links_of
from lapso_torch.operations.grid_solution import net_renewable
from lapso_torch.operations.pieces import times
from lapso_torch.operations.stage import Stage, units_on
from lapso_torch.stability.assessor import Assessor
from lapso_torch.stability.constraints import assessor_constraints
from lapso_torch.stability.cuts import Cuts
from lapso_torch.stability.strength import check_limit, gscr

_IF_REJECTED = " So is a commitment that the stability criterion rejects even with every plant curtailed."


@dataclass(frozen=True)
class _Fixed:
    """Keeps an assessor out of the layer's parameters, so that nothing trains, casts or saves it."""

    criterion: Assessor | Cuts

    def constraints(self, commitment: Any, renewable: Any) -> list[cp.Constraint]:
        if isinstance(self.criterion, Cuts):
            return self.criterion.constraints(commitment, renewable)
        return assessor_constraints(self.criterion, commitment, renewable)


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
        self._stability = _Fixed(copy.deepcopy(criterion))
        super().__init__(grid, commitment, line_limits, **options)

    def _formulate(self, given: tuple[str, ...]) -> cp.Problem:
        problem = super()._formulate(given)
        inputs, on = problem.param_dict, self.commitment
        if "commitment" in inputs:
            on = times(self.grid.generators.in_service, inputs["commitment"])
        if not len(self.grid.renewables):
            raise InputError(f"{self.grid.name} has no renewable plant for a stability constraint to limit.")
        net = inputs["renewable"] - problem.var_dict["curtail"]
        return constrained(problem, self._stability.constraints(on, net))


class StableDispatch(_Stable, Dispatch):
    """`Dispatch` that curtails the forecast until `criterion` accepts every hour.

    `criterion` is a linear or input-convex `Assessor`, or `Cuts` such as those of `gscr_region`. It is copied
    and stays fixed. The other arguments, the inputs and the solution are those of `Dispatch`.
    """


class StableRedispatch(_Stable, Redispatch):
    """`Redispatch` that curtails the actual output until `criterion` accepts it. See `StableDispatch`."""


class UnstableRates(NamedTuple):
    """The paper's DP-UR and RD-UR: the shares of hours, from 0 to 1, with a true gSCR below the limit."""

    dispatch: float
    redispatch: float


def unstable_rates(chain: DecisionChain, forecast: Any, y: Any, limit: float, **known: Any) -> UnstableRates:
    """Run a chain of dispatch and redispatch, constrained or not. Samples that it masks are left out."""
    limit = check_limit(limit)
    links = links_of(chain) if isinstance(chain, DecisionChain) else None
    if not (links and links.settlement) or isinstance(links.settlement.dp, StochasticDispatch):
        raise InputError("Unstable rates need a chain of Dispatch and Redispatch, or of their stable forms.")
    with torch.no_grad():
        plan, outcome, _ = links.run(forecast, y, known)
    strengths = _solved_gscr(links.settlement.dp, plan), _solved_gscr(links.settlement.rd, outcome)
    return UnstableRates(*(float((strength < limit).double().mean()) for strength in strengths))


def _solved_gscr(stage: Stage, flat: Flat) -> Tensor:
    net = net_renewable(flat)
    solved = net.isfinite().all(-1)
    on = units_on(stage, flat, net.device).expand(*solved.shape, -1)
    return gscr(stage.grid, on[solved], net[solved].clamp(min=0))
