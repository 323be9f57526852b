"""Choosing a back end for a problem, and building it on first use."""

from functools import cached_property
from typing import Any

import cvxpy as cp
import numpy as np
import torch

from lapso_torch.errors import InputError, unknown_name
from lapso_torch.program.extract import standard_form
from lapso_torch.program.presolve import Presolved, presolve
from lapso_torch.solvers.active_set import ActiveSetBackend
from lapso_torch.solvers.base import Backend, ViaHost
from lapso_torch.solvers.library import LibraryBackend

BACKENDS = ("auto", "active_set", "highs")

# Equalities always bind, so each adds two rows and columns to the active-set solver's dense inverse.
_MOST_EQUALITIES = 400


class CompiledProblem:
    """A cvxpy problem, read once, and the back ends that solve it. Copies of a layer share one."""

    def __init__(self, problem: cp.Problem, backend: str) -> None:
        if backend not in BACKENDS:
            raise InputError(unknown_name("back end", backend, BACKENDS))
        self.form = standard_form(problem)
        self.signature = self.form.signature
        self.problem, self._requested = problem, backend
        self._backends: dict[torch.device, Backend] = {}

    @cached_property
    def presolved(self) -> Presolved:
        return presolve(self.form)

    def choice(self, device: torch.device) -> tuple[str, str]:
        """The back end for inputs on `device`, and the reason for it."""
        if self._requested != "auto":
            return self._requested, "it was asked for"
        equalities = np.count_nonzero(self.presolved.leans)
        if equalities > _MOST_EQUALITIES:
            return "highs", f"{equalities} equalities remain after presolve, which suits a sparse solver"
        return "active_set", "it is an LP or QP with few equalities, on the CPU"

    def backend(self, device: torch.device) -> Backend:
        if device not in self._backends:
            self._backends[device] = self._build(self.choice(device)[0], device)
        return self._backends[device]

    def _build(self, name: str, device: torch.device) -> Backend:
        on_host = (
            ActiveSetBackend(self.form, self.presolved) if name == "active_set" else LibraryBackend(self.form)
        )
        return on_host if device.type == "cpu" else ViaHost(on_host)

    def __deepcopy__(self, memo: dict[int, Any]) -> "CompiledProblem":
        return self

    def __getstate__(self) -> dict[str, Any]:
        # Back ends hold addresses, and a problem that cvxpy has solved holds its solver.
        unsolved = cp.Problem(self.problem.objective, self.problem.constraints)
        return vars(self) | {"problem": unsolved, "_backends": {}}
