"""Coordinates X = Z_B Y Z_C in which f, without weights, is the squared distance from Y to a matrix."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxnear._jax.numerics import divide, every
from jaxnear._linalg.products import Pair, adjoint, sandwich, sandwich_adjoint, transposed
from jaxnear._linalg.svd import graded_svd, whiten
from jaxnear._problem.preconditioner import Preconditioner
from jaxnear._problem.problem import Problem


class WhitenedSides(NamedTuple):
    """B Z_B = Q_B and Z_C C = Q_C, where Q_B has orthonormal columns and Q_C orthonormal rows."""

    bases: Pair  # Q_B and Q_C
    maps: Pair  # Z_B and Z_C
    inverses: Pair  # B⁺ and C⁺
    whole: tuple[Array | bool, Array | bool]  # whether B has full column rank, and C full row rank

    @classmethod
    def of(cls, problem: Problem) -> "WhitenedSides":
        (Q_B, Z_B, B_inverse), B_whole = _whiten(problem.B, problem.ridge)
        right, C_whole = _whiten(transposed(problem.C), problem.ridge)
        Q_C, Z_C, C_inverse = map(transposed, right)
        return cls((Q_B, Q_C), (Z_B, Z_C), (B_inverse, C_inverse), (B_whole, C_whole))

    def preconditioner(self, like: Array) -> Preconditioner:
        """Return the inverse of f's Hessian, which is exact if both sides have full rank."""
        (Z_B, Z_C), is_definite = self.maps, every(self.whole)

        def apply(e: Array, damping: Array) -> Array:
            return sandwich(Z_B, sandwich_adjoint(Z_B, e, Z_C), Z_C)

        return Preconditioner(apply, is_definite, lower_bound=is_definite.astype(like.real.dtype))


def _whiten(M: Array | None, ridge: Array | None) -> tuple[tuple[Array | None, ...], Array | bool]:
    """Return Q, Z and M⁺, and whether no direction was dropped.

    With a ridge, whiten M stacked on √ridge·I, and keep the rows of Q that belong to M.
    """
    if M is None:
        return (None, None, None), True
    if ridge is None:
        factors = whiten(M)
        return (factors.Q, factors.Z, factors.pseudoinverse), factors.is_injective
    U, s, V = graded_svd(M)
    scale = divide(s != 0, jnp.sqrt(s**2 + ridge))
    return (U * (s * scale), V * scale, divide(V, s) @ adjoint(U)), jnp.all(s != 0) & (len(s) == len(V))
