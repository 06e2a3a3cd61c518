"""f as a sum of squares in the factors of X = U Vᴴ."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxnear._compat.kernels import adjoint_times_thin, outer_thin, times_thin
from jaxnear._jax.numerics import divide, positive, square
from jaxnear._linalg import lapack
from jaxnear._linalg.pattern import Shape
from jaxnear._linalg.products import add_diagonal, adjoint, column_norms, sandwich, sandwich_adjoint

Side = Array | None  # a matrix, a vector for a diagonal matrix, or `None` for the identity


class ManifoldTerm(NamedTuple):
    """½‖weights ∘ (left X rightᴴ − target)‖². The fit is one such term, and a ridge is another."""

    left: Side
    right: Side
    weights: Array | None
    target: Array | None

    def weigh(self, R: Array) -> Array:
        return R if self.weights is None else self.weights * R

    def weighted_target(self) -> Array:
        assert self.target is not None
        return self.weigh(self.target)

    def fit(self, U: Array, V: Array | None = None) -> Array:
        """Return left U Vᴴ rightᴴ. `None` is the identity."""
        if V is None:
            return sandwich(self.left, U, None if self.right is None else adjoint(self.right))
        return outer_thin(apply(self.left, U), apply(self.right, V))

    def misfit(self, U: Array, V: Array | None = None) -> Array:
        return self.weigh(self.fit(U, V) if self.target is None else self.fit(U, V) - self.target)

    def gradient(self, misfit: Array) -> Array:
        """Return the gradient in X."""
        return sandwich_adjoint(
            self.left, self.weigh(misfit), None if self.right is None else adjoint(self.right)
        )

    def response(self, U: Array, V: Array, dU: Array, dV: Array) -> tuple[Array, Array]:
        """Return E V and Eᴴ U, where E is the change in the gradient when the factors move."""
        U, dU, V, dV = apply(self.left, U), apply(self.left, dU), apply(self.right, V), apply(self.right, dV)
        P, Q = jnp.concatenate([dU, U], axis=1), jnp.concatenate([V, dV], axis=1)
        if self.weights is None:
            EV, EhU = P @ (adjoint(Q) @ V), Q @ (adjoint(P) @ U)
        else:
            E = self.weights**2 * outer_thin(P, Q)
            EV, EhU = times_thin(E, V), adjoint_times_thin(E, U)
        return sandwich_adjoint(self.left, EV, None), sandwich_adjoint(self.right, EhU, None)

    def through(self, left: Side, right: Side) -> "ManifoldTerm":
        """Return the term for the unknown Y in X = left Y rightᴴ."""
        return self._replace(left=compose(self.left, left), right=compose(self.right, right))

    def diagonal(self, shape: Shape) -> Array:
        """Return the diagonal of the Hessian in X."""
        if self.weights is None:
            return _squared_lengths(self.left, shape[0])[:, None] * _squared_lengths(self.right, shape[1])
        left, right = (None if side is None else square(side) for side in (self.left, self.right))
        return sandwich(None if left is None else left.T, self.weights**2, right)

    def bound(self, shape: Shape) -> Array:
        """Return D with ⟨E, Hessian(E)⟩ ≥ Σ D ∘ |E|² for every E."""
        if not any(side is not None and side.ndim == 2 for side in (self.left, self.right)):
            return self.diagonal(shape)
        left, right = self.weighted_sides()
        least: Array | float = 1.0
        if self.weights is not None:
            rows, columns = balance(self.weights**2)
            least = jnp.min(self.weights**2 / rows[:, None] / columns)
        return least * _least_gains(left, shape[0])[:, None] * _least_gains(right, shape[1])

    def weighted_sides(self) -> tuple[Side, Side]:
        """Return diag(√r)·left and diag(√c)·right, where r cᵀ approximates weights²."""
        if self.weights is None:
            return self.left, self.right
        rows, columns = balance(self.weights**2)
        return compose(jnp.sqrt(rows), self.left), compose(jnp.sqrt(columns), self.right)


def apply(side: Side, M: Array) -> Array:
    return sandwich(side, M, None)


def compose(outer: Side, inner: Side) -> Side:
    if outer is None or inner is None:
        return inner if outer is None else outer
    return outer * inner if inner.ndim == 1 else apply(outer, inner)


def balance(M: Array, symmetric: bool = False) -> tuple[Array, Array]:
    """Return positive vectors whose outer product is near the nonnegative M, and equal to one of rank 1."""
    rows = positive(jnp.mean(M, axis=1))
    if symmetric:
        return (rows / jnp.sqrt(jnp.mean(rows)),) * 2
    return rows, positive(jnp.mean(M / rows[:, None], axis=0))


def _squared_lengths(side: Side, count: int) -> Array:
    if side is None:
        return jnp.ones(count, bool)
    return square(side) if side.ndim == 1 else column_norms(side) ** 2


def _least_gains(side: Side, count: int) -> Array:
    """Return g with sideᴴ side ⪰ diag(g). A zero column gets g = 0 and leaves the rest unchanged."""
    squares = _squared_lengths(side, count)
    if side is None or side.ndim == 1:
        return squares
    unit = divide(side, jnp.sqrt(squares))
    return squares * jnp.maximum(lapack.eigh(add_diagonal(adjoint(unit) @ unit, squares == 0))[0][0], 0)
