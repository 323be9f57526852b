"""A follower's big Ms: proved where possible, and otherwise heuristic, which is recorded as an assumption."""

from collections.abc import Iterable
from dataclasses import dataclass
from numbers import Real

import numpy as np

from lapso_torch.errors import InputError
from lapso_torch.exact.kkt.bounds import KktBounds
from lapso_torch.exact.kkt.elastic import prove_guess
from lapso_torch.exact.kkt.follower import Follower, encode, solve_directly
from lapso_torch.exact.kkt.propagation import ZERO
from lapso_torch.exact.kkt.system import KktSystem, kkt_system, with_one
from lapso_torch.exact.kkt.units import FollowerUnits, trial_parameters
from lapso_torch.exact.ranges import Range, product_range
from lapso_torch.program.form import StandardForm

_MULTIPLIER_ROOM, _SLACK_ROOM = 10.0, 100.0  # times the largest value met
MOST_GROWTH = 3  # how often a search grows its guesses


class ConditionalWarning(UserWarning):
    """An encoding holds a bound that is not proved, so it may cut off the true optimum."""


@dataclass(frozen=True, eq=False)
class BoundedFollower:
    """A follower's bounds. `assumption` says what they assume, and is None if they are proved."""

    form: StandardForm
    bounds: KktBounds
    assumption: str | None = None
    proved: KktBounds | None = None  # what a guess starts from
    room: float = 1.0
    units: FollowerUnits | None = None  # the user's, if `form` is scaled
    assumed: np.ndarray | None = None  # (samples, unknowns): which upper bounds are not proved

    def encode(self) -> Follower:
        return encode(self.bounds)

    def select(self, samples: slice | np.ndarray) -> "BoundedFollower":
        """The bounds of some samples. They can no longer be grown."""
        bounds = KktBounds(self.bounds.system, self.bounds.lower[samples], self.bounds.upper[samples])
        return BoundedFollower(self.form, bounds, self.assumption)

    def grown(self) -> "BoundedFollower":
        """The same follower with every heuristic bound ten times as large, or itself if it has none."""
        return self if self.proved is None else _guess(self.form, self.proved, 10 * self.room, self.units)

    def binds(self, unknowns: np.ndarray) -> bool:
        """Whether a solution lies on a bound that is not proved."""
        return self.assumed is not None and bool(
            (unknowns >= (1 - 1e-5) * self.bounds.upper)[self.assumed].any()
        )

    def primal_range(self) -> Range:
        """Bounds on the optimal values of the standard form's variables, each (samples, variables)."""
        system = self.bounds.system
        return product_range(
            system.recovery,
            *(end[:, : system.columns.x.stop] for end in (self.bounds.lower, self.bounds.upper)),
        )


def all_assumed(assumptions: Iterable[str | None]) -> str | None:
    """Join the assumptions into one text, or return None if there are none."""
    return "; ".join(filter(None, assumptions)) or None


def bound_follower(
    form: StandardForm,
    lowest: np.ndarray,
    highest: np.ndarray,
    big_m: float | None = None,
    units: FollowerUnits | None = None,
    all_duals: bool = False,
) -> BoundedFollower:
    """Bounds for parameters from `lowest` to `highest`, each (samples, parameters), or else one `big_m`.

    With `units`, the form and the ranges are scaled ones, while `big_m` and all messages are in the user's.
    With `all_duals`, the bounds cover every optimal multiplier and not just one for each optimum.
    """
    if not (big_m is None or (isinstance(big_m, Real) and 0 < big_m < np.inf)):
        raise InputError(f"M must be a positive number, not {big_m!r}. Leave it out to have bounds derived.")
    system = kkt_system(form, 1.0 if units else None, all_duals)
    proved = KktBounds(system, *system.box(lowest, highest))
    solvable = proved.propagate()
    if not solvable.all():
        which = f"Sample {np.argmin(solvable)} of the" if len(solvable) > 1 else "The"
        raise InputError(
            f"{which} lower-level problem is infeasible or unbounded for all parameter values within their "
            "bounds. Check those bounds and the problem's constraints."
        )
    proved.tighten()
    derived = BoundedFollower(form, proved) if proved.finite else _guess(form, proved, 1.0, units)
    return derived if big_m is None else _with_one_bound(derived, lowest, highest, big_m, units)


