"""One step of iterative refinement for a frame that is built on SVDs or a GSVD.

Computed factors are those of a slightly different B and C, and the iteration converges to their answer. Near
it, the frame's linear part is set so that its gradient is that of the given data. What is left is the
rounding of one residual.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxnear._core.loop import when
from jaxnear._core.numerics import norm
from jaxnear._linalg.products import hermitian_part
from jaxnear._methods.frame import Frame
from jaxnear._problem import Problem


class Refined(NamedTuple):
    """The linear part that the loop carries: `None` if it never changes."""

    seen: Array | None
    done: Array

    def of(self, frame: Frame) -> Frame:
        return frame if self.seen is None else frame._replace(seen=self.seen)


class Refinement(NamedTuple):
    problem: Problem
    threshold: Array | float  # the optimality at which to refine

    @classmethod
    def of(cls, problem: Problem, frame: Frame, threshold: Array | float) -> "Refinement | None":
        """Return `None` if there are weights, or if nothing was factorised."""
        if frame.fit is not None or frame.is_entrywise:
            return None
        return cls(problem.plain() if frame.ridge is None else problem, threshold)

    def update(self, refined: Refined, frame: Frame, Y: Array, penalty: Array, optimality: Array) -> Refined:
        def linear_part() -> Array:
            point = frame.support(Y)
            misfit = self.problem.misfit(frame.coordinates.to_x(point))
            seen = frame.curvature * frame.analyse(point) - frame.pull(misfit)
            seen = hermitian_part(seen) if frame.hermitian else seen
            # If X cancels to most of its digits, the residual is mostly rounding, and is no better guide.
            shift = norm((seen - frame.seen) / (frame.curvature + penalty))
            return jnp.where(shift <= self.threshold * norm(point), seen, frame.seen)

        due = ~refined.done & (optimality <= self.threshold)
        return Refined(when(due, linear_part, refined.of(frame).seen), refined.done | due)
