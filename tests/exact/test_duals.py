import warnings

import cvxpy as cp
import numpy as np
import pytest

from lapso_torch.errors import InputError
from lapso_torch.exact import ConditionalWarning, FollowerError, MilpSettings, form_kkt, solve_bilevel

pytestmark = pytest.mark.filterwarnings("error::lapso_torch.exact.ConditionalWarning")
EXACT = MilpSettings(gap=1e-9)


def market(power=1.0, money=1.0):
    """A demand of 100 is met by the leader's offer, and by three units of 40 at prices of 10, 20 and 50."""
    offer, output = cp.Parameter(name="offer"), cp.Variable(3, name="output")
    balance = (cp.sum(output) + offer == 100 * power).set_label("balance")
    cost = output @ np.array([10, 20, 50]) * money / power
    return cp.Problem(cp.Minimize(cost), [balance, output >= 0, output <= 40 * power])


@pytest.mark.parametrize(("power", "money"), [(1, 1), (1e6, 1e-3), (1e-5, 1e4)])
def test_a_strategic_offer_equals_enumeration_in_any_units(power, money):
    kkt = form_kkt(market(power, money), {"offer": (0, 90 * power)}, duals=True)
    report = solve_bilevel(cp.Maximize(kkt.revenue()), [], kkt, EXACT)
    # The price steps down at offers of 20 and 60, so the candidates earn 20·50, 60·20 and 90·10.
    assert (report.status, report.assumption) == ("optimal", None)
    assert report.objective / money == pytest.approx(1200)
    assert kkt.parameters["offer"].value / power == pytest.approx(60)
    assert -kkt.dual("balance").value * power / money == pytest.approx(20)
    np.testing.assert_allclose(kkt.dual(-1).value * power / money, [10, 0, 0], atol=1e-6)


def test_at_a_step_the_leader_may_choose_any_price_between_the_two():
    kkt = form_kkt(market(), {"offer": (60, 60)}, duals=True)
    ends = [solve_bilevel(sense(-kkt.dual(0)), [], kkt).objective for sense in (cp.Minimize, cp.Maximize)]
    assert ends == pytest.approx([10, 20])


def test_a_price_without_a_bound_is_never_called_proved():
    # With an offer of −20 all units are at their limit, and every price from 50 up clears the market.
    assert form_kkt(market(), {"offer": (-20, 0)}).assumption is None
    with pytest.warns(ConditionalWarning):
        kkt = form_kkt(market(), {"offer": (-20, 0)}, duals=True)
    report = solve_bilevel(cp.Maximize(-kkt.dual(0)), [], kkt)
    assert report.status != "optimal" and report.objective > 1e4


@pytest.mark.parametrize("options", [{}, {"M": 1000}])
def test_of_opposite_limits_that_both_bind_only_one_has_a_multiplier(options):
    size, demand, output = (
        cp.Parameter(name="size"),
        cp.Parameter(name="demand"),
        cp.Variable(3, name="output"),
    )
    limits = [output >= 0, output <= cp.hstack([40, size, 100]), cp.sum(output) == demand]
    problem = cp.Problem(cp.Minimize(output @ [10, 20, 50]), limits)
    kkt = form_kkt(problem, {"size": (0, 0), "demand": (10, 90)}, duals=True, **options)
    for demanded, rents in ((30, [10, 0]), (70, [0, 30])):
        both = cp.hstack([kkt.dual(0)[1], kkt.dual(1)[1]])
        solve_bilevel(cp.Maximize(cp.sum(both)), [kkt.parameters["demand"] == demanded], kkt)
        np.testing.assert_allclose(both.value, rents, atol=1e-6)


def test_nodal_prices_on_a_congested_triangle_equal_the_closed_form():
    load, output, angle = (
        cp.Parameter(name="load"),
        cp.Variable(2, name="output"),
        cp.Variable(3, name="angle"),
    )
    balance = cp.hstack([output, -load]) == (3 * np.eye(3) - 1) @ angle
    line = angle[0] - angle[2] <= 40
    constraints = [balance, angle[2] == 0, line, output >= 0, output <= 200]
    kkt = form_kkt(cp.Problem(cp.Minimize(output @ [10, 30]), constraints), {"load": (10, 100)}, duals=True)
    # The line carries 2/3 of the cheap output and 1/3 of the other, so it binds from a load of 60. One more
    # MW of load then takes 2 MW more at 30 and 1 MW less at 10.
    report = solve_bilevel(cp.Minimize(kkt.parameters["load"]), [-kkt.dual(balance)[2] >= 50], kkt)
    assert (report.objective, report.assumption) == (pytest.approx(60), None)
    np.testing.assert_allclose(-kkt.dual(balance).value, [10, 30, 50], atol=1e-6)
    assert kkt.dual(line).value == pytest.approx(60)


