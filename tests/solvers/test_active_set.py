"""Ill-conditioned fits with bounds and sums, beside SciPy and CVXPY."""

import jax
import numpy as np
import pytest
from numpy.linalg import norm
from scipy.linalg import null_space
from scipy.optimize import lsq_linear, nnls

import jaxnear as jn
from benchmarks.census import families
from tests.oracle import objective, optimum, violation

HARD = ["fine_blur", "polynomial", "decay", "offset", "years", "units", "dummies", "duplicate"]


def fits(m, p, columns):
    """Yield A and B for each hard family, in shapes that share one program."""
    for seed, family in enumerate(HARD):
        rng = np.random.default_rng(seed)
        B = families.FAMILIES[family](rng, m, p)
        A = B @ (rng.random((p, columns)) * (rng.random((p, columns)) < 0.4) / np.abs(B).max(0)[:, None])
        yield A + 0.01 * A.std(0) * rng.normal(size=A.shape), B


def by_nnls(A, B, weights):
    return np.array(
        [nnls(w[:, None] * B, w * a, maxiter=10_000)[0] for a, w in zip(A.T, weights.T, strict=True)]
    ).T


@pytest.mark.parametrize(("m", "p", "columns"), [(40, 10, 700), (24, 50, 6)], ids=["many columns", "wide"])
def test_each_column_fits_as_well_as_scipys(m, p, columns):
    for A, B in fits(m, p, columns):
        rng = np.random.default_rng(0)
        weights = 10 ** rng.uniform(-1, 1, A.shape) * (rng.random(A.shape) < 0.8)
        solution = jn.solve(A, jn.Nonnegative(), B=B, weights=weights)
        ours, theirs = (norm(weights * (A - B @ X), axis=0) for X in (solution.X, by_nnls(A, B, weights)))
        assert solution.converged and solution.steps <= 1000 and solution.X.min() >= 0
        assert (ours <= theirs * (1 + 1e-6) + 1e-8 * norm(weights * A, axis=0)).all()


def test_many_ill_conditioned_columns_are_swept_at_once():
    """On the simplex B x − a = (B − a 1ᵀ) x, so SciPy can fit a multiple of x."""

    def loss(A, B):
        solution = jn.solve(A, jn.Stochastic(axis=0), B=B)
        return solution.X[3].sum(), solution

    both = jax.jit(jax.grad(loss, has_aux=True))
    for family in ("fine_blur", "decay"):
        rng = np.random.default_rng(0)
        B = families.FAMILIES[family](rng, 40, 20)
        A = B @ rng.dirichlet(np.full(20, 0.3), 211).T + 0.01 * rng.normal(size=(40, 211))
        wanted = np.array([nnls(np.r_[B - a[:, None], np.ones((1, 20))], np.eye(41)[40])[0] for a in A.T]).T
        wanted /= wanted.sum(axis=0)
        gradient, solution = both(A, B)
        assert solution.converged and solution.steps == 1
        np.testing.assert_allclose(solution.X, wanted, atol=1e-6)
        for x, found in zip(wanted.T, gradient.T, strict=True):
            along = np.eye(20)[:, x > 0] @ null_space(np.ones((1, np.sum(x > 0))))
            slope = along[3] @ np.linalg.pinv(B @ along)
            assert norm(found - slope) <= 1e-4 * norm(slope) + 1e-9


def test_bounds_and_a_ridge_agree_with_lsq_linear():
    for A, B in fits(30, 10, 1):
        sizes = np.abs(B).max(0)
        stacked = np.r_[B, 1e-3 * np.eye(10)] / sizes, np.r_[A[:, 0], np.zeros(10)]
        wanted = lsq_linear(*stacked, (-0.1, 0.5), method="bvls", tol=1e-15, max_iter=1000).x
        X = jn.nearest(A, jn.Box(-0.1 / sizes[:, None], 0.5 / sizes[:, None]), B=B, ridge=1e-6)
        np.testing.assert_allclose(X[:, 0] * sizes, wanted, atol=1e-5)


