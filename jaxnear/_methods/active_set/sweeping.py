"""Lawson and Hanson's method on a swept Gram matrix, where a pivot is one rank-one update (Goodnight 1979).

With H f's Hessian, F the free entries and N the others, the tableau holds −H_FF⁻¹, H_FF⁻¹ H_FN and the Schur
complement of H_FF. That squares the conditioning of the face. So the search runs in rounds, each from the
gradient of the given data, and has finished only if that gradient passes the tests of `task`.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxnear._compat.kernels import vectorisable
from jaxnear._jax.loop import batch_any, while_loop
from jaxnear._jax.numerics import epsilon, square
from jaxnear._linalg.products import add_diagonal, diagonal
from jaxnear._methods.active_set.task import Search, State, Task, Vertex
from jaxnear._problem import Problem

_MOST_ROUNDS = 5  # one finds the face, and each of the others gains a factor of ε κ² on it
_MOST_PIVOTS = 4  # in a round, for each unknown. More than that is cycling in rounding error
_LEAST_PIVOT = 16  # in ε of the terms that cancel in it: a smaller one may have no correct digit


def sweep(task: Task) -> Vertex:
    search = _Tableau(task)
    state = search.first(_gram(task.problem) / jnp.outer(search.gains, search.gains))
    state = state._replace(inverse=vectorisable(search.eliminate_sums(state.inverse, state.free)))

    def unfinished(carry: tuple[State, Array, Array]) -> Array:
        return ~carry[0].done & (carry[0].refinements < _MOST_ROUNDS)

    def advance(carry: tuple[State, Array, Array]) -> tuple[State, Array, Array]:
        return search.inspect(search.round(*carry))

    return search.vertex(while_loop(unfinished, advance, search.inspect(state))[0])


def _gram(problem: Problem) -> Array:
    """Return f's Hessian for a part, which has weights only if it is a single column or row."""
    B, C, (p, q) = problem.B, problem.C, problem.shape
    left = jnp.eye(p, dtype=problem.A.dtype) if B is None else B.T @ (B if q > 1 else _twice(problem, B))
    right = jnp.eye(q, dtype=problem.A.dtype) if C is None else (C if p > 1 else _twice(problem, C)) @ C.T
    gram = (left[:, None, :, None] * right[:, None, :]).reshape(p * q, p * q)
    return gram if problem.ridge is None else add_diagonal(gram, problem.ridge)


def _twice(problem: Problem, M: Array) -> Array:
    return problem.weigh(problem.weigh(M))


class _Pivot(NamedTuple):
    """The next change of face. The loop carries it, or XLA would work it out again for every entry."""

    index: Array
    length: Array  # of the step towards the face's minimiser. Below 1, the entry meets a bound there
    column: Array
    scaled: Array  # the column over the pivot
    pull: Array


class _Round(NamedTuple):
    tableau: Array
    pivots: Array  # its diagonal, which is negative exactly for the free entries
    pull: Array  # for a free entry, the way to the face's minimiser. For another, the descent from there
    move: Array


