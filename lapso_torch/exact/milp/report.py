"""How a mixed-integer solve ended, and what it proved."""

from dataclasses import dataclass
from enum import StrEnum

from lapso_torch.errors import LapsoError


class MilpStatus(StrEnum):
    """How a mixed-integer solve ended."""

    OPTIMAL = "optimal"  # within the requested gap
    BEST_FOUND = "best_found"  # feasible, but a limit came before the proof
    NO_SOLUTION = "no_solution"  # a limit came before any feasible point
    INFEASIBLE = "infeasible"
    UNBOUNDED = "unbounded"
    INFEASIBLE_OR_UNBOUNDED = "infeasible_or_unbounded"
    FAILED = "failed"

    @property
    def has_solution(self) -> bool:
        """Whether a solve that ended so has a solution."""
        return self in (MilpStatus.OPTIMAL, MilpStatus.BEST_FOUND)


def relative_gap(value: float, bound: float) -> float:
    distance = abs(value - bound)
    return 0.0 if distance <= 1e-9 else distance / max(abs(value), 1e-9)


@dataclass(frozen=True)
class MilpReport:
    """What a mixed-integer solve found and proved.

    Attributes:
        status: how the solve ended.
        objective: the value of the solution found, or NaN without one.
        bound: no solution is better than this. It is NaN where the solver gives none.
        seconds: the wall time, including cvxpy's compilation.
        binaries: how many binary or integer variables the solver was given.
        solver: the solver's name.
    """

    status: MilpStatus
    objective: float
    bound: float
    seconds: float
    binaries: int
    solver: str

    @property
    def has_solution(self) -> bool:
        """Whether the solve left a solution in the problem's variables."""
        return self.status.has_solution

    @property
    def gap(self) -> float:
        """|objective − bound| / |objective|, or NaN if either is unknown."""
        if self.status is MilpStatus.BEST_FOUND and self.objective:  # however tiny its unit
            return abs(1 - self.bound / self.objective)
        return relative_gap(self.objective, self.bound)

    def require_solution(self, what: str = "The problem", if_infeasible: str = "") -> None:
        """Raise an error unless there is a solution.

        Args:
            what: the subject of the message.
            if_infeasible: the remedy that the message gives for an infeasible problem.

        Raises:
            MilpError: if there is no solution.
        """
        if self.has_solution:
            return
        if_infeasible = if_infeasible or "Look for constraints that contradict each other."
        reasons = {
            MilpStatus.INFEASIBLE: f"is infeasible. {if_infeasible}",
            MilpStatus.UNBOUNDED: "is unbounded. Bound its variables.",
            MilpStatus.INFEASIBLE_OR_UNBOUNDED: f"is infeasible or unbounded. {if_infeasible}",
            MilpStatus.NO_SOLUTION: f"had no solution yet when {self.solver} reached a limit after "
            f"{self.seconds:.3g} s. Raise time_limit.",
            MilpStatus.FAILED: f"made {self.solver} fail. Narrow very wide bounds, rescale very large or "
            "very small numbers, try another solver, or set verbose=True to see its log.",
        }
        raise MilpError(f"{what} {reasons[self.status]}", self)


class MilpError(LapsoError):
    """A mixed-integer solve ended without a usable solution.

    Args:
        message: the cause and a remedy.
        report: how the solve ended. It is kept as `.report`.
    """

    def __init__(self, message: str, report: MilpReport) -> None:
        super().__init__(message, report)  # both in args, so that it survives the trip from a worker
        self.report = report

    def __str__(self) -> str:
        return str(self.args[0])
