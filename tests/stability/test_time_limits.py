"""A time limit that comes before any solution still leaves a valid schedule."""

import numpy as np
import pytest

from lapso_torch.exact import MilpSettings, MilpStatus
from lapso_torch.exact.milp.settings import Clock
from lapso_torch.grid import assign_profiles, load_grid
from lapso_torch.operations import InitialState, UnitCommitment
from lapso_torch.stability import assessed_schedule, exact_schedule, fit_assessor, gscr
from tests.stability.cases import GRID, network, points, spring_hours

NO_TIME = MilpSettings(time_limit=1e-9)
DAY = spring_hours(10, 11, 12)
# The last unit has just stopped and must stay off for an hour, so not all can be on.
UC = UnitCommitment(GRID, min_times=True, initial=InitialState([1, 1, 1, 1, 0], hours=[9, 9, 9, 9, 1]))


@pytest.fixture(autouse=True)
def no_grace(monkeypatch):
    """A solve otherwise gets a millisecond, which may be enough on a fast machine."""
    monkeypatch.setattr(Clock, "share", lambda clock, share: clock.settings)


def assert_last_resort(schedule):
    assert schedule.report.status is MilpStatus.BEST_FOUND
    assert not schedule.report.gap < 0.01
    assert schedule.on.sum() == 14 and not schedule.on[0, 4]
    supply = (schedule.pg - schedule.dump).sum(1) + schedule.net_renewable.sum(1)
    np.testing.assert_allclose(supply, (schedule.load - schedule.shed).sum(1))
    assert schedule.report.objective == pytest.approx(schedule.cost)


def test_without_a_constraint():
    assert_last_resort(UC.solve(*DAY, NO_TIME))


def test_under_the_true_criterion():
    schedule = exact_schedule(UC, *DAY, 4.5, NO_TIME)
    assert_last_resort(schedule)
    assert gscr(GRID, schedule.on, schedule.net_renewable).min() >= 4.5
    assert schedule.curtail.any()


@pytest.mark.parametrize(("kind", "margin"), [("logistic", 1e-3), ("relu", 1e-3), ("relu", 150.0)])
def test_under_an_assessor(kind, margin):
    assessor = network() if kind == "relu" else fit_assessor(points(), 4.0, kind)
    schedule = assessed_schedule(UC, *DAY, assessor, NO_TIME, margin=margin)
    assert_last_resort(schedule)
    assert assessor.logits(schedule.on, schedule.net_renewable).max() <= -margin + 1e-5


def test_a_larger_day_still_gets_its_rounded_relaxation_and_a_bound():
    grid = load_grid("ieee39")
    uc, year = UnitCommitment(grid), assign_profiles(grid)
    day = year.renewable[2400:2424], year.load[2400:2424]
    for schedule in (uc.solve(*day, NO_TIME), exact_schedule(uc, *day, 3.5, NO_TIME)):
        assert schedule.report.gap < 0.5
        assert not schedule.on.all()
