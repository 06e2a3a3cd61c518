"""The nearest correlation matrix and the nearest doubly stochastic matrix."""

import jax
import numpy as np
import pytest

import jaxnear as jn
from tests.catalogue import Draw
from tests.differences import assert_gradient, probe
from tests.oracle import violation

SETS = [jn.Correlation(), jn.DoublyStochastic()]


def test_the_example_of_higham():
    """Higham, Computing the nearest correlation matrix, IMA J. Numer. Anal. 22 (2002), section 4."""
    A = 2 * np.eye(4) - np.eye(4, k=1) - np.eye(4, k=-1)
    solution = jn.solve(A, jn.Correlation())
    np.testing.assert_allclose(solution.X[0], [1, -0.8084, 0.1916, 0.1068], atol=5e-5)
    assert solution.residual == pytest.approx(2.13, abs=5e-3)


@pytest.mark.parametrize("constraint", SETS, ids=repr)
def test_agrees_with_the_published_iteration_in_few_steps(constraint):
    A = Draw(0)(40, 40) / 4
    solution = jn.solve(A, constraint)
    assert solution.steps <= 10 and violation(constraint, solution.X) <= 1e-14
    np.testing.assert_allclose(solution.X, jn.nearest(A, constraint, method="dykstra", tol=1e-11), atol=1e-8)
    assert_gradient(lambda A: probe(jn.nearest(A, constraint, tol=1e-13)), A)


@pytest.mark.slow
@pytest.mark.parametrize("constraint", SETS, ids=repr)
@pytest.mark.parametrize("n", [4, 8, 14])
def test_float32_converges_at_every_scale(float32, constraint, n):
    draw = Draw(n)
    A = draw(2000, n, n) * np.geomspace(1e-3, 1e3, 2000)[:, None, None]
    solution = jn.solve(A, constraint, max_steps=300)
    assert solution.converged.all()
    assert max(violation(constraint, X) for X in np.asarray(solution.X)[::20]) <= 1e-5


def test_a_loss_that_the_constraint_fixes_has_zero_gradient():
    gradient = jax.grad(lambda A: jn.nearest(A, jn.DoublyStochastic()).sum() / 3)(Draw(0)(6, 6))
    np.testing.assert_allclose(gradient, 0, atol=1e-14)


@pytest.mark.parametrize("is_complex", [False, True])
@pytest.mark.parametrize(("scale", "least", "most"), [(0.25, 9, 14), (0.8, 7, 8), (5, 1, 6)])
def test_the_gradient_is_right_whichever_half_of_the_spectrum_is_kept(scale, least, most, is_complex):
    A = scale * Draw(0, complex=is_complex)(15, 15)
    solution = jn.solve(A, jn.Correlation())
    assert least <= np.linalg.matrix_rank(solution.X, 1e-8) <= most and solution.steps <= 10
    assert_gradient(lambda A: probe(jn.nearest(A, jn.Correlation(), tol=1e-13)), A)


def _by_admm(A, weights, fixed, values, steps):
    """Return the nearest semidefinite matrix with some entries fixed, by the textbook iteration."""
    X, U = A, np.zeros_like(A)
    for _ in range(steps):
        Y = np.where(fixed, values, (weights**2 * A + X - U) / (weights**2 + 1))
        eigenvalues, V = np.linalg.eigh(Y + U)
        X = (V * np.maximum(eigenvalues, 0)) @ V.T
        U = U + Y - X
    return X


def test_weights_and_a_fixed_block_take_few_steps():
    n, rng = 24, np.random.default_rng(0)
    A, history, rows = Draw(0)(n, n) / 4, rng.uniform(0.1, 1, n), rng.uniform(0.5, 2, n)
    A, block = A + A.T, np.maximum.outer(np.arange(n), np.arange(n)) < 5
    values = 0.3 + 0.7 * np.eye(n)
    constraint = jn.Correlation() & jn.FixedEntries(block, values)
    for weights in np.sqrt(np.minimum.outer(history, history)), np.outer(rows, rows):
        solution = jn.solve(A, constraint, weights=weights, max_steps=100)
        assert solution.converged and solution.steps <= 10
        expected = _by_admm(A, weights, block | np.eye(n, dtype=bool), values, 1000)
        np.testing.assert_allclose(solution.X, expected, atol=1e-8)
    assert jn.solve(A, constraint, weights=weights, max_steps=3).steps == 3
    empty = jn.Correlation() & jn.FixedEntries(block, 1.5 * np.eye(n) - 0.5)
    assert jn.solve(A, empty, weights=weights, max_steps=100).status == jn.Status.INFEASIBLE


def test_a_large_answer_keeps_nothing_of_single_precision():
    n = 256
    for scale in 0.04, 0.1:  # most eigenvalues are kept, and then fewer than half
        A = scale * Draw(0)(n, n)
        A = A + A.T
        solution = jn.solve(A, jn.Correlation())
        assert solution.converged and solution.steps <= 5
        # At the minimiser, X − A off the diagonal is a semidefinite matrix that annihilates X.
        X = np.asarray(solution.X)
        multiplier = X - A - np.diag(np.sum(X * (X - A), axis=1))
        assert np.abs(multiplier @ X).max() <= 1e-8 and np.linalg.eigvalsh(multiplier)[0] >= -1e-8
        assert violation(jn.Correlation(), X) <= 1e-13
