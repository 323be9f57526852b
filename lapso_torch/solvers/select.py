"""Choosing a back end for a problem, and building it on first use."""

import logging
import warnings
from functools import cached_property
from importlib.util import find_spec
from math import isfinite
from numbers import Real
from typing import Any

import cvxpy as cp
import numpy as np
import torch
from cvxpy.lin_ops.lin_utils import ID_COUNTER

from lapso_torch.errors import InputError, unknown_name
from lapso_torch.modes import lasting_tensors
from lapso_torch.program.conditioning import MOST_CONDITION
from lapso_torch.program.extract import standard_form
from lapso_torch.program.form import OutsideStandardForm, StandardForm
from lapso_torch.program.presolve import Presolved, presolve
from lapso_torch.program.signature import stated_signature
from lapso_torch.program.validation import check_differentiable
from lapso_torch.program.varying_presolve import presolve_varying
from lapso_torch.progress import show_progress
from lapso_torch.solvers.active_set import ActiveSetBackend
from lapso_torch.solvers.base import Backend, ViaHost
from lapso_torch.solvers.conic.backend import ConicBackend
from lapso_torch.solvers.conic.geometric import GeometricBackend
from lapso_torch.solvers.interior.backend import TorchBackend
from lapso_torch.solvers.interior.reduction import Reduction
from lapso_torch.solvers.interior.smoothing import Smoothed
from lapso_torch.solvers.interior.structure import Structure, TooLarge
from lapso_torch.solvers.interior.varying import VaryingReduction, VaryingStructure
from lapso_torch.solvers.library import library_backend
from lapso_torch.solvers.qpth import QpthMethod
from lapso_torch.solvers.rounding import nearest_feasible
from lapso_torch.solvers.tensors import widest_float

BACKENDS = ("auto", "active_set", "torch", "highs", "cvxpylayers", "qpth")

# Equalities always bind, so each adds two rows and columns to the active-set solver's dense inverse.
_MOST_EQUALITIES = 400
# The torch back end launches thousands of kernels whatever the batch, which a small one does not repay.
_LEAST_GPU_BATCH = 64
# Its arithmetic for each row grows with the entries of a dense block, while a sparse solver's need not.
_LARGEST_GPU_BLOCK = 100_000

_log = logging.getLogger(__name__)


