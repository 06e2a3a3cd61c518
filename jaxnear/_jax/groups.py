"""Work that needs much memory, done for a few instances of a batch at a time, and only for those in need.

`lax.map(batch_size=...)` sees one axis, maps every instance, and is itself widened by an enclosing `vmap`.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxnear._compat.kernels import as_one_kernel, map_in_kernel
from jaxnear._compat.meshes import is_sharded
from jaxnear._compat.settings import with_batching_rule
from jaxnear._jax.loop import when, while_loop
from jaxnear._jax.mesh import covary
from jaxnear._jax.numerics import Tree
from jaxnear._jax.platforms import for_platform

# The workspace of a group: on CPU it then stays in a core's cache, and an accelerator has enough to do.
_CPU_ENTRIES, _ACCELERATOR_ENTRIES = 2**15, 2**24


def group_size(workspace: int, platform: str) -> int:
    """Return how many instances to serve at once. It affects only speed and memory."""
    entries = _CPU_ENTRIES if platform in ("cpu", "lone cpu") else _ACCELERATOR_ENTRIES
    return max(entries // max(workspace, 1), 1)


def in_groups(
    function: Callable[[Any], Tree], needed: Array, operands: Any, otherwise: Tree, workspace: int
) -> Tree:
    """Return `function(operands)` if `needed`, for a function that closes over no arrays.

    Under any number of `vmap`s, the instances in need are gathered into groups that run one after another.
    `workspace` is the number of entries in the function's largest array.
    """
    return _batched(jax.jit(function), workspace, 0)(*covary((needed, operands, otherwise)))


def one_by_one(function: Callable[[Any], Tree]) -> Callable[[Any], Tree]:
    """Return a function that closes over no arrays as one CPU kernel, which a `vmap` loops over.

    Each instance then runs in the cache, and stops at its own last step. It is for the platform "lone cpu".
    """

    def rule(size: int, is_batched: Any, operands: Any) -> Tree:
        if size == 0:  # a loop would index the batch
            return jax.vmap(function, jax.tree.map(lambda flag: 0 if flag else None, tuple(is_batched)))(
                operands
            )

        def instance(i: Array, operands: Any) -> Tree:
            return function(jax.tree.map(lambda flag, x: x[i] if flag else x, is_batched[0], operands))

        return one_by_one(lambda operands: map_in_kernel(instance, size, operands))(operands)

    return with_batching_rule(as_one_kernel(function), rule)


def _batched(function: Callable[[Any], Tree], workspace: int, rank: int) -> Callable[..., Tree]:
    """Return the function of arguments with `rank` leading axes, each of the batch's length or of 1."""

    def serve(platform: str, otherwise: Tree, given: tuple[Array, Any]) -> Tree:
        return _serve(function, group_size(workspace, platform), *given, otherwise)

    def run(needed: Array, operands: Any, otherwise: Tree) -> Tree:
        if rank == 0:
            return when(needed, lambda: function(operands), otherwise)
        return otherwise if needed.size == 0 else for_platform(serve, otherwise, (needed, operands))

    def rule(length: int, flags: Any, *arguments: Any) -> Tree:
        if is_sharded(arguments):  # gathering would move instances between devices
            return jax.vmap(run, jax.tree.map(lambda flag: 0 if flag else None, tuple(flags)))(*arguments)
        needed, operands, otherwise = jax.tree.map(
            lambda flag, x: x if flag else jnp.expand_dims(x, 0), tuple(flags), arguments
        )
        needed, otherwise = jax.tree.map(
            lambda x: jnp.broadcast_to(x, (length, *x.shape[1:])), (needed, otherwise)
        )
        return _batched(function, workspace, rank + 1)(needed, operands, otherwise)

    return with_batching_rule(run, rule)


def _serve(function: Callable[[Any], Tree], size: int, needed: Array, operands: Any, otherwise: Tree) -> Tree:
    batch, rank, count = needed.shape, needed.ndim, needed.size
    queue, waiting = jnp.argsort(~needed.ravel()), jnp.sum(needed, dtype=jnp.int32)
    length = jax.core.min_dim(size, count)  # `count` is a symbol in an export for any size of batch
    axes = jax.tree.map(lambda x: 0 if x.shape[:rank] != (1,) * rank or count == 1 else None, operands)

    def pick(x: Array, instances: Array) -> Array:
        if x.shape[:rank] == (1,) * rank and count != 1:
            return x.reshape(x.shape[rank:])
        places = jnp.arange(math.prod(x.shape[:rank]), dtype=jnp.int32).reshape(x.shape[:rank])
        return x.reshape(places.size, *x.shape[rank:])[jnp.broadcast_to(places, batch).ravel()[instances]]

    def serve(state: tuple[Array, Tree]) -> tuple[Array, Tree]:
        served, results = state
        # The last group is filled up with copies of its last instance.
        instances = queue[jnp.minimum(served + jnp.arange(length, dtype=jnp.int32), waiting - 1)]
        group = jax.tree.map(lambda x: pick(x, instances), operands)
        found = jax.vmap(function, (axes,), axis_size=length)(group)
        return served + size, jax.tree.map(lambda x, part: x.at[instances].set(part), results, found)

    flat = jax.tree.map(lambda x: x.reshape(count, *x.shape[rank:]), otherwise)
    _, flat = while_loop(lambda state: state[0] < waiting, serve, (jnp.zeros_like(waiting), flat))
    return jax.tree.map(lambda x: x.reshape(*batch, *x.shape[1:]), flat)
