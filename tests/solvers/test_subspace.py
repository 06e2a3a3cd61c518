"""The direct methods for subspaces, against a dense Kronecker solve on hard data."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.linalg

import jaxnear as jn
from benchmarks.families import instance
from tests.catalogue import Draw, build
from tests.checks import assert_differentiable, assert_optimal
from tests.oracle import errors, objective


def dense_solution(A, constraint, B, C):
    """Solve in a basis of the null space of the set's defining equations. It is of least norm."""
    p, q = B.shape[1], len(C)
    units = np.eye(p * q).reshape(-1, p, q)
    equations = np.array([np.concatenate([np.ravel(e) for e in errors(constraint, E)]) for E in units]).T
    basis = scipy.linalg.null_space(equations)
    return (basis @ np.linalg.lstsq(np.kron(B, C.T) @ basis, A.ravel(), rcond=1e-12)[0]).reshape(p, q)


@pytest.mark.parametrize(
    "name", ["Symmetric", "Eigenvector", "SymmetricEigenvector", "Toeplitz", "Circulant"]
)
def test_forward_error_on_ill_conditioned_families(name):
    constraint = build(name, Draw(0), 12, 12)
    for family in ("square", "graded", "tall", "units"):
        A, B, C, _ = instance(name, family, 12, 0)
        expected = dense_solution(A, constraint, B, C)
        assert np.linalg.norm(jn.nearest(A, constraint, B=B, C=C) - expected) <= 1e-9 * np.linalg.norm(
            expected
        )


@pytest.mark.parametrize("name", ["Symmetric", "SkewSymmetric", "Toeplitz"])
def test_the_minimiser_is_of_least_norm(name):
    constraint = build(name, Draw(0), 6, 6)
    for seed, ranks in enumerate([(2, 3), (1, 6), (3, 1), (4, 4)]):
        draw = Draw(seed)
        A, B, C = draw(7, 7), draw(7, 6, rank=ranks[0]), draw(6, 7, rank=ranks[1])
        found = jn.nearest(A, constraint, B=B, C=C)
        np.testing.assert_allclose(
            found, dense_solution(A, constraint, B, C), atol=1e-4 if name == "Toeplitz" else 1e-10
        )


def test_toeplitz_survives_a_gram_matrix_that_is_singular_to_rounding():
    """A Gaussian blur has a condition number near 1e8, which the Gram matrix squares."""
    B = scipy.linalg.toeplitz(np.exp(-((np.arange(12) / 2.2) ** 2)))
    A = Draw(0)(12, 12)
    solution, best = jn.solve(A, jn.Toeplitz(), B=B, C=B), dense_solution(A, jn.Toeplitz(), B, B)
    assert solution.converged and solution.residual <= objective(best, A, B, B) + 1e-7 * np.linalg.norm(A)


def test_an_oblong_toeplitz_matrix_is_found_without_its_gram_matrix():
    draw = Draw(0)
    B, X = draw(5, 3), scipy.linalg.toeplitz(draw(3), draw(2000))
    np.testing.assert_allclose(jn.nearest(B @ X, jn.Toeplitz(), B=B), X, atol=1e-11)


@pytest.mark.parametrize("ranks", [(None, None), (2, 2)])
def test_product_takes_redundant_equations(ranks):
    draw = Draw(1)
    F, G = draw(4, 5, rank=2), draw(4, 3, rank=1)
    sides = {"B": draw(6, 5, rank=ranks[0]), "C": draw(4, 6, rank=ranks[1])}
    assert assert_optimal(draw(6, 6), jn.Product(F, G, F @ draw(5, 4) @ G), **sides).steps == 0


def test_product_with_one_side_of_the_equation_left_out():
    draw = Draw(2)
    F, G, sides = draw(2, 5), draw(4, 2), {"B": draw(6, 5, rank=4), "C": draw(4, 6)}
    assert_optimal(draw(6, 6), jn.Product(F, None, draw(2, 4)), **sides)
    assert_optimal(draw(6, 4), jn.Product(None, G, draw(5, 2)), B=sides["B"])


