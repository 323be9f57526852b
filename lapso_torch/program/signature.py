"""Laying a problem's named arrays out in flat vectors."""

from collections.abc import Iterable
from typing import Any

import cvxpy as cp
import numpy as np

from lapso_torch.errors import InputError, unknown_name
from lapso_torch.program.auxiliary import is_symmetric
from lapso_torch.program.form import Block, Signature


def consecutive_blocks(shapes: Iterable[tuple[int, ...]]) -> list[Block]:
    """Place arrays of those shapes one after another."""
    blocks: list[Block] = []
    for shape in shapes:
        blocks.append(Block(blocks[-1].span.stop if blocks else 0, tuple(shape)))
    return blocks


def blocks_by_name(leaves: list[Any]) -> dict[str, Block]:
    """Place cvxpy variables or parameters one after another."""
    blocks = consecutive_blocks(leaf.shape for leaf in leaves)
    return {leaf.name(): block for leaf, block in zip(leaves, blocks, strict=True)}


def signature_of(
    problem: cp.Problem, parameters: dict[str, Block], variables: dict[str, Block], constraints: list[Block]
) -> Signature:
    """The layout, with the range that each parameter's sign and bounds declare."""
    size = sum(block.size for block in parameters.values())
    largest = np.finfo(float).max
    lowest, highest = np.full(size, -largest), np.full(size, largest)
    for parameter in problem.parameters():
        block = parameters[parameter.name()]
        low, high = parameter.bounds or (-largest, largest)
        low = np.maximum(low, 0.0 if parameter.is_nonneg() else -largest)
        high = np.minimum(high, 0.0 if parameter.is_nonpos() else largest)
        with np.errstate(over="ignore"):  # a float32 input on a bound may be rounded past it
            low = np.minimum(low, np.nan_to_num(np.float32(low)))
            high = np.maximum(high, np.nan_to_num(np.float32(high)))
        lowest[block.span] = np.broadcast_to(low, block.shape).ravel()
        highest[block.span] = np.broadcast_to(high, block.shape).ravel()
    maximize = isinstance(problem.objective, cp.Maximize)
    symmetric = {
        parameter.name(): int(parameter.attributes["PSD"]) - int(parameter.attributes["NSD"])
        for parameter in filter(is_symmetric, problem.parameters())
    }
    return Signature(parameters, variables, tuple(constraints), lowest, highest, maximize, symmetric)


def stated_signature(problem: cp.Problem) -> Signature:
    """Parameters, variables and duals one after another, as the problem lists them."""
    duals = consecutive_blocks(map(_dual_shape, problem.constraints))
    return signature_of(
        problem, blocks_by_name(problem.parameters()), blocks_by_name(problem.variables()), duals
    )


def constraint_position(problem: cp.Problem, constraint: cp.Constraint | int | str) -> int:
    """Find a constraint in `problem.constraints` by itself, its position or its label."""
    constraints = problem.constraints
    keys: list[object]
    wanted: object
    if isinstance(constraint, str):
        keys, wanted = [known.label for known in constraints], constraint
        message = unknown_name("constraint label", constraint, (str(key) for key in keys if key))
    elif isinstance(constraint, cp.Constraint):
        keys, wanted = [known.id for known in constraints], constraint.id
        message = "That constraint is not among `problem.constraints`."
    elif not hasattr(constraint, "__index__"):
        raise InputError(f"Name a constraint by itself, its position or its label; got {constraint!r}.")
    else:
        keys, wanted = list(range(len(constraints))), constraint + len(constraints) * (constraint < 0)
        message = f"There is no constraint {constraint}: the problem has {len(constraints)}."
    if wanted not in keys:
        raise InputError(message)
    if keys.count(wanted) > 1:
        raise InputError(f"Several constraints answer to {constraint!r}. Give its position instead.")
    return keys.index(wanted)


def _dual_shape(constraint: cp.Constraint) -> tuple[int, ...]:
    """An explicit cone's multipliers are flat, in the order of its arguments, cone after cone."""
    parts = constraint.dual_variables
    return parts[0].shape if len(parts) == 1 else (sum(part.size for part in parts),)
