"""The nearest nonnegative matrix with given row and column sums, by Newton's method.

X projects the rows of S + 1 vᵀ onto their simplices, and v is chosen to give the columns their sums. The
Hessian of the dual is the Laplacian of the graph that joins columns with positive entries in a common row.
A wide matrix is transposed, so that v is the shorter side.
"""

import jax.numpy as jnp
from jax import Array

from jaxnear._jax.implicit import System, implicit, with_value
from jaxnear._jax.loop import Limits, Progress, while_loop
from jaxnear._jax.node import Node
from jaxnear._jax.numerics import binary_scale, divide, epsilon, few_roundings, inner, largest, total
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
        sums = self.problem.forms[0]
        self.unit = binary_scale(sums) if sums.rows.ndim else sums.rows
        self.S, self.dual = self._scaled(self.problem)

    def propose(self, state: None, running: Array) -> Proposal:
        S, dual = self.S, self.dual
        v = dual.cold_start(S)
        v = self.request.starting_point(v, Memory((v,)), self._read_start)
        first = dual.evaluate(v, S + v, 0.0)
        radius = jnp.maximum(largest(first.primal[0]), 1)
        point, progress = newton(dual.move, dual.direction, first, radius, dual.limits(self.request, first))
        return Proposal(Projected(self.unit * self._turn(point.primal[1]), 0.0), details=(point, progress))

    def conclude(self, state: None, details: tuple[DualPoint, Progress], verdict: Verdict) -> Outcome:
        (point, progress), (S, dual) = details, self._scaled(self.live)
        _, X, free = point.primal
        face = _Face(free)
        X = with_value(dual.on_face(face, S + implicit(face, point.multipliers, (S, dual))), X)
        memory = Memory((self.unit * point.multipliers,))
        return Outcome(self.unit * self._turn(X), progress=progress, memory=memory)

    def _scaled(self, problem: Problem) -> tuple[Array, "_UnitSums"]:
        S, (rows, columns) = self._turn(problem.A / self.unit), problem.forms[0]
        if not rows.ndim:
            return S, _UnitSums()
        rows, columns = (columns, rows) if len(rows) < len(columns) else (rows, columns)
        return S, _GivenSums(rows[:, None] / self.unit, columns / self.unit)

    def _turn(self, M: Array) -> Array:
        p, q = self.problem.shape
        return M.T if p < q else M

    def _read_start(self, X: Array, memory: Memory | None) -> tuple[Array, Array]:
        S, X, eps = self.S, self._turn(X / self.unit), epsilon(X)
        if memory is None:  # fit the multipliers to the support of X
            v, face = self.dual.cold_start(S), _Face(self.dual.support(X))
            v += face.invert(jnp.sum(face.along(X - S - v), axis=0), eps**_WARM_DAMPING)
        else:
            v = memory.lengths[0] / self.unit
        return v, largest(v) <= _PLAUSIBLE * largest(S) + len(S)


class _UnitSums(Node):
    """The dual for a doubly stochastic X. A point's `primal` is Z, X and the mask of free entries."""

    def cold_start(self, S: Array) -> Array:
        return -jnp.mean(S, axis=0)

    def support(self, X: Array) -> Array:
        return epsilon(X) ** 0.5 < X

    def limits(self, request: Request, first: DualPoint) -> Limits:
        return request.limits

    def evaluate(self, v: Array, Z: Array, before: Array | float) -> DualPoint:
        """Z is shifted in place to equal X on its support, so the sums are accurate however large S is."""
        n, rounding, top = len(Z), few_roundings(Z), jnp.max(Z, axis=1, keepdims=True)
        X, free = Slice(1.0).project(Z - top)
        level = -jnp.max(X, axis=1, keepdims=True)
        gradient = jnp.sum(X, axis=0) - 1
        rise = inner(X, X) / 2 + jnp.sum(top + level) - before
        noise = 2 * rounding * (n + jnp.sum(jnp.abs(top)))  # of two values
        floor = jnp.full_like(rise, n**0.5 * rounding)
        return DualPoint(v, gradient, largest(gradient), floor, rise, noise, (Z - top - level, X, free))

    def move(self, point: DualPoint, step: Array) -> DualPoint:
        Z, X, _ = point.primal
        return self.evaluate(point.multipliers + step, Z + step, inner(X, X) / 2 + self.weighed(step))

    def weighed(self, step: Array) -> Array:
        """Return the inner product with the columns' totals."""
        return jnp.sum(step)

    def direction(self, point: DualPoint, damping: Array) -> Array:
        least = EIGENVALUE_ERROR * len(point.primal[2]) * epsilon(damping)  # the Laplacian is singular
        return _Face(point.primal[2]).invert(-point.gradient, damping + least)

    def on_face(self, face: "_Face", Z: Array) -> Array:
        """Return X as it is while the same entries stay positive, up to a constant."""
        return face.along(Z)

    def excess(self, X: Array) -> Array:
        """Return the gradient, up to a constant."""
        return jnp.sum(X, axis=0)


