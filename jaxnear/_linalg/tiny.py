"""Factorisations of many real matrices of order 2 or 3 at once, by entrywise operations along the batch.

LAPACK spends a microsecond or two on each such matrix, nearly all of it overhead. Here a matrix is a list of
columns whose last axes are the batch, so the compiler vectorises every step. The method is Jacobi's, which
is at least as accurate as the QR iteration (Demmel and Veselić 1992).

The compiler may compute an expression twice and round it differently. So every angle and every ordering is
decided from the stored state of a loop, or from numbers that suffer no cancellation.
"""

import functools
import itertools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.export
import jax.numpy as jnp
from jax import Array, lax

from jaxnear._compat.settings import with_batching_rule
from jaxnear._jax.implicit import nan_unless
from jaxnear._jax.loop import while_loop
from jaxnear._jax.numerics import binary_floor, epsilon, every, total

SHAPES = (2, 2), (3, 3)
_LARGE_BATCH = 1000  # matrices. Fewer cost LAPACK a millisecond or two, which does not repay the compilation
_MOST_SWEEPS = 30  # as in LAPACK's Jacobi SVD. Four are usual, and a singular matrix can need a dozen
_NEGLIGIBLE = 2  # in ε: the cosine that rounding may leave between two orthogonal columns

Factorisation = Callable[[Array], Any]
Vectors = list[Array]
Symmetric = dict[tuple[int, int], Array]  # the upper triangle
Rotation = tuple[Array, Array]  # cosine and sine


def in_large_batches(entrywise: Factorisation) -> Callable[[Factorisation], Factorisation]:
    """Have `entrywise` stand in for a function of one matrix, if `vmap` brings many tiny ones to a CPU."""

    def decorate(function: Factorisation) -> Factorisation:
        def chosen(M: Array) -> Any:
            is_tiny = M.shape in SHAPES and not jnp.iscomplexobj(M)
            return _by_count(entrywise, function)(M) if is_tiny else function(M)

        return functools.wraps(function)(chosen)

    return decorate


def _by_count(entrywise: Factorisation, function: Factorisation) -> Factorisation:
    """Choose between two functions of a stack of matrices, and choose again when a `vmap` adds an axis."""

    def chosen(M: Array) -> Any:
        count = math.prod(M.shape[:-2])
        if jax.export.is_symbolic_dim(count) or count < _LARGE_BATCH:
            return function(M)
        return lax.platform_dependent(M, cpu=entrywise, default=function)

    return with_batching_rule(chosen, lambda size, batched, M: _by_count(entrywise, jax.vmap(function))(M))


def eigh(M: Array) -> tuple[Array, Array]:
    """Rotate the rows and columns of the symmetric part until it is diagonal."""
    n, (columns, unit) = M.shape[-1], _scaled_columns(M)

    def update(S: Symmetric, rotated: list[Vectors], tangent: Array) -> Symmetric:
        shift = tangent * S[0, 1]
        S = S | {(0, 0): S[0, 0] - shift, (1, 1): S[1, 1] + shift, (0, 1): jnp.zeros_like(shift)}
        for r in range(2, n):
            S[0, r], S[1, r] = _rotated([S[0, r], S[1, r]], 0, 1, _rotation(tangent))
        return S

    S = {(p, q): (columns[p][q] + columns[q][p]) / 2 for p, q in _triangle(n)}
    values, (V,) = _diagonalise(S, [_identity(columns)], update)
    # If v² underflows, V diag(λ) Vᵀ could have a zero diagonal entry in a nonzero row, and be indefinite.
    values, V = _sorted(values, [jnp.where(v * v < _least_square(M), 0, v) for v in V])
    return jnp.stack([unit * value for value in values], -1), _matrix(V)


def svd(M: Array) -> tuple[Array, Array, Array]:
    """Rotate the columns until those of W = M V are orthogonal, and take U from the QR factorisation of W.

    Unlike W's normalised columns, that U is orthogonal at any rank. A singular value whose square is near
    underflow, and so below ε² of the largest, is only known to be that small.
    """
    n, (W, unit) = M.shape[-1], _scaled_columns(M)

    def gram(W: Vectors) -> Symmetric:
        return {(p, q): total(x * y for x, y in zip(W[p], W[q], strict=True)) for p, q in _triangle(n)}

    squares, (W, V) = _diagonalise(gram(W), [W, _identity(W)], lambda S, rotated, _: gram(rotated[0]))
    W = [jnp.where(square < _least_square(M), 0, column) for square, column in zip(squares, W, strict=True)]
    keys, W, V = _sorted([-square for square in squares], W, V)
    R, U = [jnp.stack(row) for row in zip(*W, strict=True)], _identity(W)
    for p, q in _pairs(n):
        rotation = _givens_rotation(R[p][p], R[q][p])
        R, U = _rotated(R, p, q, rotation), _rotated(U, p, q, rotation)
    U[-1] = jnp.where(R[-1][-1] < 0, -U[-1], U[-1])
    return _matrix(U), jnp.stack([unit * jnp.sqrt(-key) for key in keys], -1), _matrix(V).mT


def is_definite(M: Array) -> Array:
    """Return whether Cholesky's elimination, which reads the lower triangle, meets only positive pivots."""
    n = M.shape[-1]
    S = {(p, q): M[..., q, p] for p, q in _triangle(n)}
    for k in range(n):
        S |= {(p, q): S[p, q] - S[k, p] / S[k, k] * S[k, q] for p, q in S if p > k}
    return every(S[k, k] > 0 for k in range(n))


