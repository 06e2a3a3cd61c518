"""Matrices of low rank, as products of thin factors (Burer and Monteiro 2003).

Factors are kept with orthogonal columns, so that the diagonal of the Gauss-Newton Hessian is a good
preconditioner however graded the singular values are. The row norms of f's gradient are added to that
diagonal, since the gradient's term is all that remains of the Hessian as a column tends to zero.

Both certificates of global optimality have one proof. If f is μ-strongly convex, and S is the gradient of the
Lagrangian at Y, then every feasible Z has

    f(Z) − f(Y) ≥ ⟨S, Z − Y⟩ + ½μ‖Z − Y‖² = ½μ (‖Z − T‖² − ‖Y − T‖²),  where T = Y − S/μ.

So Y is a global minimiser if it is a best approximation of T of the given rank (semidefinite, for `Gram`).
With μ = 0 the condition is that Y solves the convex problem without the rank constraint.
"""

import jax.numpy as jnp
from jax import Array

from jaxnear._compat.kernels import adjoint_times_thin, outer_thin, sums_along, times_thin
from jaxnear._jax.loop import when
from jaxnear._jax.node import static
from jaxnear._jax.numerics import divide, epsilon, norm, positive, square
from jaxnear._linalg import lapack
from jaxnear._linalg.krylov import leading_eigenpairs
from jaxnear._linalg.probing import probes
from jaxnear._linalg.products import add_diagonal, adjoint, column_norms, set_diagonal
from jaxnear._linalg.steihaug import Quadratic
from jaxnear._linalg.svd import thin_svd
from jaxnear._manifolds.frame import Frame, Framed, Freedom
from jaxnear._manifolds.interface import Model, RankStage, Seeds, Warm, at_least_rounding, floored
from jaxnear._manifolds.terms import apply
from jaxnear._problem.problem import Problem
from jaxnear._sets import forms

_SPARE = 4  # directions beyond the rank that the starts choose from
_PENALTY = 0.2  # start k has the penalty σ_rank·thisᵏ, which is below σ_rank so that no column vanishes
_CLEAR = 2  # a seed joins a stage if its σ is this many times the least seed's, which stands for the noise,
_ALIKE = 0.7  # or if its σ is at least this fraction of the largest that has not yet joined


class _Factored(Framed):
    rank: int = static()
    is_staged: bool = static()

    starts = 4

    def start(self, seeds: Seeds, index: Array) -> Array:
        """The seeds are leading singular values, and the factors that have them."""
        factors = seeds.vectors @ mixture(seeds.values, self.rank, index, seeds.vectors)
        return self._normalised(jnp.where(jnp.arange(self.rank) < seeds.active, factors, 0))

    def penalty(self, seeds: Seeds, index: Array) -> Array | None:
        """Starts k ≥ 1 use continuation in a nuclear-norm penalty, whose first weight falls with k."""
        if not self.is_staged:
            return None
        return (index > 0) * seeds.values[self.rank - 1] * _PENALTY ** index.astype(seeds.values.dtype)

    def _staged(self, values: Array, factors: Array, warm: Warm | None, stage: RankStage | None) -> Seeds:
        """Raise the rank in stages (Uschmajew and Vandereycken 2015).

        With entries missing, the sampling error of a large singular component exceeds the small components. A
        column that is initialised from that error tends to diverge in the unobserved entries.
        """
        if stage is None or not self.is_staged:
            return Seeds(values, factors, self.rank)
        strongest = jnp.max(jnp.where(jnp.arange(len(values)) >= stage.active, values, 0))
        joins = values[: self.rank] >= jnp.minimum(_CLEAR * values[-1], _ALIKE * strongest)
        active = jnp.maximum(jnp.sum(joins, dtype=jnp.int32), stage.active + 1)
        active = active if warm is None else jnp.where(warm.usable, self.rank, active)
        return Seeds(values, factors, active, active >= self.rank)

    def retract(self, point: Array, step: Array) -> Array:
        return self._normalised(point + step)

    def _normalised(self, factors: Array) -> Array:
        raise NotImplementedError


