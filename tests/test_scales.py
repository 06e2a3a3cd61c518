"""Sizes beyond a method's cut-off, and sets or data whose own numbers span many decades."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.tree_util import Partial
from numpy.linalg import norm
from scipy.optimize import isotonic_regression, linprog

import jaxnear as jn
from benchmarks.census.runner import run_problem
from jaxnear._jax import platforms
from tests.differences import assert_gradient, probe
from tests.oracle import objective, optimum


def table_of_decades(seed, shape):
    """Return last year's table, and the set of tables with this year's totals and the same zeros."""
    rng = np.random.default_rng(seed)
    old = np.floor(np.exp(rng.normal(5, 3, shape) + rng.normal(0, 1, (shape[0], 1))))
    old[rng.random(shape) < 0.25] = 0
    new = np.round(old * np.exp(rng.normal(0.1, 0.5, shape) + rng.normal(0, 0.5, (shape[0], 1))))
    return old, new.sum(1), new.sum(0)


def with_totals(old, rows, columns):
    return jn.Sums(rows, columns) & jn.Nonnegative() & jn.FixedEntries(old == 0, 0.0)


def test_a_small_total_holds_beside_large_ones(float32):
    rng = np.random.default_rng(0)
    old = np.round(rng.uniform(1, 9, (6, 6)) * np.geomspace(1e6, 1, 6)[:, None])
    old[rng.random((6, 6)) < 0.25] = 0
    new = np.round(old * rng.uniform(1, 1.3, (6, 6)))
    X = jn.nearest(old, with_totals(old, new.sum(1), new.sum(0)))
    np.testing.assert_allclose(X.sum(1), new.sum(1), rtol=1e-3)


def test_least_relative_change_to_a_table_of_decades(float32):
    old, rows, columns = table_of_decades(3, (30, 30))
    solution = jn.solve(old, with_totals(old, rows, columns), weights=1 / np.maximum(old, 1))
    assert solution.converged and solution.residual**2 == pytest.approx(55.469846, rel=1e-5)
    np.testing.assert_allclose(solution.X.sum(0), columns, rtol=1e-5)


def test_a_weighted_table_with_gaps_and_its_gradient_in_every_number():
    old, rows, columns = table_of_decades(0, (5, 7))
    weights = 1 / np.maximum(old, 1)
    weights[[0, 3], [1, 2]] = 0
    constraint = jn.Sums(rows, columns) & jn.Nonnegative()

    def fit(point):
        A, weights_, shift = point
        totals = jn.Sums(rows * (1 + shift), columns * (1 + shift)) & jn.Nonnegative()
        solution = jn.solve(A * (old + 1), totals, weights=weights_ * weights)
        return probe(solution.X / (old + 1)), solution

    point = old / (old + 1), np.ones(old.shape), 0.0
    solution = jax.jit(fit)(point)[1]
    assert solution.converged and solution.steps > 200  # so the fallback found it
    assert objective(solution.X, old, weights=weights) <= optimum(constraint, old, weights=weights) * (
        1 + 1e-6
    )
    assert_gradient(lambda point: fit(point)[0], point, steps=(1e-6, 1e-5))


def test_the_derivative_in_a_total_beside_zero_totals_and_heavy_rows(float32):
    """Its multipliers are far larger than the lightest entries' curvature. The reference is in float64."""
    rng = np.random.default_rng(0)
    planted = np.round(rng.uniform(1, 50, (12, 4, 9))) * (np.arange(4) > 0)[:, None] * (np.arange(9) > 0)
    A, weights = planted + rng.uniform(1, 60, planted.shape), 10 ** rng.uniform(-2, 2, (12, 4, 1))

    def table(t, A, weights, planted):
        totals = jn.Sums(planted.sum(1) + t * jnp.eye(4)[2], planted.sum(0) + t * jnp.eye(9)[4])
        return jn.nearest(A, totals & jn.Box(0.0, 1.5 * planted + 3.3), weights=weights)

    tables = jax.jit(jax.vmap(table, (None, 0, 0, 0)))
    found = jax.jvp(lambda t: tables(t, A, weights, planted), (0.0,), (1.0,))[1]
    with jax.enable_x64(True):
        ahead, behind = (np.asarray(tables(t, A, weights, planted)) for t in (1e-3, -1e-3))
    np.testing.assert_allclose(found, (ahead - behind) / 2e-3, atol=1e-2)


