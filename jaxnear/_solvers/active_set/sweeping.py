"""The quick search for the face of one part, with a `tableau`.

A Gram matrix squares the conditioning of a face. So the search runs in rounds, each from the gradient of the
given data, and has finished only if that gradient passes the tests of `task`. The first round starts with
every entry free if f's Hessian is safely invertible, since most entries of an ordinary answer stay so.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxnear._jax.groups import in_groups, one_by_one
from jaxnear._jax.loop import batch_any, when, while_loop
from jaxnear._jax.mesh import alike
from jaxnear._linalg.products import add_diagonal
from jaxnear._solvers.active_set.hessian import Hessian
from jaxnear._solvers.active_set.tableau import Pivots, Room, Tableau, without_sums
from jaxnear._solvers.active_set.task import FaceSearch, State, Task, Vertex
from jaxnear._verifier.scales import Scales

_LEAST_PIVOT = 16  # in ε of a diagonal entry of the Gram matrix: a smaller one may have no correct digit
_MOST_ROUNDS = 4  # one finds the face, and each of the others gains a factor of ε κ² on it
_SHORT = 256  # equations. XLA hands longer sums to a library, which one kernel cannot call
_LONG = 2**12  # equations. More do not make a group smaller, since each group reads all of B
_OVER_CACHE = 8  # a group may be this much larger than usual, since a tableau is in use for only a moment

Inspected = tuple[State, Array, Array]  # with the reduced gradient, and the slope that frees an entry
Operands = tuple[Task, Scales, Hessian | None]


def sweep(platform: str, task: Task, hessian: Hessian | None) -> Vertex:
    """Under `vmap`, what the instances share is prepared once.

    A lone CPU takes them one by one: through the whole search if that has only short products of a matrix
    and a vector, and otherwise through the pivots of each round.
    """
    problem, is_lone = task.problem, platform == "lone cpu"
    operands = task, Scales.of(problem)._replace(problem=None), hessian
    if is_lone and 1 in problem.shape and 1 in problem.A.shape and problem.A.size <= _SHORT:
        return one_by_one(functools.partial(_search, is_kernel=True))(operands)
    search = functools.partial(_search, has_kernel=is_lone)
    workspace = max(task.start.size**2, min(problem.A.size, _LONG)) // _OVER_CACHE
    return in_groups(search, alike(jnp.asarray(True), task), operands, Vertex.blank(problem), workspace)


def _search(operands: Operands, is_kernel: bool = False, has_kernel: bool = False) -> Vertex:
    """The search either `is_kernel` as a whole, or `has_kernel` for its pivots, or neither."""
    task, scales, hessian = operands
    hessian = hessian or Hessian.of(task.problem, by_rows=is_kernel)
    search = _Sweeping(task, scales._replace(problem=task.problem))

    def pivot(given: tuple[Room, Tableau, Array]) -> tuple[Tableau, Array]:
        return Pivots(given[0], shape, axis, is_kernel or has_kernel).minimise(*given[1:])

    def advance(carry: Inspected) -> Inspected:
        return search.inspect(search.round(one_by_one(pivot) if has_kernel else pivot, *carry))

    def unfinished(carry: Inspected) -> Array:
        """An instance that has ended changes nothing in a round, so a batch need not copy each tableau."""
        return batch_any(~carry[0].done & (carry[0].refinements < _MOST_ROUNDS))

    shape, axis = task.problem.shape, task.axis
    start = search.with_tableau(search.first(None), hessian, is_kernel or has_kernel)
    first = start, *search.inspect(start)[1:]  # the first round is not worth testing for
    return search.vertex(while_loop(unfinished, advance, first)[0])


class _Sweeping(FaceSearch):
    """The inverse is kept as a tableau."""

    @property
    def least_pivot(self) -> Array:
        return jnp.maximum(_LEAST_PIVOT * self.eps, self.least_image**2)

    def with_tableau(self, state: State, hessian: Hessian, is_kernel: bool) -> State:
        is_inverted = hessian.is_inverted is not None and hessian.is_inverted
        entries, scale = hessian.matrix(), jnp.where(is_inverted, self.gains, self.units).ravel()
        if self.problem.ridge is not None:
            entries = add_diagonal(entries, self.problem.ridge)
        entries = entries * scale[:, None] * scale
        if (axis := self.task.axis) is not None:
            basis, normals = state.free, self.sums(state.free).normals
            entries = when(
                ~jnp.asarray(is_inverted), lambda: without_sums(entries, basis, normals, axis), entries
            )
        free = state.free | is_inverted
        return state._replace(inverse=Tableau.of(entries, free.ravel(), is_kernel), free=free)

    def inspect(self, state: State) -> Inspected:
        claim, settled, reduced, noise = self.price(state, self.gradient(state.y, state.misfit))
        # A column that is nearly dependent on the free ones has a pivot near ε, whose sign is noise.
        is_regular = state.inverse.pivots.reshape(claim.shape) > -1 / self.least_pivot
        faults = jnp.sum((claim != 0) | ~is_regular, dtype=jnp.int32)  # unlike `any`, this is vectorised
        done = settled & (faults == 0)
        return state._replace(done=done), reduced, self.worth_trying * noise

    def round(
        self, pivot: Callable[[Any], tuple[Tableau, Array]], state: State, gradient: Array, least_slope: Array
    ) -> State:
        y = state.y
        below, above, gradient = (
            jnp.where(state.done, 0, M) for M in (self.lower - y, self.upper - y, gradient)
        )
        room = Room(below.ravel(), above.ravel(), least_slope.ravel(), self.least_pivot)
        tableau, move = pivot((room, state.inverse, gradient.ravel()))
        free, move = (tableau.pivots < 0).reshape(y.shape), jnp.clip(move.reshape(y.shape), below, above)
        move = self.sums(free).rebalance(jnp.where(jnp.isfinite(move), move, 0))
        moved = jnp.where(move >= self.upper - y, self.upper, jnp.clip(y + move, self.lower, self.upper))
        return state._replace(
            y=jnp.where(move <= self.lower - y, self.lower, moved),
            misfit=state.misfit + self.image(move),
            inverse=tableau,
            free=free,
            refinements=state.refinements + 1,
        )
