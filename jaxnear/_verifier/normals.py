"""Checking a method's multipliers against the sets themselves."""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array

from jaxnear._jax.numerics import ByPrecision, divide, epsilon, norm
from jaxnear._linalg.coordinates import Scaling
from jaxnear._sets.block import Block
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
        point = coordinates.to_x(projection)
        normal = jnp.where(is_active, coordinates.gradient_to_x(Z - projection) / length, 0)
        rounding = _PROJECTION_ERROR * epsilon(X) * scales.norm(projection) ** 2 / length * is_active
        bend = block._bend()
        slack = jnp.abs(scales.inner(normal, point - X)) + rounding
        return cls(point, normal, slack, 0.0 if bend is None else bend * norm(normal))


def augmented_term(scales: Scales, block: Block, normal: Array, X: Array) -> AugmentedTerm:
    coordinates, Z, length = _outward(scales, block, X, normal)
    return AugmentedTerm(block._prox(coordinates).at(1 / length), coordinates, Z, length)


def second_difference(scales: Scales, block: Block, normal: Array, X: Array, error: Array) -> Array:
    """Return that of the projection across X's relative error. It is negligible on one smooth face."""
    coordinates, Z, length = _outward(scales, block, X, normal)
    probe = jnp.sin(1 + jnp.arange(Z.size, dtype=error.dtype) * (Z.size + 0.5) ** 0.5).reshape(Z.shape)
    probe = jnp.sign(probe)  # so that it crosses the kink of any one entry
    width = _SAFETY * error + _LEAST_WIDTH.of(X.dtype)
    probe *= width * divide(scales.norm(Z), scales.norm(probe))
    below, at, above = jax.vmap(block._prox(coordinates).at(1 / length))(jnp.stack([Z - probe, Z, Z + probe]))
    return divide(norm(below - 2 * at + above), norm(probe))


def _outward(scales: Scales, block: Block, X: Array, normal: Array) -> tuple[Scaling, Array, Array]:
    """Return coordinates, X + length·normal in them, and the length at which neither swamps the other."""
    coordinates = scales.coordinates(block._changes)
    Y, N = coordinates.to_y(X), coordinates.gradient_to_y(normal)
    # A normal far below what f's curvature makes of X is mostly rounding, and must not be blown up.
    least = epsilon(X) ** 0.5 * scales.norm(coordinates.gradient_to_y(X * scales.gains) * scales.gains)
    if block._bend() is not None:  # unless it is exactly zero inside the set, as for a ball
        least *= 0
    length = divide(scales.norm(Y), jnp.maximum(scales.norm(N), least))
    length = jnp.where(length > 0, length, 1)
    return coordinates, Y + length * N, length
