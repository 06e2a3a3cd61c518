"""A few extreme eigenpairs of a Hermitian operator."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from jaxnear._jax.mesh import alike
from jaxnear._linalg import lapack
from jaxnear._linalg.probing import probes
from jaxnear._linalg.products import adjoint

_DEPTH = 3  # Krylov blocks. Exact if the operator's rank is ≤ `count`, and otherwise enough for a first guess


def leading_eigenpairs(apply: Callable[[Array], Array], like: Array, count: int) -> tuple[Array, Array]:
    """Approximate the `count` largest eigenvalues, falling, and their vectors, by block Krylov iteration.

    `like` is a vector of the operator's space. JAX's LOBPCG is real only, and needs five times `count` rows.
    """
    if _DEPTH * count >= len(like):
        basis = jnp.zeros_like(like) + jnp.eye(len(like), dtype=like.dtype)
    else:

        def extend(block: Array, _: None) -> tuple[Array, Array]:
            block = alike(lapack.qr(apply(block))[0])
            return block, block

        blocks = lax.scan(extend, alike(probes(like, count).T, like), length=_DEPTH)[1]
        basis = lapack.qr(jnp.concatenate(list(blocks), axis=1))[0]
    values, vectors = lapack.eigh(adjoint(basis) @ apply(basis))
    return values[::-1][:count], basis @ vectors[:, ::-1][:, :count]
