"""The nearest nonnegative matrix with given row and column sums, by Newton's method.

X projects the rows of S + 1 vᵀ onto their simplices, and v is chosen to give the columns their sums. The
Hessian of the dual is the Laplacian of the graph that joins columns with positive entries in a common row.
A wide matrix is transposed, so that v is the shorter side.
"""

import functools

import jax.numpy as jnp
from jax import Array

from jaxnear._driver.method import Memory, Method, Outcome, Proposal, Request
from jaxnear._jax.implicit import System, implicit, with_value
from jaxnear._jax.loop import Limits, Progress, when, while_loop
from jaxnear._jax.node import Node
from jaxnear._jax.numerics import binary_scale, divide, epsilon, few_roundings, inner, largest, total
from jaxnear._linalg.definite import cholesky_solve, conjugate_gradients
from jaxnear._linalg.products import add_diagonal
from jaxnear._linalg.simplex import Slice, level_near
from jaxnear._linalg.spectral import EIGENVALUE_ERROR
from jaxnear._linalg.svd import rank_tolerance
from jaxnear._problem.problem import Problem
from jaxnear._solvers.newton.dual import DualPoint, forcing, newton
from jaxnear._verifier.certificates import Clipped
from jaxnear._verifier.derivative import verified_solution
from jaxnear._verifier.verdict import Verdict

_TINY = 4  # rows. Up to here, XLA's batched product is slower than a sum of outer products
_WARM_DAMPING = 0.75  # as a power of ε: just enough for the Laplacian of a disconnected support
_PLAUSIBLE = 4  # times the largest entry, plus n: the multipliers of an answer are no larger
_WIDE_SUPPORT = 8  # a row's total, in typical gaps between its entries, that makes a few of them positive
_SHRINKAGE = 4  # of the totals from one stage to the next
_ROUGH = 0.3  # the optimality at which a stage before the last ends
_FACTORISED = 64  # columns. Up to here a factorisation costs less than a few products with the Laplacian
_COLUMNS_PER_PRODUCT = 8  # a factorisation costs about one product for this many columns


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
        point, progress = dual.minimise(S, v, self.request)
        X, Z = (self.unit * self._turn(M) for M in (dual.answer(point)[0], point.primal[0]))
        return Proposal(Clipped(X, Z), details=(point, progress))

    def conclude(self, state: None, details: tuple[DualPoint, Progress], verdict: Verdict) -> Outcome:
        (point, progress), (S, dual) = details, self._scaled(self.live)
        X, face = self.dual.answer(point)
        X = with_value(dual.on_face(face, S + implicit(face, point.multipliers, (S, dual))), X)
        memory = Memory((self.unit * point.multipliers,))
        return Outcome(self.unit * self._turn(X), progress=progress, memory=memory)

    def _scaled(self, problem: Problem) -> tuple[Array, "_UnitSums | _GivenSums"]:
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

    def minimise(self, S: Array, v: Array, request: Request) -> tuple[DualPoint, Progress]:
        first = self._evaluate(v, S + v, 0.0)
        radius = jnp.maximum(largest(first.primal[0]), 1)
        return newton(self._move, self._direction, first, radius, request.limits)

    def answer(self, point: DualPoint) -> tuple[Array, "_Face"]:
        return point.primal[1], _Face(point.primal[2])

    def on_face(self, face: "_Face", Z: Array) -> Array:
        """Return X as an affine function of Z for a fixed active set, up to a constant."""
        return face.along(Z)

    def excess(self, X: Array) -> Array:
        """Return the gradient, up to a constant."""
        return jnp.sum(X, axis=0)

    def _evaluate(self, v: Array, Z: Array, before: Array | float) -> DualPoint:
        """Z is shifted in place to equal X on its support, so the sums are accurate however large S is."""
        n, rounding, top = len(Z), few_roundings(Z), jnp.max(Z, axis=1, keepdims=True)
        X, free = Slice(1.0).project(Z - top)
        level = -jnp.max(X, axis=1, keepdims=True)
        gradient = jnp.sum(X, axis=0) - 1
        rise = inner(X, X) / 2 + jnp.sum(top + level) - before
        noise = 2 * rounding * (n + jnp.sum(jnp.abs(top)))  # of two values
        floor = jnp.full_like(rise, n**0.5 * rounding)
        return DualPoint(v, gradient, largest(gradient), floor, rise, noise, (Z - top - level, X, free))

    def _move(self, point: DualPoint, step: Array) -> DualPoint:
        Z, X, _ = point.primal
        return self._evaluate(point.multipliers + step, Z + step, inner(X, X) / 2 + jnp.sum(step))

    def _direction(self, point: DualPoint, damping: Array) -> Array:
        least = EIGENVALUE_ERROR * len(point.gradient) * epsilon(damping)  # the Laplacian is singular
        return _Face(point.primal[2]).invert(-point.gradient, damping + least)


