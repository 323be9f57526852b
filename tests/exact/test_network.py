import itertools

import cvxpy as cp
import numpy as np
import pytest
import torch
from torch import nn
from torch.nn import functional as F

from lapso_torch.errors import InputError
from lapso_torch.exact import MilpSettings, form_milp, solve_milp
from lapso_torch.exact.network.bounds import bound_network
from lapso_torch.exact.network.trace import trace_network
from tests.wired import Wired

METHODS = ["interval", "linear", "lp"]


def mlp(*widths, bias=True):
    layers = [[nn.Linear(a, b, bias=bias), nn.ReLU()] for a, b in itertools.pairwise(widths)]
    return nn.Sequential(*itertools.chain(*layers))[:-1]


def randomized(network, seed=0):
    generator = torch.Generator().manual_seed(seed)
    for name, tensor in network.state_dict().items():
        if tensor.is_floating_point():
            tensor.uniform_(0.5 if "running_var" in name else -1, 1, generator=generator)
    return network.double().eval()


def box(shape):
    return -np.ones(shape), np.ones(shape)


def optimum(objective, constraints):
    report = solve_milp(cp.Problem(objective, constraints), MilpSettings(gap=0))
    report.require_solution()
    return report.objective


def value(network, point):
    return network(torch.tensor(point)[None])[0].detach().numpy()


def halves(x):
    """The tracer of older torch cannot hand a traced tuple to `stack` whole."""
    parts = x.chunk(2, dim=1)
    return parts if torch.__version__ >= "2.13" else [parts[0], parts[1]]


LAYERS = {
    "linear": (nn.Linear(3, 2), (3,)),
    "output is not rectified": (mlp(3, 4, 4, 3), (3,)),
    "no bias, equal widths": (mlp(3, 3, 3, 3, bias=False), (3,)),
    "linear on a sequence": (mlp(3, 2, 2), (2, 3)),
    "weight norm": (nn.utils.parametrizations.weight_norm(nn.Linear(3, 2)), (3,)),
    "conv1d": (nn.Sequential(nn.Conv1d(2, 4, 2, stride=2, dilation=2, groups=2), nn.ReLU()), (2, 6)),
    "conv1d circular": (nn.Conv1d(1, 2, 3, padding="same", padding_mode="circular"), (1, 4)),
    "conv2d": (nn.Sequential(nn.Conv2d(1, 2, (2, 3), padding=(0, 1)), nn.ReLU(), nn.Flatten()), (1, 3, 2)),
    "transposed conv": (nn.ConvTranspose2d(2, 1, 2, stride=2), (2, 2, 2)),
    "max pool 1d": (nn.MaxPool1d(3, 2, padding=1, ceil_mode=True), (2, 6)),
    "max pool 2d": (nn.Sequential(nn.Conv2d(1, 1, 2), nn.MaxPool2d(2, stride=1, dilation=(1, 2))), (1, 4, 4)),
    "adaptive max pool": (nn.AdaptiveMaxPool2d((2, 1)), (1, 3, 3)),
    "functional max pool": (Wired(lambda x: F.max_pool2d(x, 2)), (1, 2, 4)),
    "average pool 1d": (nn.AvgPool1d(3, 2, padding=1, count_include_pad=False), (2, 5)),
    "average pool 2d": (nn.Sequential(nn.AvgPool2d(2, ceil_mode=True), nn.AdaptiveAvgPool2d(1)), (2, 3, 3)),
    "leaky": (nn.Sequential(nn.LeakyReLU(0.1), nn.LeakyReLU(3.0), nn.Linear(4, 4), nn.LeakyReLU(-0.5)), (4,)),
    "prelu": (nn.PReLU(3), (3, 2)),
    "clamps": (
        Wired(lambda x, six: six(9 * x) + x.clamp(max=0.1) + F.hardtanh(3 * x).abs(), nn.ReLU6()),
        (5,),
    ),
    "extremes": (Wired(lambda x: torch.maximum(x[:, :1], x[:, 1:]) - torch.min(x[:, 1:], -x[:, :2])), (3,)),
    "batch norm 1d": (nn.Sequential(nn.BatchNorm1d(3), nn.ReLU(), nn.Dropout(0.5)), (3,)),
    "batch norm 2d": (nn.Sequential(nn.BatchNorm2d(2), nn.Dropout2d(), nn.ReLU()), (2, 2, 2)),
    "reshapes": (Wired(lambda x: x.view(x.size(0), 3, -1).permute(0, 2, 1).reshape(x.shape[0], -1)), (6,)),
    "slices": (Wired(lambda x: torch.cat([x[:, ::2], x[:, [3, 0]].relu(), x[..., -1:] / 4], dim=1)), (4,)),
    "chunks": (Wired(lambda x: torch.stack(halves(x), -1).mean(1) - x.split(2, 1)[1]), (4,)),
    "residual": (Wired(lambda x, a, b: b(F.relu(x + a(x)) - 2 * x), mlp(3, 4, 3), mlp(3, 2, 1)), (3,)),
    "module used twice": (Wired(lambda x, f: f(torch.relu(f(x))), nn.Linear(3, 3)), (3,)),
    "in place": (Wired(lambda x, f, g: g(y := f(x)) + y, nn.Linear(3, 6), nn.ReLU(inplace=True)), (3,)),
    "scalar output": (Wired(lambda x, f: f(x).squeeze(-1), mlp(3, 4, 1)), (3,)),
}


