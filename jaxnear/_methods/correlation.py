"""The nearest correlation matrix by Newton's method (Qi and Sun 2006; Borsdorf and Higham 2010).

X = (S + Diag y)₊, where y minimises ½‖(S + Diag y)₊‖² − Σ y, whose gradient is diag(X) − 1.

If S is far from the set, the rounding of its eigenvalues swamps those of X. It is then replaced by
t·S + (1 − t)·X for the last X, which has the same answer once X is right. That is the proximal point method.
"""

import jax.numpy as jnp
from jax import Array, lax

from jaxnear._core.implicit import System, implicit, nan_unless
from jaxnear._core.loop import Limits, Progress
from jaxnear._core.numerics import epsilon, largest, norm, select, square
from jaxnear._linalg.definite import Operator, cholesky_solve, conjugate_gradients
from jaxnear._linalg.products import (
    add_diagonal,
    adjoint,
    diagonal,
    hermitian_part,
    set_diagonal,
    stored_adjoint,
    unfused,
)
from jaxnear._linalg.spectral import Spectrum, positive_part
from jaxnear._methods.newton import DualPoint, newton
from jaxnear._methods.problem import Memory, Outcome, Request
from jaxnear._problem import Problem
from jaxnear._sets.semidefinite import Cone, Diagonal
from jaxnear._verifier.attempts import Attempt, best_attempt
from jaxnear._verifier.tangent import verified_solution
from jaxnear._verifier.verdict import verify_projection

_SMALL = 8  # up to this size, forming the Hessian in n⁴ operations is faster than iterating
# The largest entry to decompose, by the dtype's bits. Its rounding is then a few times the default tolerance.
_FARTHEST = {32: 128.0, 64: 2.0**22}


def correlation(problem: Problem, request: Request) -> Outcome:
    cone, unit = problem.blocks
    assert isinstance(cone, Cone) and isinstance(unit, Diagonal)
    # X = floor·I + room·Y for a correlation matrix Y without a floor.
    room = unit.value - cone.floor
    scale = jnp.where(room > 0, room, unit.value)
    live = set_diagonal(hermitian_part(problem.A) / scale, 1)
    frozen, S, floor, scale = lax.stop_gradient((problem, live, cone.floor, scale))
    n, limits = len(S), request.limits
    share = jnp.minimum(_FARTHEST[jnp.finfo(S.dtype).bits] / largest(S), 1)

    def attempt(state: tuple[Array, Array, Array], running: Array) -> Attempt:
        centre, y, taken = state
        left = limits._replace(max_steps=jnp.where(running, limits.max_steps - taken, 0), taken=taken)
        point, progress = _nearest(set_diagonal(share * S + (1 - share) * centre, 1), y, left)
        Y, progress = point.primal.positive_part(), progress._replace(steps=taken + progress.steps)
        X = add_diagonal(lax.stop_gradient(room) * Y, floor)
        verdict = verify_projection(
            frozen, X, scale * (1 / share - 1) * set_diagonal(centre - Y, 0), request.asked
        )
        again = (verdict.shortfall > 1) & (share < 1) & (progress.steps < limits.max_steps)
        result = verdict, point.multipliers, point.primal, progress
        return Attempt((Y, point.multipliers, progress.steps), result, verdict.doubt, again)

    centre, y = jnp.zeros_like(S), jnp.zeros(n, S.real.dtype)
    if (start := request.start) is not None:
        memory = start.recall(Memory((y,)))
        Y = add_diagonal(start.X, -floor) / scale  # at the answer Y (Y − S − Diag y) = 0, and diag(Y) = 1
        warm = jnp.sum(Y.conj() * (Y - S), axis=1).real if memory is None else memory.lengths[0] / scale
        usable = start.usable & (largest(warm) <= 2 * n * largest(S)) & (largest(Y) <= 2)
        centre, y = select(usable, (hermitian_part(Y), share * warm), (centre, y))
    (*_, steps), (verdict, y, spectrum, progress) = best_attempt(attempt, (centre, y, jnp.int32(0)), frozen)

    spectrum, y = spectrum.stretched(1 / share), y / share
    Y = positive_part(add_diagonal(live, implicit(_Dual(spectrum), y, live)), spectrum=spectrum)
    X = add_diagonal(room * Y, cone.floor)
    return Outcome(verdict, X, progress=progress._replace(steps=steps), memory=Memory((y * scale,)))


