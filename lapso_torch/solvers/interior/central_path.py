"""Mehrotra's predictor-corrector method, with each sample's own step lengths and its own end.

The rows' values are variables too, so the problem has the targets v, the equations C·v = 0 with multipliers
y, and bounds. Each bound has a slack s and a multiplier z. Both are positive for a lower bound and negative
for an upper one, so that one set of formulas serves both sides. For the barrier weight μ, the central path is

    g - Σz = 0,  where g = curvature·v + cost + Cᵀ·y     (stationarity; Σ runs over a target's bounds)
    C·v = 0                                              (the rows)
    ρ + compliance·z = 0,  where ρ = v - bound - s       (the bounds)
    s·z = μ                                              (complementarity)

Linearize the last two, with the goal t for each product. With w = z / (s + compliance·z), and τ likewise
for t in place of z, they give

    dz = τ - z - w·(dv + ρ)                              (1)
    ds = dv + ρ + compliance·(z + dz)                    (2)

Putting (1) into the first equation leaves the system of `newton`, with r = C·v and

    Θ = 1 / (curvature + Σw)                             (3)
    f = Στ - (g + Σw·ρ)                                  (4)

The predictor has t = 0. The corrector has t = σ·μ - ds·dz, from the predictor's steps and its progress σ.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from lapso_torch.solvers.interior.batch import Batch, Point, choose, positions, signs, take
from lapso_torch.solvers.interior.newton import NewtonSystem

_MOST_ITERATIONS = 120
_FIRST_TEST = 12  # iterations; the slowest sample of a batch seldom needs fewer
_TEST_INTERVAL = 2
_ACCURACY = 1e-10  # of the residuals
_GAP_WEIGHT = 1e5  # s·z has to fall this much further, so that it is plain which of the two vanishes
_LEAST_WEIGHT = 1e-17  # a sample that has converged stays here while it waits for the next test
_PATIENCE = 12  # iterations without progress
# The least curvature of a variable in (3). Its inverse is the largest term of the normal equations, whose
# rounding hides what tells nearly parallel rows apart. A barrier problem needs its own, however small.
# Where optima tie, rounding in the gradient also moves a variable by that inverse times as much.
_PROXIMAL, _CAREFUL_PROXIMAL = 1e-6, 1e-7
_RIGID = 1e-20  # the compliance of an equality
_DAMPING = 1e-13  # of the normal equations, where no wait is spent on finding out whether they need it
_TO_BOUNDARY = 0.999
_WARMTH = 0.1
_NEGLIGIBLE = 1e-60
_WORTH_DROPPING = 20_000  # bounds of finished samples; fewer cost less to carry along than to take out

Guess = tuple[Tensor, Tensor]  # x and the multipliers
# From some samples' positions, x and errors, says which to give up. Errors and flags are (samples, 1).
Abandon = Callable[[Tensor, Tensor, Tensor], Tensor]


class Iterate(NamedTuple):
    """The batch axis is the last but one throughout, so that all parts broadcast against one another."""

    v: Tensor  # (batch, targets)
    y: Tensor  # (batch, rows)
    s: Tensor  # (layers, batch, targets); 1 where there is no bound
    z: Tensor  # (layers, batch, targets); 0 where there is no bound

    def of(self, samples: Tensor) -> "Iterate":
        """The iterates of some samples."""
        return Iterate(*(part.index_select(-2, samples) for part in self))


class _Progress(NamedTuple):
    """Each tensor is (batch, 1)."""

    error: Tensor  # the least so far
    infeasibility: Tensor  # likewise
    idle: Tensor  # iterations since either fell
    running: Tensor

    def after(self, iterations: int, infeasibility: Tensor, error: Tensor) -> "_Progress":
        least = torch.minimum(error, self.error)
        helped = (error < 0.9 * self.error) | (infeasibility.clamp(min=1e-6) < 0.9 * self.infeasibility)
        # Near the end, a step that does not help has met the limits of float64, and counts four times.
        idle = (self.idle + iterations).add_(least < 1e-6, alpha=3 * iterations).masked_fill_(helped, 0.0)
        running = (least > _ACCURACY) & (idle < _PATIENCE) & (error < 1e100)
        return _Progress(least, torch.minimum(infeasibility, self.infeasibility), idle, running)


def follow_path(
    batch: Batch,
    guess: Guess | None = None,
    *,
    weight: Tensor | None = None,
    abandon: Abandon | None = None,
    careful: bool = False,
) -> tuple[Iterate, Tensor]:
    """Iterate towards each sample's optimum, or towards its centre for a barrier weight.

    The tests come after fixed numbers of iterations, so a sample's answer does not depend on its neighbours.

    Args:
        batch: the problems.
        guess: where to start. See `CentralPath.start`.
        weight: the barrier weights to end at, (batch, 1).
        abandon: asked at each test.
        careful: whether to test after every iteration, and to watch and refine each linear solve.

    Returns:
        Each sample's best iterate, and its error, (batch, 1).
    """
    path, samples = CentralPath(batch, weight, careful), positions(batch.cost)
    iterate = best = path.start(guess)
    far = batch.cost.new_full((len(samples), 1), torch.inf)
    progress = _Progress(far, far, torch.zeros_like(far), far > 0)
    interval = 1 if careful else _TEST_INTERVAL
    first = interval if careful or abandon else _FIRST_TEST
    set_aside: list[tuple[Iterate, Tensor, Tensor]] = []
    for iterations in [first] + [interval] * ((_MOST_ITERATIONS - first) // interval):
        for _ in range(iterations):
            iterate = path.step(iterate)
        infeasibility, error = path.errors(iterate)
        error.masked_fill_(~progress.running, torch.inf)
        better, progress = error < progress.error, progress.after(iterations, infeasibility, error)
        if abandon:
            dropped = abandon(samples, iterate.v[:, : batch.rows.n], error)
            better, progress = better | dropped, progress._replace(running=progress.running & ~dropped)
        best = choose(better, iterate, best)
        finished = len(samples) - int(progress.running.sum())
        if finished == len(samples):
            break
        if 4 * finished >= len(samples) and finished * batch.floor.shape[1:].numel() >= _WORTH_DROPPING:
            left = progress.running.nonzero()[:, 0]
            set_aside.append((best, progress.error, left))
            path, iterate, best = path.of(left), iterate.of(left), best.of(left)
            samples, progress = samples[left], take(progress, left)

    error = progress.error
    for whole, errors, left in reversed(set_aside):
        best = Iterate(*(part.index_copy_(-2, left, own) for part, own in zip(whole, best, strict=True)))
        error = errors.index_copy_(0, left, error)
    return best, error


def first_guess(batch: Batch) -> Guess:
    """The point nearest 0 that is well inside the variables' bounds, whose multipliers balance the cost."""
    n = batch.rows.n
    lower, negated_upper = batch.floor[:, :, :n].unflatten(1, (-1, 2)).amax(1).unbind(1)
    margin, fixed = ((lower + negated_upper) / -2).clamp_(max=1), batch.fixed[:, :n]
    inside = torch.minimum((lower + margin).clamp_(min=0), -(negated_upper + margin))
    x = torch.where(fixed, batch.level[:, :n], inside)
    gradient = batch.cost.addcmul(batch.curvature, x).masked_fill_(fixed, 0.0)
    return x, pad(-gradient, (0, batch.rows.m))


