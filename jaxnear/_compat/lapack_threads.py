"""Keeping batched LAPACK calls on the calling thread.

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

from jaxnear._compat.meshes import is_sharded

_CORES = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
_MOST_CORES = 8  # with more, enough calls seldom overlap, and the threads are worth having
_CAN_HANG = (0, 10) <= jax.__version_info__ < (0, 12) and _CORES <= _MOST_CORES
_INLINE_WORK = 4000  # in units of n³. jaxlib spreads a call from 200,000 operations


def guarded_against_hangs(function: Callable[..., Any]) -> Callable[..., Any]:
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