class Factors(_Factored):
    """Y = U Vᴴ with Uᴴ U = Vᴴ V diagonal. A point is U on top of V."""

    @classmethod
    def of(cls, problem: Problem) -> "Factors":
        frame = Frame.of(problem, Freedom.ANY)
        return cls(frame, min(problem.forms[0].rank, *frame.shape), problem.weights is not None)

    def _seen(self) -> Array:
        return jnp.concatenate([self.frame.seen(1), self.frame.seen(0)])[:, None]

    def _split(self, point: Array) -> tuple[Array, Array]:
        return point[: self.frame.shape[0]], point[self.frame.shape[0] :]

    def seeds(self, warm: Warm | None, stage: RankStage | None) -> Seeds:
        Y = self.frame.guess(warm, self._split(stage.point) if stage and self.is_staged else None)
        count = min(self.rank + _SPARE, *Y.shape)
        V = leading_eigenpairs(lambda M: adjoint_times_thin(Y, times_thin(Y, M)), Y[0], count)[1]
        U, s, W = thin_svd(Y @ V)
        return self._staged(s, jnp.concatenate([U, V @ W]) * jnp.sqrt(s), warm, stage)

    def _normalised(self, factors: Array) -> Array:
        (P, R), (Q, S) = map(lapack.qr, self._split(factors))
        U, s, V = thin_svd(R @ adjoint(S))
        return jnp.concatenate([P @ U, Q @ V]) * jnp.sqrt(s) * self._seen()

    def tangent(self, point: Array, step: Array) -> Array:
        """Remove the steps (U K, −V Kᴴ)."""
        (U, V), (dU, dV) = self._split(point), self._split(step)
        s = column_norms(U) ** 2
        K = divide(adjoint(U) @ dU - adjoint(dV) @ V, _pair_sums(s))
        return jnp.concatenate([dU - U @ K, dV + V @ adjoint(K)])

    def factors(self, point: Array, step: Array, problem: Problem) -> tuple[Array, Array]:
        return self.frame.to_x(*self._split(point + step))

    def model(self, point: Array) -> Model:
        frame, (U, V) = self.frame, self._split(point)
        residual, S = frame.evaluate(U, V)
        assert frame.diagonal is not None

        def by_gradient(U: Array, V: Array) -> Array:
            return jnp.concatenate([times_thin(S, V), adjoint_times_thin(S, U)])

        def hessian(step: Array) -> Array:
            return jnp.concatenate(frame.response(U, V, *self._split(step))) + by_gradient(*self._split(step))

        def is_global(gap: Array) -> Array:
            return is_truncation(S, s, frame.convexity(), gap)

        s = column_norms(U) ** 2
        gains = jnp.concatenate(
            [times_thin(frame.diagonal, square(V)), adjoint_times_thin(frame.diagonal, square(U))]
        )
        gains += jnp.concatenate([_row_norms(S), jnp.sqrt(sums_along(square(S), 0)[0])])[:, None]
        scales = floored(gains)
        return Model(
            residual,
            self.tangent(point, by_gradient(U, V)),
            Quadratic(hessian, lambda g: g / scales, lambda step: self.tangent(point, step)),
            lambda noise: jnp.sqrt(scales) * noise * self._seen(),
            at_least_rounding(norm(jnp.sqrt(scales) * point), frame.data),
            divide(norm(s), frame.data + residual),
            is_global,
            _clearance(gains),
        )


