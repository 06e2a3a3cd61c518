"""Bounds on a linear function: large ones, infeasible ones, and functions that are not linear."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from sklearn.isotonic import isotonic_regression

import jaxnear as jn
from tests.catalogue import Draw, rises
from tests.differences import assert_gradient, probe
from tests.oracle import objective, optimum, violation


def test_a_long_rising_vector_is_the_isotonic_regression():
    y = np.linspace(0, 3, 3000) + Draw(0)(3000)
    np.testing.assert_allclose(jn.nearest(y, jn.Linear(jnp.diff, lower=0)), isotonic_regression(y), atol=1e-6)


def test_an_offset_does_not_hide_a_gentle_bend(float32):
    """The nearest convex curve to a concave one is the line of least squares."""
    t, convex = np.linspace(-1, 1, 300), jn.Linear(lambda x: jnp.diff(x, 2), lower=0)
    for offset in (0, 10, 100, 1e3):
        solution = jn.solve(offset - t**2, convex)
        assert solution.converged or offset > 0
        assert not solution.converged or np.abs(solution.X - offset + np.mean(t**2)).max() <= 0.02


def test_an_offset_does_not_hide_a_fall(float32):
    y = np.cumsum(np.random.default_rng(0).laplace(size=569))
    y /= y.std()
    for offset in (0, 10, 100, 1e3, 1e4):
        solution = jn.solve(y + offset, jn.Linear(jnp.diff, lower=0))
        assert solution.converged or offset > 100
        assert not solution.converged or np.abs(solution.X - offset - isotonic_regression(y)).max() <= 0.05


def test_many_unknowns_with_ill_conditioned_sides():
    draw, constraint = Draw(0), jn.Linear(rises, lower=0)
    A, sides = 5 * draw(22, 22), {"B": draw(22, 22), "C": np.geomspace(1, 100, 22)[:, None] * draw(22, 22)}
    solution = jn.solve(A, constraint, **sides)
    assert solution.converged and solution.steps < 100 and violation(constraint, solution.X) <= 1e-8
    assert objective(solution.X, A, **sides) == pytest.approx(optimum(constraint, A, **sides), rel=1e-7)


def test_an_equation_is_differentiable_in_its_function_and_its_value():
    draw = Draw(0, complex=True)

    def nearest(A, F, H):
        return jn.nearest(A, jn.Linear(jax.tree_util.Partial(jnp.matmul, F), H, H), tol=1e-13)

    A, F, H = point = draw(4, 3), draw(2, 4), draw(2, 3)
    both = jax.jit(jax.value_and_grad(lambda point: probe(nearest(*point))))
    assert both(point)[0] == pytest.approx(probe(A - np.linalg.pinv(F) @ (F @ A - H)))
    assert_gradient(None, point, compiled=both)


def test_bounds_that_no_member_meets_are_infeasible():
    statuses = [
        jn.solve(Draw(0)(3, 3), jn.Stochastic() & jn.Linear(jnp.trace, lower, upper)).status
        for lower, upper in [(2.9, 9), (3.1, 9), (2, 1)]
    ]
    assert statuses == [jn.Status.CONVERGED, jn.Status.INFEASIBLE, jn.Status.INFEASIBLE]


@pytest.mark.parametrize(
    "fn", [jnp.abs, jnp.square, jnp.max, jnp.sort, jnp.linalg.det, lambda X: X + 1, lambda X: X > 0]
)
def test_a_function_that_is_not_linear_is_refused(fn):
    with pytest.raises(ValueError, match="is not linear"):
        jn.solve(np.eye(3), jn.Linear(fn, upper=1))


def test_bounds_must_be_given_and_fit():
    with pytest.raises(ValueError, match="needs `lower`, `upper` or both"):
        jn.Linear(jnp.trace)
    with pytest.raises(ValueError, match=r"fn\(X\) has shape \(3,\)"):
        jn.solve(np.eye(3), jn.Linear(jnp.diag, np.ones(2)))
    with pytest.raises(TypeError, match="no order"):
        jn.solve(1j * np.eye(3), jn.Linear(jnp.trace, lower=0))
