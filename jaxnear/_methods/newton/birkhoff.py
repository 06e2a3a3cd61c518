"""The nearest doubly stochastic matrix by Newton's method.

X projects the rows of S + 1 vᵀ onto the simplex, and v is chosen to make the columns sum to 1. The
Hessian of the dual is the Laplacian of the graph that joins columns with positive entries in a common row.
"""

import jax.numpy as jnp
from jax import Array

from jaxnear._jax.implicit import System, implicit, with_value
from jaxnear._jax.loop import Progress, while_loop
from jaxnear._jax.numerics import divide, epsilon, few_roundings, inner, largest, total
from jaxnear._linalg.definite import cholesky_solve
from jaxnear._linalg.products import add_diagonal
from jaxnear._linalg.simplex import Slice
from jaxnear._linalg.spectral import EIGENVALUE_ERROR
from jaxnear._methods.interface import Memory, Method, Outcome, Proposal, Request
from jaxnear._methods.newton.dual import DualPoint, newton
from jaxnear._problem import Problem
from jaxnear._verifier.certificates import Projected
from jaxnear._verifier.derivative import verified_solution
from jaxnear._verifier.verdict import Verdict

_TINY = 4  # rows. Up to here, XLA's batched product is slower than a sum of outer products
_WARM_DAMPING = 0.75  # as a power of ε: just enough to fit multipliers to a face that is not connected
_PLAUSIBLE = 4  # times the largest entry, plus n: the multipliers of an answer are no larger


class BirkhoffNewton(Method):
    follows_tol = True

    def __init__(self, problem: Problem, request: Request) -> None:
        super().__init__(problem, request)
        self.unit = self.problem.forms[0].total
        self.S = self.problem.A / self.unit

    def propose(self, state: None, running: Array) -> Proposal:
        S = self.S
        v = -jnp.mean(S, axis=0)
        v = self.request.starting_point(v, Memory((v,)), self._read_start)
        first = _evaluate(v, S + v, 0.0)
        radius = jnp.maximum(largest(first.primal[0]), 1)
        point, progress = newton(_move, _direction, first, radius, self.request.limits)
        return Proposal(Projected(self.unit * point.primal[1], 0.0), details=(point, progress))

    def conclude(self, state: None, details: tuple[DualPoint, Progress], verdict: Verdict) -> Outcome:
        (point, progress), S = details, self.live.A / self.unit
        _, X, free = point.primal
        face = _Face(free)
        X = self.unit * with_value(face.along(S + implicit(face, point.multipliers, S)), X)
        return Outcome(X, progress=progress, memory=Memory((self.unit * point.multipliers,)))

    def _read_start(self, X: Array, memory: Memory | None) -> tuple[Array, Array]:
        S, eps = self.S, epsilon(X)
        if memory is None:  # fit the multipliers to the support of X
            v, face = -jnp.mean(S, axis=0), _Face(X / self.unit > eps**0.5)
            v += face.invert(jnp.sum(face.along(X / self.unit - S - v), axis=0), eps**_WARM_DAMPING)
        else:
            v = memory.lengths[0] / self.unit
        return v, largest(v) <= _PLAUSIBLE * largest(S) + len(S)


def _evaluate(v: Array, Z: Array, before: Array | float) -> DualPoint:
    """Z is shifted in place to equal X on its support, so the sums are accurate however large S is."""
    n, rounding, top = len(Z), few_roundings(Z), jnp.max(Z, axis=1, keepdims=True)
    X, free = Slice(1.0).project(Z - top)
    level = -jnp.max(X, axis=1, keepdims=True)
    gradient = jnp.sum(X, axis=0) - 1
    rise = inner(X, X) / 2 + jnp.sum(top + level) - before
    noise = 2 * rounding * (n + jnp.sum(jnp.abs(top)))  # of two values
    return DualPoint(
        v,
        gradient,
        largest(gradient),
        jnp.full_like(rise, n**0.5 * rounding),
        rise,
        noise,
        (Z - top - level, X, free),
    )


def _move(point: DualPoint, step: Array) -> DualPoint:
    Z, X, _ = point.primal
    return _evaluate(point.multipliers + step, Z + step, inner(X, X) / 2 + jnp.sum(step))


def _direction(point: DualPoint, damping: Array) -> Array:
    least = EIGENVALUE_ERROR * len(point.gradient) * epsilon(damping)  # the Laplacian is singular
    return _Face(point.primal[2]).invert(-point.gradient, damping + least)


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
        if len(share) <= _TINY:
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