def as_point(batch: Batch, iterate: Iterate) -> Point:
    """An iterate as a point, whose active limits are those with a multiplier larger than their slack."""
    v, y, s, z = iterate
    x = v[:, : batch.rows.n]
    gradient = batch.rows.gradient(y, pad(batch.cost.addcmul(batch.curvature, x), (0, batch.rows.m)))
    multiplier = -torch.where(batch.fixed, gradient, z.sum(0))
    active = batch.fixed | (z / s > 1).any(0)
    return Point(x, multiplier, side_of(multiplier) * active)


def side_of(multiplier: Tensor) -> Tensor:
    """-1.0 for the upper limit where `multiplier` is positive, and otherwise 1.0 for the lower one."""
    return torch.ones_like(multiplier).masked_fill_(multiplier > 0, -1.0)


class CentralPath:
    """The equations of a batch's central paths. Comments refer to the module's docstring by number."""

    def __init__(self, batch: Batch, weight: Tensor | None = None, careful: bool = False) -> None:
        self._batch, self._rows, self._weight, self._careful = batch, batch.rows, weight, careful
        n, m, fixed = batch.rows.n, batch.rows.m, batch.fixed
        floor = batch.floor.transpose(0, 1).contiguous()
        self._absent = floor == -torch.inf
        self._present = (~self._absent).to(floor.dtype)
        self._sign = signs(batch.floor).unsqueeze(2) * self._present
        self._negated_bound = (floor * self._sign).neg_().masked_fill_(self._absent, 1.0)  # so that ρ = 0
        self._bound_size = self._negated_bound.abs() + 1
        self._count = self._present.sum((0, 2), keepdim=True).clamp_(min=1)
        self._ones = torch.ones_like(self._count)

        # A fixed row with a compliance is a variable with the curvature 1 / compliance about its level.
        self._cost, self._curvature, self._rigid = (
            pad(batch.cost, (0, m)),
            pad(batch.curvature, (0, m)),
            fixed,
        )
        if batch.quadratic:
            self._rigid = fixed & (batch.compliance == 0)
            penalty = batch.compliance.reciprocal().masked_fill_(self._rigid | ~fixed, 0.0)
            self._cost, self._curvature = self._cost - penalty * batch.level, self._curvature + penalty
        self._cost_size, self._zeros = self._cost.abs() + 1, torch.zeros_like(self._cost)
        self._stiffness = self._curvature.masked_fill(self._rigid, 1 / _RIGID)
        self._stiffness[:, :n].masked_fill_(fixed[:, :n], torch.inf)
        self._least_stiffness = floor.new_full((n + m,), _NEGLIGIBLE)
        if weight is None:
            self._least_stiffness[:n].fill_(_CAREFUL_PROXIMAL if careful else _PROXIMAL)

    def of(self, samples: Tensor) -> "CentralPath":
        """The paths of some samples."""
        weight = None if self._weight is None else self._weight[samples]
        return CentralPath(take(self._batch, samples), weight, self._careful)

    def start(self, guess: Guess | None) -> Iterate:
        """A point near `guess`, away from the bounds by a share of how far it breaks them.

        Without a guess, it is a centred point whose slacks and multipliers are as large as the
        infeasibilities. That takes more steps, and is the start for which convergence is proven.
        """
        batch, n, (x, multiplier) = self._batch, self._rows.n, guess or first_guess(self._batch)
        v = self._rows.targets(x)
        room = (self._sign * (v + self._negated_bound)).masked_fill_(self._absent, 1.0)
        off_level = ((v - batch.level) * batch.fixed).abs_()
        miss = torch.maximum(-room.amin(0), off_level).amax(1, keepdim=True)
        if guess:
            margin = _WARMTH * miss.clamp_(min=_WARMTH)
            s = torch.maximum(room.abs_(), margin)
            z = torch.maximum(margin / s, self._sign * -multiplier)
        else:
            margin, force = miss.clamp_(min=1), multiplier.abs().amax(1, keepdim=True).clamp_(min=1)
            s = torch.maximum(room, margin)
            z = (margin * force).clamp_(min=0.0 if self._weight is None else 10 * self._weight) / s
        s, z = (s * self._sign).masked_fill_(self._absent, 1.0), z * self._sign
        v = torch.where(batch.fixed, batch.level.addcmul(batch.compliance, multiplier), v)
        return Iterate(v, torch.where(batch.fixed, multiplier, -z.sum(0))[:, n:], s, z)

    def errors(self, iterate: Iterate) -> tuple[Tensor, Tensor]:
        """Each sample's infeasibility, and its error, which also counts the products s·z; both (batch, 1)."""
        v, y, s, z = iterate
        gradient, of_rows, of_bounds = self._residuals(iterate)
        if self._batch.soft:
            of_bounds.addcmul_(self._batch.compliance, z)
        # Rounding grows with the largest terms, so a share of them is allowed for.
        sizes, total = v.abs(), z.sum(0)
        largest, force = sizes.amax(1, keepdim=True), y.abs().amax(1, keepdim=True)
        shares = [
            of_bounds.div_(self._bound_size.add(largest, alpha=1e-3)).abs_().amax(0),
            of_rows.div_(sizes[:, self._rows.n :].add(largest, alpha=1e-3).add_(1)),
            (gradient - total).div_(self._cost_size.add(force, alpha=1e-3).add_(total.abs())),
        ]
        shares[2].masked_fill_(self._rigid, 0.0)
        infeasibility = torch.cat(shares, 1).abs_().amax(1, keepdim=True)
        if self._weight is None:
            gap = _GAP_WEIGHT * (s * z).amax(0).amax(1, keepdim=True)
        else:
            gap = 1e-2 * ((s * z / self._weight - 1) * self._present).abs().amax(0).amax(1, keepdim=True)
        return infeasibility, torch.maximum(infeasibility, gap).nan_to_num_(nan=torch.inf, posinf=torch.inf)

    def step(self, iterate: Iterate) -> Iterate:
        """One iteration."""
        v, y, s, z = iterate
        soft, compliance = self._batch.soft, self._batch.compliance
        gradient, r, rho = self._residuals(iterate)
        room, w, scaling, system = self._linearize(iterate)
        u = self._zeros.addcmul(scaling, (w * rho).sum(0).add_(gradient), value=-1)  # Θ·f for τ = 0, by (4)

        # The predictor. Since z·ds + s·dz = -s·z, its relative steps satisfy dz/z = -(1 + ds/s).
        ds = rho.addcmul(self._present, system.solve(u, r)[0])
        s_rate = (ds.mul_(s / room) if soft else ds).div_(s)
        z_fall = s_rate + 1
        s_divisor, z_divisor = self._divisors(s_rate.amin((0, 2), True), -z_fall.amax((0, 2), True), 1.0)
        products = s * z
        reached = self._ones.addcdiv(s_rate, s_divisor, value=-1).mul_(self._ones.addcdiv(z_fall, z_divisor))
        total = products.sum((0, 2), True).clamp_(min=_NEGLIGIBLE)
        centring = reached.mul_(products).sum((0, 2), True).div_(total).clamp_(1e-3, 1).pow_(3)  # σ
        goal = centring.mul_(total).div_(self._count)  # σ·μ

        # The corrector.
        second_order = products.mul_(s_rate).mul_(z_fall)  # -ds·dz
        if self._weight is None:
            goal.clamp_(min=_LEAST_WEIGHT)
        else:  # the predictor heads for μ = 0, so its second-order term would keep a sample off its centre
            second_order *= goal > self._weight
            goal.clamp_(min=self._weight)
        tau = second_order.addcmul_(goal, self._present).div_(room)
        dv, dy = system.solve(u.addcmul_(scaling, tau.sum(0)), r, refinements=int(self._careful))
        ds = rho.addcmul_(self._present, dv)
        dz = tau.sub_(z).addcmul_(w, ds, value=-1)  # (1)
        if soft:
            ds.addcmul_(compliance, z + dz)  # (2)

        rates = (ds / s).amin((0, 2), True), (dz / (z + self._absent)).amin((0, 2), True)
        s_divisor, z_divisor = self._divisors(*rates, _TO_BOUNDARY)
        return Iterate(
            v.addcdiv(dv, s_divisor[0], value=-_TO_BOUNDARY),
            y.addcdiv(dy, z_divisor[0], value=-_TO_BOUNDARY),
            s.addcdiv(ds, s_divisor, value=-_TO_BOUNDARY),
            z.addcdiv(dz, z_divisor, value=-_TO_BOUNDARY),
        )

    def sensitivity(self, centre: Iterate, cost: Tensor, floor: Tensor) -> tuple[Tensor, Tensor]:
        """How x and the limits' multipliers move as the costs and the floors move. The map is symmetric.

        Args:
            centre: a point on the central path.
            cost: the change of the costs, (batch, variables).
            floor: the change of the floors, (batch, layers, targets).

        Returns:
            The changes of x and of |z|, shaped like `cost` and `floor`. NaN if they fail their check.
        """
        _, w, scaling, system = self._linearize(centre)
        # At a centre, τ = z and g = Σz. So (1) and (4) leave only what the changes add to ρ and g.
        rho = -self._sign * floor.transpose(0, 1)
        dv = system.solve_checked(-scaling * (pad(cost, (0, self._rows.m)) + (w * rho).sum(0)))
        return dv[:, : self._rows.n], (-self._sign * w * (dv + rho)).transpose(0, 1)

    def _residuals(self, iterate: Iterate) -> tuple[Tensor, Tensor, Tensor]:
        """g, C·v and ρ."""
        v, y, s, _ = iterate
        gradient = self._rows.gradient(y, self._cost)
        if self._batch.quadratic:
            gradient.addcmul_(self._curvature, v)
        return gradient, self._rows.residual(v), self._negated_bound.addcmul(self._present, v).sub_(s)

    def _linearize(self, iterate: Iterate) -> tuple[Tensor, Tensor, Tensor, NewtonSystem]:
        """The denominator of w, then w, Θ and the factorized system."""
        room = iterate.s.addcmul(self._batch.compliance, iterate.z) if self._batch.soft else iterate.s
        w = iterate.z / room
        scaling = w.sum(0).add_(self._stiffness).clamp_(min=self._least_stiffness).reciprocal_()  # (3)
        return room, w, scaling, NewtonSystem(self._rows, scaling, None if self._careful else _DAMPING)

    def _divisors(self, s_rate: Tensor, z_rate: Tensor, share: float) -> tuple[Tensor, Tensor]:
        """From the least ds/s and dz/z, the divisors d that make -share / d the two step lengths.

        A step goes at most `share` of the way to the boundary, and is at most 1. Only in an LP may they
        differ.
        """
        if self._batch.quadratic:
            return (torch.minimum(s_rate, z_rate).clamp_(max=-share),) * 2
        return s_rate.clamp_(max=-share), z_rate.clamp_(max=-share)
