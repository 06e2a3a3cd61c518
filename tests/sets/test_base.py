"""Constraints as Python objects and as pytrees."""

import inspect
import pickle
import subprocess
import sys

import cloudpickle
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxnear as jn
from tests.catalogue import SETS, problem


@pytest.mark.parametrize(
    ("make", "error", "words"),
    [
        (lambda: jn.Rank(-1), ValueError, "r ≥ 0"),
        (lambda: jn.Rank(1.5), TypeError, r"Rank\(2\)"),
        (lambda: jn.NormBall(-1), ValueError, "radius must be at least 0"),
        (lambda: jn.NormBall(float("nan")), ValueError, "NaN"),
        (lambda: jn.NormBall([1, 2]), ValueError, "vmap"),
        (lambda: jn.PSD(1j), TypeError, "real"),
        (lambda: jn.Trace("one"), TypeError, "must hold numbers"),
        (lambda: jn.Stochastic(2), ValueError, "axis must be"),
        (lambda: jn.Projection(3), TypeError, "function"),
        (lambda: jn.Orthogonal() & jn.Hankel(), ValueError, "not convex"),
        (lambda: jn.Rank(2) & jn.PSD(-1), ValueError, "negative `min_eigenvalue`"),
        (lambda: jn.PSD() & jn.Toeplitz, TypeError, r"jn.Toeplitz\(\)"),
        (lambda: jn.PSD & jn.Toeplitz(), TypeError, r"jn.PSD\(\)"),
        (lambda: jn.PSD() and jn.Toeplitz(), TypeError, "S & T"),
    ],
)
def test_a_wrong_parameter_says_what_to_write(make, error, words):
    with pytest.raises(error, match=words):
        make()


@pytest.mark.parametrize(
    ("constraint", "words"),
    [
        (jn.PSD(), r"square X, but X has shape \(3, 2\)"),
        (jn.Box(np.zeros(3)), r"lower has shape \(3,\), but must broadcast to \(3, 2\)"),
        (jn.Product(np.ones((1, 2)), None, 0), r"F has shape \(1, 2\).*\(k, 3\)"),
        (jn.Product(None, np.ones(2), np.ones(2)), r"H has shape \(2,\), but F X G has shape \(3,\)"),
        (jn.Projection(jnp.transpose), r"keep the shape \(3, 2\)"),
    ],
)
def test_a_wrong_shape_is_named(constraint, words):
    with pytest.raises(ValueError, match=words):
        jn.solve(np.ones((3, 2)), constraint)


@pytest.mark.parametrize("name", [name for name in SETS if name != "Projection"])
def test_constraints_are_immutable_and_survive_pickling(name):
    constraint = problem(name)[1]
    assert repr(pickle.loads(pickle.dumps(constraint))) == repr(constraint)
    with pytest.raises(AttributeError):
        constraint.anything = 1


def test_constraints_print_as_they_are_written():
    constraint = jn.Correlation(0.1) & jn.Box(upper=np.ones((2, 2))) & jn.Projection(jnp.triu)
    assert repr(constraint) == "Correlation(min_eigenvalue=0.1) & Box(upper=float64[2,2]) & Projection(triu)"


def test_a_batch_of_constraints_can_be_mapped_over():
    A, radii = np.array([[3.0, 4.0]]), jnp.array([1.0, 2.0, 10.0])
    balls = jax.vmap(jn.NormBall)(radii)
    found = jax.vmap(lambda ball: jn.nearest(A, ball))(balls)
    np.testing.assert_allclose(found[:, 0], [[0.6, 0.8], [1.2, 1.6], [3, 4]])


def test_product_accepts_vectors():
    f, g, A = np.array([1.0, 2.0, 3.0]), np.array([1.0, -1.0]), np.arange(6.0).reshape(3, 2)
    np.testing.assert_allclose(f @ jn.nearest(A, jn.Product(f, None, g)), g)
    np.testing.assert_allclose(jn.nearest(A, jn.Product(None, g, f)) @ g, f)
    np.testing.assert_allclose(f @ jn.nearest(A, jn.Product(f, g, 5)) @ g, 5)


@pytest.mark.parametrize("bind", ["closure", "partial"])
def test_a_users_projection_is_differentiable_in_its_own_numbers(bind):
    A, _, sides = problem("Nonnegative")

    def mine(level):
        fn = (
            (lambda Z: jnp.maximum(level, Z))
            if bind == "closure"
            else jax.tree_util.Partial(jnp.maximum, level)
        )
        return jn.nearest(A, jn.Projection(fn), **sides).sum()

    built_in = jax.grad(lambda level: jn.nearest(A, jn.Box(level), **sides).sum())(0.1)
    np.testing.assert_allclose(jax.grad(mine)(0.1), built_in, rtol=1e-6)


class Capped(jn.Constraint):
    limit: float

    def _projector(self, coordinates):
        return lambda X: jnp.minimum(X, self.limit)


class Signs(jn.Constraint):
    _convex = False

    def _projector(self, coordinates):
        return lambda X: jnp.where(X < 0, -1, 1)


def test_a_subclass_sees_x_in_the_units_that_were_given():
    A = np.array([[100.0, 3.0, -5.0]])
    np.testing.assert_array_equal(jn.nearest(A, Capped(1)), [[1, 1, -5]])
    X, slopes = jax.jvp(lambda limit: jn.nearest(A, Capped(limit), B=[[4.0]]), (1.0,), (1.0,))
    np.testing.assert_allclose([X[0], slopes[0]], [[1, 0.75, -1.25], [1, 0, 0]], atol=1e-8)


def test_a_subclass_that_is_not_convex_is_projected_onto_or_refused():
    np.testing.assert_array_equal(jn.nearest([[100.0, -3.0]], Signs()), [[1, -1]])
    with pytest.raises(ValueError, match=r"not convex.*Projection"):
        jn.solve(np.eye(2), Signs(), B=np.eye(2))


def test_a_subclass_without_a_projection_is_pointed_to_the_public_way():
    with pytest.raises(TypeError, match=r"jn.Projection\(fn\)"):
        jn.solve(np.eye(2), type("Blank", (jn.Constraint,), {})())


@pytest.mark.parametrize("name", jn.__all__)
def test_a_public_name_shows_its_source_and_is_pickled_by_that_name(name):
    item = getattr(jn, name)
    assert f" {name}(" in inspect.getsource(item)
    assert pickle.loads(pickle.dumps(item)) is item and b"jaxnear._" not in pickle.dumps(item)


def test_a_subclass_keeps_its_fields_in_another_process():
    class Local(jn.Constraint):
        limit: float = 10.0

    script = "import sys, pickle, jax; print(jax.tree.leaves(pickle.load(sys.stdin.buffer)))"
    output = subprocess.run(
        [sys.executable, "-c", script], input=cloudpickle.dumps(Local(2.0)), capture_output=True
    )
    assert output.stdout.strip() == b"[2.0]" and pickle.loads(pickle.dumps(Capped(2.0))).limit == 2


def test_a_plain_field_may_be_an_infinite_bound():
    np.testing.assert_array_equal(jn.nearest([[3.0, 4.0]], Capped(np.array([1, np.inf]))), [[1, 4]])


def test_a_projection_that_cancels_is_repeated(float32):
    """One projection leaves the rounding of A in an X that is far smaller."""
    A = np.linspace(1e4, 2e4, 50)[:, None, None] * np.ones((3, 3))
    X = jn.nearest(A, jn.Projection(lambda X: X - (X.sum() - 1) / X.size))
    np.testing.assert_allclose(X, 1 / 9, rtol=2e-4)
