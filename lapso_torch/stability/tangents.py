"""A first schedule that a network accepts, from its tangents and without its binaries."""

import math
from dataclasses import replace

import numpy as np
import torch
from torch import nn

from lapso_torch.exact import MilpReport, MilpStatus, solve_milp
from lapso_torch.exact.milp.problems import constrained, restore
from lapso_torch.exact.milp.settings import Clock
from lapso_torch.exact.network.hooks import plain_copy
from lapso_torch.grid.tables import Flags, Floats
from lapso_torch.operations.commitment.schedule import CommitmentProblem
from lapso_torch.stability.constraints import EncodedAssessor
from lapso_torch.stability.cuts import Cuts
from lapso_torch.stability.outer import OuterApproximation

_START_SHARE = 0.7  # of the time limit, at most, goes into finding a start for the full encoding
_HALVINGS = 20


class Tangents:
    """The `Criterion` that a network's logit is at most −margin."""

    def __init__(self, network: nn.Module, margin: float) -> None:
        self._network, self._margin = plain_copy(network), margin

    def broken(self, on: Floats, output: Floats) -> Flags:
        return self._excess(on, output)[0] > 1e-6

    def cuts(self, on: Floats, output: Floats) -> Cuts:
        excess, slope = self._excess(on, output)
        hours = np.flatnonzero(excess > 0)
        constant = (slope * np.hstack([on, output])).sum(axis=1) - excess - 1e-5
        return Cuts(slope[hours, on.shape[1] :], -slope[hours, : on.shape[1]], constant[hours], hours)

    def safe_output(self, on: Floats, output: Floats) -> Floats:
        accepted, rejected = (self._excess(on, output)[0] <= 0).astype(float), np.ones(len(on))
        for _ in range(_HALVINGS):
            share = (accepted + rejected) / 2
            passes = self._excess(on, share[:, None] * output)[0] <= 0
            accepted, rejected = np.where(passes, share, accepted), np.where(passes, rejected, share)
        return accepted[:, None] * output

    def _excess(self, on: Floats, output: Floats) -> tuple[Floats, Floats]:
        """logit + margin, (hours,), and its gradient, (hours, generators + plants)."""
        with torch.inference_mode(False), torch.enable_grad():
            features = torch.tensor(np.hstack([on, output]), requires_grad=True)
            logits = self._network(features).reshape(-1)
            [slope] = torch.autograd.grad(logits.sum(), features)
        return logits.detach().numpy() + self._margin, slope.numpy()


def solve_from_tangents(
    day: CommitmentProblem, model: EncodedAssessor, tangents: Tangents, clock: Clock
) -> MilpReport:
    """Solve `day` under `model`. The full encoding is searched only if the tangents leave a gap."""
    assert model.encoding is not None
    relaxed = constrained(day.problem, model.relaxation)
    search = OuterApproximation(
        relaxed, day.on, day.net_renewable, tangents, Clock(clock.share(_START_SHARE))
    )
    first = search.run(0.0 if model.has_hull else 0.01)
    # A network is not convex, so its tangents prove nothing: only the bound from before them holds.
    first = replace(first, bound=search.uncut_bound, binaries=first.binaries + model.encoding.binaries)
    if first.has_solution and first.gap <= clock.settings.gap:
        return replace(first, status=MilpStatus.OPTIMAL)
    if first.has_solution and clock.left <= 0:
        return replace(first, status=MilpStatus.BEST_FOUND)
    start = search.best | model.encoding.start_at(model.features.value) if search.best else None
    full = solve_milp(constrained(day.problem, model.constraints()), clock.share(1), start=start)
    bound = float(np.fmax(first.bound, full.bound))
    if search.best and not full.objective <= first.objective and full.status is not MilpStatus.OPTIMAL:
        restore(day.problem, search.best)
        full = replace(first, status=MilpStatus.BEST_FOUND)
    full = replace(full, bound=min(bound, full.objective) if full.has_solution else math.nan)
    return replace(full, status=MilpStatus.OPTIMAL) if full.gap <= clock.settings.gap else full
