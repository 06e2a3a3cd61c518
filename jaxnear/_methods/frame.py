"""The smooth half of the splitting, in coordinates where its least-squares step is a division."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxnear._core.node import Node, static
from jaxnear._core.numerics import divide, epsilon, geometric_mean, largest, norm
from jaxnear._linalg.coordinates import Coordinates
from jaxnear._linalg.products import (
    Pair,
    hermitian_part,
    sandwich,
    sandwich_adjoint,
)
from jaxnear._problem import Problem
from jaxnear._sets.base import Constraint
from jaxnear._sets.blocks import Blocks
from jaxnear._sets.entries import Entries, hermitian
from jaxnear._sets.stochastic import Margins
from jaxnear._verifier.correction import RESOLUTION, Preconditioner


class Quadratic(NamedTuple):
    """The term ½ Σ curvature·|y − target|²."""

    curvature: Array
    target: Array

    def prox(self, z: Array, penalty: Array) -> Array:
        return (penalty * z + self.curvature * self.target) / (penalty + self.curvature)

    def point(self, y: Array, penalty: Array) -> Array:
        """Return the z whose prox is y."""
        return y + self.curvature * (y - self.target) / penalty


class Frame(Node):
    """f in coordinates Y, on an affine support that is known to hold the answer.

    With c = basesᴴ Y basesᴴ, the quadratic part is ½ Σ curvature·|c|² and the linear part is
    −⟨seen, c⟩ − ⟨unseen, Y⟩. If there is a `fit` term, it acts on the image sides·c·sides, and replaces
    the quadratic part, which is then the squared norm of that image.
    """

    coordinates: Coordinates
    curvature: Array
    seen: Array
    unseen: Array | None = None
    bases: Pair = (None, None)
    cobases: Pair = (None, None)  # their adjoints
    sides: Pair = (None, None)
    fit: Quadratic | None = None
    ridge: Quadratic | None = None
    hermitian: bool = static(default=False)  # the support is the Hermitian matrices
    normals: tuple[Array, Array] | None = None  # the support is `Margins`, through `origin`
    origin: Array | None = None

    def blocks(self, problem: Problem) -> Blocks:
        """Return the sets that are left to be projected onto."""
        absorbed = Margins if self.normals is not None else ()
        return tuple(block for block in problem.blocks if not isinstance(block, absorbed)) or (Entries(),)

    @property
    def terms(self) -> list[Quadratic]:
        return [term for term in (self.ridge, self.fit) if term is not None]

    @property
    def is_entrywise(self) -> bool:
        return all(side is None for side in self.sides)

    def restrict(self, E: Array) -> Array:
        """Project onto the directions within the support."""
        if self.normals is not None:
            u, v = self.normals
            E = E - jnp.outer(u, u @ E)
            return E - jnp.outer(E @ v, v)
        return hermitian_part(E) if self.hermitian else E

    def support(self, Y: Array) -> Array:
        """Project onto the support."""
        return self.restrict(Y) if self.origin is None else self.origin + self.restrict(Y)

    def analyse(self, Y: Array) -> Array:
        return sandwich(self.cobases[0], Y, self.cobases[1])

    def synthesise(self, c: Array) -> Array:
        return sandwich(self.bases[0], c, self.bases[1])

    def image(self, c: Array) -> Array:
        return sandwich(self.sides[0], c, self.sides[1])

    def pull(self, R: Array) -> Array:
        return sandwich_adjoint(self.sides[0], R, self.sides[1])

    def prox(self, penalty: Array, fit_penalty: Array | None = None) -> Callable[..., tuple[Array, Array]]:
        """Return the map from V to the minimiser Y of f + ½·penalty·‖Y − V‖², and Y's image.

        With a `fit_penalty` κ, the map also takes a matrix R, and ½κ‖image − R‖² replaces the fit term.
        """
        curvature = self.curvature if fit_penalty is None else fit_penalty * self.curvature
        gain = 1 / (curvature + penalty)
        # With bases, V is corrected within their span. Without, the quotient itself cancels fewer digits.
        partial = any(basis is not None for basis in self.bases)
        offset, slope = gain * self.seen, -gain * curvature if partial else gain * penalty

        def apply(V: Array, R: Array | None = None) -> tuple[Array, Array]:
            c = self.analyse(V)
            change = offset + slope * c
            if R is not None and fit_penalty is not None:
                change += fit_penalty * gain * self.pull(R)
            Y, c = (V + self.synthesise(change), c + change) if partial else (change, change)
            Y = self.support(Y if self.unseen is None else Y + self.unseen * (1 / penalty))
            return Y, self.image(Y if self.hermitian else c)

        return apply

    def unconstrained(self) -> Array:
        """Return the minimiser on the support, as if each term's curvature were uniform."""
        seen, weight = self.seen, self._weight()
        if self.fit is not None:
            seen = seen + weight * self.pull(self.fit.target)
        return self.support(self.synthesise(divide(seen, weight * self.curvature + self._damping())))

    def _weight(self) -> Array | float:
        return 1.0 if self.fit is None else geometric_mean(self.fit.curvature)

    def _damping(self) -> Array | float:
        return 0.0 if self.ridge is None else jnp.mean(self.ridge.curvature)

    def typical_curvature(self) -> Array:
        curvature = self._weight() * self.curvature
        return geometric_mean(jnp.where(curvature > 0, curvature + self._damping(), 0))

    def largest_curvature(self) -> Array:
        weight = 1 if self.fit is None else largest(self.fit.curvature)
        return jnp.maximum(weight * largest(self.curvature) + self._damping(), self.typical_curvature())

    def is_definite(self, like: Array) -> Array:
        """Return whether f is sure to curve in every direction of a Y like this."""
        least = jnp.min(self.curvature) * (self.seen.size == like.size)
        if self.fit is not None:
            least = jnp.minimum(least, jnp.min(self.fit.curvature))
        return least + self._damping() > 0

    def preconditioner(self, problem: Problem) -> Preconditioner:
        """Return the inverse of f's Hessian, as if each term's curvature were uniform."""
        like, curvature, ridge = problem.zeros(), self._weight() * self.curvature, self._damping()
        typical = jnp.sum(jnp.broadcast_to(curvature, self.seen.shape)) / like.size

        def apply(e: Array, damping: Array) -> Array:
            G, shift = (
                self.restrict(self.coordinates.pull(e)),
                ridge + damping * self._metric(curvature, typical),
            )
            c = self.analyse(G)
            # A direction without curvature is left alone: no step along it changes the gradient.
            Y = self.synthesise(jnp.where(curvature + ridge > 0, divide(c, curvature + shift), 0))
            if c.shape != G.shape and self.ridge is not None:
                Y += jnp.where(ridge > 0, divide(G - self.synthesise(c), shift), 0)
            return self.coordinates.to_x(self.restrict(Y))

        # How far the true curvatures fall short of the uniform ones.
        lightest = (
            jnp.ones_like(typical) if self.fit is None else jnp.min(self.fit.curvature) / self._weight()
        )
        least = 0.0 if self.ridge is None else jnp.min(self.ridge.curvature)
        nullity = 0 if self.normals is None or self.is_entrywise else sum(like.shape) - 1
        curved = jnp.broadcast_to(curvature, self.seen.shape) > (RESOLUTION * epsilon(like)) ** 2 * largest(
            curvature
        )
        whole = jnp.where(jnp.sum(curved) >= like.size - nullity, lightest, 0)
        bound = jnp.min(
            jnp.where(curvature + ridge > 0, divide(whole * curvature + least, curvature + ridge), whole)
        )
        if self.seen.shape != like.shape:
            bound = jnp.minimum(bound, divide(least, ridge))
        faint = (curvature > 0) & (curvature + ridge < epsilon(like) ** 2 * largest(curvature))
        return Preconditioner(
            apply, bound, self.support_set(problem), None, problem.sides == 2 and jnp.any(faint)
        )

    def shifted_inverse(self) -> Callable[[Array, Array], Array]:
        """Return the map from e and a damping to a least-squares step of the splitting."""

        def apply(e: Array, damping: Array) -> Array:
            typical = self._weight() * jnp.sum(jnp.broadcast_to(self.curvature, self.seen.shape)) / e.size
            weight = None if self.fit is None else geometric_mean(self.fit.curvature)
            step = self.driven_by(self.coordinates.pull(e)).prox(damping * typical + self._damping(), weight)
            return self.coordinates.to_x(step(jnp.zeros_like(e))[0])

        return apply

    def support_set(self, problem: Problem) -> Constraint | None:
        if self.normals is not None:
            return next(block for block in problem.blocks if isinstance(block, Margins))
        return hermitian(problem.A) if self.hermitian else None

    def _metric(self, curvature: Array, typical: Array) -> Array:
        return curvature if self.is_entrywise else typical

    def force(self) -> Array:
        """Return the size of f's gradient at zero."""
        fit = None if self.fit is None else self.fit.curvature * self.fit.target
        return norm((self.seen, self.unseen, fit))

    def driven_by(self, gradient: Array) -> "Frame":
        """Return the frame of the same quadratic part, with the linear part −⟨gradient, Y⟩."""
        gradient = self.restrict(gradient)
        seen = self.analyse(gradient)
        unseen = None if seen.shape == gradient.shape else gradient - self.synthesise(seen)
        fit = None if self.fit is None else self.fit._replace(target=jnp.zeros_like(self.fit.target))
        return self._replace(seen=seen, unseen=unseen, fit=fit, origin=None)
