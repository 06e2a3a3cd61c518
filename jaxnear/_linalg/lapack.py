"""Every dense factorisation that the solvers use. None of them is ever differentiated.

On CPU, jaxlib 0.10 and 0.11 spread a batched LAPACK call over XLA's thread pool and block a thread of that
pool while they wait. Once as many such calls overlap as there are threads, the process hangs for good, and
on two cores the SVDs of a batch of B and of C are enough. There, a batch is cut into pieces that are small
enough to run on the calling thread.
"""

import functools
import math
import os
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxnear._core.mesh import is_sharded

_CORES = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
_CAN_HANG = (0, 10) <= jax.__version_info__ < (0, 12) and _CORES <= 8
_INLINE_WORK = 4000  # in units of n³. jaxlib spreads a call from 200,000 operations


def _guarded(function: Callable[..., Any]) -> Callable[..., Any]:
    """Wrap a function of arrays with common leading axes, of which the first is a matrix."""
    if not _CAN_HANG:
        return function

    def in_pieces(*arrays: Array) -> Any:
        *batch, rows, columns = arrays[0].shape
        count, size = math.prod(batch), max(_INLINE_WORK // max(rows * columns * min(rows, columns), 1), 1)
        if count <= size:
            return function(*arrays)
        pieces = -(-count // size)

        def cut(x: Array) -> Array:
            x = x.reshape(count, *x.shape[len(batch) :])
            return jnp.concatenate([x, x[: pieces * size - count]]).reshape(pieces, size, *x.shape[1:])

        def join(x: Array) -> Array:
            return x.reshape(pieces * size, *x.shape[2:])[:count].reshape(*batch, *x.shape[2:])

        return jax.tree.map(join, lax.map(lambda piece: function(*piece), [cut(x) for x in arrays]))

    @jax.custom_batching.custom_vmap
    def guarded(*arrays: Array) -> Any:
        if arrays[0].ndim == 2:
            return function(*arrays)
        return lax.platform_dependent(*arrays, cpu=in_pieces, default=function)

    @guarded.def_vmap
    def _(size: int, batched: Any, *arrays: Array) -> Any:
        axes = [0 if flag else None for flag in batched]
        # One matrix with many right sides makes a single call, and cutting would undo a sharding.
        if not batched[0] or is_sharded(arrays[0]):
            result = jax.vmap(function, axes)(*arrays)
        else:
            result = guarded(*jax.vmap(lambda *arrays: arrays, axes)(*arrays))
        return result, jax.tree.map(lambda _: True, result)

    return functools.wraps(function)(lambda *arrays: guarded(*arrays))


@_guarded
def eigh(M: Array) -> tuple[Array, Array]:
    """Return the eigenvalues, rising, and the eigenvectors of the Hermitian part."""
    values, V = jnp.linalg.eigh(M)
    return values, V


@_guarded
def svd(M: Array) -> tuple[Array, Array, Array]:
    U, s, Vh = jnp.linalg.svd(M, full_matrices=False)
    return U, s, Vh


@_guarded
def qr(M: Array) -> tuple[Array, Array]:
    """Return Q and R of a matrix that is not wide. `jnp.linalg.qr` fails under explicit sharding."""
    reflectors, factors = jnp.linalg.qr(M, mode="raw")
    Q, R = lax.linalg.householder_product(reflectors.mT, factors), reflectors.mT[..., : M.shape[-1], :]
    return Q, jnp.where(jnp.tri(M.shape[-1], dtype=bool).T, R, 0)


@_guarded
def cholesky(M: Array) -> Array:
    return lax.linalg.cholesky(M, symmetrize_input=False)


@_guarded
def solve_factored(L: Array, b: Array) -> Array:
    """Solve L Lᴴ x = b."""
    solve = functools.partial(lax.linalg.triangular_solve, L, left_side=True, lower=True)
    return solve(solve(b[..., None]), transpose_a=True, conjugate_a=True)[..., 0]


@_guarded
def invert_upper(R: Array) -> Array:
    return lax.linalg.triangular_solve(
        R, jnp.zeros_like(R) + jnp.eye(R.shape[-1], dtype=R.dtype), left_side=True
    )
