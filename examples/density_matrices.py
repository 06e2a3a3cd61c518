"""Project 100,000 noisy estimates of two-qubit states onto the density matrices, in single precision.

The data are simulated: random pure states with Hermitian Gaussian noise.
"""

import time

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt

import jaxnear as jn


def trial(key, noise):
    state, error = (
        jax.random.normal(k, shape, jnp.complex64)
        for k, shape in zip(jax.random.split(key), [(4,), (4, 4)], strict=True)
    )
    truth = jnp.outer(state, state.conj()) / jnp.vdot(state, state)
    estimate = truth + noise * (error + error.conj().T) / 2
    solution = jn.solve(estimate, jn.PSD() & jn.Trace(1))
    return jnp.linalg.norm(estimate - truth), jnp.linalg.norm(solution.X - truth), solution.converged


levels = jnp.geomspace(1e-3, 1, 20)
experiment = jax.jit(jax.vmap(jax.vmap(trial, (0, None))))
start = time.perf_counter()
raw, projected, converged = jax.block_until_ready(
    experiment(jax.random.split(jax.random.key(0), (20, 5000)), levels)
)
print(
    f"{converged.sum()} of {converged.size} converged in {time.perf_counter() - start:.1f} s, compiling too"
)
print(f"projection leaves {jnp.mean(projected / raw):.0%} of the error on average")
assert converged.all()

figure, axis = plt.subplots(figsize=(6, 3.6), layout="constrained")
axis.loglog(levels, raw.mean(axis=1), label="estimate")
axis.loglog(levels, projected.mean(axis=1), label="nearest density matrix")
axis.set(xlabel="noise", ylabel="mean distance from the true state")
axis.legend()
plt.show()
