"""Residual replacement, for an objective that is built on SVDs or a GSVD.

Computed factors are those of a slightly different B and C, and the iteration converges to their answer. Once
near that, the objective's linear term is reset so that its gradient at the current point equals the gradient
computed from the given A, B and C. The remaining error is the rounding of that one residual.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxnear._jax.loop import when
from jaxnear._jax.numerics import norm
from jaxnear._linalg.products import hermitian_part
from jaxnear._problem.objective import DiagonalisedObjective
from jaxnear._problem.problem import Problem


class Replaced(NamedTuple):
    """What the loop carries."""

    range_part: Array
    done: Array


class ResidualReplacement:
    """Replace once, when optimality ≤ `threshold`. With no problem, or with weights, the state is `None`."""

    def __init__(
        self, objective: DiagonalisedObjective, problem: Problem | None, threshold: Array | float
    ) -> None:
        self.objective, self.threshold, self.problem = objective, threshold, None
        if problem is not None and objective.fit is None and not objective.factors.is_entrywise:
            self.problem = problem.plain() if objective.ridge is None else problem

    def first(self) -> Replaced | None:
        return None if self.problem is None else Replaced(self.objective.range_part, jnp.asarray(False))

    def applied(self, state: Replaced | None) -> DiagonalisedObjective:
        return self.objective if state is None else self.objective._replace(range_part=state.range_part)

    def after(
        self, state: Replaced | None, Y: Array, rho: Array, optimality: Array
    ) -> tuple[Replaced | None, Array]:
        """Return the next state, and whether the replacement was due at this call."""
        if state is None:
            return None, jnp.asarray(False)
        due = ~state.done & (optimality <= self.threshold)
        return Replaced(when(due, lambda: self._range_part(Y, rho), state.range_part), state.done | due), due

    def _range_part(self, Y: Array, rho: Array) -> Array:
        assert self.problem is not None
        objective, factors = self.objective, self.objective.factors
        Y = objective.hull.project(Y)
        misfit = self.problem.misfit(objective.coordinates.to_x(Y))
        linear = factors.curvature * factors.analyse(Y) - factors.adjoint(misfit)
        linear = hermitian_part(linear) if objective.hull.is_hermitian else linear
        # Keep the old term if the new one would move Y by more than threshold·‖Y‖. Where cancellation costs X
        # most of its digits, the computed residual is mostly rounding error.
        shift = norm((linear - objective.range_part) / (factors.curvature + rho))
        return jnp.where(shift <= self.threshold * norm(Y), linear, objective.range_part)
