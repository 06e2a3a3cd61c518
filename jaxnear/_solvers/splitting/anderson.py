"""Anderson extrapolation from a run of steps of a fixed-point iteration z ← z + residual(z) on vectors."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxnear._jax.numerics import epsilon, inner, real_dtype, total
from jaxnear._linalg.definite import cholesky_solve
from jaxnear._linalg.products import add_diagonal, diagonal

_KEPT = 4  # earlier runs. More save few steps, and each costs a pass over memory
_FOLDS = 8  # the factor by which a sketch is shorter
_SHORTEST = 256  # of a sketch. A shorter one would choose the weights too roughly
_REGULARISATION = 30  # in ε of the Gram matrix's diagonal: above its rounding, so that Cholesky succeeds
_HASH = 0x9E3779B1, 15, 0x85EBCA6B  # a multiplier, a shift and a multiplier, as in MurmurHash's finaliser


class History(NamedTuple):
    """The first steps of the latest runs, newest first. They span the slow directions that one run misses."""

    images: Array  # z + residual, one a row
    residuals: Array  # sketched
    filled: Array  # of the rows that are in use

    @classmethod
    def empty(cls, like: Array) -> "History":
        images, residuals = (jnp.zeros((_KEPT, len(x)), x.dtype) for x in (like, sketch(like)))
        return cls(images, residuals, jnp.zeros((), jnp.int32))

    def pushed(self, image: Array, residual: Array, keep: Array) -> "History":
        """Add a step, or forget everything unless `keep`."""
        images, residuals = (
            jnp.concatenate([new[None], old[:-1]])
            for new, old in zip((image, sketch(residual)), self[:2], strict=True)
        )
        return History(images, residuals, jnp.where(keep, self.filled + 1, 0))


def sketch(rows: Array) -> Array:
    """Shorten long rows by adding up pieces of them with scrambled signs, which keeps lengths on average.

    That is CountSketch with regular buckets. It is enough for choosing a few weights: the number of steps
    stays the same, and the true residual catches a poor choice.
    """
    size = rows.shape[-1]
    length = -(-size // _FOLDS) | 1  # odd, so that entries in one column of X seldom share a bucket
    if length < _SHORTEST:
        return rows
    starts = [min(k * length, size - length) for k in range(_FOLDS)]
    signs = _scrambled_signs((_FOLDS, length), real_dtype(rows.dtype))
    return total(signs[k] * rows[..., start : start + length] for k, start in enumerate(starts))


def _scrambled_signs(shape: tuple[int, int], dtype: jnp.dtype) -> Array:
    """Return ±1 from the top bits of a hash of the column, since `jax.random` takes far longer to compile."""
    first, shift, second = map(jnp.uint32, _HASH)
    bits = jnp.arange(shape[1], dtype=jnp.uint32) * first
    bits = lax.optimization_barrier((bits ^ (bits >> shift)) * second)
    flipped = bits << jnp.arange(shape[0], dtype=jnp.uint32)[:, None] > jnp.uint32(jnp.iinfo(jnp.int32).max)
    return lax.optimization_barrier(jnp.where(flipped, -1, jnp.ones((), dtype)))


def extrapolation(end: Array, moves: Array, history: History) -> Array:
    """Return the point to try after a run that led to `end`. The rows of `moves` are the run's steps.

    Of all affine combinations of the run and the history, the one with the least residual is moved one more
    step. On a linear iteration that is LGMRES (Baker, Jessup and Manteuffel 2005). Doing it once a run takes
    about as few steps as doing it at every step, and the steps between cost half as much.
    """
    residuals = sketch(moves)
    last = residuals[-1]
    used = (jnp.arange(_KEPT) < history.filled)[:, None]
    changes = jnp.concatenate([residuals[1:] - residuals[:-1], jnp.where(used, last - history.residuals, 0)])
    gram = (changes.conj() @ changes.T).real
    # The term ε‖last‖² bounds the weights when the residual has stopped changing, so that gram ≈ 0.
    shift = epsilon(gram) * (_REGULARISATION * diagonal(gram) + inner(last, last))
    weights = cholesky_solve(add_diagonal(gram, shift), (changes.conj() @ last).real)
    weights = jnp.where(jnp.isfinite(weights), weights, 0)
    steps = [*moves[1:], *(end - image for image in history.images)]
    return end - total(weight * step for weight, step in zip(weights, steps, strict=True))
