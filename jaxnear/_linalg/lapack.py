"""Every dense factorisation that the solvers use. None of them is ever differentiated."""

import functools

import jax.numpy as jnp
from jax import Array, lax

from jaxnear._compat.lapack_threads import guarded_against_hangs
from jaxnear._compat.meshes import shardable_qr


@guarded_against_hangs
def eigh(M: Array) -> tuple[Array, Array]:
    """Return the eigenvalues, rising, and the eigenvectors of the Hermitian part."""
    values, V = jnp.linalg.eigh(M)
    return values, V


@guarded_against_hangs
def svd(M: Array) -> tuple[Array, Array, Array]:
    U, s, Vh = jnp.linalg.svd(M, full_matrices=False)
    return U, s, Vh


@guarded_against_hangs
def qr(M: Array) -> tuple[Array, Array]:
    """Return Q and R of a matrix that is not wide."""
    return shardable_qr(M)


@guarded_against_hangs
def cholesky(M: Array) -> Array:
    return lax.linalg.cholesky(M, symmetrize_input=False)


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
