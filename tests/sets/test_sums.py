"""Prescribed row and column totals, alone and with other sets."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxnear as jn
from tests.checks import assert_optimal
from tests.differences import assert_gradient, probe
from tests.oracle import objective, optimum, violation

OFF_DIAGONAL = np.where(np.eye(4, dtype=bool), -np.inf, 0)


def plans(rows, columns):
    return jn.Sums(rows, columns) & jn.Nonnegative()


def table(seed, p=4, q=6, decades=1, zeros=False):
    """Return heavy-tailed data, and the totals of an unrelated nonnegative table."""
    rng = np.random.default_rng(seed)
    X = np.outer(*(10 ** rng.uniform(-decades, 0, n) for n in (p, q))) * rng.exponential(size=(p, q))
    if zeros:
        X[1], X[:, ::3] = 0, 0
    return rng.standard_t(3, (p, q)) * X.mean(), X.sum(1), X.sum(0)


def sides(seed, p=4, q=6):
    rng = np.random.default_rng(seed)
    return {"B": rng.exponential(size=(p + 2, p)), "C": rng.uniform(-1, 2, (q, q + 1))}


def test_the_projection_is_double_centring():
    rng = np.random.default_rng(0)
    A, member = rng.standard_cauchy((2, 3, 5)) + 1j * rng.laplace(size=(2, 3, 5))
    E = A - member
    solution = jn.solve(A, jn.Sums(member.sum(1), member.sum(0)))
    assert solution.converged and solution.steps == 0
    np.testing.assert_allclose(solution.X, A - E.mean(0) - E.mean(1)[:, None] + E.mean(), atol=1e-12)


def test_both_totals_with_b_and_c_match_cvxpy():
    for seed in range(3):
        (_, rows, columns), given = table(seed), sides(seed)
        given["B"][:, 0] *= seed  # of deficient rank at first
        A = np.random.default_rng(seed).laplace(size=(6, 7))
        assert_optimal(A, jn.Sums(rows - rows.mean(), columns - columns.mean()), **given)


@pytest.mark.parametrize("zeros", [False, True])
@pytest.mark.parametrize("scale", [0, 1, 100])
def test_transport_plans_match_cvxpy(zeros, scale):
    for seed in range(2):
        A, rows, columns = table(seed, zeros=zeros)
        solution, constraint = jn.solve(scale * A, plans(rows, columns)), plans(rows, columns)
        assert solution.converged and solution.steps <= 40 and violation(constraint, solution.X) <= 1e-14
        assert objective(solution.X, scale * A) <= optimum(constraint, scale * A) * (1 + 1e-8)


@pytest.mark.parametrize(("dtype", "decades", "error"), [(np.float64, 8, 1e-12), (np.float32, 3, 1e-5)])
def test_each_total_of_a_large_plan_holds_on_its_own_scale(dtype, decades, error):
    for seed, spread in enumerate([0, 1, decades]):
        A, rows, columns = (x.astype(dtype) for x in table(seed, 200, 150, spread, zeros=True))
        solution = jn.solve(A, plans(rows, columns))
        X = np.asarray(solution.X, float)
        assert solution.converged and solution.steps <= 30 and X.min() == 0
        np.testing.assert_allclose(X.sum(1), rows, rtol=error)
        np.testing.assert_allclose(X.sum(0), columns, rtol=error)
        # The conditions of optimality: X − A is uᵢ + vⱼ where X is positive, and no less elsewhere.
        X, A = (M[np.ix_(rows > 0, columns > 0)] for M in (X, A))
        support = np.block([[np.diag((X > 0).sum(1)), X > 0], [X.T > 0, np.diag((X > 0).sum(0))]])
        u, v = np.split(
            np.linalg.lstsq(support, np.concatenate([((X - A) * (X > 0)).sum(k) for k in (1, 0)]))[0],
            [len(X)],
        )
        np.testing.assert_allclose(np.maximum(A + u[:, None] + v, 0), X, rtol=0, atol=error * rows.max())


def test_a_batch_of_totals_has_a_status_for_each():
    A, rows, columns = table(0)
    negative = rows + (rows[0] + 1e-3) * np.array([-1, 1, 0, 0])
    batch = np.stack([rows, rows * (1 + 2e-16), rows * (1 + 1e-12), negative, rows * np.nan])
    solution = jax.jit(jax.vmap(lambda rows: jn.solve(A, plans(rows, columns))))(batch)
    expected = 2 * [jn.Status.CONVERGED] + 2 * [jn.Status.INFEASIBLE] + [jn.Status.INVALID_INPUT]
    assert solution.status.tolist() == expected and np.isnan(solution.X[2:]).all()
    np.testing.assert_allclose(solution.X[1], jn.nearest(A, plans(rows, columns)), atol=1e-14)


def test_totals_that_are_all_zero_leave_only_zero():
    A, rows, columns = table(0)
    np.testing.assert_array_equal(jn.nearest(A, plans(0 * rows, 0 * columns)), 0)


def test_a_solution_is_a_perfect_warm_start():
    A, rows, columns = table(1, zeros=True)
    cold = jn.solve(A, plans(rows, columns))
    warm = jn.solve(A, plans(rows, columns), init=cold)
    assert warm.converged and warm.steps <= 1 < cold.steps
    np.testing.assert_allclose(warm.X, cold.X, atol=1e-14)


def assert_differentiable_in_totals(make, A, member, **given):
    """The totals are those of a matrix that is rescaled entrywise, so they agree and their zeros stay."""

    def loss(point):
        A, given, logs = point
        X = member * jnp.exp(logs)
        solution = jn.solve(A, make(X.sum(1), X.sum(0)), tol=1e-13, **given)
        return probe(solution.X) + solution.residual

    assert_gradient(loss, (A, given, np.zeros(member.shape)), steps=(1e-6, 1e-5))


def test_a_plan_is_differentiable_in_its_totals():
    A, rows, columns = table(2, zeros=True)
    A[1], A[:, 0] = 0, 0  # ties, where the totals are zero
    assert_differentiable_in_totals(plans, A, np.outer(rows, columns))


@pytest.mark.slow
def test_a_fitted_plan_is_differentiable_in_its_totals():
    _, rows, columns = table(3)
    A = np.random.default_rng(3).laplace(size=(6, 7))
    assert_differentiable_in_totals(plans, A, np.outer(rows, columns), **sides(3))


def test_a_row_of_total_zero_does_not_follow_a():
    A = np.array([[0.0, 0.0, 0.0], [1.0, 0.5, -2.0]])
    X, tangent = jax.jvp(lambda A: jn.nearest(A, plans([0.0, 2.0], None)), (A,), (np.eye(2, 3),))
    np.testing.assert_allclose(X, [[0, 0, 0], [1.25, 0.75, 0]], atol=1e-15)
    np.testing.assert_allclose(tangent, [[0, 0, 0], [-0.5, 0.5, 0]], atol=1e-15)


def test_scaled_simplices_are_solved_by_pivoting():
    for seed in range(3):
        (_, _, columns), B = table(seed, decades=3 * seed, zeros=True), sides(seed)["B"]
        A, constraint = np.random.default_rng(seed).laplace(size=(6, 6)), plans(None, columns)
        solution = jn.solve(A, constraint, B=B)
        assert solution.converged and solution.steps == 1 and solution.X.min() == 0
        np.testing.assert_allclose(solution.X.sum(0), columns, rtol=1e-14)
        assert objective(solution.X, A, B) <= optimum(constraint, A, B) * (1 + 1e-8)


def test_markov_generators_match_cvxpy():
    generators = jn.Sums(rows=0) & jn.Box(lower=OFF_DIAGONAL)
    for seed in range(3):
        A = np.random.default_rng(seed).laplace(size=(4, 4))
        A[0] = [1, -1, -2, -3]  # an absorbing state
        solution = assert_optimal(A, generators)
        assert solution.steps == 0 and (solution.X[0] == 0).all()


@pytest.mark.slow
@pytest.mark.parametrize(
    "constraint",
    [jn.Sums(rows=0) & jn.Box(lower=OFF_DIAGONAL), jn.Sums(0, 0) & jn.PSD(), jn.Sums(2) & jn.Symmetric()],
    ids=["generator", "centred kernel", "symmetric"],
)
def test_intersections_with_weights_and_ridge_match_cvxpy(constraint):
    rng = np.random.default_rng(0)
    A, weights = rng.laplace(size=(6, 4)), rng.uniform(0.3, 3, (6, 4)) * (rng.random((6, 4)) > 0.2)
    A = np.where(weights > 0, A, np.nan)
    assert_optimal(A, constraint, exact=1e-8, B=sides(0)["B"], weights=weights, ridge=0.1)


@pytest.mark.parametrize(
    "constraint",
    [jn.Sums(1, 1), jn.Sums(1) & jn.Sums(2), plans([1.0, -1e-9], None), jn.Sums(4) & jn.Box(upper=1)],
    ids=["disagreeing", "two for one axis", "negative", "out of reach"],
)
def test_visible_conflicts_are_infeasible(constraint):
    assert jn.solve(np.ones((2, 3)), constraint).status == jn.Status.INFEASIBLE


@pytest.mark.parametrize("constraint", [jn.Sums(rows=3), jn.Sums(columns=3)], ids=repr)
def test_a_vector_has_one_total(constraint):
    np.testing.assert_allclose(jn.nearest([1.0, 2.0, 6.0], constraint), [-1, 0, 4], atol=1e-15)


def test_an_empty_matrix_has_sums_of_zero():
    statuses = [jn.solve(np.ones((2, 0)), jn.Sums(total)).status for total in (0, 1)]
    assert statuses == [jn.Status.CONVERGED, jn.Status.INFEASIBLE]


@pytest.mark.parametrize(
    ("totals", "error", "message"),
    [
        ({}, TypeError, "needs `rows`, `columns` or both"),
        ({"rows": np.nan}, ValueError, "not NaN"),
        ({"columns": np.inf}, ValueError, "must be finite"),
        ({"rows": np.ones(3)}, ValueError, "swapped"),
        ({"rows": np.ones((2, 1))}, ValueError, r"rows\.ravel"),
        ({"columns": np.ones((5, 3))}, ValueError, "vmap"),
        ({"columns": np.ones(4)}, ValueError, r"shape \(3,\)"),
    ],
)
def test_mistakes_are_explained(totals, error, message):
    with pytest.raises(error, match=message):
        jn.solve(np.ones((2, 3)), jn.Sums(**totals))


def test_labelled_totals_must_be_in_the_order_of_a():
    A, rows, columns = table(0)
    A = pd.DataFrame(A, index=list("abcd"), columns=list("uvwxyz"))
    rows, columns = pd.Series(rows, A.index), pd.Series(columns, A.columns)
    assert jn.solve(A, plans(rows, columns)).converged
    with pytest.raises(ValueError, match="rows of A and the index of Sums's rows"):
        jn.solve(A, plans(rows[::-1], columns))
    with pytest.raises(ValueError, match="columns of A and the index of Sums's columns"):
        jn.solve(A, plans(rows, columns[::-1]))
