"""The fallback's float64 inside a float32 program, and its float32 on a platform without float64."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.linalg import norm
from scipy.optimize import nnls

import jaxnear as jn
from benchmarks.census import families
from benchmarks.families import instance
from jaxnear._jax import platforms
from tests.catalogue import Draw
from tests.oracle import objective, optimum


def cancelled(x):
    """Return x if this is computed in float64, and 0 in float32."""
    return platforms.in_double_precision(lambda x, one: jnp.cumsum((one + x) - one), x, jnp.float32(1))


def test_float64_survives_every_transformation_and_does_not_leak(float32):
    x = jnp.full((2, 1), 2.0**-30)
    scanned = jax.jit(lambda x: jax.lax.scan(lambda _, x: (None, cancelled(x)), None, x)[1])
    for found in (cancelled(x[0]), jax.vmap(jax.jit(cancelled))(x), jax.vmap(scanned)(x[None])):
        assert found.dtype == np.float32 and (found == 2.0**-30).all()
    assert jnp.zeros(()).dtype == np.float32


@pytest.mark.parametrize("platform", ["cpu", "cuda", "rocm", "tpu"])
def test_only_a_tpu_stays_in_float32(float32, platform):
    text = jax.jit(cancelled).trace(jnp.ones(3)).lower(lowering_platforms=(platform,)).as_text()
    assert ("xf64>" in text) == (platform != "tpu")


@pytest.mark.parametrize("has_double", [True, False], ids=["float64", "as on a TPU"])
def test_ill_conditioned_float32_fits_and_gradients_are_right_or_flagged(float32, monkeypatch, has_double):
    if not has_double:
        monkeypatch.setattr(platforms, "WITH_DOUBLE", set())
    rng, rows = np.random.default_rng(0), 30 + has_double  # so that each case is traced
    B = np.float32([families.decay(rng, rows, 12) for _ in range(20)])
    A = np.float32(B @ rng.random((12, 1)) + 1e-3 * rng.normal(size=(20, rows, 1)))

    def fit(A):
        solution = jn.solve(A, jn.Nonnegative(), B=B)
        return jnp.sum((B @ solution.X)[:, 0]), solution

    gradients, solution = jax.jit(jax.grad(fit, has_aux=True))(A)
    usable = np.isfinite(gradients).all(axis=(1, 2)) & np.asarray(solution.converged)
    assert usable.sum() >= (20 if has_double else 15) and solution.steps.max() > 1
    for a, b, X, gradient in zip(
        *(np.float64(M)[usable] for M in (A, B, solution.X, gradients)), strict=True
    ):
        assert norm(a - b @ X) <= 1.001 * nnls(b, a[:, 0], maxiter=10_000)[1]
        Q = np.linalg.qr(b[:, X[:, 0] > 0])[0]  # the fit moves as the projection onto the free columns
        assert norm(gradient[:, 0] - Q @ Q[0]) <= 0.03 * norm(Q[0])


@pytest.mark.parametrize(
    "constraint", [jn.Nonnegative(), pytest.param(jn.PSD() & jn.Toeplitz(), marks=pytest.mark.slow)], ids=repr
)
def test_columns_that_are_dependent_in_float32_stay_so_in_float64(float32, constraint):
    """B has rank 3 but for its rounding. Fitting that rounding would take an X of about 1e7."""
    B, A = np.float32(Draw(0)(200, 3)) @ np.float32(Draw(1)(3, 8)), np.float32(Draw(2)(200, 8))
    solution, basis = jn.solve(A, constraint, B=B), np.linalg.svd(np.float64(B))[0][:, :3]
    assert solution.converged and np.abs(solution.X).max() < 100
    assert solution.residual >= (1 - 1e-5) * norm(A - basis @ (basis.T @ A))


def test_a_curved_set_in_mixed_units_is_proven_before_it_is_rounded(float32):
    A, B, C = (
        np.float32(part)
        for part in zip(*(instance("Correlation", "units", 8, k)[:3] for k in range(12)), strict=True)
    )
    solution = jn.solve(A, jn.Correlation(), B=B, C=C)
    assert solution.converged.all()
    for X, *data in zip(*map(np.float64, (solution.X, A, B, C)), strict=True):
        assert objective(X, *data) <= optimum(jn.Correlation(), *data) * (1 + 1e-4)
