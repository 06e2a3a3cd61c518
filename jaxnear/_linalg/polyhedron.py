"""Bounds on entries, with sums along one axis: the sets whose faces can be read off a member."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxnear._jax.numerics import divide, few_roundings


class Polyhedron(NamedTuple):
    """The matrices between bounds of their own shape, summing to `total` along `axis` if there is one.

    `total` is a scalar, or has the shape of those sums with the axis kept.
    """

    lower: Array
    upper: Array
    axis: int | None = None
    total: Array | float = 0.0

    @classmethod
    def between(cls, lower: Array | None, upper: Array | None, like: Array) -> "Polyhedron":
        lower = like + (-jnp.inf if lower is None else lower)
        return cls(lower, jnp.maximum(lower, like + (jnp.inf if upper is None else upper)))

    def held(self, X: Array) -> tuple[Array, Array]:
        """Return masks of the entries at their lower and their upper bounds."""
        slack = few_roundings(X) * jnp.abs(X)
        return X - slack <= self.lower, X + slack >= self.upper

    def nearest_normal(self, X: Array, normal: Array, gains: Array) -> Array:
        """Return an outward normal at the member X that is near a given one, when divided by the gains."""
        below, above = self.held(X)
        level: Array | float = 0.0
        if self.axis is not None:
            free, gains = ~below & ~above, jnp.broadcast_to(gains, X.shape)
            lowest = jnp.min(jnp.where(free, gains, jnp.max(gains)), self.axis, keepdims=True)
            weights = free * (lowest / gains) ** 2
            weight = jnp.sum(weights, self.axis, keepdims=True)
            # With no free entry, any level between the two sides' multipliers will do.
            least = jnp.max(jnp.where(below & ~above, normal, jnp.min(normal)), self.axis, keepdims=True)
            level = jnp.where(
                weight > 0, divide(jnp.sum(weights * normal, self.axis, keepdims=True), weight), least
            )
        return jnp.where((below & (normal < level)) | (above & (normal > level)), normal, level)

    def mend_sums(self, X: Array) -> Array:
        """Spread each sum's rounding by distance from the bounds, so that a tiny entry keeps its digits."""
        X = jnp.clip(X, self.lower, self.upper)
        slack = jnp.minimum(X - self.lower, self.upper - X)
        if jnp.ndim(self.total):  # an entry may then have no bound at all
            slack = jnp.where(jnp.isinf(slack), jnp.abs(X), slack)
        missing = self.total - jnp.sum(X, self.axis, keepdims=True)
        return jnp.clip(
            X + missing * divide(slack, jnp.sum(slack, self.axis, keepdims=True)), self.lower, self.upper
        )
