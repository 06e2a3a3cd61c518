"""Solve one member of a batch: run a method, attach its derivative, and report."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxnear._arguments import Arguments, default_tolerance, dtypes
from jaxnear._core.implicit import flagged, implicit, nan_unless, with_value
from jaxnear._core.loop import Callback, Limits, Progress
from jaxnear._core.mesh import alike
from jaxnear._core.numerics import (
    divide,
    epsilon,
    inner,
    norm,
    real_dtype,
)
from jaxnear._core.rules import directional, tangent_rule
from jaxnear._linalg.pattern import Shape
from jaxnear._linalg.products import column_norms, sandwich, transposed, unfused
from jaxnear._methods.choice import choose
from jaxnear._methods.problem import Outcome, Problem, Request
from jaxnear._prepare import clean_arguments, normalise, warm_start
from jaxnear._sets.blocks import round_into
from jaxnear._solution import Solution, Status

_MOST_BLUR = 3e-3  # of B X C, by the rounding of X. Gaussian B and C in float32 stay well below it.


def solve_member(arguments: Arguments, shape: Shape, method: str, callback: Callback | None) -> Solution:
    result, dtype = dtypes(arguments)
    inputs = arguments._replace(init=None, tol=None, max_steps=None)
    refine_at = None if arguments.tol is None else default_tolerance(dtype)
    arguments, valid = clean_arguments(arguments, dtype)
    problem, units, empty = normalise(arguments, shape)
    valid &= jnp.isfinite(units.X)
    limits = Limits(arguments.tol, jnp.where(valid & ~empty, arguments.max_steps, 0), callback)
    limits = alike(lax.stop_gradient(limits), problem.frozen())
    request = Request(limits, warm_start(arguments.init, units.X, dtype), refine_at)
    X, residual, outcome = _solve(problem, method, request)

    steps, optimality, hopeless = lax.stop_gradient(
        outcome.progress or Progress(0, jnp.zeros_like(limits.tol))
    )
    blur = _rounding_in_fit(*lax.stop_gradient((problem, X, outcome.X)))
    finished = (optimality <= limits.tol) & (blur <= _MOST_BLUR)
    optimality = jnp.where(blur > _MOST_BLUR, jnp.maximum(optimality, blur), optimality)
    X, residual = (units.X * X).astype(result), (units.X * residual * units.gain).astype(real_dtype(result))

    status = jnp.where(finished, Status.CONVERGED.value, Status.MAX_STEPS.value)
    status = jnp.where(jnp.all(jnp.isfinite(X)), status, Status.INVALID_INPUT.value)
    status = jnp.where(empty | hopeless, Status.INFEASIBLE.value, status)
    status = jnp.where(valid, status, Status.INVALID_INPUT.value).astype(int)
    answered, converged = status <= Status.MAX_STEPS.value, status == Status.CONVERGED.value
    X, residual = (flagged(with_value(x, nan_unless(answered, x)), converged, inputs) for x in (X, residual))
    # A plain tuple, so that a stored solution names no private class.
    memory = None if outcome.memory is None else tuple(lax.stop_gradient(outcome.memory).times(units.X))
    steps = jnp.where(valid & ~empty, steps, 0).astype(jnp.int32)
    return Solution(X, residual, status, steps, nan_unless(answered, optimality), memory)


def _solve(problem: Problem, method: str, request: Request) -> tuple[Array, Array, Outcome]:
    """Return X, rounded into its set, and its residual, both differentiable, and the method's outcome."""
    posed = problem
    if problem.A.size == 0:  # every feasible X fits no data, so look for the least
        posed = problem._replace(A=problem.zeros(), B=None, C=None, weights=None, ridge=None)
    elif problem.ridge is not None and problem.sides == 0 and problem.weights is None:
        posed = problem._replace(A=problem.A / (1 + problem.ridge), ridge=None)
    outcome = Outcome(posed.zeros()) if 0 in posed.shape else choose(posed, method)(posed, request)

    X, root = outcome.X, outcome.root
    if outcome.system is not None:
        root = implicit(outcome.system, root, posed)
        X = outcome.system.matrix(root, posed)
    X = with_value(X, round_into(*lax.stop_gradient((posed.blocks, outcome.X))))
    residual = norm(unfused(problem.misfit(X)))
    if outcome.system is not None and posed is problem and problem.ridge is None:
        residual = _envelope(lax.stop_gradient(residual), outcome.system, root, problem)
    return X, residual, outcome


def _rounding_in_fit(problem: Problem, X: Array, unrounded: Array) -> Array:
    """Estimate how far rounding X, to its dtype and into its set, moves B X C, relative to the data.

    If B and C are so ill-conditioned that X must cancel to more digits than the dtype has, even a direct
    method cannot deliver it.
    """
    left, right = (None if M is None else column_norms(M) for M in (problem.B, transposed(problem.C)))
    if left is None and right is None:
        return jnp.zeros((), X.real.dtype)
    error = epsilon(X) * jnp.abs(X) + jnp.abs(X - unrounded)
    return norm(sandwich(left, error, right)) / jnp.maximum(norm(problem.A), 1)


@tangent_rule
def _envelope(residual: Array, context: Any, tangents: Any) -> Array:
    """Differentiate the least residual as if the root stood still, which needs no linear solve."""
    system, root, problem = context

    def lagrangian(problem: Problem) -> Array:
        misfit = problem.misfit(system.matrix(root, problem))
        return inner(misfit, misfit) / 2 - system.reaction(root, problem)

    return directional(lagrangian, problem, tangents[2]) * divide(1, residual)
