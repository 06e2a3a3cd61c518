"""Running a search on each independent part of X."""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxnear._jax.groups import group_size, in_groups
from jaxnear._jax.loop import when
from jaxnear._jax.mesh import alike
from jaxnear._jax.numerics import epsilon
from jaxnear._jax.platforms import for_platform
from jaxnear._linalg.polyhedron import Polyhedron
from jaxnear._linalg.simplex import Slice
from jaxnear._problem.problem import Problem
from jaxnear._solvers.active_set.pivoting import capacity, pivot
from jaxnear._solvers.active_set.sweeping import sweep
from jaxnear._solvers.active_set.task import Task, Vertex
from jaxnear._verifier.scales import Scales

_MOST_STEPS = 20  # for each unknown, by which time the threshold against cycling has risen far
# Sweeping costs their cube. Beyond these, the splitting is quicker unless the conditioning is very bad.
_MOST_SHARING, _MOST_ALONE = 40, 64  # unknowns in a part that shares B or C with others, and in a lone one
_MANY = 50  # parts. With fewer, a sweep takes no longer than the splitting's setup


def can_sweep(problem: Problem) -> bool:
    if not problem.blocks or not problem.sides or problem.polyhedron is None:
        return False
    axis, size = problem.coupled_axis, math.prod(problem.shape)
    if axis is None:  # with weights, the Gram matrix would be no Kronecker product
        return problem.weights is None and size <= _MOST_ALONE
    return problem.shape[axis] <= (_MOST_ALONE if problem.shape[axis] == size else _MOST_SHARING)


def shares_products(problem: Problem) -> bool:
    """Return whether many parts have one Hessian. A step of the splitting then costs less than a pivot."""
    axis = problem.coupled_axis
    return axis is not None and problem.weights is None and problem.shape[1 - axis] >= _MANY


def nearest_member(polyhedron: Polyhedron, Z: Array) -> Array:
    lower, upper, axis, total = polyhedron
    if axis is None:
        return jnp.clip(Z, lower, upper)
    if axis == 1:
        return Slice(total, lower, upper).search(Z)[0]
    return Slice(jnp.transpose(total), lower.T, upper.T).search(Z.T)[0].T


def starting_vertex(polyhedron: Polyhedron, direction: Array) -> Array:
    """Return a member with few entries off zero or their bounds. Sums are filled along the direction."""
    far = jnp.zeros_like(direction) if polyhedron.axis is None else direction / epsilon(direction) ** 0.5
    return nearest_member(polyhedron, far)


def swept(task: Task, scales: Scales) -> Vertex:
    """Sweep every part, in slices of as many neighbours as make a group. The last slice may overlap."""
    sweep_all = functools.partial(_swept_in_slices, math.prod(scales.parts))
    return for_platform(sweep_all, Vertex.blank(scales), _unconstrained(task))


def _swept_in_slices(count: int, platform: str, blank: Vertex, task: Task) -> Vertex:
    coupled = task.problem.coupled_axis
    workspace = max((task.start.size // count) ** 2, task.problem.A.size // count)
    slices = math.ceil(count / group_size(workspace, platform))
    width = math.ceil(count / slices)
    task = task._replace(coupled=coupled if width > 1 else None)

    def run(task: Task, blank: Vertex) -> Vertex:
        return in_groups(sweep, alike(jnp.asarray(True), task), task, blank, width * workspace)

    if coupled is None or slices == 1:
        return run(task, blank)

    def advance(vertex: Vertex, first: Array) -> tuple[Vertex, None]:
        arrays, part = jax.tree.map(
            lambda M: lax.dynamic_slice_in_dim(M, first, width, 1 - coupled), (_arrays(task), blank)
        )
        part = run(_with_arrays(task, arrays), part)
        place = functools.partial(lax.dynamic_update_slice_in_dim, start_index=first, axis=1 - coupled)
        return alike(jax.tree.map(place, vertex, part)), None

    return lax.scan(advance, alike(blank, task), jnp.arange(0, count, width))[0]


def pivoted(task: Task, needed: Array, otherwise: Vertex) -> Vertex:
    """Pivot on each part that is `needed`, and keep the others."""
    size, equations = task.start.size // needed.size, task.problem.A.size // needed.size
    coupled, workspace = (
        task.problem.coupled_axis,
        max(capacity(task.problem, size, equations) * size, equations),
    )
    task = _unconstrained(task)._replace(max_steps=jnp.minimum(task.max_steps, _MOST_STEPS * (size + 1)))
    if coupled is None or needed.size == 1:
        return in_groups(pivot, needed[0, 0], task, otherwise, workspace)

    def part(*given: Any) -> Vertex:
        arrays, needed, otherwise = jax.tree.map(lambda x: jnp.expand_dims(x, 1 - coupled), given)
        found = in_groups(pivot, needed[0, 0], _with_arrays(task, arrays), otherwise, workspace)
        return jax.tree.map(jnp.ravel, found)

    each = functools.partial(jax.vmap(part, 1 - coupled, 1 - coupled), _arrays(task), needed, otherwise)
    return when(jnp.any(needed), each, otherwise)  # laying the parts out takes several passes over A


def _unconstrained(task: Task) -> Task:
    """Drop the problem's sets, which the task's bounds stand for, and which do not follow a slice."""
    return task._replace(problem=task.problem._replace(blocks=()))


def _arrays(task: Task) -> tuple[Array | None, ...]:
    """Return what has an entry for each part."""
    return task.problem.A, task.problem.weights, task.start, task.lower, task.upper, task.linear_term


def _with_arrays(task: Task, arrays: Any) -> Task:
    A, weights, start, lower, upper, linear_term = arrays
    problem = task.problem._replace(A=A, weights=weights)
    return task._replace(problem=problem, start=start, lower=lower, upper=upper, linear_term=linear_term)
