"""When a splitting iteration has found the answer, and when it has shown that there is none."""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxnear._core.loop import Progress
from jaxnear._core.numerics import divide, epsilon, inner, largest, norm, select, total
from jaxnear._linalg.coordinates import Scaling
from jaxnear._linalg.products import set_diagonal, unfused
from jaxnear._methods.frame import Frame
from jaxnear._problem import Problem

_STAND_IN = 1e-3  # of the problem's scale, for an X or a multiplier that vanishes
_CLEAR_GAIN = 0.7  # rounding makes the optimality wander by less
_PATIENCE = 32  # steps without a gain: enough for the penalties to be reviewed a few times


class Yardstick(NamedTuple):
    """The sizes that residuals are measured against where the iterate itself has none."""

    force: Array  # of f's gradient, away from the minimiser
    length: Array  # of a safe gradient step from zero, which no unconstrained minimiser falls short of
    rounding: float  # the relative error of one step
    stray: Array | float = 0.0  # the size of a force whose rounding no iteration can balance

    @classmethod
    def of(cls, frame: Frame, smallest: Array | float) -> "Yardstick":
        """`smallest` is about the norm of the least feasible point."""
        rounding = (8 + 1.5 * min(frame.seen.shape) ** 0.5) * epsilon(frame.seen)
        force = frame.force() + frame.typical_curvature() * smallest
        return cls(force, divide(force, frame.largest_curvature()), rounding)

    def errors(
        self, gap: Array, imbalance: Array, size: Array, pressure: Array, stiffness: Array
    ) -> tuple[Array, Array]:
        """Return the primal and dual errors, of which the optimality is the larger, and the dual's rounding.

        The `gap` between the copies of X is compared with their `size`, and the `imbalance` of gradient and
        multipliers with the multipliers' `pressure`. Neither test involves the penalty, so a poor penalty,
        which makes steps tiny, cannot pass them. Where X or the multipliers vanish, a small fraction of
        the problem's own scale stands in: `stiffness` is the size of penalty·X.
        """
        primal = divide(gap, jnp.maximum(size, _STAND_IN * self.length))
        scale = jnp.maximum(pressure, _STAND_IN * jnp.minimum(stiffness, self.force))
        noise = self.rounding * jnp.maximum(2 * jnp.minimum(stiffness, self.force), self.stray)
        dual = jnp.where((scale == 0) & (imbalance > 0), 1, divide(imbalance, scale))
        return jnp.stack([primal, dual]), divide(noise, scale)


def yardstick_for(problem: Problem, frame: Frame) -> Yardstick:
    like = problem.zeros()
    size = largest([block._size(like) for block in frame.blocks(problem) + problem.blocks[:1]])
    identity = unfused(frame.coordinates.to_y(set_diagonal(like, 1.0)))
    return Yardstick.of(frame, size * norm(identity))


class Record(NamedTuple):
    """The least optimality so far, counting only clear gains, and the step that reached it."""

    optimality: Array
    step: Array

    @classmethod
    def first(cls, like: Array) -> "Record":
        return cls(jnp.full((), jnp.inf, like.dtype), jnp.zeros((), jnp.int32))

    def after(self, optimality: Array, steps: Array) -> "Record":
        return select(optimality < _CLEAR_GAIN * self.optimality, Record(optimality, steps), self)

    def progress(
        self, steps: Array, errors: Array, noise: Array, rounding: float, tol: Array, hopeless: Array
    ) -> Progress:
        """An iteration has stalled if only rounding is left of an error, or if it has stopped gaining."""
        settled = (errors[0] <= tol) & (errors[1] <= noise)
        stuck = (errors[0] <= 2 * rounding) & (steps - self.step > _PATIENCE + self.step // 2)
        return Progress(steps, jnp.max(errors), hopeless, settled | stuck)


def proves_empty(frame: Frame, normals: Sequence[Array], feet: Sequence[Array], reach: Array) -> Array:
    """Return whether outward normals of the sets, at points of them, show that no point lies in all.

    A common point Y has ⟨normalᵢ, Y − footᵢ⟩ ≤ 0 for each i, and so ⟨Σ normalᵢ, Y − c⟩ ≤ −depth for any c.
    If the normals nearly cancel, that puts Y farther out than `reach` allows. For unbounded sets, the
    limit is a multiple of the data's scale beyond which this dtype could not resolve the problem anyway.
    """
    coordinates = frame.coordinates
    if not isinstance(coordinates, Scaling) or len(normals) + (frame.normals is not None) < 2:
        return jnp.asarray(False)
    eps = epsilon(feet[0])
    centre = frame.support(feet[-1])
    depth = total(inner(normal, centre - foot) for normal, foot in zip(normals, feet, strict=True))
    rounding = 32 * eps * norm(normals) * (norm(feet) + jnp.minimum(norm(normals), norm(feet)))
    leftover = frame.restrict(total(normals))
    horizon = min(eps**-0.75, 1e9) * jnp.maximum(jnp.max(jnp.abs(coordinates.to_x(centre))), 1)
    escape = jnp.minimum(reach, horizon) * jnp.sum(jnp.abs(coordinates.to_y(leftover)))
    return depth - rounding > 2 * (escape + jnp.abs(inner(leftover, centre)))
