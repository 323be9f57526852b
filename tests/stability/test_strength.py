import numpy as np
import pytest
import torch

from lapso_torch.errors import InputError
from lapso_torch.grid import load_grid
from lapso_torch.stability import gscr, gscr_cuts
from tests.stability.cases import GRID, LIMIT, points, split_grid


def textbook(grid, on, output):
    """λmin(diag(1/p)·Y_red), with one dense Kron reduction."""
    admittance = grid.network.bbus.toarray()
    np.add.at(admittance, (grid.generators.bus,) * 2, on * grid.generators.in_service / grid.generators.xd)
    power = np.bincount(grid.renewables.bus, output / grid.base_mva, len(admittance))
    kept = power > 0
    coupling = admittance[~kept][:, kept]
    reduced = admittance[kept][:, kept] - coupling.T @ np.linalg.solve(admittance[~kept][:, ~kept], coupling)
    return np.linalg.eigvals(reduced / power[kept, None]).real.min()


def test_reference_values():
    grid = load_grid("ieee14")
    capacity = grid.renewables.capacity
    on = [[1, 1, 1, 1, 1], [1, 1, 0, 0, 1], [0, 1, 0, 0, 0], [1, 1, 0, 0, 1]]
    found = gscr(grid, on, [capacity, capacity, capacity, [51, 0, 0, 76.5]])
    np.testing.assert_allclose(found, [4.285983, 2.914933, 1.812942, 3.770041], atol=1e-6)


@pytest.mark.parametrize(
    "grid",
    [
        load_grid("ieee118"),
        load_grid("ieee300"),  # has a negative reactance
        GRID.with_renewables(bus=[0, 4, 4, 13]).with_generators(
            bus=[0, 1, 1, 5, 7], in_service=[1, 1, 1, 0, 1]
        ),
        split_grid(),
    ],
    ids=["118", "300", "shared buses", "islands"],
)
def test_it_matches_the_textbook_formula(grid):
    rng = np.random.default_rng(0)
    on = rng.uniform(0.1, 1, (3, len(grid.generators)))
    output = rng.uniform(-0.2, 1, (3, len(grid.renewables))).clip(0) * grid.renewables.capacity
    expected = [textbook(grid, *point) for point in zip(on, output, strict=True)]
    np.testing.assert_allclose(gscr(grid, on, output), expected, rtol=1e-8)


def test_gradients_match_finite_differences_also_at_an_idle_plant():
    on = torch.tensor([[0.9, 0.5, 0.2, 0.1, 0.7]], dtype=torch.float64, requires_grad=True)
    output = torch.tensor([[50.0, 0, 10, 80], [5, 30, 0, 0]], dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(lambda *point: gscr(GRID, *point), (on, output))


def test_night_is_infinite_and_no_unit_is_zero_with_zero_gradients():
    on = torch.tensor([[1.0] * 5, [0.0] * 5, [0.0] * 5, [1.0] * 5], requires_grad=True)
    output = torch.tensor([[0.0] * 4, [9.0] * 4, [0.0] * 4, [9.0] * 4], requires_grad=True)
    found = gscr(GRID, on, output)
    assert (found.dtype, found[:3].tolist()) == (torch.float32, [np.inf, 0, 0])
    found.sum().backward()
    assert not on.grad[:3].any()
    assert not output.grad[:3].any()
    assert (output.grad[3] < 0).all()


def test_an_island_without_a_unit_matters_only_when_it_is_fed():
    grid, on = split_grid(), np.array([1, 1, 1, 0, 1])
    assert gscr(grid, on, [30, 30, 1, 0]) == 0
    assert gscr(grid, on, [30, 30, 0, 0]) == pytest.approx(
        textbook(grid, np.ones(5), np.array([30, 30, 0, 0]))
    )
    assert gscr_cuts(grid, on, [30, 30, 1, 0], LIMIT).slack(on, [30, 30, 1, 0]).min() < 0


def test_shapes_broadcast():
    assert gscr(GRID, np.ones(5), np.ones(4)).shape == ()
    assert gscr(GRID, np.ones((3, 1, 5)), np.ones((2, 4))).shape == (3, 2)
    assert gscr(GRID, np.ones(5), np.ones((0, 4))).shape == (0,)


def test_cuts_keep_every_stable_point_and_remove_their_own():
    data = points()
    unstable = data.unstable(LIMIT)
    on, output = data.commitment[unstable][::20], data.renewable[unstable][::20]
    cuts = gscr_cuts(GRID, on, output, LIMIT)
    assert cuts.slack(data.commitment[~unstable], data.renewable[~unstable]).min() > -1e-9
    assert (cuts.slack(on, output).diagonal() < 0).all()
    on_boundary = output * data.gscr[unstable][::20, None] / LIMIT
    np.testing.assert_allclose(cuts.slack(on, on_boundary).diagonal(), 0, atol=1e-9)


@pytest.mark.parametrize(
    ("grid", "on", "output", "message"),
    [
        (GRID, np.ones(4), np.ones(4), r"commitment must have shape \(..., 5\)"),
        (GRID, np.ones(5), [1, 1, np.nan, 1], "renewable holds NaN"),
        (GRID, np.full(5, 2), np.ones(4), "between 0"),
        (GRID, np.ones((2, 5)), np.ones((3, 4)), "broadcast"),
        (load_grid("case9"), np.ones(3), np.ones(0), "needs a renewable plant"),
        (
            GRID.with_branches(reactance=-GRID.branches.reactance),
            np.ones(5),
            np.ones(4),
            "negative reactance",
        ),
    ],
)
def test_bad_input_is_named(grid, on, output, message):
    with pytest.raises(InputError, match=message):
        gscr(grid, on, output)


def test_masked_and_complex_numbers_are_refused():
    capacity = GRID.renewables.capacity
    with pytest.raises(InputError, match="NaN"):
        gscr(GRID, np.ones(5), np.ma.array(capacity, mask=[1, 0, 0, 0]))
    with pytest.raises(InputError, match="real"):
        gscr(GRID, np.ones(5), 1j * torch.tensor(capacity))
