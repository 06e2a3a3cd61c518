"""Rank, Eigenvalue and Unconstrained: the formula of Friedland and Torokhti (2007), by SVDs."""

import jax.numpy as jnp
from jax import Array

from jaxnear._core.node import static
from jaxnear._core.numerics import divide, every
from jaxnear._linalg.products import Pair, add_diagonal, adjoint, sandwich, sandwich_adjoint, transposed
from jaxnear._linalg.spectral import truncate
from jaxnear._linalg.svd import graded_svd, thin_svd, whiten, with_pseudoinverse_derivative
from jaxnear._methods.problem import Optimality, Outcome, Request
from jaxnear._problem import Problem
from jaxnear._sets.nonconvex import Eigenvalue, Rank
from jaxnear._verifier.correction import Preconditioner
from jaxnear._verifier.refinement import refine
from jaxnear._verifier.scales import Scales
from jaxnear._verifier.verdict import Certificate, verify, verify_projection


def into_row_spaces(X: Array, problem: Problem, inverses: Pair, whole: tuple[Array | bool, ...]) -> Array:
    """Return B⁺ B X C C⁺. It changes no answer, but carries the derivative of the choice of least norm.

    A side that sees the `whole` of X leaves no choice, and its product would only add rounding.
    """
    left, right = inverses
    if left is not None and problem.B is not None:
        X = jnp.where(whole[0], X, with_pseudoinverse_derivative(problem.B, left) @ (problem.B @ X))
    if right is not None and problem.C is not None:
        X = jnp.where(whole[1], X, (X @ problem.C) @ with_pseudoinverse_derivative(problem.C, right))
    return X


def low_rank(problem: Problem, request: Request) -> Outcome:
    """With X = shift·I + Z_B Y Z_C, f is a distance to a matrix in Y."""
    frozen = problem.frozen()
    match problem.blocks:
        case (Rank(r=rank),):
            pass
        case (Eigenvalue(),):
            rank = problem.shape[0] - 1
        case _:
            rank = min(problem.shape)
    (Q_B, Z_B, B_inverse), B_whole = _whiten(frozen.B, frozen.ridge)
    right, C_whole = _whiten(transposed(frozen.C), frozen.ridge)
    Q_C, Z_C, C_inverse = map(transposed, right)
    system = _LowRank(rank, Z_B, Z_C, (B_inverse, C_inverse), (B_whole, C_whole))
    origin = system.shifted(frozen.zeros(), frozen)
    remainder = frozen.A - frozen.fit(origin) if _has_shift(problem) else frozen.A
    G = sandwich_adjoint(Q_B, remainder, Q_C)
    Y, X, whole = G, sandwich(Z_B, G, Z_C), every([B_whole, C_whole])
    if rank < min(G.shape):  # X is formed from its factors, since rounding Y would raise its rank
        U, s, V = thin_svd(G)
        columns, rows = U[:, :rank] * s[:rank], adjoint(V[:, :rank])
        Y, X = columns @ rows, sandwich(Z_B, columns, None) @ sandwich(None, rows, Z_C)
    X += origin
    preconditioner = Preconditioner(lambda e, _: sandwich(Z_B, sandwich_adjoint(Z_B, e, Z_C), Z_C), whole)
    if problem.sides == 0:
        verdict = verify_projection(frozen, X)
    elif not problem.blocks:
        verdict = refine(frozen, X, preconditioner)
    else:  # X minimises f without a constraint, once A has lost what the truncation discards
        normal = None if frozen.ridge is None else frozen.ridge * sandwich(Z_B, G - Y, Z_C)
        certificate = Certificate(X, normal=normal, discarded=sandwich(Q_B, Y - G, Q_C), resolved=whole)
        verdict = verify(Scales.of(frozen), certificate, preconditioner)
    return Outcome(verdict, system=system, root=Y)


def _whiten(M: Array | None, ridge: Array | None) -> tuple[tuple[Array | None, ...], Array | bool]:
    """Return Q, Z and M⁺, and whether no direction was dropped.

    With a ridge, whiten M stacked on √ridge·I, and keep the rows of Q that meet A.
    """
    if M is None:
        return (None, None, None), True
    if ridge is None:
        factors = whiten(M)
        return (factors.Q, factors.Z, factors.pseudoinverse), factors.is_injective
    U, s, V = graded_svd(M)
    scale = divide(s != 0, jnp.sqrt(s**2 + ridge))
    return (U * (s * scale), V * scale, divide(V, s) @ adjoint(U)), jnp.all(s != 0) & (len(s) == len(V))


def _has_shift(problem: Problem) -> bool:
    return any(isinstance(block, Eigenvalue) for block in problem.blocks)


class _LowRank(Optimality):
    """Y = truncate(Y − ∇f), in coordinates that make f's Hessian, and so the Jacobian, the identity."""

    rank: int = static()
    left: Array | None
    right: Array | None
    inverses: Pair
    whole: tuple[Array | bool, ...]

    def shifted(self, X: Array, problem: Problem) -> Array:
        return add_diagonal(X, problem.blocks[0].value) if _has_shift(problem) else X  # type: ignore[attr-defined]

    def matrix(self, root: Array, problem: Problem) -> Array:
        X = into_row_spaces(sandwich(self.left, root, self.right), problem, self.inverses, self.whole)
        return self.shifted(X, problem)

    def conditions(self, root: Array, data: Problem) -> Array:
        # Whitening each side before they meet keeps their condition numbers from multiplying.
        B = None if data.B is None else sandwich(None, data.B, self.left)
        C = None if data.C is None else sandwich(self.right, data.C, None)
        A = data.A - data.fit(self.shifted(data.zeros(), data)) if _has_shift(data) else data.A
        gradient = sandwich_adjoint(B, sandwich(B, root, C) - A, C)
        if data.ridge is not None:
            gradient += data.ridge * sandwich_adjoint(self.left, self.matrix(root, data), self.right)
        return root - truncate(root - gradient, self.rank)

    def solve(self, rhs: Array) -> Array:
        return rhs
