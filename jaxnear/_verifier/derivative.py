"""When the linear solve behind a derivative is right.

It minimises the quadratic part of f, less a linear term, on a face. So it is judged as an answer is. A
gradient in A is the image of dX, and one in B or C is made of both, so both must be accurate.
"""

import math

import jax.numpy as jnp
from jax import Array

from jaxnear._jax.implicit import nan_unless
from jaxnear._jax.numerics import epsilon, norm, ratio, safe_norm, total
from jaxnear._verifier.certificates import Linearised
from jaxnear._verifier.correction import DualResidual, Error
from jaxnear._verifier.tolerances import BACKWARD_ERROR, derivative_limit
from jaxnear._verifier.verdict import Verdict

_NARROW = 0.1  # faces are assumed to meet at an angle of at least this times the limit
_VACUOUS = 0.25  # a test that would let this share of the linear term go unbalanced proves nothing


def verify_tangent(certificate: Linearised) -> Verdict:
    """Judge each part of dX. The verdict's misfit is the one that balances the normals."""
    scales, preconditioner, dX, misfit, linear_term, normals, primal, attained, terms, is_last, proof = (
        certificate
    )
    problem, limit = scales.problem, derivative_limit(jnp.zeros((), scales.data_dtype))
    is_open = jnp.asarray(True) if proof is None else ~(proof <= 1)
    dual = DualResidual.at(scales, preconditioner, dX, misfit, [*normals, -linear_term])
    actual, data = problem.misfit(dX), norm(problem.weigh(problem.A))
    # A linear term that the normals cancel leaves a dX that is rounding error, and need be no more accurate.
    scale = norm(linear_term * scales.units) + data
    negligible = BACKWARD_ERROR * epsilon(dX) * scale / limit
    size = jnp.maximum(norm(dX), negligible / jnp.max(scales.gains))
    rounding = BACKWARD_ERROR * epsilon(dX) * scales.spread_to_fit(dX)[0]
    apart = total([0.0] + [scales.norm(r) for r in primal])
    # A point at distance d from two faces that meet at an angle θ may be d / θ from their intersection.
    if len(problem.blocks) > 1:
        unavoidable = epsilon(dX) * scale / jnp.max(scales.gains)
        apart += jnp.maximum(apart - unavoidable, 0) / (_NARROW * limit)
    strayed = total([jnp.zeros_like(misfit)] + [problem.image(r) for r in primal])
    fit, share = jnp.maximum(jnp.maximum(norm(misfit), data), negligible), limit / math.sqrt(rounding.size)
    weighted = fit
    if problem.weights is not None:  # light entries may fill the misfit, while heavy ones make the gradient
        least = BACKWARD_ERROR * epsilon(dX) / limit * norm(linear_term) / jnp.max(scales.gains)
        weighted = jnp.maximum(norm(problem.weigh(misfit)), norm(problem.weights**2 * problem.A))
        weighted = jnp.maximum(weighted, least * jnp.max(problem.weights))
    astray = jnp.maximum(
        ratio(scales.norm(strayed), share * fit), ratio(scales.norm(problem.weigh(strayed)), share * weighted)
    )

    def judge(error: Error) -> Array:
        forward = astray + jnp.maximum(ratio(error.fit, share * fit), ratio(error.weighted, share * weighted))
        backward = ratio(error.backward + scales.norm(problem.unweigh(strayed)), rounding)
        if problem.polyhedron is None:  # a curved face's error is no change in A, so none excuses it
            backward = jnp.maximum(backward, astray)
        return jnp.maximum(ratio(error.step + apart, share * size), jnp.minimum(forward, backward))

    # The misfit is part of the derivative, so its rounding is corrected if that could matter.
    fully = rounding > share * jnp.minimum(fit, weighted)
    found = dual.correct(actual, limit, judge, is_open, fully & is_open)
    found = dual.correct_on_faces(found, actual, terms, is_last & (found.error_ratio(judge) > 1), linear_term)
    # Huge normals that cancel, or a dX that has run away, leave so much rounding that any dX would pass.
    cancelled = BACKWARD_ERROR * epsilon(dX) * norm([n * scales.units for n in normals]) / limit
    vacuity = ratio(jnp.maximum(cancelled, norm(dual.allowance()) / _VACUOUS), scale)
    error_ratio = jnp.where(attained, jnp.maximum(found.error_ratio(judge), vacuity), jnp.inf)
    error_ratio = error_ratio if proof is None else jnp.where(is_open, error_ratio, proof)
    zero = jnp.zeros_like(vacuity)
    return Verdict(dX, zero, error_ratio, error_ratio, found.step, zero, found.misfit)


def verified_solution(solution: Array, image: Array, rhs: Array) -> Array:
    """Return the solution of a small linear system if its recomputed image is the right side, or else NaN."""
    return nan_unless(ratio(safe_norm(image - rhs), safe_norm(rhs)) <= derivative_limit(rhs), solution)
