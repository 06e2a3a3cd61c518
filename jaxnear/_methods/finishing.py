"""The methods that take over from the splitting when conditioning defeats it.

Each keeps a square matrix over the unknowns, so it limits their number and serves a batch in groups.
"""

from typing import NamedTuple, Protocol

import jax.numpy as jnp
from jax import Array

from jaxnear._core.numerics import divide, epsilon, largest, norm, positive
from jaxnear._linalg.coordinates import Coordinates
from jaxnear._methods.penalties import Copies
from jaxnear._problem import Problem

_NUDGE = 16  # in ε: enough to keep an entry beyond its bound through a change of coordinates


class Finish(NamedTuple):
    """A point and the evidence for it, in the coordinates of X."""

    X: Array
    misfit: Array
    normals: Copies  # one for each of the splitting's sets
    side: Array  # −1 or 1 for an entry that a bound holds, however small its multiplier
    resolved: Array  # for each part
    steps: Array


class Face(NamedTuple):
    """An answer as the sets see it. Each point is its projection plus its normal over its penalty."""

    coordinates: Coordinates
    feet: Copies
    points: Copies
    penalties: Array

    @classmethod
    def of(cls, finish: Finish, coordinates: Coordinates, gains: Array) -> "Face":
        """Put each point about as far from its set as X is long, so that neither swamps the other."""
        Y, eps = coordinates.to_y(finish.X), epsilon(finish.X)
        normals = [coordinates.pull(normal) for normal in finish.normals]
        least = eps**0.5 * norm(coordinates.pull(finish.X * gains) * gains)
        penalty = positive(divide(jnp.maximum(norm(normals), least), norm(Y)))
        points = [Y + normal / penalty for normal in normals]
        points = [Z + _NUDGE * eps * (jnp.abs(Z) + eps * (largest(Z) + 1)) * finish.side for Z in points]
        return cls(coordinates, [Y] * len(points), points, jnp.stack([penalty] * len(points)))


class Tangent(NamedTuple):
    """The linear problem behind a derivative, in the face's coordinates.

    Minimise f − ⟨force, Y⟩ over each set's derivative at its point, moved by its offset.
    """

    face: Face
    force: Array
    offsets: Copies


class Finisher(Protocol):
    @property
    def patience(self) -> int:
        """The splitting's steps that cost about as much."""

    @property
    def is_exact(self) -> bool:
        """Whether it ends on the minimiser's own face, however flat f is."""

    def solve(
        self,
        problem: Problem,
        coordinates: Coordinates,
        needed: Array,
        given: Finish,
        again: Array,
        max_steps: Array,
    ) -> Finish:
        """Replace the parts of `given` that are `needed`. It is a finisher's own answer if `again`."""

    def differentiate(
        self, problem: Problem, needed: Array, given: Finish, again: Array, tangent: Tangent
    ) -> Finish:
        """Do the same for a linear problem."""