@pytest.mark.parametrize("name", LAYERS)
def test_with_the_input_fixed_smallest_and_largest_output_are_the_networks(name):
    network, shape = randomized(LAYERS[name][0]), LAYERS[name][1]
    encoding = form_milp(network, box(shape))
    point = np.random.default_rng(1).uniform(-1, 1, shape)
    expected = value(network, point)
    assert (encoding.input.shape, encoding.output.shape) == (shape, expected.shape)
    # Generic weights: no entry can move without moving this sum.
    total = cp.sum(cp.multiply(np.random.default_rng(2).uniform(1, 2, expected.shape), encoding.output))
    for sense in (cp.Minimize, cp.Maximize):
        optimum(sense(total), [*encoding.constraints, encoding.input == point])
        np.testing.assert_allclose(encoding.output.value, expected, atol=1e-6)


@pytest.mark.parametrize("name", LAYERS)
def test_bounds_hold_at_sampled_points(name):
    shape = LAYERS[name][1]
    graph, _ = trace_network(randomized(LAYERS[name][0]), *box(shape))
    points = np.random.default_rng(0).uniform(-2, 2, (50, graph.inputs)).clip(-1, 1)
    atoms = np.array([graph.atoms_at(point) for point in points])
    for method in METHODS:
        bounds = bound_network(graph, *box(graph.inputs), method)
        assert (atoms >= bounds.lower - 1e-9).all()
        assert (atoms <= bounds.upper + 1e-9).all()


@pytest.mark.parametrize("seed", range(3))
def test_every_method_and_use_finds_the_extremes_of_a_dense_scan(seed):
    network = randomized(mlp(1, 5, 4, 4, 1), seed)
    scan = network(torch.linspace(-3, 3, 200_001, dtype=torch.float64)[:, None]).detach().numpy()
    for method, (use, sense, expected) in zip(
        [*METHODS, "auto"],
        [
            ("any", cp.Minimize, scan.min()),
            ("any", cp.Maximize, scan.max()),
            ("upper_bounded", cp.Minimize, scan.min()),
            ("lower_bounded", cp.Maximize, scan.max()),
        ],
        strict=True,
    ):
        encoding = form_milp(network, ([-3], [3]), tighten=method, output_use=use)
        assert optimum(sense(encoding.output[0]), encoding.constraints) == pytest.approx(expected, abs=1e-4)


def test_each_method_is_tighter_than_the_one_before():
    graph, _ = trace_network(randomized(mlp(4, 8, 8, 8, 1)), *box(4))
    widths = [np.diff(bound_network(graph, *box(4), method).leads[-1], axis=0) for method in METHODS]
    for loose, tight in itertools.pairwise(widths):
        assert (tight <= loose + 1e-9).all()
        assert tight.sum() < 0.95 * loose.sum()


def test_a_unit_of_known_sign_has_no_binary():
    encoding = form_milp(nn.ReLU(), ([1, -2, -1, 0, 0], [2, -1, 1, 0, 3]))
    problem = cp.Problem(cp.Maximize(cp.sum(encoding.output)), encoding.constraints)
    report = solve_milp(problem)
    assert (encoding.binaries, report.binaries, report.objective) == (1, 1, 6)


def test_an_input_convex_network_held_down_has_no_binary():
    network = randomized(Wired(lambda x, a, b, c, d: d(F.relu(b(F.relu(a(x))) + c(x))), *mlp(3, 5, 5)[::2],
                               nn.Linear(3, 5), nn.Linear(5, 1)))  # fmt: skip
    for layer in network.layers[1::2]:
        layer.weight.data.abs_()
    relaxed, exact = (form_milp(network, box(3), output_use=use) for use in ("upper_bounded", "any"))
    assert relaxed.binaries == 0 < exact.binaries
    lowest = [optimum(cp.Minimize(e.output[0]), e.constraints) for e in (relaxed, exact)]
    assert lowest == pytest.approx([value(network, relaxed.input.value)[0]] * 2, abs=1e-6)


def test_batched_samples_keep_their_own_bounds_and_order():
    network = randomized(mlp(2, 6, 5, 2))
    lower = np.array([[-1, -1], [0.2, -3], [0.5, 0.5]])
    upper = np.array([[1, 1], [2, -1], [0.5, 0.5]])
    together = form_milp(network, (lower, upper), batched=True)
    alone = [form_milp(network, pair) for pair in zip(lower, upper, strict=True)]
    assert together.binaries == sum(encoding.binaries for encoding in alone)
    optimum(cp.Maximize(cp.sum(together.output[:, 1])), together.constraints)
    expected = [optimum(cp.Maximize(encoding.output[1]), encoding.constraints) for encoding in alone]
    np.testing.assert_allclose(together.output.value[:, 1], expected, atol=1e-6)


