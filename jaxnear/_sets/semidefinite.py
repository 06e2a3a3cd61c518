"""Sets inside the positive semidefinite cone."""

import math
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxnear._compat.kernels import unfused
from jaxnear._jax.loop import while_loop
from jaxnear._jax.numerics import ByPrecision, divide, epsilon, few_roundings, square
from jaxnear._linalg import lapack
from jaxnear._linalg.coordinates import Change, Coordinates, Scaling
from jaxnear._linalg.pattern import Shape
from jaxnear._linalg.polyhedron import Polyhedron
from jaxnear._linalg.products import add_diagonal, adjoint, diagonal, exactly_mirrored, set_diagonal
from jaxnear._linalg.spectral import EIGENVALUE_ERROR, positive_part
from jaxnear._sets import forms
from jaxnear._sets.base import Constraint
from jaxnear._sets.block import parameter
from jaxnear._sets.cone_prox import ConeProx
from jaxnear._sets.entries import Entries
from jaxnear._sets.prox import Map, Prox

_SLACK = 4  # margins below the floor at which X still counts as inside: the rounding of X and of the test
_OVERSHOOT = 1.2  # its growth with each alternation, for angles that the fixed entries do not explain
_TOLERATED = ByPrecision(1e-4, 1e-7)  # a tenth of the miss that the manual calls wrong
_DEFINITE = 0.25  # of the margin: what a test demands, so that rounding cannot fail an X that has all of it
_LEAST_VARIANCE = 0.01  # of the wanted one. A row below it is mostly the others' rounding error
_MOST_ALTERNATIONS = 30  # sets that meet at a fair angle need two or three


