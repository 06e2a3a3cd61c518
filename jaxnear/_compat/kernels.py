"""Steering XLA away from CPU kernels that are slow or fail. Most were seen on JAX 0.10. All cost little."""

import contextlib
import functools
import operator
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.experimental.xla_metadata import set_xla_metadata
from jax.flatten_util import ravel_pytree

_KNOWS_SMALL_CALLS = jax.__version_info__ < (0, 13)  # the attributes are undocumented, and tried up to here
_NEEDS_SERIAL_LOOPS = _KNOWS_SMALL_CALLS and jax.__version_info__ >= (0, 12, 2)
# A CPU multiplies at the highest precision anyway, and asking for it makes some products 8 times slower.
_HIGHEST_IS_SLOW = jax.__version_info__ >= (0, 12, 2)
# One reduction of several long rows takes up to six times as long as one of each. On JAX 0.10, eager
# solves are quicker with it all the same.
_SUMS_LONG_ROWS_APART = jax.__version_info__ >= (0, 12)
_LONG_ROW = 128  # entries
_LONG_SUM = 2**14  # entries. Beyond that, a product sums columns several times faster than a reduction
_SHARED_SUM = 2**10  # entries. Longer sums are left to `sums_along`, whose kernels suit them
_SLABS = 8  # of rows, added first. That fuses with what makes the entries, which are then never stored
_LANES = 8  # columns. A product with a factor of another width takes up to four times as long
_FEW_COLUMNS = 24  # up to which a sum of outer products beats a matrix product
_LARGE = 2**12  # entries of a matrix. Below that, no product's kernel matters


def unfused(M: Array) -> Array:
    """Return a product M unchanged, in a way that keeps it apart from a sum that follows.

    XLA fuses the two into a kernel that is 3 to 20 times slower, even across an optimisation barrier. A
    selection stops it.
    """
    return jnp.where(jnp.isnan(M), jnp.nan, M)


def unfolded(M: Array) -> Array:
    """Return a constant M unchanged, so that XLA does not reduce it while compiling, entry by entry."""
    return lax.optimization_barrier(M)


def as_one_kernel(function: Callable[[Any], Any]) -> Callable[[Any], Any]:
    """Have XLA compile a function for one CPU as one native kernel, loops included.

    A step of a small loop then costs nanoseconds, where each of its kernels would cost a microsecond. The
    function may hold no LAPACK call, sort, scatter or FFT. It is right without the attributes.
    """

    @jax.jit
    def reading_all(operands: Any) -> tuple[Any, list[Array]]:
        """XLA aborts if such a kernel has a parameter that it never reads."""
        with jax.default_matmul_precision("default") if _HIGHEST_IS_SLOW else contextlib.nullcontext():
            return function(operands), [x.ravel()[0] != 0 for x in jax.tree.leaves(operands)]

    def call(operands: Any) -> Any:
        if not _KNOWS_SMALL_CALLS or any(jnp.size(x) == 0 for x in jax.tree.leaves(operands)):
            return function(operands)
        # XLA would move a constant into the kernel, and so leave its parameter unread.
        results = reading_all(lax.optimization_barrier(operands))
        results = set_xla_metadata(results, xla_cpu_small_call="true", inlineable="false")
        return lax.optimization_barrier(results)[0]

    return call


def map_in_kernel(function: Callable[[Array, Any], Any], size: int, operands: Any) -> Any:
    """Stack `function(i, operands)` for each i below `size`, inside `as_one_kernel`.

    From JAX 0.12.2, a loop is left out of the kernel if its body has independent operations on large arrays.
    Small instances then take up to seven times as long. So there the body is one call and one write, of all
    results as floats. Integers among them must be small enough for that to be exact.
    """
    indices = jnp.arange(size, dtype=jnp.uint32)
    if not _NEEDS_SERIAL_LOOPS:
        return lax.map(lambda i: function(i, operands), indices)
    once = jax.jit(function)  # traced once, for its shapes and for the loop
    unravel = ravel_pytree(jax.tree.map(jnp.zeros_like, jax.eval_shape(once, indices[0], operands)))[1]
    flat = as_one_kernel(lambda given: ravel_pytree(once(*given))[0])
    return jax.vmap(unravel)(lax.map(lambda i: flat((i, operands)), indices))


