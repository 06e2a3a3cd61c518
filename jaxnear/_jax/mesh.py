"""Keeping types in step on a device mesh, where how an array is spread is part of its type."""

from typing import Any

import jax
import jax.numpy as jnp

from jaxnear._compat.meshes import to_varying, varying_axes
from jaxnear._jax.numerics import Tree, every


def covary(tree: Tree, *others: Any) -> Tree:
    """Inside `shard_map`, make every leaf vary over each axis that a leaf of any argument varies over."""
    if not jax.sharding.get_abstract_mesh().manual_axes:
        return tree
    axes = frozenset().union(*map(varying_axes, jax.tree.leaves((tree, others))))

    def cast(leaf: Any) -> Any:
        missing = tuple(sorted(axes - varying_axes(leaf), key=str))
        if not missing:
            return leaf
        return to_varying(leaf, missing)

    return jax.tree.map(cast, tree)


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