class PSDCone(Constraint):
    """Hermitian matrices with eigenvalues ≥ `floor`, and of a given `trace` unless that is `None`."""

    floor: Array = parameter(real=True, length=True)
    trace: Any = parameter(default=None, real=True, length=True, optional=True)

    _hermitian = True

    @property
    def _changes(self) -> Change:
        return Change.TWIN_DIAGONALS | Change.CONGRUENCE if self.trace is None else Change.NONE

    def _form(self, shape: Shape) -> forms.Cone | None:
        return forms.Cone(self.floor) if self.trace is None else None

    def _projector(self, coordinates: Coordinates) -> Map:
        if self.trace is None:
            return ConeProx(self.floor, coordinates).project

        def project(X: Array) -> Array:
            trace = jnp.maximum(self.trace - len(X) * self.floor, 0)
            return add_diagonal(positive_part(add_diagonal(X, -self.floor), trace), self.floor)

        return project

    def _prox(self, coordinates: Coordinates) -> Prox:
        return ConeProx(self.floor, coordinates) if self.trace is None else super()._prox(coordinates)

    def _violation(self, X: Array) -> Array:
        """Cholesky's test costs a tenth of the eigenvalues, and gives only a yes or a no."""
        miss = jnp.zeros((), X.real.dtype)
        if self.trace is not None:
            miss = divide(jnp.abs(jnp.sum(diagonal(X).real) - self.trace), jnp.sum(jnp.abs(diagonal(X))))
        return jnp.where(self.holds(X), miss, 1)

    def holds(self, X: Array) -> Array:
        """Return whether X is above the floor on the scale of its correlations, and definite if need be."""
        variances = jnp.abs(diagonal(X).real)
        slack = max(_TOLERATED.of(X.dtype), _SLACK * _margin(X))
        shift = self.floor - slack * (variances + jnp.abs(self.floor))
        shift = jnp.where(self.floor > 0, jnp.maximum(shift, _DEFINITE * _margin(X) * variances), shift)
        # A variable that is zero throughout has no pivot, and is harmless unless X must be definite.
        idle = jnp.all(X == 0, axis=1) & (self.floor == 0)
        return lapack.is_definite(add_diagonal(X, jnp.where(idle, 1, -shift)))

    def restore(self, X: Array, entries: Entries) -> Array:
        """Move a member of `entries` that is just outside the cone into it, and keep it a member.

        Alternating projections reach the cone in finitely many steps if they aim at a higher floor. An
        eigenvalue is raised the further, the more of that the fixed entries will undo. A variance that has
        grown past its bound is taken back by scaling its variable, which keeps X inside.
        """
        bounds = [None if bound is None else bound[0] for bound in (entries.lower, entries.upper)]
        lower, upper, *_ = Polyhedron.between(bounds[0], bounds[1], jnp.zeros_like(X.real))
        most, free = diagonal(upper), (lower < upper).astype(lower.dtype)

        def alternate(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            X, _, count = state
            values, V = lapack.eigh(add_diagonal(X, -self.floor))
            kept = jnp.maximum(jnp.sum(square(V) * unfused(free @ square(V)), axis=0), epsilon(X) ** 0.5)
            deficits = jnp.maximum(_margin(X) * (diagonal(X).real @ square(V)) - values, 0)
            overshoot = deficits * (_OVERSHOOT ** count.astype(values.dtype) / kept - 1)
            above = (V * (jnp.maximum(values, 0) + jnp.where(count > 0, overshoot, 0))) @ adjoint(V)
            variances = diagonal(above).real
            margin = _margin(X) * jnp.minimum(variances + jnp.abs(self.floor), most)
            headroom = jnp.maximum(most - self.floor - margin, 0)
            scale = jnp.where(variances > headroom, jnp.sqrt(divide(headroom, variances)), 1)
            X = entries.round(add_diagonal(above * scale[:, None] * scale, self.floor + margin))
            return X, self.holds(X), count + 1

        first = X, self.holds(X), jnp.zeros((), jnp.int32)
        restored, inside, _ = while_loop(lambda s: ~s[1] & (s[2] < _MOST_ALTERNATIONS), alternate, first)
        return jnp.where(inside, restored, X)

    def _size(self, like: Array) -> Array:
        return jnp.maximum(self.floor, 0 if self.trace is None else jnp.abs(self.trace) / len(like))

    def _is_empty(self, like: Array) -> Array | bool:
        if self.trace is None:
            return False
        return len(like) * self.floor - self.trace > few_roundings(like) * jnp.abs(self.trace)

    def round(self, X: Array) -> Array:
        """Make a computed projection exactly Hermitian, and safely definite if the floor is positive."""
        X = exactly_mirrored(X)
        return add_diagonal(X, (self.floor > 0) * jnp.maximum(_margin(X) * diagonal(X).real - self.floor, 0))


def _margin(X: Array) -> float:
    """Return the least eigenvalue, relative to the diagonal, that survives rounding and Cholesky."""
    return EIGENVALUE_ERROR * math.sqrt(len(X)) * epsilon(X)


class Diagonal(Constraint):
    """The affine set of square matrices whose diagonal entries all equal `value`."""

    value: Array = parameter(real=True, length=True)

    _pins_entries = True
    _sets_scale = True

    @property
    def _changes(self) -> Change:
        # A congruence would save about a third of the steps. But the projection would then need |M Mᴴ|²,
        # which is singular to rounding for a blur, and the iteration would converge to a wrong answer.
        return Change.SCALINGS

    def _projector(self, coordinates: Scaling) -> Map:
        return lambda Y: set_diagonal(Y, coordinates.to_y(jnp.broadcast_to(self.value, Y.shape)))

    def _form(self, shape: Shape) -> forms.FixedDiagonal:
        return forms.FixedDiagonal(self.value)

    def _size(self, like: Array) -> Array:
        return self.value

    def round(self, X: Array, cone: PSDCone) -> Array:
        """Give a member of the cone this diagonal, by a congruence about the apex that keeps it inside."""
        floor = jnp.where(cone.floor > 0, jnp.maximum(cone.floor, _margin(X) * self.value), cone.floor)
        headroom, above = jnp.maximum(self.value - floor, 0), diagonal(X).real - cone.floor
        # A tiny row is raised only part of the way. The diagonal makes up the rest, which moves X inwards.
        above = jnp.maximum(above, _LEAST_VARIANCE * headroom) + _margin(X) * (jnp.max(above) - above)
        scale = jnp.sqrt(divide(headroom, above))
        return set_diagonal(exactly_mirrored(X * scale[:, None] * scale), self.value)


class PSD(Constraint):
    """Symmetric (Hermitian) matrices with X ⪰ min_eigenvalue·I.

    If `min_eigenvalue` is positive, the answer's Cholesky factorisation succeeds.

    >>> X = jn.nearest([[0.0, 2.0], [2.0, 0.0]], jn.PSD())
    >>> print(jnp.array_str(X, precision=3))
    [[1. 1.]
     [1. 1.]]
    """

    min_eigenvalue: Any = parameter(default=0.0, real=True, scalar=True)

    _square = True

    def _pieces(self, like: Array) -> tuple[Constraint, ...]:
        return (PSDCone(self.min_eigenvalue),)


class Correlation(Constraint):
    """Symmetric (Hermitian) matrices with diag(X) = 1 and X ⪰ min_eigenvalue·I.

    If `min_eigenvalue` is positive, the answer's Cholesky factorisation succeeds. Above 1 the set is empty.

    >>> X = jn.nearest([[1.0, 1.0, 0.0], [1.0, 1.0, 1.0], [0.0, 1.0, 1.0]], jn.Correlation())
    >>> print(jnp.array_str(X, precision=3))
    [[1.    0.761 0.157]
     [0.761 1.    0.761]
     [0.157 0.761 1.   ]]
    """

    min_eigenvalue: Any = parameter(default=0.0, real=True, scalar=True)

    _square = True

    def _pieces(self, like: Array) -> tuple[Constraint, ...]:
        return PSDCone(self.min_eigenvalue), Diagonal(jnp.ones_like(self.min_eigenvalue))

    def _entry_bound(self) -> Array:
        return 1 + jnp.abs(self.min_eigenvalue)
