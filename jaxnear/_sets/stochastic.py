"""Sets with prescribed row or column sums."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxnear._jax.loop import when
from jaxnear._jax.node import static
from jaxnear._jax.numerics import divide, epsilon, few_roundings, largest
from jaxnear._linalg.coordinates import Change, Scaling
from jaxnear._linalg.pattern import Shape
from jaxnear._linalg.polyhedron import Polyhedron
from jaxnear._linalg.simplex import Slice
from jaxnear._linalg.svd import rank_tolerance
from jaxnear._sets import forms
from jaxnear._sets.base import Constraint
from jaxnear._sets.block import parameter
from jaxnear._sets.entries import orthant
from jaxnear._sets.prox import Map, Prox, Rho


class Simplices(Constraint):
    """Matrices between bounds that sum to `total` along `axis`."""

    axis: int = static()
    total: Array = parameter(real=True, length=True)
    lower: Array = parameter(real=True, length=True)
    upper: Any = parameter(default=None, real=True, length=True, optional=True)

    _sets_scale = True

    @classmethod
    def unit(cls, axis: int, like: Array) -> "Simplices":
        return cls(axis, jnp.ones((), like.dtype), jnp.zeros((1, 1), like.dtype))

    @property
    def _changes(self) -> Change:
        return Change.SCALINGS

    def _turn(self, M: Any) -> Any:
        return M if M is None or self.axis == 1 else M.T

    def _prox(self, coordinates: Scaling) -> "_SimplexProx":
        lower, upper = (None if b is None else coordinates.to_y(b) for b in (self.lower, self.upper))
        return _SimplexProx(
            Slice(self.total, *map(self._turn, (lower, upper, coordinates.factor))), self._turn
        )

    def _projector(self, coordinates: Scaling) -> Map:
        return self._prox(coordinates).project

    def _separates(self, axis: int) -> bool:
        return axis == self.axis

    def _polyhedron(self, like: Array) -> Polyhedron:
        return Polyhedron.between(self.lower, self.upper, like)._replace(axis=self.axis, total=self.total)

    def round(self, X: Array) -> Array:
        """Move an X that comes from a projection in other coordinates into the set."""
        X = self._polyhedron(jnp.zeros_like(X)).mend_sums(X)
        return when(self._violation(X) > rank_tolerance(X), lambda: self._project(X), X)

    def _violation(self, X: Array) -> Array:
        errors = jnp.sum(X, axis=self.axis) - self.total, X - jnp.clip(X, self.lower, self.upper)
        return largest(errors) / self.total

    def _size(self, like: Array) -> Array:
        return self.total / like.shape[self.axis]

    def _is_empty(self, like: Array) -> Array:
        def sums(bound: Array) -> Array:
            return jnp.sum(jnp.broadcast_to(bound, like.shape), axis=self.axis)

        slack = (few_roundings(like) + like.shape[self.axis] ** 0.5 * epsilon(like)) * self.total
        empty = jnp.any(sums(self.lower) > self.total + slack)
        return empty if self.upper is None else empty | jnp.any(sums(self.upper) < self.total - slack)


class _SimplexProx(Prox):
    """The projection onto `Simplices`, expanded as which entries are at their bounds."""

    is_costly = True

    def __init__(self, rows: Slice, turn: Map) -> None:
        super().__init__(lambda rho: self.project, is_piecewise_linear=True)
        self.rows, self.turn = rows, turn

    def project(self, Z: Array) -> Array:
        return self.turn(self.rows.project(self.turn(Z))[0])

    def expand(self, Z: Array, rho: Rho) -> tuple[Array, Array]:
        X, side = self.rows.search(self.turn(Z))
        return self.turn(X), side

    def near(self, expansion: Array, rho: Rho) -> Map:
        project = self.rows.face(expansion, jnp.result_type(self.rows.total))
        return lambda Z: self.turn(project(self.turn(Z)))


class RowColumnSums(Constraint):
    """The affine set of square matrices whose rows and columns all sum to `total`."""

    total: Array = parameter(real=True, length=True)

    _sets_scale = True

    @property
    def _changes(self) -> Change:
        return Change.DIAGONALS

    def _form(self, shape: Shape) -> forms.Sums:
        return forms.Sums(self.total)

    def _projector(self, coordinates: Scaling) -> Map:
        def project(Y: Array) -> Array:
            left, right = coordinates.diagonals(jnp.ones(len(Y), self.total.dtype))
            Y -= jnp.outer(Y @ right - self.total / left, right / (right @ right))
            return Y - jnp.outer(left / (left @ left), left @ Y - self.total / right)

        return project

    def _violation(self, X: Array) -> Array:
        return largest([jnp.sum(X, axis=axis) - self.total for axis in (0, 1)]) / self.total

    def _is_empty(self, like: Array) -> bool:
        return like.shape[0] != like.shape[1]

    def _size(self, like: Array) -> Array:
        return self.total / len(like)

    def round(self, X: Array) -> Array:
        """Move a nonnegative X into the set, keeping it nonnegative, by about as much as its sums are off.

        Shrink the rows and then the columns that are too heavy, and add the rank-one matrix of what is
        missing (Altschuler, Weed and Rigollet 2017). Deficits that are rounding error are left alone, so
        that an accurate X keeps its exact zeros.
        """
        for axis in (1, 0):
            X = X / jnp.maximum(jnp.sum(X, axis, keepdims=True) / self.total, 1)
        rows, columns = (jnp.maximum(self.total - jnp.sum(X, axis), 0) for axis in (1, 0))
        needed = jnp.maximum(jnp.max(rows), jnp.max(columns)) > few_roundings(X) * self.total
        mass = jnp.maximum(jnp.sum(rows), jnp.sum(columns))
        return X + jnp.where(needed, jnp.outer(rows, divide(columns, mass)), 0)


class Stochastic(Constraint):
    """Real matrices of any shape with X ≥ 0 and X.sum(axis) = 1. By default each row sums to 1.

    If X is a vector, its entries sum to 1.

    >>> print(jn.nearest([[1.0, 0.5, -1.0]], jn.Stochastic()))
    [[0.75 0.25 0.  ]]
    """

    axis: int = static(default=1)

    _ordered = True

    def __post_init__(self) -> None:
        if isinstance(self.axis, bool) or self.axis not in (0, 1, -1, -2):
            raise ValueError(f"axis must be 1 (rows sum to 1) or 0 (columns do), not {self.axis!r}.")
        vars(self)["axis"] = int(self.axis) % 2

    def _doubt(self, shape: Shape) -> str | None:
        if shape[self.axis] != 1 or shape[1 - self.axis] <= 1:
            return None
        short, long = ("row", "column") if self.axis == 1 else ("column", "row")
        return (
            f"{self} makes each {short} sum to 1, and X has one {long}, so X is all ones. "
            f"For a {long} that sums to 1, write `Stochastic(axis={1 - self.axis})`."
        )

    def _for_column(self, length: int) -> Constraint:
        return self._replace(axis=0)

    def _pieces(self, like: Array) -> tuple[Constraint, ...]:
        return Simplices.unit(self.axis, like), orthant(like)

    def _entry_bound(self) -> float:
        return 1.0


class DoublyStochastic(Constraint):
    """Real square matrices with X ≥ 0, X 1 = 1 and Xᵀ 1 = 1.

    >>> X = jn.nearest([[1.0, 0.0], [0.5, 0.5]], jn.DoublyStochastic())
    >>> print(jnp.array_str(X, precision=3))
    [[0.75 0.25]
     [0.25 0.75]]
    """

    _square = True
    _ordered = True
    _pairs_axes = False

    def _pieces(self, like: Array) -> tuple[Constraint, ...]:
        return Simplices.unit(0, like), Simplices.unit(1, like), orthant(like)

    def _entry_bound(self) -> float:
        return 1.0
