"""The 118-bus chain with reserves, N-1 security or storage, forward plus backward, beside Moreau.

python -m benchmarks.components                  # all cases
python -m benchmarks.components reserves storage
"""

import argparse
import warnings
from dataclasses import dataclass
from functools import partial

import numpy as np
import torch

import lapso_torch as lt
from benchmarks.chain import Case, draw_samples
from benchmarks.pages import publish
from benchmarks.peers import Moreau
from benchmarks.timing import median_seconds, timed
from tests.reference import Matrices

CHECKED = 3  # samples that HiGHS solves


@dataclass
class Model:
    grid: lt.Grid
    components: list
    hours: int = 1
    batch: int = 168
    peer_batch: int = 168


def with_reserves(grid):
    units = grid.generators
    grid = grid.with_generators(
        c_up=0.1 * units.c1, c_down=0.1 * units.c1, up_max=0.3 * units.pmax, down_max=0.3 * units.pmax
    )
    zones = np.searchsorted([33, 76], grid.buses.number, side="right")  # three stretches of bus numbers
    prices = {"price_up": 0.15 * units.c1, "price_down": 0.15 * units.c1}
    return Model(grid, [lt.Reserves(zones, **prices, shortfall=grid.loads.c_shed.min() / 2)])


def with_storage(grid):
    """A four-hour battery of a fifth of the capacity at each of the six largest plants."""
    plants = np.argsort(-grid.renewables.capacity, kind="stable")[:6]
    power = 0.2 * grid.renewables.capacity[plants]
    efficiencies = {"charge_efficiency": 0.95, "discharge_efficiency": 0.95}
    grid = grid.add_storage(
        bus=grid.renewables.bus[plants], capacity=4 * power, charge_max=power, c_cycle=0.5, **efficiencies
    )
    return Model(grid, [], hours=24, batch=16, peer_batch=16)


CASES = {
    "reserves": with_reserves,
    "n-1": lambda grid: Model(grid, [lt.Contingencies(rating_factor=1.2)], peer_batch=32),
    "n-1-tight": lambda grid: Model(grid, [lt.Contingencies(rating_factor=1.0)], peer_batch=8),
    "storage": with_storage,
}


class PeerStage:
    """A stage's own sparse problem in bus angles, with its contingency limits screened as ours are."""

    def __init__(self, stage, direct_cones):
        form = stage._compiled.form
        self.signature, self.defaults = form.signature, stage._base.inputs
        entries, limited = np.diff(form.matrix.indptr), np.diff(form.rhs.indptr) > 0
        is_sign = (entries == 1) & ~limited & (form.matrix.sum(1) < 0)
        is_sign[: form.equalities] = False
        kept, signed = (entries > 0) & ~is_sign, np.unique(form.matrix[is_sign].indices)
        equalities = int(kept[: form.equalities].sum())
        matrices = Matrices(form.hessian, form.cost, form.matrix[kept], form.rhs[kept], equalities, signed)
        self._moreau = Moreau(matrices, torch.device("cpu"), direct_cones)

    def solve(self, inputs, rows):
        """The variables by name, (rows, n)."""
        x = self._moreau.solution(self._parameters(inputs, rows))
        return {name: x[:, b.span].view(rows, *b.shape) for name, b in self.signature.variables.items()}

    def value(self, inputs, rows):
        return self._moreau.value(self._parameters(inputs, rows))

    def _parameters(self, inputs, rows):
        parts = [
            inputs[name].reshape(rows, -1)
            if name in inputs
            else torch.tensor(np.broadcast_to(self.defaults[name].default, block.shape).ravel()).expand(
                rows, -1
            )
            for name, block in self.signature.parameters.items()
        ]
        return torch.cat([*parts, parts[0].new_ones(rows, 1)], 1)


class PeerChain:
    def __init__(self, chain, direct_cones):
        self.first, self._second = (PeerStage(stage, direct_cones) for stage in chain.children())
        self._plan, self._hours = chain.first._base, chain.first.horizon

    def __call__(self, forecast, y):
        batch = len(y.load)
        plan = self.first.solve(forecast | {"load": y.load}, batch)
        adjusting = self._second.value(plan | y._asdict(), batch * self._hours)
        return self._plan.evaluate(self._plan.paid, plan) + adjusting.view(batch, -1).sum(1)


