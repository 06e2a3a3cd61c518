"""All that the local method and the verifier may ask of a manifold."""

from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxnear._jax.node import Node
from jaxnear._jax.numerics import divide, epsilon, inner
from jaxnear._linalg.products import adjoint
from jaxnear._linalg.steihaug import Map, Quadratic
from jaxnear._linalg.svd import rank_tolerance
from jaxnear._problem.problem import Problem

Point = Any  # a pytree of arrays. A step from one is a single array

_FLOOR = 4  # times √ε·max: added to the preconditioner's diagonal, so it cannot scale away a zero curvature


class Model(NamedTuple):
    """f around a point, as a function of the step.

    The preconditioner M is near the Gauss-Newton Hessian, so the length of a step in its norm is about the
    change in the fit, and curvatures relative to it are about 1.
    """

    residual: Array  # √(2f), with a constant term of f possibly left out
    gradient: Array
    quadratic: Quadratic
    root: Map  # L with L Lᴴ = M. It maps white noise to a gradient that is isotropic in the norm of M⁻¹
    size: Array  # of the point itself in M's norm
    growth: Array | float  # ‖X‖ over the size of the fit. Large if X grows in directions that f barely weighs
    is_global: Callable[[Array], Array]  # given a gap, whether duality proves f(X) ≤ min f + gap
    clearance: Array | float = 1.0  # the distance to where the set is not smooth, relative to `size`

    def optimality(self) -> Array:
        return self.quadratic.length(self.gradient) / self.size

    def penalised(self, factors: Array, penalty: Array) -> "Model":
        """Add ½·penalty·‖factors‖². If Uᴴ U = Vᴴ V, then ½(‖U‖² + ‖V‖²) is the nuclear norm of U Vᴴ."""
        hessian = self.quadratic.hessian
        return self._replace(
            residual=jnp.sqrt(self.residual**2 + penalty * inner(factors, factors)),
            gradient=self.gradient + penalty * factors,
            quadratic=self.quadratic._replace(hessian=lambda step: hessian(step) + penalty * step),
        )


class Warm(NamedTuple):
    X: Array
    usable: Array


class RankStage(NamedTuple):
    """The result of the last stage of raising the rank, and that stage's rank. At first both are zero."""

    point: Point
    active: Array


class Seeds(NamedTuple):
    """Spectral data for the starting points. Unless `complete`, the first start has less than full rank."""

    values: Array
    vectors: Array
    active: Array | int = 0  # how many of them the first start takes, where that may be fewer than the rank
    complete: Array | bool = True


class Manifold(Node):
    """A smooth set, together with one frozen problem on it."""

    starts: ClassVar[int]  # how many starting points are worth trying

    @classmethod
    def of(cls, problem: Problem) -> "Manifold":
        raise NotImplementedError

    @property
    def data(self) -> Array:
        """The norm of the weighted target."""
        raise NotImplementedError

    @property
    def is_whole(self) -> Array | bool:
        """Whether the steps parametrise all nearby X. Directions that do not affect f may be left out."""
        return True

    def contrast(self) -> Array:
        """Estimate the ratio of the least nonzero eigenvalue of f's Hessian to the largest."""
        raise NotImplementedError

    def seeds(self, warm: Warm | None, stage: RankStage | None) -> Seeds:
        """Return seeds from the warm start if it is usable, else from the data and the last stage, if any."""
        raise NotImplementedError

    def start(self, seeds: Seeds, index: Array) -> Point:
        """Return the point nearest the seeds for index 0, and a different variation on it for each other."""
        raise NotImplementedError

    def penalty(self, seeds: Seeds, index: Array) -> Array | None:
        """Return the start's initial weight for `Model.penalised`, if the factors could diverge."""
        return None

    def origin(self, point: Point) -> Array:
        """Return the step of zero."""
        return jnp.zeros_like(point)

    def tangent(self, point: Point, step: Array) -> Array:
        """Project onto the horizontal space: the tangent steps orthogonal to those that leave X fixed."""
        return step

    def retract(self, point: Point, step: Array) -> Point:
        raise NotImplementedError

    def factors(self, point: Point, step: Array, problem: Problem) -> tuple[Array, Array | None]:
        """Return L and R with X = L Rᴴ after the step, differentiably. `None` is the identity."""
        raise NotImplementedError

    def model(self, point: Point) -> Model:
        raise NotImplementedError

    def matrix(self, point: Point, step: Array, problem: Problem) -> Array:
        left, right = self.factors(point, step, problem)
        return left if right is None else left @ adjoint(right)


def floored(scales: Array) -> Array:
    """Make a preconditioner's diagonal safely positive."""
    top = jnp.max(scales)
    return scales + jnp.where(top > 0, _FLOOR * epsilon(scales) ** 0.5 * top, 1)


def spread(squares: Array) -> Array:
    """Return the least of some squares that is more than rounding error, over the largest."""
    relative = divide(squares, jnp.max(squares))
    return jnp.min(jnp.where(relative > rank_tolerance(squares) ** 2, relative, 1))


def at_least_rounding(size: Array, data: Array) -> Array:
    """Return size + √ε·data, and at least ε²: a scale for relative errors that is positive at X = 0."""
    return jnp.maximum(size + epsilon(size) ** 0.5 * data, epsilon(size) ** 2)
