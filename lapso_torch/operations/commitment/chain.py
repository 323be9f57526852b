"""`CommitmentChain`: the realized cost of a forecast under unit commitment (UC) and redispatch."""

import warnings
from functools import cached_property, partial
from typing import Any

import cvxpy as cp
import numpy as np
import torch
from torch import Tensor, nn

from lapso_torch.errors import InputError, unknown_name
from lapso_torch.exact import MilpSettings, MilpStatus
from lapso_torch.exact.milp.rounding import solve_from_rounding
from lapso_torch.exact.milp.settings import Clock
from lapso_torch.grid.tables import Floats
from lapso_torch.layers import ProblemLayer
from lapso_torch.layers.inputs import as_double, result_type
from lapso_torch.modes import run_eagerly
from lapso_torch.operations.arguments import by_name, checked_reduction, reduced
from lapso_torch.operations.commitment.inputs import checked_day
from lapso_torch.operations.commitment.problem import UnitCommitment, check_unit_commitment, switch_prices
from lapso_torch.operations.commitment.schedule import SWITCHES, CommitmentProblem, with_switches
from lapso_torch.operations.figures import figures_of
from lapso_torch.operations.redispatch import Redispatch

_GRADIENTS = ("fixed", "relaxed")


class CommitmentChain(nn.Module):
    """Commits units for the forecast, mends each hour for what happened, and pays both, switching included.

    It is called as a `DecisionChain` is, with tensors shaped (days, hours, n) or (hours, n). Each day takes
    one mixed-integer solve, and the cost is always that of its whole-numbered commitment.

    Args:
        horizon: hours in a day, at least 2.
        gradient: "fixed" holds the commitment, which is the true derivative wherever there is one, but is
            blind to a unit that a small change would start. "relaxed" is the derivative of the same chain
            with the commitment between 0 and 1, which feels that cost.
        settings: of the mixed-integer solves.
    """

    def __init__(
        self,
        uc: UnitCommitment,
        horizon: int = 24,
        *,
        gradient: str = "fixed",
        settings: MilpSettings | None = None,
        reduction: str = "mean",
    ) -> None:
        super().__init__()
        check_unit_commitment(uc)
        if gradient not in _GRADIENTS:
            raise InputError(unknown_name("gradient", gradient, _GRADIENTS))
        if not isinstance(horizon, int | np.integer) or horizon < 2:
            raise InputError(
                f"Unit commitment needs a horizon of at least 2 hours, such as 24; got {horizon!r}."
            )
        self.uc, self.gradient, self.reduction = uc, gradient, checked_reduction(reduction)
        self.settings, grid = settings or MilpSettings(), uc.grid
        self.redispatch = Redispatch(grid, None, uc.line_limits, horizon=horizon)
        self._fixed, self._relaxed = ProblemLayer(with_switches(self._day, cp.Parameter)), None
        if gradient == "relaxed":
            self._relaxed = ProblemLayer(with_switches(self._day, partial(cp.Variable, bounds=[0, 1])))

    @run_eagerly
    def forward(self, forecast: Any, y: Any, /, *, reduction: str | None = None, load: Any = None) -> Tensor:
        """The realized cost of each day: its "mean", its "sum", or with "none" each one."""
        predicted, happened = by_name(forecast, "renewable"), by_name(y, "renewable")
        if load is not None and "load" in happened:
            raise InputError("load is given twice: by name, and through y. Keep one.")
        dtype, device = result_type([*predicted.values(), *happened.values(), load])
        figures = figures_of(self.uc.grid, device)
        demand = figures.demand.expand(self.redispatch.horizon, -1)
        happened = self._checked({"load": demand if load is None else load} | happened, device)
        predicted = self._checked(happened | predicted, device)
        planned = {name: figures.clamped(name, value) for name, value in predicted.items()}
        switches = self._commit(planned)
        cost = self._paid(self._fixed(**planned, **switches)["pg"], switches, happened)
        if self._relaxed is not None and cost.requires_grad:
            plan = self._relaxed(**planned)
            smooth = self._paid(
                plan["pg"],
                {name: _moved(plan[name], plan[name].round(decimals=12).clamp(0, 1)) for name in SWITCHES},
                happened,
            )
            cost = cost.detach() + (smooth - smooth.detach())
        return reduced(cost, reduction or self.reduction).to(dtype)

    @cached_property
    def _day(self) -> CommitmentProblem:
        """With parameters, so that cvxpy compiles it once."""
        grid, hours = self.uc.grid, self.redispatch.horizon
        renewable = cp.Parameter((hours, len(grid.renewables)), name="renewable")
        return self.uc.formulate(renewable, cp.Parameter((hours, len(grid.loads)), name="load"))

    def __getstate__(self) -> dict[str, Any]:
        # A copy of a compiled cvxpy problem has new ids but the old cache, and crashes the interpreter.
        return {name: value for name, value in super().__getstate__().items() if name != "_day"}

    def _checked(self, inputs: dict[str, Any], device: torch.device) -> dict[str, Tensor]:
        shapes = {"renewable": self._day.renewable.shape, "load": self._day.load.shape}
        tensors = {name: as_double(name, value, device) for name, value in inputs.items()}
        for name, value in tensors.items():
            if name not in shapes:
                raise InputError(unknown_name("input", name, shapes))
            if shapes[name] not in (value.shape, value.shape[1:]):
                raise InputError(
                    f"{name} has shape {tuple(value.shape)}. Expected {shapes[name]}, after an optional "
                    "axis of days."
                )
        if len({len(value) for value in tensors.values() if value.ndim == 3} - {1}) > 1:
            raise InputError("The inputs' numbers of days differ. Each must be the same, 1 or absent.")
        return tensors

    def _commit(self, planned: dict[str, Tensor]) -> dict[str, Tensor]:
        """Each day's on, start and stop, ([days,] hours, generators)."""
        batch = torch.broadcast_shapes(*(value.shape[:-2] for value in planned.values()))
        renewable, load = (
            planned[name].expand(*batch, -1, -1).numpy(force=True) for name in ("renewable", "load")
        )
        on = np.zeros((*batch, *self._day.on.shape))
        for day in np.ndindex(*batch):
            on[day] = self._commitment(renewable[day], load[day])
        change = np.diff(on, axis=-2, prepend=np.broadcast_to(self._day.initially_on, on[..., :1, :].shape))
        switches = {"on": on, "start": change.clip(min=0), "stop": (-change).clip(min=0)}
        return {name: planned["load"].new_tensor(value) for name, value in switches.items()}

    def _commitment(self, renewable: Floats, load: Floats) -> Floats:
        day = self._day
        day.renewable.value, day.load.value = checked_day(day.grid, renewable, load)
        schedule = day.schedule(solve_from_rounding(day.problem, day.on, Clock(self.settings)))
        if schedule.report.status is not MilpStatus.OPTIMAL:
            warnings.warn(
                "A day's unit commitment stopped short of its gap, so the cost is that of the best schedule "
                "found by then. Raise the time_limit in settings.",
                stacklevel=1,
            )
        return schedule.on

    def _paid(self, pg: Tensor, switches: dict[str, Tensor], happened: dict[str, Tensor]) -> Tensor:
        prices, figures, on = switch_prices(self.uc.grid), figures_of(self.uc.grid, pg.device), switches["on"]
        pg = _moved(pg, pg.clamp(on * figures.pmin, on * figures.pmax))
        hourly = sum(
            (switches[k] @ figures.tensor(v) for k, v in prices.items()), figures.generation_cost(pg, on)
        )
        return hourly.sum(-1) + self.redispatch(**happened, pg=pg, commitment=on).objective


def _moved(value: Tensor, onto: Tensor) -> Tensor:
    """`onto`, with the gradient of `value`: it takes a solver's rounding off a decision at its limit."""
    return onto.detach() + (value - value.detach())
