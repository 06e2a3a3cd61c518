"""Affine sets with closed forms: Product, Trace, Eigenvector and the three symmetries.

Each builds a *fit*: the linear map from a matrix R to the direction E within the set that minimises
‖R − B E C‖. One fit of the residual gives X, and others refine it.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxnear._core.loop import batch_any, when, while_loop
from jaxnear._core.mesh import alike
from jaxnear._core.node import Node, static
from jaxnear._core.numerics import divide, epsilon, every, largest, norm
from jaxnear._linalg.gsvd import gsvd
from jaxnear._linalg.pattern import Symmetry
from jaxnear._linalg.products import adjoint, column_norms, mirror, sandwich, sandwich_adjoint, transposed
from jaxnear._linalg.svd import rank_tolerance, ranked_svd, thin_svd, whiten
from jaxnear._methods.problem import Outcome, Request
from jaxnear._methods.tangent import Affine
from jaxnear._problem import Problem
from jaxnear._sets.affine import Eigenvector, Product, Trace
from jaxnear._sets.entries import Entries
from jaxnear._verifier.correction import Preconditioner


class _Fit(Node):
    @property
    def is_injective(self) -> Array:
        """Whether it is sure that no direction within the set was dropped."""
        raise NotImplementedError

    def __call__(self, R: Array) -> Array:
        raise NotImplementedError


class _Fitted(Affine):
    fit: _Fit
    target: Array  # A, as the fit takes it

    def invert(self, gradient: Array, scale: Array | None = None) -> Array:
        # For a least-squares inverse K of a map L, K Kᴴ inverts Lᴴ L.
        (pulled,) = jax.linear_transpose(self.fit, self.target)(gradient.conj())
        return self.fit(pulled.conj())


def least_squares(problem: Problem, request: Request) -> Outcome:
    plain = problem.plain()
    (block,) = plain.blocks
    fit: _Fit
    match block:
        case Entries(pattern=pattern):
            fit = _MirroredFit.of(plain.B, plain.C, *pattern.symmetries)
        case Product():
            fit = _ProductFit.of(plain.B, plain.C, block.F, block.G)
        case Eigenvector(symmetric=False):
            fit = _ProductFit.of(plain.B, plain.C, adjoint(block.complement()), block.v[:, None])
        case Eigenvector():
            fit = _EigenvectorFit.of(plain, block)
        case Trace():
            fit = _TraceFit.of(plain)
    X = block._project(plain.zeros())
    X = X + fit(plain.A if isinstance(block, Entries | Eigenvector) else -plain.misfit(X))
    system = _Fitted(problem.frozen(), fit, plain.A)
    preconditioner = Preconditioner(lambda e, _: system.invert(e), fit.is_injective)
    return system.outcome(_refined(X, fit, plain), preconditioner, request)


def _refined(X: Array, fit: _Fit, problem: Problem) -> Array:
    """Fit the residual, and again while the correction is not small beside X.

    A fit can be off by ε κ² of its input, and a correction by ε κ of itself. So one is enough until
    κ nears 1/√ε.
    """

    def correct(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        X, _, count = state
        step = fit(problem.misfit(X))
        X, again = X - step, norm(step) > 0.01 * norm(X - step)
        # The cancellation leaves rounding error outside the set, where no fit would remove it.
        return when(again, lambda: problem.blocks[0]._project(X), X), again, count + 1

    first = alike((X, jnp.asarray(True), jnp.zeros((), jnp.int32)), problem)
    return while_loop(lambda state: state[1] & (state[2] < 10), correct, first)[0]


class _MirroredFit(_Fit):
    """With X = M Y Mᵀ from the GSVD, Y has X's symmetry and the normal equations act entrywise on it."""

    symmetry: Symmetry = static()
    M: Array
    left: Array
    right: Array
    inverse_curvature: Array
    slack: "_Slack | None"

    @classmethod
    def of(cls, B: Array | None, C: Array | None, symmetry: Symmetry) -> "_MirroredFit":
        M, _, beta, gamma = gsvd(B, None if C is None else mirror(C, symmetry.conjugate), rough=True)
        left = sandwich(B, M, None) * (beta != 0)
        right = sandwich(None, mirror(M, symmetry.conjugate), C) * (gamma != 0)[:, None]
        curvature = jnp.outer(beta, gamma) ** 2
        slack = None
        if B is not None and C is not None:  # otherwise M is unitary, and zeros in Y give the least norm
            M, slack = _Slack.of(M, beta == 0, gamma == 0)
        return cls(symmetry, M, adjoint(left), adjoint(right), divide(1, curvature + curvature.T), slack)

    @property
    def is_injective(self) -> Array:
        return jnp.all(self.inverse_curvature > 0)

    def __call__(self, R: Array) -> Array:
        conjugate = self.symmetry.conjugate
        Y = sandwich(self.left, R, self.right)
        Y = (Y + self.symmetry.sign * mirror(Y, conjugate)) * self.inverse_curvature
        X = sandwich(self.M, Y, mirror(self.M, conjugate))
        return X if self.slack is None else self.slack.removed(X, conjugate)