class _GivenSums(Node):
    """The same for totals of any sizes, the largest near 1. A point's `primal` is Z and ½‖X‖².

    X is the positive part of Z. A row or column of total zero is *closed*: Z is kept negative there.
    """

    rows: Array  # as a column
    columns: Array

    def cold_start(self, S: Array) -> Array:
        return self.columns / len(S) - jnp.mean(S, axis=0)

    def support(self, X: Array) -> Array:
        return epsilon(X) ** 0.5 * jnp.minimum(self.rows, self.columns) < X

    def minimise(self, S: Array, v: Array, request: Request) -> tuple[DualPoint, Progress]:
        """If S ≫ the totals, the problem is nearly a linear program: a step adds about one positive entry.

        So begin with totals that are large enough for a wide support, and shrink them in stages.
        """
        limits, Z = request.limits, S + v
        # By default go on to rounding, about one step more. Correcting the sums later would fill in zeros.
        tol = limits.tol if request.has_tol else jnp.full_like(limits.tol, rank_tolerance(S) / 2)
        spread = jnp.mean(jnp.abs(Z - jnp.mean(Z, axis=1, keepdims=True)))
        factor = divide(_WIDE_SUPPORT * spread / len(v), jnp.mean(self.rows))
        factor = jnp.where(factor > _SHRINKAGE, jnp.minimum(factor, 1 / epsilon(S)), 1)
        if request.start is not None:
            factor = jnp.where(request.start.usable, 1, factor)

        def stage(state: tuple[DualPoint, Progress, Array]) -> tuple[DualPoint, Progress, Array]:
            point, (taken, *_), factor = state
            is_last, factor = factor <= 1, jnp.maximum(factor, 1)
            dual = _GivenSums(factor * self.rows, factor * self.columns)
            first = dual._evaluate(point.multipliers, point.primal[0], 0.0)
            own = Limits(jnp.where(is_last, tol, _ROUGH), limits.max_steps - taken, limits.listener, taken)
            direction = functools.partial(dual._direction, tol=own.tol)
            point, progress = newton(dual._move, direction, first, factor, own)
            progress = progress._replace(steps=taken + progress.steps)
            return point, progress, jnp.where(is_last, 0, factor / _SHRINKAGE)

        blank = DualPoint.pending(lambda v: self._evaluate(v, Z, 0.0), v)
        first = blank._replace(primal=(Z, blank.rise)), Progress.first(S), factor
        return while_loop(lambda state: state[2] > 0, stage, first)[:2]

    def answer(self, point: DualPoint) -> tuple[Array, "_Face"]:
        """A closed row or column gets one free entry: the one that would take up a rise in its total."""
        Z, (rows, columns) = point.primal[0], self._open()
        in_row, in_column = (
            jnp.indices(Z.shape)[axis] == jnp.argmax(jnp.where(others, Z, -jnp.inf), axis, keepdims=True)
            for axis, others in ((1, columns), (0, rows))
        )
        return jnp.maximum(Z, 0), _Face((Z >= 0) | (in_row & ~rows) | (in_column & ~columns))

    def on_face(self, face: "_Face", Z: Array) -> Array:
        return face.along(Z) + face.free * divide(self.rows, jnp.sum(face.free, axis=1, keepdims=True))

    def excess(self, X: Array) -> Array:
        return jnp.sum(X, axis=0) - self.columns

    def _open(self) -> tuple[Array, Array]:
        return self.rows > 0, self.columns > 0

    def _evaluate(self, v: Array, Z: Array, before: Array | float) -> DualPoint:
        """A zero column of X has a zero row in the Hessian, so vⱼ is raised until maxᵢ Zᵢⱼ = 0."""
        rounding, (rows, columns) = few_roundings(Z), self._open()
        rows, columns = rows & jnp.any(columns), columns & jnp.any(rows)
        top = jnp.where(jnp.any(rows), jnp.max(jnp.where(columns, Z, -jnp.inf), axis=1, keepdims=True), 0)
        level = level_near(jnp.where(columns, Z - top, -2 * self.rows - 1), self.rows, -top)
        Z = Z - top - jnp.where(rows, level, 1)

        highest = jnp.where(jnp.any(rows), jnp.max(jnp.where(rows, Z, -jnp.inf), axis=0), 0)
        lift = jnp.where(columns, jnp.maximum(-highest, 0), -highest - 1)
        Z = jnp.where(rows, Z + lift, jnp.where(columns, Z, -1))
        X = jnp.maximum(Z, 0)
        gradient, energy = self.excess(X), inner(X, X) / 2
        rise = energy + inner(self.rows, top + level) - before - inner(self.columns, lift)
        noise = 2 * rounding * inner(self.rows, self.rows + jnp.abs(top))  # of two values
        scale = largest(self)
        optimality = largest(divide(gradient, jnp.maximum(self.columns, epsilon(Z) ** 0.5 * scale)))
        floor = jnp.where(largest(gradient) <= len(Z) ** 0.5 * rounding * scale, optimality, 0)
        return DualPoint(v + lift, gradient, optimality, floor, rise, noise, (Z, energy))

    def _move(self, point: DualPoint, step: Array) -> DualPoint:
        Z, energy = point.primal
        return self._evaluate(point.multipliers + step, Z + step, energy + inner(self.columns, step))

    def _direction(self, point: DualPoint, damping: Array, tol: Array) -> Array:
        face, rhs, eps = _Face(point.primal[0] >= 0), -point.gradient, epsilon(damping)
        damping += EIGENVALUE_ERROR * len(face.free) * eps  # the Laplacian is singular
        if len(rhs) <= _FACTORISED:
            return face.invert(rhs, damping)
        step, is_solved = face.iterate(rhs, damping, forcing(point.optimality, tol, eps))
        return when(~is_solved, lambda: face.invert(rhs, damping), step)


class _Face(System):
    """The equations for the column sums, which are linear in S and v for a fixed support `free`."""

    free: Array

    def along(self, E: Array) -> Array:
        """Project onto the matrices that vanish off the face and whose rows sum to zero."""
        share = self.free.astype(E.dtype)
        return share * (E - divide(jnp.sum(share * E, 1, keepdims=True), jnp.sum(share, 1, keepdims=True)))

    def conditions(self, root: Array, data: tuple[Array, _UnitSums | _GivenSums]) -> Array:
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

    def iterate(self, rhs: Array, damping: Array, tol: Array) -> tuple[Array, Array]:
        """Try conjugate gradients for as long as `invert` would take. A wide support needs few steps."""
        share = self.free.astype(rhs.dtype)
        weights = divide(1, share @ jnp.ones_like(rhs))
        degrees = jnp.ones_like(weights) @ share + damping
        diagonal = jnp.maximum(degrees - weights @ share, damping)
        return conjugate_gradients(
            lambda d: degrees * d - (weights * (share @ d)) @ share,
            rhs,
            lambda residual: residual / diagonal,
            tol,
            len(rhs) // _COLUMNS_PER_PRODUCT,
        )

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
