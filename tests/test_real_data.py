"""Inputs that are not Gaussian, with right values from algebra or SciPy."""

import jax
import numpy as np
import pytest
import scipy.linalg
import scipy.optimize
from numpy.linalg import norm

import jaxnear as jn
from benchmarks import census


def error(X, wanted):
    return norm(np.asarray(X, float) - wanted) / norm(wanted)


@pytest.mark.parametrize(("dtype", "ridge"), [(np.float32, 3e-6), (np.float64, 1e-13)])
def test_a_small_ridge_chooses_among_exact_fits(dtype, ridge):
    B = np.array([[3, 1, 2]], dtype)
    X, pullback = jax.vjp(lambda A: jn.nearest(A, jn.Nonnegative(), B=B, ridge=ridge), np.array([[7]], dtype))
    assert error(X, B.T / 2) <= 1e-2
    assert pullback(np.array([[1], [0], [0]], dtype))[0][0, 0] == pytest.approx(3 / 14, rel=3e-2)


@pytest.mark.parametrize("name", ["Toeplitz", "Hankel", "Circulant"])
def test_a_structure_is_recovered_through_monomials(float32, name):
    B = np.vander(np.arange(14.0), 6, increasing=True)
    X = getattr(scipy.linalg, name.lower())([2.0, -1, 3, 1, 0, -2])
    assert error(jn.nearest(B @ X, getattr(jn, name)(), B=B), X) <= 1e-2


def test_more_rows_do_not_hide_a_weak_direction(float32):
    rng = np.random.default_rng(0)
    B = np.float32(np.c_[np.ones(20_000), 1 + 2e-5 * rng.normal(size=20_000)])
    A = np.float32(5e4 * (np.float64(B[:, 1:]) - 1) + 0.1 * rng.normal(size=(20_000, 1)))
    wanted = np.linalg.lstsq(np.float64(B), np.float64(A))[0]
    assert error(jn.nearest(A, jn.Unconstrained(), B=B), wanted) <= 2e-2


def test_a_far_correlation_matrix_is_right_or_flagged(float32):
    """Far along a matrix of signs, the nearest correlation matrix is that matrix."""
    rng = np.random.default_rng(0)
    signs = rng.choice([-1.0, 1.0], (60, 8, 1))
    wanted = signs * signs.mT
    A = np.geomspace(1e2, 1e7, 60)[:, None, None] * (wanted + 0.3 * rng.normal(size=wanted.shape))
    solution = jn.solve(A, jn.Correlation())
    assert solution.converged.mean() >= 0.9
    assert np.abs(solution.X - wanted)[solution.converged].max() <= 5e-3


def test_a_correlation_matrix_with_one_huge_eigenvalue_stops_promptly(float32):
    groups = np.arange(400) % 20
    between = np.random.default_rng(0).uniform(0.4, 0.7, (20, 20))
    A = ((between + between.T) / 2)[groups][:, groups]
    np.fill_diagonal(A, 1)
    solution = jn.solve(np.float32(A), jn.Correlation(), tol=3e-7)
    assert np.linalg.eigvalsh(A)[0] < -1 and solution.converged and solution.steps <= 8


@pytest.mark.slow
@pytest.mark.parametrize(("dtype", "decades", "share"), [("f", 2, 1), ("f", 6, 0.1), ("d", 6, 0.75)])
def test_a_floor_lets_cholesky_succeed_and_keeps_fixed_variances(dtype, decades, share):
    """The deviations span so many decades, and at least this share of the solves converges."""
    rng = np.random.default_rng(0)
    noise = np.triu(rng.uniform(-0.7, 0.7, (12, 9, 9)), 1)
    deviations = np.logspace(-decades / 2, decades / 2, 9)
    A = ((np.eye(9) + noise + noise.mT) * np.outer(deviations, deviations)).astype(dtype)
    solution = jn.solve(A, jn.PSD(1e-9) & jn.FixedEntries(np.eye(9, dtype=bool), A[0]), max_steps=1000)
    assert solution.converged.mean() >= share
    for X in np.asarray(solution.X)[solution.converged]:
        assert (np.diag(X) == np.diag(A[0])).all() and np.isfinite(jax.numpy.linalg.cholesky(X)).all()


def test_a_floor_holds_in_an_intersection_with_a_structure(float32):
    lags = 500 * (np.cos(0.4 * np.arange(40)) + 0.1 * np.random.default_rng(0).normal(size=40))
    X = np.asarray(jn.nearest(scipy.linalg.toeplitz(lags), jn.PSD(1e-4) & jn.Toeplitz()))
    assert (X[1:, 1:] == X[:-1, :-1]).all() and np.isfinite(jax.numpy.linalg.cholesky(X)).all()


