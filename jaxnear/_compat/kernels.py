"""Steering XLA away from CPU kernels that are slow or fail. All were seen on JAX 0.10, and cost little."""

import functools
import operator

import jax.numpy as jnp
from jax import Array, lax

_LONG_SUM = 2**14  # entries. Beyond that, a product sums columns several times faster than a reduction
_SLABS = 8  # of rows, added first. That fuses with what makes the entries, which are then never stored
_VECTORISED = 32  # entries of a row. A shorter one is unrolled into scalar code, three times as slow an entry


def unfused(M: Array) -> Array:
    """Return a product M unchanged, in a way that keeps it apart from a sum that follows.

    XLA fuses the two into a kernel that is 3 to 20 times slower, even across an optimisation barrier. A
    selection stops it.
    """
    return jnp.where(jnp.isnan(M), jnp.nan, M)


def unfolded(M: Array) -> Array:
    """Return a constant M unchanged, so that XLA does not reduce it while compiling, entry by entry."""
    return lax.optimization_barrier(M)


def stored_adjoint(M: Array) -> Array:
    """Return Mᴴ as an array of its own. A transposed left factor can double a product's time."""
    return lax.optimization_barrier(M.conj().T)


def row_major(M: Array) -> Array:
    """Return M unchanged. XLA would hand Cholesky's column-major layout back to an FFT, which then fails."""
    return lax.optimization_barrier(M.ravel()).reshape(M.shape)


def sums_along(M: Array, axis: int | None) -> Array:
    """Sum a matrix along an axis, and keep that axis."""
    if axis != 0 or M.size <= _LONG_SUM:
        return jnp.sum(M, axis=axis, keepdims=True)
    height = len(M) // _SLABS
    folded = functools.reduce(operator.add, [M[k * height : (k + 1) * height] for k in range(_SLABS)])
    top, rest = (jnp.ones((1, len(rows)), M.dtype) @ rows for rows in (folded, M[_SLABS * height :]))
    return top + rest


def vectorisable(M: Array) -> Array:
    """Pad the rows with zeros, where that makes entrywise work on them quicker."""
    length = M.shape[-1]
    padding = _VECTORISED - length if _VECTORISED // 2 <= length < _VECTORISED else 0
    return jnp.pad(M, [(0, 0)] * (M.ndim - 1) + [(0, padding)])
