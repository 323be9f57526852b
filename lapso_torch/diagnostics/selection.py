"""Choosing a forecaster on the paper's four axes: solution quality, tractability, constraints and cost."""

import math
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from lapso_torch.diagnostics.intervals import Estimate, block_mean, cost_difference
from lapso_torch.diagnostics.model_calls import as_samples, eval_with_grad
from lapso_torch.errors import InputError
from lapso_torch.formats.tables import format_table
from lapso_torch.operations.chain import ChainSolution
from lapso_torch.stability import select_cheapest
from lapso_torch.training.batches import Loss, Samples
from lapso_torch.training.losses import placed_forecast, split_cost

_SHEDDING_MW = 1e-6


@dataclass(frozen=True, eq=False)
class Candidate:
    """What was measured of one model. A figure that is None was not measured, and meets no limit.

    Attributes:
        cost: (samples,), in time order; NaN where no checked optimum was found.
        seconds: the time to forecast and solve, a sample.
        violations: the share of samples that break an operating constraint.
        gap: the largest relative optimality gap, where the problems are mixed-integer.
    """

    cost: Tensor
    seconds: float | None = None
    violations: float | None = None
    gap: float | None = None

    @classmethod
    def measure(
        cls,
        model: nn.Module,
        loss: Loss,
        x: Any,
        y: Any,
        *,
        violated: Callable[[ChainSolution], Tensor] | None = None,
    ) -> "Candidate":
        """Measure a model's cost, time and violations.

        Args:
            model: any network from `x` to a prediction.
            loss: a `RealizedCost` or a `DecisionChain`.
            x: the inputs of validation samples, in time order.
            y: their outcomes.
            violated: maps a `ChainSolution` to booleans with samples on the first axis, true where a
                constraint is broken. By default a violation is load shed.

        Returns:
            The measurements, without a `gap`.
        """
        chain, targets = split_cost(loss)
        samples, costs, broken, seconds = as_samples(x, y), [], [], 0.0
        with eval_with_grad(model), torch.no_grad():
            first, outcome = samples[:1]
            # Compiling is paid once, so it is not timed.
            chain.solve(placed_forecast(targets, model(first), outcome), outcome)
            for chunk in (Samples(*pair) for pair in samples.chunks()):
                started = time.perf_counter()
                solution = chain.solve(placed_forecast(targets, model(chunk.x), chunk.y), chunk.y)
                seconds += time.perf_counter() - started
                costs.append(solution.cost)
                if violated is not None or "shed" in list(solution.second):
                    broken.append((violated or _sheds)(solution).reshape(len(chunk), -1).any(1))
        violations = float(torch.cat(broken).double().mean()) if broken else None
        return cls(torch.cat(costs), seconds / len(samples), violations)

    def figures(self) -> dict[str, float | None]:
        """Collect the figures that `select_model` compares.

        Returns:
            The share of samples `unsolved`, the `gap`, the `seconds`, the `violations` and the mean `cost`.
        """
        cost = block_mean(self.cost)
        return {
            "unsolved": 1 - cost.samples / len(self.cost) if len(self.cost) else math.nan,
            "gap": self.gap,
            "seconds": self.seconds,
            "violations": self.violations,
            "cost": cost.mean,
        }


@dataclass(frozen=True, eq=False, repr=False)
class ModelSelection:
    """The result of `select_model`. Printed, it is a table.

    Attributes:
        chosen: the cheapest candidate within the limits, or None if none is.
        rejected: the reason, for each candidate outside the limits.
        figures: each candidate's `figures()`.
        excess: each other candidate's cost above the chosen one's, with its 95% interval.
    """

    chosen: str | None
    rejected: dict[str, str]
    figures: dict[str, dict[str, float | None]]
    excess: dict[str, Estimate]

    def __repr__(self) -> str:
        formats = {"unsolved": ".1%", "gap": ".2%", "seconds": ".2g", "violations": ".1%", "cost": ",.2f"}
        shown = [key for key in formats if any(row[key] is not None for row in self.figures.values())]
        rows = [
            [
                name,
                *("n/a" if row[key] is None else format(row[key], formats[key]) for key in shown),
                f"{self.excess[name]:+z,.2f}" if name in self.excess else "",
                self._remark(name),
            ]
            for name, row in self.figures.items()
        ]
        return format_table(["Model", *map(str.capitalize, shown), "Above the chosen [95%]", "Verdict"], rows)

    def _remark(self, name: str) -> str:
        if name in self.rejected:
            return self.rejected[name]
        if name == self.chosen:
            return "chosen"
        return "costs more" if self.excess[name].low > 0 else "within noise"


def select_model(
    candidates: Mapping[str, Candidate],
    *,
    max_unsolved: float | None = 0.0,
    max_gap: float | None = None,
    max_seconds: float | None = None,
    max_violations: float | None = None,
    block: int | None = None,
) -> ModelSelection:
    """Choose the cheapest candidate within some limits, by the rule that also selects stability assessors.

    The limits are the paper's axes of solution quality, tractability and constraint satisfaction. A limit of
    None is no limit.

    Args:
        candidates: the measurements by name, all on the same validation samples.
        max_unsolved: the largest share of samples without a checked optimum. None are allowed by default,
            since they drop out of the mean cost.
        max_gap: the largest relative gap of a mixed-integer solve.
        max_seconds: the longest time a sample, to forecast and solve.
        max_violations: the largest share of samples that break a constraint.
        block: the block length of the intervals, as for `cost_difference`.

    Returns:
        The choice, and how the others compare with it.

    Raises:
        InputError: if there is no candidate, or their numbers of samples differ.
    """
    if len({len(candidate.cost) for candidate in candidates.values()}) != 1:
        raise InputError("Give one or more candidates, all measured on the same samples.")
    figures = {name: candidate.figures() for name, candidate in candidates.items()}
    limits = {"unsolved": max_unsolved, "gap": max_gap, "seconds": max_seconds, "violations": max_violations}
    chosen, rejected = select_cheapest(figures, limits)
    excess = {
        name: cost_difference(candidate.cost, candidates[chosen].cost, block=block)
        for name, candidate in candidates.items()
        if chosen is not None and name != chosen
    }
    return ModelSelection(chosen, rejected, figures, excess)


def _sheds(solution: ChainSolution) -> Tensor:
    return solution.second["shed"] > _SHEDDING_MW
