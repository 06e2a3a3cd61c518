"""Linear structure: which entries of a matrix are tied to which."""

import dataclasses
import math

import jax
import jax.numpy as jnp
from jax import Array

from jaxnear._compat.meshes import shardable_ones
from jaxnear._linalg.products import exactly_mirrored, hermitian_part, mirrored_part

Shape = tuple[int, int]


@dataclasses.dataclass(frozen=True, order=True)
class Symmetry:
    """X = sign·Xᵀ, or sign·Xᴴ if `conjugate`."""

    sign: int
    conjugate: bool


@dataclasses.dataclass(frozen=True)
class Pattern:
    """Entries with the same (i + slope·j) mod `period` are equal, and every symmetry holds.

    Slope 0 ties nothing and period 0 means no wrapping. Transposition maps each family of ties to itself,
    so averaging over the ties and then over each symmetry is the projection onto all of them.
    """

    slope: int = 0
    period: int = 0
    symmetries: frozenset[Symmetry] = frozenset()

    def meet(self, other: "Pattern", shape: Shape) -> "Pattern":
        period = math.gcd(self.period, other.period)
        if self.slope * other.slope < 0 and min(shape) > 1:  # Toeplitz and Hankel: a checkerboard
            period = math.gcd(period, 2)
        slope = min(self.slope, other.slope) if self.slope * other.slope else self.slope + other.slope
        return Pattern(slope, period, self.symmetries | other.symmetries)

    def is_circulant(self, shape: Shape) -> bool:
        return self == Pattern(slope=-1, period=shape[0]) and shape[0] == shape[1]

    def count(self, shape: Shape) -> int:
        """Return the number of classes of tied entries."""
        return self.period or sum(shape) - 1

    def wrap(self, lines: Array) -> Array:
        """Return the class of each diagonal or antidiagonal."""
        return lines % self.period if self.period else lines

    def labels(self, shape: Shape) -> Array:
        rows, columns = (jnp.arange(size, dtype=jnp.int32) for size in shape)
        return self.wrap(rows[:, None] + columns[:: self.slope])

    def sizes(self, shape: Shape) -> Array:
        """Return the number of entries in each class."""
        rising = jnp.arange(1, sum(shape), dtype=jnp.int32)
        return self.fold(jnp.minimum(jnp.minimum(rising, rising[::-1]), min(shape)))

    def sums(self, X: Array) -> Array:
        """Return the sum of each class."""
        # Padding the rows and reading them back one entry shorter turns antidiagonals into columns.
        X = X[:, :: self.slope]
        X = X if X.shape[0] <= X.shape[1] else X.T
        p, q = X.shape
        skewed = jnp.pad(X, ((0, 0), (0, p))).reshape(-1)[: p * (p + q - 1)]
        return self.fold(jnp.sum(skewed.reshape(p, p + q - 1), axis=0))

    def fold(self, lines: Array) -> Array:
        """Add up, along the first axis, the diagonals that wrap onto one class."""
        if not self.period:
            return lines
        padding = [(0, -len(lines) % self.period)] + [(0, 0)] * (lines.ndim - 1)
        return jnp.sum(jnp.pad(lines, padding).reshape(-1, self.period, *lines.shape[1:]), axis=0)

    def spread(self, values: Array, shape: Shape) -> Array:
        """Return the matrix that holds each class's value: the adjoint of `sums`."""
        p, q = sorted(shape)
        lines = jnp.tile(values, -(-(p + q - 1) // len(values)))[: p + q - 1]
        X = jnp.pad(jnp.tile(lines, p), (0, p)).reshape(p, p + q)[:, :q]
        return (X if shape[0] <= shape[1] else X.T)[:, :: self.slope]

    def symmetrise(self, X: Array, exactly: bool = False) -> Array:
        for symmetry in sorted(self.symmetries):
            X = (exactly_mirrored if exactly else mirrored_part)(X, symmetry.conjugate, symmetry.sign)
        return X

    def project(self, X: Array, weights: Array | None = None) -> Array:
        """Return the nearest matrix of this pattern, in the norm Σ weights·|X|²."""
        if self == Pattern() or (weights is None and not self.slope):
            return self.symmetrise(X)
        shape = (X.shape[0], X.shape[1])
        weights = shardable_ones(shape, X) if weights is None else jnp.broadcast_to(weights, shape)
        X = X * weights
        if self.slope:
            X, weights = self.spread(self.sums(X), shape), self.spread(self.sums(weights), shape)
        return self.symmetrise(X) / (hermitian_part(weights) if self.symmetries else weights)

    def tighten(self, lower: Array, upper: Array, shape: Shape, imaginary: bool) -> tuple[Array, Array]:
        """Give every entry the tightest bounds of its class, on its real or its imaginary part."""
        if self == Pattern():
            return lower, upper
        lower, upper = jnp.broadcast_to(lower, shape), jnp.broadcast_to(upper, shape)
        if self.slope:
            labels, count = self.labels(shape), self.count(shape)
            lower = self.spread(jax.ops.segment_max(lower.ravel(), labels.ravel(), count), shape)
            upper = self.spread(jax.ops.segment_min(upper.ravel(), labels.ravel(), count), shape)
        for symmetry in sorted(self.symmetries):
            flipped = (symmetry.sign < 0) != (imaginary and symmetry.conjugate)
            below, above = (-upper.T, -lower.T) if flipped else (lower.T, upper.T)
            lower, upper = jnp.maximum(lower, below), jnp.minimum(upper, above)
        return lower, upper
