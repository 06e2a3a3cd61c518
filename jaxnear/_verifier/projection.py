"""When a projection is right, and when a polar factor is.

Without B, C and weights, a change E in A moves the minimiser by at most ‖E‖. Let the set be a cone cut by
linear equations, and let Z − A − E be normal to the equations. Then the projection of Z onto the cone is the
answer for A + E, if it meets them. So a method hands over Z, and the least such E is measured here.
"""

import math

import jax.numpy as jnp
from jax import Array

from jaxnear._compat.kernels import unfused
from jaxnear._jax.loop import when
from jaxnear._jax.numerics import divide, epsilon, largest, norm, ratio
from jaxnear._linalg.coordinates import Scaling
from jaxnear._linalg.products import (
    add_diagonal,
    adjoint,
    column_norms,
    diagonal,
    hermitian_part,
    set_diagonal,
)
from jaxnear._linalg.spectral import EIGENVALUE_ERROR
from jaxnear._problem.problem import Problem
from jaxnear._sets.rounding import round_into
from jaxnear._verifier.tolerances import BACKWARD_ERROR, limits_and_aims
from jaxnear._verifier.verdict import Verdict


def verify_projection(problem: Problem, X: Array, tol: Array | None = None) -> Verdict:
    """Judge a set's own projection of A. That defines the set, so only rounding can have left X outside."""
    X = round_into(problem.blocks, X)
    violation, (limit, aim) = problem.violation(X), limits_and_aims(X, tol)
    if len(problem.blocks) == 1 and problem.blocks[0]._cancels:

        def projected_again() -> tuple[Array, Array]:
            nearer = problem.blocks[0]._prox(Scaling()).at(1.0)(X)
            return nearer, problem.violation(nearer)

        X, violation = when(violation > aim.membership / 2, projected_again, (X, violation))
    error_ratio = ratio(violation, limit.membership)
    return Verdict.of(X, violation, error_ratio, error_ratio, jnp.zeros_like(X), limit)


def verify_eigenpairs(problem: Problem, V: Array, values: Array, tol: Array | None) -> Verdict:
    """Judge a correlation matrix, which is made here from the eigenpairs."""
    (floor,), (value,) = problem.forms
    positive, negative = jnp.maximum(values, 0), jnp.minimum(values, 0)
    X = (V * positive) @ adjoint(V)
    E = set_diagonal(X + (V * negative) @ adjoint(V) - hermitian_part(problem.A), 0)
    # The two parts of Z must be orthogonal. An overlap vᵢᴴ vⱼ is removed by a change in Z of that times
    # min(|λᵢ|, |λⱼ|), and for a pair across the parts that factor is at most X's largest eigenvalue.
    sizes = jnp.minimum(jnp.abs(values), jnp.max(positive))
    overlap = add_diagonal(adjoint(V) @ V, -1) * jnp.minimum(sizes[:, None], sizes)
    moved = jnp.where(value > floor, norm(E) + norm(overlap), 0)  # or else the set has one member
    # A decomposition errs in proportion to Z, whose diagonal is within about ‖A‖ of zero in every entry.
    decomposed = jnp.minimum(norm(values), math.sqrt(len(V)) * norm(problem.A))
    return _verify_moved(problem, add_diagonal(X, floor), moved, EIGENVALUE_ERROR * decomposed, tol)


def verify_clipped(problem: Problem, X: Array, Z: Array, tol: Array | None) -> Verdict:
    """Judge a nonnegative matrix with given sums. A row or column whose total is zero has no choice."""
    rows, columns = problem.forms[0]
    is_open = (jnp.expand_dims(rows, -1) > 0) & (columns > 0) if rows.ndim else jnp.ones(X.shape, bool)
    rest = jnp.where(is_open, Z - problem.A, 0)
    for axis in (0, 1):
        count = jnp.sum(is_open, axis, dtype=X.dtype, keepdims=True)
        rest = jnp.where(is_open, rest - divide(jnp.sum(rest, axis, keepdims=True), count), 0)
    E = jnp.where(is_open, jnp.where(X > 0, X - (Z - rest), jnp.maximum(Z - rest, 0)), 0)
    return _verify_moved(problem, X, norm(E), 0.0, tol)


