"""Bounds for a whole follower: proved where possible, otherwise guessed and marked as such."""

from collections.abc import Iterable
from dataclasses import dataclass
from numbers import Real

import numpy as np

from lapso_torch.errors import InputError
from lapso_torch.exact.kkt.bounds import KktBounds
from lapso_torch.exact.kkt.follower import Follower, encode, solve_plainly
from lapso_torch.exact.kkt.proof import suffices
from lapso_torch.exact.kkt.system import kkt_system, with_one
from lapso_torch.exact.ranges import Range, product_range
from lapso_torch.program.form import StandardForm

_TRIALS = 24
_MULTIPLIER_ROOM, _SLACK_ROOM = 10.0, 100.0  # times the largest value met
MOST_GROWTH = 3  # how often a search grows its guesses


class ConditionalWarning(UserWarning):
    """An encoding holds a bound that is not proved, so it may cut off the true optimum."""


@dataclass(frozen=True, eq=False)
class Bounded:
    """A follower's bounds. `condition` says what they assume, and is None if they are proved."""

    form: StandardForm
    bounds: KktBounds
    condition: str | None = None
    proved: KktBounds | None = None  # what a guess starts from
    room: float = 1.0

    def encode(self) -> Follower:
        return encode(self.bounds)

    def select(self, samples: slice | np.ndarray) -> "Bounded":
        """The bounds of some samples. They can no longer be grown."""
        bounds = KktBounds(self.bounds.system, self.bounds.lower[samples], self.bounds.upper[samples])
        return Bounded(self.form, bounds, self.condition)

    def grown(self) -> "Bounded":
        """With every guess ten times as large."""
        return self if self.proved is None else _guess(self.form, self.proved, 10 * self.room)

    def primal_range(self) -> Range:
        """Bounds on the optimal values of the standard form's variables, each (samples, variables)."""
        system = self.bounds.system
        return product_range(
            system.recovery,
            *(end[:, : system.columns.x.stop] for end in (self.bounds.lower, self.bounds.upper)),
        )


def joined(conditions: Iterable[str | None]) -> str | None:
    """All that is assumed, or None if nothing is."""
    return "; ".join(filter(None, conditions)) or None


def bound_follower(
    form: StandardForm, lowest: np.ndarray, highest: np.ndarray, big_m: float | None = None
) -> Bounded:
    """Bounds for parameters from `lowest` to `highest`, each (samples, parameters), or else one `big_m`."""
    if not (big_m is None or (isinstance(big_m, Real) and 0 < big_m < np.inf)):
        raise InputError(f"M must be a positive number, not {big_m!r}. Leave it out to have bounds derived.")
    system = kkt_system(form)
    proved = KktBounds(system, *system.box(lowest, highest))
    solvable = proved.propagate()
    if not solvable.all():
        which = f"Sample {np.argmin(solvable)} of the" if len(solvable) > 1 else "The"
        raise InputError(
            f"{which} lower-level problem is infeasible or unbounded for all parameter values within their "
            "bounds. Check those bounds and the problem's constraints."
        )
    proved.tighten()
    derived = Bounded(form, proved) if proved.finite else _guess(form, proved, 1.0)
    return derived if big_m is None else _with_one_bound(derived, lowest, highest, big_m)


def _guess(form: StandardForm, proved: KktBounds, room: float) -> Bounded:
    system, at = proved.system, proved.system.columns
    largest_slack, largest_multiplier = _largest_met(form, proved)
    multiplier = room * _MULTIPLIER_ROOM * largest_multiplier
    bounds, guesses = proved.copy(), []
    if proved.unbounded(at.multiplier).any():
        low, high = proved.lower[:, system.couplings], proved.upper[:, system.couplings]
        bounds.lower[:, system.couplings] = np.where(np.isinf(low), high.clip(None, 0) - multiplier, low)
        bounds.upper[:, system.couplings] = np.where(np.isinf(high), low.clip(0) + multiplier, high)
        if not (bounds.propagate().all() and bounds.finite and suffices(form, proved, bounds)):
            guesses.append("multiplier")
    for name, part, guess in (
        ("multiplier", at.multiplier, multiplier),
        ("slack", at.slack, room * _SLACK_ROOM * largest_slack),
    ):
        missing = bounds.unbounded(part)
        if missing.any():
            bounds.upper[:, part][missing] = guess
            guesses.append(name)
    if not guesses:
        return Bounded(form, bounds)
    sizes = {
        "multiplier": multiplier * system.multiplier_unit.max(),
        "slack": room * _SLACK_ROOM * largest_slack * system.slack_unit.max(),
    }
    parts = [f"{name}s, of up to {sizes[name]:.3g}" for name in dict.fromkeys(guesses)]
    return Bounded(form, bounds, f"guessed bounds on {', and on '.join(parts)}", proved, room)


def _largest_met(form: StandardForm, bounds: KktBounds) -> tuple[float, float]:
    """The largest slack and multiplier in some trial solves, and at least the size of the problem's data."""
    system, at = bounds.system, bounds.system.columns
    random = np.random.default_rng(0)
    samples = random.integers(len(bounds.lower), size=_TRIALS)
    lowest, highest = bounds.lower[samples, at.t][:, :-1], bounds.upper[samples, at.t][:, :-1]
    size = max(np.abs(system.level[:, [-1]].data).max(initial=0.0), 1.0)
    centre = np.clip(0.0, lowest, highest)
    lowest, highest = (
        np.where(np.isinf(end), centre + way * size, end) for end, way in ((lowest, -1), (highest, 1))
    )
    theta = np.clip(lowest + random.uniform(-0.5, 1.5, lowest.shape) * (highest - lowest), lowest, highest)
    answer, t = solve_plainly(form, theta), with_one(theta)
    slack = (t @ form.rhs.T - answer.primal.numpy() @ form.matrix.T)[:, system.source] / system.slack_unit
    multiplier = answer.dual.numpy()[:, system.source] / system.multiplier_unit
    return (
        max(np.nan_to_num(slack).max(initial=0.0), size),
        max(np.abs(np.nan_to_num(multiplier)).max(initial=0.0), np.abs(t @ system.cost.T).max(), 1.0),
    )


def _with_one_bound(derived: Bounded, lowest: np.ndarray, highest: np.ndarray, big_m: float) -> Bounded:
    """Every inequality's slack and multiplier is at most `big_m`, in the problem's own units."""
    system, at = derived.bounds.system, derived.bounds.system.columns
    bounds = KktBounds(system, *system.box(lowest, highest))
    # A limit that is tight by force, as both of a fixed variable are, is an equality in all but name.
    forced = system.equality | (np.isinf(derived.bounds.upper[:, at.multiplier]) & ~derived.bounds.undecided)
    bounds.upper[:, at.slack][forced] = 0
    short = []
    for name, part, unit in (
        ("slack", at.slack, system.slack_unit),
        ("multiplier", at.multiplier, system.multiplier_unit),
    ):
        limited = bounds.upper[:, part]
        np.minimum(limited, np.where(forced, np.inf, big_m / unit), out=limited)
        needed = (derived.bounds.upper[:, part] * unit)[~forced].max(initial=0.0)
        if needed > big_m * (1 + 1e-9):
            short.append(f"a {name} may reach {needed:.3g}" if needed < np.inf else f"{name}s have no bound")
    if derived.condition:
        short = ["no bound on its slacks and multipliers could be proved"]
    return Bounded(derived.form, bounds, f"M = {big_m:g}, though {' and '.join(short)}" if short else None)
