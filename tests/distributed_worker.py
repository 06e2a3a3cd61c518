"""A process of `test_two_processes_share_a_batch_or_the_rows`. Arguments: address and rank."""

import sys

import jax
import numpy as np
from jax.sharding import NamedSharding
from jax.sharding import PartitionSpec as P

import jaxnear as jn


def both(A):
    X, pullback = jax.vjp(lambda A: jn.nearest(A, jn.Correlation()), A)
    return X, pullback(X)[0]


def main(address, rank):
    jax.config.update("jax_enable_x64", True)
    jax.distributed.initialize(
        address, 2, rank, coordinator_bind_address=address, cluster_detection_method="deactivate"
    )
    A = np.random.default_rng(0).normal(size=(8, 4, 4))
    sharding = NamedSharding(jax.sharding.Mesh(jax.devices(), "batch"), P("batch"))
    spread = jax.make_array_from_callback(A.shape, sharding, lambda index: A[index])
    mine = slice(4 * rank, 4 * rank + 4)
    for part, expected in zip(jax.jit(both)(spread), jax.jit(both)(A[mine]), strict=True):
        (shard,) = part.addressable_shards
        np.testing.assert_allclose(shard.data, expected, atol=1e-10)
    print(f"{len(shard.data)} members agree")

    data = np.random.default_rng(0).normal(size=(2, 100, 3))
    A, B = (jax.make_array_from_callback(M.shape, sharding, M.__getitem__) for M in data)
    gradient = jax.jit(jax.grad(lambda A, B: jn.nearest(A, jn.Unconstrained(), B=B).sum()))(A, B)
    (shard,) = gradient.addressable_shards
    np.testing.assert_allclose(
        shard.data, (np.linalg.pinv(data[1]).T @ np.ones((3, 3)))[shard.index], atol=1e-12
    )
    jax.distributed.shutdown()
    print("the rows agree")


if __name__ == "__main__":
    main(sys.argv[1], int(sys.argv[2]))