def test_a_quick_answer_for_a_table_is_left_alone_under_jit():
    A, weights = np.random.default_rng(0).uniform(1, 2, (2, 4, 4))
    solve = partial(jn.solve, constraint=jn.DoublyStochastic(), weights=weights, tol=0, max_steps=150)
    assert objective(jax.jit(solve)(A).X, A, weights=weights) == pytest.approx(
        optimum(jn.DoublyStochastic(), A, weights=weights), rel=1e-6
    )


def test_a_loss_keeps_a_tiny_row_that_has_a_large_weight(float32):
    B, A, weights = np.array([[1, 1], [1e-8, -1e-8]]), np.array([1, 1e-8]), np.array([1, 1e8])
    X = jn.nearest(A, jn.Unconstrained(), B=B, weights=weights, loss=jn.Huber(1.0))
    np.testing.assert_allclose(X, [1, 0], atol=1e-4)


def test_a_covariance_in_mixed_units_has_its_gradient_in_float32(float32):
    """The variances span ten decades. The reference is a central difference in float64."""
    rng, scale = np.random.default_rng(1), np.geomspace(1, 1e-5, 6)
    R = rng.uniform(-1, 1, (6, 6))
    A = np.float32((np.triu(R, 1) + np.triu(R, 1).T + np.eye(6)) * np.outer(scale, scale))
    direction = rng.normal(size=(6, 6)) * np.outer(scale, scale)

    def repaired(A, floor=0.0):
        return probe(jn.nearest(A, jn.PSD(floor) & jn.FixedEntries(np.eye(6, dtype=bool), A)))

    gradient, in_floor = jax.grad(repaired, (0, 1))(A, 0.0)
    assert np.isnan(in_floor)  # that derivative needs the face in float32
    with jax.enable_x64(True):
        ahead, behind = (repaired(np.float64(A) + t * direction) for t in (1e-4, -1e-4))
        assert np.vdot(gradient, direction) == pytest.approx(float(ahead - behind) / 2e-4, rel=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("layout", "seed", "index"),
    [
        ("nonnegative_wide", 0, 1),  # the minimiser lies along columns that are dependent to rounding
        ("psd", 3, 39),  # an eigenvalue's sign is within the rounding of A
        ("doubly_stochastic", 3, 33),  # a column of B holds the squares of years
        ("hankel_weights", 3, 46),
        ("psd_21x21", 0, 6),  # an offset, in a problem too large to factorise
        ("applied_psd_trace", 8, 9),  # an operator that is only applied, near a change of rank
        ("metric_fixed_entries", 6, 4),  # a Gram matrix that rounding has left indefinite
    ],
)
def test_hard_cases_of_the_census_in_float32(layout, seed, index):
    verdict = run_problem(layout, "float32", seed, index)
    assert verdict.right and not verdict.gradient_faults and not verdict.gradient_nan


@pytest.mark.slow
def test_huge_multipliers_do_not_excuse_a_wrong_vertex():
    """They are 150,000 times the gradient and cancel, so their rounding is as large as the gradient."""
    assert not run_problem("doubly_stochastic_21x21", "float32", 5, 7).wrong


