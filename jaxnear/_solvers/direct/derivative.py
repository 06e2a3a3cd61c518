"""The derivative of a closed form, from the conditions of `kkt` and the method's own factorisations."""

import jax.numpy as jnp
from jax import Array

from jaxnear._jax.implicit import nan_unless
from jaxnear._jax.mesh import covary
from jaxnear._jax.numerics import epsilon, largest, norm, ratio
from jaxnear._linalg.coordinates import Scaling
from jaxnear._linalg.products import adjoint
from jaxnear._linalg.refinement import iterative_refinement
from jaxnear._problem.kkt import BlockTerm, KKTSystem, kkt_residuals, reaction
from jaxnear._problem.problem import Problem
from jaxnear._sets.fusion import at_least_one
from jaxnear._verifier.scales import Scales
from jaxnear._verifier.tolerances import TYPICAL_ERROR, derivative_limit
from jaxnear._verifier.verdict import Verdict

Root = tuple[Array, Array, Array]

_MOST_REFINEMENTS = 8  # enough if each gains a factor of two


class OneBlock(KKTSystem):
    """The conditions for one set, or none, with ρ = 1. The root is (X, Z, R).

    With H f's Hessian and D the projection's derivative, eliminating Z and R leaves (I − D + D H) dX = c.
    """

    problem: Problem

    def derivative(self, E: Array) -> Array:
        """Apply D."""
        raise NotImplementedError

    def mismatch(self, primal: Array, dX: Array, first: Array) -> Array:
        """Return primal − (I − D) dX."""
        return primal - (dX - self.derivative(dX))

    def respond(self, rhs: Array, scale: Array) -> Array:
        """Solve (I − D + D H) dX = rhs, where rhs holds the rounding of terms of size `scale`."""
        raise NotImplementedError

    def _terms(self, root: Root, problem: Problem) -> list[BlockTerm]:
        return [BlockTerm(block._prox(Scaling()), root[1], 1) for block in at_least_one(problem.blocks)]

    def matrix(self, root: Root, problem: Problem) -> Array:
        return root[0]

    def reaction(self, root: Root, problem: Problem) -> Array:
        return reaction(root[0], self._terms(root, problem))

    def conditions(self, root: Root, data: Problem) -> Root:
        X, _, R = root
        dual, (primal,) = kkt_residuals(data.gradient(X, R), X, self._terms(root, data))
        return dual, primal, data.misfit(X) - R

    def solve(self, rhs: Root, data_dtype: jnp.dtype | None = None) -> Root:
        """Refine against the given data until a step is negligible. If none is, the answer is NaN.

        The result will be rounded to `data_dtype`, if that is given, and the limit is that dtype's.
        """
        linear_term, primal, target = rhs
        problem, scales = self.problem, Scales.of(self.problem, data_dtype)
        limit = derivative_limit(jnp.zeros((), scales.data_dtype))
        gain = largest(scales.gains)
        # If the right side is normal to the set, dX is rounding error and ‖step‖ / ‖dX‖ never becomes small.
        # So `floor` is added to the denominators.
        scale = norm(linear_term) + gain * (norm(target) + gain * norm(primal))
        floor = epsilon(linear_term) / limit * scale / gain

        def correct(state: tuple[Array, Array], count: Array) -> tuple[tuple[Array, Array], Array]:
            dX, dR = state
            dual = self.derivative(linear_term - problem.gradient(dX, dR))
            step = self.respond(self.mismatch(primal, dX, count == 0) + dual, scale)
            image = problem.image(step)
            dX, dR = dX + step, dR + image
            changes = ratio(norm(step), norm(dX) + floor / gain), ratio(norm(image), norm(dR) + floor)
            return (dX, dR), jnp.maximum(*changes)

        first = jnp.zeros_like(linear_term), -target
        (dX, dR), error = iterative_refinement(correct, first, limit, _MOST_REFINEMENTS)
        if problem.sides == 2:  # with one side, this rounding is no more than that of the side itself
            noise = TYPICAL_ERROR * (epsilon(dX) * norm(scales.spread_to_fit(dX)[1]) + scales.eps * norm(dR))
            # A gradient in B holds dR Cᴴ, which may cancel though its rounding does not. So may Bᴴ dR.
            (m, n), B, C = dR.shape, problem.B, problem.C
            assert B is not None and C is not None
            shrunk = norm(dR @ adjoint(C)) * n**0.5 / norm(C), norm(adjoint(B) @ dR) * m**0.5 / norm(B)
            error = jnp.maximum(error, ratio(noise, jnp.minimum(norm(dR), jnp.minimum(*shrunk)) + floor))
        return nan_unless(error <= limit, (dX, dX + linear_term - problem.gradient(dX, dR), dR))


class Affine(OneBlock):
    """The conditions for an affine set, where D projects onto the directions within it."""

    def invert(self, gradient: Array, scale: Array) -> Array:
        """Return the direction E within the set with D H E = D gradient."""
        raise NotImplementedError

    def derivative(self, E: Array) -> Array:
        origin, E = covary((self.problem.zeros(), E), self.problem)
        return self.problem.blocks[0]._derivative(Scaling(), origin)(E)

    def mismatch(self, primal: Array, dX: Array, first: Array) -> Array:
        """After the first step, primal − (I − D) dX is rounding error, which a solve would magnify."""
        return jnp.where(first, primal, 0)

    def respond(self, rhs: Array, scale: Array) -> Array:
        across = rhs - self.derivative(rhs)
        return across + self.invert(rhs - self.problem.hessian(across), scale)

    def root(self, verdict: Verdict) -> Root:
        assert verdict.misfit is not None
        X, gradient = verdict.X, self.problem.gradient(verdict.X)
        return X, X - (gradient - self.derivative(gradient)), verdict.misfit
