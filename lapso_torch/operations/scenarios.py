"""Scenarios of load error, and the dispatch that plans for all of them."""

from typing import Any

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
from lapso_torch.layers.flat import Flat
from lapso_torch.layers.inputs import as_double
from lapso_torch.operations.dispatch import Dispatch
from lapso_torch.operations.figures import figures_of
from lapso_torch.operations.formulations import redispatch
from lapso_torch.operations.grid_solution import GridSolution, Solved
from lapso_torch.operations.pieces import checked_grid, hourly_ramps, output_limits, priced, squares, times


def load_scenarios(
    grid: Grid, error: float, count: int = 16, *, correlation: float = 0.5, seed: int = 0
) -> Floats:
    """Relative load errors, (count, loads), each uniform within ±`error`.

    `correlation`, from 0 to 1, is that of a Gaussian copula between any two loads. Scenarios come in opposite
    pairs, with one of no error if `count` is odd, so that the mean error is zero.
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


def checked_scenarios(grid: Grid, scenarios: Any) -> Floats:
    checked_grid(grid)
    errors = as_double("scenarios", scenarios, torch.device("cpu")).detach().numpy().copy()
    if errors.ndim != 2 or errors.shape[1] != len(grid.loads) or not len(errors):
        raise InputError(
            f"scenarios must have shape (scenarios, {len(grid.loads)}), a relative error for each load; got "
            f"{errors.shape}. load_scenarios(grid, 0.05) makes some."
        )
    if not (np.isfinite(errors) & (errors >= -1)).all():
        raise InputError("scenarios are shares of the load (0.05 is 5% more): finite, and at least -1.")
    errors.flags.writeable = False
    return errors


class ScenarioSolution(GridSolution):
    """All but `pg` and the prices have an axis of scenarios before the last."""

    def __init__(self, flat: Flat, dtype: torch.dtype, stage: "StochasticDispatch") -> None:
        super().__init__(flat, dtype, stage.grid)
        self._scenarios, self._hours = stage.scenarios, (stage.horizon,) if stage.horizon > 1 else ()

    def __getitem__(self, name: str) -> Tensor:
        value = super().__getitem__(name)
        return value if name == "pg" else self._by_scenario(value)

    @property
    def prices(self) -> Tensor:
        """The expected cost of one more MW at each bus in every scenario, (..., buses)."""
        return self._by_scenario(super().prices).sum(-2)

    def _solved(self) -> Solved:
        flat, factors = (
            self._flat,
            figures_of(self._grid, self._flat.primal.device).tensor(1 + self._scenarios),
        )
        shared = {name: flat[name].unsqueeze(-2) for name in ("pg", "renewable", "load")}
        mending = {name: self._by_scenario(flat[name]) for name in ("up", "down", "store", "shed", "curtail")}
        return shared | mending | {"load": shared["load"] * factors}

    def _by_scenario(self, rows: Tensor) -> Tensor:
        return rows.unflatten(-2, (*self._hours, len(self._scenarios)))


class StochasticDispatch(Dispatch):
    """The plan `pg` with the least expected cost over equally likely load scenarios.

    Each scenario mends the plan as `Redispatch` would, with the forecast taken as true. The layer takes the
    place of `Dispatch` in a chain, and has its arguments and inputs, but for `initial`.

    Args:
        scenarios: (scenarios, loads) of relative errors, such as `load_scenarios` makes. They hold in every
            hour.

    The solution has `pg` and, for each scenario, `up`, `down`, `store`, `shed` and `curtail`.
    """

    _optional = ("commitment",)  # type: ignore[assignment]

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
        return self._scenarios

    def _formulate(self, given: tuple[str, ...]) -> cp.Problem:
        grid, units, count = self.grid, self.grid.generators, len(self.scenarios)
        on, renewable, load = self._parameters_for(given, self._hours)
        pg = cp.Variable(on.shape, name="pg")
        copies = sp.csr_array(sp.kron(sp.eye_array(self.horizon), np.ones((count, 1))))

        def repeated(values: Any) -> Any:
            """A row for each scenario of each hour."""
            if not values.size:
                return np.zeros((copies.shape[0], 0))
            return copies @ values.reshape((self.horizon, values.shape[-1]), order="C")

        loads = times(np.tile(1 + self.scenarios, (self.horizon, 1)), repeated(load))
        # Redispatch's own quadratic term multiplies by the plan, which is a variable here.
        linear, plan = grid.with_generators(c2=0.0), repeated(pg)
        mending = redispatch(linear, repeated(on), repeated(renewable), loads, plan, 0.0, self.line_limits)
        output = plan + mending.variables["up"] - mending.variables["down"]
        constraints = [*output_limits(grid, pg, on), *mending.constraints, *hourly_ramps(grid, pg, on)]
        if not renewable.size:  # the chain still passes it
            constraints.append(renewable >= 0)
        cost = priced(units.c1, pg) + (mending.cost + squares(units.c2, output)) / count
        return cp.Problem(cp.Minimize(cost), constraints)

    def _present(self, flat: Flat, dtype: torch.dtype) -> ScenarioSolution:
        return ScenarioSolution(flat, dtype, self)
