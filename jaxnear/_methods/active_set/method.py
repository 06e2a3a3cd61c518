"""Bounds, fixed entries and sums along one axis, solved exactly by pivoting on each independent part."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxnear._jax.groups import in_groups
from jaxnear._jax.loop import when
from jaxnear._jax.numerics import epsilon
from jaxnear._linalg.coordinates import Coordinates
from jaxnear._linalg.simplex import Slice
from jaxnear._methods.active_set.pivoting import Task, Vertex, pivot
from jaxnear._methods.finisher import Candidate, Tangent
from jaxnear._problem import Problem
from jaxnear._sets.fusion import at_least_one

_MOST_ENTRIES = 800**2  # of the directions. At that size a part takes a second or two
_MOST_STEPS = 20  # for each unknown, by which time the threshold against cycling has risen far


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
        capacity = unknowns if problem.ridge is not None else min(unknowns, equations)
        return cls() if unknowns * capacity <= _MOST_ENTRIES else None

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
        lower, upper, axis, total = polyhedron
        start = jnp.clip(0, lower, upper)
        if axis is not None:
            far = given.X / epsilon(given.X) ** 0.5
            start = _along(axis, lambda Z, *bounds: Slice(total, *bounds).search(Z)[0], far, lower, upper)
        task = Task(problem, jnp.where(again, given.X, start), lower, upper, None, max_steps, axis)
        return _by_parts(task, needed, given)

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
        return _by_parts(task, needed, given)


def _along(axis: int, function: Any, *arrays: Array) -> Array:
    """Apply a function of rows along an axis."""
    return function(*arrays) if axis == 1 else function(*(M.T for M in arrays)).T


def _by_parts(task: Task, needed: Array, given: Candidate) -> Candidate:
    """Pivot on each part that is `needed`, and keep the others of `given`."""
    axis, needed = task.problem.coupled_axis, needed | jnp.zeros_like(given.resolved)
    task = task._replace(problem=task.problem._replace(blocks=()))
    steps = jnp.zeros(needed.shape, jnp.int32)
    otherwise = Vertex(given.X, given.misfit, given.normals[0], given.side, given.resolved, steps)
    if axis is None:
        found = _pivot(
            task, needed[0, 0], otherwise._replace(resolved=given.resolved[0, 0], steps=steps[0, 0])
        )
    else:  # laying the parts out one after another takes several passes over A
        found = when(jnp.any(needed), lambda: _pivot_each(task, needed, otherwise, 1 - axis), otherwise)
    resolved = found.resolved.reshape(needed.shape)
    return Candidate(found.X, found.misfit, [found.normal], found.side, resolved, jnp.max(found.steps))


def _pivot_each(task: Task, needed: Array, otherwise: Vertex, axis: int) -> Vertex:
    """Map `_pivot` over an axis of X."""

    def part(arrays: Any, needed: Array, otherwise: Vertex) -> Vertex:
        arrays, otherwise = jax.tree.map(lambda x: jnp.expand_dims(x, axis), (arrays, otherwise))
        A, weights, start, lower, upper, linear_term = arrays
        problem = task.problem._replace(A=A, weights=weights)
        own = Task(problem, start, lower, upper, linear_term, task.max_steps, task.axis)
        otherwise = otherwise._replace(resolved=otherwise.resolved[0, 0], steps=otherwise.steps[0, 0])
        return jax.tree.map(jnp.ravel, _pivot(own, needed[0], otherwise))

    arrays = task.problem.A, task.problem.weights, task.start, task.lower, task.upper, task.linear_term
    return jax.vmap(part, axis, axis)(arrays, needed, otherwise)


def _pivot(task: Task, needed: Array, otherwise: Vertex) -> Vertex:
    task = task._replace(max_steps=jnp.minimum(task.max_steps, _MOST_STEPS * (task.start.size + 1)))
    workspace = max(task.capacity * task.start.size, task.problem.A.size)
    return in_groups(pivot, needed, task, otherwise, workspace)