class _Slack(Node):
    """The directions P K Pᵀ + Q L Qᵀ that f ignores, where P spans the null space of B and Q that of Cᵀ.

    With principal vectors for bases, Pᴴ Q is diagonal, and projecting onto them pairs entries of K and L.
    """

    present: Array
    P: Array
    Q: Array
    cosines: Array

    @classmethod
    def of(cls, M: Array, blind_left: Array, blind_right: Array) -> tuple[Array, "_Slack"]:
        """Also return M with the null space that B and Cᵀ share projected out, which takes care of that."""
        present = jnp.any(blind_left | blind_right)

        def analyse() -> tuple[Array, Array, Array, Array]:
            shared = whiten(M * (blind_left & blind_right)).Q
            rest = M - shared @ (adjoint(shared) @ M)
            masks = jnp.stack([blind_left & ~blind_right, blind_right & ~blind_left])
            P, Q = jax.vmap(lambda mask: whiten(rest * mask).Q)(masks)
            U, cosines, V = thin_svd(adjoint(P) @ Q)
            return rest, P @ U, Q @ V, cosines

        M, *parts = when(present, analyse, (M, 0 * M, 0 * M, 0 * M[0].real))
        return M, cls(present, *parts)

    def removed(self, X: Array, conjugate: bool) -> Array:
        def remove(X: Array) -> Array:
            sides = [(basis, mirror(basis, conjugate)) for basis in (self.P, self.Q)]
            parts = [sandwich_adjoint(left, X, right) for left, right in sides]
            overlap = jnp.outer(self.cosines, self.cosines)
            for (left, right), own, other in zip(sides, parts, parts[::-1], strict=True):
                X -= sandwich(left, divide(own - overlap * other, 1 - overlap**2), right)
            return X

        return lax.cond(batch_any(self.present), remove, lambda X: X, X)


class _Side(Node):
    """One side of a product constraint: M⁺, and (M N)⁺ for the projector N onto the null space of F.

    If F is `None` that null space is empty, and `tied` is true.
    """

    inverse: Array | None
    constrained: Array | None  # (M N)⁺, or if M is the identity a basis Q with N = I − Q Qᴴ
    tied: bool = static()
    is_injective: Array | bool

    @classmethod
    def of(cls, M: Array | None, F: Array | None) -> "_Side":
        factors = None if M is None else whiten(M)
        inverse, injective = (
            (None, True) if factors is None else (factors.pseudoinverse, factors.is_injective)
        )
        if F is None or len(F) == 0:
            return cls(inverse, inverse, F is None, injective)
        Q = whiten(adjoint(F)).Q
        if M is None:
            return cls(None, Q, False, injective)
        restricted = M
        for _ in range(2):  # one projection leaves rounding error outside the null space
            restricted -= (restricted @ Q) @ adjoint(Q)
        U, s, V = ranked_svd(restricted, 2 * norm(M))
        return cls(inverse, divide(V - Q @ (adjoint(Q) @ V), s) @ adjoint(U), False, injective)

    def whole(self, R: Array) -> Array:
        return sandwich(self.inverse, R, None)

    def within(self, R: Array) -> Array:
        Q = self.constrained
        if self.tied:
            return jnp.zeros_like(self.whole(R))
        if self.inverse is None and Q is not None:
            return R - Q @ (adjoint(Q) @ R)
        return sandwich(self.constrained, R, None)


