"""The optimality conditions of a convex problem, written with its projections.

With L the map from X to the weighted fit, X minimises f over the intersection of sets with projections Pᵢ
exactly when there are points Zᵢ and a misfit R with

    Lᴴ R + ridge·X + Σ ρᵢ (Zᵢ − X) = 0,   ρᵢ (X − Pᵢ(Zᵢ)) = 0   and   L X − weights ∘ A − R = 0,

for any ρᵢ > 0. The multiplier of set i is ρᵢ (Zᵢ − X). The Jacobian in (X, Z, R) is self-adjoint, because
the derivative of a projection is. Every convex method differentiates these equations, and differs only in
how it solves their linearisation.

R is an unknown of its own, as in Björck's augmented system. A gradient is made of R and its tangent, and
computing them from X and its tangent would lose every digit where B nearly annihilates a large direction.
"""

from collections.abc import Sequence

import jax.numpy as jnp
from jax import Array

from jaxnear._core.implicit import nan_unless
from jaxnear._core.loop import while_loop
from jaxnear._core.mesh import covary
from jaxnear._core.numerics import epsilon, inner, largest, norm, total
from jaxnear._linalg.coordinates import Scaling
from jaxnear._methods.problem import Optimality, Outcome, Request
from jaxnear._problem import Problem
from jaxnear._sets.base import Projector
from jaxnear._verifier.correction import Preconditioner, ratio
from jaxnear._verifier.refinement import refine
from jaxnear._verifier.scales import Scales
from jaxnear._verifier.tangent import derivative_limit

Root = tuple[Array, Array, Array]

_MOST_REFINEMENTS = 8  # enough if each gains a factor of two


def stationarity(
    gradient: Array, X: Array, points: Sequence[Array], projectors: Sequence[Projector], penalties: Sequence
) -> tuple[Array, list[Array]]:
    """Return the left sides of the two equations."""
    blocks = list(zip(points, projectors, penalties, strict=True))
    balance = total([gradient] + [rho * (Z - X) for Z, _, rho in blocks])
    return balance, [rho * (X - project(Z)) for Z, project, rho in blocks]


def reaction(
    X: Array, points: Sequence[Array], projectors: Sequence[Projector], penalties: Sequence
) -> Array:
    blocks = zip(points, projectors, penalties, strict=True)
    return total(rho * inner(Z - X, project(Z)) for Z, project, rho in blocks)


class OneBlock(Optimality):
    """The conditions for one set, or none, with ρ = 1. The root is (X, Z, R).

    With H f's Hessian and D the projection's derivative, eliminating Z and R leaves (I − D + D H) dX = c.
    """

    problem: Problem

    def derivative(self, E: Array) -> Array:
        """Apply D."""
        raise NotImplementedError

    def mismatch(self, gap: Array, dX: Array, first: Array) -> Array:
        """Return gap − (I − D) dX."""
        return gap - (dX - self.derivative(dX))

    def respond(self, rhs: Array, scale: Array) -> Array:
        """Solve (I − D + D H) dX = rhs, where rhs holds the rounding of terms of size `scale`."""
        raise NotImplementedError

    def _projectors(self, problem: Problem) -> list[Projector]:
        return [block._project for block in problem.blocks] or [lambda Z: Z]

    def matrix(self, root: Root, problem: Problem) -> Array:
        return root[0]

    def reaction(self, root: Root, problem: Problem) -> Array:
        return reaction(root[0], root[1:2], self._projectors(problem), [1])

    def conditions(self, root: Root, data: Problem) -> Root:
        X, Z, R = root
        balance, (gap,) = stationarity(data.gradient(X, R), X, [Z], self._projectors(data), [1])
        return balance, gap, data.misfit(X) - R

    def solve(self, rhs: Root) -> Root:
        """Refine against the given data until a step is negligible. If none is, the answer is NaN."""
        force, gap, target = rhs
        problem, limit = self.problem, derivative_limit(force)
        scales = Scales.of(problem)
        gain = largest(scales.gains)
        # A right side that the set cancels leaves a dX that is rounding error, and no step is smaller.
        scale = norm(force) + gain * (norm(target) + gain * norm(gap))
        floor = epsilon(force) / limit * scale / gain

        def refine(state: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
            dX, dR, _, count = state
            imbalance = self.derivative(force - problem.gradient(dX, dR))
            step = self.respond(self.mismatch(gap, dX, count == 0) + imbalance, scale)
            image = problem.image(step)
            dX, dR = dX + step, dR + image
            error = jnp.maximum(
                ratio(norm(step), norm(dX) + floor / gain), ratio(norm(image), norm(dR) + floor)
            )
            return dX, dR, error, count + 1

        first = jnp.zeros_like(force), -target, jnp.full_like(gain, jnp.inf), jnp.zeros((), jnp.int32)
        dX, dR, error, _ = while_loop(lambda s: (s[2] > limit) & (s[3] < _MOST_REFINEMENTS), refine, first)
        if problem.sides == 2:  # with one side, this rounding is no more than that of the side itself
            noise = epsilon(dX) * norm(scales.spread_to_fit(dX)[1]) / 4
            error = jnp.maximum(error, ratio(noise, norm(dR) + floor))
        return nan_unless(error <= limit, (dX, dX + force - problem.gradient(dX, dR), dR))


class Affine(OneBlock):
    """The conditions for an affine set, where D projects onto the directions within it."""

    def invert(self, gradient: Array, scale: Array) -> Array:
        """Return the direction E within the set with D H E = D gradient."""
        raise NotImplementedError

    def derivative(self, E: Array) -> Array:
        origin, E = covary((self.problem.zeros(), E), self.problem)
        return self.problem.blocks[0]._linearised(Scaling(), origin)(E)

    def mismatch(self, gap: Array, dX: Array, first: Array) -> Array:
        """The first step leaves only the rounding of dX, which would come back magnified."""
        return jnp.where(first, gap, 0)

    def respond(self, rhs: Array, scale: Array) -> Array:
        across = rhs - self.derivative(rhs)
        return across + self.invert(rhs - self.problem.hessian(across), scale)

    def outcome(self, X: Array, preconditioner: Preconditioner, request: Request) -> Outcome:
        verdict = refine(
            self.problem, X, preconditioner._replace(support=self.problem.blocks[0]), request.differentiated
        )
        X, gradient = verdict.X, self.problem.gradient(verdict.X)
        return Outcome(
            verdict, system=self, root=(X, X - (gradient - self.derivative(gradient)), verdict.misfit)
        )
