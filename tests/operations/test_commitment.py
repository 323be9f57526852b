import itertools

import cvxpy as cp
import numpy as np
import pytest
from scipy.optimize import linprog

from lapso_torch.errors import InputError
from lapso_torch.exact import MilpError, MilpSettings, MilpStatus, solve_milp
from lapso_torch.grid import load_grid
from lapso_torch.operations import Dispatch, InitialState, UnitCommitment

EXACT = MilpSettings(gap=0)
GRID = load_grid("ieee14")
PAIR = GRID.with_generators(in_service=[1, 1, 0, 0, 0])  # small enough to enumerate


def day(total_load, solar_share=0.0):
    load = np.outer(total_load, GRID.loads.demand / GRID.loads.demand.sum())
    return np.outer(np.broadcast_to(solar_share, len(load)), GRID.renewables.capacity), load


def runs_are_long_enough(history, up, down):
    runs = [(state, len(list(hours))) for state, hours in itertools.groupby(history)]
    return all(length >= (up if state else down) for state, length in runs[:-1])


def cost_of(on, total_load, state, reserve):
    """One commitment of PAIR on a copper plate, as an LP in [pg, dump, shed] written without the library."""
    units, hours = PAIR.generators.columns(), len(on)
    units = {name: column[:2] for name, column in units.items()}
    before = np.vstack([state.on[:2], on[:-1]])
    step = np.kron(np.eye(hours) - np.eye(hours, k=-1), np.eye(2))
    rise = np.where(before, units["ramp_up"], units["startup_ramp"]).ravel()
    fall = np.where(on, units["ramp_down"], units["shutdown_ramp"]).ravel()
    first = np.zeros(2 * hours)
    if state.output is None:
        rise[:2] = fall[:2] = 1e6
    else:
        first[:2] = state.output[:2]
    total, none = np.kron(np.eye(hours), np.ones(2)), np.zeros((2 * hours, 3 * hours))
    rows = np.block([[step, none], [-step, none], [total, none[:hours]]])
    result = linprog(
        [*np.tile(units["c1"], hours), *[1300] * 2 * hours, *[100] * hours],
        rows,
        [*(rise + first), *(fall - first), *(on @ units["pmax"] - reserve * np.array(total_load))],
        np.hstack([total, -total, np.eye(hours)]),
        total_load,
        [*zip((on * units["pmin"]).flat, (on * units["pmax"]).flat, strict=True), *[(0, None)] * 3 * hours],
    )
    switching = on @ units["no_load"] + (on > before) @ units["startup"] + (on < before) @ units["shutdown"]
    return result.fun + switching.sum() if result.success else np.inf


@pytest.mark.parametrize(
    ("state", "reserve", "min_times"),
    [
        (InitialState([1, 1, 0, 0, 0]), 0, False),
        (InitialState([1, 1, 0, 0, 0]), 0, True),
        (InitialState([1, 1, 0, 0, 0]), 0.3, False),
        (InitialState([1, 0, 0, 0, 0], output=[130, 0, 0, 0, 0]), 0, False),
        (InitialState([1, 0, 0, 0, 0], hours=[1, 1, 1, 1, 1]), 0, True),
    ],
)
def test_the_cost_is_the_least_over_all_commitments(state, reserve, min_times):
    total_load = [125, 20, 120, 110]
    held = [9, 9] if state.hours is None else state.hours
    costs = []
    for hourly in itertools.product([(0, 1), (1, 0), (1, 1)], repeat=len(total_load)):
        on = np.array(hourly)
        histories = [[state.on[unit]] * held[unit] + list(on[:, unit]) for unit in range(2)]
        if not min_times or all(runs_are_long_enough(history, 3, 2) for history in histories):
            costs.append(cost_of(on, total_load, state, reserve))
    uc = UnitCommitment(PAIR, line_limits=False, reserve=reserve, min_times=min_times, initial=state)
    schedule = uc.solve(*day(total_load), EXACT)
    assert schedule.cost == pytest.approx(min(costs))
    assert not schedule.on[:, 2:].any()


def test_with_line_limits_it_is_dispatch_plus_commitment_costs():
    renewable, load = day([300, 380, 470], [0.1, 0.9, 0.3])
    schedule = UnitCommitment(GRID).solve(renewable, load, EXACT)
    plan = Dispatch(GRID, schedule.on, horizon=3, backend="highs")(renewable=renewable, load=load)
    assert schedule.cost == pytest.approx(float(plan.objective) + schedule.commitment_cost)
    assert (schedule.report.status, schedule.report.binaries) == (MilpStatus.OPTIMAL, 45)


