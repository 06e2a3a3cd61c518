"""The nearest correlation matrix by Newton's method (Qi and Sun 2006; Borsdorf and Higham 2010).

X = (S + Diag y)₊, where y minimises ½‖(S + Diag y)₊‖² − Σ y, whose gradient is diag(X) − 1.

If S is far from the set, the rounding of its eigenvalues swamps those of X. It is then replaced by
t·S + (1 − t)·X for the last X, which has the same answer once X is right. That is the proximal point method.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxnear._compat.kernels import stored_adjoint, unfused
from jaxnear._jax.implicit import System, implicit, nan_unless
from jaxnear._jax.loop import Limits, Progress
from jaxnear._jax.numerics import ByPrecision, epsilon, largest, norm, square
from jaxnear._linalg.definite import Operator, cholesky_solve, conjugate_gradients, generous_steps
from jaxnear._linalg.products import add_diagonal, adjoint, diagonal, hermitian_part, set_diagonal
from jaxnear._linalg.spectral import EIGENVALUE_ERROR, Spectrum, positive_part
from jaxnear._methods.interface import Memory, Method, Outcome, Proposal, Request
from jaxnear._methods.newton.dual import DualPoint, newton
from jaxnear._problem import Problem
from jaxnear._verifier.certificates import Projected
from jaxnear._verifier.derivative import verified_solution
from jaxnear._verifier.verdict import Verdict

_SMALL = 6  # up to this size, forming the Hessian in n⁴ operations is faster than iterating
_FARTHEST = ByPrecision(128.0, 2.0**22)  # entry to decompose: its rounding is a few times the default `tol`
_FIRST_RADIUS = 1000  # times the largest entry, so that the first steps are all but undamped
_LOOSEST_FORCING = 0.05  # the relative residual of a step's linear solve. More costs an extra `eigh`
_TIGHTEST_FORCING = 100  # in ε
_FINAL_FORCING = 0.3  # of `tol`: the last step need be no more accurate
_MOST_INNER_STEPS = 200  # a step that needs more is better cut short
_TANGENT_TOL = ByPrecision(1.2e-6, 1e-11)  # ten ε, or two digits beyond the default `tol`
_SPARE_TANGENT_STEPS = 900  # a far matrix makes the system ill-conditioned, whatever its size


class _State(NamedTuple):
    centre: Array  # of the proximal point method
    y: Array
    steps: Array


class CorrelationNewton(Method):
    """X = floor·I + headroom·Y, for a correlation matrix Y without a floor."""

    follows_tol = True

    def __init__(self, problem: Problem, request: Request) -> None:
        super().__init__(problem, request)
        (self.floor,), (value,) = problem.forms
        self.headroom = value - self.floor
        self.scale = jnp.where(self.headroom > 0, self.headroom, value)
        self.S = set_diagonal(hermitian_part(problem.A) / self.scale, 1)
        self.frozen = lax.stop_gradient((self.S, self.floor, self.headroom, self.scale))  # for the loops
        self.share = jnp.minimum(_FARTHEST.of(self.S.dtype) / largest(self.frozen[0]), 1)

    def first_state(self) -> _State:
        S, floor, _, scale = self.frozen

        def read(X: Array, memory: Memory | None) -> tuple[tuple[Array, Array], Array]:
            Y = add_diagonal(X, -floor) / scale  # at the answer Y (Y − S − Diag y) = 0, and diag(Y) = 1
            y = jnp.sum(Y.conj() * (Y - S), axis=1).real if memory is None else memory.lengths[0] / scale
            plausible = (largest(y) <= 2 * len(S) * largest(S)) & (largest(Y) <= 2)
            return (hermitian_part(Y), self.share * y), plausible

        cold = jnp.zeros_like(S), jnp.zeros(len(S), S.real.dtype)
        return _State(*self.request.starting_point(cold, Memory(cold[1:]), read), jnp.int32(0))

    def propose(self, state: _State, running: Array) -> Proposal:
        S, floor, headroom, scale = self.frozen
        (centre, y, taken), share, limits = state, self.share, self.request.limits
        limits = limits._replace(max_steps=jnp.where(running, limits.max_steps - taken, 0), taken=taken)
        point, progress = _nearest(set_diagonal(share * S + (1 - share) * centre, 1), y, limits)
        Y = point.primal.positive_part()
        shift = scale * (1 / share - 1) * set_diagonal(centre - Y, 0)
        return Proposal(
            Projected(add_diagonal(headroom * Y, floor), shift),
            _State(Y, point.multipliers, taken + progress.steps),
            (point.multipliers, point.primal, progress),
        )

    def review(self, proposal: Proposal, verdict: Verdict) -> tuple[_State, Array]:
        has_steps = proposal.state.steps < self.request.limits.max_steps
        return proposal.state, (verdict.aim_ratio > 1) & (self.share < 1) & has_steps

    def conclude(self, state: _State, details: tuple[Array, Spectrum, Progress], verdict: Verdict) -> Outcome:
        y, spectrum, progress = details
        y, spectrum = y / self.share, spectrum.stretched(1 / self.share)
        Y = positive_part(add_diagonal(self.S, implicit(_Dual(spectrum), y, self.S)), spectrum=spectrum)
        X, memory = add_diagonal(self.headroom * Y, self.floor), Memory((y * self.scale,))
        return Outcome(X, progress=progress._replace(steps=state.steps), memory=memory)


def _nearest(S: Array, y: Array, limits: Limits) -> tuple[DualPoint, Progress]:
    """Find the multipliers of the correlation matrix nearest S, starting from y."""
    n, eps = len(S), epsilon(S)

    def evaluate(y: Array, before: DualPoint | None = None) -> DualPoint:
        # Adding a constant to y only shifts the eigenvalues, so the best constant comes free.
        spectrum = Spectrum.of(add_diagonal(S, y), jnp.asarray(n, y.dtype))
        y, above = y - spectrum.shift, jnp.maximum(spectrum.values, 0)
        gradient = square(spectrum.V) @ above - 1
        rounding = EIGENVALUE_ERROR * eps * (jnp.maximum(-spectrum.values[0], 0) + above[-1])
        rise = value(y, spectrum) - (0 if before is None else value(before.multipliers, before.primal))
        return DualPoint(y, gradient, norm(gradient) / n**0.5, rounding, rise, n * rounding, spectrum)

    def value(y: Array, spectrum: Spectrum) -> Array:
        return jnp.sum(jnp.maximum(spectrum.values, 0) ** 2) / 2 - jnp.sum(y)

    def move(point: DualPoint, step: Array) -> DualPoint:
        return evaluate(point.multipliers + step, point)

    def direction(point: DualPoint, damping: Array) -> Array:
        forcing = jnp.maximum(point.optimality, _FINAL_FORCING * limits.tol / point.optimality)
        forcing = jnp.clip(forcing, _TIGHTEST_FORCING * eps, _LOOSEST_FORCING)
        return _Dual(point.primal).invert(-point.gradient, damping, forcing, _MOST_INNER_STEPS)[0]

    return newton(move, direction, evaluate(y), _FIRST_RADIUS * largest(S), limits)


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
        steps = _SPARE_TANGENT_STEPS + generous_steps(len(rhs))
        step, solved = self.invert(rhs, 0.0, _TANGENT_TOL.of(rhs.dtype), steps)
        hessian, _ = _by_halves(self.spectrum.V, self.spectrum.slopes(), self.spectrum.kept)
        return verified_solution(nan_unless(solved, step), hessian(step), rhs)
