"""The SVD with a decision on rank, and the pseudoinverses built on it.

Shapes are static and a rank is not, so null directions are zeroed and not dropped.
"""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxnear._compat.kernels import unfused
from jaxnear._compat.meshes import row_blocks
from jaxnear._jax.loop import when
from jaxnear._jax.numerics import divide, epsilon, few_roundings, largest, positive
from jaxnear._jax.rules import dense, tangent_rule
from jaxnear._linalg import lapack
from jaxnear._linalg.products import adjoint, column_norms, safe_column_norms

_LAPACK_CONVERGENCE = 0.875  # as a power of ε: the off-diagonal at which its SVD stops
# CUDA batches an SVD only if both sides are at most this, and then allocates a square U for a tall matrix.
_CUDA_SMALL = 32


def rank_tolerance(M: Array) -> float:
    """Return the relative size below which a singular value is rounding error.

    The customary max(m, n)·ε is a worst case that discards real directions in float32.
    """
    return few_roundings(M) + math.sqrt(max(M.shape)) * epsilon(M)


def span_tolerance(M: Array) -> float:
    """Return the relative size below which ‖M v‖ is rounding error, for a computed singular vector v.

    LAPACK stops once its off-diagonal is below about ε^⅞. That barely changes the singular values, but
    leaves an error of that size in the vectors: up to 50ε in float64.
    """
    return 2 * max(rank_tolerance(M), epsilon(M) ** _LAPACK_CONVERGENCE)


def thin_svd(M: Array) -> tuple[Array, Array, Array]:
    """Return U, s, V with M = U diag(s) Vᴴ."""
    if M.shape[0] < M.shape[1]:
        V, s, U = thin_svd(adjoint(M))
        return U, s, V
    if _needs_qr_first(M):
        Q, R = lapack.qr(M)
        U, s, V = thin_svd(R)
        return Q @ U, s, V
    U, s, Vh = lapack.svd(M)
    return U, s, adjoint(Vh)


def singular_values(M: Array) -> Array:
    M = M if M.shape[0] >= M.shape[1] else adjoint(M)
    return lapack.singular_values(lapack.qr(M)[1] if _needs_qr_first(M) else M)


def _needs_qr_first(M: Array) -> bool:
    """Return whether to take the SVD of a tall M from the triangle of its QR factorisation."""
    rows, columns = M.shape
    return (columns <= _CUDA_SMALL and rows > min(2 * columns, _CUDA_SMALL)) or row_blocks(M) > 1


def ranked_svd(M: Array, size: Array | None = None) -> tuple[Array, Array, Array]:
    """Return the thin SVD, with zero for singular values that are negligible beside `size` or ‖M‖₂."""
    U, s, V = thin_svd(M)
    return U, jnp.where(_is_significant(M, U, s, V, largest(s) if size is None else size), s, 0), V


def graded_svd(M: Array) -> tuple[Array, Array, Array]:
    """Like `ranked_svd`, for columns in units so different that a real singular value may be below ε‖M‖.

    Householder's reflections keep the short columns accurate if the long ones come first (Cox and Higham
    1998). Each sₖ is then compared with ‖diag(column norms) vₖ‖ in place of ‖M‖₂.
    """
    lengths = safe_column_norms(M)
    order = jnp.argsort(-lengths)
    U, s, V = thin_svd(M[:, order])
    V = V[jnp.argsort(order)]
    sizes = jnp.maximum(column_norms(lengths[:, None] * V), epsilon(M) * largest(s))
    return U, jnp.where(_is_significant(M, U, s, V, 2 * sizes), s, 0), V


def without_noise(M: Array, rounding: Array | float) -> Array:
    """Return M less its singular values below `rounding`, with its rows and columns scaled to one length.

    So each row moves only by its own rounding, however large a weight it has.
    """
    columns = column_norms(M)
    rows = column_norms(divide(M, columns).T)[:, None]
    scales = rows * column_norms(divide(M, rows))
    U, s, V = thin_svd(divide(M, scales))
    return M - (U * jnp.where((s < rounding) & (s > span_tolerance(M) * s[0]), s, 0)) @ adjoint(V) * scales


