"""The nearest doubly stochastic matrix by Newton's method.

X projects the rows of S + 1 vᵀ onto the simplex, and v is chosen to make the columns sum to 1. The
Hessian of the dual is the Laplacian of the graph that joins columns with positive entries in a common row.
"""

import jax.numpy as jnp
from jax import Array, lax

from jaxnear._core.implicit import System, implicit, with_value
from jaxnear._core.loop import while_loop
from jaxnear._core.numerics import divide, epsilon, inner, largest, total
from jaxnear._linalg.definite import cholesky_solve
from jaxnear._linalg.products import add_diagonal
from jaxnear._linalg.simplex import Slice
from jaxnear._methods.newton import DualPoint, newton
from jaxnear._methods.problem import Memory, Outcome, Request
from jaxnear._problem import Problem
from jaxnear._sets.stochastic import Margins
from jaxnear._verifier.tangent import verified_solution
from jaxnear._verifier.verdict import verify_projection


def birkhoff(problem: Problem, request: Request) -> Outcome:
    margins = problem.blocks[0]
    assert isinstance(margins, Margins)
    unit = lax.stop_gradient(margins.total)
    live = problem.A / unit
    S = lax.stop_gradient(live)
    n, eps = len(S), epsilon(S)

    def evaluate(v: Array, Z: Array, before: Array | float) -> DualPoint:
        # Z is shifted in place to equal X on its support, so the sums are accurate however large S is.
        top = jnp.max(Z, axis=1, keepdims=True)
        X, free = Slice(1.0).project(Z - top)
        level = -jnp.max(X, axis=1, keepdims=True)
        gradient = jnp.sum(X, axis=0) - 1
        rise = inner(X, X) / 2 + jnp.sum(top + level) - before
        noise = 8 * eps * (n + jnp.sum(jnp.abs(top)))
        return DualPoint(
            v, gradient, largest(gradient), 4 * n**0.5 * eps, rise, noise, (Z - top - level, X, free)
        )

    def move(point: DualPoint, step: Array) -> DualPoint:
        Z, X, _ = point.primal
        return evaluate(point.multipliers + step, Z + step, inner(X, X) / 2 + jnp.sum(step))

    def direction(point: DualPoint, damping: Array) -> Array:
        return _Face(point.primal[2]).invert(-point.gradient, damping + 8 * n * eps)

    v = -jnp.mean(S, axis=0)
    if (start := request.start) is not None:
        memory = start.recall(Memory((v,)))
        face = _Face(start.X / unit > eps**0.5)
        fitted = v + face.invert(jnp.sum(face.along(start.X / unit - S - v), axis=0), eps**0.75)
        warm = fitted if memory is None else memory.lengths[0] / unit
        v = jnp.where(start.usable & (largest(warm) <= 4 * largest(S) + n), warm, v)
    first = evaluate(v, S + v, 0.0)
    radius = jnp.maximum(largest(first.primal[0]), 1)
    point, progress = newton(move, direction, first, radius, request.limits)

    _, X, free = point.primal
    face = _Face(free)
    v = implicit(face, point.multipliers, live)
    verdict = verify_projection(problem.frozen(), unit * X, 0.0, request.asked)
    X = unit * with_value(face.along(live + v), X)
    return Outcome(verdict, X, progress=progress, memory=Memory((unit * point.multipliers,)))


class _Face(System):
    """The columns' sums, which are linear in S and v while the same entries stay positive."""

    free: Array

    def along(self, E: Array) -> Array:
        """Project onto the matrices that vanish off the face and whose rows sum to zero."""
        share = self.free.astype(E.dtype)
        return share * (E - divide(jnp.sum(share * E, 1, keepdims=True), jnp.sum(share, 1, keepdims=True)))

    def conditions(self, root: Array, data: Array) -> Array:
        return jnp.sum(self.along(data + root), axis=0)

    def laplacian(self, dtype: jnp.dtype) -> Array:
        share = self.free.astype(dtype)
        spread = divide(share, jnp.sum(share, axis=1, keepdims=True))
        if len(share) <= 4:  # XLA's batched product is slow at this size
            return add_diagonal(-total(map(jnp.outer, share, spread)), jnp.sum(share, axis=0))
        return add_diagonal(-share.T @ spread, jnp.sum(share, axis=0))

    def invert(self, rhs: Array, damping: Array | float) -> Array:
        return cholesky_solve(add_diagonal(self.laplacian(rhs.dtype), damping), rhs)

    def solve(self, rhs: Array) -> Array:
        """The Laplacian's null space is the vectors that are constant on each component. X ignores them."""
        L, n = self.laplacian(rhs.dtype), len(rhs)

        def spread_labels(state: tuple[Array, Array]) -> tuple[Array, Array]:
            labels = jnp.minimum(state[0], jnp.min(jnp.where(L < 0, state[0], n), axis=1))
            return labels, jnp.any(labels != state[0])

        first = jnp.arange(n) + 0 * jnp.sum(self.free)
        labels, _ = while_loop(lambda state: state[1], spread_labels, (first, jnp.asarray(True)))
        together = (labels[:, None] == labels).astype(L.dtype)
        definite = L + together / jnp.sum(together, axis=1)
        step = cholesky_solve(definite, rhs)
        return verified_solution(step, jnp.sum(definite * step, axis=1), rhs)
