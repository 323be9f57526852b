import copy

import pytest
import torch
from torch import nn
from torch.nn.utils import parametrizations, prune

import lapso_torch as lt
from lapso_torch.diagnostics import alignment_matrix, gradient_alignment, sample_gradients
from lapso_torch.errors import InputError
from tests.diagnostics.loop import looped_cosines
from tests.wired import Wired


def squared(prediction, y):
    return (prediction - y).square().flatten(1).mean(1)


def pinball(prediction, y):
    return torch.maximum(0.1 * (y - prediction), 0.9 * (prediction - y)).flatten(1).mean(1)


def mlp(*middle):
    return nn.Sequential(nn.Linear(6, 6), *middle, nn.Tanh(), nn.Linear(6, 3))


def tied():
    model = mlp(nn.Tanh(), nn.Linear(6, 6))
    model[2].weight = model[0].weight
    return model


def frozen():
    model = mlp()
    model[0].weight.requires_grad_(False)
    return model


def pruned():
    model = mlp()
    prune.l1_unstructured(model[0], "weight", 0.5)
    return model


def recurrent(kind):
    layers = kind(2, 5, 2, batch_first=True, dropout=0.5), nn.Linear(5, 3)
    return Wired(lambda x, cell, head: head(cell(x.reshape(-1, 3, 2))[0][:, -1]), *layers)


def embedding(**options):
    return Wired(lambda x, table: table((x > 0).long()).sum(1), nn.Embedding(2, 3, **options))


BATCHED = {
    "mlp": mlp,
    "batch norm and dropout": lambda: mlp(nn.BatchNorm1d(6), nn.Dropout(0.5)),
    "layer norm, in place": lambda: mlp(nn.LayerNorm(6), nn.ReLU(inplace=True)),
    "convolution": lambda: mlp(nn.Unflatten(1, (2, 3)), nn.Conv1d(2, 2, 3, padding=1), nn.Flatten()),
    "tied": tied,
    "used twice": lambda: Wired(lambda x, a, b: b(a(a(x).tanh())), nn.Linear(6, 6), nn.Linear(6, 3)),
    "unused": lambda: Wired(lambda x, a, b: a(x), nn.Linear(6, 3), nn.Linear(6, 3)),
    "weight reused": lambda: Wired(lambda x, a: a(x).tanh() * (x @ a.weight.T), nn.Linear(6, 3)),
    "hour by hour": lambda: mlp(
        nn.Unflatten(1, (3, 2)), nn.Linear(2, 8), nn.Tanh(), nn.Linear(8, 2), nn.Flatten()
    ),
    "hours folded": lambda: Wired(
        lambda x, a: a(x.reshape(-1, 2)).tanh().reshape(len(x), 3, 9).sum(2), nn.Linear(2, 9, bias=False)
    ),
    "frozen": frozen,
    "pruned": pruned,
    "weight norm": lambda: mlp(parametrizations.weight_norm(nn.Linear(6, 6))),
    "padded embedding": lambda: embedding(padding_idx=0),
}
OTHERS = {
    "lstm": lambda: recurrent(nn.LSTM),
    "gru": lambda: recurrent(nn.GRU),
    "transformer": lambda: mlp(
        nn.Unflatten(1, (3, 2)), nn.TransformerEncoderLayer(2, 2, 4, batch_first=True), nn.Flatten()
    ),
    "sparse embedding": lambda: embedding(sparse=True),
    "branch on data": lambda: Wired(lambda x, a: a(x) if x.sum() > 0 else a(-x), nn.Linear(6, 3)),
    "mixes samples": lambda: Wired(lambda x, a: a(x + x.mean(0)), nn.Linear(6, 3)),
}


@pytest.fixture
def data():
    torch.manual_seed(0)
    return torch.randn(11, 6, dtype=torch.float64), torch.randn(11, 3, dtype=torch.float64)


@pytest.mark.parametrize("name", BATCHED | OTHERS)
def test_equals_a_loop_and_leaves_the_model_alone(name, data, monkeypatch):
    x, y = data
    model = (BATCHED | OTHERS)[name]().double()
    model(x)  # moves batch norm's statistics off their start
    state = copy.deepcopy(model.state_dict())
    if name in BATCHED:
        monkeypatch.delattr(sample_gradients, "_one_sample_products")
    result = gradient_alignment(model, squared, pinball, x, y, chunk_size=4)
    assert all(module.training for module in model.modules())
    assert all(p.grad is None for p in model.parameters())
    torch.testing.assert_close(model.state_dict(), state, rtol=0, atol=0)
    expected = looped_cosines(model.eval(), squared, pinball, x, y)
    torch.testing.assert_close(result.cosine, expected, rtol=0, atol=1e-12, equal_nan=True)
    assert result.mean == pytest.approx(float(expected.nanmean()))