class _Tableau(Search):
    def eliminate_sums(self, gram: Array, basis: Array) -> Array:
        """Return the tableau for one free entry in each sum, which makes up for the others."""
        if self.task.axis is None:
            return gram

        def reduce(rows: Array) -> Array:
            return jax.vmap(lambda row: self.reduce(row.reshape(basis.shape), basis).ravel())(rows)

        identity, free = jnp.eye(len(gram), dtype=gram.dtype), basis.ravel()
        response = (identity - reduce(identity)) * (free[:, None] & ~free)
        return jnp.where(free[:, None] | free, response + response.T, reduce(reduce(gram).T))

    def inspect(self, state: State) -> tuple[State, Array, Array]:
        """Also return the reduced gradient and its rounding error."""
        gradient = self.gradient(state.y, state.misfit)
        claim, settled = self.price(state, gradient)
        # An entry that the others can imitate may have had a pivot that was rounding error.
        is_regular = jnp.min(diagonal(state.inverse)) > -1 / (_LEAST_PIVOT * self.eps)
        done = settled & jnp.all(claim == 0) & is_regular
        return state._replace(done=done), self.reduce(gradient, state.free), self.noise(state, gradient)

    def round(self, state: State, gradient: Array, noise: Array) -> State:
        y, tableau = state.y, state.inverse
        below, above, noise, gradient, free = (
            _row(M) for M in (self.lower - y, self.upper - y, noise, gradient, state.free)
        )
        pull = _row(jnp.sum(tableau * jnp.where(free, gradient, 0), axis=1)) - jnp.where(free, 0, gradient)
        first = _Round(tableau, _signed(_row(diagonal(tableau)), free), pull, jnp.zeros_like(pull))

        def unfinished(carry: tuple[_Round, _Pivot, Array, Array]) -> Array:
            # A part that has ended changes nothing, so a batch is spared a copy of each tableau.
            return batch_any(carry[2]) & (carry[-1] <= _MOST_PIVOTS * y.size + 1)

        def advance(carry: tuple[_Round, _Pivot, Array, Array]) -> tuple[_Round, _Pivot, Array, Array]:
            now, pivot, _, count = carry
            now = _swept(now, pivot, below, above)
            following = self.choose(now, below, above, noise)
            return now, following, (following.index >= 0) | (pivot.index >= 0) | (count == 0), count + 1

        zero, count = jnp.zeros_like(pull), jnp.zeros((), jnp.int32)
        idle = _Pivot(count - 1, zero[0], zero, zero, zero[0])
        last, *_ = while_loop(unfinished, advance, (first, idle, ~state.done, count))
        free, move = self.matrix(last.pivots < 0), self.matrix(jnp.clip(last.move, below, above))
        move = self.rebalance(jnp.where(jnp.isfinite(move), move, 0), free)
        moved = jnp.where(move >= self.upper - y, self.upper, jnp.clip(y + move, self.lower, self.upper))
        return state._replace(
            y=jnp.where(move <= self.lower - y, self.lower, moved),
            misfit=state.misfit + self.image(move),
            inverse=last.tableau,
            free=free,
            refinements=state.refinements + 1,
        )

    def choose(self, now: _Round, below: Array, above: Array, noise: Array) -> _Pivot:
        """Hold the first entry that meets a bound on the way to the face's minimiser, or else free one."""
        tableau, pivots, pull, move = now
        room, info = jnp.where(pull > 0, above - move, move - below), jnp.finfo(pull.dtype)
        moving = pivots < 0 if self.task.axis is None else _row(self.movable(self.matrix(pivots < 0)))
        blocking = moving & (jnp.abs(pull) > room)
        wanted = ((jnp.abs(pull) > noise) & (room > 0)) | ((below < move) & (move < above))
        wanted &= pivots > _LEAST_PIVOT * self.eps
        # One search serves both cases. A key is −1 over the step that meets a bound, or 1 over f's fall.
        keys = jnp.where(blocking, -jnp.abs(pull), pivots) / jnp.where(
            blocking, room, square(pull) + info.tiny
        )
        keys = jnp.where(blocking | wanted, jnp.minimum(keys, info.max), jnp.inf)
        j = jnp.argmin(keys).astype(jnp.int32)
        key, pivot, pull, column = (
            lax.dynamic_index_in_dim(x, j, keepdims=False, allow_negative_indices=False)
            for x in (keys, pivots, pull, tableau)
        )
        # With the pivot's own row and column zeroed first, the same update fills them in.
        column, found = (
            jnp.where(jnp.arange(len(keys), dtype=j.dtype) == j, -jnp.sign(pivot), column),
            key < jnp.inf,
        )
        length = jnp.where(key < 0, -1 / key, 1)
        return _Pivot(
            jnp.where(found, j, -1),
            length,
            column,
            column * jnp.where(found, 1 / pivot, 0),
            jnp.where(key < 0, 1 - length, 1) * pull,
        )

    def matrix(self, row: Array) -> Array:
        return row[: self.gains.size].reshape(self.gains.shape)


def _swept(now: _Round, pivot: _Pivot, below: Array, above: Array) -> _Round:
    (tableau, pivots, pull, move), (index, length, column, scaled, own) = now, pivot
    chosen, free, size = jnp.arange(len(pull), dtype=index.dtype) == index, pivots < 0, len(tableau)
    step = jnp.where(free, length * pull, 0)
    return _Round(
        jnp.where(chosen[:size, None] | chosen, 0, tableau) - column[:size, None] * scaled,
        _signed(jnp.where(chosen, 0, pivots) - column * scaled, free ^ chosen),
        jnp.where(chosen, 0, pull - step) - own * scaled,
        jnp.where(chosen & free, jnp.where(pull > 0, above, below), move + step),
    )


def _signed(pivots: Array, free: Array) -> Array:
    """Undo any change of sign by rounding."""
    return jnp.where(free, jnp.minimum(pivots, -epsilon(pivots)), jnp.maximum(pivots, 0))


def _row(M: Array) -> Array:
    return vectorisable(M.ravel())