def stored_adjoint(M: Array) -> Array:
    """Return Mᴴ as an array of its own. A transposed left factor can double a product's time."""
    return lax.optimization_barrier(M.conj().T)


def row_major(M: Array) -> Array:
    """Return M unchanged. XLA would hand Cholesky's column-major layout back to an FFT, which then fails."""
    return lax.optimization_barrier(M.ravel()).reshape(M.shape)


def sums_along(M: Array, axis: int | None) -> Array:
    """Sum a matrix along an axis, and keep that axis."""
    if _has_few_rows(M, axis):
        return functools.reduce(operator.add, jnp.split(M, len(M)))
    if axis != 0 or M.size <= _LONG_SUM:
        return jnp.sum(M, axis=axis, keepdims=True)
    height = len(M) // _SLABS
    folded = functools.reduce(operator.add, [M[k * height : (k + 1) * height] for k in range(_SLABS)])
    top, rest = (jnp.ones((1, len(rows)), M.dtype) @ rows for rows in (folded, M[_SLABS * height :]))
    return top + rest


def maxima_along(M: Array, axis: int) -> Array:
    """Return the greatest entries along an axis, and keep that axis."""
    if _has_few_rows(M, axis):
        return functools.reduce(jnp.maximum, jnp.split(M, len(M)))
    return jnp.max(M, axis, keepdims=True)


def _has_few_rows(M: Array, axis: int | None) -> bool:
    """Combining a few long rows entry by entry is up to fifteen times faster than a reduction."""
    return axis == 0 and M.size >= _LARGE and len(M) <= _SLABS


def sum_together(arrays: Sequence[Array], axes: Sequence[int]) -> Sequence[Array]:
    """Sum arrays of one shape and dtype by one reduction. That is one kernel. Two sums would be five."""
    zeros = (jnp.zeros((), arrays[0].dtype),) * len(arrays)
    return lax.reduce(tuple(arrays), zeros, lambda a, b: tuple(map(operator.add, a, b)), axes)


def row_sums(arrays: Sequence[Array]) -> list[Array]:
    """Sum arrays of one shape and dtype along their last axis, and keep that axis."""
    if _SUMS_LONG_ROWS_APART and arrays[0].shape[-1] >= _LONG_ROW:
        return [jnp.sum(M, axis=-1, keepdims=True) for M in arrays]
    return [x[..., None] for x in sum_together(arrays, [arrays[0].ndim - 1])]


def sums_of(matrices: Sequence[Array], axis: int | None) -> Sequence[Array]:
    """Apply `sums_along` to arrays of one shape and dtype. Small ones share a kernel."""
    first = matrices[0]
    if first.size > _SHARED_SUM:
        return [sums_along(M, axis) for M in matrices]
    axes = range(first.ndim) if axis is None else [axis]
    return [jnp.expand_dims(x, axes) for x in sum_together(matrices, axes)]


def times_thin(M: Array, V: Array) -> Array:
    """Return M V for a V of few columns."""
    if M.size < _LARGE:
        return M @ V
    return (M @ jnp.pad(V, ((0, 0), (0, -V.shape[1] % _LANES))))[:, : V.shape[1]]


def adjoint_times_thin(M: Array, U: Array) -> Array:
    """Return Mᴴ U for a U of few columns, without reading M across its rows."""
    return lax.optimization_barrier(stored_adjoint(U) @ M).conj().T


def outer_thin(U: Array, V: Array) -> Array:
    """Return U Vᴴ for factors of few columns, in a form that fuses with the entrywise work that follows."""
    if U.shape[1] > _FEW_COLUMNS or len(U) * len(V) < _LARGE:
        return U @ V.conj().T
    rows = stored_adjoint(V)
    return functools.reduce(operator.add, [U[:, k, None] * rows[k] for k in range(len(rows))])