def test_a_toll_is_raised_to_the_cost_of_the_detour():
    toll, flow = cp.Parameter(name="toll"), cp.Variable(3, name="flow")
    routes = [cp.sum(flow) == 10, flow >= 0, flow <= [1e12, 4, 20]]
    kkt = form_kkt(
        cp.Problem(cp.Minimize(toll * flow[0] + flow @ [1, 5, 9]), routes), {"toll": (0, 20)}, duals=True
    )
    report = solve_bilevel(cp.Maximize(kkt.revenue()), [], kkt)
    assert (report.objective, kkt.parameters["toll"].value) == pytest.approx((max(4 * 10, 8 * 6), 8))


def test_a_monopolist_against_a_quadratic_cost_offers_half_the_demand():
    pytest.importorskip("pyscipopt")
    offer, output = cp.Parameter(name="offer"), cp.Variable(name="output")
    problem = cp.Problem(cp.Minimize(cp.square(output)), [output + offer == 10, output >= -5])
    kkt = form_kkt(problem, {"offer": (0, 9)}, duals=True)
    report = solve_bilevel(cp.Maximize(kkt.revenue()), [], kkt, MilpSettings("scip", gap=1e-7))
    assert (report.objective, kkt.parameters["offer"].value) == pytest.approx((50, 5), rel=1e-3)


@pytest.mark.parametrize("seed", range(6))
def test_random_programs_give_cvxpys_duals(seed):
    random = np.random.default_rng(seed)
    x, free, p = cp.Variable((2, 2), name="x"), cp.Variable(name="free"), cp.Parameter(2, name="p")
    flat, rows = cp.vec(x, order="C"), random.normal(size=(5, 4))
    constraints = [
        rows[:2] @ flat <= 1.5 + random.uniform(-0.5, 0.5, (2, 2)) @ p,
        3 * free == rows[2] @ flat + p[1],
        0.1 * p[0] == rows[3] @ flat,
        x >= -2,
        2 * x <= 4,
    ]
    cost = rows[4] @ flat + (0.3 + p[0]) * free + (seed >= 3) * cp.sum_squares(x[0] - free)
    problem = cp.Problem(cp.Maximize(-cost) if seed % 2 else cp.Minimize(cost), constraints)
    points, expected = random.uniform(-1, 1, (3, 2)), []
    for p.value in points:
        problem.solve(solver="CLARABEL")
        expected.append([constraint.dual_value for constraint in constraints])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        kkt = form_kkt(problem, {"p": (points - 0.1, points + 0.1)}, samples=3, duals=True)
    duals = [kkt.dual(constraint) for constraint in constraints]
    solve_bilevel(cp.Maximize(sum(map(cp.sum, duals))), [kkt.parameters["p"] == points], kkt)
    for dual, values in zip(duals, zip(*expected, strict=True), strict=True):
        np.testing.assert_allclose(dual.value, values, atol=1e-4)


def test_a_price_that_a_leaking_binary_allows_is_caught():
    kkt = form_kkt(market(), {"offer": (30, 50)}, duals=True, M=1e5)
    optimum = [kkt.parameters["offer"] == 40, kkt.variables["output"] == [40, 20, 0]]
    problem = cp.Problem(cp.Maximize(-kkt.dual(0)), kkt.constraints + optimum)
    assert problem.solve("HIGHS", mip_feasibility_tolerance=1e-3, presolve="off") > 21
    with pytest.raises(FollowerError):
        kkt.check()


def test_misuse_is_named():
    problem, bounds = market(), {"offer": (0, 90)}
    kkt = form_kkt(problem, bounds, duals=True)
    for call, message in [
        (lambda: form_kkt(problem, bounds).dual(0), "duals=True"),
        (lambda: form_kkt(problem, bounds).revenue(), "duals=True"),
        (lambda: form_kkt(problem, bounds, duals=problem.constraints), "True or False"),
        (lambda: kkt.dual("balanse"), "Did you mean 'balance'"),
        (lambda: solve_bilevel(cp.Maximize(kkt.dual(0) * kkt.parameters["offer"]), [], kkt), "revenue"),
    ]:
        with pytest.raises(InputError, match=message):
            call()