def test_one_unit_stays_on_with_nothing_to_serve():
    schedule = UnitCommitment(GRID).solve(*day([0]), EXACT)
    np.testing.assert_array_equal(schedule.on, [[0, 0, 1, 0, 0]])  # the least minimum output to dump


def test_realized_cost_adds_redispatch_to_fuel_and_commitment():
    uc = UnitCommitment(GRID, line_limits=False)
    renewable, load = day([150, 150], 0.3)
    schedule = uc.solve(renewable, load, EXACT)
    np.testing.assert_array_equal(schedule.on, [[0, 1, 0, 0, 0]] * 2)
    assert uc.realized_cost(schedule, renewable) == pytest.approx(schedule.cost)
    # 4 MW less sun in each of two hours: fuel at 1 and upward redispatch at 20.
    assert uc.realized_cost(schedule, renewable - 1) == pytest.approx(schedule.cost + 8 * 21)


def test_a_limit_returns_the_best_schedule_found_marked_as_such():
    settings = MilpSettings(gap=0, options={"mip_max_improving_sols": 1})
    schedule = UnitCommitment(GRID).solve(*day([200, 330, 420, 260, 390, 200], 0.5), settings)
    assert schedule.report.status is MilpStatus.BEST_FOUND
    assert schedule.report.gap > 0
    supplied = (schedule.pg - schedule.dump).sum(1) + schedule.net_renewable.sum(1)
    np.testing.assert_allclose(supplied, (schedule.load - schedule.shed).sum(1), atol=1e-5)


def test_grids_without_plants_and_with_curved_costs():
    piecewise = load_grid("case30pwl")
    load = piecewise.loads.demand * np.array([[0.4], [0.5]])
    schedule = UnitCommitment(piecewise).solve(None, load, EXACT)
    assert UnitCommitment(piecewise).realized_cost(schedule, None) == pytest.approx(schedule.cost)

    quadratic = load_grid("case9")
    uc, load = UnitCommitment(quadratic), quadratic.loads.demand[None]
    with pytest.raises(InputError, match="solver='scip'"):
        uc.solve(None, load)
    pytest.importorskip("pyscipopt")
    assert uc.solve(None, load, MilpSettings("scip")).cost == pytest.approx(5216.03, rel=1e-4)  # its DC OPF


def test_bad_input_is_named():
    renewable, load = day([200, 200])
    for arguments, message in [
        ((renewable[:1], load), r"renewable must have shape \(2, 4\)"),
        ((renewable, load[0]), "load must have shape"),
        ((renewable * np.nan, load), r"renewable\[0, 0\] is nan"),
        ((renewable, -load), r"load\[0, 0\]"),
    ]:
        with pytest.raises(InputError, match=message):
            UnitCommitment(GRID).solve(*arguments)
    with pytest.raises(InputError, match=r"initial.output\[0\] is 500"):
        UnitCommitment(GRID, initial=InitialState([1] * 5, output=[500, 20, 20, 20, 20]))
    with pytest.raises(InputError, match="share of load"):
        UnitCommitment(GRID, reserve=10)
    with pytest.raises(MilpError, match="Lower the reserve"):
        UnitCommitment(PAIR, reserve=1).solve(*day([400]))


def test_the_day_may_be_given_as_parameters():
    uc, (renewable, load) = UnitCommitment(GRID, reserve=0.1), day([200, 330], 0.5)
    problem = uc.formulate(
        cp.Parameter(renewable.shape, value=renewable), cp.Parameter(load.shape, value=load)
    )
    assert problem.problem.is_dpp()
    schedule = problem.schedule(solve_milp(problem.problem, EXACT))
    assert schedule.cost == pytest.approx(uc.solve(renewable, load, EXACT).cost)
    np.testing.assert_array_equal(schedule.load, load)


def test_a_masked_value_is_not_taken_for_the_number_beneath_it(ieee14):
    renewable = np.ma.array([ieee14.renewables.capacity], mask=[[0, 1, 0, 0]])
    with pytest.raises(InputError, match=r"renewable\[0, 1\] is nan"):
        UnitCommitment(ieee14).solve(renewable, [ieee14.loads.demand])
