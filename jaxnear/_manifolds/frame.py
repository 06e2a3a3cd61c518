"""Coordinates X = left Y rightᴴ in which f's Hessian is nearly diagonal, and of order 1.

They make the local method indifferent to the conditioning of B and C, and to weights on rows and columns.
"""

import enum
import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxnear._compat.kernels import outer_thin
from jaxnear._jax.node import Node, static
from jaxnear._jax.numerics import divide, every, norm, total
from jaxnear._linalg.gsvd import gsvd
from jaxnear._linalg.pattern import Shape
from jaxnear._linalg.products import adjoint, column_norms, hermitian_part, sandwich, set_diagonal
from jaxnear._linalg.svd import graded_svd, singular_values
from jaxnear._manifolds.interface import Manifold, Warm, spread
from jaxnear._manifolds.terms import ManifoldTerm, Side, apply, balance, compose
from jaxnear._problem.problem import Problem

_LIGHT = 0.01  # of the mean squared weight. An entry below it counts as missing in a first guess


class Freedom(enum.Enum):
    """The changes of variables that a manifold supports."""

    ANY = enum.auto()
    UNITARY = enum.auto()
    CONGRUENCE = enum.auto()  # the same on both sides, of a Hermitian X
    TWIN_DIAGONALS = enum.auto()  # a congruence by a diagonal matrix


class _Basis(NamedTuple):
    matrix: Side = None
    inverse: Side = None
    is_whole: Array | bool = True

    @classmethod
    def of(cls, matrix: Array, inverse: Array, kept: Array) -> "_Basis":
        return cls(matrix * kept, inverse * kept[:, None], jnp.sum(kept) == len(matrix))

    def size(self, given: int) -> int:
        return given if self.matrix is None else self.matrix.shape[-1]

    def divided(self, scales: Array) -> "_Basis":
        return _Basis(compose(self.matrix, 1 / scales), compose(scales, self.inverse), self.is_whole)


class Frame(Node):
    """f in these coordinates. `diagonal` is that of its Hessian, or `None` if the Hessian is the identity."""

    left: _Basis
    right: _Basis
    terms: tuple[ManifoldTerm, ...]
    diagonal: Array | None
    data: Array
    shape: Shape = static()
    hermitian: bool = static()

    @classmethod
    def of(cls, problem: Problem, freedom: Freedom, skips_diagonal: bool = False) -> "Frame":
        """`skips_diagonal` says that the set fixes diag(X), so f's terms there may be dropped."""
        hermitian = freedom in (Freedom.CONGRUENCE, Freedom.TWIN_DIAGONALS)
        terms, shape = _terms(problem, hermitian, skips_diagonal), problem.shape
        data = norm(terms[0].weighted_target())
        if not problem.sides and problem.weights is None:
            return cls(_Basis(), _Basis(), terms, None, data, shape, hermitian)
        left, right = _bases(terms[0], problem.ridge, freedom)
        shape = left.size(shape[0]), right.size(shape[1])
        diagonal = total(term.through(left.matrix, right.matrix).diagonal(shape) for term in terms)
        diagonal = hermitian_part(diagonal) if hermitian and problem.sides else diagonal
        if freedom is not Freedom.UNITARY:
            rows, columns = balance(diagonal, hermitian)
            left, right = left.divided(jnp.sqrt(rows)), right.divided(jnp.sqrt(columns))
            diagonal = diagonal / rows[:, None] / columns
        terms = tuple(term.through(left.matrix, right.matrix) for term in terms)
        return cls(left, right, terms, diagonal, data, shape, hermitian)

    @property
    def is_whole(self) -> Array:
        return every([self.left.is_whole, self.right.is_whole, jnp.all(self.seen(0)), jnp.all(self.seen(1))])

    def seen(self, axis: int) -> Array:
        """Return which columns (for axis 0) or rows of Y have any effect on f."""
        if self.diagonal is None:
            return jnp.ones(self.shape[1 - axis], bool)
        return jnp.any(self.diagonal > 0, axis=axis)

    def contrast(self) -> Array:
        """Estimate 1/κ of the Hessian: min/max of its diagonal, times 1/κ² of each column-scaled side."""
        sides = [side for side in self.terms[0][:2] if side is not None and side.ndim == 2]
        squares = [singular_values(divide(side, column_norms(side))) ** 2 for side in sides]
        diagonal = jnp.ones_like(self.data, shape=1) if self.diagonal is None else self.diagonal
        return math.prod(map(spread, squares), start=spread(diagonal))

    @property
    def is_entrywise(self) -> bool:
        return all(side is None or side.ndim == 1 for side in self.terms[0][:2])

    def evaluate(self, U: Array, V: Array) -> tuple[Array, Array]:
        """Return √(2f) and its gradient in Y = U Vᴴ."""
        misfits = [term.misfit(U, V) for term in self.terms]
        gradient = total(term.gradient(misfit) for term, misfit in zip(self.terms, misfits, strict=True))
        return norm(misfits), self._onto_space(gradient)

    def response(self, U: Array, V: Array, dU: Array, dV: Array) -> tuple[Array, Array]:
        left, right = zip(*(term.response(U, V, dU, dV) for term in self.terms), strict=True)
        return total(left), total(right)

    def pull(self) -> Array:
        """Return minus the gradient at zero."""
        return self._onto_space(self.terms[0].gradient(self.terms[0].weighted_target()))

    def guess(self, warm: Warm | None, near: tuple[Array, Array] | None = None) -> Array:
        """Return a usable warm start in these coordinates, or else estimate the unconstrained minimiser.

        The estimate is one diagonally preconditioned gradient step from zero, or from the factors `near`.
        Where entries are missing, the step is divided by an estimate of the fraction that is observed.
        """
        Y = self.pull() if near is None else -self.evaluate(*near)[1]
        if self.diagonal is not None:
            softened = self.diagonal + _LIGHT * jnp.mean(self.diagonal)
            rows, columns = balance(divide(self.diagonal, softened), self.hermitian)
            Y = divide(Y, softened) / rows[:, None] / columns
        Y = Y if near is None else Y + outer_thin(*near)
        if warm is None:
            return Y
        right = self.right.inverse
        given = sandwich(self.left.inverse, warm.X, None if right is None else adjoint(right))
        return jnp.where(warm.usable, hermitian_part(given) if self.hermitian else given, Y)

    def bound(self) -> Array:
        """Return D with ⟨E, Hessian(E)⟩ ≥ Σ D ∘ |E|² for every E."""
        return self._onto_space(total(term.bound(self.shape) for term in self.terms))

    def convexity(self, skips_diagonal: bool = False) -> Array | float:
        """Return a lower bound on f's curvature, in the directions that the coordinates have kept."""
        if self.diagonal is None:
            return 1.0
        bound = jnp.where(self.seen(1)[:, None] & self.seen(0), self.bound(), jnp.inf)
        least = jnp.min(set_diagonal(bound, jnp.inf) if skips_diagonal else bound)
        return jnp.where(jnp.isfinite(least), least, 0)

    def to_x(self, U: Array, V: Array) -> tuple[Array, Array]:
        return apply(self.left.matrix, U), apply(self.right.matrix, V)

    def _onto_space(self, M: Array) -> Array:
        return hermitian_part(M) if self.hermitian and not self.is_entrywise else M


