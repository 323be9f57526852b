import cvxpy as cp
import numpy as np
import pytest

from lapso_torch.errors import InputError
from lapso_torch.program.extract import standard_form
from lapso_torch.program.form import OutsideStandardForm


def test_the_form_evaluates_as_the_stated_problem_does():
    rng = np.random.default_rng(0)
    X, y = cp.Variable((2, 3), name="X"), cp.Variable(name="y")
    W, v = cp.Parameter((2, 3), name="W"), cp.Parameter(3, name="v")
    weights = rng.normal(size=(4, 2))
    constraints = [weights @ X <= 2 + cp.vstack([v] * 4), X + y == 3 * W, X[0] >= v]
    problem = cp.Problem(
        cp.Minimize(cp.sum(cp.multiply(W, X)) + cp.sum_squares(X) + 2 * y + v[1] + 7), constraints
    )
    form = standard_form(problem)
    x, t = np.zeros(form.n_variables), np.ones(form.n_parameters + 1)
    for leaves, blocks, flat in (
        ((X, y), form.signature.variables, x),
        ((W, v), form.signature.parameters, t),
    ):
        for leaf in leaves:
            leaf.value = rng.normal(size=leaf.shape)
            assert blocks[leaf.name()].shape == leaf.shape
            flat[blocks[leaf.name()].span] = np.ravel(leaf.value)

    assert x @ form.hessian @ x / 2 + (form.cost @ t) @ x + form.offset @ t == pytest.approx(
        problem.objective.value
    )
    excess = form.matrix @ x - form.rhs @ t
    for constraint, block in zip(constraints, form.signature.constraints, strict=True):
        np.testing.assert_allclose(excess[block.span].reshape(block.shape), constraint.expr.value, atol=1e-12)
    assert form.equalities == 6


def test_the_problem_and_its_values_are_left_alone():
    x, p = cp.Variable(name="x"), cp.Parameter(name="p", value=2.0)
    problem = cp.Problem(cp.Minimize(x), [x >= p])
    standard_form(problem)
    assert (p.value, x.value, len(problem.constraints)) == (2.0, None, 1)


def _problems():
    x, p = cp.Variable(2, name="x"), cp.Parameter(2, name="p", value=[1.0, 2.0])
    weight = cp.Parameter(name="weight", nonneg=True)
    return {
        "cone": (cp.Problem(cp.Minimize(p @ x), [cp.norm(x) <= 1]), OutsideStandardForm, "cone"),
        "matrix": (cp.Problem(cp.Minimize(cp.sum(x)), [p @ x >= 1]), OutsideStandardForm, "multiplies"),
        "hessian": (cp.Problem(cp.Minimize(weight * cp.sum_squares(x))), OutsideStandardForm, "quadratic"),
        "integer": (cp.Problem(cp.Minimize(p @ cp.Variable(2, boolean=True))), InputError, "integer"),
        "concave": (cp.Problem(cp.Maximize(cp.sum_squares(x))), InputError, "not convex"),
        "product": (cp.Problem(cp.Minimize(cp.sum(x)), [x >= weight * p]), InputError, "DPP"),
        # cvxpy would silently keep the value that p has now.
        "square": (cp.Problem(cp.Minimize(cp.sum(cp.square(x) + cp.square(p)))), InputError, "DPP"),
        "namesakes": (cp.Problem(cp.Minimize(cp.sum(x + cp.Variable(2, name="x")))), InputError, "named 'x'"),
        "nan": (cp.Problem(cp.Minimize(cp.sum(x)), [x >= np.array([0, np.nan])]), InputError, "NaN"),
        "no problem": ("minimize x", InputError, "cvxpy.Problem"),
    }


@pytest.mark.parametrize("name", _problems())
def test_what_has_no_standard_form_is_refused_by_its_cause(name):
    problem, error, cause = _problems()[name]
    with pytest.raises(error, match=cause):
        standard_form(problem)


@pytest.mark.parametrize("flipped", [False, True])
def test_prices_that_mix_parameters_keep_every_term(flipped):
    x, p, mixing = cp.Variable(3, name="x"), cp.Parameter(2, name="p"), np.arange(1.0, 7).reshape(3, 2)
    price = mixing @ p + 1
    form = standard_form(cp.Problem(cp.Minimize(x @ price if flipped else price @ x), [x >= 0]))
    np.testing.assert_array_equal(form.cost.toarray(), np.c_[mixing, np.ones(3)])
