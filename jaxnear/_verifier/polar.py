"""When a polar factor is right."""

import jax.numpy as jnp
from jax import Array

from jaxnear._core.numerics import divide, epsilon, norm
from jaxnear._linalg.products import adjoint, column_norms, unfused
from jaxnear._problem import Problem
from jaxnear._verifier.correction import BACKWARD_ERROR
from jaxnear._verifier.verdict import Standard, Verdict, verify_projection


def verify_polar(problem: Problem, X: Array, left: Array, right: Array | None, Q: Array, V: Array) -> Verdict:
    """Judge X, whose unscaled form Q should make Qᴴ G Hermitian for G = left·right, and span G's columns.

    Any unitary V will do. One that nearly diagonalises Gᴴ G lets each defect be divided by the singular
    values that resist it, which gives the error in Q.
    """
    verdict = verify_projection(problem, X)
    if right is None:
        return verdict
    limit, noise = Standard.of(X).X, BACKWARD_ERROR * epsilon(X)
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
    return verdict._replace(optimality=optimality, doubt=jnp.maximum(verdict.doubt, error / limit))
