"""An answer does not depend on the units that a problem is stated in."""

import copy
import warnings

import cvxpy as cp
import numpy as np
import pytest
import torch
from torch import nn
from torch.nn.utils import parametrizations, parametrize, prune

from lapso_torch.errors import InputError
from lapso_torch.exact import MilpSettings, form_kkt, form_milp, solve_bilevel, solve_milp
from lapso_torch.stability import Assessor, add_assessor

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

TOP = 7.0
# The range of x, the size of y, the follower's cost and rows (≤ 0), the leader's cost and rows, the optimum.
TEXTBOOK = {
    "Liu and Hart": (
        (0, 10), 1, lambda x, y: y[0],
        lambda x, y: [y[0] - x - 3, x + 2 * y[0] - 12, 4 * x - y[0] - 12, -y[0], y[0] - 10],
        lambda x, y: -x - 3 * y[0], lambda x, y: [], -16,
    ),
    "Liu and Hart, with a limit on the leader and an unrelated variable": (
        (0, 10), 2, lambda x, y: y[0] - y[1],
        lambda x, y: [y[0] - x - 3, x + 2 * y[0] - 12, 4 * x - y[0] - 12, -y[0], y[0] - 10, -y[1], y[1] - 1],
        lambda x, y: -x - 3 * y[0] + y[1], lambda x, y: [x - 3.5], -8.5,
    ),
    "Bard 1991": (
        (2, 4), 2, lambda x, y: 2 * y[0] + x * y[1],
        lambda x, y: [x - y[0] - y[1] + 4, -y[0], -y[1], y[0] - 10, y[1] - 10],
        lambda x, y: x + y[1], lambda x, y: [], 2,
    ),
    "Bard's linear example": (
        (0, 10), 1, lambda x, y: y[0],
        lambda x, y: [3 - x - y[0], y[0] - 2 * x, 2 * x + y[0] - 12, 3 * x - 2 * y[0] - 4, -y[0]],
        lambda x, y: x - 4 * y[0], lambda x, y: [], -12,
    ),
    "a projection": (
        (-3, 9), 2, lambda x, y: cp.square(y[0] - x) + cp.square(y[1] - 1),
        lambda x, y: [y[0] + y[1] - 4, -y[0], -y[1]],
        lambda x, y: x - 3 * y[0], lambda x, y: [], -7,
    ),
    "Clark and Westerberg": (
        (0, 8), 1, lambda x, y: cp.square(y[0] - 5),
        lambda x, y: [y[0] - 2 * x - 1, x - 2 * y[0] + 2, x + 2 * y[0] - 14],
        lambda x, y: cp.square(x - 3) + cp.square(y[0] - 2), lambda x, y: [], 5,
    ),
}  # fmt: skip


def draw(random, mixed, shape=()):
    """Units from 1e-9 to 1e9: each its own, or else one for all."""
    return 10 ** random.uniform(-9, 9, shape if mixed else ()) * np.ones(shape)


def rescaled_optimum(name, seed, solver="highs"):
    reach, size, cost, rows, leader, limits, _ = TEXTBOOK[name]
    random = np.random.default_rng(seed)
    units, (price, worth) = draw(random, seed % 2, 1 + size), draw(random, True, 2)
    x, y = cp.Parameter(name="x"), cp.Variable(size, name="y")

    def natural(x, y):
        return x / units[0], cp.multiply(1 / units[1:], y)

    def stated(rows):
        return [
            factor * row <= 0 for factor, row in zip(draw(random, seed % 2, len(rows)), rows, strict=True)
        ]

    follower = cp.Problem(cp.Minimize(price * cost(*natural(x, y))), stated(rows(*natural(x, y))))
    kkt = form_kkt(follower, {"x": units[0] * np.array(reach)})
    chosen = natural(kkt.parameters["x"], kkt.variables["y"])
    report = solve_bilevel(
        cp.Minimize(worth * leader(*chosen)), stated(limits(*chosen)), kkt, MilpSettings(solver)
    )
    return report.status, report.condition, report.objective / worth, report.bound / worth


