"""Train through a doubly stochastic layer with optax, to find how the pixels of some digits were shuffled.

The data are the UCI handwritten digits (Alpaydin and Kaynak), as shipped with scikit-learn.
"""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optax
from sklearn.datasets import load_digits

import jaxnear as jn

digits = load_digits().data / 16
rng = np.random.default_rng(0)
order = rng.permutation(64)
shuffled = digits[:, order] + 0.1 * rng.normal(size=digits.shape)
optimiser = optax.adam(0.02)


def loss(scores, batch):
    mixing = jn.nearest(scores, jn.DoublyStochastic())
    return jnp.mean((jnp.asarray(shuffled)[batch] @ mixing - jnp.asarray(digits)[batch]) ** 2)


def step(carry, batch):
    scores, state = carry
    value, gradient = jax.value_and_grad(loss)(scores, batch)
    updates, state = optimiser.update(gradient, state)
    return (optax.apply_updates(scores, updates), state), value


scores = jnp.zeros((64, 64))
(scores, _), losses = jax.lax.scan(
    step, (scores, optimiser.init(scores)), rng.integers(len(digits), size=(200, 256))
)
mixing = np.asarray(jn.nearest(scores, jn.DoublyStochastic()))
inked = digits.std(axis=0)[order] > 0.1  # blank pixels cannot be told apart
print(f"loss {losses[0]:.4f} at first, {losses[-1]:.4f} at last")
print(f"{(mixing.argmax(axis=1) == order)[inked].sum()} of {inked.sum()} inked pixels put back in place")
assert losses[-1] < losses[0] / 5

figure, axes = plt.subplots(1, 3, figsize=(12, 3.6), layout="constrained")
axes[0].semilogy(losses)
axes[0].set(title="loss", xlabel="step")
for axis, title, images in zip(
    axes[1:], ("shuffled", "restored"), (shuffled, shuffled @ mixing), strict=True
):
    tiles = np.pad(images[:9].reshape(3, 3, 8, 8), [(0, 0), (0, 0), (1, 1), (1, 1)])
    axis.imshow(tiles.swapaxes(1, 2).reshape(30, 30), cmap="gray_r", vmin=0, vmax=1)
    axis.set(title=title, xticks=[], yticks=[])
plt.show()
