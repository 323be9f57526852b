"""Points to train an assessor on: by enumeration, near the limit, or by the paper's active sampling."""

import itertools

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from lapso_torch.errors import InputError, unknown_name
from lapso_torch.grid import Grid
from lapso_torch.grid.tables import Floats
from lapso_torch.operations.arguments import checked_grid
from lapso_torch.stability.data import StabilityData
from lapso_torch.stability.strength import (
    Ports,
    check_limit,
    distinct_commitments,
    every_commitment,
    gscr,
    ports_of,
)

MAX_ENUMERATED = 2_000_000
_METHODS = ("both", "switching", "gradient")


def enumerate_points(grid: Grid, *, levels: int = 5) -> StabilityData:
    """Label every commitment that has a unit on, at every combination of the plants' levels.

    Args:
        grid: from `load_grid`.
        levels: the number of even steps from 0 to each plant's capacity.

    Returns:
        The labelled points.

    Raises:
        InputError: if they would be more than two million.
    """
    checked_grid(grid)
    serving = np.flatnonzero(grid.generators.in_service)
    if not (isinstance(levels, int | np.integer) and levels >= 2):
        raise InputError(f"levels must be a whole number from 2, for zero and full output; got {levels}.")
    if (2 ** len(serving) - 1) * levels ** len(grid.renewables) > MAX_ENUMERATED:
        raise InputError(
            f"{len(serving)} generators and {len(grid.renewables)} plants at {levels} levels make more than "
            f"{MAX_ENUMERATED:,} points. Use active sampling, or fewer levels."
        )
    commitment = np.zeros((2 ** len(serving) - 1, len(grid.generators)))
    commitment[:, serving] = every_commitment(len(serving))[1:]
    shares = np.array(list(itertools.product(np.linspace(0, 1, levels), repeat=len(grid.renewables))))
    return StabilityData.at(grid, commitment[:, None], shares * grid.renewables.capacity)


def sample_near_limit(
    grid: Grid, commitment: ArrayLike | None, limit: float, *, points: int = 4000, seed: int = 0
) -> StabilityData:
    """Sample outputs within capacity at a commitment: half at random, and half scaled to near the limit.

    Args:
        grid: from `load_grid`.
        commitment: (generators,) or (hours, generators), or None for every unit.
        limit: the least gSCR.
        points: how many to sample.
        seed: of the random outputs.

    Returns:
        The labelled points.
    """
    limit, patterns, capacity = (
        check_limit(limit),
        distinct_commitments(grid, commitment),
        grid.renewables.capacity,
    )
    if points < 2:
        raise InputError(f"points must be at least 2; got {points}.")
    rng = np.random.default_rng(seed)
    on = patterns[rng.integers(len(patterns), size=points)]
    output = capacity * rng.uniform(size=(points, len(capacity)))
    # gSCR is inversely proportional to a common factor on the outputs.
    factor = gscr(grid, on[::2], output[::2]).numpy() / limit * rng.uniform(0.8, 1.25, len(on[::2]))
    output[::2] = np.minimum(output[::2] * np.nan_to_num(factor, posinf=1)[:, None], capacity)
    return StabilityData.at(grid, on, output)


def sample_actively(
    grid: Grid,
    starts: StabilityData,
    limit: float,
    *,
    method: str = "both",
    step: float = 0.05,
    max_steps: int = 100,
) -> StabilityData:
    """Find pairs of points that straddle the limit, by the paper's active sampling.

    Unlike in the paper's listings, a pair is added once, one unit stays on, and gradient steps are scaled.

    Args:
        grid: from `load_grid`.
        starts: the points to start from, such as the hours of plain unit commitment.
        limit: the least gSCR.
        method: "switching" turns units on or off in order of no-load cost until the limit is crossed, and
            "gradient" moves the output. Each gives three points a start. "both" does the first and then the
            second, which gives nine.
        step: the share of its capacity by which the plant that moves most moves in a gradient step.
        max_steps: the most gradient steps from one point.

    Returns:
        The starts, and then the pairs.
    """
    if method not in _METHODS:
        raise InputError(unknown_name("method", method, _METHODS))
    if not isinstance(starts, StabilityData) or not len(starts):
        raise InputError(
            "starts must be one or more points from StabilityData.at(grid, commitment, renewable)."
        )
    if not (0 < step <= 1 and max_steps >= 1):
        raise InputError(
            f"step is a share of capacity in (0, 1] and max_steps ≥ 1; got {step} and {max_steps}."
        )
    # Labelled afresh, as the starts may bear another grid's labels.
    points = StabilityData.at(grid, starts.commitment, starts.renewable)
    if method != "gradient":
        points += _by_switching(grid, points, limit)
    if method != "switching":
        points += _by_gradient(grid, points, limit, step, max_steps)
    return points


