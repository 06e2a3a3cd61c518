"""Keeping types in step on a device mesh, where how an array is spread is part of its type."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jaxnear._core.numerics import Tree, every


def covary(tree: Tree, *others: Any) -> Tree:
    """Inside `shard_map`, make every leaf vary over each axis that a leaf of any argument varies over."""
    if not jax.sharding.get_abstract_mesh().manual_axes:
        return tree
    axes = frozenset().union(*map(_varying, jax.tree.leaves((tree, others))))

    def cast(leaf: Any) -> Any:
        missing = tuple(sorted(axes - _varying(leaf), key=str))
        if not missing:
            return leaf
        return _to_varying(leaf, missing)

    return jax.tree.map(cast, tree)


def _to_varying(x: Any, axes: tuple[Any, ...]) -> Any:
    if hasattr(lax, "pcast"):
        return lax.pcast(x, axes, to="varying")
    return getattr(lax, "pvary")(x, axes)  # noqa: B009  (only older versions of JAX have it)


def _varying(x: Any) -> frozenset[Any]:
    aval = jax.typeof(x)
    return aval.mat.varying if hasattr(aval, "mat") else aval.vma  # the name depends on JAX's version


def alike(tree: Tree, *others: Any) -> Tree:
    """Give the constant leaves of a loop's state the type of those that hold data, since it may not change.

    Under explicit axes the sharding belongs to an enclosing `vmap` and cannot be read. Selecting between
    two copies by a test on the data passes it on, and the compiler removes the selection.
    """
    tree = covary(jax.tree.map(jnp.asarray, tree), *others)
    leaves = jax.tree.leaves((tree, others))
    meshes = [jax.sharding.get_abstract_mesh(), *(jax.typeof(leaf).sharding.mesh for leaf in leaves)]
    if not any(mesh.explicit_axes for mesh in meshes):
        return tree
    anchor = every(jnp.all(leaf == 0) for leaf in leaves)
    return jax.tree.map(lambda leaf: jnp.where(anchor, leaf, leaf), tree)


def is_sharded(tree: Any) -> bool:
    """Return whether some leaf may be spread over devices. Inside `shard_map` none is."""
    meshes = [jax.typeof(leaf).sharding.mesh for leaf in jax.tree.leaves(tree)]
    return any(mesh.auto_axes or mesh.explicit_axes for mesh in meshes)


def map_on_mesh(function: Callable[..., Tree], arguments: Sequence[Any], rank: int) -> Tree:
    """Call a function that maps over `rank` leading axes of its arguments.

    Before JAX 0.10, `vmap` does not carry explicit sharding to the values that it broadcasts. There the
    mesh's axes are made automatic for the call, and the results get the sharding of the batch.
    """
    types = [jax.typeof(x) for x in jax.tree.leaves(arguments)]
    sharded = [t.sharding for t in types if t.ndim == rank + 2 and any(t.sharding.spec[:rank])]
    if jax.__version_info__ >= (0, 10) or not sharded:
        return function(*arguments)
    sharding = sharded[0].update(spec=jax.sharding.PartitionSpec(*sharded[0].spec[:rank]))
    return jax.sharding.auto_axes(function, out_sharding=sharding)(*arguments)
