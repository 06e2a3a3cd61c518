"""Bounds, fixed entries and sums along one axis, solved exactly: each independent column or row by pivoting."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxnear._core.groups import in_groups
from jaxnear._core.numerics import epsilon
from jaxnear._linalg.coordinates import Coordinates
from jaxnear._linalg.polyhedron import Polyhedron
from jaxnear._linalg.simplex import Slice
from jaxnear._methods.finishing import Finish, Tangent
from jaxnear._methods.pivoting import Task, Vertex, pivot
from jaxnear._problem import Problem

_MOST_ENTRIES = 800**2  # of the directions. At that size a part takes a second or two
_MOST_STEPS = 20  # for each unknown, by which time the threshold against cycling has risen far


class ActiveSet(NamedTuple):
    patience: int = 200

    @classmethod
    def of(cls, problem: Problem) -> "ActiveSet | None":
        if _polyhedron(problem) is None or jnp.iscomplexobj(problem.A):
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
        given: Finish,
        again: Array,
        max_steps: Array,
    ) -> Finish:
        """Start at a vertex, since the faces near a poor answer are far worse conditioned than the last one."""
        polyhedron = _polyhedron(problem)
        assert polyhedron is not None
        lower, upper, axis, total = polyhedron
        start = jnp.clip(0, lower, upper)
        if axis is not None:
            far = given.X / epsilon(given.X) ** 0.5
            start = _along(axis, lambda Z, *bounds: Slice(total, *bounds).search(Z)[0], far, lower, upper)
        task = Task(problem, jnp.where(again, given.X, start), lower, upper, None, max_steps, axis)
        return _by_parts(task, needed, given)

    def differentiate(
        self, problem: Problem, needed: Array, given: Finish, again: Array, tangent: Tangent
    ) -> Finish:
        polyhedron = _polyhedron(problem)
        assert polyhedron is not None
        (coordinates, (foot,), (point,), _), (offset,) = tangent.face, tangent.offsets
        if problem.blocks:  # an entry is held if the projection does not follow it
            probe = jnp.sqrt(2 + jnp.arange(foot.size, dtype=foot.dtype)).reshape(foot.shape)
            held = problem.blocks[0]._linearised(coordinates, point)(probe) == 0
        else:
            held = jnp.zeros(foot.shape, bool)
        start = coordinates.to_x(offset)
        lower, upper = jnp.where(held, start, -jnp.inf), jnp.where(held, start, jnp.inf)
        task = Task(
            problem, start, lower, upper, coordinates.push(tangent.force), jnp.int32(2**30), polyhedron.axis
        )
        return _by_parts(task, needed, given)


def _polyhedron(problem: Problem) -> Polyhedron | None:
    like = problem.zeros().real
    if not problem.blocks:
        return Polyhedron.between(None, None, like)
    return problem.blocks[0]._polyhedron(like) if len(problem.blocks) == 1 else None


def _along(axis: int, function: Any, *arrays: Array) -> Array:
    """Apply a function of rows along an axis."""
    return function(*arrays) if axis == 1 else function(*(M.T for M in arrays)).T


def _by_parts(task: Task, needed: Array, given: Finish) -> Finish:
    problem, axis = task.problem, task.problem.coupled_axis
    needed = needed | jnp.zeros_like(given.resolved)
    task = task._replace(problem=problem._replace(blocks=()))

    def solve(task: Task, needed: Array, otherwise: Vertex) -> Vertex:
        task = task._replace(max_steps=jnp.minimum(task.max_steps, _MOST_STEPS * (task.start.size + 1)))
        workspace = max(task.capacity * task.start.size, task.problem.A.size)
        return in_groups(pivot, needed, task, otherwise, workspace)

    steps = jnp.zeros(needed.shape, jnp.int32)
    otherwise = Vertex(given.X, given.misfit, given.normals[0], given.side, given.resolved, steps)
    if axis is None:
        found = solve(
            task, needed[0, 0], otherwise._replace(resolved=given.resolved[0, 0], steps=steps[0, 0])
        )
    else:

        def part(arrays: Any, needed: Array, otherwise: Vertex) -> Vertex:
            (A, weights, *rest), matrices = jax.tree.map(
                lambda x: jnp.expand_dims(x, 1 - axis), (arrays, otherwise[:4])
            )
            own = Task(task.problem._replace(A=A, weights=weights), *rest, task.max_steps, task.axis)
            found = solve(own, needed[0], Vertex(*matrices, otherwise.resolved[0], otherwise.steps[0]))
            return jax.tree.map(jnp.ravel, found)

        arrays = problem.A, problem.weights, task.start, task.lower, task.upper, task.force
        found = jax.vmap(part, 1 - axis, 1 - axis)(arrays, needed, otherwise)
    resolved = found.resolved.reshape(needed.shape)
    return Finish(found.X, found.misfit, [found.normal], found.side, resolved, jnp.max(found.steps))