@pytest.mark.parametrize("name", TEXTBOOK)
def test_textbook_bilevel_problems_in_any_units(name):
    solver = "scip" if "Clark" in name else "highs"
    if solver == "scip":
        pytest.importorskip("pyscipopt")
    optimum = pytest.approx(TEXTBOOK[name][-1], rel=2e-4)
    for seed in range(4):
        assert rescaled_optimum(name, seed, solver) == ("optimal", None, optimum, optimum)


@pytest.mark.parametrize("unit", [1e-7, 1e8])
def test_a_leader_that_squares_in_the_followers_unit(unit):
    pytest.importorskip("pyscipopt")
    x, y = cp.Parameter(name="x"), cp.Variable(name="y")
    rows = [y - 2 * x <= unit, x - 2 * y <= -2 * unit, x + 2 * y <= 14 * unit]
    kkt = form_kkt(cp.Problem(cp.Minimize(cp.square(y - 5 * unit)), rows), {"x": (0, 8 * unit)})
    leader = cp.square(kkt.parameters["x"] - 3 * unit) + cp.square(kkt.variables["y"] - 2 * unit)
    report = solve_bilevel(cp.Minimize(leader), [], kkt, MilpSettings("scip"))
    assert report.status == "optimal" and report.objective / unit**2 == pytest.approx(5, rel=2e-4)


@pytest.mark.parametrize("unit", [1.0, 1e-7, 1e7])
@pytest.mark.parametrize("stand_ins", [[1e-9, 1e-12, 2e-10, 3e-10], [-1e9, -1e10, 1e9, 1e12, 1e11]])
def test_limits_that_stand_for_zero_or_infinity_do_not_set_the_unit(stand_ins, unit):
    x, y = cp.Parameter(name="x"), cp.Variable(name="y")
    rows = [y <= limit * unit if limit > 1 else y >= limit * unit for limit in (10, *stand_ins)]
    kkt = form_kkt(cp.Problem(cp.Maximize(y), [y <= x + 3 * unit, *rows]), {"x": (2 * unit, 8 * unit)})
    report = solve_bilevel(cp.Minimize(kkt.parameters["x"] + kkt.variables["y"]), [], kkt)
    assert (report.status, report.objective / unit) == ("optimal", pytest.approx(7))


def network(seed):
    torch.manual_seed(seed)
    return nn.Sequential(
        nn.Linear(3, 6), nn.ReLU(), nn.Linear(6, 4), nn.LeakyReLU(0.2), nn.Linear(4, 1)
    ).double()


def largest(module, lower, upper):
    encoding = form_milp(module, (lower, upper))
    return solve_milp(cp.Problem(cp.Maximize(encoding.output[0]), encoding.constraints), MilpSettings(gap=0))


@torch.no_grad()
def restated(plain, random, mixed):
    """The same function with its inputs, hidden units and output in other units, and its inputs shifted."""
    module, units = copy.deepcopy(plain), [draw(random, mixed, width) for width in (3, 6, 4, 1)]
    centre = units[0] * random.choice([0, 5, 1e4], 3)
    for layer, before, after in zip(module[::2], units, units[1:], strict=False):
        layer.weight *= torch.tensor(after[:, None] / before)
        layer.bias *= torch.tensor(after)
    module[0].bias -= module[0].weight @ torch.tensor(centre)
    return module, centre, units[0], units[-1][0]


@pytest.mark.parametrize("seed", range(8))
def test_a_network_in_any_units(seed):
    plain = network(seed)
    module, centre, unit, worth = restated(plain, np.random.default_rng(seed), seed % 2)
    report, top = largest(module, centre - 2 * unit, centre + 2 * unit), largest(plain, -2, [2] * 3).objective
    assert report.status == "optimal" and report.objective / worth == pytest.approx(top, abs=1e-5)

    def nearest(module, centre, unit, worth):
        """The least move that almost reaches the top, in variables and rows of the caller's own."""
        encoding, move = form_milp(module, (centre - 2 * unit, centre + 2 * unit)), cp.Variable(3)
        rows = [encoding.input == centre + move, encoding.output[0] >= (top - 1e-3) * worth]
        for variable, value in encoding.start_at(centre + unit).items():
            variable.save_value(value)
        assert encoding.output.value[0] == pytest.approx(
            module(torch.tensor(centre + unit)).item(), rel=1e-6, abs=0
        )
        problem = cp.Problem(cp.Minimize(cp.norm1(cp.multiply(1 / unit, move))), encoding.constraints + rows)
        return solve_milp(problem, MilpSettings(gap=0)).objective

    expected = nearest(plain, np.zeros(3), np.ones(3), 1.0)
    assert nearest(module, centre, unit, worth) == pytest.approx(expected, abs=1e-3)


