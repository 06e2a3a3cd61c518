"""Toeplitz, Hankel and circulant matrices: least squares in the few unknowns that they have.

The Gram matrix of those unknowns is a two-dimensional convolution of BᴴB and CCᴴ, so an FFT forms it.
It squares the conditioning and may be singular. Its shifted Cholesky factor therefore serves only as a
preconditioner for CGLS, which works with true residuals and usually ends after one step.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxnear._compat.kernels import row_major, stored_adjoint
from jaxnear._driver.method import Outcome, Request
from jaxnear._jax.groups import in_groups
from jaxnear._jax.loop import Limits, Progress, iterate
from jaxnear._jax.node import static
from jaxnear._jax.numerics import binary_scale, divide, epsilon, inner, largest, norm, positive, square
from jaxnear._linalg import lapack
from jaxnear._linalg.definite import generous_steps
from jaxnear._linalg.pattern import Pattern
from jaxnear._linalg.products import add_diagonal, adjoint, column_norms, diagonal
from jaxnear._linalg.spectral import EIGENVALUE_ERROR
from jaxnear._linalg.svd import whiten
from jaxnear._problem.preconditioner import Preconditioner
from jaxnear._problem.problem import Problem
from jaxnear._solvers.direct.closed_form import Refining
from jaxnear._solvers.direct.derivative import Affine
from jaxnear._verifier.verdict import Verdict

_CLEAR_OF_SHIFT = 300  # the least pivot² / shift for full rank: a pivot² can far exceed the least eigenvalue
_MOST_DENSE_ENTRIES = 2**20  # of the map from the unknowns to the fit. Its QR then takes tens of milliseconds
_GRAM_PER_INPUT, _SMALL_GRAM = 16, 512**2  # a Gram matrix beyond both would dwarf the input: X is very oblong
_LEAST_SHIFT = 1e-10  # a smaller one lets rounding move X far along the null space
_FAST_FACTORS = (2, 3, 5)  # times a power of two, the sizes at which an FFT is quick


class StructuredFit(Refining):
    def __init__(self, problem: Problem, request: Request) -> None:
        super().__init__(problem, request)
        problem, limits = self.problem, request.limits
        ((pattern,),), (block,) = problem.forms, problem.blocks
        lengths = jnp.sqrt(pattern.sizes(problem.shape).astype(problem.A.real.dtype))
        system = _Structured(problem, pattern, lengths, *_factorise(problem, pattern, lengths)).sharpened()
        is_direct = problem.weights is None and system.factor.ndim == 2
        if is_direct:
            limits = Limits(limits.tol, jnp.where(limits.max_steps > 0, system.patience, 0))
        theta, progress = system.minimise(problem.weigh(problem.A), None, limits._replace(tol=0 * limits.tol))
        self.system, self.first, self.progress = system, system.build(theta), None if is_direct else progress
        self.preconditioner = Preconditioner(system.approximate_inverse, system.resolved, block)

    @property
    def has_full_rank(self) -> Array | bool:
        """Without a QR only the Gram matrix shows the rank, too cautiously for weights or one side."""
        is_unknown = self.system.whitening is None and (self.progress is not None or self.problem.sides < 2)
        return is_unknown or super().has_full_rank

    def system_at(self, details: None) -> Affine:
        return self.system

    def conclude(self, state: Any, details: None, verdict: Verdict) -> Outcome:
        system = self.conditions(None, self.is_doubtful)
        return self.outcome(system=system, root=self.system.root(verdict), progress=self.progress)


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
    if (p + q) ** 2 > max(_GRAM_PER_INPUT * given, _SMALL_GRAM):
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
    shift = max((EIGENVALUE_ERROR + math.sqrt(len(gram))) * epsilon(gram), _LEAST_SHIFT) * size
    factor = lapack.cholesky(adjoint(add_diagonal(gram, ridge + shift)))  # adjoint: in the layout of LAPACK
    definite = jnp.min(diagonal(factor).real) ** 2 > _CLEAR_OF_SHIFT * shift
    return factor, jnp.sqrt(size), definite & (problem.weights is None)


def _convolve(left: Array, right: Array) -> Array:
    """Return the full convolution of two square matrices.

    `jax.scipy.signal.fftconvolve` transforms at the exact size, which is slow when that has a large prime
    factor.
    """
    size = len(left) + len(right) - 1
    padded = min(k << max(math.ceil(math.log2(size / k)), 0) for k in _FAST_FACTORS)
    forward, backward = (
        (jnp.fft.fft2, jnp.fft.ifft2) if jnp.iscomplexobj(left) else (jnp.fft.rfft2, jnp.fft.irfft2)
    )
    shape = (padded, padded)
    full = backward(forward(left, shape) * forward(right, shape), shape)
    return row_major(full)[:size, :size]


class _Structured(Affine):
    """The unknowns θ are coefficients in an orthonormal basis of the matrices with this pattern."""

    pattern: Pattern = static()
    lengths: Array
    factor: Array
    size: Array
    resolved: Array  # the preconditioner is close to the Hessian's inverse
    whitening: Array | None = None  # W, if W Wᴴ replaces the factor where it is nonzero

    def sharpened(self) -> "_Structured":
        """If the problem is small and not `resolved`, precondition by a QR of the map from θ to the fit."""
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
        return generous_steps(len(self.lengths))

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
        self, target: Array, linear_term: tuple[Array, Array] | None, limits: Limits
    ) -> tuple[Array, Progress]:
        """Minimise f − ⟨linear_term, X⟩ by CGLS, with `target` for weights ∘ A, until only rounding is left.

        `linear_term` is a pair: the matrix, and the size of its summands, which sets its rounding error.
        The optimality is the backward error of Paige and Saunders (1982), and zero once it is rounding.
        """
        problem, size, eps = self.problem, self.size, epsilon(target)
        root = jnp.sqrt(jnp.zeros_like(size) if problem.ridge is None else problem.ridge)
        linear, terms = (0, 0) if linear_term is None else (self.coefficients(linear_term[0]), linear_term[1])
        faithful = problem.weights is None and self.factor.ndim == 2  # the preconditioner is the Gram matrix

        def inspect(
            theta: Array, residual: Array, may_be_null: Array | bool = True
        ) -> tuple[Array, Array, Array]:
            """Return the preconditioned descent, its slope, and the error."""
            descent = self.coefficients(problem.adjoint(problem.weigh(residual))) - root**2 * theta + linear
            scaled = self.precondition(descent)
            slope, misfit = inner(descent, scaled), norm((residual, root * theta))
            scale = size * misfit + terms
            error = divide(norm(descent), scale)
            if linear_term is None:
                error = jnp.minimum(error, divide(misfit, norm(target) + size * norm(theta)))
            # A slope within rounding may point along a null direction, where a line search would run away.
            done = (error <= 2 * eps) | (may_be_null & (slope <= 2 * eps * scale * norm(scaled)))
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
        scaled, first_slope, error = inspect(zero, target, ~self.resolved)
        state = zero, target, scaled, scaled, first_slope
        (theta, _, _, scaled, _), progress = iterate(advance, state, Progress(0, error), limits)
        return theta + scaled if faithful else theta, progress