@pytest.mark.parametrize(
    ("layout", "seed", "index"),
    [
        pytest.param("psd_two_sided", 0, 30, id="noise in a normal cancels it"),
        pytest.param("psd_two_sided", 1, 30, id="a huge X makes any fit exact"),
        pytest.param("nonnegative_wide_ridge", 1, 32, id="a ridge is below ε²"),
        pytest.param("ball", 0, 20, id="a column is below ε"),
        pytest.param("markov_two_sided", 1, 32, id="a direction is weak in both B and C"),
    ],
)
def test_a_gradient_that_is_lost_in_rounding_proves_nothing(float32, layout, seed, index):
    arguments, reference = census.single(layout, "float32", seed, index)
    solution = jn.solve(**arguments)
    assert not solution.converged or norm(solution.X - reference.X) <= max(
        0.05 * norm(reference.X), 30 * reference.movement
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("layout", "seed", "index"),
    [
        pytest.param("psd_weights", 0, 28, id="light entries hide the error of heavy ones"),
        pytest.param("unconstrained_wide_ridge", 2, 7, id="only a ridge leaves a misfit"),
        pytest.param("nonnegative_wide", 2, 22, id="an exact fit is reached at a vertex"),
        pytest.param("nonnegative_weights", 2, 25, id="one entry is near its kink"),
        pytest.param("nonnegative_weights_ridge", 2, 35, id="a flat direction decides the face"),
    ],
)
def test_a_gradient_is_right_or_nan(float32, layout, seed, index):
    verdict = census.run_problem(layout, "float32", seed, index)
    assert verdict.converged and (verdict.gradient_judged or verdict.gradient_nan)
    assert verdict.faults == verdict.gradient_faults == []


def test_a_large_fit_is_verified_where_only_its_bounds_make_it_well_conditioned():
    """There are too many unknowns to pivot, and κ(B) κ(C) is about 1e10."""
    rng = np.random.default_rng(0)
    B, C = (np.cumsum(np.cumsum(rng.normal(size=(34, 29)), 1), 1) + 50 for _ in range(2))
    A = B @ np.maximum(rng.normal(size=(29, 29)), 0) @ C.T
    A += 0.01 * A.std() * rng.normal(size=A.shape)
    K, H = np.kron(B, C), rng.normal(size=(29, 29))
    wanted = scipy.optimize.nnls(K, A.ravel(), maxiter=100_000)[0]
    X, pullback = jax.vjp(lambda A: jn.nearest(A, jn.Nonnegative(), B=B, C=C.T), A)
    assert error(X.ravel(), wanted) <= 1e-6
    assert error(pullback(H)[0].ravel(), np.linalg.pinv(K[:, wanted > 0]).T @ H.ravel()[wanted > 0]) <= 2e-3


def test_a_nearly_singular_fixed_block_is_no_reason_to_flag():
    rng = np.random.default_rng(0)
    block = np.zeros((24, 24), bool)
    block[:6, :6] = True
    for _ in range(4):
        data = rng.normal(size=(24, 3)) @ rng.normal(size=(3, 200)) + 0.04 * rng.normal(size=(24, 200))
        noise = np.triu(0.02 * rng.normal(size=(24, 24)), 1) * ~block
        A = np.corrcoef(data) + noise + noise.T
        A = np.where(np.eye(24), 1, (A + A.T) / 2)
        X = np.asarray(jn.nearest(A, jn.Correlation() & jn.FixedEntries(block, A)))
        assert (X == A)[block].all() and np.linalg.eigvalsh(X)[0] >= -1e-7


def test_variances_that_float32_cannot_see_make_the_gradient_nan():
    noise = np.triu(np.random.default_rng(0).uniform(-0.8, 0.8, (6, 6)), 1)
    gradient = jax.grad(lambda A: jn.nearest(A, jn.PSD())[0, 1])
    for decades, is_visible in ((1, True), (5, False)):
        A = (np.eye(6) + noise + noise.T) * np.outer(*[np.logspace(0, decades, 6)] * 2)
        found, wanted = gradient(np.float32(A)), np.asarray(gradient(A))
        assert np.isfinite(wanted).all()
        assert error(found, wanted) <= 1e-3 if is_visible else np.isnan(found).all()
