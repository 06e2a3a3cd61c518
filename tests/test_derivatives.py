"""Derivatives in every mode, where factorisations have none, at kinks, and after failures."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxnear as jn
from benchmarks.families import instance
from tests.catalogue import UNSWEPT, Draw, problem
from tests.differences import assert_gradient, central, inner, probe, random_like


@pytest.mark.parametrize(
    ("name", "given"),
    [
        ("PSD", "B"),
        ("Correlation", ""),
        ("Stochastic", "B"),
        ("Rank", "B"),
        ("NormBall", "B"),
        ("Product", "B"),
        ("Hankel", "B"),
    ],
)
def test_forward_mode_and_hessian_vector_products(name, given):
    A, constraint, sides = problem(name, sides=given)

    def loss(point):
        solution = jn.solve(point[0], constraint, tol=1e-13, **point[1])
        return probe(solution.X) + solution.residual

    point, direction = (A, sides), random_like((A, sides))
    second = jax.jit(lambda point: jax.jvp(jax.value_and_grad(loss), (point,), (direction,)))
    (_, gradient), (slope, product) = second(point)
    np.testing.assert_allclose(slope, inner(gradient, direction), rtol=1e-8)
    expected = central(lambda point: second(point)[0][1], point, direction, 1e-5)
    for found, wanted in zip(jax.tree.leaves(product), jax.tree.leaves(expected), strict=True):
        np.testing.assert_allclose(found, wanted, atol=1e-6 * max(1, np.abs(wanted).max()))


def test_a_hessian_through_a_scan():
    def loss(A):
        return probe(jn.nearest(A, jn.PSD()))

    def scanned(A):
        return jax.lax.scan(lambda total, _: (total + loss(A) / 2, None), 0.0, length=2)[0]

    A, direction = Draw(0)(3, 3), Draw(1)(3, 3)
    product = jax.jit(lambda A: jax.jvp(jax.grad(scanned), (A,), (direction,))[1])(A)
    np.testing.assert_allclose(product, central(jax.jit(jax.grad(loss)), A, direction), atol=1e-7)


@pytest.mark.slow
def test_transformations_compose():
    A, constraint, sides = problem("Nonnegative", p=2, q=2, m=3, n=2, seed=3)

    def layer(A):
        return jn.nearest(A, constraint, tol=1e-13, **sides)

    def scanned(A):
        return (
            jax.lax.scan(lambda total, scale: (total + probe(layer(scale * A)), None), 0.0, jnp.ones(2))[0]
            / 2
        )

    jacobian = jax.jacfwd(layer)(A)
    assert np.abs(jacobian).max() > 0.01
    np.testing.assert_allclose(jax.vmap(jax.jacrev(layer))(A[None])[0], jacobian, atol=1e-10)
    # The layer is piecewise linear, so the chain rule gives the Hessian.
    expected = np.einsum("ijab,ijkl,klcd->abcd", jacobian, jax.hessian(probe)(layer(A)), jacobian)
    np.testing.assert_allclose(jax.jit(jax.hessian(scanned))(A), expected, atol=1e-10)
    np.testing.assert_allclose(jax.jacrev(jax.grad(scanned))(A), expected, atol=1e-10)


@pytest.mark.parametrize("name", ["Rank", "NormBall", "Symmetric", "PSD", "Nonnegative"])
def test_repeated_singular_values_of_b_and_c(name):
    draw, constraint = Draw(0), problem(name, q=4)[1]
    A, B, Q = draw(4, 4), draw(4, 4), np.linalg.qr(draw(4, 4))[0]

    def loss(point):
        return probe(jn.nearest(point[0], constraint, B=point[1], C=point[2], tol=1e-13))

    both = jax.jit(jax.value_and_grad(loss))
    for sides in ((np.eye(4), np.eye(4)), (Q, np.eye(4)), (B, B.T)):
        assert_gradient(loss, (A, *sides), compiled=both)


@pytest.mark.parametrize(
    ("constraint", "diagonals"),
    [
        (jn.PSD(), [[1, 1, 1, 1], [2, 2, -1, -1]]),
        (jn.PSD() & jn.Trace(1), [[1, 1, 1, 1], [2, 2, -1, -1]]),
        (jn.Correlation(), [[1, 1, 1, 1]]),
        (jn.Rank(2), [[3, 3, 0, 0], [3, 3, 1, 1]]),
        (jn.Orthogonal(), [[1, 1, 1, 1], [2, 2, -2, 1]]),
    ],
    ids=repr,
)
def test_repeated_eigenvalues_of_a_to_second_order(constraint, diagonals):
    def layer(A):
        return jn.nearest(A, constraint, tol=1e-13)

    direction = Draw(1)(4, 4)
    second = jax.jit(lambda A: jax.jvp(jax.value_and_grad(lambda A: probe(layer(A))), (A,), (direction,)))
    for diagonal in diagonals:
        A = np.diag(np.array(diagonal, float))
        slope, product = second(A)[1]
        expected = central(lambda A: second(A)[0], A, direction)
        np.testing.assert_allclose(slope, expected[0], rtol=0, atol=1e-8)
        np.testing.assert_allclose(product, expected[1], atol=1e-7)


@pytest.mark.parametrize("name", ["Unconstrained", "Rank", "NormBall", "Symmetric", "Product", "Toeplitz"])
def test_rank_deficient_b_with_respect_to_a(name):
    A, constraint, sides = problem(name, ranks=(3, None))
    assert_gradient(lambda A: probe(jn.nearest(A, constraint, **sides)), A)


@pytest.mark.parametrize("name", ["Nonnegative", "Stochastic", "Toeplitz"])
def test_where_x_is_not_unique_the_fit_is_differentiable(name):
    A, constraint, sides = problem(name, ranks=(1, 2))

    def loss(A):
        solution = jn.solve(A, constraint, tol=1e-13, **sides)
        return probe(sides["B"] @ solution.X @ sides["C"]) + solution.residual

    assert_gradient(loss, A)


@pytest.mark.parametrize(
    ("constraint", "expected"), [(jn.Nonnegative(), np.nan), (jn.Toeplitz(), 0.5)], ids=repr
)
def test_a_gradient_along_an_undetermined_direction_is_nan_or_that_of_the_least_norm(constraint, expected):
    B, A = np.array([[1.0, 1.0]]), np.array([[3.0]])
    gradient = jax.jit(jax.grad(lambda A, ridge: jn.nearest(A, constraint, B=B, ridge=ridge)[0, 0]))
    np.testing.assert_allclose(gradient(A, np.array(0.0)), expected)
    assert gradient(A, np.array(1.0)) == pytest.approx(1 / 3)


@pytest.mark.parametrize(
    ("constraint", "A", "expected"),
    [
        (jn.PSD(), np.ones((2, 2)), [[1, 3], [3, 8]]),
        (jn.PSD(), np.zeros((2, 2)), [[1, 3], [3, 8]]),
        (jn.Nonnegative(), np.eye(2), [[1, 2], [4, 8]]),
        (jn.Stochastic(), np.eye(2), [[-0.5, 0.5], [-2, 2]]),
        (jn.NormBall(2), np.ones((2, 2)), [[1, 2], [4, 8]]),
    ],
    ids=lambda value: repr(value)[:12],
)
def test_at_a_kink_the_derivative_is_the_one_from_inside(constraint, A, expected):
    tangent = jax.jvp(lambda A: jn.nearest(A, constraint), (A,), (np.array([[1.0, 2.0], [4.0, 8.0]]),))[1]
    np.testing.assert_allclose(tangent, expected, atol=1e-14)


@pytest.mark.parametrize("sides", [{}, {"B": np.eye(3)}], ids=["projection", "iteration"])
def test_the_residual_has_a_finite_gradient_at_an_exact_fit(sides):
    def residuals(A):
        return jn.solve(A, jn.Nonnegative(), **sides).residual ** jnp.array([1, 2])

    plain, squared = jax.jacrev(residuals)(np.ones((3, 3)))
    assert np.linalg.norm(plain) <= 1 + 1e-12
    np.testing.assert_allclose(squared, 0, atol=1e-14)


@pytest.mark.slow
def test_rounding_is_not_taken_for_a_kink():
    """A suspected kink costs further steps, but only under differentiation."""
    A, B, C = map(np.stack, zip(*(instance("PSD", "tall", 8, seed)[:3] for seed in range(64)), strict=True))

    def solve(A):
        solution = jn.solve(A, jn.PSD(), B=B, C=C)
        return solution.X, solution.steps

    np.testing.assert_array_equal(jax.vjp(solve, A, has_aux=True)[2], solve(A)[1])


def test_a_failed_member_has_a_nan_derivative_and_spares_the_others():
    A, constraint, sides = problem("Nonnegative", **UNSWEPT)
    stack, limits = np.stack([A, A, A * np.inf]), np.array([1000, 2, 1000])

    def members(stack, B):
        return jax.vmap(lambda A, k: jn.solve(A, constraint, B=B, C=sides["C"], max_steps=k).X.sum())(
            stack, limits
        )

    pullback = jax.vjp(members, stack, sides["B"])[1]
    own, _ = pullback(np.ones(3))
    _, shared = pullback(np.array([1.0, 0.0, 0.0]))
    alone = jax.grad(lambda A, B: jn.nearest(A, constraint, B=B, C=sides["C"]).sum(), (0, 1))(A, sides["B"])
    assert np.isnan(own[1:]).all()
    np.testing.assert_allclose(own[0], alone[0], atol=1e-10)
    np.testing.assert_allclose(shared, alone[1], atol=1e-10)


@pytest.mark.parametrize("mode", [jax.jacfwd, jax.jacrev])
def test_a_failed_derivative_is_nan_even_where_x_ignores_a(mode):
    assert np.isnan(mode(lambda A: jn.nearest(A, jn.Box(1, 0)))(np.eye(2))).all()
