"""A rank with a symmetry or a cone, where there is a closed form."""

import itertools

import cvxpy as cp
import jax
import numpy as np
import pytest

import jaxnear as jn
from tests.catalogue import Draw
from tests.checks import assert_differentiable
from tests.differences import assert_gradient, probe


def least_distance(A, rank, floor=-100, ceiling=100, trace=None):
    """Try every choice of eigenvalues to keep."""
    values, least = np.linalg.eigvalsh((A + A.conj().T) / 2), np.inf
    for kept in map(list, itertools.combinations(range(len(A)), rank)):
        x = cp.Variable(rank)
        conditions = [x >= floor, x <= ceiling] + ([] if trace is None else [cp.sum(x) == trace])
        inside = cp.Problem(cp.Minimize(cp.sum_squares(x - values[kept])), conditions).solve(cp.CLARABEL)
        least = min(least, inside + np.sum(np.delete(values, kept) ** 2))
    return np.sqrt(least + np.linalg.norm(A - A.conj().T) ** 2 / 4)


@pytest.mark.parametrize(
    ("other", "bounds", "complex"),
    [
        (jn.Symmetric(), {}, False),
        (jn.Hermitian(), {}, True),
        (jn.PSD(), {"floor": 0}, True),
        (jn.PSD() & jn.Trace(1.5), {"floor": 0, "trace": 1.5}, False),
        (jn.Trace(1.5) & jn.PSD(0, 0.9), {"floor": 0, "ceiling": 0.9, "trace": 1.5}, False),
    ],
    ids=str,
)
def test_the_best_eigenvalues_are_kept(other, bounds, complex):
    for seed in range(3):
        A = Draw(seed, complex)(5, 5)
        solution = jn.solve(A, jn.Rank(2) & other)
        X = np.asarray(solution.X)
        assert solution.converged and solution.steps == 0
        assert np.linalg.matrix_rank(X) <= 2 and (X.conj().T == X).all()
        assert np.linalg.norm(X - A) == pytest.approx(least_distance(A, 2, **bounds), rel=1e-7)


def test_a_complex_symmetric_x_keeps_its_rank_where_singular_values_tie():
    unitary = np.linalg.qr(Draw(0, True)(4, 4))[0]
    for values in ([3, 2, 1, 0.5], [3, 1, 1, 1]):
        A = (unitary * values) @ unitary.T
        X = np.asarray(jn.nearest(A, jn.Rank(2) & jn.Symmetric()))
        assert (X == X.T).all() and np.linalg.matrix_rank(X) == 2
        assert np.linalg.norm(X - A) == pytest.approx(np.linalg.norm(values[2:]))


@pytest.mark.parametrize("complex", [False, True])
def test_the_derivative_of_a_symmetric_truncation(complex):
    assert_differentiable(Draw(1, complex)(4, 4), jn.Rank(2) & jn.Symmetric(), {})


def test_the_derivative_in_a_trace_and_at_ties():
    def function(A, trace):
        return probe(jn.nearest(A, jn.Rank(2) & jn.PSD() & jn.Trace(trace)))

    both = jax.jit(jax.value_and_grad(lambda point: function(*point)))
    for A in (Draw(0)(4, 4) / 4, np.diag([2.0, 2.0, 0.0, 0.0])):
        assert_gradient(None, (A, 1.5), compiled=both)
    assert np.isnan(both((np.diag([1.5, 1.0, 1.0, 0.0]), np.asarray(1.5)))[1][0]).any()


def test_a_rank_that_restricts_nothing_or_everything():
    A = Draw(0)(3, 3)
    np.testing.assert_array_equal(jn.nearest(A, jn.Rank(3) & jn.Nonnegative()), np.maximum(A, 0))
    assert not jn.nearest(A, jn.Rank(0) & jn.Hankel()).any()
    assert np.linalg.matrix_rank(jn.nearest(A, jn.Rank(2) & jn.Rank(1))) == 1


def test_a_floor_or_a_trace_that_the_rank_cannot_meet():
    def status(floor, ceiling):
        return jn.solve(np.eye(5), jn.Rank(2) & jn.Trace(1.5) & jn.PSD(np.array(floor), ceiling)).status

    assert status(0.1, 0.9) == status(0.0, 0.7) == jn.Status.INFEASIBLE
    assert status(-0.1, 0.9) == jn.Status.INVALID_INPUT