@pytest.mark.parametrize("has_double", [True, False], ids=["float64", "as on a TPU"])
def test_the_gradient_of_a_median_regression_is_that_of_its_vertex(float32, monkeypatch, has_double):
    """A sixth residual is within float32's reach of zero. Leaving the fallback out must not matter."""
    if not has_double:
        monkeypatch.setattr(platforms, "WITH_DOUBLE", set())
    rng = np.random.default_rng(148)
    B = np.float64(np.float32(rng.normal(size=(200, 5))))
    y = np.float64(np.float32(B @ np.ones(5) + 0.1 * rng.normal(size=200)))
    x = -linprog(-y, A_eq=B.T, b_eq=np.zeros(5), bounds=(-1, 1), method="highs-ds").eqlin.marginals
    touched, expected = np.argsort(abs(y - B @ x))[:5], np.zeros(200)
    expected[touched] = np.linalg.inv(B[touched])[0]
    fit = partial(jn.nearest, constraint=jn.Unconstrained(), B=B, loss=jn.L1(), fallback=not has_double)
    found = jax.grad(lambda y: fit(y)[0])(np.float32(y))
    assert norm(found - expected) <= 0.01 * norm(expected) or (not has_double and np.isnan(found).all())


def test_an_isotonic_fit_and_its_gradient_beside_one_large_value(float32):
    rng = np.random.default_rng(3)
    y, G = np.float32(np.linspace(0, 1, 300) + 0.2 * rng.normal(size=300)), np.float32(rng.normal(size=300))
    y[-1] = 1e5
    X, pull_back = jax.vjp(lambda y: jn.nearest(y, jn.Linear(jnp.diff, lower=0.0)), y)
    reference = isotonic_regression(np.float64(y))
    lengths = np.diff(reference.blocks)
    expected = np.repeat(np.add.reduceat(G, reference.blocks[:-1]) / lengths, lengths)
    np.testing.assert_allclose(X, reference.x, rtol=1e-4, atol=1e-4)
    assert norm(pull_back(G)[0] - expected) <= 0.01 * norm(expected)


@pytest.mark.slow
def test_a_weighted_isotonic_fit_of_a_thousand_points(float32):
    rng = np.random.default_rng(0)
    y, weights = np.float32([np.linspace(0, 3, 1000) + rng.normal(size=1000), 10 ** rng.uniform(-1, 1, 1000)])
    X = jn.nearest(y, jn.Linear(jnp.diff, lower=0.0), weights=weights)
    np.testing.assert_allclose(X, isotonic_regression(y, weights=np.float64(weights) ** 2).x, atol=1e-3)


def test_a_line_above_points_does_not_depend_on_the_units_of_x(float32):
    t = np.arange(100.0)
    y, B = 30 - 0.2 * abs(t - 40), np.column_stack([np.ones(100), 1000 * t])
    slope = (t - 40) @ (y - 30) / ((t - 40) @ (t - 40))  # the line touches only the peak
    X = jn.nearest(y, jn.Linear(Partial(jnp.matmul, B), lower=y), B=B)
    np.testing.assert_allclose(X, [30 - 40 * slope, slope / 1000], rtol=1e-3)


def test_a_rising_polynomial_does_not_depend_on_its_interval():
    t, powers = np.linspace(0, 1, 80), np.arange(11)
    y = np.tanh(8 * t - 4) + 0.05 * np.random.default_rng(0).normal(size=80)

    def residual(end):
        slopes = powers * np.linspace(0, end, 200)[:, None] ** np.maximum(powers - 1, 0)
        B = (end * t)[:, None] ** powers
        return norm(y - B @ jn.nearest(y, jn.Linear(Partial(jnp.matmul, slopes), lower=0), B=B))

    assert residual(500) == pytest.approx(residual(1), rel=1e-5)


def test_a_rotation_of_collinear_points_has_no_gradient(float32):
    A = jnp.outer(jnp.array([1.0, 2, 3]), jnp.array([3.0, 1, 2]))
    assert np.isnan(jax.grad(lambda A: jn.nearest(A, jn.Rotation())[0, 1])(A)).all()


def test_an_empty_sum_is_not_at_least_one():
    assert jn.solve(np.ones(0), jn.Linear(jnp.sum, lower=1.0)).status == jn.Status.INFEASIBLE


@pytest.mark.slow
def test_the_gradient_of_a_huber_fit_with_a_residual_near_delta():
    """At the default `tol` that residual is still on the wrong side of delta."""
    verdict = run_problem("huber", "float32", 5, 1)
    assert verdict.right and verdict.gradient_judged and not verdict.gradient_faults
