"""The secular equation of norm-constrained least squares."""

import jax.numpy as jnp
from jax import Array

from jaxnear._jax.loop import while_loop
from jaxnear._jax.numerics import divide, few_roundings, largest, square


def secular_root(g: Array, h: Array, radius: Array) -> Array:
    """Return the least λ ≥ 0 with ‖g / (h + λ)‖ ≤ radius, for h ≥ 0 and radius > 0.

    1/‖g / (h + λ)‖ is concave and almost linear in λ, so Newton's method on it climbs to the root
    from below (Reinsch 1971). Each term alone gives a lower bound to start from.
    """
    g = jnp.abs(g) / radius

    def climb(state: tuple[Array, Array]) -> tuple[Array, Array]:
        shift = state[0]
        terms = square(divide(g, h + shift))
        size = jnp.sum(terms)
        step = jnp.maximum(divide(size * (jnp.sqrt(size) - 1), jnp.sum(divide(terms, h + shift))), 0)
        return shift + step, (jnp.sqrt(size) - 1 > few_roundings(g)) & (shift + step > shift)

    return while_loop(lambda s: s[1], climb, (largest(jnp.maximum(g - h, 0)), jnp.asarray(True)))[0]
