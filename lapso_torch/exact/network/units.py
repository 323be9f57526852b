"""Measuring a network's inputs and units so that their ranges suit a solver's absolute tolerances."""

from dataclasses import dataclass

import numpy as np

from lapso_torch.exact.network.bounds import NetworkBounds, bound_network
from lapso_torch.exact.network.graph import Affine, Floats, MaxLayer, NetworkGraph
from lapso_torch.program.scaling import power_of_two, scaled

_SMALL, _LARGE = 2.0**-6, 2.0**14  # ranges between these keep their unit
_FAR = 2.0**10  # a range this many widths from 0 is measured from its centre
SAFE_SPREAD = 1e7


@dataclass(frozen=True)
class Scaling:
    """Each atom is shift + unit × its scaled value, and each output is `output_unit` × its own.

    spread: how many times wider the first units' ranges are than the distance of their kinks from 0.
    """

    shift: Floats
    unit: Floats
    constant: np.ndarray
    output_unit: Floats
    spread: float

    @property
    def changes_nothing(self) -> bool:
        return not (self.shift.any() or (self.unit != 1).any() or (self.output_unit != 1).any())

    def applied(self, graph: NetworkGraph) -> NetworkGraph:
        def rows(values: Affine, shift: Floats | float, unit: Floats) -> Affine:
            matrix = scaled(values.matrix, 1 / unit, np.where(self.constant, 0.0, self.unit)[: values.width])
            matrix.eliminate_zeros()
            return Affine(matrix, (values.at(self.shift) - shift) / unit)

        stages = tuple(
            MaxLayer(
                s.start,
                *(rows(side, self.shift[s.units], self.unit[s.units]) for side in (s.first, s.second)),
            )
            for s in graph.stages
        )
        return NetworkGraph(graph.inputs, stages, rows(graph.output, 0.0, self.output_unit))


def choose_scaling(graph: NetworkGraph, lower: Floats, upper: Floats) -> Scaling:
    """For inputs between the flat `lower` and `upper`."""
    scaling = _scaling(graph, bound_network(graph, lower, upper, "interval"))
    # Intervals overstate the ranges in a deep network.
    return (
        scaling if scaling.changes_nothing else _scaling(graph, bound_network(graph, lower, upper, "linear"))
    )


def _scaling(graph: NetworkGraph, box: NetworkBounds) -> Scaling:
    centre, half = (box.upper + box.lower) / 2, (box.upper - box.lower) / 2
    constant = half == 0
    far = np.abs(centre) > _FAR * half
    ordinary = constant & (np.abs(centre) >= _SMALL) & (np.abs(centre) <= _LARGE)
    shift = np.where(far & ~ordinary, centre, 0.0)
    size = np.maximum(np.abs(centre - shift) + half, np.abs(shift) * np.where(constant, 1.0, 1e-7))
    for stage, (least, most) in zip(graph.stages, box.leads, strict=True):
        big_m = np.where((least < 0) & (most > 0), np.maximum(-least, most), 0.0)
        size[stage.units] = np.maximum(size[stage.units], big_m)

    # Bounds far wider than where the kinks lie are loose, and the unit has to resolve the kinks.
    spread = _spread(graph, box, shift)
    target = max(spread, 1.0) if spread <= SAFE_SPREAD else _FAR

    def unit_for(sizes: Floats) -> Floats:
        kept = (sizes == 0) | (
            (sizes >= _SMALL * max(target / _FAR, 1.0)) & (sizes <= max(_LARGE, 16 * target))
        )
        return power_of_two(np.where(kept, 1.0, sizes / target))

    least, most = graph.output.interval(box.lower, box.upper)
    outputs = np.where(most > least, np.maximum(most - least, 1e-7 * np.abs(most)), np.abs(most))
    return Scaling(shift, unit_for(size), constant & ~ordinary, unit_for(outputs), spread)


def _spread(graph: NetworkGraph, box: NetworkBounds, shift: Floats) -> float:
    for stage, (least, most) in zip(graph.stages, box.leads, strict=True):
        distance, width = np.abs((stage.first - stage.second).at(shift)), most - least
        kinked = (least < 0) & (most > 0) & (distance > 1e-13 * width)
        if kinked.any():
            return float(np.median(width[kinked] / distance[kinked]))
    return 1.0
