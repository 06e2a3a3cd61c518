"""Bounds on entries, with sums along one axis: sets whose active constraints can be read off a member."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxnear._compat.kernels import maxima_along, sums_along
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
        """Return an N in the normal cone at the member X, chosen to make ‖(N − normal) / gains‖ small.

        N is `level`, the multiplier of the sum, on free entries. It is ≤ `level` at a lower bound and
        ≥ `level` at an upper one.
        """
        below, above = self.held(X)
        level: Array | float = 0.0
        if self.axis is not None:
            free, gains = ~below & ~above, jnp.broadcast_to(gains, X.shape)
            lowest = -maxima_along(-jnp.where(free, gains, jnp.max(gains)), self.axis)
            weights = free * (lowest / gains) ** 2
            weight = sums_along(weights, self.axis)
            # With no free entry the multiplier is not unique. Take the least that the lower bounds allow.
            least = maxima_along(jnp.where(below & ~above, normal, jnp.min(normal)), self.axis)
            level = jnp.where(weight > 0, divide(sums_along(weights * normal, self.axis), weight), least)
        return jnp.where((below & (normal < level)) | (above & (normal > level)), normal, level)

    def mend_sums(self, X: Array) -> Array:
        """Correct each sum in proportion to the entries' distances from their bounds.

        A tiny entry then gets a tiny correction, and keeps its relative accuracy.
        """
        X = jnp.clip(X, self.lower, self.upper)
        slack = jnp.minimum(X - self.lower, self.upper - X)
        if jnp.ndim(self.total):  # an entry may then have no bound at all
            slack = jnp.where(jnp.isinf(slack), jnp.abs(X), slack)
        missing = self.total - sums_along(X, self.axis)
        return jnp.clip(X + missing * divide(slack, sums_along(slack, self.axis)), self.lower, self.upper)
