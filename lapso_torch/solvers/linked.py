"""Two active-set problems, one feeding the other, solved and differentiated in a single compiled call."""

from collections.abc import Collection
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from lapso_torch.program.form import Block, Signature
from lapso_torch.program.polynomial import Polynomial
from lapso_torch.solvers.active_set import ActiveSetBackend
from lapso_torch.solvers.native.batch import RUN_LINKED
from lapso_torch.solvers.native.launch import Runner
from lapso_torch.solvers.native.linked import Feed, Link

_UNCLAMPED = np.array(-np.inf), np.array(np.inf)


@dataclass
class Wiring:
    """Where each parameter of one problem comes from, by name."""

    inputs: dict[str, Block]  # a stretch of the caller's input rows
    decisions: dict[str, Block]  # a stretch of the first problem's variables
    constants: dict[str, np.ndarray]
    clamps: dict[str, tuple[Any, Any]]
    periods: int = 1  # copies of the problem, along the first axis of each stretch


class LinkedProblems:
    """What is paid is the second objective, plus a polynomial in the first's parameters and variables.

    The polynomial's terms in the variables named in `unpaid` are left out.
    """

    def __init__(
        self,
        backends: tuple[ActiveSetBackend, ActiveSetBackend],
        wirings: tuple[Wiring, Wiring],
        n_inputs: int,
        paid: Polynomial,
        unpaid: Collection[str],
    ) -> None:
        model, signature = backends[0].model, backends[0].signature
        passed = np.zeros(model.n_variables, dtype=bool)
        for block in wirings[1].decisions.values():
            passed[block.span] = True
        first, second = (
            _feed(backend.signature, wiring, n_inputs, n_inputs + np.cumsum(passed))
            for backend, wiring in zip(backends, wirings, strict=True)
        )
        slots = {name: block.start for name, block in signature.parameters.items()}
        slots |= {name: model.primal + block.start for name, block in signature.variables.items()}
        terms = paid.relocated(
            {name: slots[name] for name in slots if name not in unpaid}, model.n_parameters
        )
        self._link = Link(
            n_inputs=n_inputs,
            first=first,
            second=second,
            periods=wirings[1].periods,
            n_passed=passed.sum(),
            passed=np.flatnonzero(passed),
            n_terms=len(terms.coefficient),
            left=terms.left,
            right=terms.right,
            coefficient=terms.coefficient,
        )
        self._runner = Runner([backend.model for backend in backends], n_inputs + 1 + passed.sum())

    def run(self, inputs: Tensor, differentiate: bool) -> tuple[Tensor, Tensor | None] | None:
        """For contiguous float64 rows, each one's cost and its gradient. None unless every answer checks."""
        cost = inputs.new_empty(inputs.shape[0])
        gradient = torch.empty_like(inputs) if differentiate else None
        outputs = cost.data_ptr(), 0 if gradient is None else gradient.data_ptr()
        fields = RUN_LINKED, self._link.address, 0, inputs.data_ptr(), 0, 0, *outputs, 0, 0, 0, 0
        return (cost, gradient) if self._runner.run(inputs.shape[0], *fields) else None


def _feed(signature: Signature, wiring: Wiring, zero: int, variable_places: np.ndarray) -> Feed:
    shape = wiring.periods, len(signature.lowest)
    source, lowest, highest = np.full(shape, zero), np.full(shape, -np.inf), np.full(shape, np.inf)
    for name, block in signature.parameters.items():
        if name in wiring.decisions:
            places, ends = variable_places[wiring.decisions[name].span], _UNCLAMPED
        elif name in wiring.inputs:
            places, ends = np.r_[wiring.inputs[name].span], wiring.clamps.get(name, _UNCLAMPED)
        else:
            places, ends = np.full(wiring.periods * block.size, zero), (wiring.constants[name],) * 2
        source[:, block.span] = places.reshape(wiring.periods, block.size)
        lowest[:, block.span], highest[:, block.span] = (
            np.broadcast_to(e, (wiring.periods, *block.shape)).reshape(wiring.periods, block.size)
            for e in ends
        )
    return Feed(source=source, lowest=lowest, highest=highest)
