"""Sets with prescribed row or column sums, and bounds on the entries."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxnear._jax.loop import when
from jaxnear._jax.node import static
from jaxnear._jax.numerics import epsilon, few_roundings, largest
from jaxnear._linalg.coordinates import Scaling
from jaxnear._linalg.pattern import Shape
from jaxnear._linalg.polyhedron import Polyhedron
from jaxnear._linalg.simplex import Slice
from jaxnear._linalg.svd import rank_tolerance
from jaxnear._sets.base import Constraint
from jaxnear._sets.block import parameter
from jaxnear._sets.entries import orthant
from jaxnear._sets.prox import Map, Prox, Rho
from jaxnear._sets.sums import AxisSums


class Simplices(AxisSums):
    """Matrices between bounds that sum to `total` along `axis`.

    A scalar total is positive, and its entries are nonnegative. Without `upper`, `lower` is finite.
    """

    lower: Array = parameter(real=True, length=True)
    upper: Any = parameter(default=None, real=True, length=True, optional=True)

    _cancels = False
    _sets_scale = True

    @classmethod
    def unit(cls, axis: int, like: Array) -> "Simplices":
        return cls(axis, jnp.ones((), like.dtype), jnp.zeros((1, 1), like.dtype))

    def _form(self, shape: Shape) -> None:
        return None

    def _prox(self, coordinates: Scaling) -> "_SimplexProx":
        lower = coordinates.to_y(self.lower)
        upper = None if self.upper is None else coordinates.to_y(self.upper)
        return _SimplexProx(Slice(self.total, lower, upper, coordinates.factor, self.axis))

    def _projector(self, coordinates: Scaling) -> Map:
        return self._prox(coordinates).project

    def _polyhedron(self, like: Array) -> Polyhedron:
        return Polyhedron.between(self.lower, self.upper, like)._replace(axis=self.axis, total=self.total)

    def _held(self, coordinates: Scaling, Z: Array) -> Array:
        return self._prox(coordinates).expand(Z, 1.0)[1] != 0

    def round(self, X: Array) -> Array:
        """Move an X that comes from a projection in other coordinates into the set."""
        X = self._polyhedron(jnp.zeros_like(X)).mend_sums(X)
        return when(self._violation(X) > rank_tolerance(X), lambda: self._project(X), X)

    def _violation(self, X: Array) -> Array:
        errors, scales = (self._sum(X) - self.total, X - jnp.clip(X, self.lower, self.upper)), self._scales(X)
        return largest([error / scales for error in errors])

    def _is_empty(self, like: Array) -> Array:
        def sums(bound: Array) -> Array:
            return self._sum(jnp.broadcast_to(bound, like.shape))

        def slack(bound: Array) -> Array:
            size = jnp.maximum(jnp.abs(self.total), sums(jnp.abs(bound))) if self.total.ndim else self.total
            return (few_roundings(like) + like.shape[self.axis] ** 0.5 * epsilon(like)) * size

        empty = jnp.any(sums(self.lower) > self.total + slack(self.lower))
        if self.upper is None:
            return empty
        return empty | jnp.any(sums(self.upper) < self.total - slack(self.upper))


class _SimplexProx(Prox):
    """The projection onto `Simplices`. Its expansion is the active set: −1, 0 or 1 for each entry."""

    is_costly = True

    def __init__(self, slices: Slice) -> None:
        super().__init__(lambda rho: self.project, is_piecewise_linear=True)
        self.slices = slices

    def project(self, Z: Array) -> Array:
        return self.slices.project(Z)[0]

    def expand(self, Z: Array, rho: Rho) -> tuple[Array, Array]:
        return self.slices.search(Z)

    def near(self, expansion: Array, rho: Rho) -> Map:
        return self.slices.face(expansion, jnp.result_type(self.slices.total))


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
