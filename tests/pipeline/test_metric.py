"""A misfit that is given by Gram matrices, beside the same problem with their factors."""

import jax
import numpy as np
import pytest
import scipy.optimize
from numpy.linalg import norm

import jaxnear as jn
from benchmarks import census
from tests.catalogue import Draw
from tests.differences import assert_gradient, probe
from tests.oracle import objective, optimum, violation


def gram(B):
    return B.conj().T @ B


@pytest.mark.parametrize(
    ("constraint", "is_complex", "more"),
    [
        (jn.Stochastic(), False, {}),
        (jn.PSD(), True, {"ridge": 0.1}),
        (jn.Toeplitz(), False, {"penalty": jn.L1()}),
    ],
    ids=["Stochastic", "PSD", "Toeplitz"],
)
def test_singular_metrics_on_both_sides_against_cvxpy(constraint, is_complex, more):
    draw = Draw(0, is_complex)
    A, B, C = draw(5, 5), draw(3, 5), draw(5, 4)
    solution = jn.solve(A, constraint, metric=(gram(B), gram(C.conj().T)), **more)
    X, fit = np.asarray(solution.X), {"A": B @ A @ C, "B": B, "C": C, **more}
    assert solution.converged and violation(constraint, X) <= 1e-12
    assert objective(X, **fit) <= optimum(constraint, **fit) * (1 + 1e-7)
    assert solution.residual == pytest.approx(norm(B @ (X - A) @ C))


def best_of_rank(A, B, rank):
    V = np.linalg.svd(B @ A)[2][:rank]
    return A @ gram(V)


@pytest.mark.parametrize(("shape", "is_complex"), [((9, 6), False), ((6, 9), True)])
def test_a_low_rank_keeps_the_size_of_a_on_either_side(shape, is_complex):
    draw = Draw(0, is_complex)
    A, B = draw(*shape), draw(4, shape[0]) * np.logspace(0, -3, 4)[:, None]
    wanted, solution = best_of_rank(A, B, 2), jn.solve(A, jn.Rank(2), metric=(gram(B), None))
    assert solution.converged and solution.residual == pytest.approx(norm(B @ (wanted - A)))
    np.testing.assert_allclose(solution.X, wanted, atol=1e-9)
    np.testing.assert_allclose(jn.nearest(A.T, jn.Rank(2), metric=(None, gram(B).T)), wanted.T, atol=1e-9)


def test_features_that_dwarf_the_rest_cost_float32_no_accuracy(float32):
    A, B = Draw(0)(40, 20).astype("f"), Draw(1)(200, 40) * np.where(np.arange(40) < 2, 1e4, 1)
    G = gram(B).astype("f")
    wanted = best_of_rank(A, np.linalg.cholesky(G.astype(float)).T, 8)
    assert norm(jn.nearest(A, jn.Rank(8), metric=(G, None)) - wanted) <= 1e-4 * norm(wanted)
    assert jn.solve(A, jn.Rank(8), metric=(G, None), fallback=False).status == jn.Status.MAX_STEPS


@pytest.mark.parametrize("constraint", [jn.Rank(2), jn.Nonnegative()], ids=str)
def test_a_batch_tells_rounding_from_a_metric_that_is_not_valid(float32, constraint):
    A, B = Draw(0)(6, 4).astype("f"), Draw(1)(3, 6).astype("f")
    G, dead = gram(B), gram(B * (np.arange(6) > 0)) + 1e-8 * np.eye(6)[::-1] + 1e-12 * np.eye(6)
    metrics = np.stack([G, 1e30 * G, 0 * G, dead, G - 0.01 * np.eye(6), np.triu(G), np.nan * G]).astype("f")
    solution = jn.solve(A, constraint, metric=(metrics, None))
    assert solution.status.tolist() == [0] * 4 + [jn.Status.INVALID_INPUT] * 3
    assert np.isfinite(solution.X[:4]).all() and np.isnan(solution.X[4:]).all()
    with pytest.raises(jn.SolveError, match="NaN or Inf in G"):
        jn.nearest(A, constraint, metric=(metrics, None))


@pytest.mark.parametrize(
    ("constraint", "shape", "rows", "ridge"),
    [(jn.Rank(2), (5, 4), 3, 0.0), (jn.Rank(2), (3, 5), 6, 0.0), (jn.Symmetric(), (4, 4), 6, 0.3)],
    ids=["tall", "wide", "Symmetric"],
)
def test_derivatives_in_a_and_in_the_metric(constraint, shape, rows, ridge):
    def loss(point):
        solution = jn.solve(point[0], constraint, metric=(gram(point[1]), None), ridge=ridge)
        return probe(solution.X) + solution.residual

    assert_gradient(loss, (Draw(0)(*shape), Draw(1)(rows, shape[0])))


def test_a_singular_metric_has_a_derivative_in_a_but_not_in_itself():
    def entry(a, t):
        return jn.nearest(
            a, jn.Unconstrained(), metric=(np.diag([1, 0]) + t * np.eye(2), None), ridge=1.0
        ).sum()

    in_a, in_t = jax.grad(entry, (0, 1))(np.ones(2), 0.0)
    assert np.isnan(in_t) and in_a == pytest.approx([0.5, 0])


def test_one_huge_variance_hides_no_other():
    A, B = Draw(0)(6, 5), np.diag([1e8, 1, 1, 1, 1, 1])
    np.testing.assert_allclose(
        jn.nearest(A, jn.Rank(3), metric=(B**2, None)), best_of_rank(A, B, 3), atol=1e-6
    )
    G = np.array([[1e8, 0, 0, 0], [0, 5, 0, 0], [0, 0, 1e-12, 1e-8], [0, 0, 1e-8, 1e-12]], "f")
    np.testing.assert_allclose(jn.nearest(np.ones(4), jn.Nonnegative(), metric=(G, None))[:2], 1)


