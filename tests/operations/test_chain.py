"""`DecisionChain` as a loss."""

import copy
import pickle

import cvxpy as cp
import pytest
import torch
from torch.testing import assert_close

import lapso_torch as lt
from tests.operations.samples import STUDY_COMMITMENT, chain_on, random_samples


@pytest.fixture(scope="module")
def chain(ieee14):
    return chain_on(ieee14, STUDY_COMMITMENT)


def test_the_loss_works_as_advertised(ieee14):
    torch.manual_seed(0)
    dp, rd, forecaster = lt.Dispatch(ieee14), lt.Redispatch(ieee14), torch.nn.Linear(4, 4)
    y = lt.Actuals(*(part.float() for part in random_samples(ieee14, (64,))[1]))
    optimizer, losses = torch.optim.Adam(forecaster.parameters(), lr=0.03), []
    for _ in range(40):
        loss = lt.DecisionChain(dp, rd)(forecaster(y.renewable), y)
        optimizer.zero_grad()
        loss.backward()
        optimizer.step()
        losses.append(loss.item())
    perfect = lt.DecisionChain(dp, rd)(y.renewable, y).item()
    assert (loss.shape, loss.dtype) == ((), torch.float32)
    assert losses[-1] - perfect < 0.5 * (losses[0] - perfect)


@pytest.mark.parametrize(("reduction", "hours"), [("none", ()), ("mean", ()), ("sum", ()), ("none", (5,))])
@pytest.mark.parametrize(
    ("name", "options"), [("ieee14", {}), ("ieee39", {"costs": "quadratic"}), ("rts_gmlc", {})]
)
def test_the_fused_call_equals_the_two_layers(name, options, reduction, hours):
    grid = lt.load_grid(name, **options)
    chain, (forecast, y) = chain_on(grid, horizon=max(hours, default=1)), random_samples(grid, (21, *hours))
    forecast = (
        1.5 * forecast.detach() - 0.2 * forecast.detach().mean(0)
    ).requires_grad_()  # some are clamped
    load_forecast = (y.load * 1.02).requires_grad_()
    inputs = forecast, load_forecast, *(part.requires_grad_() for part in y)
    fused, layered = (
        chain(lt.Actuals(*inputs[:2]), y, reduction=reduction),
        chain.solve(lt.Actuals(*inputs[:2]), y).cost,
    )
    layered = layered if reduction == "none" else getattr(layered, reduction)()
    assert "_Cost" in fused.grad_fn.name()
    assert_close(fused, layered, rtol=1e-12, atol=0)
    weights = torch.rand_like(fused)
    assert_close(torch.autograd.grad(fused, inputs, weights), torch.autograd.grad(layered, inputs, weights))


def test_a_fused_day_without_loads_has_the_grids_own_in_every_hour(ieee14):
    chain, (forecast, y) = chain_on(ieee14, horizon=3), random_samples(ieee14, (4, 3))
    fused, demand = chain(forecast, y.renewable), torch.tensor(ieee14.loads.demand).expand(3, -1)
    assert "_Cost" in fused.grad_fn.name()
    assert_close(fused, chain.solve(forecast, y.renewable, load=demand).cost, rtol=1e-12, atol=0)


def test_every_way_to_give_what_happened(chain, ieee14):
    forecast, y = random_samples(ieee14, (5,))
    expected, demand = chain(forecast, y), torch.tensor(ieee14.loads.demand)
    assert_close(chain(forecast, y.renewable, load=y.load), expected)
    assert_close(chain(forecast, y._asdict()), expected)
    assert_close(chain(forecast[2], lt.Actuals(y.renewable[2], y.load[2])), expected[2])
    assert_close(chain(forecast[2], y)[2], expected[2])
    assert_close(chain(forecast, y.renewable), chain(forecast, y.renewable, load=demand))
    assert chain(forecast[:0], lt.Actuals(y.renewable[:0], y.load[:0])).shape == (0,)


