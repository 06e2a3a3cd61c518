"""When the linear solve behind a derivative is right.

It minimises the quadratic part of f less ⟨force, dX⟩ on a face, so it is judged as an answer is. A gradient in A
is the image of dX, and one in B or C is made of both, so both must be accurate.
"""

import math

import jax.numpy as jnp
from jax import Array

from jaxnear._core.numerics import epsilon, norm, total
from jaxnear._verifier.correction import BACKWARD_ERROR, Error, Imbalance, Preconditioner, ratio
from jaxnear._verifier.scales import Scales

_NARROW = 0.1  # times the limit: the least angle that is allowed for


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
) -> tuple[Array, Array]:
    """Return the misfit that balances the normals, and the error over its limit for each part.

    `gaps` lead from dX to each set's face.
    """
    problem, limit = scales.problem, derivative_limit(dX)
    imbalance = Imbalance.at(scales, preconditioner, dX, misfit, [*normals, -force])
    actual, data = problem.misfit(dX), norm(problem.weigh(problem.A))
    # A force that the normals cancel leaves a dX that is rounding error, and need be no more accurate than that.
    push = norm(force / scales.gains) + data
    negligible = BACKWARD_ERROR * epsilon(dX) * push / limit
    size = jnp.maximum(norm(dX), negligible / jnp.max(scales.gains))
    rounding = BACKWARD_ERROR * epsilon(dX) * scales.spread_to_fit(dX)[0]
    apart = total([0.0] + [scales.norm(gap) for gap in gaps])
    if len(problem.blocks) > 1:  # faces that meet at a narrow angle magnify a gap
        apart /= _NARROW * limit
    strayed = total([jnp.zeros_like(actual)] + [problem.image(gap) for gap in gaps])
    fit, share = jnp.maximum(jnp.maximum(norm(misfit), data), negligible), limit / math.sqrt(rounding.size)

    def judge(error: Error) -> Array:
        forward = ratio(error.fit + scales.norm(strayed), share * fit)
        backward = ratio(error.backward + scales.norm(scales.unweighted(strayed)), rounding)
        return jnp.maximum(ratio(error.step + apart, share * size), jnp.minimum(forward, backward))

    # The misfit is part of the derivative, so its rounding is corrected if that could matter.
    found = imbalance.correct(actual, limit, judge, jnp.asarray(True), fully=rounding > share * fit)
    # Normals that are huge and cancel leave so much rounding that any dX would pass.
    return found.misfit, jnp.maximum(
        found.doubt(judge),
        ratio(BACKWARD_ERROR * epsilon(dX) * norm([n / scales.gains for n in normals]), limit * push),
    )
