"""When a projection is right, and when a polar factor is."""

import jax.numpy as jnp
from jax import Array

from jaxnear._compat.kernels import unfused
from jaxnear._jax.loop import when
from jaxnear._jax.numerics import divide, epsilon, largest, norm, ratio
from jaxnear._linalg.coordinates import Scaling
from jaxnear._linalg.products import adjoint, column_norms
from jaxnear._problem import Problem
from jaxnear._sets.rounding import round_into
from jaxnear._verifier.tolerances import BACKWARD_ERROR, limits_and_aims
from jaxnear._verifier.verdict import Verdict


def verify_projection(
    problem: Problem, X: Array, shift: Array | float | None = None, tol: Array | None = None
) -> Verdict:
    """Judge an answer without B, C and weights, where a change in A moves the minimiser no further.

    X is a set's own projection of A, which defines the set, so only rounding can have left it outside. Or it
    is the projection of A + `shift` onto a nearby set, and has yet to be moved into this one.
    """
    rounded = round_into(problem.blocks, X)
    violation, (limit, aim) = problem.violation(rounded), limits_and_aims(X, tol)
    if len(problem.blocks) == 1 and problem.blocks[0]._cancels:

        def projected_again() -> tuple[Array, Array]:
            nearer = problem.blocks[0]._prox(Scaling()).at(1.0)(rounded)
            return nearer, problem.violation(nearer)

        rounded, violation = when(violation > aim.membership / 2, projected_again, (rounded, violation))
    optimality = violation
    error_ratio = aim_ratio = ratio(violation, limit.membership)
    if shift is not None:
        moved, apart = norm(shift + jnp.zeros_like(X)), norm(rounded - X)
        size, data, residual = norm(X), norm(problem.A), norm(X - problem.A)
        optimality = jnp.maximum(violation, divide(moved, data + size) + divide(apart, size))
        near = ratio(apart, jnp.minimum(aim.X * size, limit.residual * residual + limit.data * data))
        rounding = BACKWARD_ERROR * epsilon(X) * data
        error_ratio = largest([error_ratio, near, ratio(moved, jnp.maximum(limit.X * size, rounding))])
        aim_ratio = jnp.maximum(aim_ratio, ratio(moved, jnp.maximum(aim.X * size, rounding)))
    return Verdict.of(rounded, optimality, error_ratio, aim_ratio, jnp.zeros_like(X), limit)


def verify_polar(problem: Problem, X: Array, left: Array, right: Array | None, Q: Array, V: Array) -> Verdict:
    """Judge X, whose unscaled form Q should make Qᴴ G Hermitian for G = left·right, and span G's columns.

    Any unitary V will do. One that nearly diagonalises Gᴴ G lets each defect be divided by the singular
    values that resist it, which gives the error in Q.
    """
    verdict = verify_projection(problem, X)
    if right is None:
        return verdict
    limit, noise = limits_and_aims(X)[0].X, BACKWARD_ERROR * epsilon(X)
    Q, turned = Q @ V, right @ V
    G = unfused(left @ turned)
    lengths, H = column_norms(turned), adjoint(Q) @ G
    # The rounding of the data leaves a column open to this extent, and wholly if `right` has lost it.
    rounding = noise * (norm(left) * lengths + norm(right) * column_norms(unfused(adjoint(left) @ Q)))
    resistance = jnp.where(lengths > noise * norm(right), column_norms(G) + rounding / limit, jnp.inf)
    skew, outside = H - adjoint(H), G - Q @ H
    error = norm((divide(skew, resistance + resistance[:, None]), divide(outside, resistance))) / norm(Q)
    optimality = jnp.maximum(
        verdict.optimality,
        jnp.where(error > limit, error, divide(norm((skew, outside)), norm(left) * norm(right))),
    )
    return verdict._replace(
        optimality=optimality, error_ratio=jnp.maximum(verdict.error_ratio, error / limit)
    )
