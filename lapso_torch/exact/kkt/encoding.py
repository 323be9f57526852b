"""`form_kkt`: "these variables are optimal for these parameters", as mixed-integer linear constraints."""

import warnings
from collections.abc import Mapping
from typing import Any

import cvxpy as cp
import numpy as np

from lapso_torch.errors import InputError, LapsoError, unknown_name
from lapso_torch.exact.kkt.follower import not_optimal
from lapso_torch.exact.kkt.guesses import Bounded, ConditionalWarning, bound_follower
from lapso_torch.exact.kkt.units import Units, in_units
from lapso_torch.exact.milp.units import link, with_unit
from lapso_torch.exact.ranges import Range, checked_range, declared_range
from lapso_torch.program.extract import standard_form
from lapso_torch.program.form import Block, StandardForm


class FollowerError(LapsoError):
    """A mixed-integer solution whose lower-level variables are not optimal for its parameters."""


class KktEncoding:
    """Constraints under which `variables` are an optimum of the problem at `parameters`.

    Attributes:
        problem: what was encoded. Its own variables and parameters take no part in the constraints.
        variables, parameters: cvxpy variables by name, in the original shapes after any sample axis.
        constraints: they also hold the parameters within their bounds.
        binaries: how many binary variables the constraints hold.
        condition: None if the constraints are proved to admit every optimum; otherwise what they assume.
    """

    def __init__(
        self, problem: cp.Problem, bounded: Bounded, samples: int | None, units: Units | None = None
    ) -> None:
        form = bounded.form
        self.problem = problem
        self._units = (
            (units.variables, units.parameters)
            if units
            else (np.ones(form.n_variables), np.ones(form.n_parameters))
        )
        signature, batch = bounded.form.signature, () if samples is None else (samples,)
        self.variables = _variables(signature.variables, batch, self._units[0])
        self.parameters = _variables(signature.parameters, batch, self._units[1])
        self._encode(bounded)

    def check(self) -> None:
        """After a solve, solve the lower level afresh. Raises `FollowerError` if `variables` are not optimal.

        A solver takes a binary of 1e-6 for 0, and a large bound turns that into a real breach.
        """
        follower, form = self._follower, self._bounded.form
        if follower.unknowns.value is None:
            raise InputError("There is no solution to check. Solve a problem with these constraints first.")
        wrong = not_optimal(form, *follower.solution())
        if wrong.any():
            where = f" in samples {np.flatnonzero(wrong)[:10].tolist()}" if len(wrong) > 1 else ""
            raise FollowerError(
                f"The lower-level variables are not optimal for their parameters{where}: the solver's "
                "tolerance on binaries, times a large bound, has let a slack and its multiplier both be "
                "positive. Use solve_bilevel, narrow the parameters' bounds, or leave M out."
            )

    def grow(self) -> bool:
        """Rebuild `constraints` with every guessed bound ten times as large. False if none can grow."""
        grown = self._bounded.grown()
        if grown is self._bounded:
            return False
        self._encode(grown)
        return True

    def guess_binds(self) -> bool:
        """After a solve, whether the solution lies on a bound that is not proved."""
        point = self._follower.unknowns.value
        return point is not None and self._bounded.binds(np.array(point))

    def __repr__(self) -> str:
        verdict = f"conditional on {self.condition}" if self.condition else "proved"
        return f"KktEncoding({', '.join(self.variables)}; {self.binaries} binaries; {verdict})"

    def _encode(self, bounded: Bounded) -> None:
        self._bounded, self._follower = bounded, bounded.encode()
        self.condition, self.binaries = bounded.condition, int(bounded.bounds.undecided.sum())
        with_unit(self._follower.unknowns)
        self.constraints = list(self._follower.constraints)
        signature = bounded.form.signature
        for named, blocks, flat, units in (
            (self.variables, signature.variables, "primal", self._units[0]),
            (self.parameters, signature.parameters, "theta", self._units[1]),
        ):
            for name, block in blocks.items():
                if block.size:
                    part = getattr(self._follower, flat)[:, block.span]
                    own = cp.reshape(named[name], part.shape, order="C")
                    self.constraints.append(link(own, part, np.broadcast_to(units[block.span], part.shape)))


def form_kkt(
    problem: cp.Problem,
    bounds: Mapping[str, Any] | None = None,
    *,
    samples: int | None = None,
    M: float | None = None,
) -> KktEncoding:
    """Encode the optima of an LP or QP whose parameters become variables.

    bounds: {parameter: (lower, upper)}, each broadcast to the parameter's shape after any sample axis.
        Equal ends fix a value. A parameter left out has the range that its sign and bounds declare.
    samples: stack this many independent copies along a new first axis, each with its own bounds.
    M: one bound for every slack and multiplier, in place of the derived ones.

    A `ConditionalWarning` says when some bound is not proved. Where the problem has several optima, the
    constraints admit them all.
    """
    if isinstance(problem, cp.Problem) and problem.is_mixed_integer():
        whole = [v.name() for v in problem.variables() if v.attributes["boolean"] or v.attributes["integer"]]
        raise InputError(
            f"The problem has integer variables ({', '.join(whole)}), so KKT conditions do not describe its "
            "optima. Relax them, or fix them by making them parameters."
        )
    if samples is not None and not (isinstance(samples, int | np.integer) and samples > 0):
        raise InputError(f"samples must be a whole number, at least 1, or None; got {samples!r}.")
    form = standard_form(problem)
    lowest, highest = _ranges(form, {} if bounds is None else bounds, samples)
    scaled, units = in_units(form, lowest, highest)
    bounded = bound_follower(scaled, lowest / units.parameters, highest / units.parameters, M, units)
    if bounded.condition:
        blocks = form.signature.parameters
        free = [name for name, block in blocks.items() if np.isinf(highest - lowest)[:, block.span].any()]
        remedy = "Leave M out to have bounds derived." if M else "solve_bilevel grows them."
        warnings.warn(
            f"These KKT constraints may cut off the optimum: they rest on {bounded.condition}. "
            + (f"Give finite bounds= for {', '.join(free)}. " if free else "")
            + remedy,
            ConditionalWarning,
            stacklevel=2,
        )
    return KktEncoding(problem, bounded, samples, units)


def _variables(blocks: dict[str, Block], batch: tuple[int, ...], units: np.ndarray) -> dict[str, cp.Variable]:
    return {
        name: with_unit(cp.Variable(batch + block.shape, name=name), units[block.span].reshape(block.shape))
        for name, block in blocks.items()
    }


def _ranges(form: StandardForm, bounds: Mapping[str, Any], samples: int | None) -> Range:
    blocks, count = form.signature.parameters, samples or 1
    if not isinstance(bounds, Mapping):
        raise InputError("bounds must map parameters' names to (lower, upper), such as {'x': (0, 10)}.")
    lowest, highest = (np.tile(end, (count, 1)) for end in declared_range(form))
    for key, pair in bounds.items():
        name = key.name() if isinstance(key, cp.Parameter) else key
        if name not in blocks:
            raise InputError(unknown_name("parameter", name, blocks))
        block = blocks[name]
        lower, upper = checked_range(name, pair, block.shape if samples is None else (count, *block.shape))
        lowest[:, block.span] = np.maximum(lowest[:, block.span], lower.reshape(count, block.size))
        highest[:, block.span] = np.minimum(highest[:, block.span], upper.reshape(count, block.size))
        if (lowest > highest).any():
            raise InputError(f"The bounds of {name} lie outside the range that it is declared with.")
    return lowest, highest
