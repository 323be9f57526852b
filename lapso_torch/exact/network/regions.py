"""The vertices of the set on which a network with few free inputs stays below a level.

A box is cut by one unit's kink after another, keeping only vertices and edges. The network is linear on
every cell so far, so a kink crosses an edge at a point found by interpolation, and crosses a two-dimensional
face in one new edge, between the two new vertices on that face. Faces are told apart by a hash of the side
that they take of every cut.
"""

import itertools
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from lapso_torch.exact.network.graph import Floats, NetworkGraph

Ints = NDArray[np.int64]
MAX_VERTICES = 500_000
_NUDGE = 1e-9  # moves each kink a little, so that no two cuts coincide


class Vertices(NamedTuple):
    points: Floats  # (vertices, inputs)
    box: Ints  # (vertices,): the box that each lies in
    output: Floats  # (vertices,)
    on_level: NDArray[np.bool_]  # (vertices,): made by the last cut, where the output equals the level


def level_set_vertices(graph: NetworkGraph, lower: Floats, upper: Floats, level: float) -> Vertices | None:
    """All vertices of the linear pieces of a one-output network, on boxes (boxes, inputs), cut at `level`.

    The vertices with output ≤ level span the convex hull of the box's sublevel set. The answer is None if
    there are more than `MAX_VERTICES`, or if rounding has made the cuts inconsistent.
    """
    skeleton = _Skeleton.of_boxes(lower, upper, cuts=graph.size - graph.inputs + 1)
    kinks = [stage.first - stage.second for stage in graph.stages]
    for values in [*kinks, graph.output.plus(-level)]:
        heights = values.at(graph.atoms_at(skeleton.points))
        for column in range(len(values)):
            before = len(heights)
            cut_heights = skeleton.cut(heights, column)
            if cut_heights is None or len(cut_heights) > MAX_VERTICES:
                return None
            heights = cut_heights
    return Vertices(skeleton.points, skeleton.box, heights[:, 0] + level, np.arange(len(heights)) >= before)


@dataclass
class _Skeleton:
    points: Floats
    box: Ints
    ends: Ints  # (edges, 2)
    tight: Ints  # (edges, dimension − 1): the walls and cuts that each edge lies in
    sides: Ints  # (edges,): the hash, an XOR of the box's code and the codes below
    within: Ints  # a code for lying in each wall or cut
    above: Ints  # a code for lying on its positive side
    walls: int
    done: int = 0

    @staticmethod
    def of_boxes(lower: Floats, upper: Floats, cuts: int) -> "_Skeleton":
        free = np.flatnonzero((upper > lower).any(axis=0))
        dimension, boxes = len(free), len(lower)
        corners = np.array(list(itertools.product((0, 1), repeat=dimension)), dtype=int)
        shares = np.zeros((len(corners), lower.shape[1]))
        shares[:, free] = corners
        points = (lower[:, None] + shares * (upper - lower)[:, None]).reshape(-1, lower.shape[1])

        start, axis = np.nonzero(corners == 0)
        ends = np.stack([start, start + 2 ** (dimension - 1 - axis)], axis=1)
        touching = (2 * np.arange(dimension) + corners)[start]  # wall 2j is input j's lower one
        tight = touching[np.arange(dimension) != axis[:, None]].reshape(len(start), max(dimension - 1, 0))
        codes = np.random.default_rng(0).integers(2**63, size=(3, max(2 * dimension + cuts, boxes)))
        sides = codes[2, :boxes, None] ^ np.bitwise_xor.reduce(codes[0][tight], axis=1)
        ends = (ends + len(corners) * np.arange(boxes)[:, None, None]).reshape(-1, 2)
        box = np.repeat(np.arange(boxes), len(corners))
        return _Skeleton(
            points, box, ends, np.tile(tight, (boxes, 1)), sides.ravel(), codes[0], codes[1], 2 * dimension
        )

    def cut(self, heights: Floats, column: int) -> Floats | None:
        """Cut where heights[:, column] is zero, and return `heights` with rows for the new vertices."""
        name = self.walls + self.done
        self.done += 1
        height = heights[:, column] - _NUDGE * (1 + self.above[name] / 2**63)
        positive = (height > 0)[self.ends]
        crossed = np.flatnonzero(positive[:, 0] != positive[:, 1])
        low, high = np.where(positive[crossed, :1], self.ends[crossed, ::-1], self.ends[crossed]).T
        share = (height[low] / (height[low] - height[high]))[:, None]
        new = len(height) + np.arange(len(crossed))
        tight, sides = self.tight[crossed], self.sides[crossed]

        # An edge borders the faces that leave one of its cuts to either side, or one of its walls inwards.
        edge, place = np.indices(tight.shape).reshape(2, -1)
        left = tight[edge, place]
        faces, is_cut = sides[edge] ^ self.within[left], left >= self.walls
        faces = np.concatenate([faces, (faces ^ self.above[left])[is_cut]])
        edge, place = np.concatenate([edge, edge[is_cut]]), np.concatenate([place, place[is_cut]])
        order = np.argsort(faces)
        one, other = order[::2], order[1::2]
        if not np.array_equal(faces[one], faces[other]) or (np.diff(faces[one]) == 0).any():
            return None
        across = tight[edge[one]]
        across[np.arange(len(one)), place[one]] = name

        self.sides[positive.all(axis=1)] ^= self.above[name]
        self.ends[crossed] = np.stack([low, new], axis=1)
        joined = np.stack([new[edge[one]], new[edge[other]]], axis=1)
        self.ends = np.concatenate([self.ends, np.stack([new, high], axis=1), joined])
        self.tight = np.concatenate([self.tight, tight, across])
        self.sides = np.concatenate([self.sides, sides ^ self.above[name], faces[one] ^ self.within[name]])
        self.box = np.concatenate([self.box, self.box[low]])
        self.points = np.concatenate(
            [self.points, (1 - share) * self.points[low] + share * self.points[high]]
        )
        return np.concatenate([heights, (1 - share) * heights[low] + share * heights[high]])
