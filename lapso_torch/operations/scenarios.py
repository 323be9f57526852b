"""Scenarios of load error, and the dispatch that plans for all of them."""

from collections.abc import Collection
from typing import Any, cast

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
import torch
from numpy.typing import ArrayLike
from scipy.special import ndtr, ndtri
from torch import Tensor

from lapso_torch.errors import InputError
from lapso_torch.grid import Grid
from lapso_torch.grid.tables import Floats
from lapso_torch.layers.inputs import as_double
from lapso_torch.layers.raw_solution import RawSolution
from lapso_torch.operations.arguments import checked_grid
from lapso_torch.operations.component import Component, Formulation, Input, JointRedispatch, summed
from lapso_torch.operations.components.assembly import BALANCING
from lapso_torch.operations.dispatch import Dispatch
from lapso_torch.operations.expressions import Expression, times
from lapso_torch.operations.grid_solution import GridSolution
from lapso_torch.operations.stage import formulation_of


def sample_load_errors(
    grid: Grid, error: float, count: int = 16, *, correlation: float = 0.5, seed: int = 0
) -> Floats:
    """Draw scenarios of relative load error. `load_scenarios` is an earlier name of this function.

    Scenarios come in opposite pairs, with one of no error if `count` is odd, so that the mean error is zero.

    Args:
        grid: the grid whose loads err.
        error: each load's error is uniform within plus or minus this share; 0.05 is ±5%.
        count: the number of scenarios.
        correlation: that of a Gaussian copula between any two loads, from 0 to 1.
        seed: of the random draws.

    Returns:
        The errors as shares of the load, (count, loads).

    Raises:
        InputError: if an argument is out of its range.

    Examples:
        >>> import lapso_torch as lt
        >>> from lapso_torch.operations import sample_load_errors
        >>> sample_load_errors(lt.load_grid("ieee14"), 0.05, 4).shape
        (4, 11)
    """
    if not (0 <= error <= 1 and 0 <= correlation <= 1 and isinstance(count, int | np.integer) and count >= 1):
        raise InputError(
            "error (0.05 is ±5%) and correlation must lie from 0 to 1, and count be a whole number from 1; "
            f"got {error}, {correlation} and {count}."
        )
    rng, pairs, loads = np.random.default_rng(seed), count // 2, len(grid.loads)
    # The common part decides the total load, so it is spread evenly over its quantiles.
    common = ndtri(0.5 + (np.arange(pairs) + 0.5) / max(2 * pairs, 1))[:, None]
    normal = np.sqrt(correlation) * common + np.sqrt(1 - correlation) * rng.normal(size=(pairs, loads))
    half = error * (2 * ndtr(normal) - 1)
    return np.vstack([half, -half, np.zeros((count % 2, loads))])


load_scenarios = sample_load_errors  # its earlier name


def checked_scenarios(grid: Grid, scenarios: ArrayLike | Tensor) -> Floats:
    """Return a read-only copy of relative load errors, after checking their shape and range."""
    checked_grid(grid)
    errors = as_double("scenarios", scenarios, torch.device("cpu")).detach().numpy().copy()
    if errors.ndim != 2 or errors.shape[1] != len(grid.loads) or not len(errors):
        raise InputError(
            f"scenarios must have shape (scenarios, {len(grid.loads)}), a relative error for each load; got "
            f"{errors.shape}. sample_load_errors(grid, 0.05) makes some."
        )
    if not (np.isfinite(errors) & (errors >= -1)).all():
        raise InputError("scenarios are shares of the load (0.05 is 5% more): finite, and at least -1.")
    errors.flags.writeable = False
    return errors


class _Plan(Formulation):
    """The decisions that are taken before the load is known. Only their redispatch has to balance."""

    has_network = False

    def __init__(
        self,
        grid: Grid,
        hours: tuple[int, ...],
        given: Collection[str],
        parts: list[Component],
        load_error: Floats,
    ) -> None:
        super().__init__(grid, hours, given)
        self.count = len(load_error)
        self.state([part for part in parts if not isinstance(part, BALANCING)])
        self.recourse = _Scenarios(self, load_error, given)
        self.recourse.components = parts
        self.recourse.check_hourly("Stochastic dispatch redispatches each hour by itself")
        self.recourse.state(parts, redispatch=True)
        self.check_passes_on(self.recourse)
        self.recourse.check_independent()

    def problem(self) -> cp.Problem:
        # A plan-only cost that redispatch settles would count twice.
        settled = {cost.name for cost in self.recourse.costs}
        steering = summed([cost for cost in self.costs if not cost.paid and cost.name not in settled])
        certain = self.recourse.left_to_pay(self) + steering
        # A chain passes an input that is empty, too.
        empty = [self[name] >= 0 for name in self.inputs if name in self and not self[name].size]
        constraints = [*self.constraints, *self.recourse.constraints, *empty]
        return cp.Problem(cp.Minimize(certain + summed(self.recourse.costs) / self.count), constraints)


