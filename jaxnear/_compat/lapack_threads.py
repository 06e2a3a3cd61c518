"""Keeping batched LAPACK calls on the calling thread.

On CPU, jaxlib 0.10.0 to 0.11.0 spread a batched LAPACK call over XLA's thread pool and block a thread of that
pool while they wait. Once as many such calls overlap as there are threads, the process hangs for good. A
program may hold any number of solves, so no number of cores is safe. There, every batch is cut into pieces
that are small enough to run on the calling thread.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.export
import jax.numpy as jnp
import jaxlib.version
from jax import Array, lax

from jaxnear._compat.meshes import on_each_device
from jaxnear._compat.settings import with_batching_rule

_CAN_HANG = (0, 10) <= jaxlib.version.__version_info__ < (0, 11, 1)
_INLINE_WORK = 4000  # in units of n³. jaxlib spreads a call from 200,000 operations

Function = Callable[..., Any]


def guarded_against_hangs(function: Function) -> Function:
    """Wrap a function of arrays, of which the first is the matrix that LAPACK works with."""
    if not _CAN_HANG:
        return function
    return functools.wraps(function)(lambda *arrays: _guarded(function, arrays[0].ndim - 2)(*arrays))


def _guarded(function: Function, rank: int) -> Function:
    """Return the function of arrays with `rank` common leading axes, which stays guarded under any `vmap`."""

    def guarded(*arrays: Array) -> Any:
        if rank == 0:
            return function(*arrays)
        cut = on_each_device(functools.partial(_in_pieces, function, rank), rank)
        return lax.platform_dependent(*arrays, cpu=cut, default=_mapped(function, rank))

    def rule(size: int, batched: Any, *arrays: Array) -> Any:
        axes = [0 if flag else None for flag in batched]
        if batched[0]:
            return _guarded(function, rank + 1)(*jax.vmap(lambda *arrays: arrays, axes)(*arrays))
        # The new axis only gives each matrix more right sides, so it moves inside the call.
        moved = [jnp.moveaxis(x, 0, rank) if flag else x for flag, x in zip(batched, arrays, strict=True)]
        result = _guarded(jax.vmap(function, axes), rank)(*moved)
        return jax.tree.map(lambda x: jnp.moveaxis(x, rank, 0), result)

    return with_batching_rule(guarded, rule)


def _mapped(function: Function, rank: int) -> Function:
    return function if rank == 0 else jax.vmap(_mapped(function, rank - 1))


def _in_pieces(function: Function, rank: int, *arrays: Array) -> Any:
    batch, order = arrays[0].shape[:rank], min(arrays[0].shape[rank:])
    count, entries = math.prod(batch), [math.prod(x.shape[rank:]) for x in arrays]
    if any(map(jax.export.is_symbolic_dim, [count, *entries])):
        size = 1
    elif count <= (size := max(_INLINE_WORK // max(order * max(entries), 1), 1)):
        return _mapped(function, rank)(*arrays)
    pieces = -(-count // size)

    def cut(x: Array) -> Array:
        x = x.reshape(count, *x.shape[rank:])
        return jnp.concatenate([x, x[: pieces * size - count]]).reshape(pieces, size, *x.shape[1:])

    def join(x: Array) -> Array:
        return x.reshape(pieces * size, *x.shape[2:])[:count].reshape(*batch, *x.shape[2:])

    return jax.tree.map(join, lax.map(lambda piece: jax.vmap(function)(*piece), [cut(x) for x in arrays]))
