"""The nearest correlation matrix by Newton's method (Qi and Sun 2006; Borsdorf and Higham 2010).

X = (S + Diag y)₊, where y minimises ½‖(S + Diag y)₊‖² − Σ y, whose gradient is diag(X) − 1.
"""

import jax.numpy as jnp
from jax import Array, lax

from jaxnear._core.implicit import System, implicit, nan_unless, with_value
from jaxnear._core.numerics import epsilon, largest, norm, square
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
from jaxnear._methods.problem import Memory, Outcome, Problem, Request
from jaxnear._sets.semidefinite import Cone, Diagonal

_SMALL = 8  # up to this size, forming the Hessian in n⁴ operations is faster than iterating


def correlation(problem: Problem, request: Request) -> Outcome:
    cone, unit = problem.blocks
    assert isinstance(cone, Cone) and isinstance(unit, Diagonal)
    # X = floor·I + room·Y for a correlation matrix Y without a floor.
    room = unit.value - cone.floor
    scale = jnp.where(room > 0, room, unit.value)
    live = set_diagonal(hermitian_part(problem.A) / scale, 1)
    S, floor, scale = lax.stop_gradient((live, cone.floor, scale))
    n, eps, tol = len(S), epsilon(S), request.limits.tol

    def evaluate(y: Array, before: DualPoint | None = None) -> DualPoint:
        # Adding a constant to y only shifts the eigenvalues, so the best constant comes free.
        spectrum = Spectrum.of(add_diagonal(S, y), jnp.asarray(n, y.dtype))
        y, above = y - spectrum.shift, jnp.maximum(spectrum.values, 0)
        gradient = square(spectrum.V) @ above - 1
        error, depth = norm(gradient) / n**0.5, jnp.maximum(-spectrum.values[0], 0)
        rise, noise = value(y, spectrum), 8 * eps * n * (depth + above[-1])
        if before is not None:
            rise -= value(before.multipliers, before.primal)
            # Far from the set, the eigenvalues' rounding can exceed tol. Progress that stalls there is final,
            # and the error is then measured against that rounding.
            stalled = 2 * error > before.optimality
            rounding = jnp.minimum(4 * eps * (depth + 1), 0.05)
            error *= jnp.where(stalled & (error <= rounding) & (tol > 0), jnp.minimum(tol / rounding, 1), 1)
        return DualPoint(y, gradient, error, rise, noise, spectrum)

    def value(y: Array, spectrum: Spectrum) -> Array:
        return jnp.sum(jnp.maximum(spectrum.values, 0) ** 2) / 2 - jnp.sum(y)

    def move(point: DualPoint, step: Array) -> DualPoint:
        return evaluate(point.multipliers + step, point)

    def direction(point: DualPoint, damping: Array) -> Array:
        forcing = jnp.minimum(0.05, jnp.maximum(point.optimality, 0.3 * tol / point.optimality))
        return _Dual(point.primal).invert(-point.gradient, damping, jnp.maximum(forcing, 100 * eps), 200)[0]

    y = jnp.zeros(n, S.real.dtype)
    if (start := request.start) is not None:
        memory = start.recall(Memory((y,)))
        Y = add_diagonal(start.X, -floor) / scale  # at the answer Y (Y − S − Diag y) = 0, and diag(Y) = 1
        warm = jnp.sum(Y.conj() * (Y - S), axis=1).real if memory is None else memory.lengths[0] / scale
        y = jnp.where(start.usable & (largest(warm) <= 2 * n * largest(S)), warm, y)
    radius = 1000 * largest(S)
    point, progress = newton(move, direction, evaluate(y), radius, request.limits)

    y = implicit(_Dual(point.primal), point.multipliers, live)
    Y = with_value(positive_part(add_diagonal(live, y)), point.primal.positive_part())
    return Outcome(
        add_diagonal(room * Y, cone.floor), progress=progress, memory=Memory((point.multipliers * scale,))
    )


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
        return diagonal(positive_part(add_diagonal(data, root))).real - 1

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
        return nan_unless(solved, step)
