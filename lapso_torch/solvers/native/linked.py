"""Two problems in a row, and the gradient of what is paid, while a block is still in the cache."""

from lapso_torch.solvers.native.functions import inlined
from lapso_torch.solvers.native.lanes import if_equal, larger, smaller, splat
from lapso_torch.solvers.native.model import SampleBlock
from lapso_torch.solvers.native.steps import clear_adjoint, differentiate_block, solve_block
from lapso_torch.solvers.native.structs import Indices, Reals, Struct, Vectors, advanced


class Feed(Struct):
    """Parameter k is values[source[k]], clamped to [lowest[k], highest[k]]; period after period."""

    source: Indices
    lowest: Reals
    highest: Reals


class Link(Struct):
    """The values are the caller's inputs, a zero, and then the first problem's variables.

    What is paid is the second objective of each period, plus Σ coefficient·slots[left]·slots[right] over the
    first problem's slots, which hold its parameters, a 1 and its variables.
    """

    n_inputs: int
    first: Feed
    second: Feed
    periods: int  # copies of the second problem
    n_passed: int  # variables that are passed on
    passed: Indices
    n_terms: int
    left: Indices
    right: Indices
    coefficient: Reals


@inlined
def _feed(feed: Feed, period: int, values: Vectors, block: SampleBlock) -> None:
    for k in range(block.model.n_parameters):
        at = period * block.model.n_parameters + k
        value = values[feed.source[at]]
        # 0·value keeps an input that is not finite from being clamped into range.
        block.slots[k] = smaller(larger(value, feed.lowest[at]), feed.highest[at]) + 0.0 * value


@inlined
def _feed_back(feed: Feed, period: int, values: Vectors, block: SampleBlock, gradient: Vectors) -> None:
    for k in range(block.model.n_parameters):
        source = feed.source[period * block.model.n_parameters + k]
        gradient[source] += if_equal(block.slots[k], values[source], block.adjoint[k], 0.0)


@inlined
def run_linked(
    link: Link, first: SampleBlock, second: SampleBlock, samples: int, differentiate: bool
) -> bool:
    """From `first.linked` to the cost in `second.objective` and its gradient in `second.linked`."""
    values, gradient = first.linked, second.linked
    decided, grad_decided = advanced(values, link.n_inputs + 1), advanced(gradient, link.n_inputs + 1)
    _feed(link.first, 0, values, first)
    if solve_block(first, samples):
        return False
    cost = splat(0.0)
    for k in range(link.n_passed):
        decided[k] = first.slots[first.model.primal + link.passed[k]]
    for k in range(link.n_terms):
        cost += link.coefficient[k] * first.slots[link.left[k]] * first.slots[link.right[k]]
    for k in range(link.n_inputs + 1 + link.n_passed):
        gradient[k] = splat(0.0)
    for period in range(link.periods):
        _feed(link.second, period, values, second)
        if solve_block(second, samples):
            return False
        cost += second.objective[0]
        _feed_back(link.second, period, values, second, gradient)
    second.objective[0] = cost
    if not differentiate:
        return True

    clear_adjoint(first)
    for k in range(link.n_passed):
        first.adjoint[first.model.primal + link.passed[k]] = grad_decided[k]
    for k in range(link.n_terms):
        first.adjoint[link.left[k]] += link.coefficient[k] * first.slots[link.right[k]]
        first.adjoint[link.right[k]] += link.coefficient[k] * first.slots[link.left[k]]
    if differentiate_block(first, samples, 0):
        return False
    _feed_back(link.first, 0, values, first, gradient)
    return True
