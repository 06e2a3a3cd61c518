"""Choosing a frame for a problem. There are three kinds.

* Without B and C, f acts entrywise as it stands, weights and ridge included.
* The semidefinite cone survives a congruence, and the GSVD makes f entrywise on Hermitian matrices. The
  number of steps then hardly depends on the conditioning of B and C.
* Otherwise the SVDs of B and C diagonalise f, after scaling them as far as the sets allow.

A part of f that the frame cannot diagonalise, the weights or the ridge, becomes a term of its own.
"""

import functools
import operator

import jax.numpy as jnp
from jax import Array

from jaxnear._core.numerics import divide, epsilon, geometric_mean, largest, norm, positive, square
from jaxnear._linalg.coordinates import Change, Congruence, Scaling
from jaxnear._linalg.gsvd import gsvd
from jaxnear._linalg.products import (
    adjoint,
    column_norms,
    hermitian_part,
    sandwich,
    stored_adjoint,
    transposed,
)
from jaxnear._linalg.svd import ranked_svd
from jaxnear._methods.frame import Frame, Quadratic
from jaxnear._problem import Problem
from jaxnear._sets.semidefinite import Cone
from jaxnear._sets.stochastic import Margins


def tuned_frame(problem: Problem) -> Frame:
    changes = functools.reduce(operator.and_, [block._changes for block in problem.blocks], ~Change.NONE)
    margins = next((block for block in problem.blocks if isinstance(block, Margins)), None)
    in_cone = any(isinstance(block, Cone) for block in problem.blocks)
    if problem.sides == 0 and (margins is None or problem.weights is not None or problem.ridge is not None):
        return _entrywise_frame(problem, changes, in_cone)
    if problem.blocks and Change.CONGRUENCE in changes and (problem.ridge is None or problem.is_plain):
        return _congruence_frame(*_balance_weights(problem.plain() if problem.is_plain else problem))
    return _singular_frame(*_balance_weights(problem), changes, margins)


def untuned_frame(problem: Problem) -> Frame:
    """Return a frame in the user's own coordinates."""
    if problem.sides == 0:
        return _entrywise_frame(problem, Change.NONE, hermitian=False)
    return _singular_frame(problem, problem.weights, Change.NONE, None)


def _balance_weights(problem: Problem) -> tuple[Problem, Array | None]:
    """Move the weight that whole rows or columns share into B and C, and return what is left."""
    A, B, C, weights = problem.A, problem.B, problem.C, problem.weights
    if weights is not None and B is not None:
        rows = jnp.sqrt(jnp.mean(square(weights), axis=1, keepdims=True))
        A, B, weights = rows * A, rows * B, jnp.where(rows > 0, divide(weights, rows), 1)
    if weights is not None and C is not None:
        columns = jnp.sqrt(jnp.mean(square(weights), axis=0))
        A, C, weights = A * columns, C * columns, jnp.where(columns > 0, divide(weights, columns), 1)
    return problem._replace(A=A, B=B, C=C), weights


def _entrywise_frame(problem: Problem, changes: Change, hermitian: bool) -> Frame:
    curvature = jnp.ones_like(problem.A.real) if problem.weights is None else square(problem.weights)
    seen = curvature * problem.A
    if problem.ridge is not None:
        curvature += problem.ridge
    if hermitian:
        curvature, seen = hermitian_part(curvature), hermitian_part(seen)
    coordinates = Scaling()
    if problem.weights is not None and Change.ENTRYWISE in changes:
        coordinates = Scaling(entries=_bounded(curvature) ** -0.5)
    elif problem.weights is not None and Change.TWIN_DIAGONALS in changes and len(seen) == len(seen.T):
        scale = jnp.ones_like(curvature[0])
        for _ in range(3):  # Ruiz's equilibration
            rows = jnp.mean(hermitian_part(curvature) * jnp.outer(scale, scale) ** 2, axis=1)
            scale *= _bounded(rows) ** -0.25
        coordinates = Scaling(scale, scale)
    curvature = coordinates.pull(coordinates.pull(curvature))
    return Frame(coordinates, curvature, coordinates.pull(seen), hermitian=hermitian)


def _congruence_frame(problem: Problem, weights: Array | None) -> Frame:
    B, C = problem.B, problem.C
    M, inverse, beta, gamma = gsvd(B, None if C is None else adjoint(C))
    # Scale each column to βγ = 1. One that B or C cannot see is scaled as if its β/γ were typical.
    ratio = geometric_mean(divide(beta, gamma))
    product = jnp.where(beta * gamma > 0, beta * gamma, beta**2 / ratio + gamma**2 * ratio)
    scale = jnp.where(product > 0, product, 1) ** -0.5
    scale = jnp.where(product > 0, scale, geometric_mean(column_norms(M) * scale) / column_norms(M))
    M, inverse, beta, gamma = M * scale, inverse / scale[:, None], beta * scale, gamma * scale
    sides = sandwich(B, M, None) * (beta > 0), sandwich(None, adjoint(M), C) * (gamma > 0)[:, None]
    curvature = hermitian_part(jnp.outer(beta, gamma) ** 2)
    frame = Frame(Congruence(M, inverse), curvature, problem.zeros(), sides=sides, hermitian=True)
    return _with_data(frame, problem.A, weights)


