"""What every set in the catalogue must do: be feasible, be optimal, and be differentiable."""

import jax
import numpy as np
import pytest

import jaxnear as jn
from tests.catalogue import CONVEX, PROJECTIONS, SETS, UNSWEPT, problem
from tests.checks import assert_differentiable, assert_optimal
from tests.oracle import objective, violation

RANKS = [(None, None), (2, None), (None, 1), (2, 2), (0, None)]


@pytest.mark.parametrize("name", CONVEX)
@pytest.mark.parametrize("shape", [{}, {"m": 3, "n": 2, "p": 5, "q": 4}], ids=["tall", "underdetermined"])
def test_matches_cvxpy_at_every_rank(name, shape):
    for seed, ranks in enumerate(RANKS):
        A, constraint, sides = problem(name, seed, ranks=ranks, **shape)
        solution = assert_optimal(A, constraint, **sides)
        assert (solution.steps == 0) == SETS[name].direct


@pytest.mark.slow
@pytest.mark.parametrize("name", CONVEX)
def test_matches_cvxpy_with_a_side_left_out(name):
    for given in ("", SETS[name].one_side):
        for seed, ranks in enumerate(RANKS[:4]):
            A, constraint, sides = problem(name, seed, sides=given, ranks=ranks)
            assert_optimal(A, constraint, **sides)


@pytest.mark.parametrize("name", PROJECTIONS)
def test_published_iteration_matches_cvxpy(name):
    for seed in range(2):
        A, constraint, sides = problem(name, seed)
        assert assert_optimal(A, constraint, method="dykstra", **sides).steps > 0


@pytest.mark.parametrize("name", CONVEX)
def test_weights_and_ridge_match_cvxpy(name):
    for seed in range(2):
        A, constraint, sides = problem(name, seed, sides=SETS[name].weighted)
        rng = np.random.default_rng(seed)
        weights = rng.uniform(0.2, 3, A.shape) * (rng.random(A.shape) > 0.15)
        assert_optimal(
            np.where(weights > 0, A, np.nan), constraint, weights=weights, ridge=SETS[name].ridge, **sides
        )


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name in CONVEX if SETS[name].complex])
def test_complex_data_match_cvxpy(name):
    for seed, ranks in enumerate(RANKS[:4]):
        A, constraint, sides = problem(name, seed, complex=True, ranks=ranks)
        assert assert_optimal(A, constraint, **sides).X.dtype == np.complex128


@pytest.mark.parametrize("name", [name for name in SETS if not SETS[name].complex])
def test_ordered_sets_refuse_complex_data(name):
    A, constraint, _ = problem(name, sides="")
    with pytest.raises(TypeError, match="no order"):
        jn.solve(A + 0j, constraint)


@pytest.mark.parametrize("name", SETS)
def test_a_member_comes_back_unchanged(name):
    A, constraint, _ = problem(name, sides="")
    X = np.asarray(jn.nearest(A, constraint))
    exact = 1e-14 if SETS[name].projects else 1e-8
    np.testing.assert_allclose(jn.nearest(X, constraint), X, rtol=0, atol=exact)


@pytest.mark.parametrize("name", [name for name in PROJECTIONS if not SETS[name].direct])
@pytest.mark.parametrize("method", ["auto", "dykstra"])
def test_is_feasible_when_the_steps_run_out(name, method):
    A, constraint, sides = problem(name, **UNSWEPT)
    solution = jn.solve(A, constraint, method=method, max_steps=3, **sides)
    assert (solution.status, solution.steps) == (jn.Status.MAX_STEPS, 3)
    assert violation(constraint, solution.X) <= 1e-14
    assert solution.residual == pytest.approx(objective(solution.X, A, **sides))


@pytest.mark.parametrize("name", SETS)
def test_gradients_match_differences(name):
    assert_differentiable(*problem(name, complex=SETS[name].complex_gradient))


@pytest.mark.parametrize("name", ["Rank", "NormBall", "PSD", "Correlation", "Stochastic", "DoublyStochastic"])
def test_gradients_of_plain_projections_match_differences(name):
    assert_differentiable(*problem(name, sides="", complex=SETS[name].complex))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "given", "method"),
    [
        ("Correlation & FixedEntries", "", "auto"),
        ("Nonnegative", "BC", "auto"),
        ("Toeplitz", "BC", "auto"),
        ("PSD & Trace", "B", "dykstra"),
        ("DoublyStochastic", "", "dykstra"),
    ],
)
def test_gradients_reach_weights_and_ridge(name, given, method):
    A, constraint, sides = problem(name, sides=given)
    weights = np.random.default_rng(0).uniform(0.5, 2, A.shape)
    assert_differentiable(A, constraint, {**sides, "weights": weights, "ridge": 0.3}, method)


@pytest.mark.parametrize("name", CONVEX)
def test_a_projection_has_a_finite_derivative_at_zero(name):
    A, constraint, _ = problem(name, sides="")
    assert np.isfinite(jax.jvp(lambda A: jn.nearest(A, constraint), (0 * A,), (A,))[1]).all()
