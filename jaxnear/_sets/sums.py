"""Prescribed row and column totals: the public set, and the affine blocks that it is made of."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxnear._compat.kernels import sums_along
from jaxnear._interop.arrays import broadcasts_to
from jaxnear._interop.frames import labels
from jaxnear._jax.node import static
from jaxnear._jax.numerics import divide, few_roundings, is_double, largest
from jaxnear._linalg.coordinates import Change, Scaling
from jaxnear._linalg.pattern import Shape
from jaxnear._linalg.svd import rank_tolerance
from jaxnear._sets import forms
from jaxnear._sets.base import RESOLUTION, SHARE_OF_TERMS, Constraint, require_finite
from jaxnear._sets.block import parameter
from jaxnear._sets.prox import Map


class Sums(Constraint):
    """Matrices of any shape with X.sum(axis=1) = rows and X.sum(axis=0) = columns.

    Each is a scalar, a vector, or `None` to leave those sums free. If both are given, they must add up to the
    same grand total, or the set is empty. Entries may have either sign: `Sums(rows, columns) & Nonnegative()`
    is the set of transport plans. If X is a vector, a lone scalar is the sum of its entries.

    >>> plans = jn.Sums(rows=[3.0, 1.0], columns=[2.0, 1.0, 1.0]) & jn.Nonnegative()
    >>> print(jnp.array_str(jn.nearest([[2.0, 0.0, 3.0], [1.0, 1.0, 0.0]], plans), precision=3))
    [[1.75 0.25 1.  ]
     [0.25 0.75 0.  ]]
    """

    rows: Any = parameter(default=None, length=True, optional=True)
    columns: Any = parameter(default=None, length=True, optional=True)

    def __post_init__(self) -> None:
        if self.rows is None and self.columns is None:
            raise TypeError("Sums needs `rows`, `columns` or both. For rows that sum to 1: `Sums(rows=1)`.")
        vars(self)["_labels"] = {
            name: axes for name, total, _ in self._parameters() if (axes := labels(total))
        }
        super().__post_init__()
        for name, total, _ in self._parameters():
            require_finite(name, total)

    def _check(self, shape: Shape) -> None:
        for (name, total, _), length, other in zip(self._parameters(), shape, shape[::-1], strict=True):
            found = () if total is None else jnp.shape(total)
            if broadcasts_to(found, (length,)):
                continue
            remedy = "X has a row for each column of B and a column for each row of C, if those are given."
            if found in ((length, 1), (1, length)):
                remedy = f"Write `{name}.ravel()`."
            elif found == (other,):
                remedy = "Are `rows` and `columns` swapped? `rows` is X.sum(axis=1)."
            elif len(found) > 1:
                remedy = "Use `jax.vmap` for a batch of totals."
            raise ValueError(
                f"Sums's {name} has shape {found}, but X has shape {shape}, so it must be a scalar or have "
                f"shape ({length},). {remedy}"
            )

    def _for_column(self, length: int) -> Constraint:
        if self.columns is None and jnp.size(self.rows) == 1:
            return self._replace(rows=None, columns=self.rows)
        return self

    def _pieces(self, like: Array) -> tuple[Constraint, ...]:
        return tuple(
            AxisSums(axis, jnp.expand_dims(jnp.broadcast_to(total, (like.shape[1 - axis],)), axis))
            for axis, total in ((1, self.rows), (0, self.columns))
            if total is not None
        )


class AxisSums(Constraint):
    """The affine set of matrices with X.sum(axis, keepdims=True) = total."""

    axis: int = static()
    total: Array = parameter(length=True)

    _cancels = True

    @property
    def _changes(self) -> Change:
        return Change.SCALINGS

    def _form(self, shape: Shape) -> forms.Equations | None:
        ones = jnp.ones((1, shape[self.axis]), self.total.dtype)
        return forms.Equations(ones, None) if self.axis == 0 else forms.Equations(None, ones.T)

    def _projector(self, coordinates: Scaling) -> Map:
        def project(Y: Array) -> Array:
            normal = coordinates.gradient_to_y(jnp.ones_like(Y.real))
            return Y - normal * ((self._sum(normal * Y) - self.total) / self._sum(normal**2))

        return project

    def _separates(self, axis: int) -> bool:
        return axis == self.axis

    def _violation(self, X: Array) -> Array:
        return largest((self._sum(X) - self.total) / self._scales(X))

    def _sum(self, X: Array) -> Array:
        sums = sums_along(X, self.axis)
        return sums if self.total.ndim else sums.squeeze(self.axis)

    def _scales(self, X: Array) -> Array:
        """Return what each sum's error is compared with. A scalar total is positive, and is that itself.

        A total of zero has no size, so it takes the least of the others, or else the largest entry of X.
        """
        if not self.total.ndim:
            return self.total
        sizes, most = jnp.abs(self.total), largest((self.total, X))
        least = jnp.maximum(jnp.min(jnp.where(sizes > 0, sizes, most)), RESOLUTION.of(X.dtype) * most)
        scales = jnp.where(sizes > 0, sizes, least) + SHARE_OF_TERMS.of(X.dtype) * self._sum(jnp.abs(X))
        return jnp.where(scales > 0, scales, 1)

    def _size(self, like: Array) -> Array:
        return (largest(self.total) if self.total.ndim else self.total) / like.shape[self.axis]


class RowColumnSums(Constraint):
    """The affine set of matrices whose rows sum to `rows` and whose columns sum to `columns`.

    The totals are two vectors. Or they are one positive scalar, for which X must be square.
    """

    rows: Array = parameter(length=True)
    columns: Array = parameter(length=True)

    _cancels = True
    _sets_scale = True

    @classmethod
    def reconciled(cls, rows: Array, columns: Array, like: Array) -> tuple["RowColumnSums", Array]:
        """Return the set of these totals, and whether they disagree by more than rounding."""
        totals, disagree = forms.Sums(rows, columns).reconciled(like)
        return cls(*totals), disagree

    @property
    def _changes(self) -> Change:
        return Change.DIAGONALS

    def _form(self, shape: Shape) -> forms.Sums:
        return forms.Sums(self.rows, self.columns)

    def _projector(self, coordinates: Scaling) -> Map:
        def project(Y: Array) -> Array:
            # Totals that were cast from float32 disagree by its rounding, which would swamp a small one.
            totals = (
                self.reconciled(self.rows, self.columns, Y)[0]
                if self.rows.ndim and is_double(Y.dtype)
                else self
            )
            left, right = coordinates.diagonals(Y)
            Y -= jnp.outer(Y @ right - totals.rows / left, right / (right @ right))
            return Y - jnp.outer(left / (left @ left), left @ Y - totals.columns / right)

        return project

    def _violation(self, X: Array) -> Array:
        totals = [jnp.expand_dims(t, k) if t.ndim else t for k, t in enumerate((self.columns, self.rows))]
        return largest([AxisSums(axis, total)._violation(X) for axis, total in enumerate(totals)])

    def _is_empty(self, like: Array) -> bool:
        return not self.rows.ndim and like.shape[0] != like.shape[1]

    def _size(self, like: Array) -> Array:
        if not self.rows.ndim:
            return self.rows / len(like)
        return jnp.maximum(largest(self.rows) / like.shape[1], largest(self.columns) / like.shape[0])

    def round(self, X: Array) -> Array:
        """Move a nonnegative X into the set, keeping it nonnegative, by about as much as its sums are off.

        Shrink the rows and then the columns that are too heavy, and add the rank-one matrix of what is
        missing (Altschuler, Weed and Rigollet 2017). Deficits that are rounding error are left alone, so
        that an accurate X keeps its exact zeros.
        """
        if self.rows.ndim:
            return self._round_to_vectors(X)
        for axis in (1, 0):
            X = X / jnp.maximum(jnp.sum(X, axis, keepdims=True) / self.rows, 1)
        rows, columns = (jnp.maximum(self.rows - jnp.sum(X, axis), 0) for axis in (1, 0))
        needed = jnp.maximum(jnp.max(rows), jnp.max(columns)) > few_roundings(X) * self.rows
        mass = jnp.maximum(jnp.sum(rows), jnp.sum(columns))
        return X + jnp.where(needed, jnp.outer(rows, divide(columns, mass)), 0)

    def _round_to_vectors(self, X: Array) -> Array:
        """Begin with one Sinkhorn sweep, which restores the relative accuracy of the small totals."""
        X *= divide(self.columns, jnp.ones_like(self.rows) @ X)
        X *= divide(self.rows, jnp.sum(X, axis=1))[:, None]
        sums = jnp.ones_like(self.rows) @ X
        shrink = jnp.minimum(divide(self.columns, sums), 1)
        rows, columns = (
            jnp.where(total - found > rank_tolerance(X) * total, total - found, 0)
            for total, found in ((self.rows, X @ shrink), (self.columns, sums))
        )
        return X * shrink + jnp.outer(rows, divide(columns, jnp.maximum(jnp.sum(rows), jnp.sum(columns))))
