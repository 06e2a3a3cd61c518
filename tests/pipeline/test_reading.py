"""Vectors, frames and other things that users pass in place of matrices."""

import decimal
import fractions
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.optimize

import jaxnear as jn
from jaxnear._linalg import lapack
from tests.catalogue import Draw

a, B = Draw(0)(6), Draw(1)(6, 3)
FRAME = pd.DataFrame(np.arange(9.0).reshape(3, 3) - 4, list("abc"), list("xyz"))


def test_a_vector_is_fitted_as_by_lstsq():
    X, pullback = jax.vjp(lambda a: jn.nearest(a, jn.Unconstrained(), B=np.stack([B, 2 * B])), a)
    np.testing.assert_allclose(X, np.outer([1, 0.5], np.linalg.lstsq(B, a)[0]), atol=1e-14)
    np.testing.assert_allclose(pullback(np.eye(2, 3))[0], [1, 0.5, 0] @ np.linalg.pinv(B), atol=1e-14)


def test_weights_bounds_and_starts_lie_along_a_vector():
    weights, lower = np.arange(1.0, 7), np.array([0.5, -1, -2])
    wanted = scipy.optimize.lsq_linear(weights[:, None] * B, weights * a, (lower, 1), "bvls").x
    box = jn.Box(lower, 1)
    solution = jn.solve(a, box, B=B, weights=weights, init=np.zeros(3))
    np.testing.assert_allclose(solution.X, wanted, atol=1e-12)
    assert jax.eval_shape(lambda: jn.solve(a, box, B=B, init=solution)).X.shape == (3,)


@pytest.mark.parametrize(
    ("constraint", "wanted"),
    [
        (jn.Stochastic(), [0.75, 0.25, 0]),
        (jn.FixedEntries([True, False, False], [3, np.nan, np.nan]), [3, 0.5, -1]),
        (jn.Product([[1, 0, 0], [0, 1, 1]], None, [2, 0.5]), [2, 1, -0.5]),
        (jn.Projection(lambda x: x.at[1:].set(0) * (x.ndim == 1)), [1, 0, 0]),
    ],
    ids=lambda value: type(value).__name__,
)
def test_a_set_of_vectors(constraint, wanted):
    np.testing.assert_allclose(jn.nearest([1, 0.5, -1], constraint), wanted, atol=1e-14)


def test_a_failure_on_a_vector_is_explained():
    with pytest.raises(jn.SolveError, match="Raise `max_steps`"):
        jn.nearest(a, jn.Nonnegative(), B=B, weights=np.arange(6.0), max_steps=1, method="dykstra")


@pytest.mark.parametrize(("shape", "axis"), [((3, 1), 1), ((1, 3), 0)])
def test_sums_of_single_entries_draw_a_warning_on_each_call(shape, axis):
    for _ in range(2):
        with pytest.warns(UserWarning, match=rf"all ones.*axis={1 - axis}") as caught:
            jax.eval_shape(lambda: jn.nearest(np.zeros(shape), jn.Stochastic(axis)))
        assert caught[0].filename == __file__


@pytest.mark.parametrize(
    ("A", "lower", "words"),
    [
        ((3, 2), (3,), r"lower\[:, None\]"),
        ((3, 2), (2, 3), r"lower\.T"),
        ((3, 2), (5, 3, 2), "vmap"),
        ((3, 2), (6, 2), "applies to X"),
        ((3,), (2,), "vector of length 3"),
    ],
)
def test_bounds_of_the_wrong_shape_get_their_remedy(A, lower, words):
    with pytest.raises(ValueError, match=words):
        jn.solve(np.ones(A), jn.Box(np.ones(lower)))


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"B": B.T}, r"A has shape \(6,\)"),
        ({"B": B, "weights": a[:, None]}, r"needs shape \(\.\.\., 6\)"),
        ({"B": B, "init": np.ones((3, 1))}, "vector of length 3"),
        ({"C": B.T}, r"A\[None, :\]"),
    ],
)
def test_a_vector_with_the_wrong_shapes(arguments, words):
    with pytest.raises(ValueError, match=words):
        jn.solve(a, jn.Nonnegative(), **arguments)