class Gram(_Factored):
    """Y = U Uᴴ with Uᴴ U diagonal. A fixed diagonal puts each row of U on a sphere, and a trace all of U."""

    has_diagonal: bool = static()
    length: Array | None  # the squared radius of those spheres

    @classmethod
    def of(cls, problem: Problem) -> "Gram":
        has_diagonal, length = isinstance(problem.forms[-1], forms.FixedDiagonal), _squared_radius(problem)
        freedom = Freedom.CONGRUENCE if length is None else Freedom.TWIN_DIAGONALS
        frame = Frame.of(problem, freedom, has_diagonal)
        is_staged = length is None and problem.weights is not None
        return cls(frame, problem.forms[0].rank, is_staged, has_diagonal, length)

    def _sum(self, M: Array) -> Array:
        """Sum over each sphere."""
        return jnp.sum(M.real, axis=1 if self.has_diagonal else None, keepdims=True)

    def _moving(self, M: Array) -> Array:
        """Zero the rows that do not affect f, unless a trace constraint couples them to the others."""
        if self.frame.diagonal is None or (self.length is not None and not self.has_diagonal):
            return M
        return M * self.frame.seen(1)[:, None]

    def _normal(self, U: Array) -> Array:
        return apply(self.frame.left.matrix, apply(self.frame.left.matrix, U))

    def _onto_spheres(self, U: Array, length: Array | None) -> Array:
        return U if length is None else U * jnp.sqrt(divide(length, self._sum(U.conj() * self._normal(U))))

    def seeds(self, warm: Warm | None, stage: RankStage | None) -> Seeds:
        Y = self.frame.guess(warm, (stage.point, stage.point) if stage and self.is_staged else None)
        if self.has_diagonal and self.length is not None:
            Y = set_diagonal(Y, self.length / self._normal(jnp.ones((len(Y), 1), Y.real.dtype)))
        values, V = leading_eigenpairs(lambda M: times_thin(Y, M), Y[0], min(self.rank + _SPARE, len(Y)))
        values = jnp.maximum(values, 0)
        U = V * jnp.sqrt(values)
        if self.length is not None:  # a row of zeros has no nearest point on a sphere
            U += epsilon(U) * probes(U, 1)[0] * jnp.max(positive(jnp.sqrt(values)))
        return self._staged(values, U, warm, stage)

    def _normalised(self, factors: Array) -> Array:
        U = self._moving(factors) if self.length is None else self._onto_spheres(factors, self.length)
        return U @ lapack.eigh(adjoint(U) @ self._moving(U))[1]

    def tangent(self, point: Array, step: Array) -> Array:
        """Remove the steps U K with a skew K, and those that leave the spheres."""
        point, step = self._moving(point), self._moving(step)
        turn = adjoint(point) @ step
        step -= point @ divide(turn - adjoint(turn), _pair_sums(column_norms(point) ** 2))
        if self.length is None:
            return step
        normal = self._normal(point)
        outward = divide(self._sum(normal.conj() * step), self._sum(square(normal)))
        return (step - outward * normal) * (self.length > 0)  # a trace of zero leaves one point

    def factors(self, point: Array, step: Array, problem: Problem) -> tuple[Array, Array]:
        U = apply(self.frame.left.matrix, self._onto_spheres(point + step, _squared_radius(problem)))
        return U, U

    def model(self, point: Array) -> Model:
        frame, U = self.frame, point
        residual, S = frame.evaluate(U, U)
        SU, s, normal, multipliers = times_thin(S, U), column_norms(U) ** 2, None, None
        if self.length is not None:
            normal = self._normal(U)
            share = divide(self._sum(U.conj() * SU), self._sum(U.conj() * normal))
            SU, multipliers = SU - share * normal, self._normal(share + jnp.zeros((len(U), 1), s.dtype))
        gains = s if frame.diagonal is None else times_thin(frame.diagonal, square(U))
        gains += _row_norms(S)[:, None] + (0 if multipliers is None else jnp.abs(multipliers))
        scales = 2 * floored(gains)

        def hessian(step: Array) -> Array:
            image, mirror_image = frame.response(U, U, step, step)
            image = 2 * image if frame.is_entrywise else image + mirror_image
            return image + 2 * (times_thin(S, step) - (0 if multipliers is None else multipliers * step))

        def precondition(gradient: Array) -> Array:
            step = gradient / scales
            if normal is None:
                return step
            outward = divide(self._sum(normal.conj() * step), self._sum(square(normal) / scales))
            return step - outward * normal / scales

        def is_global(gap: Array) -> Array:
            seen = frame.seen(1)[:, None]  # in the other rows f has no curvature, so μ = 0 there
            V = U * seen
            least = jnp.maximum(lapack.eigh(adjoint(V) @ V)[0][0], 0)
            slack = seen * frame.convexity(self.has_diagonal) * least + gap / (jnp.sum(s) + frame.data)
            # The Lagrangian's gradient is zero on V's range. Adding V Vᴴ raises only those eigenvalues,
            # whose computed signs are noise.
            shift = slack - (0 if multipliers is None else multipliers)
            proven = lapack.is_definite(add_diagonal(S + outer_thin(V, V), shift))
            return proven if self.length is None else proven | (self.length == 0)

        return Model(
            residual,
            self.tangent(U, 2 * SU),
            Quadratic(hessian, precondition, lambda step: self.tangent(U, step)),
            lambda noise: jnp.sqrt(scales) * noise,
            at_least_rounding(norm(jnp.sqrt(scales) * U), frame.data),
            divide(norm(s), frame.data + residual) if self.length is None else 0.0,
            is_global,
            _clearance(gains),
        )


def mixture(values: Array, rank: int, index: Array, like: Array) -> Array:
    """Return `rank` orthonormal combinations of some directions, which favour those with large `values`.

    Index 0 takes the first ones. Each other index takes pseudorandom combinations of its own.
    """
    first = jnp.zeros_like(like, shape=(len(values), rank)) + jnp.eye(len(values), rank, dtype=like.dtype)
    mixed = lapack.qr(floored(values)[:, None] * probes(first, 1, index.astype(values.dtype))[0])[0]
    return jnp.where(index == 0, first, mixed)


def is_truncation(S: Array, values: Array, convexity: Array | float, gap: Array) -> Array:
    """Return whether Y, which has these singular values σ, is the truncated SVD of Y − S/μ, up to `gap`.

    S is normal to the manifold at Y and μ is `convexity`. The test is μ > 0 and ‖S‖₂ < μ·min σ + gap/(2 Σ σ).
    """
    limit = convexity * jnp.min(values) + divide(gap, 2 * jnp.sum(values))

    def test() -> Array:
        gram = adjoint(S) @ S if len(S) >= len(S.T) else S @ adjoint(S)
        return lapack.is_definite(add_diagonal(-gram, limit**2))

    return when(jnp.asarray(convexity) > 0, test, jnp.asarray(False))


def _clearance(gains: Array) -> Array:
    """Return the least column mean of the preconditioner's diagonal over the largest.

    It is zero if a column and f's gradient both vanish. The rank then drops, and the set is not smooth there.
    """
    columns = jnp.mean(gains, axis=0)
    return divide(jnp.min(columns), jnp.max(columns))


def _row_norms(M: Array) -> Array:
    """`column_norms` of the transpose takes nearly twice as long."""
    return jnp.sqrt(jnp.sum(square(M), axis=1))


def _pair_sums(s: Array) -> Array:
    """Return sᵢ + sⱼ, or 0 where that is ≤ ε·max s, since two such columns need not be orthogonal."""
    sums = s[:, None] + s
    return jnp.where(sums > epsilon(s) * jnp.max(s), sums, 0)


def _squared_radius(problem: Problem) -> Array | None:
    match problem.forms[-1]:
        case forms.FixedDiagonal(value) | forms.Eigenvalues(_, _, value):
            return value
    return None
