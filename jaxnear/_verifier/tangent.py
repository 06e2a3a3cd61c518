"""When the linear solve behind a derivative is right.

It minimises the quadratic part of f less ⟨force, dX⟩ on a face, so it is judged as an answer is. A gradient
in A is the image of dX, and one in B or C is made of both, so both must be accurate.
"""

import math

import jax.numpy as jnp
from jax import Array

from jaxnear._core.implicit import nan_unless
from jaxnear._core.numerics import epsilon, norm, safe_norm, total
from jaxnear._verifier.correction import BACKWARD_ERROR, Error, Imbalance, Preconditioner, Spring, ratio
from jaxnear._verifier.scales import Scales

_NARROW = 0.1  # times the limit: the least angle that is allowed for
_VACUOUS = 0.25  # a test that would let this share of the force go unbalanced proves nothing


def derivative_limit(like: Array) -> float:
    """Return the relative error let through: a third to a fifth of what the manual calls wrong."""
    return 2e-3 if jnp.finfo(like.dtype).bits == 64 else 3e-2


def verify_tangent(
    scales: Scales,
    preconditioner: Preconditioner,
    dX: Array,
    misfit: Array,
    force: Array,
    normals: list[Array],
    gaps: list[Array],
    springs: list[Spring],
    is_last: Array,
) -> tuple[Array, Array]:
    """Return the misfit that balances the normals, and the error over its limit for each part.

    `gaps` lead from dX to each set's face. The `springs` are used only if this `is_last` of the attempts.
    """
    problem, limit = scales.problem, derivative_limit(dX)
    imbalance = Imbalance.at(scales, preconditioner, dX, misfit, [*normals, -force])
    actual, data = problem.misfit(dX), norm(problem.weigh(problem.A))
    # A force that the normals cancel leaves a dX that is rounding error, and need be no more accurate.
    push = norm(force / scales.gains) + data
    negligible = BACKWARD_ERROR * epsilon(dX) * push / limit
    size = jnp.maximum(norm(dX), negligible / jnp.max(scales.gains))
    rounding = BACKWARD_ERROR * epsilon(dX) * scales.spread_to_fit(dX)[0]
    apart = total([0.0] + [scales.norm(gap) for gap in gaps])
    if len(problem.blocks) > 1:  # faces that meet at a narrow angle magnify a gap that is more than rounding
        unavoidable = epsilon(dX) * push / jnp.max(scales.gains)
        apart += jnp.maximum(apart - unavoidable, 0) / (_NARROW * limit)
    strayed = total([jnp.zeros_like(misfit)] + [problem.image(gap) for gap in gaps])
    fit, share = jnp.maximum(jnp.maximum(norm(misfit), data), negligible), limit / math.sqrt(rounding.size)
    weighted = fit
    if problem.weights is not None:  # light entries may fill the misfit, while heavy ones make the gradient
        least = BACKWARD_ERROR * epsilon(dX) / limit * norm(force) / jnp.max(scales.gains)
        weighted = jnp.maximum(norm(problem.weigh(misfit)), norm(problem.weights**2 * problem.A))
        weighted = jnp.maximum(weighted, least * jnp.max(problem.weights))
    astray = jnp.maximum(
        ratio(scales.norm(strayed), share * fit), ratio(scales.norm(problem.weigh(strayed)), share * weighted)
    )

    def judge(error: Error) -> Array:
        forward = astray + jnp.maximum(ratio(error.fit, share * fit), ratio(error.weighted, share * weighted))
        backward = ratio(error.backward + scales.norm(problem.unweigh(strayed)), rounding)
        if problem.polyhedron is None:  # a face that rounding has tilted is not that of any nearby data
            backward = jnp.maximum(backward, astray)
        return jnp.maximum(ratio(error.step + apart, share * size), jnp.minimum(forward, backward))

    # The misfit is part of the derivative, so its rounding is corrected if that could matter.
    fully = rounding > share * jnp.minimum(fit, weighted)
    found = imbalance.correct(actual, limit, judge, jnp.asarray(True), fully)
    found = imbalance.correct_on_faces(found, actual, springs, is_last & (found.doubt(judge) > 1), force)
    # Huge normals that cancel, or a dX that has run away, leave so much rounding that any dX would pass.
    cancelled = BACKWARD_ERROR * epsilon(dX) * norm([n / scales.gains for n in normals]) / limit
    vacuity = ratio(jnp.maximum(cancelled, norm(imbalance.allowance()) / _VACUOUS), push)
    return found.misfit, jnp.maximum(found.doubt(judge), vacuity)


def verified_solution(solution: Array, image: Array, rhs: Array) -> Array:
    """Return the solution of a small linear system if its recomputed image is the right side, or else NaN."""
    return nan_unless(ratio(safe_norm(image - rhs), safe_norm(rhs)) <= derivative_limit(rhs), solution)
