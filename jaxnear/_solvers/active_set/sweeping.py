"""The quick search for the faces of many parts, each with a `tableau`.

A Gram matrix squares the conditioning of a face. So the search runs in rounds, each from the gradient of the
given data, and a part has finished only if that gradient passes the tests of `task`.
"""

import math

import jax
import jax.numpy as jnp
from jax import Array

from jaxnear._compat.kernels import vectorisable
from jaxnear._jax.loop import batch_any, while_loop
from jaxnear._linalg.products import add_diagonal, diagonal, transposed
from jaxnear._solvers.active_set.tableau import Pivot, Room, Tableau, without_sums
from jaxnear._solvers.active_set.task import FaceSearch, State, Task, Vertex

_LEAST_PIVOT = 16  # in ε of a diagonal entry of the Gram matrix: a smaller one may have no correct digit
_MOST_ROUNDS = 4  # one finds the face, and each of the others gains a factor of ε κ² on it
_MOST_PIVOTS = 4  # in a round, for each unknown. More than that is cycling in rounding error

Inspected = tuple[State, Array, Array]  # with the reduced gradient, and the slope that frees an entry
Sweeps = tuple[Tableau, Pivot, Array, Array]  # with how many more idle pivots end the round, and the count


def sweep(task: Task) -> Vertex:
    """A part that has ended changes nothing in either loop, so a batch is spared a copy of each tableau."""
    search = _Sweeping(task)

    def unfinished(carry: Inspected) -> Array:
        return batch_any(~jnp.all(carry[0].done)) & (carry[0].refinements < _MOST_ROUNDS)

    first = search.inspect(search.with_tableaux(search.first(None)))
    return search.vertex(while_loop(unfinished, lambda carry: search.inspect(search.round(*carry)), first)[0])


class _Sweeping(FaceSearch):
    """The inverse is kept as a tableau for each part, and its diagonal."""

    @property
    def shape(self) -> tuple[int, int]:
        """The shape of one part."""
        (p, q), coupled = self.problem.shape, self.task.coupled
        return 1 if coupled == 1 else p, 1 if coupled == 0 else q

    @property
    def least_pivot(self) -> Array:
        return jnp.maximum(_LEAST_PIVOT * self.eps, self.least_image**2)

    def rows(self, M: Array) -> Array:
        """Return a row for each part."""
        return M.ravel()[None] if self.task.coupled is None else M.T if self.task.coupled == 0 else M

    def matrix(self, rows: Array) -> Array:
        rows = rows[:, : math.prod(self.shape)]
        if self.task.coupled is None:
            return rows[0].reshape(self.problem.shape)
        return rows.T if self.task.coupled == 0 else rows

    def with_tableaux(self, state: State) -> State:
        units, weights = self.rows(self.units), self.problem.weights
        gram = self.gram(None) if weights is None else jax.vmap(self.gram)(self.rows(weights))
        gram = gram * units[:, :, None] * units[:, None]
        if self.task.axis is not None:
            basis, normals = (
                self.rows(M).reshape(-1, *self.shape) for M in (state.free, self.shares(state.free)[0])
            )
            gram = jax.vmap(without_sums, (0, 0, 0, None))(gram, basis, normals, self.task.axis)
        return state._replace(inverse=(vectorisable(gram), vectorisable(jax.vmap(diagonal)(gram))))

    def gram(self, weights: Array | None) -> Array:
        """Return f's Hessian for a part, which has weights only if it is a single column or row."""
        problem, size = self.problem, math.prod(self.shape)
        left, right = (
            jnp.eye(n, dtype=problem.A.dtype)
            if M is None
            else (M if weights is None else M * weights**2) @ M.T
            for M, n in zip((transposed(problem.B), problem.C), self.shape, strict=True)
        )
        # On a mesh, a reshape may merge only one run of axes.
        gram = (left[:, None, :, None] * right[:, None, :]).reshape(size, *self.shape).reshape(size, size)
        return gram if problem.ridge is None else add_diagonal(gram, problem.ridge)

    def inspect(self, state: State) -> Inspected:
        gradient = self.gradient(state.y, state.misfit)
        claim, settled = self.price(state, gradient)
        # A column that is nearly dependent on the free ones has a pivot near ε, whose sign is noise.
        is_regular = self.matrix(state.inverse[1]) > -1 / self.least_pivot
        done = settled & self.all((claim == 0) & is_regular)
        least_slope = self.worth_trying * self.noise(state, gradient)
        return state._replace(done=done), self.reduce(gradient, state.free), least_slope

    def round(self, state: State, gradient: Array, least_slope: Array) -> State:
        y, (entries, pivots) = state.y, state.inverse
        below, above, gradient = (
            jnp.where(state.done, 0, M) for M in (self.lower - y, self.upper - y, gradient)
        )
        *room, gradient, free = (
            vectorisable(self.rows(M)) for M in (below, above, least_slope, gradient, state.free)
        )
        last = self.pivots(jax.vmap(Tableau.at)(entries, pivots, free, gradient), Room(*room))
        free, move = self.matrix(last.pivots < 0), jnp.clip(self.matrix(last.move), below, above)
        move = self.rebalance(jnp.where(jnp.isfinite(move), move, 0), free)
        moved = jnp.where(move >= self.upper - y, self.upper, jnp.clip(y + move, self.lower, self.upper))
        return state._replace(
            y=jnp.where(move <= self.lower - y, self.lower, moved),
            misfit=state.misfit + self.image(move),
            inverse=last[:2],
            free=free,
            refinements=state.refinements + 1,
        )

    def pivots(self, tableaux: Tableau, room: Room) -> Tableau:
        """Pivot until every part is at the minimiser of a face that no other entry would improve."""
        settings = self.shape, self.task.axis, self.least_pivot

        def advance(carry: Sweeps) -> Sweeps:
            tableaux, pivots, due, count = carry
            tableaux = jax.vmap(Tableau.swept)(tableaux, pivots, room)
            pivots, found = jax.vmap(lambda tableau, room: tableau.choose(room, *settings))(tableaux, room)
            return tableaux, pivots, jnp.where(batch_any(jnp.any(found)), 2, due - 1), count + 1

        def unfinished(carry: Sweeps) -> Array:
            return (carry[2] > 0) & (carry[-1] <= _MOST_PIVOTS * math.prod(self.shape) + 1)

        first = tableaux, jax.vmap(Pivot.idle)(tableaux.pull), jnp.int32(2), jnp.int32(0)
        return while_loop(unfinished, advance, first)[0]
