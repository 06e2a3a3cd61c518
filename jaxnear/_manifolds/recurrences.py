"""Hankel and Toeplitz matrices of rank r: sequences h that obey a linear recurrence of order r.

The Fourier transform of such a sequence is a ratio of polynomials p/q, of degrees r − 1 and r (Zvonarev and
Golyandina 2022). That covers poles that repeat, and those at zero and infinity. Monomial coefficients are
ill-conditioned when poles cluster, so q is stored as its values at the nodes, and p in a basis that Arnoldi's
process makes orthonormal (Hokanson 2020). After each step the best p is solved for (variable projection).
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxnear._compat.kernels import row_major, unfolded
from jaxnear._jax.loop import when
from jaxnear._jax.mesh import alike
from jaxnear._jax.node import static
from jaxnear._jax.numerics import divide, epsilon, inner, largest, norm
from jaxnear._linalg import lapack
from jaxnear._linalg.definite import conjugate_gradients
from jaxnear._linalg.krylov import leading_eigenpairs
from jaxnear._linalg.pattern import Pattern, Shape
from jaxnear._linalg.probing import probes
from jaxnear._linalg.products import adjoint
from jaxnear._linalg.steihaug import Quadratic
from jaxnear._linalg.svd import thin_svd
from jaxnear._manifolds.factors import is_truncation, mixture
from jaxnear._manifolds.interface import Manifold, Model, RankStage, Seeds, Warm, at_least_rounding, spread
from jaxnear._problem.problem import Problem

_SPARE = 6  # directions beyond the rank that the starts choose from: three sinusoids
_MULTIPLIER_STEPS = 60  # of CG. A square X needs about 20. A thin one needs many, and is seldom certified


class Ratio(NamedTuple):
    """p/q at the nodes is `basis` times `numerator`. The q nearby are q·(`one` + `others` times a step)."""

    q: Array
    basis: Array
    numerator: Array
    one: Array  # 1 projected onto {polynomial / q}, so that q·one is a polynomial despite rounding
    others: Array


class Recurrences(Manifold):
    """f is ½‖weights ∘ (h − target)‖² and a constant. A step is one for p, followed by one for q."""

    target: Array
    weights: Array
    pattern: Pattern = static()
    shape: Shape = static()
    rank: int = static()

    starts = 8  # a step is cheap, and each peak in the noise's spectrum gives a local minimum

    @classmethod
    def of(cls, problem: Problem) -> "Recurrences":
        (rank, _), (pattern,) = problem.forms
        squares = jnp.ones_like(problem.A.real) if problem.weights is None else problem.weights**2
        totals = pattern.sums(squares if problem.ridge is None else squares + problem.ridge)
        return cls(
            divide(pattern.sums(squares * problem.A), totals), jnp.sqrt(totals), pattern, problem.shape, rank
        )

    @property
    def data(self) -> Array:
        return norm(self.weights * self.target)

    def contrast(self) -> Array:
        return spread(self.weights**2 / self.pattern.sizes(self.shape))

    def _nodes(self) -> Array:
        count = len(self.target)
        halves = unfolded(2 * jnp.arange(count, dtype=self.weights.dtype) + 1)
        return jnp.exp(-1j * (math.pi / count) * jnp.where(halves > count, halves - 2 * count, halves))

    def _twist(self) -> Array:
        """Return e^((1 + iπ) k/n), which moves the DFT's nodes away from where poles are common.

        It rotates them by half their spacing, and scales them off the unit circle.
        """
        count = len(self.target)
        return jnp.exp((1 + 1j * math.pi) / count * unfolded(jnp.arange(count, dtype=self.weights.dtype)))

    def _sequences(self, values: Array) -> Array:
        """Return the sequence for each column of values at the nodes."""
        return self._own(self._twist()[:, None] * jnp.fft.ifft(row_major(values), axis=0, norm="ortho"))

    def _own(self, M: Array) -> Array:
        """For real data the nodes and values come in conjugate pairs, so their sums are real."""
        return M if jnp.iscomplexobj(self.target) else M.real

    def seeds(self, warm: Warm | None, stage: RankStage | None) -> Seeds:
        """Return the leading singular values and vectors of the squarest Hankel matrix of the sequence."""
        h = self.target
        if warm is not None:
            h = jnp.where(warm.usable, self.pattern.sums(warm.X) / self.pattern.sizes(self.shape), h)
        count, spectrum = len(h), jnp.fft.fft(h)[:, None]
        rows = count // 2 + 1

        def correlate(M: Array, length: int) -> Array:
            """Multiply conj(M) by the Hankel matrix that has `length` rows."""
            transform = jnp.fft.fft(row_major(M), count, axis=0)
            return self._own(jnp.fft.ifft(spectrum * transform.conj(), axis=0)[:length])

        def gram(M: Array) -> Array:
            return correlate(correlate(M, count + 1 - rows), rows)

        values, vectors = leading_eigenpairs(gram, h[:rows], min(self.rank + _SPARE, rows))
        return Seeds(jnp.sqrt(jnp.abs(values)), vectors)

    def start(self, seeds: Seeds, index: Array) -> Ratio:
        """Find the recurrence that some singular vectors most nearly obey, as in ESPRIT."""
        values, vectors, *_ = seeds
        Z = vectors @ mixture(values, self.rank, index, vectors)
        shifts = jnp.concatenate([Z[1:], -Z[:-1]], axis=1)
        now, then = jnp.split(lapack.eigh(adjoint(shifts) @ shifts)[1][:, : self.rank], 2)
        nodes = self._nodes() * math.exp(-1 / len(self.target))
        q = jax.vmap(lambda x: lapack.determinant(now - x * then))(nodes)
        return self._fitted(jnp.where(jnp.all(jnp.abs(q) > 0), q, 1))

    def origin(self, point: Ratio) -> Array:
        return jnp.zeros_like(point.numerator, shape=2 * self.rank)

    def retract(self, point: Ratio, step: Array) -> Ratio:
        return self._fitted(point.q * (point.one + point.others @ step[self.rank :]))

    def _fitted(self, q: Array) -> Ratio:
        """Return the best ratio with this denominator."""
        q = q / largest(q)
        functions = self._arnoldi(jnp.min(jnp.abs(q)) / q)
        constant = self._own(jnp.sum(functions.conj(), axis=0))
        complement = lapack.qr(jnp.pad(constant[:, None], ((0, 0), (0, self.rank))))[0][:, 1:]
        basis = functions[:, : self.rank]
        columns = self.weights[:, None] * self._sequences(basis)
        Q, R = _damped_qr(columns, jnp.zeros_like(self.weights, shape=self.rank))
        numerator = lapack.invert_upper(R) @ (adjoint(Q) @ (self.weights * self.target))
        return Ratio(q, basis, numerator, functions @ constant, functions @ complement)

    def _arnoldi(self, first: Array) -> Array:
        """Return orthonormal columns, of which the first k span `first` times polynomials of lower degree."""
        nodes = self._nodes()

        def extend(state: tuple[Array, Array], k: Array) -> tuple[tuple[Array, Array], None]:
            functions, column = state
            for _ in range(2):  # the second pass removes what cancellation leaves
                column -= functions @ self._own(column.conj() @ functions).conj()
            column /= norm(column)
            return alike((jnp.where(places == k, column[:, None], functions), nodes * column)), None

        places = jnp.arange(self.rank + 1)
        empty = jnp.zeros_like(first, shape=(len(first), self.rank + 1))
        return lax.scan(extend, alike((empty, first)), places)[0][0]

    def factors(self, point: Ratio, step: Array, problem: Problem) -> tuple[Array, None]:
        values = point.basis @ (point.numerator + step[: self.rank]) / (1 + point.others @ step[self.rank :])
        return self.pattern.spread(self._sequences(values[:, None])[:, 0], self.shape), None

    def model(self, point: Ratio) -> Model:
        rank, weights, values = self.rank, self.weights, point.basis @ point.numerator
        slopes = jnp.concatenate([point.basis, -values[:, None] * point.others], axis=1)
        sequences = self._sequences(slopes)
        h, jacobian = sequences[:, :rank] @ point.numerator, weights[:, None] * sequences
        misfit = weights * (h - self.target)
        residual = norm(misfit)
        # The second derivative of a ratio is −(slope·step)(others·step), twice.
        pulled = jnp.fft.ifft(self._twist() * (weights * misfit).conj(), norm="ortho")
        bend = jnp.pad(self._own(-(slopes.T * pulled) @ point.others), ((0, 0), (rank, 0)))
        bend += bend.T

        def hessian(step: Array) -> Array:
            return adjoint(jacobian) @ (jacobian @ step) + (bend @ step).conj()

        # A pole of zero amplitude makes the Jacobian rank deficient, so damp q's step by the noise level.
        size = at_least_rounding(norm(weights * h), self.data)
        noise = residual / len(h) ** 0.5 + epsilon(h) ** 0.5 * size
        R = _damped_qr(jacobian, jnp.where(jnp.arange(2 * rank) < rank, 0, noise))[1]
        inverse = lapack.invert_upper(R)
        return Model(
            residual,
            adjoint(jacobian) @ misfit,
            Quadratic(hessian, lambda g: inverse @ (adjoint(inverse) @ g), lambda step: step),
            lambda noise: adjoint(R) @ noise,
            size,
            divide(norm(h) * norm(weights) / len(h) ** 0.5, self.data + residual),
            lambda gap: self._is_global(h, weights * misfit, gap),
        )

    def _is_global(self, h: Array, gradient: Array, gap: Array) -> Array:
        """Look for an S in the normal space of the rank-r matrices with pattern.sums(S) = gradient.

        Then the proof in `factors.py` applies. The equation is solved only up to a scaled residual e, which
        is absorbed by lowering μ by δ = ‖e‖²/gap, since ⟨e, d⟩ ≥ −½gap − ½δ‖d‖² for every step d.
        """
        pattern, shape = self.pattern, self.shape
        sizes = pattern.sizes(shape).astype(self.weights.dtype)
        convexity = jnp.min(self.weights**2 / sizes)

        def test() -> Array:
            X = pattern.spread(h, shape)
            Q = lapack.qr(X @ probes(X[0], min(self.rank + _SPARE, *shape)).T)[0]
            U, s, V = (M[..., : self.rank] for M in thin_svd(adjoint(Q) @ X))
            U, roots = Q @ U, jnp.sqrt(sizes)

            def normal(multipliers: Array) -> Array:
                S = pattern.spread(multipliers / roots, shape)
                S -= U @ (adjoint(U) @ S)
                return S - (S @ V) @ adjoint(V)

            def operator(multipliers: Array) -> Array:
                return pattern.sums(normal(multipliers)) / roots + accuracy * multipliers

            accuracy = epsilon(h) ** 0.5
            S = normal(
                conjugate_gradients(operator, gradient / roots, lambda r: r, accuracy, _MULTIPLIER_STEPS)[0]
            )
            left = (gradient - pattern.sums(S)) / roots
            return is_truncation(S, s, convexity - divide(inner(left, left), gap), gap)

        return when(convexity > 0, test, jnp.asarray(False))


def _damped_qr(M: Array, damping: Array) -> tuple[Array, Array]:
    """Factorise M on top of a diagonal, which keeps R invertible. Return Q's rows for M, and R."""
    lengths = jnp.sqrt(jnp.sum(jnp.abs(M) ** 2, axis=0))
    damping += epsilon(M) * lengths + (largest(lengths) == 0)
    Q, R = lapack.qr(jnp.concatenate([M, damping * jnp.eye(len(damping), dtype=M.dtype)]))
    return Q[: len(M)], R
