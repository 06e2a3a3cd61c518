"""Losses and penalties, beside CVXPY and finite differences."""

import pickle

import jax
import numpy as np
import pandas as pd
import pytest
import scipy.optimize
from sklearn.datasets import load_wine

import jaxnear as jn
from benchmarks.families import instance
from tests.catalogue import Draw, problem
from tests.checks import assert_optimal
from tests.differences import assert_gradient, probe
from tests.oracle import evaluate, objective, optimum, violation

# The sets, the sides, the other arguments, and whether the data are complex.
CASES = {
    "lasso": ("Nonnegative", "B", {"penalty": 2 * jn.L1()}, False),
    "low rank": ("Toeplitz", "BC", {"penalty": 9 * jn.Nuclear(), "ridge": 0.2}, True),
    "spectral penalty": ("Stochastic", "C", {"penalty": 3 * jn.Spectral()}, False),
    "robust": ("Box", "B", {"loss": jn.L1(), "ridge": 0.5}, False),
    "Huber": ("PSD", "BC", {"loss": 2 * jn.Huber(0.7), "penalty": jn.L1()}, True),
    "quantile": ("Nonnegative", "B", {"loss": jn.Quantile(0.8), "penalty": 0.3 * jn.GroupL1(1)}, False),
    "groups": ("Toeplitz", "BC", {"loss": jn.GroupL1(0)}, True),
    "nuclear loss": ("Hankel & NormBall", "C", {"loss": jn.Nuclear()}, False),
    "spectral loss": ("Linear", "BC", {"loss": jn.Spectral(), "penalty": 0.1 * jn.Schatten(2)}, True),
}


def posed(case, seed=0):
    """The weights are uneven, and a tenth of the entries are missing."""
    names, given, arguments, is_complex = CASES[case]
    A, constraint, sides = problem(names, seed, sides=given, complex=is_complex)
    rng = np.random.default_rng(seed)
    weights = rng.uniform(0.3, 3, A.shape) * (rng.random(A.shape) > 0.1)
    return A, constraint, {**sides, **arguments, "weights": weights}


@pytest.mark.parametrize("case", CASES)
def test_matches_cvxpy(case):
    for seed in range(3):
        A, constraint, arguments = posed(case, seed)
        assert_optimal(np.where(arguments["weights"] > 0, A, np.nan), constraint, exact=1e-8, **arguments)


@pytest.mark.parametrize(
    "case",
    [
        "lasso",
        "robust",
        *(pytest.param(c, marks=pytest.mark.slow) for c in ("low rank", "Huber", "quantile")),
    ],
)
def test_gradients_reach_the_data_and_each_number_of_a_function(case):
    A, constraint, arguments = posed(case)
    arguments["weights"] += 0.5

    def value(point):
        return probe(jn.nearest(point[0], constraint, tol=1e-13, **point[1]))

    assert_gradient(value, (A, arguments), steps=(1e-6, 1e-5, 1e-4))


@pytest.mark.parametrize("n", [7, pytest.param(24, marks=pytest.mark.slow)])
def test_an_entry_that_a_set_fixes_gets_no_gradient_from_a_loss_that_fits_it(n):
    upper, H = np.triu(np.tanh(Draw(0)(n, n)), 1), Draw(1)(n, n)
    A, direction = upper + upper.T + np.eye(n), H + H.T
    f = jax.jit(jax.value_and_grad(lambda A: (H * jn.nearest(A, jn.Correlation(), loss=jn.L1())).sum()))
    gradient = f(A)[1]
    np.testing.assert_allclose(np.diag(gradient), 0, atol=1e-3 * np.linalg.norm(gradient))
    np.testing.assert_allclose(gradient, gradient.T, atol=1e-3 * np.linalg.norm(gradient))
    difference = (f(A + 1e-5 * direction)[0] - f(A - 1e-5 * direction)[0]) / 2e-5
    assert np.vdot(gradient, direction) == pytest.approx(float(difference), rel=2e-3)


@pytest.mark.parametrize("p", [1, 1.2, 3, 40, np.inf])
def test_a_schatten_penalty_minimises_over_the_singular_values(p):
    A, penalty = Draw(0)(5, 4), 3 * jn.Schatten(p)
    U, s, Vh = np.linalg.svd(A, full_matrices=False)
    found = scipy.optimize.minimize(
        lambda x: np.sum((x - s) ** 2) + 3 * np.linalg.norm(x, p), s / 2, method="Nelder-Mead", tol=1e-12
    )
    X = np.asarray(jn.nearest(A, jn.Unconstrained(), penalty=penalty))
    assert objective(X, A, penalty=penalty) ** 2 <= found.fun + 1e-12
    np.testing.assert_allclose(X, (U * np.diag(U.T @ X @ Vh.T)) @ Vh, atol=1e-13)


def test_a_batch_of_factors_runs_from_least_squares_to_zero_in_float32(float32):
    B, y = Draw(0)(20, 6) * np.geomspace(1, 100, 6), Draw(1)(20)
    factors = np.array([0, 0.1, 1.001]) * np.abs(2 * B.T @ y).max()
    path = jax.vmap(lambda factor: jn.nearest(y, jn.Unconstrained(), B=B, penalty=factor * jn.L1()))(factors)
    assert path.shape == (3, 6) and (path[2] == 0).all() and 0 < np.count_nonzero(path[1]) < 6
    for x, factor in zip(np.asarray(path), factors, strict=True):
        arguments = {"A": y[:, None], "B": B, "penalty": factor * jn.L1()}
        assert objective(x[:, None], **arguments) <= optimum(jn.Unconstrained(), **arguments) * (1 + 1e-5)


