import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import splu, spsolve_triangular

import lapso_torch as lt
from lapso_torch.program.extract import standard_form
from lapso_torch.program.parallel import merge_parallel_columns
from lapso_torch.program.presolve import presolve
from lapso_torch.program.scaling import equilibrate, scaled
from lapso_torch.program.sparse import with_int32_indices
from lapso_torch.program.tape import Tape


def test_bus_angles_are_eliminated_into_the_transfer_matrix():
    grid = lt.load_grid("ieee14")
    reduced = presolve(standard_form(lt.Dispatch(grid).problem))
    # Generation, dump, shedding and curtailment remain, under one balance.
    assert reduced.matrix.shape[1] == 5 + 5 + 11 + 4
    assert np.count_nonzero(reduced.tie_direction) == 1
    assert reduced.matrix.shape[0] <= 1 + 20 + 5


def test_bounded_flow_variables_are_eliminated_too():
    flow, x = cp.Variable(3), cp.Variable(2)
    rows = np.array([[1.0, 2], [3, -1], [1, 1]])
    constraints = [flow == rows @ x, flow <= 4, flow >= -4, x >= 0]
    reduced = presolve(standard_form(cp.Problem(cp.Minimize(-cp.sum(x)), constraints)))
    assert reduced.matrix.shape == (3, 2)
    assert not reduced.tie_direction.any()


@pytest.mark.parametrize("transposed", [False, True])
def test_a_taped_solve_equals_the_dense_one(transposed):
    rng = np.random.default_rng(0)
    matrix = rng.normal(size=(9, 9)) * (rng.random((9, 9)) < 0.4) + np.eye(9)[rng.permutation(9)]
    tape, rhs = Tape(40), rng.normal(size=9)
    result = tape.solve(splu(sp.csc_array(matrix)), tape.inputs(9), transposed=transposed)
    system = sp.csr_array(sp.eye_array(tape.size) - tape.matrix())
    slots = spsolve_triangular(with_int32_indices(system), np.pad(rhs, (0, tape.size - 9)))
    np.testing.assert_allclose(
        result[:, : tape.size] @ slots, np.linalg.solve(matrix.T if transposed else matrix, rhs)
    )


def test_the_columns_of_one_bus_are_summed_once():
    rng = np.random.default_rng(0)
    by_bus = rng.normal(size=(30, 20)) * (rng.random((30, 20)) < 0.9)
    matrix = sp.csr_array(
        np.vstack([by_bus[:, rng.integers(0, 20, 70)] * rng.normal(size=70), np.eye(70)[:5]])
    )
    inner, outer = merge_parallel_columns(matrix)
    assert 0 < inner.nnz + outer.nnz < matrix.nnz / 2
    for change in (lambda m: m, abs):  # the check sums the terms' sizes the same way
        whole = change(outer) @ sp.vstack([sp.eye_array(70), change(inner)])
        np.testing.assert_allclose(whole.toarray(), change(matrix).toarray(), rtol=1e-13)


def test_scaling_undoes_a_change_of_units():
    rng = np.random.default_rng(0)
    matrix = sp.csr_array(
        10 ** rng.uniform(-6, 6, (8, 1)) * rng.uniform(1, 2, (8, 5)) * 10 ** rng.uniform(-6, 6, 5)
    )
    entries = scaled(matrix, *equilibrate(matrix)).data
    assert 1 / 4 < entries.min() < entries.max() < 4


def test_generators_that_cost_nothing_do_not_displace_the_angles():
    grid = lt.load_grid("ieee14").with_generators(c1=[0, 0, 0, 4, 5])
    reduced = presolve(standard_form(lt.Dispatch(grid).problem))
    assert reduced.matrix.shape[1] == 5 + 5 + 11 + 4
    assert np.count_nonzero(reduced.tie_direction) == 1
