"""Power-system operation: dispatch, redispatch, and the chain from a forecast to its realized cost."""

from lapso_torch.operations.chain import Actuals, ChainSolution, DecisionChain
from lapso_torch.operations.commitment import InitialState, Schedule, UnitCommitment
from lapso_torch.operations.stages import Dispatch, Redispatch

__all__ = [
    "Actuals",
    "ChainSolution",
    "DecisionChain",
    "Dispatch",
    "InitialState",
    "Redispatch",
    "Schedule",
    "UnitCommitment",
]
