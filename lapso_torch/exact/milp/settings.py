"""Which solver to use and when it may stop, for one solve or for several."""

import math
import time
from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass, field, replace
from numbers import Real
from typing import Any

from lapso_torch.errors import InputError, unknown_name
from lapso_torch.exact.milp.solvers import SOLVERS

_MOST_NODES = 100


@dataclass(frozen=True)
class MilpSettings:
    """Which solver to use, and when it may stop.

    Attributes:
        solver: "highs", "scip", "gurobi" or "mosek". HiGHS takes linear costs and constraints only.
        gap: the relative optimality gap at which a solution counts as optimal.
        time_limit: seconds in the solver, or None for no limit. cvxpy's compilation can come on top.
        verbose: whether to print the solver's log.
        options: further options under the solver's own names. They override the above.
    """

    solver: str = "highs"
    _: KW_ONLY
    gap: float = 1e-4
    time_limit: float | None = None
    verbose: bool = False
    options: Mapping[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        object.__setattr__(self, "solver", str(self.solver).lower())
        if self.solver not in SOLVERS:
            raise InputError(unknown_name("mixed-integer solver", self.solver, SOLVERS))
        SOLVERS[self.solver].require_installed()
        if not (isinstance(self.gap, Real) and 0 <= self.gap < 1):
            raise InputError(f"gap is a fraction from 0 up to 1 (0.001 is 0.1%), not {self.gap!r}.")
        if not (
            self.time_limit is None or (isinstance(self.time_limit, Real) and 0 < self.time_limit < math.inf)
        ):
            raise InputError(f"time_limit is a positive number of seconds or None, not {self.time_limit!r}.")
        if not isinstance(self.options, Mapping):
            raise InputError(f"options maps the solver's own option names to values; got {self.options!r}.")


def checked_settings(settings: MilpSettings | None, default: MilpSettings | None = None) -> MilpSettings:
    if settings is not None and not isinstance(settings, MilpSettings):
        raise InputError(
            f"settings must be a MilpSettings, such as MilpSettings(time_limit=60); got {settings!r}."
        )
    return settings or default or MilpSettings()


class Clock:
    """One time limit, shared by several solves."""

    def __init__(self, settings: MilpSettings | None, default: MilpSettings | None = None) -> None:
        self.settings, self._began = checked_settings(settings, default), time.perf_counter()

    @property
    def elapsed(self) -> float:
        return time.perf_counter() - self._began

    @property
    def left(self) -> float:
        return (self.settings.time_limit or math.inf) - self.elapsed

    def share(self, share: float, settings: MilpSettings | None = None) -> MilpSettings:
        """The clock's own settings, or others, with a share of the time left as their limit."""
        limit = None if self.settings.time_limit is None else max(share * self.left, 1e-3)
        return replace(settings or self.settings, time_limit=limit)


def strict(settings: MilpSettings) -> MilpSettings:
    """`settings` with the tightest tolerance on binaries that the solver handles."""
    return replace(settings, options={**settings.options, SOLVERS[settings.solver].integrality: 1e-9})


def without_search(settings: MilpSettings) -> MilpSettings:
    """`settings` for a problem whose binaries are fixed, which must be solved even after the time limit.

    A limit on nodes replaces that on time, in case other integers are still open.
    """
    return replace(with_node_limit(settings, _MOST_NODES), time_limit=None)


def with_node_limit(settings: MilpSettings, nodes: int) -> MilpSettings:
    """`settings` for a short search that ends the same way on every machine."""
    return replace(settings, options={SOLVERS[settings.solver].node_limit: nodes, **settings.options})


def by_branching(settings: MilpSettings, trials: int = 0) -> MilpSettings:
    """`settings` for a program that is small, or has a good start and tight bounds.

    HiGHS's sub-MIP heuristics and its strong branching would take most of the time on those. `trials` is
    how often each binary is still tried out before branching on it.
    """
    heuristics = ("rins", "rens", "root_reduced_cost", "feasibility_jump")
    own = {f"mip_heuristic_run_{name}": False for name in heuristics} | {"mip_pscost_minreliable": trials}
    return replace(settings, options={**own, **settings.options}) if settings.solver == "highs" else settings