class _State(NamedTuple):
    S: Symmetric
    bases: list[Vectors]
    rotations: Array


def _diagonalise(
    S: Symmetric, bases: list[Vectors], update: Callable[[Symmetric, list[Vectors], Array], Symmetric]
) -> tuple[Vectors, list[Vectors]]:
    """Rotate until only rounding is left off S's diagonal. Return that diagonal and the rotated `bases`.

    Each step rotates the first two indices, has `update` bring S up to date, and moves the indices round.
    As in JAX's own factorisations, a matrix that does not converge gives NaN.
    """
    n = len(bases[0])
    per_sweep, order = len(_pairs(n)), [(p - 2) % n for p in range(n)]

    def is_coupled(S: Symmetric) -> Array:
        """Test |S_pq| > 2ε √|S_pp S_qq|, a relative test that keeps small eigenvalues accurate."""
        roots = [jnp.sqrt(jnp.maximum(jnp.abs(S[p, p]), _least_square(S[p, p]))) for p in range(n)]
        limit = _NEGLIGIBLE * epsilon(roots[0])
        return ~every(~(jnp.abs(S[p, q]) > limit * roots[p] * roots[q]) for p, q in _pairs(n))

    def sweep(carry: tuple[_State, Array]) -> tuple[_State, Array]:
        start, running = carry  # a matrix that is done waits unchanged for the rest of the batch

        def step(state: _State) -> _State:
            S = state.S
            tangent = jnp.where(running & (S[0, 1] != 0), _jacobi_tangent(S[0, 0], S[0, 1], S[1, 1]), 0)
            bases = [_rotated(basis, 0, 1, _rotation(tangent)) for basis in state.bases]
            S = update(S, bases, tangent)
            S = {(p, q): S[min(order[p], order[q]), max(order[p], order[q])] for p, q in S}
            return _State(S, [[basis[p] for p in order] for basis in bases], state.rotations + 1)

        end = while_loop(lambda state: state.rotations < start.rotations + per_sweep, step, start)
        return end, running & is_coupled(end.S)

    def unfinished(carry: tuple[_State, Array]) -> Array:
        return jnp.any(carry[1]) & (carry[0].rotations < _MOST_SWEEPS * per_sweep)

    last, failed = while_loop(unfinished, sweep, (_State(S, bases, jnp.zeros((), jnp.int32)), is_coupled(S)))
    return nan_unless(~failed, ([last.S[p, p] for p in range(n)], last.bases))


def _jacobi_tangent(a: Array, b: Array, d: Array) -> Array:
    """Return the tangent of the least rotation that diagonalises [[a, b], [b, d]]."""
    cotangent = (d - a) / (2 * b)  # of twice the angle
    size = jnp.abs(cotangent)
    hypotenuse = jnp.minimum(jnp.sqrt(1 + size * size), 1 + size)  # the square may overflow
    return jnp.where(cotangent < 0, -1, 1) / (size + hypotenuse)


def _rotation(tangent: Array) -> Rotation:
    cosine = lax.rsqrt(1 + tangent * tangent)
    return cosine, tangent * cosine


def _givens_rotation(x: Array, y: Array) -> Rotation:
    """Return the rotation that turns (x, y) onto the first axis."""
    unit = binary_floor(jnp.maximum(jnp.abs(x), jnp.abs(y)))
    x, y = x / unit, y / unit
    length = jnp.sqrt(x * x + y * y)
    return jnp.where(length > 0, x / length, 1), jnp.where(length > 0, -y / length, 0)


def _rotated(vectors: Vectors, p: int, q: int, rotation: Rotation) -> Vectors:
    (cosine, sine), result = rotation, list(vectors)
    result[p], result[q] = cosine * vectors[p] - sine * vectors[q], sine * vectors[p] + cosine * vectors[q]
    return result


def _sorted(*lists: Vectors) -> list[Vectors]:
    """Order each list by the first, rising."""
    result = [list(items) for items in lists]
    for p, q in _pairs(len(lists[0])):
        swap = result[0][p] > result[0][q]
        for items in result:
            items[p], items[q] = jnp.where(swap, items[q], items[p]), jnp.where(swap, items[p], items[q])
    return result


def _least_square(like: Array) -> float:
    """Return the size below which underflow costs a sum of products its digits."""
    return float(jnp.finfo(like.dtype).tiny) / epsilon(like)


def _pairs(n: int) -> list[tuple[int, int]]:
    return list(itertools.combinations(range(n), 2))


def _triangle(n: int) -> list[tuple[int, int]]:
    return list(itertools.combinations_with_replacement(range(n), 2))


def _scaled_columns(M: Array) -> tuple[Vectors, Array]:
    """Return the columns of M in a unit that makes it of order 1, and that unit: NaN if M is not finite."""
    M = jnp.moveaxis(M, (-1, -2), (0, 1))
    size = functools.reduce(jnp.maximum, [jnp.abs(entry) for column in M for entry in column])
    unit = jnp.where(jnp.isfinite(size), binary_floor(size), jnp.nan)
    return [column / unit for column in M], unit


def _identity(like: Vectors) -> Vectors:
    rows = jnp.arange(len(like)).reshape(-1, *[1] * (like[0].ndim - 1))
    return [jnp.zeros_like(column) + (rows == p) for p, column in enumerate(like)]


def _matrix(columns: Vectors) -> Array:
    return jnp.moveaxis(jnp.stack(columns), (0, 1), (-1, -2))
