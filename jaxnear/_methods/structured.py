"""Toeplitz, Hankel and circulant matrices: least squares in the few unknowns that they have.

The Gram matrix of those unknowns is a two-dimensional convolution of BᴴB and CCᴴ, so an FFT forms it.
It squares the conditioning and may be singular. Its shifted Cholesky factor therefore serves only as a
preconditioner for CGLS, which works with true residuals and usually ends after one step.
"""

import math
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxnear._core.implicit import nan_unless
from jaxnear._core.loop import Limits, Progress, iterate
from jaxnear._core.node import static
from jaxnear._core.numerics import binary_scale, divide, epsilon, inner, largest, norm, positive, square
from jaxnear._linalg import lapack
from jaxnear._linalg.pattern import Pattern
from jaxnear._linalg.products import add_diagonal, adjoint, column_norms, stored_adjoint
from jaxnear._methods.problem import Outcome, Problem, Request
from jaxnear._methods.tangent import Affine
from jaxnear._sets.entries import Entries


def structured(problem: Problem, request: Request) -> Outcome:
    frozen = problem.frozen()
    (block,) = frozen.blocks
    assert isinstance(block, Entries)
    pattern = block.pattern
    lengths = jnp.sqrt(pattern.sizes(frozen.shape).astype(frozen.A.real.dtype))
    system = _Structured(frozen, pattern, lengths, *_factorise(frozen, pattern, lengths))
    direct = frozen.weights is None and system.factor.ndim == 2
    limits = request.limits
    if direct:
        limits = Limits(jnp.zeros_like(limits.tol), jnp.where(limits.max_steps > 0, system.patience, 0))
    theta, progress = system.minimise(frozen.weigh(frozen.A), None, limits._replace(tol=0 * limits.tol))
    if direct:  # `tol` does not apply, so a failure must exceed any
        progress = Progress(
            0 * progress.steps, jnp.where(progress.optimality == 0, 0, jnp.inf * (1 + limits.tol))
        )
    return system.outcome(system.build(theta))._replace(progress=progress)


def _factorise(problem: Problem, pattern: Pattern, lengths: Array) -> tuple[Array, Array]:
    """Return a Cholesky factor of the Gram matrix, or its diagonal, and an estimate of the map's norm."""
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
        return positive(sums / lengths**2 + ridge), jnp.sqrt(size)

    left, right = (
        jnp.eye(n, dtype=dtype) if M is None else stored_adjoint(M) @ M for M, n in ((B, p), (C, q))
    )
    gram = _convolve(left, right[:: pattern.slope, :: pattern.slope])
    for symmetry in sorted(pattern.symmetries):
        mirrored = gram[:: pattern.slope, :: pattern.slope]
        gram = (gram + (mirrored.conj() if symmetry.conjugate else mirrored)) / 2
    gram = pattern.fold(pattern.fold(gram).T).T * jnp.outer(mean_weight / lengths, 1 / lengths)
    size = positive(jnp.maximum(size, largest(jnp.sum(jnp.abs(gram), axis=0))))
    shifted = add_diagonal(gram, ridge + max((8 + math.sqrt(len(gram))) * epsilon(gram), 1e-10) * size)
    return lapack.cholesky(adjoint(shifted)), jnp.sqrt(size)  # the same matrix, in the layout of LAPACK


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

    @property
    def patience(self) -> int:
        """A limit far above the number of steps that conjugate gradients needs without rounding."""
        return 100 + 10 * len(self.lengths)

    def build(self, theta: Array) -> Array:
        return self.pattern.symmetrise(self.pattern.spread(theta / self.lengths, self.problem.shape))

    def coefficients(self, X: Array) -> Array:
        return self.pattern.sums(self.pattern.symmetrise(X)) / self.lengths

    def precondition(self, theta: Array) -> Array:
        return lapack.solve_factored(self.factor, theta) if self.factor.ndim == 2 else theta / self.factor

    def invert(self, gradient: Array) -> Array:
        unit = binary_scale(gradient)
        limits = Limits(jnp.zeros_like(self.size), jnp.asarray(self.patience))
        theta, progress = self.minimise(jnp.zeros_like(self.problem.A), gradient / unit, limits)
        E = self.build(theta)
        # A gradient along a direction that f ignores has no answer, and sends θ off along that direction.
        defect = norm(self.coefficients(self.problem.hessian(E) - gradient / unit))
        bounded = self.size**2 * norm(theta) * (16 * epsilon(E)) ** 2 <= norm(gradient / unit)
        solved = (progress.optimality == 0) & bounded & (defect <= epsilon(E) ** 0.25 * norm(gradient / unit))
        return nan_unless(solved, unit * E)

    def minimise(self, target: Array, force: Array | None, limits: Limits) -> tuple[Array, Progress]:
        """Minimise f − ⟨force, X⟩ by CGLS, with `target` for weights ∘ A, until only rounding is left.

        The optimality is the backward error of Paige and Saunders (1982), and zero once it is rounding.
        """
        problem, size, eps = self.problem, self.size, epsilon(target)
        root = jnp.sqrt(jnp.zeros_like(size) if problem.ridge is None else problem.ridge)
        linear, push = (0, 0) if force is None else (self.coefficients(force), norm(force))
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
            if faithful:  # a correction this small is accurate enough to be added unchecked
                error = jnp.where(next_slope <= eps / 100 * first_slope, 0, error)
            direction = scaled + divide(next_slope, slope) * direction
            return (theta, residual, direction, scaled, next_slope), Progress(steps + 1, error)

        zero = jnp.zeros(len(self.lengths), target.dtype)
        scaled, first_slope, error = inspect(zero, target)
        state = zero, target, scaled, scaled, first_slope
        (theta, _, _, scaled, _), progress = iterate(advance, state, Progress(0, error), limits)
        return theta + scaled if faithful else theta, progress
