"""The splitting as its own fallback, where a problem is too large for a factorised method.

In float64 it can go on until the answer is stationary to the rounding of float32 data. On ill-conditioned
problems of 441 unknowns, the augmented Lagrangian with conjugate gradients takes over ten times as long.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxnear._driver.goal import Candidate, Goal
from jaxnear._driver.method import Request, Stage
from jaxnear._jax.loop import Limits
from jaxnear._problem.problem import Problem
from jaxnear._solvers.splitting.method import Splitting

_STEPS = 2500  # in float32 before the handover, and the most here. Half of the default `max_steps` is left
_TOLERANCE = 2e-9  # well below the rounding of float32


class WideSplitting(NamedTuple):
    attempts: int = 1
    patience: int = _STEPS
    is_exact: bool = False
    is_factorised: bool = False

    @classmethod
    def of(cls, problem: Problem) -> "WideSplitting | None":
        return cls() if problem.widens else None

    def solve(
        self, goal: Goal, needed: Array, given: Candidate, attempt: Array, max_steps: Array
    ) -> tuple[Candidate, Array]:
        """Start cold, since the weak directions of a refused answer may hold nothing but rounding error."""
        problem = goal.problem.without_noise(goal.rounding)
        steps = jnp.where(jnp.any(needed), jnp.minimum(max_steps, _STEPS), 0)
        limits = Limits(jnp.full_like(goal.rounding, _TOLERANCE), steps)
        request = Request(limits, None, problem.A.dtype, False, False, Stage.WHOLE)
        splitting = Splitting(problem, request)
        _, found, progress = splitting.run(splitting.begin().own, limits, jnp.asarray(True))
        return found._replace(anchor=found.X, proof=given.proof), progress.steps
