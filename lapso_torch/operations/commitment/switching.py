"""What starting and stopping a unit entails: minimum times, ramps, spinning reserve and start costs.

The inequalities are the tight three-binary ones. They allow the same schedules as the ramp limits of
dispatch, but cut off many fractional commitments, so that the relaxation's bound is close to the optimum.
"""

from typing import NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from lapso_torch.grid.tables import Floats, Generators, Ints
from lapso_torch.operations.component import Formulation
from lapso_torch.operations.components.generators import output_limits
from lapso_torch.operations.expressions import Expression, selection, times, total


class History(NamedTuple):
    """The checked `InitialState`, with an entry for each generator."""

    on: Floats
    output: Floats | None
    hours: Floats


class Switching:
    """The binaries `on`, `start` and `stop` of a day, each (hours, generators), and the rules on them."""

    def __init__(self, units: Generators, hours: int, history: History, min_times: bool) -> None:
        self.on, self.start, self.stop = (
            cp.Variable((hours, len(units)), boolean=True, name=name) for name in ("on", "start", "stop")
        )
        self._units, self._history, self._hour = units, history, np.arange(hours)[:, None]
        self._min_up, self._min_down = (np.maximum(x * min_times, 1) for x in (units.min_up, units.min_down))
        self._startup_ramp = np.minimum(units.startup_ramp, units.pmax)
        self._shutdown_ramp = np.minimum(units.shutdown_ramp, units.pmax)

    def state(self, day: Formulation) -> cp.Expression:
        """Add the rules to a day that has its outputs `pg`. Returns the no-load, start and stop costs."""
        units, highest = self._units, day["pg"]
        required = day.optional_input("spinning_reserve", bounds=(0, np.inf))
        if required is not None:
            spinning = day.variable("spinning", len(units), 0)
            highest = highest + spinning
            day.require(cp.sum(spinning, axis=1) >= required)
            day.require(*(highest <= ceiling for ceiling in output_limits(day)[1][1:]))
        day.require(*self._transitions(), *self._must_run(day))
        day.require(*self._ceilings(highest), *self._ramps(day["pg"], highest))
        costs = (
            total(units.no_load, self.on),
            total(units.startup, self.start),
            total(units.shutdown, self.stop),
        )
        return cp.sum([*costs, *self._cooling_costs(day)])

    def _transitions(self) -> list[cp.Constraint]:
        """A unit that started within its minimum up time is on, and one that stopped likewise is off."""
        on, was_on, up, down = self.on, self._history.on, self._min_up, self._min_down
        owed = self._hour < np.where(was_on, up, down) - np.maximum(self._history.hours, 1)
        return [
            on - _hour_before(on, was_on) == self.start - self.stop,
            _within(self.start, up) + owed * was_on <= on,
            _within(self.stop, down) + owed * (1 - was_on) <= 1 - on,
            on <= np.broadcast_to(self._units.in_service, on.shape).astype(float),
            cp.sum(on, axis=1) >= 1,
        ]

    def _must_run(self, day: Formulation) -> list[cp.Constraint]:
        units = self._units
        bound = units.must_run & units.in_service
        if not bound.any():
            return []
        needed: Expression = np.ones(self.on.shape)
        if "availability" in day:  # this is positive just where the unit can give more than its pmin
            least_share = np.divide(units.pmin, units.pmax, out=np.zeros(len(units)), where=units.pmin > 0)
            needed = day["availability"] - times(least_share, needed)
        return [self.on >= times(bound, needed)]

    def _ceilings(self, highest: cp.Expression) -> list[cp.Constraint]:
        """Output and reserve stay below pmax, less what a recent start or the coming stop holds back."""
        units, rise, fall = self._units, self._startup_ramp, self._shutdown_ramp
        start = self.start
        if self._history.output is None:  # the first hour is then free
            start = times(self._hour > 0, start)
        stop_next = sp.eye_array(len(self._hour), k=1) @ self.stop
        capacity = times(units.pmax, self.on)
        # `age` hours after its start, a unit has reached at most startup_ramp + age·ramp_up. Within the
        # minimum up time, at most one of these starts and the coming stop can happen, so the terms add up.
        ages = np.arange(min(max(self._min_up.max() - 1, 1), len(self._hour)))[:, None]
        unreached = np.maximum(units.pmax - rise - ages * units.ramp_up, 0)
        unreached *= ages < np.maximum(self._min_up - 1, 1)
        # A unit that may run for a single hour can both start and stop, and gets an inequality for each.
        brief = self._min_up == 1
        before_stop = np.where(brief, np.maximum(rise - fall, 0), units.pmax - fall)
        ceilings = [highest <= capacity - _lagged_sum(start, unreached) - times(before_stop, stop_next)]
        room = capacity - times(units.pmax - fall, stop_next) - times(np.maximum(fall - rise, 0), start)
        return ceilings + _for_units(brief & (fall < units.pmax), highest - room)

    def _ramps(self, pg: cp.Expression, highest: cp.Expression) -> list[cp.Constraint]:
        units, output = self._units, self._history.output
        before = _hour_before(pg, np.zeros(len(units)) if output is None else output)
        stays_on = self.on - self.start
        # The lowest output in a unit's first and last hours. One that consumes is limited by its ramps too.
        first = np.maximum(units.pmin, -np.maximum(units.startup_ramp, units.ramp_down))
        last = np.maximum(units.pmin, -np.maximum(units.shutdown_ramp, units.ramp_up))
        rise = times(units.ramp_up, stays_on) + times(self._startup_ramp, self.start) - times(last, self.stop)
        fall = (
            times(units.ramp_down, stays_on)
            + times(self._shutdown_ramp, self.stop)
            - times(first, self.start)
        )
        constraints: list[cp.Constraint] = []
        for excess, ramp in ((highest - before - rise, units.ramp_up), (before - pg - fall, units.ramp_down)):
            if output is not None:
                constraints.append(excess[0] <= 0)
            if len(self._hour) > 1:  # for a unit that can cross its range in an hour, the ceilings are enough
                constraints += _for_units((ramp < units.pmax - units.pmin) | (units.pmin < 0), excess[1:])
        return constraints

    def _cooling_costs(self, day: Formulation) -> list[cp.Expression]:
        """What a warm start costs above a hot one, and a cold start above that."""
        units, history, costs, price = self._units, self._history, [], self._units.startup
        for name, after, higher in (
            ("warm_start", units.warm_after, units.warm_startup),
            ("cold_start", units.cold_after, units.cold_startup),
        ):
            if after.any():
                stopped_before_the_day = (1 - history.on) * (
                    np.maximum(history.hours, 1) + self._hour < after
                )
                stopped_lately = (
                    _within(self.stop, after) - times(after > 0, self.stop) + stopped_before_the_day
                )
                cooled = day.variable(name, len(units), 0)
                day.require(*_for_units(after > 0, self.start - stopped_lately - cooled))
                costs.append(total(np.where(after > 0, higher - price, 0), cooled))
                price = np.where(after > 0, higher, price)
        return costs


def _hour_before(values: cp.Expression, first: Floats) -> cp.Expression:
    hours = values.shape[0]
    return sp.eye_array(hours, k=-1) @ values + np.eye(hours, 1) * first


def _within(events: cp.Expression, windows: Ints) -> cp.Expression:
    """Each unit's events in its window of hours, which ends with the present one."""
    return _lagged_sum(events, np.arange(min(windows.max(), events.shape[0]))[:, None] < windows)


def _lagged_sum(events: cp.Expression, weights: np.ndarray) -> cp.Expression:
    """In hour t, the sum over the lags of weights[lag]·events[t − lag]. `weights` is (lags, generators)."""
    hours = events.shape[0]
    matrix = sum(
        sp.kron(sp.eye_array(hours, k=-lag), sp.diags_array(row.astype(float)), format="csr")
        for lag, row in enumerate(weights)
    )
    return cp.reshape(matrix @ cp.vec(events, order="C"), events.shape, order="C")


def _for_units(chosen: np.ndarray, excess: cp.Expression) -> list[cp.Constraint]:
    """The constraint excess ≤ 0 in the chosen columns."""
    return [excess @ selection(np.flatnonzero(chosen), len(chosen)).T <= 0] if chosen.any() else []
