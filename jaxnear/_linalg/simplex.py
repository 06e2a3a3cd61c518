"""Projection of each row onto a box cut by one hyperplane."""

import jax.numpy as jnp
from jax import Array, lax

from jaxnear._core.implicit import with_value
from jaxnear._core.loop import while_loop
from jaxnear._core.node import Node
from jaxnear._core.numerics import divide, total


class Slice(Node):
    """The rows x with lower ≤ x ≤ upper and Σ normal·x = total. `None` is no bound, or a normal of ones."""

    total: Array | float
    lower: Array | float = 0.0
    upper: Array | None = None
    normal: Array | None = None

    def project(self, Z: Array) -> tuple[Array, Array]:
        """Return the projection of each row of Z, and a mask of the entries that no bound holds."""
        X, side = lax.stop_gradient(self).search(lax.stop_gradient(Z))
        return with_value(self.onto_face(Z, side), X), side == 0

    def onto_face(self, Z: Array, side: Array) -> Array:
        """Project as if the same entries were at their bounds as in an earlier `search`."""
        return self._balance(self._at_bounds(Z, side), side == 0)

    def search(self, Z: Array) -> tuple[Array, Array]:
        """Return the projection, and −1 or 1 for each entry that is at its lower or upper bound.

        The projection is clip(z − τ·normal). Variable fixing (Michelot 1986; Bitran and Hax 1981) finds τ
        without a sort, which is slow in XLA: shift the free entries as if they had no bounds, then fix
        those on the side that is violated more. Each pass fixes an entry for good, and a handful of passes
        is typical. The last passes see small numbers, so the sums hold to rounding even if Z is huge.
        """
        lower, upper = self.lower, self.upper
        if upper is None and self.normal is None and Z.shape[-1] <= 8:
            return self._compare_all(Z)

        def fix(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            X, side, _ = state
            X = self._balance(X, side == 0)
            below = lower > X
            if upper is None:
                return jnp.maximum(X, lower), jnp.where(below, -1, side), jnp.any(below)
            clipped = jnp.clip(X, lower, upper)
            lifted = self._sum(clipped - X) >= 0
            below, above = below & lifted & (side == 0), (upper < X) & ~lifted & (side == 0)
            side = jnp.where(below, -1, jnp.where(above, 1, side))
            return jnp.where(below | above, clipped, X), side, jnp.any(below | above)

        if upper is None:  # start from the least τ at which no single entry overfills its row
            normal = 1 if self.normal is None else self.normal
            height, top = self._heights(Z)
            least = jnp.max(height - self._room(Z) / normal**2, axis=-1, keepdims=True)
            # A row that is near its projection already would only lose digits by the shift.
            near = (top >= 0) & (top + least <= 0)
            Z, held = jnp.where(near, Z, lower + normal * (height - least)), height < least
        else:
            held = jnp.broadcast_to(lower >= upper, Z.shape)
        side = -held.astype(jnp.int8)
        X, side, _ = while_loop(lambda s: s[2], fix, (self._at_bounds(Z, side), side, jnp.asarray(True)))
        return jnp.clip(self._balance(X, side == 0), lower, upper), side

    def _compare_all(self, Z: Array) -> tuple[Array, Array]:
        """Search short rows without a loop, which is several times faster in a batch.

        With y = z − lower, τ is the largest over j of (Σ of the y ≥ yⱼ, less the room) / their number.
        """
        Y, _ = self._heights(Z)
        columns = jnp.split(Y, Y.shape[-1], axis=-1)
        mass = total(jnp.where(y >= Y, y, 0) for y in columns)
        count = total((y >= Y).astype(Y.dtype) for y in columns)
        Y -= jnp.max((mass - self._room(Z)) / count, axis=-1, keepdims=True)
        return self.lower + jnp.maximum(Y, 0), -(Y < 0).astype(jnp.int8)

    def _heights(self, Z: Array) -> tuple[Array, Array]:
        """Return the τ at which each entry meets its lower bound, less its row's top one, and that top."""
        Y = Z - self.lower if self.normal is None else (Z - self.lower) / self.normal
        top = jnp.max(Y, axis=-1, keepdims=True)
        return Y - top, top

    def _room(self, Z: Array) -> Array:
        return jnp.maximum(self.total - self._sum(jnp.zeros_like(Z) + self.lower), 0)

    def _sum(self, X: Array) -> Array:
        return jnp.sum(X if self.normal is None else self.normal * X, axis=-1, keepdims=True)

    def _balance(self, X: Array, free: Array) -> Array:
        """Move the free entries along the normal until each row has the right sum."""
        share = free.astype(X.dtype) if self.normal is None else jnp.where(free, self.normal, 0)
        return X - share * divide(self._sum(X) - self.total, self._sum(share))

    def _at_bounds(self, X: Array, side: Array) -> Array:
        X = jnp.where(side < 0, self.lower, X)
        return X if self.upper is None else jnp.where(side > 0, self.upper, X)