def test_the_forecast_is_clamped_to_capacity(chain, ieee14):
    _, y = random_samples(ieee14, (1,))
    forecast = torch.tensor([[-5, 1e3, 10, 10]], dtype=torch.float64, requires_grad=True)
    cost = chain(forecast, y)
    cost.backward()
    assert_close(cost, chain(forecast.new_tensor([[0, 30.6, 10, 10]]), y))
    assert (forecast.grad != 0).tolist() == [[False, False, True, True]]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (
            lambda chain, f, y: chain(f.index_fill(0, torch.tensor(1), torch.inf), y),
            r"sample 1: renewable\[0\] is inf",
        ),
        (lambda chain, f, y: chain(f * torch.nan, y), r"Dispatch, sample 0: renewable\[0\] is nan"),
        (lambda chain, f, y: chain(f[:, :1], y), r"renewable has shape \(3, 1\)"),
        (lambda chain, f, y: chain(f[:2], y), "batch sizes differ"),
        (
            lambda chain, f, y: chain(f, y._replace(renewable=-y.renewable)),
            "Redispatch: sample 0 is infeasible",
        ),
        (lambda chain, f, y: chain(f, y, load=y.load), "load is given twice"),
        (lambda chain, f, y: chain(f, y.renewable, laod=y.load), "Did you mean 'load'"),
        (lambda chain, f, y: chain(f, y, reduction="means"), "Did you mean 'mean'"),
        (lambda chain, f, y: chain(f, tuple(y)), "Actuals"),
        (lambda chain, f, y: lt.DecisionChain(chain.second, chain.first), "swapped"),
        (
            lambda chain, f, y: lt.DecisionChain(chain.first, lt.Redispatch(chain.first.grid)),
            "same commitment",
        ),
    ],
)
def test_a_mistake_is_named(chain, ieee14, call, message):
    with pytest.raises(lt.LapsoError, match=message):
        call(chain, *random_samples(ieee14, (3,)))


@pytest.mark.parametrize("stage", ["load", "renewable"], ids=["dispatch fails", "redispatch fails"])
def test_a_masked_sample_is_left_out_of_the_loss(chain, ieee14, stage):
    forecast, y = random_samples(ieee14, (4,))
    getattr(y, stage)[1, 0] = -1
    masking, good = chain_on(ieee14, STUDY_COMMITMENT, on_failure="mask"), [0, 2, 3]
    loss = masking(forecast, y, reduction="mean")
    expected = chain(forecast[good], lt.Actuals(*(part[good] for part in y)), reduction="mean")
    assert masking(forecast, y).isnan().tolist() == [False, True, False, False]
    assert_close(loss, expected)
    assert_close(*(torch.autograd.grad(value, forecast) for value in (loss, expected)))


def test_copies_transforms_and_compilation_give_the_same_gradient(chain, ieee14):
    forecast, y = random_samples(ieee14, (4,))
    (expected,) = torch.autograd.grad(chain(forecast, y).sum(), forecast)
    for other in (
        copy.deepcopy(chain).float(),
        pickle.loads(pickle.dumps(chain)),
        torch.compile(chain, backend="eager"),
    ):
        assert_close(torch.autograd.grad(other(forecast, y).sum(), forecast)[0], expected)
    assert_close(torch.func.vmap(torch.func.grad(chain))(forecast, y), expected)
    with pytest.raises(lt.LapsoError, match="first derivatives only"):
        torch.autograd.functional.hessian(lambda f: chain(f, y).sum(), forecast)


def test_smoothing_rounds_the_kink_and_leaves_the_cost(ieee14):
    _, y = random_samples(ieee14, (1,), seed=3)
    forecast = (y.renewable + torch.tensor([[-1e-4], [1e-4]])).requires_grad_()
    exact, smooth = (chain_on(ieee14, line_limits=False, smoothing=s)(forecast, y) for s in (0.0, 1.0))
    jumps = [torch.autograd.grad(cost.sum(), forecast)[0].diff(dim=0).abs().max() for cost in (exact, smooth)]
    assert_close(smooth, exact)
    assert jumps[0] > 10 > 0.1 > jumps[1]


@pytest.fixture
def newsvendor():
    """Order what is forecast at a price; buy the shortfall at 5."""
    order, forecast, price = (
        cp.Variable(name="order"),
        cp.Parameter(name="forecast"),
        cp.Parameter(name="price"),
    )
    late, stock, demand = cp.Variable(name="late"), cp.Parameter(name="stock"), cp.Parameter(name="demand")
    first = lt.ProblemLayer(cp.Problem(cp.Minimize(price * order), [order >= forecast]))
    second = lt.ProblemLayer(cp.Problem(cp.Minimize(5 * late), [late >= 0, late + stock >= demand]))
    return first, second, {"forecast": "forecast", "actual": "demand", "decisions": {"stock": "order"}}


