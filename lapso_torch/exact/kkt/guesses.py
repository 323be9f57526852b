"""Bounds for a whole follower: proved where possible, otherwise guessed and marked as such."""

from dataclasses import dataclass, replace

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from lapso_torch.errors import InputError
from lapso_torch.exact.kkt.bounds import KktBounds
from lapso_torch.exact.kkt.follower import Follower, encode, feasible, solve_plainly
from lapso_torch.exact.kkt.system import KktSystem, kkt_system, with_one
from lapso_torch.exact.milp.settings import MilpSettings
from lapso_torch.exact.milp.solve import solve_milp
from lapso_torch.program.form import StandardForm

_TRIALS = 24
_MULTIPLIER_ROOM, _SLACK_ROOM = 10.0, 100.0  # times the largest value met
_MOST_LIMITS_TO_PROVE = 64
_PROOF = MilpSettings(gap=0.0, options={"mip_max_nodes": 2000})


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

    def primal_range(self) -> tuple[np.ndarray, np.ndarray]:
        """Bounds on the optimal values of the standard form's variables, each (samples, variables)."""
        recovery, stop = self.bounds.system.recovery, self.bounds.system.columns.x.stop
        rising, falling = recovery.maximum(0), recovery.minimum(0)
        lower, upper = self.bounds.lower[:, :stop].T, self.bounds.upper[:, :stop].T
        return (rising @ lower + falling @ upper).T, (rising @ upper + falling @ lower).T


def bound_follower(
    form: StandardForm, lowest: np.ndarray, highest: np.ndarray, big_m: float | None = None
) -> Bounded:
    """Bounds for parameters from `lowest` to `highest`, each (samples, parameters), or else one `big_m`."""
    if big_m is not None and not 0 < big_m < np.inf:
        raise InputError(f"M must be a positive number, not {big_m}. Leave it out to have bounds derived.")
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
        if not (bounds.propagate().all() and bounds.finite and _suffices(form, proved, bounds)):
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


def _suffices(form: StandardForm, proved: KktBounds, guessed: KktBounds) -> bool:
    """Try to prove guessed bounds on the couplings' multipliers, for the hull of all samples.

    Let each coupling be broken, at its bound as the price. That *elastic* problem has multipliers within
    the bounds by construction. If none of its optima breaks anything, they are the follower's optima, with
    those multipliers. Its optima form a connected set, so it is enough to look for a breach of at most 1.
    """
    system, at = proved.system, proved.system.columns
    if len(system.side) > _MOST_LIMITS_TO_PROVE:
        return False
    lowest, highest = (end[:, system.couplings] for end in (guessed.lower, guessed.upper))
    was_open = np.isinf(proved.upper - proved.lower)[:, system.couplings].any(0)
    # Of a guess only its own value holds for every sample; a proved end is widened so that it never ties.
    prices = np.stack([2 * highest.max(0).clip(0) + 1, 1 - 2 * lowest.min(0).clip(None, 0)])
    elastic = _elastic(system, prices)
    hull = proved.lower[:, at.t].min(0)[None, :-1], proved.upper[:, at.t].max(0)[None, :-1]
    bounds = KktBounds(elastic, *elastic.box(*hull))
    breach = slice(elastic.columns.x.stop - prices.size, elastic.columns.x.stop)
    bounds.upper[:, breach] = 1.0
    bounds.propagate()
    bounds.tighten()
    if not bounds.finite:
        return False
    follower = encode(bounds)
    constraints = [*follower.constraints, *feasible(form, follower.theta)[1]]
    report = solve_milp(cp.Problem(cp.Maximize(cp.sum(follower.unknowns[:, breach])), constraints), _PROOF)
    if not (report.has_solution and report.bound <= 1e-5 and report.objective <= 1e-5):
        return False
    # What is proved is the prices, so they become the bounds.
    guessed.lower[:], guessed.upper[:] = proved.lower, proved.upper
    columns = system.couplings[was_open]
    guessed.upper[:, columns] = np.minimum(guessed.upper[:, columns], prices[0, was_open])
    guessed.lower[:, columns] = np.maximum(guessed.lower[:, columns], -prices[1, was_open])
    guessed.propagate()
    return True


def _elastic(system: KktSystem, prices: np.ndarray) -> KktSystem:
    """Each row becomes row·x − over + under, with over, under ≥ 0 at `prices`, (2, rows)."""
    (k, n), extra = system.rows.shape, prices.size
    cost = np.zeros((extra, system.cost.shape[1]))
    cost[:, -1] = prices.ravel()
    return replace(
        system,
        hessian=sp.block_diag([system.hessian, sp.csr_array((extra, extra))], format="csr"),
        cost=sp.vstack([system.cost, sp.csr_array(cost)], format="csr"),
        rows=sp.hstack([system.rows, -sp.eye_array(k), sp.eye_array(k)], format="csr"),
        target=np.append(system.target + extra * (system.target >= n), n + np.arange(extra)),
        side=np.append(system.side, -np.ones(extra)),
        level=sp.vstack([system.level, sp.csr_array(cost.shape)], format="csr"),
        equality=np.append(system.equality, np.zeros(extra, dtype=bool)),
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
