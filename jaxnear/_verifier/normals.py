"""Checking a method's multipliers against the sets themselves."""

from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array

from jaxnear._jax.numerics import ByPrecision, divide, epsilon, norm
from jaxnear._linalg.coordinates import Scaling
from jaxnear._linalg.probing import adjoint_of
from jaxnear._sets.block import Block
from jaxnear._sets.prox import Map
from jaxnear._verifier.correction import AugmentedTerm
from jaxnear._verifier.scales import Scales

_PROJECTION_ERROR = 2  # in ε of its argument
_SAFETY = 10  # an error may be concentrated in a few entries
# Across a narrower probe, the rounding of the projections would exceed a derivative's limit, like a kink.
_LEAST_WIDTH = ByPrecision(4e-6, 1e-11)


class Hyperplane(NamedTuple):
    """A supporting hyperplane of a set: a point of it near X, and a true outward normal there."""

    point: Array
    normal: Array
    slack: Array | float  # how far X is from complementary, with the doubt that rounding leaves about it
    stiffness: Array | float  # that a strongly convex set adds to f's curvature

    @classmethod
    def near(cls, scales: Scales, block: Block, X: Array, claimed: Array) -> Self:
        if (polyhedron := scales.problem.polyhedron) is not None:
            return cls(X, polyhedron.nearest_normal(X, claimed, scales.gains), 0.0, 0.0)
        coordinates, Z, length = _outward(scales, block, X, claimed)
        projection, is_active = block._prox(coordinates).at(1 / length)(Z), scales.norm(claimed) > 0
        point, is_active = coordinates.to_x(projection), is_active | (not block._is_set)
        normal = jnp.where(is_active, coordinates.gradient_to_x(Z - projection) / length, 0)
        rounding = _PROJECTION_ERROR * epsilon(X) * scales.norm(projection) ** 2 / length * is_active
        slack, least_bend = scales.inner(normal, point - X), block._bend()
        if block._has_image:
            slack = scales.inner(Z - projection, projection - coordinates.to_y(X)) / length
        elif not block._is_set:
            slack += scales.sum(block._terms(X) - block._terms(point))
        return cls(
            point, normal, jnp.abs(slack) + rounding, 0.0 if least_bend is None else least_bend * norm(normal)
        )


class _Image(NamedTuple):
    """The coordinates of a block that acts on an image K X, whose rows have about unit length."""

    to_y: Map
    gradient_to_x: Map
    X: Array

    def to_x(self, image: Array) -> Array:
        """Return X, moved about as far as it takes to reach this image."""
        return self.X + self.gradient_to_x(image - self.to_y(self.X))


def augmented_term(scales: Scales, block: Block, normal: Array, X: Array) -> AugmentedTerm:
    coordinates, Z, length = _outward(scales, block, X, normal)
    return AugmentedTerm(block._prox(coordinates).at(1 / length), coordinates, Z, length)


def second_difference(scales: Scales, block: Block, normal: Array, X: Array, error: Array) -> Array:
    coordinates, Z, length = _outward(scales, block, X, normal)
    size = scales.norm(X) * (Z.size / X.size) ** 0.5 if block._has_image else scales.norm(Z)
    return bend(scales, block._prox(coordinates).at(1 / length), Z, size, error)


def bend(scales: Scales, prox: Map, Z: Array, size: Array, error: Array) -> Array:
    """Return a prox's second difference across a relative error. It is negligible on one smooth face."""
    probe = jnp.sin(1 + jnp.arange(Z.size, dtype=error.dtype) * (Z.size + 0.5) ** 0.5).reshape(Z.shape)
    probe = jnp.sign(probe)  # so that it crosses the kink of any one entry
    width = _SAFETY * error + _LEAST_WIDTH.of(Z.dtype)
    probe *= width * divide(size, scales.norm(probe))
    below, at, above = jax.vmap(prox)(jnp.stack([Z - probe, Z, Z + probe]))
    return divide(norm(below - 2 * at + above), norm(probe))


def _outward(scales: Scales, block: Block, X: Array, normal: Array) -> tuple[Any, Array, Array]:
    """Return coordinates, X + length·normal in them, and the length at which neither swamps the other."""
    coordinates = Scaling() if block._has_image else scales.coordinates(block._changes)
    Y, N = coordinates.to_y(X), coordinates.gradient_to_y(normal)
    # A normal far below what f's curvature makes of X is mostly rounding, and must not be blown up.
    least = epsilon(X) ** 0.5 * scales.norm(coordinates.gradient_to_y(X * scales.gains) * scales.gains)
    if block._bend() is not None or not block._is_set:  # unless it is exact, as for a ball or a penalty
        least *= 0
    length = divide(scales.norm(Y), jnp.maximum(scales.norm(N), least))
    length = jnp.where(length > 0, length, 1)
    if block._has_image:
        return _Image(block._image, adjoint_of(block._image, X), X), block._image(X) + length * N, length
    return coordinates, Y + length * N, length
