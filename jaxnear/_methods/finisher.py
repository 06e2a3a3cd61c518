"""The methods that take over from the splitting when conditioning defeats it.

Each keeps a square matrix over the unknowns, so it limits their number and serves a batch in groups.
"""

from typing import NamedTuple, Protocol

import jax.numpy as jnp
from jax import Array

from jaxnear._jax.numerics import divide, epsilon, largest, norm, positive
from jaxnear._linalg.coordinates import Coordinates
from jaxnear._problem import Problem
from jaxnear._verifier.scales import Scales

_NUDGE = 16  # in ε: enough to keep an entry beyond its bound through a change of coordinates

Copies = list[Array]  # one array for each block


class Candidate(NamedTuple):
    """A point and the evidence for it, in the coordinates of X."""

    X: Array
    misfit: Array
    normals: Copies  # one for each of the splitting's sets
    side: Array  # −1 or 1 for an entry that a bound holds, however small its multiplier
    resolved: Array  # for each part
    steps: Array

    @classmethod
    def blank(cls, scales: Scales, sets: int) -> "Candidate":
        X, misfit = scales.problem.zeros(), jnp.zeros_like(scales.problem.A)
        side, resolved = jnp.zeros(X.shape, jnp.int8), jnp.zeros(scales.parts, bool)
        return cls(X, misfit, [X] * sets, side, resolved, jnp.zeros((), jnp.int32))

    @classmethod
    def at(cls, scales: Scales, X: Array, normals: Copies, resolved: Array | bool = False) -> "Candidate":
        blank, misfit = cls.blank(scales, len(normals)), scales.problem.misfit(X)
        return blank._replace(X=X, misfit=misfit, normals=normals, resolved=resolved | blank.resolved)


class Face(NamedTuple):
    """An answer as the sets see it. Each iterate is its projection plus its normal over its ρ."""

    coordinates: Coordinates
    projections: Copies
    iterates: Copies
    rho: Array

    @classmethod
    def of(cls, candidate: Candidate, coordinates: Coordinates, gains: Array) -> "Face":
        """Put each iterate about as far from its set as X is long, so that neither swamps the other."""
        X, side, eps = candidate.X, candidate.side, epsilon(candidate.X)
        Y, normals = coordinates.to_y(X), [coordinates.gradient_to_y(normal) for normal in candidate.normals]
        least = eps**0.5 * norm(coordinates.gradient_to_y(X * gains) * gains)
        rho = positive(divide(jnp.maximum(norm(normals), least), norm(Y)))
        iterates = [Y + normal / rho for normal in normals]
        iterates = [Z + _NUDGE * eps * (jnp.abs(Z) + eps * (largest(Z) + 1)) * side for Z in iterates]
        return cls(coordinates, [Y] * len(iterates), iterates, jnp.stack([rho] * len(iterates)))


class Tangent(NamedTuple):
    """The linear problem behind a derivative, in the face's coordinates.

    Minimise f − ⟨linear_term, Y⟩ over each set's derivative at its iterate, moved by its offset.
    """

    face: Face
    linear_term: Array
    offsets: Copies


class Finisher(Protocol):
    @property
    def patience(self) -> Array | int:
        """The splitting's steps that cost about as much."""

    @property
    def is_exact(self) -> bool:
        """Whether it ends on the minimiser's own face, however flat f is."""

    def solve(
        self,
        problem: Problem,
        coordinates: Coordinates,
        needed: Array,
        given: Candidate,
        again: Array,
        max_steps: Array,
    ) -> Candidate:
        """Replace the parts of `given` that are `needed`. It is a finisher's own answer if `again`."""

    def differentiate(
        self, problem: Problem, needed: Array, given: Candidate, again: Array, tangent: Tangent
    ) -> Candidate:
        """Do the same for a linear problem."""
