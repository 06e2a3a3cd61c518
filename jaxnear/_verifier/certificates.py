"""What a method hands to the verifier: an answer, and reasons that can be checked."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxnear._jax.numerics import epsilon
from jaxnear._manifolds.interface import Manifold, Point
from jaxnear._sets.block import Block

RESOLUTION = 16  # a singular value of the whole map is taken as real if it is this many ε of the largest


class Preconditioner(NamedTuple):
    """A method's approximate inverse of f's Hessian H.

    `apply(e, damping)` may add `damping` times H's diagonal to H. If `lower_bound` is positive, the method
    dropped no direction, and H is at least that multiple of the undamped approximation. `hull` is an
    affine set around the feasible one, to which the inverse is confined. `shifted` is like `apply`, but drops
    no direction. A method offers it if it has no other means left when the verifier is not satisfied.

    A *faint* direction is weak in both B and C. Rounding either of them does not blur it, so it decides X,
    but its share of the gradient is lost in the rounding of the rest.

    Without `apply`, only an answer that is stationary to rounding can pass, and no search is compiled.
    """

    apply: Callable[[Array, Array], Array] | None
    lower_bound: Array | float = 0.0
    hull: Block | None = None
    shifted: Callable[[Array, Array], Array] | None = None
    has_faint_directions: Array | bool = False

    def is_definite(self, like: Array) -> Array:
        """Return whether every direction curves enough to be told from rounding."""
        return jnp.asarray(self.lower_bound) > (RESOLUTION * epsilon(like)) ** 2


class Stationary(NamedTuple):
    """At X, the blocks' normals balance the gradient of f."""

    X: Array
    preconditioner: Preconditioner
    normals: tuple[tuple[Block, Array], ...] = ()  # outward, of each set, and adding up to −∇f
    exact_normal: Array | None = None  # one more term of that sum, which needs no check against a set
    misfit: Array | None = None  # of the minimiser before it was rounded, if the method knows it better
    discarded: Array | None = None  # the part of the misfit that a rank's truncation accounts for
    resolved: Array | bool = False  # no direction in which X may move was too weak to be resolved
    attained: Array | bool = True  # false if X only approaches an infimum, and so is no answer
    is_last: Array | bool = False  # the method has nothing better to offer, so spare no effort
    has_derivative: bool = True  # false if a derivative needs nothing of the verdict but X


class Balanced(NamedTuple):
    """At X, the blocks' normals balance the ridge and a subgradient of the loss, which is `multiplier`."""

    X: Array
    preconditioner: Preconditioner
    normals: tuple[tuple[Block, Array], ...]
    multiplier: Array
    resolved: Array


class Projected(NamedTuple):
    """X is a set's own projection of A."""

    X: Array


class Eigenpairs(NamedTuple):
    """Z = V diag(values) Vᴴ equals A off the diagonal, and floor·I + Z₊ has the diagonal that is asked."""

    V: Array
    values: Array


class Clipped(NamedTuple):
    """Z is A plus a constant in each row and in each column. X = max(Z, 0) has the sums that are asked."""

    X: Array
    Z: Array


class Polar(NamedTuple):
    """X is a multiple of Q, the polar factor of G = left·right. V nearly diagonalises Gᴴ G."""

    X: Array
    left: Array
    right: Array | None
    Q: Array
    V: Array


class Local(NamedTuple):
    """A point of a manifold is a local minimum."""

    manifold: Manifold
    point: Point


Certificate = Stationary | Balanced | Projected | Eigenpairs | Clipped | Polar | Local