def _is_significant(M: Array, U: Array, s: Array, V: Array, size: Array) -> Array:
    """Return which singular values are more than rounding error.

    The error of an SVD grows with M's longer side, but a tolerance that grew with it would discard true
    singular values. So if one side is over twice the other, each value is recomputed as |uᴴ M v|, where the
    inner products in M v run along the short side, and the tolerance depends on that side only.
    """
    if max(M.shape) <= 2 * min(M.shape):
        return ~(s <= rank_tolerance(M) * size)
    M, U, V = (M, U, V) if len(U) > len(V) else (adjoint(M), V, U)
    measured = jnp.abs(jnp.sum(U.conj() * unfused(M @ V), axis=0))
    return ~(jnp.minimum(measured, 2 * s) <= rank_tolerance(V) * size)


def orthogonalise(M: Array) -> tuple[Array, Array, Array, Array]:
    """Return Q = M T, T, T⁻¹ and a mask of the columns of Q that are orthonormal. The rest are zero.

    M must not be wide, and its columns must have length 1 or 0.
    """
    Q, R = lapack.qr(M)
    T = lapack.invert_upper(R)

    def reveal_rank() -> tuple[Array, Array, Array, Array]:
        U, s, V = thin_svd(R)
        U = Q @ U
        kept = _is_significant(M, U, s, V, largest(s))
        s = jnp.where(kept, s, 1)
        return U * kept, V / s, adjoint(V * s), kept

    # ‖R‖_F ‖R⁻¹‖_F bounds the condition number, and saves an SVD whenever it shows full rank.
    regular = jnp.linalg.norm(T) * math.sqrt(len(R)) * rank_tolerance(M) < 1
    return when(~regular, reveal_rank, (Q, T, R, jnp.ones(len(R), bool)))


class Whitening(NamedTuple):
    """M Z = Q, where Q is an orthonormal basis of M's range and Z lies in M's row space: M⁺ = Z Qᴴ."""

    Q: Array
    Z: Array
    is_injective: Array | bool = True

    @property
    def pseudoinverse(self) -> Array:
        return self.Z @ adjoint(self.Q)


def whiten(M: Array) -> Whitening:
    """Factorise M, judging its rank with unit columns so that the units of the unknowns do not matter."""
    lengths = positive(safe_column_norms(M))
    if M.shape[0] >= M.shape[1] > 0:
        Q, T, T_inverse, kept = orthogonalise(M / lengths)
        V, Z = adjoint(T_inverse), T * kept / lengths[:, None]
    else:
        U, s, V = ranked_svd(M / lengths)
        kept = s != 0
        Q, Z = U * kept, divide(V, s) / lengths[:, None]

    def into_row_space() -> Array:
        basis = lapack.qr(V * lengths[:, None])[0] * kept
        return basis @ (adjoint(basis) @ Z)

    injective = jnp.sum(kept) == M.shape[1]
    return Whitening(Q, when(~injective, into_row_space, Z), injective)


def with_pseudoinverse_derivative(M: Array, inverse: Array) -> Array:
    """Return `inverse`, the pseudoinverse of M, differentiable along changes of M that keep its rank.

    `jnp.linalg.pinv` has the same derivative, but would factorise again and decide the rank differently.
    """
    return _pseudoinverse(inverse, M)


@tangent_rule
def _pseudoinverse(P: Array, context: Any, tangents: Any) -> Array:
    M, dM = context[0], dense(tangents[0], context[0])
    wide = M.shape[0] < M.shape[1]
    if wide:  # so that every square product is of the smaller size
        M, P, dM = adjoint(M), adjoint(P), adjoint(dM)
    dMh = adjoint(dM)
    off_range = (P @ adjoint(P)) @ (dMh - (dMh @ M) @ P)
    off_rows = (dMh @ adjoint(P) - (P @ M) @ (dMh @ adjoint(P))) @ P
    dP = off_range + off_rows - (P @ dM) @ P
    return adjoint(dP) if wide else dP


def pseudoinverse(M: Array) -> Array:
    return with_pseudoinverse_derivative(M, whiten(lax.stop_gradient(M)).pseudoinverse)
