"""The optimality conditions of a convex problem, written with its blocks' proxes.

With L the map from X to the weighted fit, X minimises f plus blocks whose proxes at ρᵢ are Pᵢ
exactly when there are points Zᵢ and a misfit R with

    Lᴴ R + ridge·X + Σ ρᵢ (Zᵢ − X) = 0,   ρᵢ (X − Pᵢ(Zᵢ)) = 0   and   L X − weights ∘ A − R = 0,

for any ρᵢ > 0. The multiplier of block i is ρᵢ (Zᵢ − X). The Jacobian in (X, Z, R) is self-adjoint, because
the derivative of a prox is. Every convex method differentiates these equations, and differs only in
how it solves their linearisation.

R is an unknown of its own, as in Björck's augmented system. A gradient is made of R and its tangent, and
computing them from X and its tangent would lose every digit where B nearly annihilates a large direction.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

from jax import Array

from jaxnear._jax.implicit import System
from jaxnear._jax.numerics import inner, total
from jaxnear._problem.problem import Problem
from jaxnear._sets.prox import Prox, Rho


class KKTSystem(System):
    """The optimality conditions of a `Problem`, in unknowns at which f is stationary on the set."""

    @property
    def is_at_answer(self) -> Array | bool:
        """False if the answer has moved away from the root, so that no derivative there is to be trusted."""
        return True

    def matrix(self, root: Any, problem: Problem) -> Array:
        """Return X."""
        raise NotImplementedError

    def reaction(self, root: Any, problem: Problem) -> Array | float:
        """Return Σ ⟨multiplier, projection⟩: moving the set lowers the least f by as much as this rises."""
        return 0.0


class BlockTerm(NamedTuple):
    """One block's share of the conditions."""

    prox: Prox
    Z: Array
    rho: Rho

    def multiplier(self, X: Array) -> Array:
        return self.rho * (self.Z - X)

    def projection(self) -> Array:
        return self.prox.at(self.rho)(self.Z)


def kkt_residuals(gradient: Array, X: Array, terms: Sequence[BlockTerm]) -> tuple[Array, list[Array]]:
    """Return the left sides of the first two equations: the dual residual, and the primal ones."""
    dual = total([gradient] + [term.multiplier(X) for term in terms])
    return dual, [term.rho * (X - term.projection()) for term in terms]


def reaction(X: Array, terms: Sequence[BlockTerm]) -> Array:
    return total(inner(term.multiplier(X), term.projection()) for term in terms)
