"""What a layer does between its named inputs and its `Solution`. Chains work with layers through this."""

from collections.abc import Callable, Collection
from dataclasses import dataclass
from typing import Any

import torch

from lapso_torch.layers.autograd import solve
from lapso_torch.layers.failures import Solver
from lapso_torch.layers.flat import Flat
from lapso_torch.layers.inputs import flatten
from lapso_torch.layers.solution import Solution
from lapso_torch.solvers.select import CompiledProblem

Inputs = dict[str, Any]


@dataclass(eq=False)
class Engine:
    compiled: CompiledProblem  # the problem without any optional input
    takes: tuple[str, ...]  # the inputs' names, optional ones included
    periods: tuple[int, ...]  # an axis of independent copies of the problem within each sample
    mask: bool
    smoothing: float
    label: str  # the layer's name in messages
    hint: str  # what else makes it fail
    prepare: Callable[[Inputs, torch.device], tuple[CompiledProblem, Inputs]]
    present: Callable[[Flat, torch.dtype], Solution]

    def solve(self, inputs: Inputs, device: torch.device, passed_on: Collection[str] = ()) -> Flat:
        """`passed_on` names the inputs that come from a layer which masks its failures, as NaN."""
        compiled, inputs = self.prepare(inputs, device)
        signature, periods = compiled.signature, self.periods[0] if self.periods else 1
        theta, batch = flatten(signature, inputs, self.periods, device)
        inherited = [signature.parameters[name].span for name in passed_on]
        smoothed = compiled.smoothed(device, self.smoothing) if self.smoothing else None
        backend = compiled.backend(device)
        solver = Solver(backend, smoothed, self.mask, self.label, self.hint, periods, inherited)
        primal, dual, objective, status = solve(theta, solver)
        if self.mask and periods > 1:  # a sample fails as a whole
            failed = status.view(-1, periods).any(1).repeat_interleave(periods)
            primal, dual = (part.masked_fill(failed[:, None], torch.nan) for part in (primal, dual))
            objective = objective.masked_fill(failed, torch.nan)
        return Flat(compiled, theta, primal, dual, objective, status, batch, self.periods)