def _verify_moved(
    problem: Problem, X: Array, moved: Array, decomposed: Array | float, tol: Array | None
) -> Verdict:
    """X is the answer for an A that is `moved` this far, and for equations that it has yet to meet.

    A decomposition explains a further change in A of ε times `decomposed`.
    """
    verdict, (limit, aim) = verify_projection(problem, X, tol), limits_and_aims(X, tol)
    apart, size, data, residual = norm(verdict.X - X), norm(X), norm(problem.A), norm(X - problem.A)
    optimality = jnp.maximum(verdict.optimality, divide(moved, data + size) + divide(apart, size))
    near = ratio(apart, jnp.minimum(aim.X * size, limit.residual * residual + limit.data * data))
    rounding = BACKWARD_ERROR * epsilon(X) * data
    allowed = jnp.maximum(limit.X * size, rounding + epsilon(X) * decomposed)
    error_ratio = largest([verdict.error_ratio, near, ratio(moved, allowed)])
    aim_ratio = jnp.maximum(verdict.aim_ratio, ratio(moved, jnp.maximum(aim.X * size, rounding)))
    return Verdict.of(verdict.X, optimality, error_ratio, aim_ratio, verdict.step, limit)


def verify_polar(problem: Problem, Q: Array, V: Array) -> Verdict:
    """Judge the polar factor of G: Q must span G's columns, and H = Qᴴ G must be Hermitian and semidefinite.

    In a basis V that nearly diagonalises Gᴴ G, each of the first two defects is divided by the singular
    values that resist it, which gives the error in Q. In any unitary basis, the lengths of G's columns add up
    to at least its nuclear norm, which is the greatest tr H. So their excess over tr H bounds the duality
    gap.
    """
    (left, right, is_turned), (form,) = problem.polar_operands(), problem.forms
    verdict = verify_projection(problem, form.scale * (Q.T if is_turned else Q))
    assert right is not None
    limit, noise = limits_and_aims(Q)[0].X, BACKWARD_ERROR * epsilon(Q)
    overlap = norm(add_diagonal(adjoint(V) @ V, -1))
    Q, turned = Q @ V, right @ V
    G = unfused(left @ turned)
    lengths, H = column_norms(turned), adjoint(Q) @ G
    # This bounds the error of G vⱼ. If right·vⱼ is only rounding, Q vⱼ is arbitrary and is not tested.
    rounding = noise * (norm(left) * lengths + norm(right) * column_norms(unfused(adjoint(left) @ Q)))
    resistance = jnp.where(lengths > noise * norm(right), column_norms(G) + rounding / limit, jnp.inf)
    skew, outside = H - adjoint(H), G - Q @ H
    error = norm((divide(skew, resistance + resistance[:, None]), divide(outside, resistance))) / norm(Q)
    sizes, gains = column_norms(G), diagonal(H).real
    if form.proper:  # if det G < 0, the least singular value counts against the greatest tr H
        is_least = sizes[-1] <= jnp.min((1 + limit) * sizes + rounding)
        gains = jnp.where(is_least & (jnp.arange(len(V)) == len(V) - 1), sizes, gains)
    error = largest([error, overlap, ratio(jnp.sum(sizes - gains), jnp.sum(sizes + rounding / limit))])
    optimality = jnp.maximum(
        verdict.optimality,
        jnp.where(error > limit, error, divide(norm((skew, outside)), norm(left) * norm(right))),
    )
    return verdict._replace(
        optimality=optimality, error_ratio=jnp.maximum(verdict.error_ratio, error / limit)
    )
