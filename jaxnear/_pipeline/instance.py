"""The steps of one solve, and the report on it."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxnear._driver.method import Handover, Request, Stage
from jaxnear._jax.implicit import flagged, is_differentiated, nan_unless, with_value
from jaxnear._jax.loop import Limits
from jaxnear._jax.mesh import alike
from jaxnear._jax.numerics import epsilon, largest, real_dtype
from jaxnear._linalg.pattern import Shape
from jaxnear._pipeline.answer import Answer
from jaxnear._pipeline.metric import as_least_squares, fits_rounding, is_truncation, truncated
from jaxnear._pipeline.read import Arguments, dtypes
from jaxnear._pipeline.scale import Units, clean_arguments, normalise, warm_start
from jaxnear._pipeline.solve import solve_and_verify
from jaxnear._solution import Solution, Status
from jaxnear._verifier.variances import hides_variances


class Options(NamedTuple):
    """What decides which program is compiled, besides the shapes and types of the arguments."""

    method: str
    strict: bool  # as `nearest` is: only an answer that is `CONVERGED` has a value and a derivative
    stage: Stage
    is_eager: bool  # no transformation encloses the call, so nothing is traced for a derivative
    is_metric: bool = False  # B and C hold the G and H of a `metric`


def solve_instance(
    arguments: Arguments, shape: Shape, options: Options, listener: Any, handover: Handover | None
) -> tuple[Solution, Handover | None]:
    if options.is_metric and is_truncation(arguments, options.method):
        solution, is_smooth = truncated(arguments, options.stage != Stage.ONLY_QUICK)
        return _with_flags(solution, solution.converged, is_smooth, arguments, options), None
    inputs, (result, dtype) = arguments, dtypes(arguments)
    arguments = as_least_squares(arguments) if options.is_metric else arguments
    cleaned, valid = clean_arguments(arguments, dtype)
    problem, units, empty = normalise(cleaned, shape)
    valid &= jnp.isfinite(units.X)

    limits = Limits(cleaned.tol, jnp.where(valid & ~empty, cleaned.max_steps, 0), listener)
    limits = alike(lax.stop_gradient(limits), problem.frozen())
    start, has_tol = warm_start(cleaned.init, units.X, dtype), arguments.tol is not None
    target = warm_start(inputs.A, units.X, dtype) if options.is_metric else None
    if target is not None and all(block._convex for block in problem.blocks):
        # A feature without variance has no effect on the objective, and should keep its entries of A.
        problem, start = problem._replace(origin=target.X), start or target
    differentiated = not options.is_eager and is_differentiated(problem)
    request = Request(limits, start, dtype, has_tol, differentiated, options.stage, handover)
    answer = solve_and_verify(problem, options.method, request)
    if target is not None:
        answer = answer._replace(is_right=answer.is_right & ~fits_rounding(problem, answer.X, target.X))

    solution = _report(answer, limits.tol, units, result, valid, empty)
    is_right = solution.converged
    eps = epsilon(problem.A) if answer.face_rounding is None else answer.face_rounding
    is_smooth = ~hides_variances(problem.frozen(), eps)
    if answer.is_only_local is not None:
        is_smooth &= answer.kink <= 1
        if options.method != "local":
            status = jnp.where(is_right & answer.is_only_local, Status.LOCAL_MINIMUM.value, solution.status)
            solution = solution._replace(status=status)
    handover = answer.handover if options.is_eager else None
    return _with_flags(solution, is_right, is_smooth, inputs, options), handover


def _with_flags(
    solution: Solution, is_right: Array, is_smooth: Array, inputs: Arguments, options: Options
) -> Solution:
    """The derivative of an answer that is flagged is NaN, even in an argument that X does not depend on."""
    if options.is_eager:
        return solution
    inputs = inputs._replace(init=None, tol=None, max_steps=None)
    trusted = solution.converged if options.strict else is_right
    X = flagged(solution.X, trusted & is_smooth, inputs)
    return solution._replace(X=X, residual=flagged(solution.residual, trusted, inputs))


def _report(
    answer: Answer, tol: Array, units: Units, dtype: jnp.dtype, valid: Array, empty: Array
) -> Solution:
    """Return the answer in the user's units and dtype, with its status."""
    steps, infeasible = jnp.zeros((), jnp.int32), empty
    converged, optimality = answer.is_right, answer.optimality
    if (progress := answer.progress) is not None:
        steps, infeasible, arrived = progress.steps, empty | progress.infeasible, progress.has_arrived(tol)
        converged &= arrived
        optimality = jnp.where(arrived, optimality, jnp.maximum(optimality, progress.optimality))
    X = (units.X * answer.X).astype(dtype)
    residual = (units.X * answer.residual * units.fit).astype(real_dtype(dtype))

    # A breakdown in the method, as of a factorisation, is no fault of the input. An overflow of X's units is.
    found = jnp.all(jnp.isfinite(answer.X))
    fits = jnp.isfinite((units.X * largest(lax.stop_gradient(answer.X))).astype(real_dtype(dtype)))
    status = jnp.where(converged & found, Status.CONVERGED.value, Status.MAX_STEPS.value)
    status = jnp.where(found & ~fits, Status.INVALID_INPUT.value, status)
    status = jnp.where(infeasible, Status.INFEASIBLE.value, status)
    status = jnp.where(valid, status, Status.INVALID_INPUT.value).astype(int)
    answered = found & (status <= Status.MAX_STEPS.value)
    X, residual = (with_value(x, nan_unless(answered, x)) for x in (X, residual))
    # A plain tuple, so that a stored solution names no private class.
    memory = None if answer.memory is None else tuple(answer.memory.times(units.X))
    steps = jnp.where(valid & ~empty, steps, 0).astype(jnp.int32)
    return Solution(X, residual, status, steps, nan_unless(answered, optimality), memory)