class _Scenarios(JointRedispatch):
    """Redispatch, with a row for each scenario of each hour where it would have one for each hour."""

    def __init__(self, plan: Formulation, load_error: Floats, given: Collection[str]) -> None:
        self._plan, self._horizon = plan, plan.hours[0] if plan.hours else 1
        self._load_factors = np.tile(1 + load_error, (self._horizon, 1))
        self._copies = sp.csr_array(sp.kron(sp.eye_array(self._horizon), np.ones((len(load_error), 1))))
        super().__init__(plan.grid, (len(self._load_factors),), given)

    def check_independent(self) -> None:
        """Refuse a sum over all axes, which is one hour in `Redispatch` but all scenarios here."""

        def nonlinear(node: Any) -> list[Any]:  # cvxpy's annotations give an expression no `args`
            if node.is_affine():
                return []
            return [atom for part in node.args for atom in nonlinear(part)] or [node]

        squared = [part for cost in self.costs for atom in nonlinear(cost.expression) for part in atom.args]
        for part in [*self.constraints, *squared]:
            if part.size and part.variables() and part.shape[:1] != self.hours:
                raise InputError(
                    "Stochastic dispatch needs each component's redispatch to keep the first axis, which "
                    f"holds the scenarios, but one has a term of shape {part.shape}. Sum over axis=-1 only."
                )

    def _new_input(self, declared: Input) -> Expression:
        values = self._repeated(self._plan._take(declared), declared)  # noqa: SLF001
        return times(self._load_factors, values) if declared.name == "load" else values

    def _new_decision(self, declared: Input) -> cp.Expression:
        return self._repeated(self._plan[declared.name], declared)

    def _new_variable(self, name: str, shape: tuple[int, ...]) -> cp.Variable:
        if shape[:1] != self.hours:
            raise InputError(f"Stochastic dispatch needs the variable {name!r} of redispatch to be hourly.")
        return cp.Variable(shape, name=f"scenario_{name}" if name in self._plan and name != "fuel" else name)

    def _repeated(self, values: cp.Expression, declared: Input) -> Expression:
        shape = (*self.hours, *declared.shape)
        if not declared.hourly:
            return values
        if not values.size:
            return np.zeros(shape)
        return (self._copies @ values.reshape((self._horizon, -1), order="C")).reshape(shape, order="C")


class ScenarioSolution(GridSolution):
    """The variables of redispatch, and the flows, have an axis of scenarios after any axis of hours."""

    def __init__(self, raw: RawSolution, dtype: torch.dtype, device: torch.device, plan: _Plan) -> None:
        super().__init__(raw, dtype, device, plan.recourse)
        self._rows = (*plan.hours, plan.count)

    def __getitem__(self, name: str) -> Tensor:
        value = super().__getitem__(name)
        by_scenario = any(variable.name() == name for variable in self._formulation.variables.values())
        return self._by_scenario(value) if by_scenario else value

    @property
    def prices(self) -> Tensor:
        """The expected cost of one more MW at each bus in every scenario, (..., buses)."""
        return self._by_scenario(super().prices).sum(-2)

    @property
    def flows(self) -> Tensor:
        """The MW on each branch, (..., scenarios, branches)."""
        return self._by_scenario(super().flows)

    def _by_scenario(self, rows: Tensor) -> Tensor:
        return rows.unflatten(len(self._raw.batch), self._rows)


class StochasticDispatch(Dispatch):
    """Two-stage stochastic dispatch: the plan with the least expected cost over load scenarios.

    Each scenario adjusts the plan as `Redispatch` would, with the forecast taken as true. The layer takes the
    place of `Dispatch` in a chain, and has its inputs.

    The solution has `pg` and the plan's other decisions, and for each scenario `up`, `down`, `store`, `shed`,
    `curtail` and the other variables of redispatch. One whose name the plan has too begins with `scenario_`.

    Args:
        grid: from `load_grid`.
        scenarios: equally likely relative load errors, (scenarios, loads), such as `sample_load_errors`
            makes. They hold in every hour.
        commitment: as for `Dispatch`.
        line_limits: as for `Dispatch`.
        **options: the other arguments of `Dispatch`.

    Raises:
        InputError: if the scenarios do not fit the grid, or a component couples the hours in redispatch.
    """

    def __init__(
        self,
        grid: Grid,
        scenarios: ArrayLike,
        commitment: ArrayLike | None = None,
        line_limits: bool = True,
        **options: Any,
    ) -> None:
        self._scenarios = checked_scenarios(grid, scenarios)
        super().__init__(grid, commitment, line_limits, **options)

    @property
    def scenarios(self) -> Floats:
        """The relative load errors, (scenarios, loads)."""
        return self._scenarios

    def _formulate(self, given: Collection[str]) -> Formulation:
        return _Plan(self.grid, self._hour_axis, given, self._all_components(), self.scenarios)

    def _present(self, raw: RawSolution, dtype: torch.dtype, device: torch.device) -> ScenarioSolution:
        return ScenarioSolution(raw, dtype, device, cast(_Plan, formulation_of(raw)))
