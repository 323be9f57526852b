"""The order in which the grid's own components and a caller's are stated."""

from collections.abc import Iterable

from lapso_torch.errors import InputError
from lapso_torch.grid import Grid
from lapso_torch.operations.component import Component
from lapso_torch.operations.components.contingencies import Contingencies
from lapso_torch.operations.components.generators import Generators, RampLimits
from lapso_torch.operations.components.links import Links
from lapso_torch.operations.components.network import Network, Overload
from lapso_torch.operations.components.series import Loads, Renewables
from lapso_torch.operations.components.storage import Storage
from lapso_torch.operations.expressions import Expression

# These only balance the system for one outcome, and leave no decision behind.
BALANCING = (Loads, Renewables, Links, Network, Overload, Contingencies)


def checked_components(components: Iterable[Component] | None, line_limits: bool) -> tuple[Component, ...]:
    """Return a caller's components as a tuple, after checking that they suit the stage."""
    if components is None:
        return ()
    if not isinstance(components, Iterable) or isinstance(components, str):
        raise InputError("components takes a list. Write components=[component] for a single one.")
    parts = tuple(components)
    for part in parts:
        if not isinstance(part, Component):
            raise InputError(
                f"components must hold instances of lt.Component, such as Overload(500); got {part!r}."
            )
        if isinstance(part, Overload | Contingencies) and not line_limits:
            raise InputError(
                f"{type(part).__name__} is about line ratings, which line_limits=False switches off. "
                "Set line_limits=True, or leave the component out."
            )
    return parts


def all_components(
    grid: Grid, commitment: Expression, line_limits: bool, extra: tuple[Component, ...]
) -> list[Component]:
    """The grid's equipment, then `extra`, and then the network, which needs every injection."""
    equipment: list[Component] = [Generators(commitment), Loads(), Renewables()]
    equipment += [part for part in extra if isinstance(part, Storage)] or [Storage()] * bool(
        len(grid.storage)
    )
    equipment += [Links()] * bool(len(grid.links))
    others = [part for part in extra if not isinstance(part, Storage)]
    return [*equipment, *others, Network(line_limits), RampLimits()]
