"""A `DecisionChain` on given samples, as standard forms and the links between them."""

from collections.abc import Mapping
from typing import Any

import cvxpy as cp
import numpy as np
import torch
from torch import Tensor

from lapso_torch.errors import InputError, SolveError, unknown_name
from lapso_torch.exact.kkt.big_m import BoundedFollower, bound_follower
from lapso_torch.exact.kkt.bounds import KktBounds
from lapso_torch.exact.kkt.follower import feasible
from lapso_torch.exact.kkt.system import kkt_system
from lapso_torch.exact.ranges import Range, checked_range, declared_range
from lapso_torch.layers.raw_solution import RawSolution
from lapso_torch.operations.arguments import by_name
from lapso_torch.program.form import Block
from lapso_torch.solvers.base import Answer
from lapso_torch.training.exact.costs import grid_costs, probed_costs
from lapso_torch.training.exact.layout import ChainStage, clamp_of, decision_positions, forecast_positions
from lapso_torch.training.losses import placed_forecast, split_cost


class ChainModel:
    """A chain's two stages as data, with the real chain to check against.

    Forecasts are flat here: (samples, entries). The second stage has `periods` rows for each sample.

    Attributes:
        clamp: the limits that the chain clamps each entry to, infinite where it does not.
        actual: what the forecast stands for, or None if it has another shape.
        decisions: (periods, links): the first stage's variables behind `second.linked`.
    """

    def __init__(self, loss: Any, forecast: Tensor, y: Any, known: Mapping[str, Any] | None = None) -> None:
        chain, self._targets = split_cost(loss)
        self.chain, self._y, self._known = chain, y, dict(known or {})
        self.shape, forecast = tuple(forecast.shape), forecast.detach().cpu().double()
        plan, outcome = self._solved(forecast)
        if not len(forecast) or plan.batch != self.shape[:1] or outcome.batch != plan.batch:
            raise InputError(
                f"The forecast has shape {self.shape}. It needs a first axis of samples, as long as y's."
            )
        self.samples, self.periods = len(forecast), outcome.periods[0] if outcome.periods else 1
        self._second_problem = outcome.compiled
        forms = plan.compiled.form, outcome.compiled.form
        self.first = ChainStage(
            forms[0], plan.theta.numpy(), forecast_positions(chain, self._targets, forms[0])
        )
        sources, links = decision_positions(chain, *forms, self.periods)
        self.second, self.decisions = ChainStage(forms[1], outcome.theta.numpy(), links), sources
        self.clamp, self.actual = clamp_of(chain, self.first), self._actual()
        if chain._stages and not chain._cost:
            self.paid = grid_costs(chain._stages[1], (plan, outcome), (self.first.linked, links))
        else:
            self.paid = probed_costs(self.realized, (plan, outcome), (self.first.linked, links))
        self._check_against_chain(forecast)

    @property
    def paid_or_passed_on(self) -> np.ndarray:
        """The positions of the first stage's variables that the realized cost depends on."""
        paid = self.paid.first
        is_paid = (paid.linear != 0).any(0) | (abs(paid.factor).sum(0) > 0)
        return np.union1d(self.decisions, np.flatnonzero(is_paid[self.first.form.n_parameters :]))

    def cost(self, forecast: Tensor, changed: Mapping[str, Tensor] | None = None) -> Tensor:
        """The real chain's cost of each sample, where the second stage alone meets the `changed` inputs."""
        return self.realized(*self._run(forecast.reshape(self.shape), changed or {}))

    def realized(self, plan: RawSolution, outcome: RawSolution) -> Tensor:
        """What the real chain pays for these solutions."""
        return self.chain._realized(plan, outcome, {})

    def solve(self, forecast: np.ndarray) -> tuple[RawSolution, RawSolution]:
        """The real chain's two solutions."""
        return self._solved(torch.from_numpy(forecast).reshape(self.shape))

    def solve_second(self, theta: np.ndarray) -> Answer:
        """The real second stage for each row of `theta`. Its objective is the minimized one."""
        return self._second_problem.backend(torch.device("cpu")).solve(torch.from_numpy(theta))

    def block(self, name: str) -> Block:
        """Where the second stage's parameter `name` lies, if it can be uncertain."""
        blocks, form = self.second.form.signature.parameters, self.second.form
        free = [key for key in blocks if key not in self.chain._decisions]
        if name not in free:
            raise InputError(f"{unknown_name('input of the second stage', name, free)} Set uncertain=.")
        if self.chain._stages:
            self.chain._stages[1]._base.check_hourly("The worst case is searched hour by hour")
        if form.cost[:, blocks[name].span].nnz or not self.paid.minimized:
            raise InputError(
                f"A worst case over {name} needs it to appear only in the second stage's constraints, and "
                "that stage's objective to be what is paid."
            )
        return blocks[name]

    def shaped(self, name: str, values: np.ndarray) -> Tensor:
        """A parameter's values for each row of the second stage, in the shape that the chain takes."""
        hours = (self.periods,) if self.chain.second._periods else ()
        return torch.tensor(values).reshape(self.samples, *hours, *self.block(name).shape)

    def allowed_range(self, bounds: Any) -> Range:
        """The limits of each entry, maybe infinite: `bounds`, the clamp and the declared range."""
        ends = checked_range("the forecast", bounds, self.shape)
        lower, upper = (end.reshape(self.samples, -1) for end in ends)
        least, most = (end[self.first.linked] for end in declared_range(self.first.form))
        return np.maximum(lower, least).clip(*self.clamp), np.minimum(upper, most).clip(*self.clamp)

    def feasible_range(self, limits: Range) -> Range:
        """`limits`, with infinite ends replaced by those that the first stage's constraints imply."""
        if np.isfinite(limits).all():
            return limits
        system = kkt_system(self.first.form)
        bounds = KktBounds(system, *system.box(*map(self.first.with_linked, limits)))
        bounds.propagate()
        lower, upper = (end[:, self.first.linked] for end in (bounds.lower, bounds.upper))
        return np.where(np.isinf(limits[0]), lower, limits[0]), np.where(
            np.isinf(limits[1]), upper, limits[1]
        )

    def forecast_range(self, bounds: Any, start: np.ndarray) -> Range:
        """Finite limits for each entry: the allowed ones, or else ample ones."""
        lower, upper = self.allowed_range(bounds)
        met = np.vstack([start.clip(*self.clamp), *([] if self.actual is None else [self.actual])])
        room = np.maximum(np.ptp(met, axis=0), np.abs(met).max(0) / 2) + 1e-3
        lower = np.where(np.isinf(lower), np.minimum(met.min(0), upper) - room, lower)
        return lower, np.where(np.isinf(upper), np.maximum(met.max(0), lower) + room, upper)

    def bound_first(self, forecast: Range) -> BoundedFollower:
        lowest, highest = map(self.first.with_linked, forecast)
        return bound_follower(self.first.form, lowest, highest)

    def bound_second(self, first: BoundedFollower, theta: Range) -> BoundedFollower:
        """Bounds for any decisions that the first stage can take, and other parameters within `theta`."""
        ends = (end[:, self.decisions.ravel()].reshape(len(theta[0]), -1) for end in first.primal_range())
        return bound_follower(self.second.form, *map(self.second.with_linked, ends, theta))

    def passed_on(self, primal: cp.Expression) -> cp.Expression:
        """Map the first stage's variables, (samples, variables), to the second's linked parameters."""
        rows = primal.shape[0] * self.periods
        return cp.reshape(primal[:, self.decisions.ravel()], (rows, self.decisions.shape[1]), order="C")

    def recourse(
        self, decided: cp.Expression, rows: np.ndarray, theta: np.ndarray
    ) -> tuple[cp.Expression, list[cp.Constraint]]:
        """The total cost of the second stage, where each of its rows pays for its worst-case scenario.

        A scenario is an entry of `rows` with a row of `theta`, and gets a copy of the stage.
        """
        copies = self.second.with_linked(decided[rows], theta)
        primal, constraints = feasible(self.second.form, copies)
        costs = self.paid.second.rows(rows).expression(copies, primal)
        if len(rows) == len(self.second.theta):
            return cp.sum(costs), constraints
        worst = cp.Variable(len(self.second.theta))
        return cp.sum(worst), [*constraints, worst[rows] >= costs]

    def _run(self, forecast: Tensor, changed: Mapping[str, Tensor]) -> tuple[RawSolution, RawSolution]:
        chain, known = self.chain, {key: value for key, value in self._known.items() if key not in changed}
        predicted = by_name(placed_forecast(self._targets, forecast, self._y), chain._forecast)
        for name in changed:
            block = self.first.form.signature.parameters.get(name)
            if block and name not in predicted:
                predicted[name] = torch.tensor(self.first.theta[:, block.span]).reshape(-1, *block.shape)
        planned = chain._plan(predicted, by_name(self._y, chain._actual) | dict(changed), known)
        return planned.plan, chain._adjust(planned.inputs)

    def _solved(self, forecast: Tensor) -> tuple[RawSolution, RawSolution]:
        with torch.no_grad():
            plan, outcome = self._run(forecast, {})
        if plan.theta.device.type != "cpu":
            raise InputError("Exact methods run on the CPU. Move the inputs there with .cpu().")
        if plan.status.any() or outcome.status.any():
            raise SolveError('The chain fails on some samples. Leave them out; on_failure="raise" says why.')
        return plan, outcome

    def _actual(self) -> np.ndarray | None:
        if self._targets is not None:
            return self._targets.select(self._y).numpy(force=True).reshape(self.samples, -1)
        block = self.second.form.signature.parameters[self.chain._actual]
        actual = self.second.theta[:, block.span].reshape(self.samples, -1)
        return actual if actual.shape[1] == len(self.first.linked) else None

    def _check_against_chain(self, forecast: Tensor) -> None:
        """Layers may derive inputs or costs in torch, which would escape this model. So compare the two."""
        given = forecast.reshape(self.samples, -1).numpy()
        for trial in (given, (given + (given.mean(0) if self.actual is None else self.actual)) / 2):
            try:
                plan, outcome = self.solve(trial)
            except SolveError:  # only the given forecast has to be feasible
                continue
            first = self.first.with_linked(trial.clip(*self.clamp))
            decided = plan.primal.numpy()[:, self.decisions.ravel()].reshape(len(self.second.theta), -1)
            second = self.second.with_linked(decided)
            modelled = self.paid.second.value(second, outcome.primal.numpy()).reshape(self.samples, -1).sum(1)
            modelled += self.paid.first.value(first, plan.primal.numpy())
            limiting = np.flatnonzero(abs(self.second.form.rhs[:, :-1]).sum(0))
            pairs = [(first, plan.theta), (second[:, limiting], outcome.theta[:, limiting])]
            pairs.append((modelled, self.realized(plan, outcome).detach()))
            if not all(np.allclose(mine, real.numpy(), rtol=1e-6, atol=1e-5) for mine, real in pairs):
                raise InputError(
                    "This chain's inputs or cost are not those that its two problems state, so it cannot be "
                    "written as one program. Give both stages the same grid, or state the rest in cvxpy."
                )
