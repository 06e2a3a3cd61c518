"""The active-set method as the fallback for a polyhedron."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxnear._driver.goal import Candidate, Goal
from jaxnear._problem.problem import Problem
from jaxnear._solvers.active_set.parts import beyond_vertex, can_sweep, nearest_member, pivoted
from jaxnear._solvers.active_set.pivoting import capacity
from jaxnear._solvers.active_set.task import Task, Vertex

_MOST_ENTRIES = 900**2  # of the directions. At that size a part takes a second or two
_PIVOTING_COST, _COST_PER_DIRECTION = 200, 2  # in steps of the splitting
_DOUBT = 4  # on a tangent's second attempt, since the first may have taken rounding for a direction


class ActiveSet(NamedTuple):
    """Pivoting starts from a vertex, since the faces near a poor answer are far worse conditioned than the
    minimiser's. After a sweep it first goes on from there. Its last attempt starts from its own answer.
    """

    follows_sweep: bool
    patience: int = _PIVOTING_COST
    is_exact: bool = True
    is_factorised: bool = True

    @classmethod
    def of(cls, problem: Problem) -> "ActiveSet | None":
        if problem.polyhedron is None:
            return None
        if can_sweep(problem):
            return cls(follows_sweep=True)
        axis = problem.coupled_axis
        unknowns, equations = (
            x[0] * x[1] if axis is None else x[axis] for x in (problem.shape, problem.A.shape)
        )
        directions = capacity(problem, unknowns, equations)
        cost = max(_PIVOTING_COST, _COST_PER_DIRECTION * directions)
        return cls(False, cost) if unknowns * directions <= _MOST_ENTRIES else None

    @property
    def attempts(self) -> int:
        return 2 + self.follows_sweep

    def solve(
        self, goal: Goal, needed: Array, given: Candidate, attempt: Array, max_steps: Array
    ) -> tuple[Candidate, Array]:
        needed = needed | jnp.zeros_like(given.resolved)
        assert goal.problem.polyhedron is not None
        task = task_for(goal, beyond_vertex(goal.problem.polyhedron, given.X), max_steps)
        steps = jnp.zeros(needed.shape, jnp.int32)
        found = Vertex(given.X, given.misfit, given.normals[0], given.side, given.resolved, needed, steps)
        if goal.tangent is None:
            task = task._replace(start=jnp.where(attempt == self.follows_sweep, task.start, found.X))
        else:
            task = task._replace(doubt=jnp.where(attempt > 0, _DOUBT, jnp.ones((), given.X.dtype)))
        found = pivoted(task, needed, found)
        return found.candidate, jnp.max(found.steps)


def task_for(goal: Goal, guess: Array, max_steps: Array) -> Task:
    """Return the goal as bounds and a start. An answer starts nearest its origin, or else the guess."""
    problem, tangent, polyhedron = goal.problem, goal.tangent, goal.problem.polyhedron
    assert polyhedron is not None
    if tangent is None:
        start = nearest_member(polyhedron, guess if problem.origin is None else problem.origin)
        (lower, upper, *_), linear_term = polyhedron, None
    else:
        assert tangent.held is not None
        start = goal.coordinates.to_x(tangent.offsets[0])
        lower, upper = jnp.where(tangent.held, start, -jnp.inf), jnp.where(tangent.held, start, jnp.inf)
        linear_term = goal.coordinates.gradient_to_x(tangent.linear_term)
    return Task(problem, start, lower, upper, linear_term, max_steps, goal.rounding, polyhedron.axis)
