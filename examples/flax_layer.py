"""Train a Flax NNX model with two kinds of constraint, to unmix noisy blends of three sources.

The sources stay nonnegative because the optimiser projects them. The shares of each blend sum to one because
the model's last layer is a projection, and gradients pass through it.
"""

import jax.numpy as jnp
import numpy as np
import optax
from flax import nnx

import jaxnear as jn
import jaxnear.optax

rng = np.random.default_rng(0)
clean = rng.dirichlet(np.ones(3), size=256) @ np.maximum(rng.normal(size=(3, 20)), 0)
blends = jnp.asarray(clean + 0.05 * rng.normal(size=clean.shape))


class Unmixer(nnx.Module):
    def __init__(self, rngs):
        self.encoder = nnx.Linear(20, 3, kernel_init=nnx.initializers.zeros, rngs=rngs)
        self.sources = nnx.Param(blends[:3])

    def shares(self, blends):
        return jn.nearest(self.encoder(blends), jn.Stochastic())

    def __call__(self, blends):
        return self.shares(blends) @ self.sources


@nnx.jit
def step(model, optimiser):
    gradients = nnx.grad(lambda model: jnp.mean((model(blends) - blends) ** 2))(model)
    optimiser.update(model, gradients)


model = Unmixer(nnx.Rngs(0))
descent = optax.chain(optax.adam(0.01), jaxnear.optax.project({"sources": jn.Nonnegative()}))
optimiser = nnx.Optimizer(model, descent, wrt=nnx.Param)
for _ in range(500):
    step(model, optimiser)

before, after = (np.sqrt(np.mean((x - clean) ** 2)) for x in (blends, model(blends)))
print(f"error {before:.3f} in the data, {after:.3f} in the model's reconstruction")
print(f"{(model.sources[...] == 0).sum()} of {model.sources.size} entries of the sources rest on their bound")
assert after < before / 2 and model.sources[...].min() >= 0
assert jnp.allclose(model.shares(blends).sum(axis=1), 1)
