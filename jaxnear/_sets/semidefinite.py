"""Sets inside the positive semidefinite cone."""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxnear._core.loop import while_loop
from jaxnear._core.numerics import divide, epsilon, square
from jaxnear._linalg import lapack
from jaxnear._linalg.coordinates import Change, Coordinates, Scaling
from jaxnear._linalg.polyhedron import Polyhedron
from jaxnear._linalg.products import (
    add_diagonal,
    adjoint,
    diagonal,
    exactly_mirrored,
    set_diagonal,
    unfused,
)
from jaxnear._linalg.spectral import Spectrum, positive_part
from jaxnear._sets.base import Constraint, Projector, parameter
from jaxnear._sets.entries import Entries

_SLACK = 4  # margins below the floor at which X still counts as inside: the rounding of X and of the test
_OVERSHOOT = 1.2  # its growth with each alternation, for angles that the fixed entries do not explain
_TOLERATED = {32: 1e-4, 64: 1e-7}  # by the dtype's bits: a tenth of the miss that the manual calls wrong
_MOST_ALTERNATIONS = 30  # sets that meet at a fair angle need two or three


class Cone(Constraint):
    """Hermitian matrices with eigenvalues ≥ `floor`, and of a given `trace` unless that is `None`."""

    floor: Array = parameter(real=True, length=True)
    trace: Any = parameter(default=None, real=True, length=True, optional=True)

    @property
    def _changes(self) -> Change:
        return Change.TWIN_DIAGONALS | Change.CONGRUENCE if self.trace is None else Change.NONE

    def apex(self, coordinates: Coordinates, like: Array) -> Array:
        """Return floor·I in these coordinates."""
        return self.floor * coordinates.to_y(jnp.eye(len(like), dtype=like.dtype))

    def _projector(self, coordinates: Coordinates) -> Projector:
        def project(Y: Array) -> Array:
            apex = self.apex(coordinates, Y)
            trace = None if self.trace is None else jnp.maximum(self.trace - len(Y) * self.floor, 0)
            return apex + positive_part(Y - apex, trace)

        return project

    def _local_model(self, coordinates: Coordinates, like: Array) -> "ConeModel | None":
        return ConeModel(self.apex(coordinates, like)) if self.trace is None else None

    def _violation(self, X: Array) -> Array:
        """Cholesky's test costs a tenth of the eigenvalues, and gives only a yes or a no."""
        excess = 0 if self.trace is None else jnp.abs(jnp.sum(diagonal(X).real) - self.trace)
        return jnp.where(
            self.holds(X),
            divide(excess, jnp.sum(jnp.abs(diagonal(X)))),
            1,
        )

    def holds(self, X: Array) -> Array:
        """Return whether X is above the floor on the scale of its correlations, and definite if need be."""
        variances = jnp.abs(diagonal(X).real)
        slack = max(_TOLERATED[jnp.finfo(X.dtype).bits], _SLACK * _margin(X))
        shift = self.floor - slack * (variances + jnp.abs(self.floor))
        shift = jnp.where(self.floor > 0, jnp.maximum(shift, _margin(X) / 4 * variances), shift)
        # A variable that is zero throughout has no pivot, and is harmless unless X must be definite.
        idle = jnp.all(X == 0, axis=1) & (self.floor == 0)
        factor = lapack.cholesky(add_diagonal(X, jnp.where(idle, 1, -shift)))
        return jnp.all(diagonal(factor).real > 0)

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
            room = jnp.maximum(most - self.floor - margin, 0)
            scale = jnp.where(variances > room, jnp.sqrt(divide(room, variances)), 1)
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
        return len(like) * self.floor - self.trace > 4 * epsilon(like) * jnp.abs(self.trace)

    def round(self, X: Array) -> Array:
        """Make a computed projection exactly Hermitian, and safely definite if the floor is positive."""
        X = exactly_mirrored(X)
        return add_diagonal(X, (self.floor > 0) * jnp.maximum(_margin(X) * diagonal(X).real - self.floor, 0))


