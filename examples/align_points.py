"""Train a network through a rotation fit, so that it learns which matches between two point sets to trust.

The data are simulated: points on a knot are turned and moved, and about half are matched to a wrong point.
The network is never told which. It learns only from the error in the rotation.
"""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optax
from scipy.stats import special_ortho_group

import jaxnear as jn

rng = np.random.default_rng(0)
t = np.linspace(0, 2 * np.pi, 40, endpoint=False)
source = np.column_stack([np.sin(t) + 2 * np.sin(2 * t), np.cos(t) - 2 * np.cos(2 * t), -np.sin(3 * t)])


def simulate(count):
    rotations = special_ortho_group.rvs(3, count, random_state=rng)
    matches = np.where(rng.random((count, 40)) < 0.5, rng.integers(40, size=(count, 40)), np.arange(40))
    moved = source[matches] @ rotations + rng.normal(size=(count, 1, 3))
    return moved + 0.03 * rng.normal(size=moved.shape), rotations


def distances(points):
    return jnp.linalg.norm(points[:, None] - points, axis=-1)


def align(params, target):
    """Return the rotation from `source` to `target`, and the trust in each match."""
    stretch = jnp.abs(distances(target) - distances(source))  # a rigid motion keeps every distance
    features = jnp.mean(stretch[..., None] < jnp.array([0.1, 0.3, 1.0]), axis=1)
    trust = jax.nn.softmax(jnp.tanh(features @ params["hidden"] + params["bias"]) @ params["out"])
    A, B = (jnp.sqrt(trust)[:, None] * (points - trust @ points) for points in (target, source))
    return jn.nearest(A, jn.Rotation(), B=B), trust


model = jax.jit(jax.vmap(align, in_axes=(None, 0)))
optimiser = optax.adam(0.03)


def loss(params, targets, rotations):
    return jnp.mean((model(params, targets)[0] - rotations) ** 2)


def step(carry, batch):
    params, state = carry
    value, gradient = jax.value_and_grad(loss)(params, *batch)
    updates, state = optimiser.update(gradient, state)
    return (optax.apply_updates(params, updates), state), value


start = {"hidden": rng.normal(size=(3, 16)), "bias": np.zeros(16), "out": np.zeros(16)}  # equal trust
batches = [x.reshape(80, 16, -1, 3) for x in simulate(80 * 16)]
(trained, _), losses = jax.lax.scan(step, (start, optimiser.init(start)), batches)

targets, rotations = simulate(500)
angles = {}
for label, params in (("equal trust", start), ("learned trust", trained)):
    found, trust = map(np.asarray, model(params, targets))
    angles[label] = np.degrees(2 * np.arcsin(np.linalg.norm(found - rotations, axis=(1, 2)) / 8**0.5))
    print(f"{label}: median error {np.median(angles[label]):.2f}° on new point sets")
assert np.median(angles["learned trust"]) < np.median(angles["equal trust"]) / 5

figure, (left, middle, right) = plt.subplots(1, 3, figsize=(12, 3.6), layout="constrained")
left.semilogy(losses)
left.set(title="loss", xlabel="step")
back = (targets[0] - trust[0] @ targets[0]) @ found[0].T + trust[0] @ source
middle.fill(*source.T[:2], fill=False, edgecolor="0.3")
middle.quiver(*source.T[:2], *(back - source).T[:2], angles="xy", scale_units="xy", scale=1, color="0.8")
dots = middle.scatter(*source.T[:2], c=trust[0], vmin=0, zorder=2)
middle.set(title="aligned, with arrows to wrong matches", aspect="equal", xticks=[], yticks=[])
figure.colorbar(dots, label="learned trust")
for label, angle in angles.items():
    right.hist(angle, np.geomspace(0.03, 100, 50), label=label)
right.set(title="error on 500 new point sets", xlabel="degrees", xscale="log", ylim=(0, 90))
right.legend()
plt.show()
