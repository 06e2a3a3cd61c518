"""Solve one member of a batch: run a method, attach its derivative, and report."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxnear._arguments import Arguments, default_tolerance, dtypes
from jaxnear._core.implicit import flagged, implicit, is_differentiated, nan_unless, with_value
from jaxnear._core.loop import Callback, Limits
from jaxnear._core.mesh import alike
from jaxnear._core.numerics import divide, inner, norm, real_dtype
from jaxnear._core.rules import directional, tangent_rule
from jaxnear._linalg.pattern import Shape
from jaxnear._linalg.products import unfused
from jaxnear._methods.choice import choose
from jaxnear._methods.problem import Outcome, Request
from jaxnear._prepare import clean_arguments, normalise, warm_start
from jaxnear._problem import Problem
from jaxnear._solution import Solution, Status
from jaxnear._verifier.variances import hides_variances
from jaxnear._verifier.verdict import verify_projection


def solve_member(arguments: Arguments, shape: Shape, method: str, callback: Callback | None) -> Solution:
    result, dtype = dtypes(arguments)
    inputs = arguments._replace(init=None, tol=None, max_steps=None)
    has_tol = arguments.tol is not None
    arguments, valid = clean_arguments(arguments, dtype)
    problem, units, empty = normalise(arguments, shape)
    valid &= jnp.isfinite(units.X)
    limits = Limits(arguments.tol, jnp.where(valid & ~empty, arguments.max_steps, 0), callback)
    limits = alike(lax.stop_gradient(limits), problem.frozen())
    request = Request(
        limits,
        warm_start(arguments.init, units.X, dtype),
        default_tolerance(dtype),
        has_tol,
        is_differentiated(problem),
    )
    X, residual, outcome = _solve(problem, method, request)

    verdict, progress = lax.stop_gradient((outcome.verdict, outcome.progress))
    steps, hopeless = jnp.zeros((), jnp.int32), False
    finished, optimality = verdict.is_right, verdict.optimality
    if progress is not None:
        steps, hopeless, arrived = progress.steps, progress.hopeless, progress.has_arrived(limits.tol)
        finished &= arrived
        optimality = jnp.where(arrived, optimality, jnp.maximum(optimality, progress.optimality))
    X, residual = (units.X * X).astype(result), (units.X * residual * units.gain).astype(real_dtype(result))

    status = jnp.where(finished, Status.CONVERGED.value, Status.MAX_STEPS.value)
    status = jnp.where(jnp.all(jnp.isfinite(X)), status, Status.INVALID_INPUT.value)
    status = jnp.where(empty | hopeless, Status.INFEASIBLE.value, status)
    status = jnp.where(valid, status, Status.INVALID_INPUT.value).astype(int)
    answered, converged = status <= Status.MAX_STEPS.value, status == Status.CONVERGED.value
    X, residual = (
        flagged(with_value(x, nan_unless(answered, x)), trusted, inputs)
        for x, trusted in ((X, converged & ~hides_variances(problem.frozen())), (residual, converged))
    )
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
    if 0 in posed.shape:
        outcome = Outcome(verify_projection(posed._replace(blocks=()), posed.zeros()), posed.zeros())
    else:
        outcome = choose(posed, method)(posed, request)

    X, root = outcome.X, outcome.root
    if outcome.system is not None:
        root = implicit(outcome.system, root, posed)
        X = outcome.system.matrix(root, posed)
    assert X is not None
    X = with_value(X, outcome.verdict.X)
    residual = norm(unfused(problem.misfit(X)))
    if outcome.verdict.residual is not None and posed is problem:
        residual = with_value(residual, outcome.verdict.residual)
    if outcome.system is not None and posed is problem and problem.ridge is None:
        residual = _envelope(lax.stop_gradient(residual), outcome.system, root, problem)
    return X, residual, outcome


@tangent_rule
def _envelope(residual: Array, context: Any, tangents: Any) -> Array:
    """Differentiate the least residual as if the root stood still, which needs no linear solve."""
    system, root, problem = context

    def lagrangian(problem: Problem) -> Array:
        misfit = problem.misfit(system.matrix(root, problem))
        return inner(misfit, misfit) / 2 - system.reaction(root, problem)

    return directional(lagrangian, problem, tangents[2]) * divide(1, residual)