def _nearest(S: Array, y: Array, limits: Limits) -> tuple[DualPoint, Progress]:
    """Find the multipliers of the correlation matrix nearest S, starting from y."""
    n, eps = len(S), epsilon(S)

    def evaluate(y: Array, before: DualPoint | None = None) -> DualPoint:
        # Adding a constant to y only shifts the eigenvalues, so the best constant comes free.
        spectrum = Spectrum.of(add_diagonal(S, y), jnp.asarray(n, y.dtype))
        y, above = y - spectrum.shift, jnp.maximum(spectrum.values, 0)
        gradient = square(spectrum.V) @ above - 1
        rounding = 8 * eps * (jnp.maximum(-spectrum.values[0], 0) + above[-1])  # of an eigenvalue
        rise = value(y, spectrum) - (0 if before is None else value(before.multipliers, before.primal))
        return DualPoint(y, gradient, norm(gradient) / n**0.5, rounding, rise, n * rounding, spectrum)

    def value(y: Array, spectrum: Spectrum) -> Array:
        return jnp.sum(jnp.maximum(spectrum.values, 0) ** 2) / 2 - jnp.sum(y)

    def move(point: DualPoint, step: Array) -> DualPoint:
        return evaluate(point.multipliers + step, point)

    def direction(point: DualPoint, damping: Array) -> Array:
        forcing = jnp.minimum(0.05, jnp.maximum(point.optimality, 0.3 * limits.tol / point.optimality))
        return _Dual(point.primal).invert(-point.gradient, damping, jnp.maximum(forcing, 100 * eps), 200)[0]

    return newton(move, direction, evaluate(y), 1000 * largest(S), limits)


def _by_halves(V: Array, slopes: Array, kept: Array) -> tuple[Operator, Array]:
    """Return the map from h to diag(V (slopes ∘ Vᴴ Diag(h) V) Vᴴ), and the diagonal of that map.

    The slopes are 0 among the dropped eigenvalues and 1 among the kept. One kind fills half the spectrum, so
    either the slopes or their complement vanish on that half, and only the other half's columns are needed.
    """
    half = len(V) // 2
    complement = kept[half - 1]
    V = jnp.where(complement, V[:, ::-1], V)
    slopes = jnp.where(complement, 1 - slopes[::-1, ::-1], slopes)[:, half:]
    slopes *= jnp.where(jnp.arange(len(V)) < half, 2, 1)[:, None]  # for the mirror image that is left out
    Vh, W = stored_adjoint(V), V[:, half:]

    def hessian(h: Array) -> Array:
        image = jnp.sum(unfused(V @ (slopes * (Vh @ (h[:, None] * W)))) * W.conj(), axis=1).real
        return jnp.where(complement, h - image, image)

    jacobi = jnp.sum(unfused(square(V) @ slopes) * square(W), axis=1)
    return hessian, jnp.where(complement, 1 - jacobi, jacobi)


class _Dual(System):
    """diag((S + Diag y)₊) = 1, around the spectrum of S + Diag y."""

    spectrum: Spectrum

    def conditions(self, root: Array, data: Array) -> Array:
        return diagonal(positive_part(add_diagonal(data, root), spectrum=self.spectrum)).real - 1

    def invert(
        self, rhs: Array, damping: Array | float, tol: Array | float, steps: int
    ) -> tuple[Array, Array]:
        V, slopes = self.spectrum.V, self.spectrum.slopes()
        if len(V) <= _SMALL:
            pairs = (V[:, :, None] * V[:, None, :].conj()).reshape(len(V), -1)
            matrix = ((pairs * slopes.ravel()) @ adjoint(pairs)).real
            step = cholesky_solve(add_diagonal(matrix, damping + epsilon(V) * diagonal(matrix)), rhs)
            return step, jnp.all(jnp.isfinite(step))
        hessian, jacobi = _by_halves(V, slopes, self.spectrum.kept)
        jacobi = jnp.maximum(jacobi, epsilon(V)) + damping
        return conjugate_gradients(lambda h: hessian(h) + damping * h, rhs, lambda r: r / jacobi, tol, steps)

    def solve(self, rhs: Array) -> Array:
        step, solved = self.invert(rhs, 0.0, max(1e-11, 10 * epsilon(rhs)), 1000 + 10 * len(rhs))
        hessian, _ = _by_halves(self.spectrum.V, self.spectrum.slopes(), self.spectrum.kept)
        return verified_solution(nan_unless(solved, step), hessian(step), rhs)