@pytest.mark.parametrize("small", [(1e-7, 0.5), (1e-4, 1e-3), (1e-6, 1e-6), (1e-10, 0.5), (1e-13, 0.5)])
def test_small_singular_values_cost_a_symmetric_fit_no_accuracy(small):
    """The first two pairs are within reach of the quick GSVD, and the others are not."""
    draw = Draw(0)
    U, V, W, Z = (np.linalg.qr(draw(8, 8))[0] for _ in range(4))
    B, C = (U * np.r_[small, np.ones(6)]) @ V, (W * np.linspace(1, 2, 8)) @ Z
    X = draw(8, 8)
    A, X = B @ (X + X.T) @ C, X + X.T
    for fit in (jn.nearest(A, jn.Symmetric(), B=B, C=C), jn.nearest(A.T, jn.Symmetric(), B=C.T, C=B.T)):
        assert np.linalg.norm(B @ fit @ C - A) <= 1e-14 * np.linalg.norm(A)
        assert np.linalg.norm(fit - X) <= 1e-14 / min(small) * np.linalg.norm(X)


def with_null_directions():
    """LAPACK's singular vectors can be 50ε out, which showed in one such problem in twenty."""
    draw, n = Draw(0), 8
    U, V, W, Z = (np.linalg.qr(draw(200, n, n))[0] for _ in range(4))
    values = np.geomspace(1, 0.1, n)
    return draw(200, n, n), (U * values) @ V, (W * np.where(np.arange(n) < 6, values, 0)) @ Z, W


@pytest.mark.parametrize("constraint", [jn.Symmetric(), jn.SkewSymmetric()], ids=repr)
def test_a_null_direction_is_never_taken_for_a_weak_one(constraint):
    (A, B, C, _), n = with_null_directions(), 8
    solution = jn.solve(A, constraint, B=B, C=C)
    basis = np.eye(n * n).reshape(-1, n, n)
    basis = basis + basis.mT * (1 if isinstance(constraint, jn.Symmetric) else -1)
    images = (B[:, None] @ basis @ C[:, None]).reshape(200, n * n, n * n).mT
    targets = A.reshape(200, n * n, 1)
    wanted = np.linalg.norm(images @ np.linalg.pinv(images, 1e-10) @ targets - targets, axis=(1, 2))
    assert solution.converged.all()
    np.testing.assert_allclose(solution.residual, wanted, rtol=1e-5)


def test_a_null_direction_does_not_spoil_a_semidefinite_infimum():
    """With C = W Σ Z, a PSD X can come arbitrarily near any X W whose leading block in W's basis is PSD."""
    A, B, C, W = with_null_directions()
    wanted = []
    for a, b, c, w in zip(A, B, C, W, strict=True):
        core, rest = cp.Variable((6, 6), PSD=True), cp.Variable((2, 6))
        fit = (b @ w) @ cp.vstack([core, rest]) @ (w.T @ c)[:6]
        wanted.append(cp.Problem(cp.Minimize(cp.sum_squares(a - fit))).solve(cp.CLARABEL) ** 0.5)
    np.testing.assert_allclose(jn.solve(A, jn.PSD(), B=B, C=C).residual, wanted, rtol=1e-5)


@pytest.mark.parametrize(("side", "is_complex"), [("B", False), ("C", True)])
def test_a_circulant_with_one_side_is_the_least_squares_fit_of_its_shifts(side, is_complex):
    """The second set of data has no constant component, so the minimiser is not unique."""
    A, given = Draw(0, complex=is_complex)(2, 7, 3)
    shifts = np.array([np.roll(np.eye(7), k, axis=0) for k in range(7)])
    for M in (given, given - given.mean(axis=0)):
        images = (shifts if side == "C" else shifts.mT) @ M
        wanted = np.tensordot(np.linalg.lstsq(images.reshape(7, -1).T, A.ravel(), 1e-12)[0], shifts, 1)
        data = {"A": A, "C": M} if side == "C" else {"A": A.T, "B": M.T}
        np.testing.assert_allclose(jn.nearest(constraint=jn.Circulant(), **data), wanted, atol=1e-12)
    assert_differentiable(A, jn.Circulant(), {"C": given, "ridge": 0.1})
