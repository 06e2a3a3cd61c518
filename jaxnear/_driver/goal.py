"""What a quick method and its fallback exchange: the goal, and candidates for it."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxnear._jax.node import Node, static
from jaxnear._jax.numerics import divide, epsilon, largest, norm, positive
from jaxnear._linalg.coordinates import Coordinates
from jaxnear._problem.problem import Problem
from jaxnear._sets.block import Blocks, Copies
from jaxnear._sets.fusion import at_least_one
from jaxnear._sets.prox import Prox
from jaxnear._verifier.scales import Scales

_NUDGE = 16  # in ε: enough to keep an entry beyond its bound through a change of coordinates


class Candidate(NamedTuple):
    """A point with its multipliers, in the coordinates of X."""

    X: Array
    misfit: Array
    normals: Copies  # the multiplier of each block that the quick method projects onto
    side: Array  # −1 or 1 for an entry that a bound holds, however small its multiplier
    resolved: Array  # for each part: no direction in which X may move was too weak for the method to see
    anchor: Array | None = None  # the point whose misfit that is, if the method projects it to get X
    # The rest is `None` in a program that has no use for it. The driver fills it in after a solve in float64.
    proof: Array | None = None  # the verifier's error ratio before X was rounded, and until then infinity
    lost: Copies | None = None  # X and the normals in float64, less their rounded values
    is_balanced: Array | None = None  # they were stationary far beyond float32, so their face is the true one

    @classmethod
    def blank(cls, scales: Scales, blocks: int) -> "Candidate":
        X, misfit = scales.problem.zeros(), jnp.zeros_like(scales.problem.A)
        side, resolved = jnp.zeros(X.shape, jnp.int8), jnp.zeros(scales.parts, bool)
        return cls(X, misfit, [X] * blocks, side, resolved)

    @classmethod
    def at(cls, scales: Scales, X: Array, normals: Copies, resolved: Array | bool = False) -> "Candidate":
        blank, misfit = cls.blank(scales, len(normals)), scales.problem.misfit(X)
        return blank._replace(X=X, misfit=misfit, normals=normals, resolved=resolved | blank.resolved)

    def with_proof(self) -> "Candidate":
        """Make room for a `proof`."""
        return self._replace(proof=jnp.full(self.resolved.shape, jnp.inf, self.X.real.dtype))

    def with_face(self) -> "Candidate":
        """Make room for what a derivative needs of the answer in float64."""
        lost = [jnp.zeros_like(self.X)] * (1 + len(self.normals))
        return self._replace(lost=lost, is_balanced=jnp.asarray(False))


class Face(NamedTuple):
    """The points at which the proxes are differentiated: iterate = projection + multiplier / ρ."""

    coordinates: Coordinates
    projections: Copies
    iterates: Copies
    rho: Array

    @classmethod
    def of(cls, candidate: Candidate, coordinates: Coordinates, gains: Array) -> "Face":
        """Take ρ = ‖multipliers‖ / ‖X‖, so that the two terms of an iterate have one size."""
        X, side, eps = candidate.X, candidate.side, epsilon(candidate.X)
        Y, normals = coordinates.to_y(X), [coordinates.gradient_to_y(normal) for normal in candidate.normals]
        least = eps**0.5 * norm(coordinates.gradient_to_y(X * gains) * gains)
        rho = positive(divide(jnp.maximum(norm(normals), least), norm(Y)))
        iterates = [Y + normal / rho for normal in normals]
        iterates = [Z + _NUDGE * eps * (jnp.abs(Z) + eps * (largest(Z) + 1)) * side for Z in iterates]
        return cls(coordinates, [Y] * len(iterates), iterates, jnp.stack([rho] * len(iterates)))


class Tangent(NamedTuple):
    """The linear problem behind a derivative, in the face's coordinates.

    Minimise f − ⟨linear_term, Y⟩ plus each block's second-order model at its iterate, moved by its offset.
    For a polyhedron that model keeps the sums, and the entries that are `held`, at the offset's values.
    """

    face: Face
    linear_term: Array
    offsets: Copies
    held: Array | None
    exact: tuple[Copies, Copies] | None = None  # the answer's X and normals, and what rounding took from each

    def sharpened(self) -> "Tangent":
        """Rebuild the face in float64. Rounded, small eigenvalues and multipliers have lost their signs."""
        if self.exact is None:
            return self
        (X, *normals), (coordinates, _, _, rho) = map(jnp.add, *self.exact), self.face
        Y = coordinates.to_y(X)
        iterates = [Y + coordinates.gradient_to_y(normal) / rho[i] for i, normal in enumerate(normals)]
        return self._replace(face=Face(coordinates, [Y] * len(normals), iterates, rho))

    def proxes(self, blocks: Blocks) -> list[Prox]:
        """Return the prox of each block's second-order model."""
        coordinates, _, iterates, rho = self.face
        return [
            block._prox(coordinates).linearised(iterates[i], rho[i]).through(self.offsets[i])
            for i, block in enumerate(blocks)
        ]


class Goal(Node):
    """What is to be solved: the problem itself, or its `tangent` if there is one."""

    problem: Problem
    coordinates: Coordinates  # for the fallback to work in
    tangent: Tangent | None
    rounding: Array  # the relative size below which a singular value is noise in the data
    projected: tuple[int, ...] = static()  # the blocks that a candidate has multipliers for

    @classmethod
    def of(
        cls,
        problem: Problem,
        coordinates: Coordinates,
        tangent: Tangent | None = None,
        projected: tuple[int, ...] = (0,),
    ) -> "Goal":
        """Singular values below the data's own ε count as zero, even in float64, unless there is a ridge.

        Otherwise X would be huge, in order to fit the rounding of a float32 B.
        """
        rounding = jnp.asarray(epsilon(problem.A), problem.A.real.dtype)
        if problem.ridge is not None:
            rounding = jnp.where(problem.ridge > 0, 0, rounding)
        return cls(problem, coordinates, tangent, rounding, projected)

    @property
    def blocks(self) -> Blocks:
        """Those that a candidate has multipliers for."""
        return tuple(at_least_one(self.problem.blocks)[i] for i in self.projected)
