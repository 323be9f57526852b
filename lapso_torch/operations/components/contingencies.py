"""N-1 security: flows stay within their emergency ratings after the loss of any one branch."""

from numbers import Real
from weakref import WeakKeyDictionary, WeakValueDictionary

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from lapso_torch.errors import InputError
from lapso_torch.grid import Grid
from lapso_torch.grid.network import Network
from lapso_torch.operations.arguments import checked_prices, one_each
from lapso_torch.operations.component import Component, Formulation
from lapso_torch.operations.components.network import hard_flow_limits
from lapso_torch.operations.expressions import Expression, at_least, at_most, selection
from lapso_torch.program.pairs import PairedLimits
from lapso_torch.progress import show_progress

_NO_EFFECT = 1e-11  # an outage factor below it is rounding
_MOST_LIMITS = 200_000  # that are written out, over all hours of a problem
_MOST_PAIRS = 300_000_000  # whose factors take 8 bytes each
_CHUNK = 256  # outages

# By grid and list of outages, so that the stages share them.
_factors: WeakKeyDictionary[Network, WeakValueDictionary[bytes, np.ndarray]] = WeakKeyDictionary()


class Contingencies(Component):
    """Preventive N-1 security in both stages: no injection changes after an outage.

    Args:
        branches: the branches that may be lost, as rows of `grid.branches` counted from 0. By default these
            are all in service whose loss splits no island.
        rating_factor: a branch's limit after an outage, over its rating.
        overload: None for hard limits. Otherwise the cost of a MW above the limit for an hour: a number, or
            one for each branch. Only one outage happens at a time, so each branch pays for its largest
            excess, which is the variable `contingency_overload`. Redispatch pays for its own.

    Raises:
        InputError: for a bad factor or price; and when a stage is made, for a branch that is not in the
            grid, is out of service, or splits an island when it is lost.

    Examples:
        >>> import torch
        >>> import lapso_torch as lt
        >>> grid, secure = lt.load_grid("ieee14"), lt.Contingencies(rating_factor=1.2)
        >>> len(secure.outages(grid)), len(grid.branches)  # one branch is the only way to its bus
        (19, 20)
        >>> lt.Dispatch(grid, components=[secure])(renewable=torch.zeros(4)).status
        (<Status.OPTIMAL: 0>,)
    """

    branches: np.ndarray | None
    rating_factor: float
    overload: np.ndarray | None

    def __init__(
        self, branches: ArrayLike | None = None, rating_factor: float = 1.0, overload: ArrayLike | None = None
    ) -> None:
        if not (isinstance(rating_factor, Real) and 0 < rating_factor < np.inf):
            raise InputError(f"rating_factor must be a positive number, such as 1.2; got {rating_factor!r}.")
        self.branches = None if branches is None else np.array(branches, ndmin=1)
        if self.branches is not None and self.branches.size and self.branches.dtype.kind not in "iu":
            raise InputError(
                f"branches must list rows of the branch table, counted from 0; got {branches!r}."
            )
        self.rating_factor = float(rating_factor)
        self.overload = (
            None if overload is None else checked_prices("The contingency overload price", overload)
        )

    def dispatch(self, stage: Formulation) -> None:
        """State the limits after each outage. The plan does not pay for its overload.

        Args:
            stage: the problem of dispatch so far.
        """
        self._state(stage, paid=False)

    def redispatch(self, stage: Formulation) -> None:
        """State the limits after each outage, and pay for any overload.

        Args:
            stage: the problem of redispatch so far.
        """
        self._state(stage, paid=True)

    def outages(self, grid: Grid) -> np.ndarray:
        """List the branches that may be lost.

        Args:
            grid: the grid.

        Returns:
            Their rows in `grid.branches`, in order.

        Raises:
            InputError: if a listed branch is not in the grid, is out of service, or splits an island.
        """
        branches, bridges = grid.branches, grid.network.bridges
        if self.branches is None:
            return np.flatnonzero(branches.in_service & ~bridges)
        outages = np.unique(self.branches).astype(int)
        for row in outages:
            if not 0 <= row < len(branches):
                raise InputError(
                    f"There is no branch {row} to lose: the rows run from 0 to {len(branches) - 1}."
                )
            if bridges[row] or not branches.in_service[row]:
                start, end = grid.buses.number[[branches.from_bus[row], branches.to_bus[row]]]
                fault = (
                    "splits the grid into islands when it is lost" if bridges[row] else "is out of service"
                )
                raise InputError(
                    f"Branch {row}, from bus {start} to bus {end}, {fault}. "
                    "Leave it out of the contingencies."
                )
        return outages

    def _state(self, stage: Formulation, paid: bool) -> None:
        count, limit = len(stage.grid.branches), self.rating_factor * stage.grid.network.rating
        listed = self._limits_that_can_bind(stage, limit)
        monitored = listed[0] if listed else np.flatnonzero(np.isfinite(limit))
        pick = selection(monitored, count)
        shifted = pick + sp.diags_array(listed[2]) @ selection(listed[1], count) if listed else pick
        low = high = stage.flows @ shifted.T
        if self.overload is not None:
            can_exceed = np.where(np.isin(np.arange(count), monitored), np.inf, 0)
            excess = stage.variable("contingency_overload", count, 0, can_exceed)
            price = one_each("The contingency overload price", self.overload, count, "branch")
            stage.cost("contingency_overload", excess, price, paid=paid)
            low, high = low + excess @ pick.T, high - excess @ pick.T
        if not listed:
            limits = np.broadcast_to(limit[monitored], high.shape)
            stage.require(self._all_pairs(stage, monitored, high - limits, -low - limits))
        elif len(monitored):
            stage.require(*at_least(low, -limit[monitored]), *at_most(high, limit[monitored]))

    def _all_pairs(
        self, stage: Formulation, monitored: np.ndarray, upper: Expression, lower: Expression
    ) -> PairedLimits:
        """The limits of every monitored branch after every outage, for the solver to generate."""
        network, outages = stage.grid.network, self.outages(stage.grid)
        if len(monitored) * len(outages) > _MOST_PAIRS:
            raise InputError(
                f"{len(outages):,} outages on {len(monitored):,} rated branches are more than "
                f"{_MOST_PAIRS:,} pairs. List the outages that matter in branches=."
            )
        known = _factors.setdefault(network, WeakValueDictionary())
        if (factors := known.get(outages.tobytes())) is None:
            factors = np.empty((len(monitored), len(outages)))
            with show_progress("Computing outage factors"):
                for start in range(0, len(outages), _CHUNK):
                    part = network.outage_factors(outages[start : start + _CHUNK])[monitored]
                    factors[:, start : start + _CHUNK] = np.where(np.abs(part) > _NO_EFFECT, part, 0.0)
            known[outages.tobytes()] = factors
        typical = np.minimum(network.rating[outages], network.rating[monitored].max())
        refusal = (
            f"The contingencies need more than {_MOST_LIMITS:,} limits, so they are not written out. Only "
            "Dispatch and Redispatch can solve that, with one Contingencies, without smoothing, and on the "
            "active_set or highs back end. Otherwise list the outages that matter in branches=, raise "
            "rating_factor, or shorten the horizon."
        )
        lost = stage.flows @ selection(outages, len(stage.grid.branches)).T
        return PairedLimits([upper, lower, lost], factors, typical, refusal)

    def _limits_that_can_bind(self, stage: Formulation, limit: np.ndarray) -> tuple[np.ndarray, ...] | None:
        """Triples (l, k, factor), each for the limit on flow[l] + factor·flow[k] after the loss of k.

        None if they are too many to write out.
        """
        outages, reach = self.outages(stage.grid), np.abs(hard_flow_limits(stage)).max(0)
        found = [(np.zeros(0, dtype=int), np.zeros(0, dtype=int), np.zeros(0))]
        unaffected = np.zeros(len(limit), dtype=bool)  # by some outage
        for start in range(0, len(outages), _CHUNK):
            lost = outages[start : start + _CHUNK]
            factors = stage.grid.network.outage_factors(lost)
            affected = np.abs(factors) > _NO_EFFECT
            unaffected |= ~affected.all(1)
            affected[lost, np.arange(len(lost))] = False
            # The limits before the outage imply most of those after it, if the factor leaves some room.
            added = np.multiply(np.abs(factors), reach[lost], out=np.zeros_like(factors), where=affected)
            rows, columns = np.nonzero(affected & (reach[:, None] + added > limit[:, None]))
            found.append((rows, lost[columns], factors[rows, columns]))
            if sum(len(part[0]) for part in found) * np.prod(stage.hours) > _MOST_LIMITS:
                return None
        rows = np.flatnonzero(unaffected & (reach > limit))
        found.append((rows, rows, np.zeros(len(rows))))
        return tuple(np.concatenate(parts) for parts in zip(*found, strict=True))