def test_a_vector_and_second_derivatives():
    a, B = Draw(0)(4), Draw(1)(6, 4)

    def loss(B, is_metric):
        given = {"A": a, "metric": (gram(B), None)} if is_metric else {"A": B @ a, "B": B}
        return probe(jn.nearest(constraint=jn.NormBall(0.3), **given))

    found, wanted = (jax.jit(jax.hessian(loss), static_argnums=1)(B, flag) for flag in (True, False))
    np.testing.assert_allclose(found, wanted, atol=1e-10)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"metric": np.eye(2)}, "must be a pair"),
        ({"metric": (np.eye(2), None), "weights": 1.0}, "leave out weights"),
        ({"metric": (np.eye(3), None)}, r"G needs shape \(..., 2, 2\)"),
        ({"metric": (None, np.eye(2))}, r"H needs shape \(..., 3, 3\)"),
    ],
)
def test_a_wrong_metric_is_explained(arguments, words):
    with pytest.raises((TypeError, ValueError), match=words):
        jn.solve(np.ones((2, 3)), jn.Rank(1), **arguments)


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_features_that_are_always_zero_are_not_fitted(dtype):
    B, W = Draw(0)(40, 30) * (np.arange(30) % 7 != 3), Draw(1)(30, 4)
    solution = jn.solve(W.astype(dtype), jn.Nonnegative(), metric=((B.T @ B).astype(dtype), None))
    best = np.linalg.norm([scipy.optimize.nnls(B, B @ w)[1] for w in W.T])
    assert solution.converged and np.abs(solution.X).max() < 100
    assert np.linalg.norm(B @ (solution.X - W)) == pytest.approx(best, rel=1e-4)


def test_the_least_eigenvalue_of_a_definite_metric_counts(float32):
    G = np.array([[1, 1, 0], [1, 1 + 2.0**-23, 1e-4], [0, 1e-4, 1]], "f")
    mask, W = np.array([False, False, True]), np.ones(3, "f")
    best = W[:2] + np.linalg.solve(G[:2, :2].astype(float), G[:2, 2])
    np.testing.assert_allclose(jn.nearest(W, jn.FixedEntries(mask, 0), metric=(G, None))[:2], best, rtol=1e-2)


@pytest.mark.parametrize("size", [12, 80], ids=["swept", "split"])
def test_pruning_keeps_the_weights_of_which_the_inputs_say_nothing(float32, size):
    W, B = Draw(0)(size, 3).astype("f"), Draw(1)(3 * size, size)
    B[:, 0], B[:, 1] = 0, B[:, 2]
    W[:3], is_cut = 2, np.abs(W) < 0.5
    is_cut[:3] = False
    X = np.asarray(jn.nearest(W, jn.FixedEntries(is_cut, 0), metric=(gram(B).astype("f"), None)))
    np.testing.assert_array_equal(X[0], 2)
    for x, w, cut in zip(X.T, W.T, is_cut.T, strict=True):
        least = np.linalg.lstsq(B[:, ~cut], B[:, cut] @ w[cut])[0]  # the least change to the other weights
        np.testing.assert_allclose(B @ x, B[:, ~cut] @ (w[~cut] + least), atol=1e-3)
        assert norm((x - w)[~cut]) <= 2 * norm(least)


def test_pruning_does_not_run_along_directions_that_rounding_hides(float32):
    """G rounds to an indefinite matrix. Taken as singular, it lets the weights move 50 times too far."""
    arguments, reference = census.single("metric_fixed_entries", "float32", 9, 4)
    W, G = arguments["A"], np.float64(arguments["metric"][0])
    move = np.float64(jn.nearest(**arguments)) - W
    assert norm(move) <= 2 * norm(reference.X - W)
    assert np.trace(move.T @ G @ move) <= 1e-6 * np.trace(W.T @ G @ W)


@pytest.mark.parametrize("constraint", [jn.Unconstrained(), jn.Symmetric(), jn.PSD()], ids=str)
def test_a_member_of_the_set_stays_where_it_is_in_a_singular_metric(constraint):
    A, G = gram(Draw(0)(7, 5)), gram(Draw(1)(2, 5))
    np.testing.assert_allclose(jn.nearest(A, constraint, metric=(G, None)), A, atol=1e-5)


def test_two_equal_features_do_not_take_huge_weights_of_opposite_signs():
    arguments, _ = census.single("metric_fixed_entries", "float64", 0, 10)
    assert norm(jn.nearest(**arguments)) <= 10 * norm(arguments["A"])


@pytest.mark.parametrize("constraint", [jn.Unconstrained(), jn.Nonnegative()], ids=str)
@pytest.mark.parametrize("sides", [1, 2])
def test_variances_too_far_apart_for_the_precision_are_flagged(float32, sides, constraint):
    """A is in the set and G is definite, so X = A."""
    A, spreads = np.abs(Draw(0)(12, 12)).astype("f"), np.arange(1, 12) / sides
    G = np.stack([gram(Draw(1)(60, 12) * np.logspace(0, -spread, 12)) for spread in spreads]).astype("f")
    solution = jn.solve(A, constraint, metric=(G, G if sides == 2 else None))
    assert solution.converged[:5].all()
    assert (norm(solution.X - A, axis=(1, 2))[np.asarray(solution.converged)] <= 0.05 * norm(A)).all()
