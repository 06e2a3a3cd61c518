"""Running a search on each independent part of X."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxnear._jax.groups import in_groups
from jaxnear._jax.loop import when
from jaxnear._jax.numerics import epsilon
from jaxnear._linalg.polyhedron import Polyhedron
from jaxnear._linalg.simplex import Slice
from jaxnear._methods.active_set.task import Task, Vertex

_MOST_STEPS = 20  # for each unknown, by which time the threshold against cycling has risen far

Algorithm = Callable[[Task], Vertex]


def nearest_member(polyhedron: Polyhedron, Z: Array) -> Array:
    lower, upper, axis, total = polyhedron
    if axis is None:
        return jnp.clip(Z, lower, upper)
    if axis == 1:
        return Slice(total, lower, upper).search(Z)[0]
    return Slice(total, lower.T, upper.T).search(Z.T)[0].T


def starting_vertex(polyhedron: Polyhedron, direction: Array) -> Array:
    """Return a member with few entries off zero or their bounds. Sums are filled along the direction."""
    return nearest_member(
        polyhedron, 0 * direction if polyhedron.axis is None else direction / epsilon(direction) ** 0.5
    )


def by_parts(algorithm: Algorithm, task: Task, needed: Array | None, otherwise: Vertex) -> Vertex:
    """Solve each part that is `needed`, and keep the others. `None` is all of them."""
    is_whole, needed = needed is None, jnp.ones_like(otherwise.finished) if needed is None else needed
    coupled = task.problem.coupled_axis
    task = task._replace(problem=task.problem._replace(blocks=()))
    if coupled is None:
        return _one(algorithm, task, needed, otherwise)
    axis = 1 - coupled

    def part(arrays: Any, needed: Array, otherwise: Vertex) -> Vertex:
        arrays, needed, otherwise = jax.tree.map(
            lambda x: jnp.expand_dims(x, axis), (arrays, needed, otherwise)
        )
        A, weights, start, lower, upper, linear_term = arrays
        problem = task.problem._replace(A=A, weights=weights)
        own = Task(problem, start, lower, upper, linear_term, task.max_steps, task.axis)
        return jax.tree.map(jnp.ravel, _one(algorithm, own, needed, otherwise))

    arrays = task.problem.A, task.problem.weights, task.start, task.lower, task.upper, task.linear_term
    each = functools.partial(jax.vmap(part, axis, axis), arrays, needed, otherwise)
    # Laying the parts out one after another takes several passes over A.
    return each() if is_whole else when(jnp.any(needed), each, otherwise)


def _one(algorithm: Algorithm, task: Task, needed: Array, otherwise: Vertex) -> Vertex:
    task = task._replace(max_steps=jnp.minimum(task.max_steps, _MOST_STEPS * (task.start.size + 1)))
    workspace = max(task.capacity * task.start.size, task.problem.A.size)
    return in_groups(algorithm, needed[0, 0], task, otherwise, workspace)