class ConeModel(NamedTuple):
    """The projection onto the matrices that lie in a cone, or whose entries in `block` do."""

    apex: Array
    block: Array | None = None

    def expand(self, Z: Array) -> tuple[Array, Spectrum]:
        spectrum = Spectrum.of(self._enter(Z))
        return self._leave(spectrum.positive_part(), Z), spectrum

    def near(self, expansion: Spectrum) -> Projector:
        derivative = expansion.derivative()  # the projection is homogeneous, so there is no constant term
        return lambda Z: self._leave(derivative(self._enter(Z)), Z)

    def stretched(self, expansion: Spectrum, factor: Array) -> Spectrum:
        return expansion.stretched(factor)

    def _enter(self, Z: Array) -> Array:
        return Z - self.apex if self.block is None else self.block * (Z - self.apex)

    def _leave(self, inside: Array, Z: Array) -> Array:
        return self.apex + inside if self.block is None else jnp.where(self.block, self.apex + inside, Z)


def _margin(X: Array) -> float:
    """Return the least eigenvalue, relative to the diagonal, that survives rounding and Cholesky."""
    return 8 * math.sqrt(len(X)) * epsilon(X)


class Diagonal(Constraint):
    """The affine set of square matrices whose diagonal entries all equal `value`."""

    value: Array = parameter(real=True, length=True)

    _pins_entries = True

    @property
    def _changes(self) -> Change:
        # A congruence would save about a third of the steps. But the projection would then need |M Mᴴ|²,
        # which is singular to rounding for a blur, and the iteration would converge to a wrong answer.
        return Change.SCALINGS

    def _projector(self, coordinates: Scaling) -> Projector:
        return lambda Y: set_diagonal(Y, coordinates.to_y(jnp.broadcast_to(self.value, Y.shape)))

    def _size(self, like: Array) -> Array:
        return self.value

    def round(self, X: Array, cone: Cone) -> Array:
        """Give a member of the cone this diagonal, by a congruence about the apex that keeps it inside."""
        floor = jnp.where(cone.floor > 0, jnp.maximum(cone.floor, _margin(X) * self.value), cone.floor)
        room, above = jnp.maximum(self.value - floor, 0), diagonal(X).real - cone.floor
        # A row that is much smaller than the others is mostly their rounding error, so it is raised only
        # part of the way. The diagonal makes up the rest, which moves X further inside.
        above = jnp.maximum(above, room / 100) + _margin(X) * (jnp.max(above) - above)
        scale = jnp.sqrt(divide(room, above))
        return set_diagonal(exactly_mirrored(X * scale[:, None] * scale), self.value)


class PSD(Constraint):
    """Symmetric (Hermitian) matrices with X ⪰ min_eigenvalue·I.

    With a positive floor, the Cholesky factorisation of the answer succeeds.

    >>> X = jn.nearest([[0.0, 2.0], [2.0, 0.0]], jn.PSD())
    >>> print(jnp.array_str(X, precision=3))
    [[1. 1.]
     [1. 1.]]
    """

    min_eigenvalue: Any = parameter(default=0.0, real=True, scalar=True)

    _square = True

    def _pieces(self, like: Array) -> tuple[Constraint, ...]:
        return (Cone(self.min_eigenvalue),)


class Correlation(Constraint):
    """Symmetric (Hermitian) matrices with diag(X) = 1 and X ⪰ min_eigenvalue·I.

    With a positive floor, the Cholesky factorisation of the answer succeeds. Above 1 the set is empty.

    >>> X = jn.nearest([[1.0, 1.0, 0.0], [1.0, 1.0, 1.0], [0.0, 1.0, 1.0]], jn.Correlation())
    >>> print(jnp.array_str(X, precision=3))
    [[1.    0.761 0.157]
     [0.761 1.    0.761]
     [0.157 0.761 1.   ]]
    """

    min_eigenvalue: Any = parameter(default=0.0, real=True, scalar=True)

    _square = True

    def _pieces(self, like: Array) -> tuple[Constraint, ...]:
        return Cone(self.min_eigenvalue), Diagonal(jnp.ones_like(self.min_eigenvalue))

    def _reach(self) -> Array:
        return 1 + jnp.abs(self.min_eigenvalue)
