"""Intersections: their optima, which conditions hold exactly, and when they are empty."""

import numpy as np
import pytest

import jaxnear as jn
from tests.catalogue import SETS, problem
from tests.checks import assert_optimal
from tests.oracle import optimum, violation

# Not the catalogue's list, since a new row there would change every draw.
POOL = """Unconstrained NormBall Product Eigenvector SymmetricEigenvector Symmetric SkewSymmetric Hermitian
Toeplitz Hankel Circulant Trace PSD Correlation FixedEntries Projection Nonnegative Box Stochastic
DoublyStochastic""".split()  # noqa: SIM905
NOT_FIXED = ~np.eye(3, dtype=bool)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(14))
def test_random_combinations_match_cvxpy(seed):
    rng = np.random.default_rng(seed)
    names = rng.choice(POOL, rng.integers(2, 4), replace=False)
    is_complex = all(SETS[name].complex for name in names) and seed % 2 == 1
    shape = dict(zip("mnpq", rng.integers(3, 8, 4).tolist(), strict=True))
    given = rng.choice(["BC", "BC", "B", "C", ""])
    A, constraint, arguments = problem(" & ".join(names), seed, complex=is_complex, sides=given, **shape)
    if seed % 3 == 0:
        arguments["weights"] = rng.uniform(0.3, 3, A.shape)
    if np.isinf(optimum(constraint, A, **arguments)):
        assert jn.solve(A, constraint, **arguments).status == jn.Status.INFEASIBLE
    elif (
        seed == 8
    ):  # only the identity is doubly stochastic with this eigenvector, and CVXPY misses it by 1e-7
        np.testing.assert_allclose(jn.nearest(A, constraint, **arguments), np.eye(6), atol=1e-10)
    else:
        assert_optimal(A, constraint, exact=1e-7, **arguments)


@pytest.mark.parametrize(
    "names",
    [
        "PSD & Trace",
        "Stochastic & Box",
        "Stochastic & FixedEntries",
        "Nonnegative & Toeplitz & Symmetric",
        "Toeplitz & Hankel",
        "Circulant & Hankel",
        "SkewSymmetric & Toeplitz & Box",
        "Eigenvector & Symmetric",
        "PSD & Symmetric",
        "Symmetric & SkewSymmetric",
    ],
)
def test_exact_projections_take_no_steps(names):
    for seed in range(3):
        A, constraint, _ = problem(names, seed, sides="", p=5, q=4)
        assert assert_optimal(A, constraint).steps == 0


@pytest.mark.parametrize("names", ["Toeplitz & Hermitian", "Circulant & SkewSymmetric", "Hankel & Hermitian"])
def test_two_subspaces_stay_direct_with_b_and_c(names):
    A, constraint, sides = problem(names, complex=True)
    assert assert_optimal(A, constraint, **sides).steps == 0


def test_the_order_of_operands_changes_nothing():
    A, constraint, sides = problem("PSD & Toeplitz & NormBall")
    first, second, third = constraint.members
    np.testing.assert_array_equal(
        jn.nearest(A, constraint, **sides), jn.nearest(A, third & (second & first), **sides)
    )


@pytest.mark.parametrize("max_steps", [2, None])
def test_fixed_entries_and_diagonal_of_a_correlation_matrix_are_exact(max_steps):
    A, constraint, sides = problem("Correlation & FixedEntries")
    X, fixed = np.asarray(jn.solve(A, constraint, max_steps=max_steps, **sides).X), constraint.members[1]
    assert (X == X.T).all() and (np.diag(X) == 1).all() and (X[fixed.mask] == fixed.values[fixed.mask]).all()


def test_values_that_are_symmetric_to_rounding_are_consistent():
    values = np.corrcoef(np.random.default_rng(0).normal(size=(3, 9)))
    values[0, 1] = np.nextafter(values[1, 0], 1)
    X = jn.nearest(np.eye(3), jn.Correlation() & jn.FixedEntries(np.ones((3, 3), bool), values))
    np.testing.assert_allclose(X, values, rtol=0, atol=1e-15)


def three_correlations(a, b, c):
    return jn.Correlation() & jn.FixedEntries(NOT_FIXED, np.array([[1, a, b], [a, 1, c], [b, c, 1]]))


EMPTY = {
    "product": jn.Product(np.ones((2, 3)), None, np.arange(6.0).reshape(2, 3)),
    "box": jn.Box(1, 0),
    "infinite box": jn.Box(np.inf),
    "floor": jn.Correlation(1.01),
    "correlations": three_correlations(0.9, 0.9, -0.9),
    "barely": three_correlations(0.5, 0.5, -0.51),
    "trace": jn.PSD() & jn.Trace(-1),
    "two traces": jn.Trace(1) & jn.Trace(2),
    "small entries": jn.Stochastic() & jn.Box(upper=0.3),
    "ties": jn.Toeplitz() & jn.FixedEntries(np.eye(3, dtype=bool), np.diag([1.0, 2.0, 3.0])),
    "hall": jn.DoublyStochastic() & jn.FixedEntries(np.array([[0, 1, 1], [0, 1, 1], [0, 0, 0]], bool), 0.0),
    "unbounded": jn.PSD(0.5) & jn.SkewSymmetric(),
    "balls": jn.NormBall(1) & jn.NormBall(1, np.ones((3, 3))),
}


@pytest.mark.parametrize("name", EMPTY)
def test_empty_sets_are_recognised_early(name):
    A, _, sides = problem(
        "PSD",
        p=3,
        sides="BC" if name in ("box", "floor", "barely", "two traces", "ties", "unbounded") else "",
    )
    solution = jn.solve(A, EMPTY[name], **sides)
    assert solution.status == jn.Status.INFEASIBLE and solution.steps <= 500
    assert np.isnan(solution.X).all() and np.isnan(solution.residual)


@pytest.mark.parametrize("method", ["auto", "dykstra"])
def test_emptiness_is_recognised_in_float32(float32, method):
    solution = jn.solve(np.eye(3), EMPTY["correlations"], method=method)
    assert solution.status == jn.Status.INFEASIBLE and solution.steps <= 500


POINTS = {
    "floor": (jn.Correlation(1.0), np.eye(3)),
    "ones": (three_correlations(1.0, 1.0, 1.0), np.ones((3, 3))),
    "singular": (three_correlations(0.5, 0.5, -0.5), [[1, 0.5, 0.5], [0.5, 1, -0.5], [0.5, -0.5, 1]]),
    "uniform": (jn.DoublyStochastic() & jn.Box(upper=1 / 3), np.full((3, 3), 1 / 3)),
    "apex": (jn.PSD() & jn.Trace(0), np.zeros((3, 3))),
    "tangent": (jn.NormBall(3**0.5, -np.eye(3)) & jn.Nonnegative(), np.zeros((3, 3))),
}


@pytest.mark.parametrize("name", POINTS)
def test_a_single_point_is_not_empty(name):
    constraint, point = POINTS[name]
    for seed in range(4):
        A, _, sides = problem("PSD", seed, p=3, sides="BC" if name in ("ones", "uniform", "tangent") else "")
        solution = jn.solve(A, constraint, **sides)
        # Sets that only touch have no multipliers, so the iteration creeps, and says that it has not arrived.
        assert solution.converged or (name == "tangent" and solution.status == jn.Status.MAX_STEPS)
        assert violation(constraint, solution.X) <= 1e-6
        np.testing.assert_allclose(solution.X, point, atol=1e-3 if name == "tangent" else 1e-8)
