"""Keeping types in step on a device mesh, where how an array is spread is part of its type."""

import contextlib
from typing import Any

import jax
import jax.numpy as jnp

from jaxnear._compat.meshes import to_varying, varying_axes
from jaxnear._jax.numerics import Tree, every


def on_mesh_of(tree: Any) -> contextlib.AbstractContextManager[Any]:
    """Trace on the leaves' mesh if the caller has set none, so that constants are made on it too."""
    meshes = [jax.typeof(leaf).sharding.mesh for leaf in jax.tree.leaves(tree)]
    placed = [mesh for mesh in meshes if mesh.explicit_axes]
    if not placed or not jax.sharding.get_abstract_mesh().empty:
        return contextlib.nullcontext()
    return jax.sharding.use_abstract_mesh(placed[0])


def sharded_alike(tree: Tree) -> Tree:
    """If a leaf's first axis is explicitly sharded, shard that of the others too, as `vmap` requires."""
    shardings = (jax.typeof(leaf).sharding for leaf in jax.tree.leaves(tree))
    if (model := next((sharding for sharding in shardings if sharding.spec[0] is not None), None)) is None:
        return tree

    def shard(leaf: Any) -> Any:
        first, *rest = jax.typeof(leaf).sharding.spec
        wanted = model.update(spec=jax.sharding.PartitionSpec(model.spec[0], *rest))
        return jax.sharding.reshard(leaf, wanted) if first is None else leaf

    return jax.tree.map(shard, tree)


def gathered(tree: Tree) -> Tree:
    """Bring concrete leaves that lie on a mesh to the host, where they can be indexed, from every process."""

    def gather(leaf: Any) -> Any:
        if not isinstance(sharding := getattr(leaf, "sharding", None), jax.sharding.NamedSharding):
            return leaf
        return jax.device_get(jax.device_put(leaf, sharding.update(spec=jax.sharding.PartitionSpec())))

    return jax.tree.map(gather, tree)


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
