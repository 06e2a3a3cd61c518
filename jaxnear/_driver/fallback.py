"""What a quick method and its fallback exchange, and the precision in which the fallback runs."""

from typing import Any, NamedTuple, Protocol

import jax.numpy as jnp
from jax import Array

from jaxnear._jax.loop import when
from jaxnear._jax.node import Node, static
from jaxnear._jax.numerics import divide, epsilon, largest, norm, positive
from jaxnear._jax.platforms import in_double_precision
from jaxnear._linalg.coordinates import Coordinates
from jaxnear._problem.preconditioner import Preconditioner
from jaxnear._problem.problem import Problem
from jaxnear._sets.block import Copies
from jaxnear._sets.fusion import at_least_one
from jaxnear._verifier.certificates import Stationary
from jaxnear._verifier.scales import Scales
from jaxnear._verifier.stationarity import verify_stationary

_NUDGE = 16  # in ε: enough to keep an entry beyond its bound through a change of coordinates


class Candidate(NamedTuple):
    """A point with its multipliers, in the coordinates of X."""

    X: Array
    misfit: Array
    normals: Copies  # the multiplier of each block that the quick method projects onto
    side: Array  # −1 or 1 for an entry that a bound holds, however small its multiplier
    resolved: Array  # for each part: no direction in which X may move was too weak for the method to see
    anchor: Array | None = None  # the point whose misfit that is, if the method projects it to get X
    proof: Array | None = None  # if there is room for one: the verifier's error ratio in float64, or infinity

    @classmethod
    def blank(cls, scales: Scales, blocks: int) -> "Candidate":
        X, misfit = scales.problem.zeros(), jnp.zeros_like(scales.problem.A)
        side, resolved = jnp.zeros(X.shape, jnp.int8), jnp.zeros(scales.parts, bool)
        return cls(X, misfit, [X] * blocks, side, resolved)

    @classmethod
    def at(cls, scales: Scales, X: Array, normals: Copies, resolved: Array | bool = False) -> "Candidate":
        blank, misfit = cls.blank(scales, len(normals)), scales.problem.misfit(X)
        return blank._replace(X=X, misfit=misfit, normals=normals, resolved=resolved | blank.resolved)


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


class Fallback(Protocol):
    """A method that ill-conditioning does not slow. It holds no arrays, and is a static part of a program."""

    @property
    def attempts(self) -> int:
        """How often it is worth calling."""

    @property
    def is_exact(self) -> bool:
        """Whether it ends on the minimiser's own active set, however flat f is."""

    @property
    def is_factorised(self) -> bool:
        """Whether it factorises f's Hessian on a face. Only then does it also serve tangents."""

    def patience(self, curvatures: Array) -> Array | int:
        """Return how many steps of the splitting cost about as much, given the eigenvalues of f's Hessian."""

    def solve(
        self, goal: Goal, needed: Array, given: Candidate, attempt: Array, max_steps: Array
    ) -> tuple[Candidate, Array]:
        """Replace the parts of `given` that are `needed`, and count the steps. Attempts count from 0."""


def fall_back(
    fallback: Fallback, goal: Goal, needed: Array, given: Candidate, attempt: Array, max_steps: Array
) -> tuple[Candidate, Array]:
    """Run the fallback in float64 where the platform has it, and round its answer to the data's dtype.

    Rounded to float32, the multipliers of a curved set are no longer normal to it, and may prove nothing. So
    a candidate that has room for a `proof` is also verified before it is rounded.
    """
    dtype = given.X.dtype

    def solve(start: tuple[Candidate, Array], operands: Any) -> tuple[Candidate, Array]:
        goal, needed, attempt, max_steps = operands
        found, steps = fallback.solve(goal, needed, start[0], attempt, max_steps)
        if found.proof is not None and found.X.dtype != dtype:
            found = found._replace(
                proof=jnp.where(jnp.any(needed), _error_ratio(goal, found, dtype), found.proof)
            )
        return found, steps

    start, operands = (given, jnp.zeros((), jnp.int32)), (goal, needed, attempt, max_steps)
    if not goal.problem.widens:
        return solve(start, operands)
    return when(jnp.any(needed), lambda: in_double_precision(solve, start, operands), start)


def _error_ratio(goal: Goal, found: Candidate, data_dtype: jnp.dtype) -> Array:
    """A block without a multiplier is affine, and is the hull that the verifier confines e to."""
    blocks = at_least_one(goal.problem.blocks)
    hull = next((block for i, block in enumerate(blocks) if i not in goal.projected), None)
    certificate = Stationary(
        found.X,
        Preconditioner(None, hull=hull, has_faint_directions=goal.problem.sides == 2),
        tuple((blocks[i], normal) for i, normal in zip(goal.projected, found.normals, strict=True)),
        misfit=found.misfit,
        anchor=found.anchor,
        resolved=found.resolved,
    )
    return verify_stationary(goal.problem, certificate, None, False, data_dtype).error_ratio