def test_markov_rows_between_two_blurs_agree_with_cvxpy():
    for seed in range(3):
        rng = np.random.default_rng(seed)
        B, C = families.fine_blur(rng, 12, 9), families.decay(rng, 12, 9).T
        A = B @ rng.dirichlet(np.full(9, 0.3), 9) @ C + 1e-3 * rng.normal(size=(12, 12))
        solution = jn.solve(A, jn.Stochastic(), B=B, C=C)
        assert (
            solution.converged and solution.steps <= 1000 and violation(jn.Stochastic(), solution.X) <= 1e-14
        )
        assert objective(solution.X, A, B, C) <= optimum(jn.Stochastic(), A, B, C) * (1 + 1e-6)


def test_a_gradient_is_that_of_least_squares_on_scipys_free_columns():
    A, B = (np.stack(part) for part in zip(*list(fits(40, 10, 1))[:6], strict=True))
    H = np.random.default_rng(0).normal(size=(6, 10, 1))
    gradients = jax.grad(lambda A: (H * jn.nearest(A, jn.Nonnegative(), B=B)).sum())(A)
    for a, b, h, gradient in zip(A, B, H, gradients, strict=True):
        free = by_nnls(a, b, np.ones_like(a))[:, 0] > 0
        sizes = norm(b[:, free], axis=0)
        wanted = np.linalg.pinv(b[:, free] / sizes).T @ (h[free] / sizes[:, None])
        assert norm(gradient - wanted) <= 2e-3 * norm(wanted)


def test_memory_does_not_grow_with_the_square_of_a_column():
    shapes = [jax.ShapeDtypeStruct(shape, np.float64) for shape in ((200, 2000), (200, 200))]
    program = jax.jit(lambda A, B: jn.nearest(A, jn.Nonnegative(), B=B)).lower(*shapes).compile()
    memory = program.memory_analysis()
    assert memory.temp_size_in_bytes <= 50 * memory.argument_size_in_bytes  # all columns at once need 400


def test_an_entry_whose_slope_is_near_rounding_is_mostly_freed(float32):
    """Held at zero it changes the residual by next to nothing, and the gradient entirely."""
    B = (np.linspace(0, 1, 80)[:, None] ** np.arange(12)).astype("f")
    planted = np.random.default_rng(0).dirichlet(np.full(12, 0.2), 200)[110]
    a = (B @ planted + 0.01 * np.random.default_rng(1).normal(size=(80, 200))[:, 110]).astype("f")
    # On the simplex, B x − a = (B − a 1ᵀ) x, whose least direction `nnls` finds.
    shares = nnls(np.vstack([np.float64(B) - a[:, None], np.ones(12)]), np.eye(81)[80])[0]
    # Each order of the rows rounds differently. That hides the slope in one to three of ten, depending on how
    # the compiler sums. A threshold at the worst-case rounding would hide it in nine.
    orders = map(np.random.default_rng(0).permutation, [80] * 100)
    faces = [np.asarray(jn.nearest(a[order], jn.Stochastic(), B=B[order])) > 0 for order in orders]
    assert np.all(faces == (shares > 0), axis=1).mean() > 0.5


def test_interior_answers_of_reduced_data_need_no_fallback():
    """Their misfit lies wholly outside the range of B."""
    rng = np.random.default_rng(0)
    B = 0.2 + rng.random((150, 3))
    A = B @ (1 + rng.random((3, 2000))) + 0.01 * rng.normal(size=(150, 2000))
    solution = jn.solve(A, jn.Nonnegative(), B=B, fallback=False)
    assert solution.converged
    np.testing.assert_allclose(solution.X, np.linalg.lstsq(B, A)[0], atol=1e-12)


def test_an_empty_batch_of_fits():
    assert jn.solve(np.zeros((0, 5, 1)), jn.Nonnegative(), B=np.ones((5, 2))).X.shape == (0, 2, 1)
