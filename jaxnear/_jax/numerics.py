"""Scalar and entrywise helpers that are safe at zero, at extreme scales and under differentiation."""

import functools
import operator
from collections.abc import Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike, DTypeLike

from jaxnear._compat.kernels import sum_together, sums_of

Tree = TypeVar("Tree")

_FEW = 4  # roundings: a short formula, or a change of coordinates and back, errs by less
_DOUBLE_BITS = 64


def real_dtype(dtype: DTypeLike) -> jnp.dtype:
    return jnp.finfo(dtype).dtype


def epsilon(x: Array) -> float:
    return float(jnp.finfo(x.dtype).eps)


def few_roundings(x: Array) -> float:
    """Return the relative error that a handful of operations may leave."""
    return _FEW * epsilon(x)


def is_double(dtype: DTypeLike) -> bool:
    return jnp.finfo(dtype).bits == _DOUBLE_BITS


class ByPrecision(NamedTuple):
    """A threshold with one value for each precision."""

    single: Any
    double: Any

    def of(self, dtype: DTypeLike) -> Any:
        return self.double if is_double(dtype) else self.single


def total(terms: Any) -> Array:
    """Sum a nonempty iterable of arrays without tracing an addition of zero."""
    return functools.reduce(operator.add, terms)


def every(conditions: Any) -> Array:
    """Return whether all of some boolean scalars hold. Stacking them would need equal shardings."""
    return functools.reduce(operator.and_, conditions, jnp.asarray(True))


def inner(x: Any, y: Any) -> Array:
    """Return the real inner product of two arrays, or of two pytrees of arrays."""
    pairs = zip(jax.tree.leaves(x), jax.tree.leaves(y), strict=True)
    return total(jnp.sum((a.conj() * b).real) for a, b in pairs)


def square(x: Array) -> Array:
    """Return |x|² entrywise."""
    return (x.conj() * x).real


def norm(x: Any) -> Array:
    """Return the Frobenius norm of data of moderate scale, with derivative zero at zero."""
    squared = inner(x, x)
    return jnp.where(squared == 0, 0, jnp.sqrt(jnp.where(squared == 0, 1, squared)))


def norms(arrays: Sequence[Array]) -> Array:
    """Return the Frobenius norms of arrays of one shape, as a vector. It is not to be differentiated."""
    return jnp.sqrt(jnp.stack([x.reshape(()) for x in sums_of([square(x) for x in arrays], None)]))


def safe_norm(x: Array) -> Array:
    """Return the Frobenius norm of data of any scale."""
    unit = binary_scale(x)
    return unit * norm(x / unit)


def divide(x: ArrayLike, y: ArrayLike) -> Array:
    """Return x / y, and zero where y is zero."""
    return jnp.where(y == 0, 0, x / jnp.where(y == 0, 1, y))


def ratio(error: Array, limit: Array | float) -> Array:
    """Return error / limit, which is 0 for no error and infinite for an unknown one."""
    quotient = jnp.where(error == 0, 0, error / limit)
    return jnp.where(jnp.isnan(quotient), jnp.inf, quotient)


def largest(x: Any) -> Array:
    """Return the largest magnitude in an array or a pytree of arrays."""
    return functools.reduce(jnp.maximum, [jnp.max(jnp.abs(a), initial=0) for a in jax.tree.leaves(x)])


def binary_scale(x: Any) -> Array:
    """Return the power of two at or below the largest magnitude, or 1 for zero. Dividing by it is exact."""
    return binary_floor(largest(lax.stop_gradient(x)))


def binary_floor(size: Array) -> Array:
    """Return the same for each entry of a nonnegative array."""
    info = jnp.finfo(size.dtype)
    bits = lax.bitcast_convert_type(size, jnp.dtype(f"int{info.bits}"))
    power = lax.bitcast_convert_type(bits & -(1 << info.nmant), size.dtype)
    return jnp.where(power > 0, jnp.minimum(power, 1 / info.tiny), 1)


def geometric_mean(x: Array) -> Array:
    """Return the geometric mean of the positive entries, or 1 if there are none."""
    if x.ndim == 0:
        return jnp.where(x > 0, x, 1)
    logs, count = sum_together((jnp.log(jnp.where(x > 0, x, 1)), (x > 0).astype(x.dtype)), range(x.ndim))
    return jnp.exp(logs / jnp.maximum(count, 1))


def positive(x: Array) -> Array:
    """Replace the zeros among nonnegative scale factors by a typical one."""
    return jnp.where(x > 0, x, geometric_mean(x))


def select(condition: Array | bool, chosen: Tree, other: Tree) -> Tree:
    """Apply `jnp.where` to two pytrees."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), chosen, other)


def rounded_to(x: Array, dtype: jnp.dtype) -> Array:
    """Return x as a narrower dtype would hold it. The compiler may remove a cast and its inverse."""
    if jnp.iscomplexobj(x):
        return lax.complex(rounded_to(x.real, dtype), rounded_to(x.imag, dtype))
    return lax.reduce_precision(x, jnp.finfo(dtype).nexp, jnp.finfo(dtype).nmant)
