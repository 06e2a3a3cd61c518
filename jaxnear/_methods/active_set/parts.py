"""Running a search on each independent part of X."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxnear._jax.groups import group_size, in_groups
from jaxnear._jax.loop import when
from jaxnear._jax.numerics import epsilon
from jaxnear._linalg.polyhedron import Polyhedron
from jaxnear._linalg.simplex import Slice
from jaxnear._methods.active_set.pivoting import capacity, pivot
from jaxnear._methods.active_set.sweeping import sweep
from jaxnear._methods.active_set.task import Task, Vertex
from jaxnear._verifier.scales import Scales

_MOST_STEPS = 20  # for each unknown, by which time the threshold against cycling has risen far


def nearest_member(polyhedron: Polyhedron, Z: Array) -> Array:
    lower, upper, axis, total = polyhedron
    if axis is None:
        return jnp.clip(Z, lower, upper)
    if axis == 1:
        return Slice(total, lower, upper).search(Z)[0]
    return Slice(total, lower.T, upper.T).search(Z.T)[0].T


def starting_vertex(polyhedron: Polyhedron, direction: Array) -> Array:
    """Return a member with few entries off zero or their bounds. Sums are filled along the direction."""
    far = jnp.zeros_like(direction) if polyhedron.axis is None else direction / epsilon(direction) ** 0.5
    return nearest_member(polyhedron, far)


def swept(task: Task, scales: Scales) -> Vertex:
    """Sweep every part, in slices of as many neighbours as make a group."""
    count, blank = math.prod(scales.parts), Vertex.blank(scales)
    workspace = max((task.start.size // count) ** 2, task.problem.A.size // count)
    slices = math.ceil(count / group_size(workspace))
    width = math.ceil(count / slices)
    return _in_slices(sweep, task, jnp.ones_like(blank.finished), blank, width, width * workspace)


def pivoted(task: Task, needed: Array, otherwise: Vertex) -> Vertex:
    """Pivot on each part that is `needed`, and keep the others."""
    size, equations = task.start.size // needed.size, task.problem.A.size // needed.size
    task = task._replace(max_steps=jnp.minimum(task.max_steps, _MOST_STEPS * (size + 1)))
    workspace = max(capacity(task.problem, size, equations) * size, equations)
    each = functools.partial(_in_slices, pivot, task, needed, otherwise, 1, workspace)
    # Laying the parts out one after another takes several passes over A.
    return each() if needed.size == 1 else when(jnp.any(needed), each, otherwise)


def _in_slices(
    algorithm: Callable[[Task], Vertex],
    task: Task,
    needed: Array,
    otherwise: Vertex,
    width: int,
    workspace: int,
) -> Vertex:
    """Run an algorithm on `width` parts at a time."""
    coupled, count = task.problem.coupled_axis, needed.size
    task = task._replace(problem=task.problem._replace(blocks=()), coupled=coupled if width > 1 else None)
    if coupled is None or width == count:
        return in_groups(algorithm, jnp.any(needed), task, otherwise, workspace)
    axis = 1 - coupled

    def cut(M: Array) -> Array:
        M = jnp.concatenate([M, lax.slice_in_dim(M, 0, -count % width, axis=axis)], axis)
        return M.reshape(*M.shape[:axis], -1, width, *M.shape[axis + 1 :])

    def join(M: Array) -> Array:
        return lax.slice_in_dim(lax.collapse(M, axis, axis + 2), 0, count, axis=axis)

    def run(arrays: Any, needed: Array, otherwise: Vertex) -> Vertex:
        A, weights, start, lower, upper, linear_term = arrays
        problem = task.problem._replace(A=A, weights=weights)
        own = task._replace(problem=problem, start=start, lower=lower, upper=upper, linear_term=linear_term)
        return in_groups(algorithm, jnp.any(needed), own, otherwise, workspace)

    arrays = task.problem.A, task.problem.weights, task.start, task.lower, task.upper, task.linear_term
    return jax.tree.map(join, jax.vmap(run, axis, axis)(*jax.tree.map(cut, (arrays, needed, otherwise))))
