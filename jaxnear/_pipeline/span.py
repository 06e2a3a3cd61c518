"""Solving in the span of the data, where a square X has far more rows than there are snapshots.

Take A ≈ X C with n×k matrices A and C, and let Q be an orthonormal basis of their 2k columns. A symmetry and
orthogonality both survive the change X = Q Y Qᴴ, and the residual is that of Qᴴ A ≈ Y Qᴴ C. The symmetric
minimiser of least norm is zero outside the span. An orthogonal X is free there, and is taken to be I.
A ≈ B X is the transposed problem.
"""

import jax
import jax.numpy as jnp
from jax import Array

from jaxnear._compat.settings import pinned_settings
from jaxnear._linalg import lapack
from jaxnear._linalg.products import add_diagonal, adjoint
from jaxnear._pipeline.read import Arguments, data_dtype
from jaxnear._pipeline.reduce import Sides, is_faithful, is_half
from jaxnear._sets.base import Constraint
from jaxnear._sets.entries import Hermitian, SkewSymmetric, Symmetric
from jaxnear._sets.nonconvex import Orthogonal, Rotation

_FEW = 3  # rows of X for each snapshot. With fewer, the span is nearly the whole space
_LEAST_SIZE = 64  # a smaller X does not repay two more programs


def has_small_span(arguments: Arguments) -> bool:
    A, B, C, weights, init, constraint, *_, loss, penalty = arguments
    if any(x is not None for x in (weights, init, loss, penalty)) or (B is None) == (C is None):
        return False
    side = C if B is None else B
    if A.ndim != 2 or side.shape != A.shape or is_half(arguments):
        return False
    size, snapshots = A.shape if B is None else A.shape[::-1]
    is_invariant = isinstance(constraint, Hermitian | Orthogonal) or (
        isinstance(constraint, Symmetric | SkewSymmetric | Rotation)
        and not (jnp.iscomplexobj(A) or jnp.iscomplexobj(side))
    )
    return is_invariant and size >= _LEAST_SIZE and size > _FEW * snapshots > 0


@pinned_settings()
def into_span(A: Array, B: Array | None, C: Array | None) -> tuple[Sides, Array, Array]:
    """Return the small A, B and C, then Q, and whether they may stand for the given ones."""
    dtype, turn = data_dtype(A, B, C), (lambda M: M) if B is None else adjoint
    A, side = (turn(jnp.asarray(M).astype(dtype)) for M in (A, C if B is None else B))
    (Q, R), k = lapack.qr(jnp.concatenate([side, A], axis=1)), A.shape[1]
    A, side = turn(R[:, k:]), turn(R[:, :k])
    return (A, None, side) if B is None else (A, side, None), Q, is_faithful(R[:k, :k], len(Q), A)


@pinned_settings()
def out_of_span(constraint: Constraint, Q: Array, Y: Array) -> Array:
    if isinstance(constraint, Orthogonal | Rotation):
        return add_diagonal(Q @ add_diagonal(Y, -1.0) @ adjoint(Q), 1.0)
    sign = -1 if isinstance(constraint, SkewSymmetric) else 1
    half = jax.lax.optimization_barrier(Q @ (Y / 2) @ adjoint(Q))
    return half + sign * adjoint(half)