def _guess(
    form: StandardForm, proved: KktBounds, room: float, units: FollowerUnits | None
) -> BoundedFollower:
    """Fill in the missing bounds with `room` times a multiple of the largest values in trial solves."""
    system, at = proved.system, proved.system.columns
    largest_slack, largest_multiplier = _largest_met(form, proved)
    multiplier = room * _MULTIPLIER_ROOM * largest_multiplier
    bounds, guesses = proved.copy(), []
    if proved.unbounded(at.multiplier).any():
        low, high = proved.lower[:, system.couplings], proved.upper[:, system.couplings]
        bounds.lower[:, system.couplings] = np.where(np.isinf(low), high.clip(None, 0) - multiplier, low)
        bounds.upper[:, system.couplings] = np.where(np.isinf(high), low.clip(0) + multiplier, high)
        if not (bounds.propagate().all() and bounds.finite and prove_guess(form, proved, bounds)):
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
        return BoundedFollower(form, bounds)
    slack_unit, multiplier_unit = _users_units(system, units)
    sizes = {
        "multiplier": multiplier * multiplier_unit.max(),
        "slack": room * _SLACK_ROOM * largest_slack * slack_unit.max(),
    }
    parts = [f"{name}s, of up to {sizes[name]:.3g}" for name in dict.fromkeys(guesses)]
    assumption = f"guessed bounds on {', and on '.join(parts)}"
    return BoundedFollower(form, bounds, assumption, proved, room, units, _assumed(bounds, proved))


def _users_units(system: KktSystem, units: FollowerUnits | None) -> tuple[np.ndarray, np.ndarray]:
    """What each limit's slack and multiplier are multiplied by, to give those of the user's constraint."""
    slacks, multipliers = (units.slacks[system.source], units.multipliers[system.source]) if units else (1, 1)
    return system.slack_unit * slacks, system.multiplier_unit * multipliers


def _assumed(bounds: KktBounds, proved: KktBounds) -> np.ndarray:
    assumed = (bounds.upper > ZERO) & (bounds.upper < (1 - 1e-6) * proved.upper)
    assumed[:, : bounds.system.columns.slack.start] = False
    return assumed


def _largest_met(form: StandardForm, bounds: KktBounds) -> tuple[float, float]:
    """The largest slack and multiplier in some trial solves, and at least the size of the problem's data."""
    system, at = bounds.system, bounds.system.columns
    size = max(np.abs(system.level[:, [-1]].data).max(initial=0.0), 1.0)
    theta = trial_parameters(bounds.lower[:, at.t][:, :-1], bounds.upper[:, at.t][:, :-1], size)
    answer, t = solve_directly(form, theta), with_one(theta)
    slack = (t @ form.rhs.T - answer.primal.numpy() @ form.matrix.T)[:, system.source] / system.slack_unit
    multiplier = answer.dual.numpy()[:, system.source] / system.multiplier_unit
    return (
        max(np.nan_to_num(slack).max(initial=0.0), size),
        max(np.abs(np.nan_to_num(multiplier)).max(initial=0.0), np.abs(t @ system.cost.T).max(), 1.0),
    )


def _with_one_bound(
    derived: BoundedFollower,
    lowest: np.ndarray,
    highest: np.ndarray,
    big_m: float,
    units: FollowerUnits | None,
) -> BoundedFollower:
    """Every inequality's slack and multiplier is at most `big_m`, in the problem's own units."""
    system, at = derived.bounds.system, derived.bounds.system.columns
    bounds = KktBounds(system, *system.box(lowest, highest))
    # A limit that is tight by force, as both of a fixed variable are, is an equality in all but name.
    forced = system.equality | (np.isinf(derived.bounds.upper[:, at.multiplier]) & ~derived.bounds.undecided)
    bounds.upper[:, at.slack][forced] = 0
    unlimited = forced & ~np.isin(np.arange(len(system.side)), system.opposed)
    short, (slack_unit, multiplier_unit) = [], _users_units(system, units)
    for name, part, unit in (
        ("slack", at.slack, slack_unit),
        ("multiplier", at.multiplier, multiplier_unit),
    ):
        limited = bounds.upper[:, part]
        np.minimum(limited, np.where(unlimited, np.inf, big_m / unit), out=limited)
        needed = (derived.bounds.upper[:, part] * unit)[~unlimited].max(initial=0.0)
        if needed > big_m * (1 + 1e-9):
            short.append(f"a {name} may reach {needed:.3g}" if needed < np.inf else f"{name}s have no bound")
    if derived.assumption:
        short = ["no bound on its slacks and multipliers could be proved"]
    if not short:
        return BoundedFollower(derived.form, bounds)
    assumption = f"M = {big_m:g}, though {' and '.join(short)}"
    return BoundedFollower(
        derived.form, bounds, assumption, assumed=_assumed(bounds, derived.proved or derived.bounds)
    )
