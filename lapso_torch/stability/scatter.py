"""Many labelled points from a few solved days, for grids on which solving a year of days is too slow."""

import numpy as np
import torch

from lapso_torch.grid import Grid
from lapso_torch.grid.tables import Flags, Floats
from lapso_torch.stability.data import StabilityData
from lapso_torch.stability.strength import gscr

_SWITCHED = 0.3  # of the running units, at most this share is expected to stop, and as many others to start
_CURTAILED = 0.3  # of an hour's output, at most
_BAND = 0.1  # the spread of the boundary points' gSCR, as a share of the limit
_LARGEST_SCALE = 2
_CHUNK = 512


def scatter_points(
    grid: Grid, commitment: Floats, renewable: Floats, limit: float, count: int, *, seed: int = 0
) -> StabilityData:
    """Up to 4·`count` points, from `count` random pairs of a changed commitment and an hour's output.

    commitment: (schedule hours, generators). renewable: (any hours, plants), in MW.

    Each pair is also curtailed where that helps most, as an optimizer would do it: an assessor that has not
    seen such points overrates them. Both are then scaled to near the limit.
    """
    random, weights = np.random.default_rng(seed), renewable.sum(axis=1) ** 2  # weak hours are the sunny ones
    if not (count and weights.any()):
        return StabilityData(commitment[:0], renewable[:0], np.zeros(0))
    on = _switched(random.choice(commitment, count) > 0.5, grid.generators.in_service, random)
    output = random.choice(renewable, count, p=weights / weights.sum())
    strength, harm = _strength_and_harm(grid, on, output)
    points = StabilityData(on, output, strength) + StabilityData.at(
        grid, on, _curtailed(output, harm, random)
    )

    # gSCR is inversely proportional to a common scale on the outputs, so these labels need no solve.
    wanted = limit * random.lognormal(0, _BAND, len(points))
    scale = points.gscr / wanted
    near = (scale > 0) & (scale <= _LARGEST_SCALE)
    scaled = points.renewable[near] * scale[near, None]
    return points + StabilityData(points.commitment[near], scaled, wanted[near])


def _switched(on: Flags, in_service: Flags, random: np.random.Generator) -> Floats:
    running = on.sum(axis=1, keepdims=True)
    alike = np.where(on, running, np.maximum(in_service.sum() - running, 1))
    moves = np.maximum(_SWITCHED * running, 1) * random.random(running.shape)
    changed = (on ^ (random.random(on.shape) < moves / alike)) & in_service
    return np.where(changed.any(axis=1, keepdims=True), changed, on).astype(float)


def _strength_and_harm(grid: Grid, on: Floats, output: Floats) -> tuple[Floats, Floats]:
    """Each point's gSCR, and how fast it falls with each plant's output."""
    strengths, slopes = [], []
    with torch.inference_mode(False), torch.enable_grad():
        for first in range(0, len(on), _CHUNK):
            power = torch.tensor(output[first : first + _CHUNK], requires_grad=True)
            strengths.append(gscr(grid, on[first : first + _CHUNK], power))
            slopes.append(torch.autograd.grad(strengths[-1].sum(), power)[0])
    return torch.cat(strengths).detach().numpy(), -torch.cat(slopes).numpy()


def _curtailed(output: Floats, harm: Floats, random: np.random.Generator) -> Floats:
    """A random share of each hour's output taken away, from about the most harmful plant down."""
    order = np.argsort(-harm * random.lognormal(0, 0.5, harm.shape), axis=1)
    ordered, left = np.take_along_axis(output, order, axis=1), np.empty_like(output)
    cut = random.uniform(0, _CURTAILED, (len(output), 1)) * output.sum(axis=1, keepdims=True)
    np.put_along_axis(left, order, np.clip(ordered.cumsum(axis=1) - cut, 0, ordered), axis=1)
    return left
