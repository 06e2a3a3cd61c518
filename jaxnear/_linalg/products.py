"""Products in which `None` is the identity and a vector is a diagonal matrix."""

import jax.numpy as jnp
from jax import Array, lax

from jaxnear._jax.numerics import square

Pair = tuple[Array | None, Array | None]


def adjoint(M: Array) -> Array:
    return M.conj().T


def transposed(M: Array | None) -> Array | None:
    return None if M is None else M.T


def mirror(M: Array, conjugate: bool) -> Array:
    return adjoint(M) if conjugate else M.T


def mirrored_part(M: Array, conjugate: bool, sign: int = 1) -> Array:
    """Return the part of M with M = sign·Mᵀ, or sign·Mᴴ if `conjugate`."""
    return (M + sign * mirror(M, conjugate)) / 2


def hermitian_part(M: Array) -> Array:
    return mirrored_part(M, True)


def exactly_mirrored(M: Array, conjugate: bool = True, sign: int = 1) -> Array:
    """Return `mirrored_part`, symmetric to the last bit.

    The compiler may compute M and its transpose separately and round them differently, so averaging is not
    enough. Here both entries of a pair are read from one place.
    """
    i, j = (lax.broadcasted_iota(jnp.int32, M.shape, axis) for axis in (0, 1))
    lower = mirrored_part(M, conjugate, sign).ravel()[jnp.maximum(i, j) * len(M) + jnp.minimum(i, j)]
    upper = sign * (lower.conj() if conjugate else lower)
    return jnp.where(i > j, lower, jnp.where(i < j, upper, (lower + upper) / 2))


def _on_diagonal(M: Array) -> Array:
    return jnp.eye(M.shape[0], M.shape[1], dtype=bool)


def add_diagonal(M: Array, values: Array | float) -> Array:
    return jnp.where(_on_diagonal(M), M + values, M)


def set_diagonal(M: Array, values: Array | float) -> Array:
    return jnp.where(_on_diagonal(M), values, M)


def diagonal(M: Array) -> Array:
    """Return the diagonal of a square matrix by a slice, which unlike a gather keeps a batch's sharding."""
    return lax.slice(M.ravel(), (0,), (M.size,), (len(M) + 1,))


def column_norms(M: Array) -> Array:
    return jnp.sqrt(jnp.sum(square(M), axis=0))


def safe_column_norms(M: Array) -> Array:
    """Return the same for columns so small that their squares would underflow."""
    units = jnp.max(jnp.abs(M), axis=0, initial=jnp.finfo(M.dtype).tiny)
    return units * column_norms(M / units)


def sandwich(L: Array | None, X: Array, R: Array | None) -> Array:
    """Return L X R, multiplied in the cheaper order."""
    if L is not None and R is not None and L.ndim == R.ndim == 2:
        (m, p), (q, n) = L.shape, R.shape
        return (L @ X) @ R if m * q * (p + n) <= p * n * (q + m) else L @ (X @ R)
    if L is not None:
        X = L @ X if L.ndim == 2 else L[:, None] * X
    if R is not None:
        X = X @ R if R.ndim == 2 else X * R
    return X


def sandwich_adjoint(L: Array | None, Y: Array, R: Array | None) -> Array:
    """Return Lᴴ Y Rᴴ. A vector is transposed in place of the matrix, which XLA would read across its rows."""
    if L is not None and R is None and L.ndim == 2 and Y.shape[1] == 1:
        return adjoint(adjoint(Y) @ L)
    if R is not None and L is None and R.ndim == 2 and Y.shape[0] == 1:
        return adjoint(R @ adjoint(Y))
    return sandwich(None if L is None else adjoint(L), Y, None if R is None else adjoint(R))
