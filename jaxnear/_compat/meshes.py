"""What differs between releases on a device mesh, or fails there."""

import itertools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

_VMAP_KEEPS_SHARDING = jax.__version_info__ >= (0, 10)


def varying_axes(x: Any) -> frozenset[Any]:
    """Return the axes of `shard_map` that x varies over. JAX 0.7 calls them `vma`."""
    aval = jax.typeof(x)
    return aval.mat.varying if hasattr(aval, "mat") else aval.vma


def to_varying(x: Any, axes: tuple[Any, ...]) -> Any:
    """JAX 0.7 has `pvary` in place of `pcast`."""
    if hasattr(lax, "pcast"):
        return lax.pcast(x, axes, to="varying")
    return getattr(lax, "pvary")(x, axes)  # noqa: B009


def is_sharded(tree: Any) -> bool:
    """Return whether some leaf may be spread over devices. Inside `shard_map` none is."""
    meshes = [jax.typeof(leaf).sharding.mesh for leaf in jax.tree.leaves(tree)]
    return any(mesh.auto_axes or mesh.explicit_axes for mesh in meshes)


def row_blocks(M: Array) -> int:
    """Return among how many devices the compiler may have divided the rows of a tall matrix, or else 1."""
    mesh, (rows, columns) = jax.typeof(M).sharding.mesh, M.shape
    count = math.prod(mesh.shape[name] for name in mesh.auto_axes)
    return count if count > 1 and rows % count == 0 and rows > 2 * count * columns else 1


def is_for_one_device(context: Any) -> bool:
    """Return whether a program that is being lowered will not be partitioned. One that is exported may be."""
    module = context.module_context
    return (
        getattr(module.axis_context, "num_devices", None) == 1 and not module.lowering_parameters.for_export
    )


def can_evaluate_now() -> bool:
    """Return whether `jax.ensure_compile_time_eval` works here. Inside `shard_map` it does not."""
    return not jax.sharding.get_abstract_mesh().manual_axes


def on_each_device(function: Callable[..., Any], rank: int) -> Callable[..., Any]:
    """Have each device apply a function to its own share of `rank` leading axes, so that it may reshape them.

    Where automatic axes lie is the compiler's choice. They are put on the first axis that they divide.
    """

    def spread(*arrays: Array) -> Any:
        shardings = [jax.typeof(x).sharding for x in arrays]
        mesh = max((sharding.mesh for sharding in shardings), key=lambda mesh: mesh.size)
        batch = list(shardings[0].spec[:rank])
        devices = math.prod(mesh.shape[name] for name in mesh.auto_axes)
        free = [k for k in range(rank) if batch[k] is None and arrays[0].shape[k] % devices == 0]
        if mesh.auto_axes and free:
            batch[free[0]] = mesh.auto_axes
        if not (names := set(jax.tree.leaves(batch))):
            return function(*arrays)
        spec = jax.sharding.PartitionSpec(*batch)
        return jax.shard_map(function, mesh=mesh, in_specs=spec, out_specs=spec, axis_names=names)(*arrays)

    return spread


def map_on_mesh(function: Callable[[Any], Any], argument: Any, matrices: Any, rank: int) -> Any:
    """Call a function that maps over `rank` leading axes of the `matrices` in its argument.

    Before JAX 0.10, `vmap` does not carry explicit sharding to the values that it broadcasts. And in every
    release, most linear algebra refuses a matrix whose own axes are explicitly sharded. In those cases the
    mesh's axes are made automatic for the call, and the results get the sharding of the batch, or of the
    first matrix if they have its shape.
    """
    types = [jax.typeof(x) for x in jax.tree.leaves(matrices)]
    sharded = [t.sharding for t in types if t.ndim == rank + 2 and any(t.sharding.spec[:rank])]
    split = [t.sharding for t in types if any(t.sharding.spec[-2:])]
    if not split and (_VMAP_KEEPS_SHARDING or not sharded):
        return function(argument)
    batch, first = sharded[0].spec[:rank] if sharded else (), types[0]
    sharding = (sharded + split)[0].update(spec=jax.sharding.PartitionSpec(*batch))
    return jax.tree.map(
        lambda x: (
            jax.sharding.reshard(x, first.sharding)
            if x.shape == first.shape and any(first.sharding.spec)
            else x
        ),
        jax.sharding.auto_axes(function, out_sharding=sharding)(argument),
    )


def unraveller(like: Any) -> Callable[[Array], Any]:
    """Return the inverse of `ravel_pytree`, whose own does not transpose inside `shard_map` in JAX 0.7."""
    leaves, structure = jax.tree.flatten(like)
    ends = list(itertools.accumulate(leaf.size for leaf in leaves))

    def unravel(x: Array) -> Any:
        parts = [x[end - leaf.size : end].reshape(leaf.shape) for leaf, end in zip(leaves, ends, strict=True)]
        parts = [M if jnp.iscomplexobj(leaf) else M.real for M, leaf in zip(parts, leaves, strict=True)]
        return jax.tree.unflatten(structure, parts)

    return unravel


def shardable_qr(M: Array) -> tuple[Array, Array]:
    """Return the thin QR factorisation. `jnp.linalg.qr` fails under explicit sharding, as of JAX 0.10."""
    reflectors, factors = jnp.linalg.qr(M, mode="raw")
    Q, R = lax.linalg.householder_product(reflectors.mT, factors), reflectors.mT[..., : M.shape[-1], :]
    return Q, jnp.where(jnp.tri(M.shape[-1], dtype=bool).T, R, 0)


def shardable_ones(shape: tuple[int, ...], like: Array) -> Array:
    """Return weights to count entries with. JAX 0.7 mistypes a constant count in a tangent solve."""
    return jnp.ones(shape, like.real.dtype)