def test_bounds_may_carry_a_batch_axis_and_the_module_is_untouched():
    network = Wired(lambda x, f: torch.cat([x, f(x)], 1), mlp(3, 4, 1))
    encoding = form_milp(network, (torch.zeros(1, 3), 1))
    assert (encoding.input.shape, encoding.output.shape) == ((1, 3), (1, 4))
    assert network.training
    assert next(network.parameters()).dtype == torch.float32


def hooked():
    network = mlp(3, 3, 1)
    network[0].register_forward_hook(lambda module, inputs, output: output**2)
    return network


@pytest.mark.parametrize(
    ("network", "bounds", "message"),
    [
        (mlp(2, 2), ([0, 0], [1, np.inf]), r"Input \[1\].*unbounded"),
        (mlp(2, 2), ([np.nan, 0], [1, 1]), r"Input \[0\].*unbounded"),
        (mlp(2, 2), ([0, 2], [1, 1]), r"Input \[1\].*above"),
        (mlp(2, 2), (0, 1), "shape of one sample"),
        (mlp(2, 2), box(3), r"does not run.*\(3,\)"),
        (nn.Sequential(nn.Linear(3, 3), nn.Sigmoid()), box(3), r"Layer '1' \(Sigmoid\)"),
        (Wired(lambda x: torch.tanh(x)), box(3), "'tanh'"),
        (Wired(lambda x: x * x), box(3), "'mul' combines two"),
        (Wired(lambda x: 1 / x), box(3), "'truediv' is not linear"),
        (Wired(lambda x: x if x.sum() > 0 else -x), box(3), "cannot trace"),
        (Wired(lambda x: (x, x)), box(3), "one tensor"),
        (nn.Sequential(nn.Linear(3, 3), nn.Dropout()), box(3), r"'1' \(Dropout\) is in training mode"),
        (Wired(lambda x: F.dropout(x)).eval(), box(3), "training mode"),
        (nn.BatchNorm1d(3), box(3), "BatchNorm1d is in training mode"),
        (nn.BatchNorm1d(3, track_running_stats=False).eval(), box(3), "track_running_stats"),
        (hooked(), box(3), "'pow' is not among"),
        (Wired(lambda x: x[:, :2].relu_().sum() + x), box(3), "differs from the module"),
    ],
)
def test_what_cannot_be_encoded_is_refused_by_name(network, bounds, message):
    with pytest.raises(InputError, match=message):
        form_milp(network, bounds)


def test_a_start_is_a_feasible_point_of_the_encoding():
    network, point = randomized(mlp(3, 6, 5, 1)), np.array([[0.3, -0.8, 0.1], [-0.5, 0.9, 1.0]])
    encoding = form_milp(network, box((2, 3)), batched=True)
    for variable, start in encoding.start_at(point).items():
        variable.save_value(start)
    assert max(constraint.violation().max() for constraint in encoding.constraints) < 1e-9
    np.testing.assert_allclose(encoding.output.value, value(network, point))


@pytest.mark.parametrize("seed", [0, 3, 5])
def test_wide_bounds_let_no_binary_leak(seed):
    torch.manual_seed(seed)
    network = nn.Sequential(nn.Linear(3, 8), nn.ReLU(), nn.Linear(8, 6), nn.ReLU(), nn.Linear(6, 1)).double()
    encoding = form_milp(network, (np.full(3, -1e6), np.full(3, 1e6)))
    centre = np.random.default_rng(seed).normal(size=3)
    # Leaving the centre costs more than the network's steepest slope gains, so the optimum is there.
    objective = cp.Maximize(encoding.output[0] - 30 * cp.norm1(encoding.input - centre))
    report = solve_milp(cp.Problem(objective, encoding.constraints))
    assert report.status == "optimal"
    assert report.objective == pytest.approx(network(torch.tensor(centre)).item(), abs=1e-5)
    with pytest.warns(UserWarning, match="Narrow the bounds"):
        form_milp(network, (np.full(3, -1e9), np.full(3, 1e9)))


def test_a_time_limit_leaves_the_linear_bounds():
    torch.manual_seed(1)
    layers = [part for width in (2, 12, 12, 12, 12) for part in (nn.Linear(width, 12), nn.ReLU())]
    network, box = nn.Sequential(*layers), (np.full(2, -3.0), np.full(2, 3.0))
    hurried, linear, by_lp = (
        form_milp(network, box, **options).binaries
        for options in ({"time_limit": 1e-9}, {"tighten": "linear"}, {})
    )
    assert hurried == linear > by_lp