def _by_switching(grid: Grid, starts: StabilityData, limit: float) -> StabilityData:
    """The paper's heuristic sampling. Rows i and len(starts) + i are start i's last two commitments.

    An unstable point gains units, cheapest no-load cost first; a stable one loses them, highest first, down
    to one. Each stops once it has crossed the limit.
    """
    units = grid.generators
    on, rising = starts.commitment > 0.5, starts.unstable(limit)[:, None]
    movable = (on != rising) & units.in_service
    order = np.argsort(np.where(rising, units.no_load, -units.no_load), axis=1, kind="stable")
    turn = np.empty(on.shape, dtype=int)  # a movable unit is switched in this move, counted from 1
    np.put_along_axis(turn, order, np.take_along_axis(movable, order, axis=1).cumsum(axis=1), axis=1)

    def after(moves: np.ndarray) -> Floats:
        return (on ^ (movable & (turn <= moves[:, None]))).astype(float)

    # gSCR is monotone in the commitment, so bisection finds the move that crosses.
    before, last = np.zeros(len(starts), dtype=int), np.maximum(movable.sum(axis=1) - ~rising[:, 0], 0)
    while (open_rows := last - before > 1).any():
        middle = (before + last) // 2
        crossed = np.zeros(len(starts), dtype=bool)
        ratio = gscr(grid, after(middle)[open_rows], starts.renewable[open_rows]).numpy()
        crossed[open_rows] = (ratio >= limit) == rising[open_rows, 0]
        before, last = np.where(open_rows & ~crossed, middle, before), np.where(crossed, middle, last)
    return StabilityData.at(grid, np.stack([after(before), after(last)]), starts.renewable)


def _by_gradient(
    grid: Grid, starts: StabilityData, limit: float, step: float, max_steps: int
) -> StabilityData:
    """Rows i and len(starts) + i are start i's last two outputs on the gradient of gSCR, within capacity."""
    ports, capacity = ports_of(grid), torch.tensor(grid.renewables.capacity)
    columns = (starts.commitment, starts.renewable, starts.unstable(limit))
    chunks = zip(*(torch.tensor(column).split(ports.chunk_rows) for column in columns), strict=True)
    pairs = [_walk(ports, u, p, down, capacity, limit, step, max_steps) for u, p, down in chunks]
    return StabilityData.at(grid, starts.commitment, torch.cat(pairs, dim=1))


def _walk(
    ports: Ports,
    on: Tensor,
    output: Tensor,
    unstable: Tensor,
    capacity: Tensor,
    limit: float,
    step: float,
    max_steps: int,
) -> Tensor:
    """(2, points, plants): the outputs before and after each point's last step."""
    roots = ports.reduced_root(ports.factor(on)[0])  # the commitment is fixed, so Y is factorized once
    feed = ports.feed[:, -ports.inverters :]
    previous, walking = output.clone(), torch.arange(len(on))
    for _ in range(max_steps):
        here, root, down = output[walking], roots[walking], unstable[walking, None]
        # A trace of output gives a direction at night, when gSCR is infinite.
        weakness, vector = (
            x[..., -1] for x in torch.linalg.eigh(ports.pencil(root, here + 1e-12 * capacity))
        )
        slope = (root.mT @ vector[..., None])[..., 0].square() @ feed.T  # of 1/gSCR, by output
        slope = slope * (torch.where(down, here > 0, here < capacity) & (capacity > 0))
        pace = (slope / capacity.clamp(min=1e-9)).amax(dim=1, keepdim=True)
        going = ((weakness > 1 / limit) == down[:, 0]) & (pace[:, 0] > 0)
        moved = here + torch.where(down, -step, step) * slope / pace
        walking = walking[going]
        previous[walking], output[walking] = here[going], moved[going].clamp(min=0).minimum(capacity)
        if not len(walking):
            break
    return torch.stack([previous, output])
