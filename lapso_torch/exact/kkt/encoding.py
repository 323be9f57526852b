"""`form_kkt`: "these variables are optimal for these parameters", as mixed-integer linear constraints."""

import warnings
from collections.abc import Mapping
from typing import Any

import cvxpy as cp
import numpy as np

from lapso_torch.errors import InputError, LapsoError, unknown_name
from lapso_torch.exact.kkt.big_m import BoundedFollower, ConditionalWarning, bound_follower
from lapso_torch.exact.kkt.duals import Duals
from lapso_torch.exact.kkt.follower import not_optimal
from lapso_torch.exact.kkt.system import with_one
from lapso_torch.exact.kkt.units import FollowerUnits, in_units
from lapso_torch.exact.milp.units import link, with_unit
from lapso_torch.exact.ranges import Range, checked_range, declared_range
from lapso_torch.program.extract import standard_form
from lapso_torch.program.form import Block, StandardForm
from lapso_torch.program.signature import constraint_position


class FollowerError(LapsoError):
    """A mixed-integer solution whose lower-level variables are not optimal for its parameters."""


class KktEncoding:
    """Constraints under which `variables` are an optimum of the follower at `parameters`.

    `form_kkt` makes it. Write the leader in its variables, never in the follower's own.

    Args:
        problem: The follower.
        bounded: Its bounds, which `form_kkt` derives.
        samples: The number of stacked copies, or None for no sample axis.
        units: The scaling of `bounded`.
        duals: The variables for its multipliers, if they are wanted.

    Attributes:
        problem: The follower. Its own variables and parameters take no part in the constraints.
        variables: cvxpy variables by name, in their original shapes after any sample axis.
        parameters: The same for the follower's parameters.
        constraints: A list for any `cp.Problem`. It also holds the parameters within their bounds.
        binaries: How many binary variables the constraints hold.
        assumption: None if the constraints are proved to admit every optimum, and otherwise the unproved big
            M that they rest on.
    """

    def __init__(
        self,
        problem: cp.Problem,
        bounded: BoundedFollower,
        samples: int | None,
        units: FollowerUnits | None = None,
        duals: Duals | None = None,
    ) -> None:
        form = bounded.form
        self.problem, self._duals = problem, duals
        self._units = (
            (units.variables, units.parameters)
            if units
            else (np.ones(form.n_variables), np.ones(form.n_parameters))
        )
        signature, batch = bounded.form.signature, () if samples is None else (samples,)
        self.variables = _variables(signature.variables, batch, self._units[0])
        self.parameters = _variables(signature.parameters, batch, self._units[1])
        self._batch = batch
        self._encode(bounded)

    @property
    def condition(self) -> str | None:
        """Another name for `assumption`."""
        return self.assumption

    def dual(self, constraint: cp.Constraint | int | str) -> cp.Expression:
        """A constraint's multipliers, in your units and cvxpy's signs: what its `dual_value` would hold.

        Where several are optimal, the leader chooses. But where an upper and a lower limit on one quantity
        both bind, at most one of the two has a multiplier, and a constraint without variables has none.

        Args:
            constraint: One of the follower's constraints, its position in `problem.constraints`, or its
                label.

        Returns:
            An affine expression in the constraint's shape, after any sample axis.

        Raises:
            InputError: If there is no such constraint, or `form_kkt` was not given `duals=True`.
        """
        duals = self._required_duals()
        block = self._bounded.form.signature.constraints[constraint_position(self.problem, constraint)]
        shape = self._batch + block.shape
        return (
            cp.reshape(duals.values[:, block.span], shape, order="C")
            if block.size
            else cp.Constant(np.zeros(shape))
        )

    def revenue(self) -> cp.Expression:
        """What the leader earns, as price times quantity, from all the parameters that `bounds` do not fix.

        A parameter in the constraints is a quantity, which earns its shadow price: the cost that one more
        unit of it saves the follower. So supply earns, and demand pays. A parameter in the cost is a price,
        which the follower pays on the variables that it multiplies. Strong duality removes these products.

        Returns:
            An expression with one entry for each sample. It is affine for an LP and concave for a QP.

        Raises:
            InputError: If `form_kkt` was not given `duals=True`.
        """
        return cp.reshape(self._required_duals().revenue(), self._batch, order="C")

    def check(self) -> None:
        """After a solve, solve the follower afresh, to confirm that `variables` and any duals are optimal.

        A solver takes a binary of 1e-6 for 0, and a large bound turns that into a real violation.

        Raises:
            FollowerError: If they are not optimal.
            InputError: If nothing has been solved yet.
        """
        follower, form = self._follower, self._bounded.form
        if follower.unknowns.value is None:
            raise InputError("There is no solution to check. Solve a problem with these constraints first.")
        dual = np.array(follower.unknowns.value) @ self._duals.recovery.T if self._duals else None
        theta, primal = follower.solution()
        wrong = not_optimal(form, theta, primal, dual)
        if wrong.any():
            where = f" in samples {np.flatnonzero(wrong)[:10].tolist()}" if len(wrong) > 1 else ""
            raise FollowerError(
                f"The lower-level variables are not optimal for their parameters{where}: the solver's "
                "tolerance on binaries, times a large bound, has let a slack and its multiplier both be "
                "positive. Use solve_bilevel, narrow the parameters' bounds, or leave M out."
            )

    def grow(self) -> bool:
        """Rebuild `constraints` with every guessed bound ten times as large.

        Returns:
            Whether there was a bound that could grow.
        """
        grown = self._bounded.grown()
        if grown is self._bounded:
            return False
        self._encode(grown)
        return True

    def guess_binds(self) -> bool:
        """After a solve, test whether a bound that is not proved may be what limits the solution.

        Returns:
            Whether the solution lies on such a bound.
        """
        point = self._follower.unknowns.value
        return point is not None and self._bounded.binds(np.array(point))

    def __repr__(self) -> str:
        status = f"conditional on {self.assumption}" if self.assumption else "proved"
        return f"KktEncoding({', '.join(self.variables)}; {self.binaries} binaries; {status})"

    def _required_duals(self) -> Duals:
        if self._duals is None:
            raise InputError("This encoding does not hold the multipliers. Call form_kkt with duals=True.")
        return self._duals

    def _encode(self, bounded: BoundedFollower) -> None:
        self._bounded, self._follower = bounded, bounded.encode()
        self.assumption, self.binaries = bounded.assumption, int(bounded.bounds.undecided.sum())
        with_unit(self._follower.unknowns)
        self.constraints = list(self._follower.constraints)
        if self._duals:
            self.constraints += self._duals.links(self._follower)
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
    duals: bool = False,
) -> KktEncoding:
    """Encode the optima of an LP or QP as mixed-integer linear constraints, with its parameters as variables.

    Where the problem has several optima, the constraints admit them all.

    Args:
        problem: The follower: an LP or QP with parameters in right-hand sides and linear costs.
        bounds: `{parameter: (lower, upper)}`, each broadcast to the parameter's shape after any sample axis.
            Equal ends fix a value. A parameter left out has the range that its sign and bounds declare.
        samples: Stack this many independent copies along a new first axis, each with its own bounds.
        M: One bound for every slack and multiplier, in place of the derived ones.
        duals: Whether the leader needs the multipliers, through `KktEncoding.dual` or `KktEncoding.revenue`.
            The bounds must then cover all optimal multipliers, which can take more binaries.

    Returns:
        The encoding, for `solve_bilevel` or a problem of your own.

    Raises:
        InputError: If the problem is no continuous LP or QP, or has no optimum within the bounds.

    Warns:
        ConditionalWarning: If some bound is not proved.

    Examples:
        >>> import cvxpy as cp
        >>> from lapso_torch.exact import form_kkt, solve_bilevel
        >>> demand, output = cp.Parameter(name="demand"), cp.Variable(2, name="output")
        >>> balance = cp.sum(output) == demand
        >>> market = cp.Problem(cp.Minimize(output @ [10, 30]), [balance, output >= 0, output <= 50])
        >>> kkt = form_kkt(market, {"demand": (10, 90)}, duals=True)
        >>> price = -kkt.dual(balance)
        >>> round(solve_bilevel(cp.Maximize(kkt.parameters["demand"]), [price <= 20], kkt).objective)
        50
    """
    if isinstance(problem, cp.Problem) and problem.is_mixed_integer():
        whole = [v.name() for v in problem.variables() if v.attributes["boolean"] or v.attributes["integer"]]
        raise InputError(
            f"The problem has integer variables ({', '.join(whole)}), so KKT conditions do not describe its "
            "optima. Relax them, or fix them by making them parameters."
        )
    if samples is not None and not (isinstance(samples, int | np.integer) and samples > 0):
        raise InputError(f"samples must be a whole number, at least 1, or None; got {samples!r}.")
    if not isinstance(duals, bool | np.bool_):
        raise InputError(
            "duals is True or False. Name each constraint afterwards, in the encoding's .dual()."
        )
    form = standard_form(problem)
    lowest, highest = _ranges(form, {} if bounds is None else bounds, samples)
    scaled, units = in_units(form, lowest, highest)
    bounded = bound_follower(scaled, lowest / units.parameters, highest / units.parameters, M, units, duals)
    if bounded.assumption:
        blocks = form.signature.parameters
        free = [name for name, block in blocks.items() if np.isinf(highest - lowest)[:, block.span].any()]
        remedy = "Leave M out to have bounds derived." if M else "solve_bilevel grows them."
        warnings.warn(
            f"These KKT constraints may cut off the optimum: they rest on {bounded.assumption}. "
            + (f"Give finite bounds= for {', '.join(free)}. " if free else "")
            + remedy,
            ConditionalWarning,
            stacklevel=2,
        )
    fixed = with_one(np.where(lowest == highest, lowest, 0.0))
    multipliers = Duals(form, scaled, units, bounded.proved or bounded.bounds, fixed) if duals else None
    return KktEncoding(problem, bounded, samples, units, multipliers)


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
