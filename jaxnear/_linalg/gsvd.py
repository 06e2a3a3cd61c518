"""The generalized singular value decomposition."""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxnear._compat.kernels import stored_adjoint, unfused
from jaxnear._compat.meshes import row_blocks
from jaxnear._jax.loop import when
from jaxnear._jax.numerics import divide, epsilon, norm, positive
from jaxnear._linalg import lapack
from jaxnear._linalg.products import adjoint, column_norms, diagonal, set_diagonal
from jaxnear._linalg.svd import graded_svd, orthogonalise, span_tolerance, thin_svd

_SET_APART = 1.5  # separates the cosines (≤ 1) from the artificial singular values (≥ 2) of excluded columns
# Angles θ < ε^⅓ are applied, for which I + K + K²/2 = exp(K) + O(θ³) is unitary to rounding. A larger
# angle arises between columns of nearly equal length, which no rotation improves.
_SMALL_ANGLE = 1 / 3


class Gsvd(NamedTuple):
    """An invertible M such that B M and D M have orthogonal columns, of lengths `beta` and `gamma`."""

    M: Array
    inverse: Array
    beta: Array
    gamma: Array


def gsvd(B: Array | None, D: Array | None, *, rough: bool = False) -> Gsvd:
    """Return the generalized SVD of two matrices with equally many columns, which JAX lacks.

    `None` is the identity, and then M is unitary. Lengths that are rounding error are returned as zero.
    A `rough` one is quicker, but its columns may be orthogonal only to √ε: enough for a caller that refines.
    """
    if B is None or D is None:
        given = D if B is None else B
        assert given is not None
        _, s, V = graded_svd(_not_wide(given))
        # The rank is at most the number of rows, but along short columns rounding can pass for more.
        s, ones = jnp.where(jnp.arange(len(s)) < len(given), s, 0), jnp.ones_like(s)
        return Gsvd(V, adjoint(V), *((ones, s) if B is None else (s, ones)))

    B, D = (M if row_blocks(M) == 1 else lapack.qr(M)[1] for M in (B, D))  # stacking would gather their rows
    sizes = [positive(norm(side)) for side in (B, D)]
    stack = jnp.concatenate([B / sizes[0], D / sizes[1]])
    lengths = positive(column_norms(stack))
    stack = _not_wide(stack / lengths)
    Q, T, T_inverse, kept = orthogonalise(stack)
    upper, lower = Q[: len(B)], Q[len(B) :]
    if rough:  # eigenvectors of upperᴴ upper = I − lowerᴴ lower, which square the cosines and sines
        found = _with_lengths(lapack.eigh(stored_adjoint(upper) @ upper)[1], upper, lower)
        # Columns of lengths a and b are orthogonal to ε/(a b). The least cosines come first, and sines last.
        unresolved = jnp.minimum(jnp.prod(found[1][:2]), jnp.prod(found[2][-2:])) < epsilon(Q) ** 0.5
        W, cosine, sine = when(unresolved, lambda: _cs_decomposition(upper, lower, kept), found)
    else:
        W, cosine, sine = _cs_decomposition(upper, lower, kept)
    M = T @ W
    noise = span_tolerance(stack) * column_norms(M)
    beta, gamma = (jnp.where(x <= noise, 0, x) * size for x, size in zip((cosine, sine), sizes, strict=True))
    return Gsvd(M / lengths[:, None], (adjoint(W) @ T_inverse) * lengths, beta, gamma)


def _cs_decomposition(upper: Array, lower: Array, kept: Array) -> tuple[Array, Array, Array]:
    """Return a unitary W that makes the columns of both blocks orthogonal, and their lengths.

    An SVD of the upper block resolves the columns whose cosines are small. Cosines near 1 cluster, so
    those columns are resolved by a second SVD, of the lower block (Van Loan 1985). Columns that must not
    mix with the others are given singular values above 1, which sets them apart.
    """
    n = len(kept)
    empty = jnp.zeros((n, n), upper.dtype)
    if len(upper) > n:
        upper = lapack.qr(upper)[1]
    upper = jnp.pad(upper, ((0, n - len(upper)), (0, 0)))
    cosine, W = _right_singular_vectors(jnp.concatenate([upper, set_diagonal(empty, jnp.where(kept, 0, 2))]))
    clustered = (cosine > math.sqrt(0.5)) & (cosine < _SET_APART)
    labels = jnp.where(clustered, 0, 2 + jnp.arange(n, dtype=cosine.dtype) / n)
    _, V = _right_singular_vectors(jnp.concatenate([(lower @ W) * clustered, set_diagonal(empty, labels)]))
    return _with_lengths(_polished(W @ V, upper, lower), upper, lower)


def _polished(W: Array, upper: Array, lower: Array) -> Array:
    """Rotate all pairs of columns at once, by the small angles that leave them orthogonal in both blocks.

    An SVD stops at a tolerance of its own. On a TPU, a column that should be zero keeps 100ε of the long
    ones, and would count towards the rank. This step reduces that to the rounding of a matrix product.
    Each angle is measured in the block where the two lengths differ more.
    """
    angles, gaps = [], []
    for block in (upper, lower):
        columns = block @ W
        gram = stored_adjoint(columns) @ columns
        squares = diagonal(gram).real
        angles.append(divide(gram, squares - squares[:, None]))
        gaps.append(jnp.abs(jnp.sqrt(squares) - jnp.sqrt(squares)[:, None]))
    angle = jnp.triu(jnp.where(gaps[0] > gaps[1], angles[0], angles[1]), 1)
    angle = jnp.where(jnp.abs(angle) < epsilon(W) ** _SMALL_ANGLE, angle, 0)
    skew = angle - adjoint(angle)
    return W + (W + W @ skew / 2) @ skew


def _with_lengths(W: Array, upper: Array, lower: Array) -> tuple[Array, Array, Array]:
    return W, column_norms(unfused(upper @ W)), column_norms(unfused(lower @ W))


def _right_singular_vectors(M: Array) -> tuple[Array, Array]:
    """Return s and a square V, padding a wide M with zero rows."""
    return thin_svd(_not_wide(M))[1:]


def _not_wide(M: Array) -> Array:
    rows, columns = M.shape
    return jnp.pad(M, ((0, max(columns - rows, 0)), (0, 0)))
