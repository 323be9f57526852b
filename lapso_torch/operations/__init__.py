"""Power-system operation: dispatch, redispatch, and the chain from a forecast to its realized cost."""

from lapso_torch.operations.arguments import Actuals
from lapso_torch.operations.chain import ChainSolution, DecisionChain
from lapso_torch.operations.commitment.chain import CommitmentChain
from lapso_torch.operations.commitment.inputs import InitialState
from lapso_torch.operations.commitment.pglib import read_pglib_uc
from lapso_torch.operations.commitment.problem import UnitCommitment
from lapso_torch.operations.commitment.schedule import Schedule
from lapso_torch.operations.component import Component, Formulation
from lapso_torch.operations.components.contingencies import Contingencies
from lapso_torch.operations.components.network import Overload
from lapso_torch.operations.components.reserves import Reserves
from lapso_torch.operations.components.storage import Storage
from lapso_torch.operations.dispatch import Dispatch
from lapso_torch.operations.redispatch import Redispatch
from lapso_torch.operations.scenarios import StochasticDispatch, load_scenarios, sample_load_errors
from lapso_torch.operations.wait_and_see import ScenarioCost, WorstCaseCost

__all__ = [
    "Actuals",
    "ChainSolution",
    "CommitmentChain",
    "Component",
    "Contingencies",
    "DecisionChain",
    "Dispatch",
    "Formulation",
    "InitialState",
    "Overload",
    "Redispatch",
    "Reserves",
    "ScenarioCost",
    "Schedule",
    "StochasticDispatch",
    "Storage",
    "UnitCommitment",
    "WorstCaseCost",
    "load_scenarios",
    "read_pglib_uc",
    "sample_load_errors",
]
