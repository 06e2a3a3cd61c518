"""Lawson and Hanson's method on a swept Gram matrix, where a pivot is one rank-one update (Goodnight 1979).

With H the Hessian, F the free entries and N the others, the tableau holds −H_FF⁻¹, H_FF⁻¹ H_FN and the Schur
complement of H_FF. A pivot reads only one of its rows. So the updates are delayed, as in a blocked
factorisation, and several are made in one pass. Everything here is for one part, whose entries are in a row.
"""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxnear._jax.loop import while_loop
from jaxnear._jax.mesh import alike
from jaxnear._jax.numerics import epsilon, select, square, total
from jaxnear._linalg.pattern import Shape
from jaxnear._linalg.products import diagonal

_MOST_PIVOTS = 4  # in a round, for each unknown. More than that is cycling in rounding error
# Pivots in a block. One CPU kernel is quickest with 4. An accelerator waits for the host once in each block.
_KERNEL_BLOCK, _BLOCK = 4, 8


class Room(NamedTuple):
    """How far each entry may move, and what it takes to free it."""

    below: Array
    above: Array
    least_slope: Array
    least_pivot: Array  # an entry without a larger one is taken as linearly dependent on the free ones


class Tableau(NamedTuple):
    """The matrix (kept keptᵀ) ∘ entries − Σ factors[r]·rows[r] rows[r]ᵀ, off its diagonal."""

    entries: Array
    kept: Array  # 0 for an entry that has been a pivot since `entries` were updated, and otherwise 1
    rows: Array
    factors: Array
    used: Array  # how many of the rows. The others have a factor of zero
    pivots: Array  # the diagonal, which is negative exactly for the free entries

    @classmethod
    def of(cls, entries: Array, free: Array, is_kernel: bool) -> "Tableau":
        """`is_kernel` says that the pivots will be compiled as one CPU kernel, and never see a `vmap`."""
        pivots, block = _signed(diagonal(entries), free), _KERNEL_BLOCK if is_kernel else _BLOCK
        rows = jnp.zeros((block, len(entries)), entries.dtype)
        return cls(entries, jnp.ones_like(pivots), rows, rows[:, 0], jnp.int32(0), pivots)

    def row(self, j: Array) -> Array:
        row = _at(self.entries, j) * self.kept * _at(self.kept, j)
        return self._less(row, _at(self.rows, j, 1) * self.factors)

    def times(self, v: Array) -> Array:
        """Multiply by the matrix, with its diagonal."""
        return self._less(((v * self.kept) @ self.entries) * self.kept, (self.rows @ v) * self.factors)

    def updated(self) -> "Tableau":
        """Make the delayed updates."""
        entries = self._less(
            self.entries * self.kept[:, None] * self.kept, (self.rows * self.factors[:, None])[..., None]
        )
        kept, factors, used = jnp.ones_like(self.kept), jnp.zeros_like(self.factors), jnp.int32(0)
        return self._replace(entries=entries, kept=kept, factors=factors, used=used)

    def _less(self, M: Array, multiples: Array) -> Array:
        """Subtract multiples of the rows. Unlike a product, this fuses with the work around it."""
        return M - total(multiples[r] * self.rows[r] for r in range(len(self.rows)))


class _Path(NamedTuple):
    tableau: Tableau
    pull: Array  # for a free entry, the way to the face's minimiser. For another, the descent from there
    move: Array
    choice: Array  # the next pivot, or a negative number if there is none
    steps: Array