@pytest.mark.parametrize(
    ("cost", "values", "slopes"),
    [(None, [10, 0], [-5, 0]), (lambda a, b: a.objective + b.objective, [18, 14], [-3, 2])],
)
def test_a_users_own_layers_are_linked_by_name(newsvendor, cost, values, slopes):
    first, second, links = newsvendor
    forecast = torch.tensor([4.0, 7.0], requires_grad=True)
    chain = lt.DecisionChain(first, second, cost=cost, reduction="none", **links)
    paid = chain(forecast, torch.tensor([6.0, 6.0]), price=torch.tensor([2.0, 2.0]))
    paid.sum().backward()
    assert (paid.tolist(), forecast.grad.tolist()) == (values, slopes)


def test_a_wrong_link_is_named(newsvendor):
    first, second, links = newsvendor
    with pytest.raises(lt.LapsoError, match=r"Did you mean 'order'.*decisions="):
        lt.DecisionChain(first, second, **links | {"decisions": {"stock": "orders"}})


def test_a_replaced_stage_is_the_one_that_runs(ieee14):
    forecast, y = random_samples(ieee14, (16,))
    dearer = ieee14.with_generators(c_up=3 * ieee14.generators.c_up)
    chain = chain_on(ieee14)
    before = chain(forecast, y).sum()
    chain.second = lt.Redispatch(dearer)
    fresh = lt.DecisionChain(chain.first, lt.Redispatch(dearer), reduction="none")
    assert chain(forecast, y).sum() == fresh(forecast, y).sum() > before
    with pytest.raises(lt.LapsoError, match="same commitment"):
        chain.second = lt.Redispatch(ieee14, STUDY_COMMITMENT)


@pytest.mark.parametrize("name", ["grid", "commitment", "line_limits", "horizon"])
def test_what_is_built_into_a_stage_cannot_be_set(chain, name):
    with pytest.raises(AttributeError, match=name):
        setattr(chain.first, name, getattr(chain.first, name))
    with pytest.raises(ValueError, match="read-only"):
        chain.first.commitment[0] = 0


def _halved(inputs):
    return inputs | {"renewable": inputs["renewable"] / 2}


class _Halving(lt.Dispatch):
    def forward(self, **inputs):
        return super().forward(**_halved(inputs))


@pytest.mark.parametrize("way", ["subclass", "pre-hook", "instance"])
def test_a_layer_that_changes_its_inputs_is_called(ieee14, way):
    forecast, y = random_samples(ieee14, (4,))
    plain, chain = chain_on(ieee14), chain_on(ieee14)
    chain(forecast, y)  # the fused call has been built before the change
    if way == "subclass":
        chain.first = _Halving(ieee14)
    elif way == "pre-hook":
        chain.first.register_forward_pre_hook(lambda _, args, kw: (args, _halved(kw)), with_kwargs=True)
    else:
        chain.first.forward = lambda **inputs: plain.first(**_halved(inputs))
    found, expected = chain(forecast, y), plain(forecast / 2, y)
    assert_close(found, expected)
    assert_close(*(torch.autograd.grad(cost.sum(), forecast) for cost in (found, expected)))


def test_hooks_fire_once_a_call_until_they_are_removed(ieee14):
    chain, samples, calls = chain_on(ieee14), random_samples(ieee14, (4,)), []
    with chain.second.register_forward_hook(lambda layer, *_: calls.append(layer)):
        chain(*samples)
    with torch.nn.modules.module.register_module_forward_hook(lambda layer, *_: calls.append(layer)):
        chain(*samples)
    assert "_Cost" in chain(*samples).grad_fn.name()
    assert calls == [chain.second, chain.first, chain.second, chain]


def test_a_hook_that_returns_no_solution_is_refused(ieee14):
    chain = chain_on(ieee14)
    chain.first.register_forward_hook(lambda _, args, solution: dict(solution))
    with pytest.raises(lt.InputError, match="Dispatch returned a dict"):
        chain(*random_samples(ieee14, (4,)))
