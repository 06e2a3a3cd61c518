"""Newton's method for the nearest semidefinite matrix with weights and fixed entries, as a first try.

Minimise ½ Σ H ∘ (X − T)² over X ⪰ 0, where H is infinite at a fixed entry. A diagonal congruence keeps the
cone, and is chosen so that H ≥ 1, as near to equality as it can. Dualising only the excess H − 1 leaves a
plain projection. With w = √(1 − 1/H), the answer is X = (T + w ∘ U)₊, where U minimises

    ½‖U‖² − ½‖(T + w ∘ U)₋‖².

That is smooth and convex, and max H bounds its condition number on the free entries. If w is 1 on the
diagonal and 0 elsewhere, as for weights on whole rows and columns, it is the dual of Qi and Sun (2006).
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxnear._compat.kernels import unfolded
from jaxnear._jax.loop import Limits, when
from jaxnear._jax.numerics import divide, epsilon, inner, largest, norm
from jaxnear._linalg.definite import conjugate_gradients
from jaxnear._linalg.products import add_diagonal, hermitian_part
from jaxnear._linalg.spectral import EIGENVALUE_ERROR, Spectrum
from jaxnear._problem.problem import Problem
from jaxnear._sets import forms
from jaxnear._sets.block import Copies
from jaxnear._solvers.newton.dual import FIRST_RADIUS, DualPoint, forcing, newton
from jaxnear._solvers.newton.panels import Panels

_SWEEPS = 4  # each shrinks the error of the scales by the share of the entries that are fixed
_WIDEST_SPREAD = 100  # the largest H on a free entry. Beyond it the splitting is as fast
_MOST_STEPS = 20  # twice what is usual. More are needed if the problem is barely feasible, or not at all
_MOST_INNER_STEPS = 50  # of conjugate gradients in one Newton step, for the same reason
_MARGIN = 0.2  # of `tol`, since the splitting measures in coordinates of its own
_LEAST_SIZE = 1e-3  # of T: it stands in for an X or a multiplier that vanishes


class FirstTry(NamedTuple):
    X: Array
    normals: Copies  # of the cone and of the fixed entries
    steps: Array  # zero if the values of the problem do not suit the method


def may_suit(problem: Problem) -> bool:
    """Return whether there is no B or C, and the sets may be a cone and fixed entries."""
    match problem.forms:
        case (forms.Cone(), forms.FixedDiagonal() | None):
            return not problem.sides and problem.blocks[1]._hermitian_bounds(problem.zeros()) is not None
    return False


def first_try(problem: Problem, limits: Limits) -> FirstTry:
    """Leave at least one step for the splitting. Take none if rounding would swamp the lightest rows."""
    (floor,), _ = problem.forms
    bounds = problem.blocks[1]._hermitian_bounds(problem.zeros())
    assert bounds is not None
    fixed, values = bounds.lower == bounds.upper, bounds.lower
    is_plain = jnp.all(fixed | (jnp.isinf(bounds.lower) & jnp.isinf(bounds.upper)))
    curvature = hermitian_part(problem.hessian(unfolded(jnp.ones_like(problem.A))))
    target = divide(-hermitian_part(problem.gradient(problem.zeros())), curvature)
    scale = _balance(curvature, ~fixed)
    compliance = jnp.where(fixed, 0, jnp.minimum(scale**2 / curvature, 1))
    suits = is_plain & jnp.all(fixed | (_WIDEST_SPREAD * compliance >= 1))
    suits &= (jnp.min(scale) > epsilon(scale) * jnp.max(scale)) & (limits.max_steps > 1)

    def solve() -> FirstTry:
        T = scale * add_diagonal(jnp.where(fixed, values, target), -floor)
        tol = jnp.maximum(_MARGIN * limits.tol, epsilon(T))
        most = jnp.where(suits, jnp.minimum(limits.max_steps - 1, _MOST_STEPS), 0)
        dual = _Dual(T, jnp.sqrt(1 - compliance), compliance, scale)
        Y, N, steps = dual.minimise(limits._replace(tol=tol, max_steps=most))
        X, normal = add_diagonal(Y / scale, floor), N * scale
        return FirstTry(X, [normal, jnp.where(fixed, curvature * (target - X) - normal, 0)], steps)

    zeros = problem.zeros()
    return when(suits, solve, FirstTry(zeros, [zeros, zeros], jnp.zeros((), jnp.int32)))


def _balance(curvature: Array, free: Array) -> Array:
    """Return s sᵀ with (sᵢ sⱼ)² ≤ curvatureᵢⱼ on the free entries, and near equality where possible."""
    logs = jnp.log(jnp.where(free, curvature, 1)) / 2
    links = free.astype(logs.dtype)
    sums, counts = jnp.sum(logs, axis=1), jnp.sum(links, axis=1)

    def sweep(fit: Array, _: None) -> tuple[Array, None]:  # towards the least-squares fit to the logarithms
        excess = sums - counts * fit - links @ fit
        return fit + divide(excess, counts) - divide(jnp.sum(excess), 2 * jnp.sum(counts)), None

    fit, _ = lax.scan(sweep, 0 * sums, length=_SWEEPS)
    least = jnp.min(jnp.where(free, logs - fit - fit[:, None], jnp.inf), axis=1)
    scale = jnp.exp(fit + jnp.where(counts > 0, least, 0) / 2)
    return jnp.outer(scale, scale)


class _Dual(NamedTuple):
    """The dual objective. A point's `primal` is the spectrum of T + w ∘ U, and its negative part."""

    T: Array
    w: Array
    compliance: Array  # 1 / H
    scale: Array  # s sᵀ of the congruence: the scaled unknown is scale ∘ (X − floor·I)

    def minimise(self, limits: Limits) -> tuple[Array, Array, Array]:
        """Return the positive and the negative part of T + w ∘ U, and the number of steps."""
        point, progress = newton(
            lambda point, step: self.evaluate(point.multipliers + step, point),
            lambda point, damping: self.direction(point, damping, limits.tol),
            DualPoint.pending(self.evaluate, jnp.zeros_like(self.T)),
            FIRST_RADIUS * largest(self.T),
            limits,
        )
        _, N = point.primal
        return self.T + self.w * point.multipliers - N, N, progress.steps

    def evaluate(self, U: Array, before: DualPoint | None = None) -> DualPoint:
        Z = self.T + self.w * U
        spectrum = Spectrum.of(Z)
        N = hermitian_part((spectrum.V * jnp.minimum(spectrum.values, 0)) @ spectrum.V.T)
        gradient, rounding = U - self.w * N, EIGENVALUE_ERROR * epsilon(U) * largest(spectrum.values)
        # How far a fixed entry is from its value, and a free one from stationary, in the given X.
        error = jnp.where(self.compliance > 0, divide(self.w, self.compliance), 1) * gradient
        error, negative, positive, target = (norm(M / self.scale) for M in (error, N, Z - N, self.T))
        size = jnp.maximum(jnp.minimum(negative, positive), _LEAST_SIZE * target)
        stray = rounding * norm(1 / self.scale) / len(U) ** 0.5
        rise = _value(U, spectrum) - (0 if before is None else _value(before.multipliers, before.primal[0]))
        noise = rounding * jnp.sum(jnp.abs(spectrum.values))
        return DualPoint(U, gradient, divide(error, size), divide(stray, size), rise, noise, (spectrum, N))

    def direction(self, point: DualPoint, damping: Array, tol: Array) -> Array:
        """A step needs few digits, since the next corrects it. So it is found in single precision."""
        panels = Panels.of(point.primal[0], jnp.float32)
        w, shift, rhs = (M.astype(jnp.float32) for M in (self.w, self.compliance + damping, -point.gradient))
        inverse = 1 / (w**2 * jnp.maximum(panels.gains(), epsilon(w)) + shift)
        step, _ = conjugate_gradients(
            lambda E: w * panels.apply(w * E) + shift * E,
            rhs,
            lambda R: inverse * R,
            forcing(point.optimality, tol, epsilon(w)),
            _MOST_INNER_STEPS,
        )
        return hermitian_part(step.astype(self.T.dtype))


def _value(U: Array, spectrum: Spectrum) -> Array:
    return (inner(U, U) - jnp.sum(jnp.minimum(spectrum.values, 0) ** 2)) / 2