class _GivenSums(_UnitSums):
    """The dual for totals of any sizes, the largest of which is near 1."""

    rows: Array  # as a column
    columns: Array

    def cold_start(self, S: Array) -> Array:
        return self.columns / len(S) - jnp.mean(S, axis=0)

    def support(self, X: Array) -> Array:
        return epsilon(X) ** 0.5 * jnp.minimum(self.rows, self.columns) < X

    def limits(self, request: Request, first: DualPoint) -> Limits:
        """By default go on to rounding, about one step more. Mending the sums would fill in the zeros."""
        limits = request.limits
        return (
            limits
            if request.has_tol
            else limits._replace(tol=jnp.full_like(limits.tol, few_roundings(limits.tol)))
        )

    def evaluate(self, v: Array, Z: Array, before: Array | float) -> DualPoint:
        """A column without mass has no curvature, so its multiplier moves until an entry is about to rise.

        That changes no entry of X. A column of total zero is kept out of the rows, and stays at that point.
        """
        rounding, is_open = few_roundings(Z), (self.columns > 0) | jnp.all(self.columns <= 0)
        top = jnp.max(jnp.where(is_open, Z, -jnp.inf), axis=1, keepdims=True)
        X, free = Slice(self.rows).project(jnp.where(is_open, Z - top, -2 * self.rows - 1))
        level = -jnp.max(X, axis=1, keepdims=True)
        Z, sums = Z - top - level, jnp.sum(X, axis=0)

        heights = jnp.where((self.rows > 0) | jnp.all(self.rows <= 0), Z, -jnp.inf)
        lift = jnp.where(sums > 0, 0, -jnp.max(heights, axis=0))
        highest = jnp.arange(len(Z))[:, None] == jnp.argmax(heights, axis=0)
        free = jnp.where((sums > 0) | (self.rows <= 0), free, highest)

        gradient = sums - self.columns
        rise = inner(X, X) / 2 + inner(self.rows, top + level) - before - self.weighed(lift)
        noise = 2 * rounding * inner(self.rows, self.rows + jnp.abs(top))  # of two values
        sizes = jnp.maximum(self.columns, epsilon(Z) ** 0.5)
        floor = largest(len(Z) ** 0.5 * rounding / sizes)
        return DualPoint(
            v + lift, gradient, largest(gradient / sizes), floor, rise, noise, (Z + lift, X, free)
        )

    def weighed(self, step: Array) -> Array:
        return inner(self.columns, step)

    def on_face(self, face: "_Face", Z: Array) -> Array:
        return face.along(Z) + face.free * divide(self.rows, jnp.sum(face.free, axis=1, keepdims=True))

    def excess(self, X: Array) -> Array:
        return jnp.sum(X, axis=0) - self.columns


class _Face(System):
    """The columns' sums, which are linear in S and v while the same entries stay positive."""

    free: Array

    def along(self, E: Array) -> Array:
        """Project onto the matrices that vanish off the face and whose rows sum to zero."""
        share = self.free.astype(E.dtype)
        return share * (E - divide(jnp.sum(share * E, 1, keepdims=True), jnp.sum(share, 1, keepdims=True)))

    def conditions(self, root: Array, data: tuple[Array, _UnitSums]) -> Array:
        S, dual = data
        return dual.excess(dual.on_face(self, S + root))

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
