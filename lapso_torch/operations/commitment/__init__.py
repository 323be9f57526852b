"""Unit commitment: the mixed-integer plan for a day, and the chain that trains through it."""

from lapso_torch.operations.commitment.inputs import InitialState
from lapso_torch.operations.commitment.problem import UnitCommitment
from lapso_torch.operations.commitment.schedule import CommitmentProblem, Schedule

__all__ = ["CommitmentProblem", "InitialState", "Schedule", "UnitCommitment"]