class CompiledProblem:
    """A cvxpy problem, read once, and the back ends that solve it. Copies of a layer share one."""

    def __init__(self, problem: cp.Problem, backend: str, gp: bool = False) -> None:
        if backend not in BACKENDS:
            raise InputError(unknown_name("back end", backend, BACKENDS))
        self.problem, self._requested, self._geometric = problem, backend, gp
        self._built: dict[tuple[Any, ...], Any] = {}
        self._outside = ""  # why the problem has no standard form
        if gp and backend not in ("auto", "cvxpylayers"):
            raise InputError(f'The {backend} back end takes no geometric programs. Use backend="auto".')
        if gp or backend == "cvxpylayers":
            check_differentiable(problem, gp)
            self._outside = "The problem is a geometric program." if gp else ""
        else:
            try:
                self.signature = self._layer_form.signature
                if self._layer_form.varying and backend == "qpth":
                    _ = self.form
            except OutsideStandardForm as reason:
                if backend != "auto":
                    raise OutsideStandardForm(
                        f'{reason} The {backend} back end cannot take that. Use backend="auto".'
                    ) from None
                self._outside = str(reason)
        if self._is_conic:
            self.signature = stated_signature(problem)
            self._build("cvxpylayers", torch.device("cpu"))  # refuse now what has no cone form
        if backend == "qpth" and find_spec("qpth") is None:
            raise InputError(
                "The qpth back end is not installed. Run `pip install --no-deps qpth` "
                "(its pin on numpy<2 is not needed)."
            )

    @property
    def form(self) -> StandardForm:
        """The form with constant matrices and every constraint written out. Other problems raise."""
        form = self._layer_form
        return standard_form(self.problem) if form.pairs or form.varying else form

    @cached_property
    def _layer_form(self) -> StandardForm:
        with show_progress("Reading the problem"):
            return standard_form(self.problem, for_layer=True)

    @cached_property
    def presolved(self) -> Presolved:
        with show_progress("Presolving"):
            form = self._layer_form
            return presolve_varying(form) if form.varying else presolve(form, explicit=False)

    def choice(self, device: torch.device) -> tuple[str, str]:
        """The back end for inputs on `device`, and the reason for it."""
        if self._requested != "auto":
            return self._requested, "it was asked for"
        if self._outside:
            return "cvxpylayers", self._outside[0].lower() + self._outside[1:].rstrip(".")
        if self.presolved.condition > MOST_CONDITION:
            return (
                "highs",
                f"its least-squares matrix has a condition number of {self.presolved.condition:.0e}",
            )
        paired = self._layer_form.pairs is not None
        if paired and not self.presolved.rows.factored:
            return "highs", "it has paired limits, and no equalities that presolve could factorize"
        equalities = np.count_nonzero(self.presolved.tie_direction)
        if equalities > _MOST_EQUALITIES:
            remain = f"{equalities} equalities remain after presolve"
            if device.type == "cuda" and not paired and self._has_small_blocks:
                return "torch", f"{remain}, and the CPU would solve one sample at a time"
            return "highs", f"{remain}, which suits a sparse solver"
        return "active_set", "it is an LP or QP with few equalities"

    def solves_on(self, device: torch.device, samples: int) -> bool:
        """Whether a batch on an accelerator is solved there, rather than copied to the CPU."""
        if self._requested == "auto" and samples < _LEAST_GPU_BATCH:
            return False
        return self.choice(device)[0] in ("torch", "qpth") and widest_float(device) is torch.float64

    def backend(self, device: torch.device) -> Backend:
        key = "backend", device
        if key not in self._built:
            name, reason = self.choice(device)
            _log.info("Inputs on %s go to the %s back end, as %s.", device, name, reason)
            self._built[key] = self._build(name, device)
        return self._built[key]

    def smoothed(self, device: torch.device, smoothing: float) -> Smoothed:
        """What gives the gradients of the barrier problem with the weight `smoothing`."""
        if not (isinstance(smoothing, Real) and isfinite(smoothing) and smoothing > 0):
            raise InputError(f"smoothing must be a positive number; got {smoothing!r}.")
        if self._is_conic:
            remedy = "Set smoothing=0." if self._outside else "Choose another back end, or set smoothing=0."
            sentences = (
                "Smoothing needs an LP or QP on a back end other than cvxpylayers.",
                self._outside,
                remedy,
            )
            raise InputError(" ".join(filter(None, sentences)))
        key = "smoothed", device, smoothing
        if key not in self._built:
            with lasting_tensors():
                self._built[key] = Smoothed(self._reduction(device), smoothing)
        return self._built[key]

    def nearest_feasible(self, theta: np.ndarray, precision: np.ndarray) -> np.ndarray | None:
        """See `rounding.nearest_feasible`."""
        if self._geometric:  # its right-hand sides are not linear in θ
            return None
        conic = self._built.get(("conic",))
        form = conic.form if conic else self._layer_form.without_pairs()
        return nearest_feasible(form, self.signature, theta, precision)

    @property
    def _is_conic(self) -> bool:
        return self._requested == "cvxpylayers" or bool(self._outside)

    @cached_property
    def _has_small_blocks(self) -> bool:
        try:
            layout = self._structure.layout
        except TooLarge:
            return False
        return layout.rows.shape[1] * layout.columns.shape[1] <= _LARGEST_GPU_BLOCK

    @cached_property
    def _structure(self) -> Structure:
        if self._layer_form.varying:
            return VaryingStructure(self._layer_form)
        form = self.form
        with show_progress("Presolving"):
            return Structure(form, presolve(form) if self.presolved.rows.factored else self.presolved)

    def _reduction(self, device: torch.device) -> Reduction:
        key = "reduction", device
        if key not in self._built:
            with lasting_tensors():
                if isinstance(structure := self._structure, VaryingStructure):
                    self._built[key] = VaryingReduction(structure, device)
                else:
                    self._built[key] = Reduction(structure, device)
        return self._built[key]

    def _build(self, name: str, device: torch.device) -> Backend:
        if (
            name in ("active_set", "torch", "qpth")
            and not self._layer_form.varying
            and self.presolved.condition > MOST_CONDITION
        ):
            warnings.warn(
                f"The {name} back end squares the least-squares matrix's condition number of "
                f'{self.presolved.condition:.0e}, so its gradients may be far off. Use backend="auto".',
                stacklevel=2,
            )
        with lasting_tensors():
            if name == "torch":
                return TorchBackend(self._reduction(device))
            if name == "qpth":
                return TorchBackend(self._reduction(device), QpthMethod(self._reduction(device)))
            if device.type != "cpu":
                return ViaHost(self._build(name, torch.device("cpu")))
            if name == "cvxpylayers":
                if ("conic",) not in self._built:
                    kind = GeometricBackend if self._geometric else ConicBackend
                    self._built["conic",] = kind(self.problem, self.signature)
                return self._built["conic",]
            form = self._layer_form
            if name == "highs" or (form.pairs and not self.presolved.rows.factored):
                return library_backend(form)
            return ActiveSetBackend(form, self.presolved)

    def __deepcopy__(self, memo: dict[int, Any]) -> "CompiledProblem":
        return self

    def __getstate__(self) -> dict[str, Any]:
        # Back ends hold addresses, and a problem that cvxpy has solved holds its solver.
        unsolved = cp.Problem(self.problem.objective, self.problem.constraints)
        return vars(self) | {"problem": unsolved, "_built": {}, "next_id": ID_COUNTER.count}

    def __setstate__(self, state: dict[str, Any]) -> None:
        # cvxpy tells variables apart by a count, which a new process would hand out a second time.
        ID_COUNTER.count = max(ID_COUNTER.count, state.pop("next_id"))
        vars(self).update(state)