def test_a_linear_model_has_the_cosine_of_its_output_slopes(data):
    x, y = data
    model = nn.Linear(6, 3).double()
    error = (model(x) - y).detach()
    expected = torch.cosine_similarity(error, torch.where(error > 0, 0.9, -0.1).double())
    torch.testing.assert_close(gradient_alignment(model, squared, pinball, x, y).cosine, expected)


def test_a_loss_may_read_the_weights(data):
    model = mlp().double()

    def penalized(prediction, y):
        return squared(prediction, y) + model[0].weight.square().sum()

    result = gradient_alignment(model, penalized, pinball, *data)
    torch.testing.assert_close(result.cosine, looped_cosines(model, penalized, pinball, *data))


def test_chosen_parameters(data):
    model = mlp().double()
    head = list(model[2].parameters())
    expected = looped_cosines(model, squared, pinball, *data, [model[0].bias, *head])
    for choice in (["0.bias", "last"], ["0.bias", "2", "2.weight"], iter([model[0].bias, *head])):
        result = gradient_alignment(model, squared, pinball, *data, layers=choice)
        torch.testing.assert_close(result.cosine, expected)


@pytest.mark.parametrize("name", ["mlp", "branch on data"])
def test_zero_and_failed_samples_are_counted_apart(name, data):
    x, y = data
    model = (BATCHED | OTHERS)[name]().double()
    y[1], y[4, 0], x[7] = 99, torch.nan, torch.nan

    def daytime(prediction, y):
        return pinball(prediction, y) * (y[:, 0] != 99)

    result = gradient_alignment(model, squared, daytime, x, y)
    assert result.zero.nonzero().flatten().tolist() == [1]
    assert result.failed.nonzero().flatten().tolist() == [4, 7]
    rest = [0, 2, 3, 5, 6, 8, 9, 10]
    expected = looped_cosines(model, squared, pinball, x[rest], y[rest])
    torch.testing.assert_close(result.cosine[rest], expected)
    assert (result.count, result.mean) == (8, pytest.approx(float(expected.mean())))
    assert result.share_positive == float((expected > 0).double().mean())
    assert result.interval().low < result.mean < result.interval().high
    with pytest.warns(UserWarning, match="1 have a zero gradient"):
        gradient_alignment(model, squared, daytime, x[1:2], y[1:2])


@pytest.mark.parametrize("scale", [1e-25, 1e25])
def test_the_size_of_a_loss_does_not_matter(scale, data):
    x, y = (part.float() for part in data)
    model = mlp()
    result = gradient_alignment(model, lambda p, y: scale * squared(p, y), pinball, x, y)
    torch.testing.assert_close(
        result.cosine, looped_cosines(model, squared, pinball, x, y), rtol=0, atol=1e-5
    )


def test_structured_data_and_inference_mode(data):
    x, y = data
    model = Wired(lambda x, a: {"mean": a(x["now"] + x["past"]), "other": x["now"]}, mlp()).double()
    losses = (lambda p, y: squared(p["mean"], y[0])), (lambda p, y: pinball(p["mean"], y[1]))
    expected = looped_cosines(model, *losses, {"now": x, "past": 2 * x}, (y, -y))
    with torch.inference_mode():
        result = gradient_alignment(model, *losses, {"now": x.numpy(), "past": 2 * x}, (y, -y))
    torch.testing.assert_close(result.cosine, expected)


def test_through_the_chain_with_every_pair(data):
    grid = lt.load_grid("ieee14")
    chain = lt.DecisionChain(lt.Dispatch(grid), lt.Redispatch(grid))
    model = Wired(lambda x, a: 12 + 10 * a(x), nn.Linear(6, 4)).double()
    x, y = data[0], 20 * torch.rand(11, 4, dtype=torch.float64)
    matrix = alignment_matrix(model, {"abf": squared, "obf": chain, "pinball": pinball}, x, y)
    expected = looped_cosines(model, squared, chain, x, y)
    torch.testing.assert_close(matrix["obf", "abf"].cosine, expected)
    torch.testing.assert_close(matrix["obf", "pinball"].cosine, looped_cosines(model, pinball, chain, x, y))
    assert matrix.mean[0].tolist()[:2] == pytest.approx([1, float(expected.mean())])
    assert f"{float(expected.mean()):.3f} [" in str(matrix)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"loss_a": nn.MSELoss()}, 'reduction="none"'),
        ({"loss_a": lambda p, y: squared(p.detach(), y)}, "no gradient"),
        ({"y": torch.zeros(3, 3)}, "same number of samples"),
        ({"layers": "0.wieght"}, "Did you mean '0.weight'"),
        ({"layers": [nn.Parameter(torch.ones(1))]}, "not the model's"),
        ({"model": mlp().requires_grad_(False)}, "requires_grad_"),
        ({"model": nn.LazyLinear(3)}, "lazy layers"),
        ({"chunk_size": 0}, "at least 1"),
    ],
)
def test_bad_input_is_named(change, message, data):
    given = {"model": mlp().double(), "loss_a": squared, "loss_b": pinball, "x": data[0], "y": data[1]}
    with pytest.raises(InputError, match=message):
        gradient_alignment(**given | change)
