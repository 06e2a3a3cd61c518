"""The X of low rank that is nearest A in the metric G, without a factor or an inverse of G.

For G = Bᴴ B, the best B X of rank r is B A V Vᴴ, where V holds the leading r eigenvectors of M = Aᴴ G A. So
X = A V Vᴴ is a minimiser, and is no larger than A however singular G is.

Forming and decomposing M changes it by about δ = ε‖M‖. That must be small beside the r-th eigenvalue, its gap
to the next, and the squared residual. If not, the work is repeated in float64. If that is not enough either,
V comes from the SVD of B A after all, which does not square its conditioning.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxnear._compat.kernels import stored_adjoint, unfused
from jaxnear._jax.implicit import with_value
from jaxnear._jax.loop import when
from jaxnear._jax.numerics import divide, epsilon, inner, norm
from jaxnear._jax.platforms import in_double_precision
from jaxnear._jax.rules import with_shortcut
from jaxnear._linalg import lapack
from jaxnear._linalg.products import adjoint, diagonal, hermitian_part
from jaxnear._linalg.roots import factorise, is_semidefinite
from jaxnear._linalg.spectral import leading_projector
from jaxnear._linalg.svd import thin_svd
from jaxnear._verifier.tolerances import derivative_limit, limits_and_aims


class Principal(NamedTuple):
    X: Array
    residual: Array
    optimality: Array
    is_valid: Array
    is_right: Array
    is_smooth: Array  # the r-th eigenvalue is clear of the next, so X has a derivative


class _Eigenpairs(NamedTuple):
    values: Array
    V: Array
    error: Array  # δ
    is_right: Array


def principal_part(
    A: Array, G: Array, scale: Array, rank: int, rounding: float, falls_back: bool
) -> Principal:
    """A and the metric, scale·G, are of order 1. `rounding` is the ε of the dtype that G was given in."""
    is_valid = is_semidefinite(lax.stop_gradient(G), scale, rounding) & jnp.all(jnp.isfinite(A))
    A, rank = with_value(A, jnp.where(is_valid, A, 0)), min(rank, *A.shape)

    def directly(operands: tuple[Array, Array, Array]) -> Principal:
        return _truncated(*operands, rank, rounding, falls_back)

    def in_the_row_space(operands: tuple[Array, Array, Array]) -> tuple[Principal, Array]:
        Q, R = lapack.qr(adjoint(operands[0]))
        found = directly((adjoint(R), *operands[1:]))
        return found._replace(X=found.X @ adjoint(Q)), jnp.asarray(True)

    solve = directly if len(A) >= len(A.T) else with_shortcut(directly, in_the_row_space)
    return solve((A, G, scale))._replace(is_valid=is_valid)


def _truncated(A: Array, G: Array, scale: Array, rank: int, rounding: float, falls_back: bool) -> Principal:
    dtype, operands = A.dtype, lax.stop_gradient((A, G, scale))
    found = _decompose(*operands, rank, dtype)
    if falls_back:

        def again(first: _Eigenpairs, operands: tuple[Array, Array, Array]) -> _Eigenpairs:
            second = first if first.V.dtype == dtype else _decompose(*operands, rank, dtype)
            return when(~second.is_right, lambda: _by_svd(*operands, rank, rounding), second)

        first = found
        found = when(~first.is_right, lambda: in_double_precision(again, first, operands), first)
    values, V, error, is_right = found
    turned, kept, M = A @ V, V[:, len(V) - rank :], _gram(A, G, scale)
    X = with_value(turned @ leading_projector(M, values, V, rank) @ adjoint(V), (A @ kept) @ adjoint(kept))
    squared = with_value(inner(X - A, unfused(G @ (scale * (X - A)))), jnp.sum(values[: len(V) - rank]))
    residual = jnp.where(squared > 0, jnp.sqrt(jnp.where(squared > 0, squared, 1)), 0)
    is_smooth = error < derivative_limit(A) * _gap(values, rank)
    return Principal(X, residual, divide(error, norm(values)), is_right, is_right, is_smooth)


def _gram(A: Array, G: Array, scale: Array) -> Array:
    return stored_adjoint(A) @ (G @ (scale * A))


def _decompose(A: Array, G: Array, scale: Array, rank: int, data_dtype: Any) -> _Eigenpairs:
    M = _gram(A, G, scale)
    values, V = lapack.eigh(jnp.where(jnp.isfinite(M), M, 0))
    # G A may cancel, and each entry then keeps the rounding of its terms.
    terms = jnp.max(scale * jnp.abs(diagonal(G)) @ jnp.abs(A) ** 2)
    error, (limit, aim) = (
        epsilon(A) * jnp.maximum(values[-1], terms),
        limits_and_aims(jnp.zeros((), data_dtype)),
    )
    tail = jnp.sum(values[: len(V) - rank])
    allowed = jnp.minimum(
        jnp.minimum(aim.X * values[len(V) - rank], limit.X * _gap(values, rank)), aim.residual * tail
    )
    return _Eigenpairs(values, V, error, (error <= allowed) | (error == 0) | (rank == len(V)))


def _by_svd(A: Array, G: Array, scale: Array, rank: int, rounding: float) -> _Eigenpairs:
    fit = factorise(hermitian_part(jnp.where(jnp.isfinite(G), scale * G, 0)), rounding).B @ A
    _, s, V = thin_svd(jnp.pad(fit, ((0, max(len(A.T) - len(A), 0)), (0, 0))))
    error = epsilon(A) * s[0] * (s[rank - 1] + epsilon(A) ** 0.5 * s[0])
    return _Eigenpairs(s[::-1] ** 2, V[:, ::-1], error, jnp.isfinite(s[0]))


def _gap(values: Array, rank: int) -> Array | float:
    return values[len(values) - rank] - values[len(values) - rank - 1] if rank < len(values) else jnp.inf
