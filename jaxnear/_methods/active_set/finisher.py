"""Pivoting as the splitting's finisher, for parts that are too large to start with it."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxnear._linalg.coordinates import Coordinates
from jaxnear._methods.active_set.parts import pivoted, starting_vertex
from jaxnear._methods.active_set.pivoting import capacity
from jaxnear._methods.active_set.task import Task, Vertex
from jaxnear._methods.finisher import Candidate, Tangent
from jaxnear._problem import Problem
from jaxnear._sets.fusion import at_least_one

_MOST_ENTRIES = 800**2  # of the directions. At that size a part takes a second or two


class ActiveSet(NamedTuple):
    patience: int = 200
    is_exact: bool = True

    @classmethod
    def of(cls, problem: Problem) -> "ActiveSet | None":
        if problem.polyhedron is None:
            return None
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
        task = Task(problem, jnp.where(again, given.X, start), lower, upper, None, max_steps, axis)
        return _finish(task, needed, given)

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
        return _finish(task, needed, given)


def _finish(task: Task, needed: Array, given: Candidate) -> Candidate:
    needed = needed | jnp.zeros_like(given.resolved)
    steps = jnp.zeros(needed.shape, jnp.int32)
    otherwise = Vertex(given.X, given.misfit, given.normals[0], given.side, given.resolved, needed, steps)
    found = pivoted(task, needed, otherwise)
    return Candidate(found.X, found.misfit, [found.normal], found.side, found.resolved, jnp.max(found.steps))