def _singular_frame(
    problem: Problem, weights: Array | None, changes: Change, margins: Margins | None
) -> Frame:
    (p, q), B, C = problem.shape, problem.B, problem.C
    # Full equilibration suits f, but narrows the angles between sets, so with several it is done in part.
    power = 1.0 if len(problem.blocks) < 2 else 0.7 if Change.TWO_DIAGONALS in changes else 0.5
    ridge = 0 if problem.ridge is None else problem.ridge
    left, right = (
        None if M is None else _bounded(jnp.sqrt(column_norms(M) ** 2 + ridge / _typical(other))) ** -power
        for M, other in ((B, transposed(C)), (transposed(C), B))
    )
    if Change.TWO_DIAGONALS not in changes:
        given = [scale for scale in (left, right) if scale is not None]
        twin = Change.TWIN_DIAGONALS in changes and p == q
        left = right = jnp.sqrt(functools.reduce(operator.mul, given)) if twin else None
    coordinates = Scaling(left, right)
    B = left if B is None else sandwich(None, B, left)
    C = right if C is None else sandwich(right, C, None)

    A, normals, origin = problem.A, None, None
    if margins is not None:
        normals, origin = margins.normals(coordinates, p), margins._projector(coordinates)(problem.zeros())
        A = A - sandwich(B, origin, C)
        if problem.sides:
            B, C = _annihilate(B, normals[0]), _annihilate(transposed(C), normals[1]).T

    (V, side_B, s_B), (U, side_C, s_C) = (_diagonalise(M, problem.A) for M in (B, transposed(C)))
    curvature = jnp.outer(s_B, s_C) ** 2
    bases, sides = (V, transposed(U)), (side_B, transposed(side_C))
    V, U = (None if M is None else stored_adjoint(M) for M in bases)
    cobases = V, U
    seen = jnp.zeros((p if V is None else len(V), q if U is None else U.shape[1]), A.dtype)
    frame = Frame(coordinates, curvature, seen, None, bases, cobases, sides, normals=normals, origin=origin)
    if problem.ridge is not None:
        stiffness = coordinates.pull(coordinates.pull(problem.ridge))
        frame = frame._replace(ridge=Quadratic(stiffness, jnp.zeros_like(A[0, 0])))
    return _with_data(frame, A, weights)


def _with_data(frame: Frame, A: Array, weights: Array | None) -> Frame:
    if weights is None:
        seen = frame.pull(A)
        return frame._replace(seen=hermitian_part(seen) if frame.hermitian else seen)
    # Scale the image to be as large as Y, so that the residuals of all terms can be compared.
    gain = jnp.sqrt(geometric_mean(frame.curvature))
    left, right = frame.sides
    sides = (left, right / gain) if left is None and right is not None else (left / gain, right)  # type: ignore[operator]
    fit = Quadratic(square(weights * gain), A / gain)
    return frame._replace(curvature=frame.curvature / gain**2, sides=sides, fit=fit)


def _diagonalise(M: Array | None, like: Array) -> tuple[Array | None, Array | None, Array]:
    """Return V, M V and its column lengths, where those columns are orthogonal. A vector is a diagonal."""
    if M is None or M.ndim == 1:
        return None, M, jnp.ones(1, like.real.dtype) if M is None else M
    U, s, V = ranked_svd(M)
    return V, U * s, s


def _annihilate(M: Array | None, normal: Array) -> Array:
    """Return M (I − normal normalᵀ), with zero for a result that is all rounding error."""
    M = jnp.eye(len(normal), dtype=normal.dtype) if M is None else M if M.ndim == 2 else jnp.diag(M)
    restricted = M - jnp.outer(M @ normal, normal)
    restricted -= jnp.outer(restricted @ normal, normal)
    return jnp.where(norm(restricted) > 8 * epsilon(M) * norm(M), restricted, 0)


def _typical(M: Array | None) -> Array | float:
    """Return the typical squared length of a column."""
    return 1.0 if M is None else geometric_mean(column_norms(M) ** 2)


def _bounded(sizes: Array) -> Array:
    """Return positive scale factors whose range cannot overflow."""
    return jnp.maximum(positive(sizes), epsilon(sizes) * largest(sizes))
