"""Every dense factorisation that the solvers use. None of them is ever differentiated."""

import functools

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxnear._compat.lapack_threads import guarded_against_hangs
from jaxnear._compat.meshes import row_blocks, shardable_qr
from jaxnear._linalg import tiny
from jaxnear._linalg.products import diagonal


@tiny.in_large_batches(tiny.eigh)
@guarded_against_hangs
def eigh(M: Array) -> tuple[Array, Array]:
    """Return the eigenvalues, rising, and the eigenvectors of the Hermitian part."""
    values, V = jnp.linalg.eigh(M)
    return values, V


@tiny.in_large_batches(tiny.svd)
def svd(M: Array) -> tuple[Array, Array, Array]:
    """Return U, s, Vᴴ. If M is not finite, s is NaN."""
    # LAPACK's SVD never returns from a matrix that holds Inf, which an overflow upstream could produce.
    finite = jnp.isfinite(jnp.sum(M))
    U, s, Vh = _finite_svd(jnp.where(finite, M, 0))
    return U, jnp.where(finite, s, jnp.nan), Vh


@guarded_against_hangs
def _finite_svd(M: Array) -> tuple[Array, Array, Array]:
    U, s, Vh = jnp.linalg.svd(M, full_matrices=False)
    return U, s, Vh


def singular_values(M: Array) -> Array:
    finite = jnp.isfinite(jnp.sum(M))
    return jnp.where(finite, _finite_singular_values(jnp.where(finite, M, 0)), jnp.nan)


@guarded_against_hangs
def _finite_singular_values(M: Array) -> Array:
    # By default the square factors are allocated, even though they are not computed.
    return jnp.linalg.svd(M, full_matrices=False, compute_uv=False)


@guarded_against_hangs
def determinant(M: Array) -> Array:
    return jnp.linalg.det(M)


def qr(M: Array) -> tuple[Array, Array]:
    """Return Q and R of a matrix that is not wide.

    LAPACK would gather rows that are spread over devices. So each device factorises its own, and only their
    triangles are stacked and factorised again (TSQR: Demmel, Grigori, Hoemmen and Langou 2012).
    """
    if (count := row_blocks(M)) == 1:
        return _qr(M)
    Q, R = jax.vmap(_qr)(M.reshape(count, -1, M.shape[1]))
    joining, R = _qr(R.reshape(-1, M.shape[1]))
    return (Q @ joining.reshape(count, *R.shape)).reshape(M.shape), R


@guarded_against_hangs
def _qr(M: Array) -> tuple[Array, Array]:
    return shardable_qr(M)


@guarded_against_hangs
def cholesky(M: Array) -> Array:
    return lax.linalg.cholesky(M, symmetrize_input=False)


@tiny.in_large_batches(tiny.is_definite)
def is_definite(M: Array) -> Array:
    """Return whether the Cholesky factorisation succeeds."""
    return jnp.all(diagonal(cholesky(M)).real > 0)


@guarded_against_hangs
def solve_factored(L: Array, b: Array) -> Array:
    """Solve L Lᴴ x = b."""
    solve = functools.partial(lax.linalg.triangular_solve, L, left_side=True, lower=True)
    return solve(solve(b[..., None]), transpose_a=True, conjugate_a=True)[..., 0]


@guarded_against_hangs
def invert_upper(R: Array) -> Array:
    return lax.linalg.triangular_solve(
        R, jnp.zeros_like(R) + jnp.eye(R.shape[-1], dtype=R.dtype), left_side=True
    )
