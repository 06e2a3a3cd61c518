"""Rank, Eigenvalue and Unconstrained: the formula of Friedland and Torokhti (2007), by SVDs."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxnear._driver.method import Outcome, Proposal, Request
from jaxnear._jax.numerics import norm
from jaxnear._linalg.products import Pair, add_diagonal, adjoint, sandwich, sandwich_adjoint
from jaxnear._linalg.spectral import truncate
from jaxnear._linalg.svd import thin_svd, with_pseudoinverse_derivative
from jaxnear._problem.kkt import KKTSystem
from jaxnear._problem.problem import Problem
from jaxnear._problem.whitening import WhitenedSides
from jaxnear._sets import forms
from jaxnear._solvers.direct.closed_form import ClosedForm, Refining
from jaxnear._verifier.certificates import Projected, Stationary
from jaxnear._verifier.tolerances import derivative_limit
from jaxnear._verifier.verdict import Verdict


def into_row_spaces(X: Array, problem: Problem, inverses: Pair, whole: tuple[Array | bool, ...]) -> Array:
    """Return B⁺ B X C C⁺. It changes no answer, but carries the derivative of the choice of least norm.

    `whole` marks a B of full column rank and a C of full row rank. There the projector is I, and is skipped.
    """
    left, right = inverses
    if left is not None and problem.B is not None:
        X = jnp.where(whole[0], X, with_pseudoinverse_derivative(problem.B, left) @ (problem.B @ X))
    if right is not None and problem.C is not None:
        X = jnp.where(whole[1], X, (X @ problem.C) @ with_pseudoinverse_derivative(problem.C, right))
    return X


class _Whitened:
    """With X = shift·I + Z_B Y Z_C, f is the distance from Y to a matrix G, and `Y` minimises it."""

    def __init__(self, problem: Problem) -> None:
        rank, shift = _bound(problem)
        sides = WhitenedSides.of(problem)
        self.bases, self.maps = (Q_B, Q_C), (Z_B, Z_C) = sides.bases, sides.maps
        self.system = _LowRank(Z_B, Z_C, sides.inverses, sides.whole)
        origin = _shifted(problem.zeros(), problem)
        self.G = sandwich_adjoint(Q_B, problem.A if shift is None else problem.A - problem.fit(origin), Q_C)
        self.Y, X = self.G, sandwich(Z_B, self.G, Z_C)
        if rank < min(self.G.shape):  # X is formed from its factors, since rounding Y would raise its rank
            U, s, V = thin_svd(self.G)
            columns, rows = U[:, :rank] * s[:rank], adjoint(V[:, :rank])
            self.Y, X = columns @ rows, sandwich(Z_B, columns, None) @ sandwich(None, rows, Z_C)
        self.X, self.preconditioner = X + origin, sides.preconditioner(X)

    def system_at(self, answer: Array) -> "_LowRank":
        """The derivative is taken at Y, so it is only right if the answer is still near the formula's."""
        return self.system._replace(
            is_at_answer=norm(answer - self.X) <= derivative_limit(answer) * norm(answer)
        )


class Pseudoinverse(Refining):
    """X = B⁺ A C⁺."""

    def __init__(self, problem: Problem, request: Request) -> None:
        super().__init__(problem, request)
        self.whitened = _Whitened(self.problem)
        self.first, self.preconditioner = self.whitened.X, self.whitened.preconditioner

    def certify(self, unknown: Array) -> Proposal:
        resolved = self.preconditioner.is_definite
        return Proposal(Stationary(unknown, self.preconditioner, resolved=resolved, has_derivative=False))

    def conclude(self, state: Any, details: None, verdict: Verdict) -> Outcome:
        return self.outcome(system=self.whitened.system_at(verdict.X), root=self.whitened.Y)


class Truncation(ClosedForm):
    """X is certified as the unconstrained minimiser for A − Q_B (G − Y) Q_C, where Y is G's truncated SVD."""

    def __init__(self, problem: Problem, request: Request) -> None:
        super().__init__(problem, request)
        self.whitened = _Whitened(self.problem)
        self.first, self.preconditioner = self.whitened.X, self.whitened.preconditioner

    def propose(self, state: None, running: Array) -> Proposal:
        whitened, ridge = self.whitened, self.problem.ridge
        if self.problem.sides == 0:
            return Proposal(Projected(whitened.X))
        (Q_B, Q_C), (Z_B, Z_C), tail = whitened.bases, whitened.maps, whitened.G - whitened.Y
        certificate = Stationary(
            self.evaluate(),
            whitened.preconditioner,
            exact_normal=None if ridge is None else ridge * sandwich(Z_B, tail, Z_C),
            discarded=-sandwich(Q_B, tail, Q_C),
            resolved=whitened.preconditioner.is_definite,
            has_derivative=False,
        )
        return Proposal(certificate)

    def conclude(self, state: None, details: None, verdict: Verdict) -> Outcome:
        return self.outcome(system=self.whitened.system_at(verdict.X), root=self.whitened.Y)


def _bound(problem: Problem) -> forms.RankBound:
    return problem.forms[0] if problem.blocks else forms.RankBound(min(problem.shape))


def _shifted(X: Array, problem: Problem) -> Array:
    shift = _bound(problem).shift
    return X if shift is None else add_diagonal(X, shift)


class _LowRank(KKTSystem):
    """Y = truncate(Y − ∇f), in coordinates that make f's Hessian, and so the Jacobian, the identity."""

    left: Array | None
    right: Array | None
    inverses: Pair
    whole: tuple[Array | bool, ...]
    is_at_answer: Array | bool = True

    def matrix(self, root: Array, problem: Problem) -> Array:
        X = into_row_spaces(sandwich(self.left, root, self.right), problem, self.inverses, self.whole)
        return _shifted(X, problem)

    def conditions(self, root: Array, data: Problem) -> Array:
        # Whitening each side before multiplying keeps their condition numbers from multiplying.
        B = None if data.B is None else sandwich(None, data.B, self.left)
        C = None if data.C is None else sandwich(self.right, data.C, None)
        rank, shift = _bound(data)
        A = data.A if shift is None else data.A - data.fit(_shifted(data.zeros(), data))
        gradient = sandwich_adjoint(B, sandwich(B, root, C) - A, C)
        if data.ridge is not None:
            gradient += data.ridge * sandwich_adjoint(self.left, self.matrix(root, data), self.right)
        return root - truncate(root - gradient, rank)

    def solve(self, rhs: Array) -> Array:
        return rhs