def test_nullable_frames_and_boxed_numbers_are_numbers():
    boxed = np.array(FRAME, object)
    boxed[0, 0], boxed[2, 1], boxed[2, 2] = -4, fractions.Fraction(3), decimal.Decimal(4)
    mixed = FRAME.astype({"x": "Int64", "y": "Float64"})
    for A in (boxed, mixed, FRAME.astype("Int64"), FRAME.astype(object), FRAME.astype("Float32")):
        X = jn.nearest(A, jn.Nonnegative())
        np.testing.assert_array_equal(X, FRAME.clip(lower=0))
    assert X.dtype == np.float32
    gaps = mixed.mask(FRAME < -2)
    for A in (gaps, gaps.to_numpy(), gaps.astype("Int64")):
        X = jn.nearest(A, jn.Box(0, 3), weights=gaps.notna().astype("boolean"))
        np.testing.assert_allclose(X[1:], FRAME.clip(0, 3)[1:], atol=1e-14)
        assert jn.solve(A, jn.Nonnegative()).status == jn.Status.INVALID_INPUT


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"weights": FRAME.iloc[::-1]}, "the rows of A and the rows of weights"),
        ({"weights": FRAME.iloc[0, ::-1]}, "the columns of A and the index of weights"),
        ({"B": FRAME.iloc[::-1]}, "the rows of A and the rows of B"),
        ({"C": FRAME[list("yxz")]}, "the columns of A and the columns of C"),
        ({"A": FRAME["x"], "B": FRAME.iloc[::-1]}, "the index of A and the rows of B"),
        ({"A": FRAME["x"], "weights": FRAME["y"].iloc[::-1]}, "the index of A and the index of weights"),
        (
            {"A": FRAME.set_axis(list("cba"), axis=1), "constraint": jn.PSD()},
            "rows of A and the columns of A",
        ),
        ({"B": FRAME, "init": FRAME.T.iloc[::-1]}, "the columns of B and the rows of init"),
        ({"constraint": jn.PSD() & jn.Box(FRAME.iloc[::-1])}, "the rows of A and the rows of Box's lower"),
    ],
)
def test_labels_in_another_order_are_refused(arguments, words):
    with pytest.raises(ValueError, match=f"{words} have the same labels in different orders"):
        jn.solve(**{"A": FRAME, "constraint": jn.Nonnegative(), **arguments})


def test_a_series_that_would_lie_along_the_wrong_axis_is_refused():
    B = FRAME.set_axis(list("uvw"), axis=1)
    with pytest.raises(ValueError, match="Box's upper is a series with the labels of the columns of B"):
        jn.solve(FRAME, jn.Box(0, B.iloc[2]), B=B)
    with pytest.raises(ValueError, match=r"weights is a series with the labels of the rows of A.*to_frame"):
        jn.solve(FRAME, jn.Nonnegative(), weights=FRAME["z"].abs())
    np.testing.assert_array_equal(jn.nearest(FRAME, jn.Box(FRAME["y"].to_frame()))[:, 0], FRAME["y"])


def test_unrelated_labels_are_paired_by_position():
    sides = {"B": FRAME[list("zyx")], "weights": FRAME.abs().reset_index(drop=True)}
    assert jax.eval_shape(lambda: jn.solve(FRAME, jn.Unconstrained(), **sides)).X.shape == (3, 3)


def test_float64_input_without_x64_draws_no_warning(float32):
    with warnings.catch_warnings(action="error"):
        assert jn.solve(FRAME.to_numpy(), jn.Nonnegative(), tol=1e-6).converged


def test_a_failed_factorisation_is_not_blamed_on_the_input(monkeypatch):
    monkeypatch.setattr(lapack, "eigh", lambda M: (jnp.nan * M[0], jnp.nan * M))
    A = Draw(0)(11, 11)  # a shape that no other test compiles
    solution = jn.solve(A, jn.PSD())
    assert solution.status == jn.Status.MAX_STEPS and np.isnan(solution.X).all()
    with pytest.raises(jn.SolveError, match="input is valid, but a factorisation failed"):
        jn.nearest(A, jn.PSD())
    jax.clear_caches()


def test_series_lie_along_a_vector_that_is_given_as_a_list():
    box, weights = jn.Box(0, FRAME.iloc[2]), FRAME["z"].abs()
    assert jax.eval_shape(lambda: jn.solve([1, 2, 3], box, B=FRAME, weights=weights)).X.shape == (3,)