class Pivots(NamedTuple):
    """The pivots of one round, for a part of this shape that keeps its sums along the axis."""

    room: Room
    shape: Shape
    axis: int | None
    is_kernel: bool

    def minimise(self, tableau: Tableau, gradient: Array) -> tuple[Tableau, Array]:
        """Return the tableau of a face that no other entry would improve, and the move to its minimiser."""
        free, move, block = tableau.pivots < 0, jnp.zeros_like(gradient), len(tableau.rows)
        pull = tableau.times(jnp.where(free, gradient, 0)) - jnp.where(free, 0, gradient)

        def unfinished(path: _Path) -> Array:
            return (path.choice >= 0) & (path.steps < _MOST_PIVOTS * len(move))

        def alone(path: _Path) -> _Path:
            path = self._advance(path)
            # Unlike a conditional, a loop that runs at most once does not copy the entries.
            return path._replace(tableau=while_loop(lambda T: T.used == block, Tableau.updated, path.tableau))

        def in_step(path: _Path) -> _Path:
            """The pivots that come after an instance's last are idle."""

            def advance(_: Any, path: _Path) -> _Path:
                return alike(select(path.choice >= 0, self._advance(path), path))

            path = lax.fori_loop(0, block, advance, path)
            return path._replace(tableau=path.tableau.updated())

        first = _Path(tableau, pull, move, self._choose(tableau.pivots, pull, move), jnp.int32(0))
        tableau, pull, move, choice, _ = while_loop(unfinished, alone if self.is_kernel else in_step, first)
        return tableau, move + jnp.where((tableau.pivots < 0) & (choice < 0), pull, 0)

    def _slack(self, pull: Array, move: Array) -> Array:
        return jnp.where(pull > 0, self.room.above - move, move - self.room.below)

    def _choose(self, pivots: Array, pull: Array, move: Array) -> Array:
        """Choose the first entry to meet a bound on the way to the face's minimiser, or else one to free."""
        below, above, least_slope, least_pivot = self.room
        slack, moving, info = self._slack(pull, move), pivots < 0, jnp.finfo(pull.dtype)
        if self.axis is not None:  # a sum's only free entry cannot move
            shared = jnp.sum(moving.reshape(self.shape), self.axis, keepdims=True, dtype=jnp.int32) > 1
            moving &= jnp.broadcast_to(shared, self.shape).ravel()
        blocking = moving & (jnp.abs(pull) > slack)
        wanted = ((jnp.abs(pull) > least_slope) & (slack > 0)) | ((below < move) & (move < above))
        # A key is 1 over the step that meets a bound, or else f's fall. Of the entries that are at a bound,
        # the floor on the slack puts the one pulled hardest first.
        keys = jnp.where(blocking, jnp.abs(pull), square(pull)) / jnp.where(
            blocking, jnp.maximum(slack, info.tiny**0.5), pivots
        )
        return _first_of_greatest(keys, blocking, wanted & (pivots > least_pivot))

    def _advance(self, path: _Path) -> _Path:
        """Move towards the face's minimiser as far as the chosen entry allows, and hold or free it."""
        tableau, pull, move, j, steps = path
        pivot, own, slack = (_at(x, j) for x in (tableau.pivots, pull, self._slack(pull, move)))
        chosen, free, factor = jnp.arange(len(pull), dtype=j.dtype) == j, tableau.pivots < 0, 1 / pivot
        length = jnp.where(pivot < 0, jnp.clip(slack / jnp.abs(own), 0, 1), 1)
        step, own = jnp.where(free, length * pull, 0), jnp.where(pivot < 0, 1 - length, 1) * own * factor
        # With the pivot's own row and column zeroed first, the same update fills them in.
        put, k = functools.partial(_put, in_place=self.is_kernel), tableau.used
        row = jnp.where(chosen, -jnp.sign(pivot), tableau.row(j))
        rows = put(put(tableau.rows, jnp.zeros_like(tableau.factors), j, 1), row, k, 0)
        row = _at(rows, k)  # XLA would otherwise work it out again for each use
        pivots = _signed(jnp.where(chosen, 0, tableau.pivots) - row * factor * row, free ^ chosen)
        kept, factors = put(tableau.kept, jnp.zeros_like(factor), j, 0), put(tableau.factors, factor, k, 0)
        move = jnp.where(chosen & free, jnp.where(pull > 0, self.room.above, self.room.below), move + step)
        pull = jnp.where(chosen, 0, pull - step) - own * row
        tableau = Tableau(tableau.entries, kept, rows, factors, k + 1, pivots)
        return _Path(tableau, pull, move, self._choose(pivots, pull, move), steps + 1)


def _first_of_greatest(keys: Array, preferred: Array, allowed: Array) -> Array:
    """Return the index of the greatest `preferred` key, or else `allowed` one, or else −1.

    Nonnegative floats are ordered as their bits are. With the index in place of the last few, this is one
    maximum of integers, which unlike `argmax` is vectorised.
    """
    width, places = jnp.finfo(keys.dtype).bits, (1 << (len(keys) - 1).bit_length()) - 1
    bits = lax.bitcast_convert_type(keys, jnp.dtype(f"int{width}")) >> 1
    bits = jnp.where(preferred, bits | (1 << width - 2), jnp.where(allowed, bits, -1))
    best = jnp.max((bits | places) - jnp.arange(len(keys), dtype=bits.dtype))
    return jnp.where(best < 0, -1, ~best & places)


def _at(M: Array, index: Array, axis: int = 0) -> Array:
    return lax.dynamic_index_in_dim(M, index, axis, keepdims=False, allow_negative_indices=False)


def _put(M: Array, part: Array, index: Array, axis: int, in_place: bool) -> Array:
    """Replace a slice. Under `vmap`, doing so in place would be a scatter."""
    if in_place:
        return lax.dynamic_update_index_in_dim(M, part, index, axis, allow_negative_indices=False)
    places = lax.broadcasted_iota(index.dtype, M.shape, axis)
    return jnp.where(places == index, jnp.expand_dims(part, axis), M)


def without_sums(gram: Array, basis: Array, normals: Array, axis: int) -> Array:
    """Return the tableau for a `basis` of one free entry in each sum, which makes up for the others.

    The `normals` of the sums are 1 at those entries. Both have the part's shape.
    """

    def reduce(M: Array) -> Array:
        rows = alike(M, basis).reshape(-1, *basis.shape)
        return (rows - normals * jnp.take_along_axis(rows, places, axis + 1, mode="clip")).reshape(M.shape)

    places = jnp.argmax(basis, axis, keepdims=True)[None]
    identity, free = jnp.eye(len(gram), dtype=gram.dtype), basis.ravel()
    response = (identity - reduce(identity)) * (free[:, None] & ~free)
    return jnp.where(free[:, None] | free, response + response.T, reduce(reduce(gram).T))


def _signed(pivots: Array, free: Array) -> Array:
    """Undo any change of sign by rounding."""
    return jnp.where(free, jnp.minimum(pivots, -epsilon(pivots)), jnp.maximum(pivots, 0))
