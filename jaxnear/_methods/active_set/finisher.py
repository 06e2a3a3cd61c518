"""Pivoting as the splitting's finisher, for parts that are large, or so many that it should try first."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxnear._jax.loop import when
from jaxnear._jax.numerics import select
from jaxnear._linalg.coordinates import Coordinates
from jaxnear._methods.active_set.parts import can_sweep, pivoted, shares_products, starting_vertex, swept
from jaxnear._methods.active_set.pivoting import capacity
from jaxnear._methods.active_set.task import Task, Vertex
from jaxnear._methods.finisher import Candidate, Tangent
from jaxnear._problem import Problem
from jaxnear._sets.fusion import at_least_one
from jaxnear._verifier.scales import Scales

_MOST_ENTRIES = 800**2  # of the directions. At that size a part takes a second or two
_SWEEP_COST = 80  # in steps of the splitting
_EASY_SPREAD = 1000  # of the curvatures. Beyond it the splitting seldom ends in so few


class ActiveSet(NamedTuple):
    patience: Array | int = 200
    is_exact: bool = True
    sweeps: bool = False  # the first time, and pivots only on what that leaves

    @classmethod
    def of(cls, problem: Problem, curvatures: Array) -> "ActiveSet | None":
        """The `curvatures` are those that the splitting sees. With one side, they are in falling order."""
        if problem.polyhedron is None:
            return None
        if can_sweep(problem) and shares_products(problem):
            # Extrapolation makes up for one large curvature, such as nearly parallel columns have.
            curvatures = curvatures.ravel()
            is_easy = curvatures[min(1, len(curvatures) - 1)] < _EASY_SPREAD * curvatures[-1]
            return cls(jnp.where(is_easy, _SWEEP_COST, 1), sweeps=True)
        axis = problem.coupled_axis
        unknowns, equations = (
            x[0] * x[1] if axis is None else x[axis] for x in (problem.shape, problem.A.shape)
        )
        return cls() if unknowns * capacity(problem, unknowns, equations) <= _MOST_ENTRIES else None

    def solve(
        self,
        problem: Problem,
        coordinates: Coordinates,
        needed: Array,
        given: Candidate,
        again: Array,
        max_steps: Array,
    ) -> Candidate:
        """Start at a vertex: the faces near a poor answer are far worse conditioned than the last one."""
        polyhedron = problem.polyhedron
        assert polyhedron is not None
        (lower, upper, axis, _), start = polyhedron, starting_vertex(polyhedron, given.X)
        if not self.sweeps:  # after a sweep, it is the second try that pivots from a vertex
            start = jnp.where(again, given.X, start)
        return self._finish(Task(problem, start, lower, upper, None, max_steps, axis), needed, given, again)

    def differentiate(
        self, problem: Problem, needed: Array, given: Candidate, again: Array, tangent: Tangent
    ) -> Candidate:
        polyhedron = problem.polyhedron
        assert polyhedron is not None
        (coordinates, _, (Z,), _), (offset,) = tangent.face, tangent.offsets
        # An entry is held if the projection does not follow it.
        probe = jnp.sqrt(2 + jnp.arange(Z.size, dtype=Z.dtype)).reshape(Z.shape)
        held = at_least_one(problem.blocks)[0]._derivative(coordinates, Z)(probe) == 0
        start = coordinates.to_x(offset)
        lower, upper = jnp.where(held, start, -jnp.inf), jnp.where(held, start, jnp.inf)
        linear_term, unlimited = (
            coordinates.gradient_to_x(tangent.linear_term),
            jnp.int32(jnp.iinfo(jnp.int32).max),
        )
        task = Task(problem, start, lower, upper, linear_term, unlimited, polyhedron.axis)
        return self._finish(task, needed, given, again)

    def _finish(self, task: Task, needed: Array, given: Candidate, again: Array) -> Candidate:
        needed = needed | jnp.zeros_like(given.resolved)
        steps = jnp.zeros(needed.shape, jnp.int32)
        found = Vertex(given.X, given.misfit, given.normals[0], given.side, given.resolved, needed, steps)
        if self.sweeps:
            kept, due = found, needed & ~again
            found = when(jnp.any(due), lambda: select(due, swept(task, Scales.of(task.problem)), kept), kept)
            task, needed = (
                task._replace(start=jnp.where(due, found.X, task.start)),
                needed & ~(due & found.finished),
            )
        found = pivoted(task, needed, found)
        steps = jnp.max(found.steps) + self.sweeps
        return Candidate(found.X, found.misfit, [found.normal], found.side, found.resolved, steps)
