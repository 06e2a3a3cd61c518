"""The splitting's factorisations, offered to the verifier."""

import math
from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from jaxnear._jax.numerics import divide, epsilon, geometric_mean, largest
from jaxnear._methods.splitting.objective import DiagonalisedObjective
from jaxnear._problem import Problem
from jaxnear._verifier.certificates import RESOLUTION, Preconditioner


def preconditioner_of(objective: DiagonalisedObjective, problem: Problem) -> Preconditioner:
    """Return the inverse of f's Hessian, as if each term's curvature were uniform."""
    coordinates, hull, factors = objective.coordinates, objective.hull, objective.factors
    curvature, ridge = objective.typical_weight * factors.curvature, objective.typical_ridge
    unit = curvature if factors.is_entrywise else _mean_curvature(objective, problem)

    def apply(e: Array, damping: Array) -> Array:
        G, shift = hull.restrict(coordinates.gradient_to_y(e)), ridge + damping * unit
        c = factors.analyse(G)
        # A direction without curvature is left alone: no step along it changes the gradient.
        Y = factors.synthesise(jnp.where(curvature + ridge > 0, divide(c, curvature + shift), 0))
        if c.shape != G.shape and objective.ridge is not None:
            Y += jnp.where(ridge > 0, divide(G - factors.synthesise(c), shift), 0)
        return coordinates.to_x(hull.restrict(Y))

    faint = (curvature > 0) & (curvature + ridge < epsilon(curvature) ** 2 * largest(curvature))
    bound = _lower_bound(objective, problem.zeros(), curvature)
    return Preconditioner(
        apply, bound, hull.block, has_faint_directions=problem.sides == 2 and jnp.any(faint)
    )


def shifted_inverse(objective: DiagonalisedObjective, problem: Problem) -> Callable[[Array, Array], Array]:
    """Return the map from e and a damping to a least-squares step of the splitting."""
    coordinates, fit = objective.coordinates, objective.fit

    def apply(e: Array, damping: Array) -> Array:
        rho = damping * _mean_curvature(objective, problem) + objective.typical_ridge
        linear = objective.with_linear_term(coordinates.gradient_to_y(e))
        step = linear.prox(rho, None if fit is None else geometric_mean(fit.curvature))
        return coordinates.to_x(step(jnp.zeros_like(e))[0])

    return apply


def _mean_curvature(objective: DiagonalisedObjective, problem: Problem) -> Array:
    curvature = objective.typical_weight * objective.factors.curvature
    return jnp.sum(jnp.broadcast_to(curvature, objective.range_part.shape)) / math.prod(problem.shape)


def _lower_bound(objective: DiagonalisedObjective, like: Array, curvature: Array) -> Array:
    """Return how far the true curvatures may fall short of the uniform ones."""
    fit, ridge, shape = objective.fit, objective.typical_ridge, objective.range_part.shape
    lightest = (
        jnp.ones((), curvature.dtype) if fit is None else jnp.min(fit.curvature) / objective.typical_weight
    )
    least = 0.0 if objective.ridge is None else jnp.min(objective.ridge.curvature)
    nullity = 0 if objective.hull.normals is None or objective.factors.is_entrywise else sum(like.shape) - 1
    curved = jnp.broadcast_to(curvature, shape) > (RESOLUTION * epsilon(like)) ** 2 * largest(curvature)
    share = jnp.where(jnp.sum(curved) >= like.size - nullity, lightest, 0)
    bound = jnp.min(
        jnp.where(curvature + ridge > 0, divide(share * curvature + least, curvature + ridge), share)
    )
    return bound if shape == like.shape else jnp.minimum(bound, divide(least, ridge))
