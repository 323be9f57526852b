"""What each solver is asked, and what it answers."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from cvxpy import settings as keys
from cvxpy.reductions.solution import Solution
from numpy.typing import NDArray

from lapso_torch.exact.milp.report import MilpStatus


class Request(NamedTuple):
    gap: float
    time_limit: float | None
    verbose: bool
    options: Mapping[str, Any]
    start: NDArray[np.float64] | None

    def named(self, gap: str, time_limit: str) -> dict[str, Any]:
        """All options, under one solver's names."""
        limit = {} if self.time_limit is None else {time_limit: float(self.time_limit)}
        return {gap: float(self.gap), **limit, **self.options}


class Outcome(NamedTuple):
    status: MilpStatus
    bound: float  # for the minimization that the solver saw, with the constant
    solution: Solution | None  # in the variables of the user's problem
    cost_unit: float = 1.0  # the objective's unit in the solver, to which its tolerances apply


def constant_term(inverse: Any) -> float:
    """The objective's constant term, which cvxpy keeps from the solver."""
    return float(inverse[-1][keys.OFFSET])


def at_limit(found: bool) -> MilpStatus:
    return MilpStatus.BEST_FOUND if found else MilpStatus.NO_SOLUTION
