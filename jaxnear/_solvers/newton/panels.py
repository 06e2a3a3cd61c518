"""The derivative of the positive part, at a cost that follows its rank.

It maps E to V (slopes ∘ Vᴴ E V) Vᴴ, and the slopes are 0 among the dropped eigenvalues and 1 among the kept.
So only the eigenvectors of the kept are needed on the left, or else those of the dropped, for the derivative
of the negative part. Their number is known only at run time and JAX's shapes are static, so the eigenvectors
are split into panels of fixed width, and a loop visits only the panels that are needed.
"""

from collections.abc import Callable
from typing import NamedTuple, Self

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import DTypeLike

from jaxnear._compat.kernels import stored_adjoint, unfused
from jaxnear._jax.loop import batch_maximum, while_loop
from jaxnear._jax.mesh import alike
from jaxnear._jax.numerics import real_dtype, square
from jaxnear._linalg.products import hermitian_part
from jaxnear._linalg.spectral import Spectrum

_LEAST_WIDTH = 32  # eigenvectors. A product with fewer is limited by memory
_MOST_PANELS = 8  # more would trim little


class Panels(NamedTuple):
    V: Array
    Vh: Array
    rows: Array  # of Vᴴ, in panels, starting with the smaller group of eigenvalues: kept or dropped
    slopes: Array  # for those rows. Doubled between the groups, to count the transposed block too
    needed: Array  # how many panels hold the smaller group
    complement: Array  # whether the smaller group is the dropped one

    @classmethod
    def of(cls, spectrum: Spectrum, dtype: DTypeLike) -> Self:
        n, kept = len(spectrum.V), spectrum.kept
        half = n - n // 2
        count = min(max(half // _LEAST_WIDTH, 1), _MOST_PANELS)
        width, complement = -(-half // count), kept[half - 1]

        def leading(if_dropped: Array, if_kept: Array) -> Array:
            rows = jnp.where(complement, if_dropped[: count * width], if_kept[n - count * width :][::-1])
            return rows.reshape(count, width, -1)

        V, slopes, rare = spectrum.V.astype(dtype), spectrum.slopes(), kept != complement
        slopes = leading(1 - slopes, slopes) * jnp.where(rare, 1, 2)
        needed = -(-batch_maximum(jnp.sum(rare, dtype=jnp.int32)) // width)
        Vh = stored_adjoint(V)
        slopes = jnp.where(leading(rare, rare), slopes, 0).astype(real_dtype(dtype))
        return cls(V, Vh, leading(Vh, Vh), slopes, needed, complement)

    def apply(self, E: Array) -> Array:
        """Return the derivative along a Hermitian E."""
        image = self._sum(lambda W, slopes: stored_adjoint(W) @ self._turn(W @ E, slopes), E)
        return self._orient(E, hermitian_part(image))

    def apply_to_diagonal(self, h: Array) -> Array:
        """Return the diagonal of the derivative along Diag(h)."""
        image = self._sum(lambda W, slopes: jnp.sum(W.conj() * self._turn(W * h, slopes), axis=0).real, h)
        return self._orient(h, image)

    def gains(self) -> Array:
        """Return about ∂apply(E)ᵢⱼ / ∂Eᵢⱼ for each entry, for a Jacobi preconditioner."""
        squares = square(self.Vh)
        gains = self._sum(lambda W, slopes: stored_adjoint(square(W)) @ (slopes @ squares), squares)
        return self._orient(1, hermitian_part(gains))

    def diagonal_gains(self) -> Array:
        """Return the diagonal of `gains`, where they are exact."""
        squares = square(self.Vh)
        gains = self._sum(
            lambda W, slopes: jnp.sum(square(W) * unfused(slopes @ squares), axis=0), squares[0]
        )
        return self._orient(1, gains)

    def _turn(self, rows: Array, slopes: Array) -> Array:
        return unfused((slopes * (rows @ self.V)) @ self.Vh)

    def _orient(self, whole: Array | float, part: Array) -> Array:
        return jnp.where(self.complement, whole - part, part)

    def _sum(self, term: Callable[[Array, Array], Array], like: Array) -> Array:
        if len(self.rows) == 1:
            return term(self.rows[0], self.slopes[0])

        def add(state: tuple[Array, Array]) -> tuple[Array, Array]:
            total, k = state
            rows, slopes = (lax.dynamic_index_in_dim(M, k, keepdims=False) for M in (self.rows, self.slopes))
            return total + term(rows, slopes), k + 1

        first = alike(jnp.zeros_like(like), self.rows), jnp.zeros((), jnp.int32)
        return while_loop(lambda state: state[1] < self.needed, add, first)[0]
