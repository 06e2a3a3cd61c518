"""`SolveError` names the cause, and its remedy works."""

import jax
import numpy as np
import pytest

import jaxnear as jn
from tests.catalogue import Draw


def complaint(A, constraint, **arguments):
    with pytest.raises(jn.SolveError) as raised:
        jn.nearest(A, constraint, **arguments)
    return str(raised.value)


def test_too_few_steps_are_not_blamed_on_a_rank_deficient_b():
    A, B = Draw(0)(6, 14), Draw(1)(6, 5, rank=3)
    message = complaint(A, jn.Stochastic(), B=B, max_steps=1)
    assert "Raise `max_steps`" in message and "minimiser" not in message
    assert "tol=0" in complaint(A, jn.Stochastic(), B=B, max_steps=20, tol=0)
    assert jn.solve(A, jn.Stochastic(), B=B, max_steps=1000).converged


def test_a_missing_minimiser_is_named_and_a_ridge_supplies_one():
    A, C = np.array([[0.0], [1]]), np.array([[1.0], [0]])
    assert "no minimiser. Add a `ridge`" in complaint(A, jn.PSD(), C=C)
    assert jn.solve(A, jn.PSD(), C=C, ridge=1e-6).converged


@pytest.mark.parametrize(("dtype", "gap", "remedy"), [("float32", 1e-3, "x64"), ("float64", 1e-10, "ridge")])
def test_an_answer_that_the_dtype_cannot_hold_is_blamed_on_the_conditioning(dtype, gap, remedy):
    """X must cancel to more digits than it has for B X C to come out right."""
    A, B = np.eye(2, dtype=dtype), np.array([[1, 1], [1, 1 + gap]], dtype)
    message = complaint(np.stack([0 * A, A]), jn.Unconstrained(), B=B, C=B)
    assert f"ill-conditioned for {dtype}, through B and C" in message and remedy in message
    assert "index (1,)" in message and "max_steps" not in message
    assert jn.solve(np.float64(A), jn.Unconstrained(), B=B, C=B, ridge=1e-8 * (remedy == "ridge")).converged


@pytest.mark.filterwarnings("ignore:overflow")
def test_a_number_beyond_float32_is_named(float32):
    assert "above 3e38" in complaint(np.array([[1e300]]), jn.Nonnegative())


@pytest.mark.parametrize("sums", [jn.Sums([3, 4], 2), jn.Sums(rows=[3, 4]) & jn.Sums(columns=2)])
def test_totals_with_different_grand_sums_are_named(sums):
    with pytest.raises(jn.SolveError, match=r"row totals add up to 7.0 and its column totals to 6.0"):
        jn.nearest(np.ones((2, 3)), sums & jn.Nonnegative())


def test_a_failure_is_explained_under_strict_promotion():
    A, B = np.random.default_rng(0).normal(size=(2, 3, 3))
    with jax.numpy_dtype_promotion("strict"), pytest.raises(jn.SolveError, match="tol=0"):
        jn.nearest(A[:, :2], jn.PSD(), B=B[:, :2], max_steps=1, tol=0.0)


def test_a_rotation_is_given_no_advice_on_rank():
    with pytest.raises(ValueError, match=r"Rotation with a loss.*Leave that out\."):
        jn.solve(np.eye(3), jn.Rotation(), B=np.eye(3), loss=jn.Huber(1.0))