@pytest.mark.parametrize("case", ["robust", pytest.param("low rank", marks=pytest.mark.slow)])
def test_a_stored_solution_is_a_quick_start(case):
    A, constraint, arguments = posed(case)
    cold = assert_optimal(A, constraint, **arguments)
    start, arguments = pickle.loads(pickle.dumps((cold, arguments)))
    warm = jn.solve(A, constraint, init=start, **arguments)
    assert warm.converged and warm.steps <= cold.steps / 3
    np.testing.assert_allclose(warm.X, cold.X, atol=1e-7)


def test_a_linear_program_of_many_unknowns_keeps_rho_in_check():
    for seed in range(4):
        A, B, C, _ = instance("", "tall", 12, seed)
        assert assert_optimal(A, jn.Unconstrained(), B=B, C=C, loss=jn.L1()).steps < 120


def test_the_size_of_an_outlier_does_not_matter(float32):
    B, x = Draw(0)(30, 3), np.array([1.0, -2.0, 3.0])
    for size in (1e2, 1e6, 1e12):
        y = B @ x + size * (np.arange(30) < 3)
        np.testing.assert_allclose(jn.nearest(y, jn.Unconstrained(), B=B, loss=jn.L1()), x, rtol=1e-4)


@pytest.mark.parametrize("share_missing", [0, pytest.param(0.1, marks=pytest.mark.slow)])
def test_a_large_robust_fit_recovers_a_planted_matrix(share_missing):
    """It has too many unknowns for Newton's steps. Few enough outliers leave the planted X the minimiser."""
    draw, rng = Draw(0), np.random.default_rng(0)
    B, X, C = draw(48, 24) * np.geomspace(1, 100, 24), np.maximum(draw(24, 24), 0), draw(24, 48)
    A, weights = B @ X @ C + 1e4 * draw(48, 48) * (rng.random((48, 48)) < 0.1), None
    if share_missing:
        weights = rng.uniform(0.5, 2, A.shape) * (rng.random(A.shape) > share_missing)
    solution = jn.solve(A, jn.Nonnegative(), B=B, C=C, weights=weights, loss=jn.L1())
    assert solution.converged and solution.steps < 1000
    np.testing.assert_allclose(solution.X, X, atol=1e-4)


def test_a_large_spectral_loss_attains_the_bound_of_the_negative_eigenvalue(float32):
    """With orthonormal columns in B, no PSD matrix is nearer than that eigenvalue's size (Halmos 1972)."""
    B, S = np.linalg.qr(Draw(0)(30, 24))[0], Draw(1)(24, 24)
    A = B @ (S + S.T) @ B.T
    X = np.asarray(jn.nearest(A, jn.PSD(), B=B, C=B.T, loss=jn.Spectral()), float)
    assert violation(jn.PSD(), X) <= 1e-5
    assert evaluate(jn.Spectral(), A - B @ X @ B.T) == pytest.approx(-np.linalg.eigvalsh(A)[0], rel=1e-3)


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: -1 * jn.L1(), ValueError, "at least 0"),
        (lambda: jn.Huber(0), ValueError, "positive"),
        (lambda: jn.Schatten(0.5), ValueError, "not convex"),
        (lambda: jn.NormBall(1, norm=jn.Huber(1)), TypeError, "only a loss"),
        (lambda: jn.solve(np.eye(2), jn.PSD(), penalty=jn.Huber(1)), TypeError, "only a loss"),
        (lambda: jn.solve(np.eye(2), jn.PSD(), loss=jn.L1), TypeError, r"Write `jn.L1\(\)`"),
        (lambda: jn.solve(np.eye(2), jn.PSD(), loss="l1"), TypeError, "loss must be"),
        (lambda: jn.solve(np.eye(2), jn.Rank(1), loss=jn.L1()), ValueError, "not convex"),
        (lambda: jn.solve(np.eye(2), jn.PSD(), loss=jn.L1(), method="dykstra"), ValueError, "takes no loss"),
    ],
)
def test_a_bad_function_is_refused(call, error, message):
    with pytest.raises(error, match=message):
        call()


def test_a_bad_traced_number_is_flagged():
    def status(factor, p):
        return jn.solve(np.eye(2), jn.Unconstrained(), penalty=factor * jn.Schatten(p)).status

    found = jax.vmap(status)(np.array([1, -1, np.nan, 1]), np.array([2, 2, 2, 0.5]))
    assert found.tolist() == [jn.Status.CONVERGED] + 3 * [jn.Status.INVALID_INPUT]


def test_the_derivative_in_p_is_flagged_at_the_end_of_its_range():
    def value(A, p):
        return probe(jn.nearest(A, jn.Unconstrained(), penalty=jn.Schatten(p)))

    A = Draw(0)(3, 3)
    assert_gradient(lambda point: value(*point), (A, 1.3))
    in_A, in_p = jax.grad(value, (0, 1))(A, 1.0)
    assert np.isfinite(in_A).all() and np.isnan(in_p)


def test_a_fit_that_underflows_beside_its_outliers_is_flagged(float32):
    B = Draw(0)(30, 3)
    y = B.sum(1) + 1e20 * (np.arange(30) < 2)
    solution = jn.solve(y, jn.Unconstrained(), B=B, loss=jn.Huber(0.01))
    assert not solution.converged or np.allclose(solution.X, 1, atol=0.01)


def test_a_robust_repair_goes_on_where_newtons_steps_stall(float32):
    wine = load_wine().data
    A = pd.DataFrame(np.where(np.random.default_rng(0).random(wine.shape) < 0.7, np.nan, wine)).corr().values
    X = jn.nearest(A, jn.PSD(), loss=jn.L1())
    assert objective(X, A, loss=jn.L1()) == pytest.approx(optimum(jn.PSD(), A, loss=jn.L1()), rel=1e-3)
