"""A problem as Σ gᵢ(Kᵢ Y + cᵢ), for linear maps Kᵢ and rescaled unknowns Y.

The blocks come first, then the ridge if there is one, and last the loss.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxnear._jax.mesh import covary
from jaxnear._jax.node import Node
from jaxnear._jax.numerics import divide, square, total
from jaxnear._linalg.coordinates import Scaling
from jaxnear._linalg.probing import adjoint_of, row_norms
from jaxnear._methods.splitting.conditioning import rescaled_objective
from jaxnear._methods.splitting.objective import DiagonalisedObjective
from jaxnear._problem import Problem
from jaxnear._sets.prox import Conjugate, Map, Prox
from jaxnear._verifier.scales import Scales

Arrays = list[Array]  # one for each term


class Term(NamedTuple):
    """The multiplier λ at v = K Y + c is a subgradient of g there exactly if λ = prox.at(1/ρ)(λ + ρ v)."""

    apply: Map
    adjoint: Map
    offset: Array | float
    prox: Prox  # of g's conjugate
    curvature: Array | float = math.inf  # g's largest
    is_quadratic: bool = False

    def stiffness(self, rho: Array) -> Array:
        """Return the largest curvature of the term in an augmented Lagrangian."""
        return rho if self.curvature is math.inf else divide(self.curvature, 1 + self.curvature / rho)


def terms_of(problem: Problem, coordinates: Scaling) -> list[Term]:
    like, terms = covary(problem.zeros(), problem), []
    for block in problem.blocks:
        apply = adjoint = _same
        if block._has_image:
            apply = _after(block._image, coordinates)
            adjoint = adjoint_of(apply, like)
        terms.append(Term(apply, adjoint, 0.0, Conjugate(block._prox(coordinates))))
    if problem.ridge is not None:
        terms.append(_quadratic(_same, _same, 0.0, coordinates.curvature_to_y(problem.ridge)))
    fit = (
        _after(problem.image, coordinates),
        lambda R: coordinates.gradient_to_y(problem.adjoint(problem.weigh(R))),
        -problem.weigh(problem.A),
    )
    if problem.loss is None:
        return [*terms, _quadratic(*fit, 1.0)]
    return [*terms, Term(*fit, problem.loss._conjugate(like), problem.loss._curvature)]


def _same(x: Array) -> Array:
    return x


def _after(apply: Map, coordinates: Scaling) -> Map:
    return lambda Y: apply(coordinates.to_x(Y))


def _quadratic(apply: Map, adjoint: Map, offset: Array | float, curvature: Array | float) -> Term:
    prox = Prox(lambda step: lambda U: U * (step * curvature / (1 + step * curvature)))
    return Term(apply, adjoint, offset, prox, curvature, is_quadratic=True)


class Geometry(Node):
    """What is known of the maps Kᵢ. The ρ of a term is a number for each part, times the term's `spread`."""

    scales: Scales
    objective: DiagonalisedObjective
    spreads: Arrays  # that even out the rows of Kᵢ

    @classmethod
    def of(cls, problem: Problem) -> "Geometry":
        objective, like = rescaled_objective(problem), covary(problem.zeros(), problem)
        assert isinstance(objective.coordinates, Scaling)
        terms = terms_of(problem, objective.coordinates)
        spreads = [jnp.ones((), like.real.dtype)] * len(terms)
        for i, block in enumerate(problem.blocks):
            if block._has_image:
                lengths = row_norms(terms[i].apply, like)
                spreads[i] = jnp.where(lengths > 0, lengths, 1) ** -2
        return cls(Scales.of(problem), objective, spreads)

    @property
    def coordinates(self) -> Scaling:
        assert isinstance(self.objective.coordinates, Scaling)
        return self.objective.coordinates

    def fit_curvature(self) -> Array:
        """Return the eigenvalues of the loss's KᴴK, as if the weights that B and C cannot take were equal."""
        problem = self.scales.problem
        if problem.sides:
            return self.objective.typical_weight * self.objective.factors.curvature
        return self.coordinates.curvature_to_y(square(problem.weigh(jnp.ones((1, 1), problem.A.real.dtype))))

    def spread(self, rho: Sequence[Array]) -> Arrays:
        return [r * spread for r, spread in zip(rho, self.spreads, strict=True)]

    def energy(self, multipliers: Arrays, rho: Arrays) -> Array:
        """Return Σ ‖λᵢ‖² / ρᵢ for each part."""
        return total(self.scales.sum(square(x) / r) for x, r in zip(multipliers, rho, strict=True))

    def whitener(self, terms: list[Term], rho: Arrays, power: float) -> Map:
        """Return about (Σ ρᵢ KᵢᴴKᵢ)^(−power), and zero on directions that no term sees."""
        factors, problem = self.objective.factors, self.scales.problem
        rest = jnp.zeros_like(rho[-1])
        for term, r, spread in zip(terms[:-1], rho, self.spreads, strict=False):
            stiffness = term.stiffness(r)
            if spread.ndim:  # the mean eigenvalue stands in for a map that is only known by its action
                stiffness = jnp.sum(stiffness / spread) / math.prod(problem.shape)
            elif problem.sides:
                stiffness = jnp.mean(stiffness, problem.coupled_axis, keepdims=True)
            rest = rest + stiffness
        inside, outside = (
            divide(1, curvature**power)
            for curvature in (terms[-1].stiffness(rho[-1]) * self.fit_curvature() + rest, rest)
        )

        def apply(G: Array) -> Array:
            c = factors.analyse(G)
            if c.shape == G.shape:
                return factors.synthesise(inside * c)
            return outside * G + factors.synthesise((inside - outside) * c)

        return apply