class _ProductFit(_Fit):
    """F E G = 0 when E is the sum of a matrix with columns in null(F) and one with rows in null(Gᴴ).

    The images of those two spaces have commuting projectors P and Q, so P + Q − P Q projects onto their sum.
    """

    left: _Side
    right: _Side

    @classmethod
    def of(cls, B: Array | None, C: Array | None, F: Array | None, G: Array | None) -> "_ProductFit":
        return cls(_Side.of(B, F), _Side.of(transposed(C), transposed(G)))

    @property
    def is_injective(self) -> Array:
        return every([self.left.is_injective, self.right.is_injective])

    def __call__(self, R: Array) -> Array:
        within = self.left.within(R)
        return (self.right.whole(within.T) + self.right.within((self.left.whole(R) - within).T)).T


class _EigenvectorFit(_Fit):
    """X = λ v vᴴ + N Y Nᴴ, with N spanning the complement of v: a Hermitian fit and one more unknown."""

    N: Array
    rest: _Fit | None
    direction: Array  # v vᴴ, less the part of it that the rest can imitate
    dual: Array  # its image, divided by the square of the image's norm

    @classmethod
    def of(cls, problem: Problem, block: Eigenvector) -> "_EigenvectorFit":
        N = block.complement()
        rest = None
        if N.size:
            sides = sandwich(problem.B, N, None), sandwich(None, adjoint(N), problem.C)
            rest = _MirroredFit.of(*sides, Symmetry(1, jnp.iscomplexobj(N)))
        direction = jnp.outer(block.v, block.v.conj())
        partial = cls(N, rest, direction, direction)
        for _ in range(2):
            direction -= partial._without_v(problem.fit(direction))
        image = problem.fit(direction)
        noise = 4 * rank_tolerance(problem.A) * norm(direction)
        for M in (problem.B, problem.C):
            noise *= 1 if M is None else largest(column_norms(M))
        return cls(N, rest, direction, jnp.where(norm(image) > noise, divide(image, norm(image) ** 2), 0))

    @property
    def is_injective(self) -> Array:
        return jnp.any(self.dual != 0) & (self.rest is None or self.rest.is_injective)

    def _without_v(self, R: Array) -> Array | float:
        return 0.0 if self.rest is None else sandwich(self.N, self.rest(R), adjoint(self.N))

    def __call__(self, R: Array) -> Array:
        return self._without_v(R) + jnp.vdot(self.dual, R).real * self.direction


class _TraceFit(_Fit):
    """Fit without the constraint, then restore the trace along the direction that costs least."""

    left: Array | None
    right: Array | None
    direction: Array
    regular: Array

    @classmethod
    def of(cls, problem: Problem) -> "_TraceFit":
        sides = [None if M is None else whiten(M) for M in (problem.B, transposed(problem.C))]
        left, right = (None if side is None else side.pseudoinverse for side in sides)
        right = transposed(right)
        regular = every(side.is_injective for side in sides if side is not None)
        identity = jnp.eye(problem.shape[0], dtype=problem.A.dtype)
        costless = identity - sandwich(left, problem.fit(identity), right)
        cheapest = sandwich(left, adjoint(sandwich(right, identity, left)), right)
        direction = jnp.where(
            regular | (jnp.trace(costless).real < epsilon(identity) ** 0.5), cheapest, costless
        )
        return cls(left, right, direction / jnp.trace(direction), regular)

    @property
    def is_injective(self) -> Array:
        return self.regular

    def __call__(self, R: Array) -> Array:
        E = sandwich(self.left, R, self.right)
        return E - jnp.trace(E) * self.direction
