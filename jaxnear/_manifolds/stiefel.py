"""Matrices with orthonormal columns or rows (Edelman, Arias and Smith 1998)."""

import jax.numpy as jnp
from jax import Array

from jaxnear._jax.node import static
from jaxnear._jax.numerics import norm
from jaxnear._linalg import lapack
from jaxnear._linalg.probing import probes
from jaxnear._linalg.products import add_diagonal, adjoint, column_norms, hermitian_part, sandwich
from jaxnear._linalg.spectral import polar_factor
from jaxnear._linalg.steihaug import Quadratic
from jaxnear._linalg.svd import thin_svd
from jaxnear._manifolds.frame import Frame, Framed, Freedom
from jaxnear._manifolds.interface import Model, RankStage, Seeds, Warm, floored
from jaxnear._problem.problem import Problem


class Stiefel(Framed):
    """A point is Q in X = scale·left Q rightᴴ. If X is wide, the problem is transposed first."""

    scale: Array
    proper: bool = static()
    is_wide: bool = static()

    starts = 8  # small problems, with many minima

    @classmethod
    def of(cls, problem: Problem) -> "Stiefel":
        scale, proper = problem.forms[0]
        if is_wide := problem.shape[0] < problem.shape[1]:
            A, B, C, weights = (
                None if M is None else M.T for M in (problem.A, problem.C, problem.B, problem.weights)
            )
            problem = problem._replace(A=A, B=B, C=C, weights=weights)
        return cls(Frame.of(problem, Freedom.UNITARY), scale, proper, is_wide)

    @property
    def is_whole(self) -> Array:
        """An entry that does not affect f is still coupled to the others by Qᴴ Q = I."""
        return jnp.asarray(True)

    def seeds(self, warm: Warm | None, stage: RankStage | None) -> Seeds:
        """Return two matrices whose polar factors are starts: the least-squares guess, and −∇f(0)."""
        if warm is not None and self.is_wide:
            warm = warm._replace(X=warm.X.T)
        return Seeds(self.frame.guess(warm), self.frame.pull())

    def start(self, seeds: Seeds, index: Array) -> Array:
        """Starts come in pairs that differ by a reflection, since O(n) has two components, det = ±1.

        If `proper`, two signs are flipped in place of one, and the determinant is kept at 1.
        """
        guess, pull, *_ = seeds
        pair = index // 2
        noise = probes(guess, 1, pair.astype(guess.real.dtype))[0]
        U, s, V = thin_svd(jnp.where(pair == 0, guess, jnp.where(pair == 1, pull, noise)))
        signs = jnp.where((jnp.arange(len(s)) >= len(s) - 1 - self.proper) & (index % 2 == 1), -1, 1)
        if self.proper:
            sign = lapack.determinant(self._to_x((U * signs) @ adjoint(V)))
            signs *= jnp.where((jnp.arange(len(s)) == len(s) - 1) & (sign < 0), -1, 1)
        return (U * signs) @ adjoint(V)

    def tangent(self, point: Array, step: Array) -> Array:
        return step - point @ hermitian_part(adjoint(point) @ step)

    def retract(self, point: Array, step: Array) -> Array:
        U, _, V = thin_svd(point + step)
        return U @ adjoint(V)

    def _to_x(self, Q: Array) -> Array:
        right = self.frame.right.matrix
        return sandwich(self.frame.left.matrix, Q, None if right is None else adjoint(right))

    def factors(self, point: Array, step: Array, problem: Problem) -> tuple[Array, None]:
        X = self.scale * polar_factor(self._to_x(point + step), None)[0]
        return X.T if self.is_wide else X, None

    def model(self, point: Array) -> Model:
        frame, Q = self.frame, point
        (fit,), is_square, scale = frame.terms, len(Q) == len(Q.T), self.scale
        misfit = fit.misfit(scale * Q)
        G = scale * fit.gradient(misfit)
        multipliers = hermitian_part(adjoint(Q) @ G)

        def hessian(step: Array) -> Array:
            return scale**2 * fit.gradient(fit.weigh(fit.fit(step))) - step @ multipliers

        def is_global(gap: Array) -> Array:
            """A stationary Q is a global minimiser if the Lagrangian is convex.

            With multipliers Λ, that holds if diag(column minima of `bound`) ⪰ Λ. For a square Q, the
            constraint Q Qᴴ = I gives a second test, with row minima and Q Λ Qᴴ.
            """
            bound, slack = scale**2 * frame.bound(), gap / (2 * len(Q.T))
            proven = lapack.is_definite(add_diagonal(-multipliers, jnp.min(bound, axis=0) + slack))
            if is_square:
                turned = Q @ multipliers @ adjoint(Q)
                proven |= lapack.is_definite(add_diagonal(-turned, jnp.min(bound, axis=1) + slack))
            return proven

        assert frame.diagonal is not None
        scales = floored(scale**2 * frame.diagonal + column_norms(multipliers))
        return Model(
            norm(misfit),
            self.tangent(Q, G - Q @ multipliers),
            Quadratic(hessian, lambda g: g / scales, lambda step: self.tangent(Q, step)),
            lambda noise: jnp.sqrt(scales) * noise,
            norm(jnp.sqrt(scales) * Q),
            0.0,
            is_global,
        )