class Doubled(nn.Module):
    def forward(self, weight):
        return 2 * weight


def old_weight_norm(layer):
    with warnings.catch_warnings(action="ignore"):
        nn.utils.weight_norm(layer)


@pytest.mark.parametrize(
    "change",
    [
        lambda layer: prune.l1_unstructured(layer, "weight", 0.5),
        lambda layer: [prune.random_unstructured(layer, name, 0.3) for name in ("weight", "weight", "bias")],
        old_weight_norm,
        nn.utils.spectral_norm,
        parametrizations.weight_norm,
        parametrizations.spectral_norm,
        parametrizations.orthogonal,
        lambda layer: parametrize.register_parametrization(layer, "weight", Doubled()),
        lambda layer: layer.register_forward_hook(
            lambda module, inputs, output: [output.numpy(force=True), None][1]
        ),
    ],
)
def test_a_reparametrized_network_is_encoded_with_the_weights_that_it_uses(change):
    module, plain = network(0), network(0)
    change(module[0])
    with torch.no_grad():  # as an optimizer's step does, after which a pruned layer's weight is stale
        for parameter in module[0].parameters():
            parameter += 0.1
    found = largest(module.eval(), -2, [2] * 3).objective
    module(torch.zeros(1, 3, dtype=torch.float64))
    plain[0].weight.data, plain[0].bias.data = module[0].weight.data, module[0].bias.data
    assert found == pytest.approx(largest(plain, -2, [2] * 3).objective, abs=1e-6)


@pytest.mark.parametrize(
    "change",
    [
        lambda net: net[4].register_forward_hook(lambda layer, x, y: y.clamp(max=TOP - 1e-3)),
        lambda net: net[4].register_forward_hook(lambda layer, x, y: [y.clamp_(max=TOP - 1e-3), None][1]),
        lambda net: net[5].register_forward_pre_hook(lambda layer, x: x[0].clamp(max=TOP - 1e-3)),
        lambda net: net.register_forward_hook(lambda layer, x, y: y.clamp(max=TOP - 1e-3)),
    ],
)
def test_a_hook_that_acts_where_no_sample_falls_is_encoded(change):
    module = network(0).append(nn.Identity())
    top = largest(module, -2, [2] * 3).objective
    module[4].bias.data += TOP - top
    change(module)
    assert largest(module, -2, [2] * 3).objective == pytest.approx(TOP - 1e-3, abs=1e-6)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda layer: layer.register_forward_hook(lambda layer, x, y: y.tanh()), "'tanh'"),
        (lambda layer: layer.register_forward_hook(lambda layer, x, y: y if y.sum() else -y), "hooks of '0'"),
        (nn.utils.spectral_norm, "training mode"),
        (parametrizations.spectral_norm, "training mode"),
    ],
)
def test_other_hooks_are_refused_by_name(change, message):
    module = network(0)
    change(module[0])
    with pytest.raises(InputError, match=message):
        form_milp(module, (-2, [2] * 3))


def test_a_pruned_convex_assessor_gives_its_own_logit():
    torch.manual_seed(0)
    assessor, on, output = Assessor(2, 1), np.ones(2), cp.Variable(1)
    prune.l1_unstructured(assessor.layers[0], "weight", 1)
    logit = assessor(torch.tensor([[1.0, 1.0, 3.0]]).double()).item()
    problem = add_assessor(
        cp.Problem(cp.Minimize(0), [output == 3]), assessor, on, output, margin=9, penalty=1
    )
    assert solve_milp(problem).objective == pytest.approx(logit + 9, abs=1e-5)
