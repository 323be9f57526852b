"""Where the forecast and the decisions lie among the flat parameters of a chain's two stages."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from lapso_torch.exact.ranges import Range
from lapso_torch.operations import DecisionChain
from lapso_torch.program.form import Block, StandardForm
from lapso_torch.training.targets import Targets


@dataclass(frozen=True, eq=False)
class ChainStage:
    """A stage's standard form, its parameters on the samples, and the positions of those that are linked."""

    form: StandardForm
    theta: np.ndarray
    linked: np.ndarray

    def with_linked(self, values: Any, theta: np.ndarray | None = None) -> Any:
        """The parameters with `values`, numbers or an expression, in the linked positions."""
        theta = np.array(self.theta if theta is None else theta)
        theta[:, self.linked] = values if isinstance(values, np.ndarray) else 0
        if isinstance(values, np.ndarray):
            return theta
        return theta + values @ sp.eye_array(theta.shape[1], format="csr")[self.linked]


def forecast_positions(chain: DecisionChain, targets: Targets | None, first: StandardForm) -> np.ndarray:
    """For each entry of a flat forecast, its place among the first stage's parameters."""
    blocks = first.signature.parameters
    if targets is None:
        return positions(blocks[chain._forecast]).ravel()
    parts = [positions(blocks["renewable"])[..., list(targets.plants)]]
    return np.concatenate(parts + [positions(blocks["load"])] * targets.has_load, -1).ravel()


def decision_positions(
    chain: DecisionChain, first: StandardForm, second: StandardForm, periods: int
) -> tuple[np.ndarray, np.ndarray]:
    """The first stage's variables that pass on, (periods, decisions), and their places in the second."""
    sources, places = [np.zeros((periods, 0), dtype=int)], [np.zeros(0, dtype=int)]
    for parameter, variable in chain._decisions.items():
        places.append(positions(second.signature.parameters[parameter]).ravel())
        rows = positions(first.signature.variables[variable]).reshape(-1, len(places[-1]))
        sources.append(np.broadcast_to(rows, (periods, len(places[-1]))))
    return np.hstack(sources), np.concatenate(places)


def clamp_of(chain: DecisionChain, first: ChainStage) -> Range:
    """The limits that the chain clamps each entry of the forecast to, infinite where it does not."""
    lower = np.full(first.form.n_parameters, -np.inf)
    upper, blocks = -lower, first.form.signature.parameters
    for name, declared in chain._stages[0]._base.inputs.items() if chain._stages else ():
        if declared.clamp and name in blocks:
            lower[positions(blocks[name])], upper[positions(blocks[name])] = declared.clamp
    return lower[first.linked], upper[first.linked]


def positions(block: Block) -> np.ndarray:
    return block.start + np.arange(block.size).reshape(block.shape)