class Framed(Manifold):
    """A manifold whose points are written in a frame."""

    frame: Frame

    @property
    def data(self) -> Array:
        return self.frame.data

    @property
    def is_whole(self) -> Array:
        return self.frame.is_whole

    def contrast(self) -> Array:
        return self.frame.contrast()


def _terms(problem: Problem, hermitian: bool, skips_diagonal: bool) -> tuple[ManifoldTerm, ...]:
    """Without B and C, f is one weighted distance plus a constant, which is left out."""
    A, weights, ridge = problem.A, problem.weights, problem.ridge
    if problem.sides:
        fit = ManifoldTerm(problem.B, None if problem.C is None else adjoint(problem.C), weights, A)
        if ridge is None:
            return (fit,)
        return fit, ManifoldTerm(jnp.sqrt(ridge) + jnp.zeros(problem.shape[0], ridge.dtype), None, None, None)
    symmetrise = hermitian_part if hermitian else lambda M: M
    if weights is None:
        return (ManifoldTerm(None, None, None, symmetrise(A)),)
    squares = symmetrise(weights**2 + (0 if ridge is None else ridge))
    target = divide(symmetrise(weights**2 * A), squares)
    return (
        ManifoldTerm(None, None, jnp.sqrt(set_diagonal(squares, 0) if skips_diagonal else squares), target),
    )


def _bases(fit: ManifoldTerm, ridge: Array | None, freedom: Freedom) -> tuple[_Basis, _Basis]:
    """Return bases in which both sides have orthogonal columns."""
    pairs = zip(fit[:2], fit.weighted_sides(), strict=True)
    left, right = (None if given is None else weighted for given, weighted in pairs)
    if freedom is Freedom.TWIN_DIAGONALS or (left is None and right is None):
        return _Basis(), _Basis()
    if freedom is not Freedom.CONGRUENCE:
        return _own_basis(left, ridge, freedom), _own_basis(right, ridge, freedom)
    if ridge is not None and left is not None and right is not None:
        share = jnp.sqrt(jnp.sqrt(ridge)) * jnp.eye(left.shape[1], dtype=left.dtype)
        left, right = jnp.concatenate([left, share]), jnp.concatenate([right, share])
    M, inverse, beta, gamma = gsvd(left, right)
    return (_Basis.of(M, inverse, (beta > 0) | (gamma > 0)),) * 2


def _own_basis(side: Side, ridge: Array | None, freedom: Freedom) -> _Basis:
    """Return the right singular vectors. Null ones are dropped, unless the set or a ridge needs them."""
    if side is None:
        return _Basis()
    if ridge is None and freedom is Freedom.ANY:
        _, s, V = graded_svd(side)
        return _Basis.of(V, adjoint(V), s > 0)
    M, inverse, beta, _ = gsvd(side, None)
    return _Basis(M, inverse) if ridge is None else _Basis.of(M, inverse, (beta > 0) | (ridge > 0))
