"""Toeplitz, Hankel and circulant matrices: least squares in the few unknowns that they have.

The Gram matrix of those unknowns is a two-dimensional convolution of BᴴB and CCᴴ, so an FFT forms it.
It squares the conditioning and may be singular. Its shifted Cholesky factor therefore serves only as a
preconditioner for CGLS, which works with true residuals and usually ends after one step.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxnear._core.groups import in_groups
from jaxnear._core.loop import Limits, Progress, iterate
from jaxnear._core.node import static
from jaxnear._core.numerics import binary_scale, divide, epsilon, inner, largest, norm, positive, square
from jaxnear._linalg import lapack
from jaxnear._linalg.pattern import Pattern
from jaxnear._linalg.products import add_diagonal, adjoint, column_norms, diagonal, stored_adjoint
from jaxnear._linalg.svd import whiten
from jaxnear._methods.problem import Outcome, Request
from jaxnear._methods.tangent import Affine
from jaxnear._problem import Problem
from jaxnear._sets.entries import Entries
from jaxnear._verifier.correction import Preconditioner

_CLEAR_OF_SHIFT = 300  # a squared pivot can exceed the least eigenvalue many times
_MOST_DENSE_ENTRIES = 2**20  # of the map from the unknowns to the fit. Its QR then takes tens of milliseconds


def structured(problem: Problem, request: Request) -> Outcome:
    frozen = problem.frozen()
    (block,) = frozen.blocks
    assert isinstance(block, Entries)
    pattern = block.pattern
    lengths = jnp.sqrt(pattern.sizes(frozen.shape).astype(frozen.A.real.dtype))
    system = _Structured(frozen, pattern, lengths, *_factorise(frozen, pattern, lengths)).sharpened()
    direct = frozen.weights is None and system.factor.ndim == 2
    limits = request.limits
    if direct:
        limits = Limits(jnp.zeros_like(limits.tol), jnp.where(limits.max_steps > 0, system.patience, 0))
    theta, progress = system.minimise(frozen.weigh(frozen.A), None, limits._replace(tol=0 * limits.tol))
    preconditioner = Preconditioner(system.approximate_inverse, system.resolved.astype(lengths.dtype) / 2)
    outcome = system.outcome(system.build(theta), preconditioner, request)
    return outcome if direct else outcome._replace(progress=progress)


def _factorise(problem: Problem, pattern: Pattern, lengths: Array) -> tuple[Array, Array, Array]:
    """Return a Cholesky factor of the Gram matrix, or its diagonal, and an estimate of the map's norm.

    Also return whether the factor is that of f's Hessian, and far from singular.
    """
    (p, q), dtype = problem.shape, problem.A.dtype
    B, C = problem.B, None if problem.C is None else problem.C.T
    mean_weight = 1 if problem.weights is None else jnp.mean(square(problem.weights))
    ridge = 0 if problem.ridge is None else problem.ridge
    rows, columns = (
        jnp.ones(n, lengths.dtype) if M is None else column_norms(M) ** 2 for M, n in ((B, p), (C, q))
    )
    size = mean_weight * largest(rows) * largest(columns) + ridge
    given = sum(M.size for M in (problem.A, B, C) if M is not None) + p * q
    if (p + q) ** 2 > max(16 * given, 512**2):  # X is so oblong that the Gram matrix would dwarf the input
        sums = pattern.sums(pattern.symmetrise(mean_weight * jnp.outer(rows, columns)))
        return positive(sums / lengths**2 + ridge), jnp.sqrt(size), jnp.asarray(False)

    left, right = (
        jnp.eye(n, dtype=dtype) if M is None else stored_adjoint(M) @ M for M, n in ((B, p), (C, q))
    )
    gram = _convolve(left, right[:: pattern.slope, :: pattern.slope])
    for symmetry in sorted(pattern.symmetries):
        mirrored = gram[:: pattern.slope, :: pattern.slope]
        gram = (gram + (mirrored.conj() if symmetry.conjugate else mirrored)) / 2
    gram = pattern.fold(pattern.fold(gram).T).T * jnp.outer(mean_weight / lengths, 1 / lengths)
    size = positive(jnp.maximum(size, largest(jnp.sum(jnp.abs(gram), axis=0))))
    shift = max((8 + math.sqrt(len(gram))) * epsilon(gram), 1e-10) * size
    factor = lapack.cholesky(adjoint(add_diagonal(gram, ridge + shift)))  # adjoint: in the layout of LAPACK
    definite = jnp.min(diagonal(factor).real) ** 2 > _CLEAR_OF_SHIFT * shift
    return factor, jnp.sqrt(size), definite & (problem.weights is None)


def _convolve(left: Array, right: Array) -> Array:
    """Return the full convolution of two square matrices.

    `jax.scipy.signal.fftconvolve` transforms at the exact size, which is slow when that has a large prime
    factor.
    """
    size = len(left) + len(right) - 1
    padded = min(k << max(math.ceil(math.log2(size / k)), 0) for k in (2, 3, 5))
    forward, backward = (
        (jnp.fft.fft2, jnp.fft.ifft2) if jnp.iscomplexobj(left) else (jnp.fft.rfft2, jnp.fft.irfft2)
    )
    shape = (padded, padded)
    full = backward(forward(left, shape) * forward(right, shape), shape)
    # XLA would hand Cholesky's column-major layout back to the FFT, which fails on CPU. A vector has none.
    return lax.optimization_barrier(full.ravel()).reshape(shape)[:size, :size]


class _Structured(Affine):
    """The unknowns θ are coefficients in an orthonormal basis of the pattern's ties."""

    pattern: Pattern = static()
    lengths: Array
    factor: Array
    size: Array
    resolved: Array  # the preconditioner is close to the Hessian's inverse
    whitening: Array | None = None  # W, if W Wᴴ replaces the factor where it is nonzero

    def sharpened(self) -> "_Structured":
        """Give a small problem whose Gram matrix is too poor a preconditioner from the map itself."""
        count, rows = len(self.lengths), self.problem.A.size
        conjugated = jnp.iscomplexobj(self.problem.A) and any(s.conjugate for s in self.pattern.symmetries)
        if (
            self.factor.ndim == 1
            or conjugated
            or count * max(rows, math.prod(self.problem.shape)) > _MOST_DENSE_ENTRIES
        ):
            return self
        blank = jnp.zeros_like(self.factor), self.resolved
        whitening, resolved = in_groups(_Structured._whiten, ~self.resolved, self, blank, count * rows)
        return self._replace(whitening=whitening, resolved=resolved)

    def _whiten(self) -> tuple[Array, Array]:
        problem, identity = (
            self.problem,
            jnp.zeros_like(self.factor) + jnp.eye(len(self.lengths), dtype=self.factor.dtype),
        )
        M = jax.vmap(lambda theta: problem.image(self.build(theta)).ravel(), out_axes=1)(identity)
        root = 0 if problem.ridge is None else jnp.sqrt(problem.ridge)
        factors = whiten(jnp.concatenate([M, root * identity]))
        return factors.Z, jnp.asarray(factors.is_injective)

    @property
    def patience(self) -> int:
        """A limit far above the number of steps that conjugate gradients needs without rounding."""
        return 100 + 10 * len(self.lengths)

    def build(self, theta: Array) -> Array:
        return self.pattern.symmetrise(self.pattern.spread(theta / self.lengths, self.problem.shape))

    def coefficients(self, X: Array) -> Array:
        return self.pattern.sums(self.pattern.symmetrise(X)) / self.lengths

    def precondition(self, theta: Array) -> Array:
        if self.factor.ndim == 1:
            return theta / self.factor
        solved, W = lapack.solve_factored(self.factor, theta), self.whitening
        return solved if W is None else jnp.where(jnp.any(W != 0), W @ (adjoint(W) @ theta), solved)

    def approximate_inverse(self, gradient: Array, damping: Array) -> Array:
        return self.build(self.precondition(self.coefficients(gradient)))

    def invert(self, gradient: Array, scale: Array) -> Array:
        unit = binary_scale(gradient)
        limits = Limits(jnp.zeros_like(self.size), jnp.asarray(self.patience))
        theta, _ = self.minimise(jnp.zeros_like(self.problem.A), (gradient / unit, scale / unit), limits)
        return unit * self.build(theta)

    def minimise(
        self, target: Array, force: tuple[Array, Array] | None, limits: Limits
    ) -> tuple[Array, Progress]:
        """Minimise f − ⟨force, X⟩ by CGLS, with `target` for weights ∘ A, until only rounding is left.

        A force comes with the size of the terms that it is the sum of.
        The optimality is the backward error of Paige and Saunders (1982), and zero once it is rounding.
        """
        problem, size, eps = self.problem, self.size, epsilon(target)
        root = jnp.sqrt(jnp.zeros_like(size) if problem.ridge is None else problem.ridge)
        linear, push = (0, 0) if force is None else (self.coefficients(force[0]), force[1])
        faithful = problem.weights is None and self.factor.ndim == 2  # the preconditioner is the Gram matrix

        def inspect(theta: Array, residual: Array) -> tuple[Array, Array, Array]:
            """Return the preconditioned descent, its slope, and the error."""
            descent = self.coefficients(problem.pull(problem.weigh(residual))) - root**2 * theta + linear
            scaled = self.precondition(descent)
            slope, misfit = inner(descent, scaled), norm((residual, root * theta))
            scale = size * misfit + push
            error = divide(norm(descent), scale)
            if force is None:
                error = jnp.minimum(error, divide(misfit, norm(target) + size * norm(theta)))
            # A slope within rounding may point along a null direction, where a line search would run away.
            done = (error <= 2 * eps) | (slope <= 2 * eps * scale * norm(scaled))
            return scaled, slope, jnp.where(done, 0, error)

        def advance(state: Any, steps: Array) -> tuple[Any, Progress]:
            theta, residual, direction, _, slope = state
            image = problem.weigh(problem.fit(self.build(direction)))
            length = divide(slope, norm((image, root * direction)) ** 2)
            theta, residual = theta + length * direction, residual - length * image
            scaled, next_slope, error = inspect(theta, residual)
            direction = scaled + divide(next_slope, slope) * direction
            return (theta, residual, direction, scaled, next_slope), Progress(steps + 1, error)

        zero = jnp.zeros(len(self.lengths), target.dtype)
        scaled, first_slope, error = inspect(zero, target)
        state = zero, target, scaled, scaled, first_slope
        (theta, _, _, scaled, _), progress = iterate(advance, state, Progress(0, error), limits)
        return theta + scaled if faithful else theta, progress
