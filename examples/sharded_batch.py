"""Spread a batch of simulated correlation repairs over devices: four virtual ones, if there is only a CPU."""

import contextlib

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
from jax.sharding import NamedSharding
from jax.sharding import PartitionSpec as P

import jaxnear as jn

with contextlib.suppress(RuntimeError):  # a notebook that has already used JAX keeps the devices that it has
    jax.config.update("jax_num_cpu_devices", 4)
mesh = jax.make_mesh((jax.device_count(),), ("batch",))
A = jax.random.uniform(jax.random.key(0), (256 * jax.device_count(), 8, 8), minval=-1)
A = jax.device_put(A, NamedSharding(mesh, P("batch")))


@jax.jit
@jax.shard_map(mesh=mesh, in_specs=P("batch"), out_specs=P("batch"))
def repair(A):
    """Each device iterates until its own members are done, and none waits for another."""

    def loss(A):
        solution = jn.solve(A, jn.Correlation())
        return jnp.sum(solution.X**2), solution

    return jax.grad(loss, has_aux=True)(A)


gradient, solution = repair(A)
print(solution)
print("X:", solution.X.sharding.spec, " gradient:", gradient.sharding.spec)
assert solution.converged.all()

figure, axis = plt.subplots(figsize=(6, 3.6), layout="constrained")
shards = solution.steps.addressable_shards
axis.hist(
    [shard.data for shard in shards], bins=jnp.arange(9) - 0.5, label=[str(shard.device) for shard in shards]
)
axis.set(xlabel="Newton steps", ylabel="problems")
axis.legend()
plt.show()