def training_step(chain, forecast, y):
    forecast = {name: value.detach().requires_grad_() for name, value in forecast.items()}
    cost = chain(forecast, y)
    cost.sum().backward()
    return cost.detach()


def first_samples(forecast, y, count):
    return {name: value[:count] for name, value in forecast.items()}, lt.Actuals(*(p[:count] for p in y))


def build(model, backend="auto"):
    options = {"horizon": model.hours, "components": model.components, "backend": backend}
    return lt.DecisionChain(
        *(stage(model.grid, **options) for stage in (lt.Dispatch, lt.Redispatch)), reduction="none"
    )


def error_against_highs(model, chain, forecast, y):
    """The largest relative error of dispatch's objective, and of the realized cost of our plan."""
    forecast, y = first_samples(forecast, y, CHECKED)
    ours, library = chain.solve(forecast, y), build(model, "highs")
    planned = library.first(**forecast, load=y.load).objective
    realized = lt.DecisionChain(chain.first, library.second, reduction="none")(forecast, y)
    return max(
        (ours.first.objective / planned - 1).abs().max(), (chain(forecast, y) / realized - 1).abs().max()
    )


def run(name, budget, peers):
    model = CASES[name](lt.load_grid("ieee118"))
    renewable, y = draw_samples(model.grid, Case("ieee118", hours=model.hours, batch=model.batch))
    forecast = {"renewable": renewable}
    if name == "reserves":  # a fifth of each zone's forecast upward, and a tenth downward
        zone = model.components[0].zone_of_bus(model.grid)[model.grid.renewables.bus]
        zonal = renewable @ torch.eye(3, dtype=torch.float64)[zone]
        forecast |= {"reserve_up": 0.2 * zonal, "reserve_down": 0.1 * zonal}
    building, chain = timed(partial(build, model))
    steps, sizes = {"ours": partial(training_step, chain, forecast, y)}, {"ours": model.batch}
    for direct_cones in (False, True) if peers else ():
        samples = first_samples(forecast, y, model.peer_batch)
        steps[direct_cones] = partial(training_step, PeerChain(chain, direct_cones), *samples)
        sizes[direct_cones] = model.peer_batch
    first, _ = timed(steps["ours"])
    costs = {label: step() for label, step in steps.items()}
    seconds = {label: time / sizes[label] for label, time in median_seconds(steps, budget).items()}
    ours, row = seconds.pop("ours"), "| | | |"
    if seconds:
        fastest = min(seconds, key=seconds.get)
        apart = (costs[fastest] / costs["ours"][: model.peer_batch] - 1).abs().median()
        peer = seconds[fastest]
        row = f"{peer * 1e6:,.0f} | {model.peer_batch} | {peer / ours:.0f} | {apart:.0e} |"
    error = error_against_highs(model, chain, forecast, y)
    return f"| {name} | {ours * 1e6:,.0f} | {model.batch} | {error:.0e} | {building + first:.1f} | {row}"


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("cases", nargs="*", default=list(CASES), help=f"of {', '.join(CASES)}")
    parser.add_argument("--seconds", default=2.0, type=float, help="to spend on timing each layer")
    parser.add_argument("--alone", action="store_true", help="leave Moreau out")
    args = parser.parse_args()
    if unknown := set(args.cases) - set(CASES):
        parser.error(f"no case {', '.join(unknown)}")
    warnings.simplefilter("ignore")  # the peer's notes on accuracy; the table measures it
    lines = [
        "| Case | µs a sample | Batch | Error | Set-up, s | Moreau, µs | Its batch | Ratio | Costs apart |",
        "|---|" + "--:|" * 8,
        *(run(name, args.seconds, not args.alone) for name in args.cases),
    ]
    publish("speed", "components", "\n".join(lines))


if __name__ == "__main__":
    main()
