"""Running a search on each independent part of X."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxnear._jax.groups import in_groups
from jaxnear._jax.loop import when
from jaxnear._jax.numerics import epsilon
from jaxnear._jax.platforms import for_platform
from jaxnear._linalg.polyhedron import Polyhedron
from jaxnear._linalg.simplex import Slice
from jaxnear._problem.problem import Problem
from jaxnear._solvers.active_set.hessian import Hessian
from jaxnear._solvers.active_set.pivoting import capacity, pivot
from jaxnear._solvers.active_set.sweeping import sweep
from jaxnear._solvers.active_set.task import Task, Vertex
from jaxnear._verifier.scales import Scales

_MOST_STEPS = 20  # for each unknown, by which time the threshold against cycling has risen far
_MOST_UNKNOWNS = 64  # in a part. Sweeping costs their cube, so the splitting is quicker for more


def can_sweep(problem: Problem) -> bool:
    if not problem.blocks or not problem.sides or problem.polyhedron is None:
        return False
    axis, size = problem.coupled_axis, math.prod(problem.shape)
    if axis is None:  # with weights, the Gram matrix would be no Kronecker product
        return problem.weights is None and size <= _MOST_UNKNOWNS
    return problem.shape[axis] <= _MOST_UNKNOWNS


def nearest_member(polyhedron: Polyhedron, Z: Array) -> Array:
    lower, upper, axis, total = polyhedron
    if axis is None:
        return jnp.clip(Z, lower, upper)
    return Slice(total, lower, upper, axis=axis).search(Z)[0]


def beyond_vertex(polyhedron: Polyhedron, direction: Array) -> Array:
    """Return a point whose nearest member has few entries off zero or their bounds.

    Its sums are filled along the direction.
    """
    return jnp.zeros_like(direction) if polyhedron.axis is None else direction / epsilon(direction) ** 0.5


def swept(task: Task, scales: Scales, hessian: Hessian | None) -> Vertex:
    def sweep_all(platform: str, blank: Vertex, given: tuple[Task, Hessian | None]) -> Vertex:
        return _each_part(functools.partial(sweep, platform, hessian=given[1]), given[0])

    return for_platform(sweep_all, Vertex.blank(task.problem, scales.parts), (_unconstrained(task), hessian))


def pivoted(task: Task, needed: Array, otherwise: Vertex) -> Vertex:
    """Pivot on each part that is `needed`, and keep the others."""
    size, equations = task.start.size // needed.size, task.problem.A.size // needed.size
    workspace = max(capacity(task.problem, size, equations) * size, equations)
    task = _unconstrained(task)._replace(max_steps=jnp.minimum(task.max_steps, _MOST_STEPS * (size + 1)))

    def part(task: Task, needed: Array, otherwise: Vertex) -> Vertex:
        return in_groups(pivot, needed[0, 0], task, otherwise, workspace)

    if needed.size == 1:
        return part(task, needed, otherwise)
    # Laying the parts out takes several passes over A.
    return when(jnp.any(needed), lambda: _each_part(part, task, needed, otherwise), otherwise)


def _each_part(function: Callable[..., Vertex], task: Task, *matrices: Any) -> Vertex:
    """Call `function(task, *matrices)` on each column or row of these that is a problem of its own."""
    coupled = task.coupled
    if coupled is None or task.start.shape[1 - coupled] == 1:
        return function(task, *matrices)

    def part(*given: Any) -> Vertex:
        arrays, *others = jax.tree.map(lambda x: jnp.expand_dims(x, 1 - coupled), given)
        return jax.tree.map(jnp.ravel, function(_with_arrays(task, arrays), *others))

    return jax.vmap(part, 1 - coupled, 1 - coupled)(_arrays(task), *matrices)


def _unconstrained(task: Task) -> Task:
    """Drop the problem's sets, which the task's bounds stand for, and which do not split into parts."""
    return task._replace(problem=task.problem._replace(blocks=()), coupled=task.problem.coupled_axis)


def _arrays(task: Task) -> tuple[Array | None, ...]:
    """Return what has an entry for each part."""
    return task.problem.A, task.problem.weights, task.start, task.lower, task.upper, task.linear_term


def _with_arrays(task: Task, arrays: Any) -> Task:
    A, weights, start, lower, upper, linear_term = arrays
    problem = task.problem._replace(A=A, weights=weights)
    return task._replace(problem=problem, start=start, lower=lower, upper=upper, linear_term=linear_term)
