"""Projection of each row, or each column, onto a box cut by one hyperplane."""

from collections.abc import Callable
from functools import partial

import jax.numpy as jnp
from jax import Array, lax

from jaxnear._compat.kernels import maxima_along, row_sums, sums_along, sums_of
from jaxnear._jax.implicit import with_value
from jaxnear._jax.loop import while_loop
from jaxnear._jax.node import Node, static
from jaxnear._jax.numerics import divide, total

_SHORT_ROW = 4  # entries. Up to here, comparing all pairs is faster than a loop. At 8 it is five times slower


class Slice(Node):
    """The rows x with lower ≤ x ≤ upper and Σ normal·x = total. `None` is no bound, or a normal of ones.

    `total` is a positive scalar, or has any value for each row. Without `upper`, `lower` must be finite.
    If `axis` is 0, columns take the place of rows.
    """

    total: Array | float
    lower: Array | float = 0.0
    upper: Array | None = None
    normal: Array | None = None
    axis: int = static(default=-1)

    def project(self, Z: Array) -> tuple[Array, Array]:
        """Return the projection of each row of Z, and a mask of the free entries (no active bound)."""
        X, side = lax.stop_gradient(self).search(lax.stop_gradient(Z))
        return with_value(self.face(side, Z.dtype)(Z), X), side == 0

    def face(self, side: Array, dtype: jnp.dtype) -> Callable[[Array], Array]:
        """Return the affine map that equals the projection on the active set `side`, from `search`."""
        share = jnp.where(side == 0, jnp.ones((), dtype) if self.normal is None else self.normal, 0)
        share *= divide(1, self._sum(share))

        def project(Z: Array) -> Array:
            X = self._at_bounds(Z, side)
            return X - share * (self._sum(X) - self.total)

        return project

    def search(self, Z: Array) -> tuple[Array, Array]:
        """Return the projection, and −1 or 1 for each entry that is at its lower or upper bound.

        The projection is clip(z − τ·normal). A last pass projects that result again, so the sums hold
        to rounding even if Z is huge.
        """
        if self.upper is None and self.normal is None and Z.shape[self.axis] <= _SHORT_ROW:
            X, side = self._compare_all(Z)
        else:
            X, side = self._find_level(Z) if self.upper is None else self._fix_variables(Z, self.upper)
            X = jnp.clip(self.face(side, X.dtype)(X), self.lower, self.upper)
        return X, self._without_ties(side, Z) if jnp.ndim(self.total) else side

    def _without_ties(self, side: Array, Z: Array) -> Array:
        """Mark only one entry free where Σ normal·lower = total. Such a row is fixed, so ∂x/∂z must be 0."""
        places = jnp.indices(Z.shape, sparse=True)[self.axis]
        first = places == jnp.argmax(side == 0, self.axis, keepdims=True)
        return jnp.where((self._budget(Z) == 0) & ~first, -1, side)

    def _find_level(self, Z: Array) -> tuple[Array, Array]:
        """Without upper bounds, solve Σ normal²·max(height − τ, 0) = budget for the multiplier τ."""
        normal = 1 if self.normal is None else self.normal
        budget, height = self._budget(Z), (Z - self.lower) / normal

        def least(height: Array) -> Array:  # a lower bound on τ, since each term is at most the budget
            return self._max(height - budget / normal**2)

        # Shift that τ to zero. A row that is near its projection already would only lose digits by it.
        shift = least(height)
        height -= jnp.where((shift <= 0) & (self._max(height) >= 0), 0, shift)
        start, top = least(height), self._max(height)

        terms = height, jnp.ones_like(Z) * normal**2, budget, jnp.minimum(start, top), top
        rising, sorting = (partial(level, self.axis) for level in (_level_by_rising, _level_by_sorting))
        level = lax.platform_dependent(*terms, cpu=rising, default=sorting)
        return self.lower + normal * (height - level), -(height < level).astype(jnp.int8)

    def _fix_variables(self, Z: Array, upper: Array) -> tuple[Array, Array]:
        """Shift the free entries as if they had no bounds, then fix those on the side that is violated more.

        Each pass fixes an entry for good, and a handful of passes is typical (Bitran and Hax 1981).
        """

        def fix(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            X, side, _ = state
            X = self.face(side, X.dtype)(X)
            clipped = jnp.clip(X, self.lower, upper)
            lifted = self._sum(clipped - X) >= 0
            below, above = (self.lower > X) & lifted & (side == 0), (upper < X) & ~lifted & (side == 0)
            side = jnp.where(below, -1, jnp.where(above, 1, side))
            return X, side, jnp.any(below | above)

        side = -jnp.broadcast_to(self.lower >= upper, Z.shape).astype(jnp.int8)
        return while_loop(lambda state: state[2], fix, (Z, side, jnp.asarray(True)))[:2]

    def _compare_all(self, Z: Array) -> tuple[Array, Array]:
        """Search short rows without a loop.

        With y = z − lower, τ is the largest over j of (Σ of the y ≥ yⱼ, less the budget) / their number.
        """
        Y = Z - self.lower
        Y -= self._max(Y)
        entries = jnp.split(Y, Y.shape[self.axis], self.axis)
        mass = total(jnp.where(y >= Y, y, 0) for y in entries)
        count = total((y >= Y).astype(Y.dtype) for y in entries)
        Y -= self._max((mass - self._budget(Z)) / count)
        return self.lower + jnp.maximum(Y, 0), -(Y < 0).astype(jnp.int8)

    def _budget(self, Z: Array) -> Array:
        """Return what is left of the total when every entry is at its lower bound."""
        return jnp.maximum(self.total - self._sum(jnp.zeros_like(Z) + self.lower), 0)

    def _sum(self, X: Array) -> Array:
        return sums_along(X if self.normal is None else self.normal * X, self.axis)

    def _max(self, X: Array) -> Array:
        return maxima_along(X, self.axis)

    def _at_bounds(self, X: Array, side: Array) -> Array:
        X = jnp.where(side < 0, self.lower, X)
        return X if self.upper is None else jnp.where(side > 0, self.upper, X)


def level_near(height: Array, budget: Array, guess: Array) -> Array:
    """Return the τ with Σ max(height − τ, 0) = budget, for rows whose highest entry is 0.

    One pass from any guess gives a lower bound, from which τ rises. A good guess leaves two passes in all.
    """

    def solve(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        level, most, _ = state
        above = (height >= level).astype(height.dtype)
        mass, count = row_sums((above * height, above))
        is_guess = jnp.isinf(most)
        found = jnp.clip(divide(mass - budget, count), jnp.where(is_guess, -budget, level), 0)
        return found, count, jnp.any(count != most)

    first = jnp.clip(guess, -budget, 0), jnp.full_like(guess, jnp.inf), jnp.asarray(True)
    return while_loop(lambda state: state[2], solve, first)[0]


def _level_by_rising(
    axis: int, height: Array, weights: Array, budget: Array, start: Array, top: Array
) -> Array:
    """Solve for τ as if the entries above it had no bound, and repeat (Michelot 1986). CPUs sort slowly."""

    def rise(state: tuple[Array, Array]) -> tuple[Array, Array]:
        above = jnp.where(height >= state[0], weights, 0)
        terms = above * height, above
        mass, weight = sums_of(terms, 0) if axis == 0 else row_sums(terms)
        level = jnp.clip((mass - budget) / weight, state[0], top)
        return level, jnp.any(level > state[0])

    return while_loop(lambda state: state[1], rise, (start, jnp.asarray(True)))[0]


def _level_by_sorting(
    axis: int, height: Array, weights: Array, budget: Array, start: Array, top: Array
) -> Array:
    """Return τ = max over k of (Σ weights·height − budget) / Σ weights, summed over the k highest entries.

    This needs no loop, which on an accelerator would synchronise with the host at each pass.
    """
    depth, weights = lax.sort((-height, weights), axis, num_keys=1)
    levels = (jnp.cumsum(-weights * depth, axis) - budget) / jnp.cumsum(weights, axis)
    return jnp.clip(jnp.max(levels, axis, keepdims=True), start, top)
