"""Which solver to use and when it may stop, for one solve or for several."""

import math
import time
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from lapso_torch.errors import InputError, unknown_name
from lapso_torch.exact.milp.solvers import SOLVERS

_STRICT = {
    "highs": {"mip_feasibility_tolerance": 1e-9},
    "scip": {"numerics/feastol": 1e-9},
    "gurobi": {"IntFeasTol": 1e-9},
    "mosek": {"MSK_DPAR_MIO_TOL_ABS_RELAX_INT": 1e-9},
}


@dataclass(frozen=True)
class MilpSettings:
    """Which solver to use, and when it may stop.

    solver: "highs", "scip", "gurobi" or "mosek".
    gap: the relative optimality gap at which a solution counts as optimal.
    time_limit: seconds of solver time, or None for no limit.
    options: further options under the solver's own names. They override the above.
    """

    solver: str = "highs"
    gap: float = 1e-4
    time_limit: float | None = None
    verbose: bool = False
    options: Mapping[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        object.__setattr__(self, "solver", str(self.solver).lower())
        if self.solver not in SOLVERS:
            raise InputError(unknown_name("mixed-integer solver", self.solver, SOLVERS))
        SOLVERS[self.solver].require_installed()
        if not 0 <= self.gap < 1:
            raise InputError(f"gap is a fraction from 0 up to 1 (0.001 is 0.1%), not {self.gap}.")
        if self.time_limit is not None and not 0 < self.time_limit < math.inf:
            raise InputError(f"time_limit is a positive number of seconds or None, not {self.time_limit}.")


class Clock:
    """One time limit, shared by several solves."""

    def __init__(self, settings: MilpSettings) -> None:
        self.settings, self._began = settings, time.perf_counter()

    @property
    def elapsed(self) -> float:
        return time.perf_counter() - self._began

    @property
    def left(self) -> float:
        return (self.settings.time_limit or math.inf) - self.elapsed

    def share(self, share: float) -> MilpSettings:
        """The settings, with a share of the time left as their limit."""
        limit = None if self.settings.time_limit is None else max(share * self.left, 1e-3)
        return replace(self.settings, time_limit=limit)


def time_left(settings: MilpSettings, began: float) -> MilpSettings:
    """`settings` with what remains of its time limit since `began`, by `time.perf_counter`."""
    if settings.time_limit is None:
        return settings
    return replace(settings, time_limit=max(settings.time_limit - (time.perf_counter() - began), 1e-3))


def strict(settings: MilpSettings) -> MilpSettings:
    """`settings` with the tightest tolerance on binaries that the solver handles."""
    return replace(settings, options={**settings.options, **_STRICT[settings.solver]})


def by_branching(settings: MilpSettings, trials: int = 0) -> MilpSettings:
    """`settings` for a program that is small, or has a good start and tight bounds.

    HiGHS's sub-MIP heuristics and its strong branching would take most of the time on those. `trials` is
    how often each binary is still tried out before branching on it.
    """
    heuristics = ("rins", "rens", "root_reduced_cost", "feasibility_jump")
    own = {f"mip_heuristic_run_{name}": False for name in heuristics} | {"mip_pscost_minreliable": trials}
    return replace(settings, options={**own, **settings.options}) if settings.solver == "highs" else settings
