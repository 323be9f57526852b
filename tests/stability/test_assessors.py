import json

import cvxpy as cp
import numpy as np
import pytest
import torch
from scipy.special import expit

from lapso_torch.errors import InputError
from lapso_torch.stability import Assessor, StabilityData, enumerate_points, fit_assessor
from lapso_torch.stability.fitting import CONSTRAINED_MARGIN
from tests.stability.cases import GRID, LIMIT, STORED_NETWORK, network, points

COARSE = enumerate_points(GRID, levels=3)


def logits(assessor, data):
    return assessor.logits(data.commitment, data.renewable)


def test_the_papers_sizes():
    sizes = {(): 10, (1,): 12, (10,): 111, (10, 5): 161, (10, 10): 221, (30, 30): 1261}
    assert {hidden: Assessor(5, 4, hidden).parameter_count for hidden in sizes} == sizes


def test_logistic_regression_meets_the_likelihood_equations():
    residual = expit(
        logits(fit_assessor(COARSE, LIMIT, "logistic", weight_decay=0), COARSE)
    ) - COARSE.unstable(LIMIT)
    np.testing.assert_allclose(residual @ (COARSE.features + 1) / len(COARSE), 0, atol=1e-4)


def test_constrained_regression_matches_a_conic_solver_and_keeps_its_margin():
    unstable = COARSE.unstable(LIMIT)
    found = logits(fit_assessor(COARSE, LIMIT, "constrained_logistic", weight_decay=0), COARSE)
    logit = COARSE.features / COARSE.features.max(0) @ cp.Variable(9) + cp.Variable()
    problem = cp.Problem(
        cp.Minimize(cp.mean(cp.logistic(logit[~unstable]))), [logit[unstable] >= CONSTRAINED_MARGIN]
    )
    assert np.logaddexp(0, found[~unstable]).mean() == pytest.approx(problem.solve("CLARABEL"), rel=1e-4)
    assert found[unstable].min() == pytest.approx(CONSTRAINED_MARGIN)


@pytest.mark.parametrize("kind", ["relu", "input_convex"])
def test_networks_beat_the_regression_and_survive_saving(kind, tmp_path):
    state = torch.get_rng_state()
    fitted, linear = (
        fit_assessor(COARSE, LIMIT, kind, hidden=[8, 4], steps=300),
        fit_assessor(COARSE, LIMIT, "logistic"),
    )
    errors = [((logits(a, COARSE) > 0) != COARSE.unstable(LIMIT)).mean() for a in (fitted, linear)]
    assert errors[0] < errors[1] / 2
    assert fitted.is_convex == (kind == "input_convex")
    fitted.save(tmp_path / "a.json")
    np.testing.assert_array_equal(logits(Assessor.load(tmp_path / "a.json"), COARSE), logits(fitted, COARSE))
    assert torch.equal(state, torch.get_rng_state())
    with pytest.raises(InputError, match="already exists"):
        fitted.save(tmp_path / "a.json")


def test_an_input_that_never_varies_gets_no_weight():
    data = StabilityData.at(GRID, [0, 1, 0, 0, 0], COARSE.renewable[:81])
    assert not fit_assessor(data, LIMIT, "logistic").input_weights()[0][:, :5].any()


def test_a_version_1_file_still_judges_as_it_did():
    assert ((logits(network(), points()) > 0) == points().unstable(2.55)).mean() > 0.99


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"version": 2}, "Upgrade"),
        ({"format": "lapso-torch grid"}, "its format is"),
        ({"hidden": [10, 9]}, "size mismatch"),
        ({"hidden": [10**6, 10**6]}, "at most"),
        ({"weights": {"layers.0.bias": [float("nan")]}}, "NaN"),
    ],
)
def test_a_bad_file_is_refused(change, message, tmp_path):
    (tmp_path / "a.json").write_text(json.dumps(json.loads(STORED_NETWORK.read_text()) | change))
    with pytest.raises(InputError, match=message):
        Assessor.load(tmp_path / "a.json")


def test_bad_requests_are_named():
    for arguments, message in [
        ((LIMIT, "icnn"), "Unknown kind"),
        ((LIMIT, "logistic"), "no hidden layers"),
        ((0.01, "relu"), "no boundary"),
        ((-1, "relu"), "positive"),
    ]:
        with pytest.raises(InputError, match=message):
            fit_assessor(COARSE, *arguments, hidden=[3])


def test_nan_is_not_judged_stable():
    with pytest.raises(InputError, match="NaN"):
        Assessor(5, 4).logits(np.ones(5), [1, 2, np.nan, 4])


def test_an_assessor_can_be_fitted_in_inference_mode():
    with torch.inference_mode():
        inside = fit_assessor(COARSE, LIMIT, "logistic")
    np.testing.assert_allclose(
        logits(inside, COARSE), logits(fit_assessor(COARSE, LIMIT, "logistic"), COARSE)
    )
