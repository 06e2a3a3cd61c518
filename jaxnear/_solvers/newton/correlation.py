"""The nearest correlation matrix by Newton's method (Qi and Sun 2006; Borsdorf and Higham 2010).

X = (S + Diag y)₊, where y minimises ½‖(S + Diag y)₊‖² − Σ y, whose gradient is diag(X) − 1.

If S is far from the set, the rounding of its eigenvalues swamps those of X. It is then replaced by
t·S + (1 − t)·X for the last X, which has the same answer once X is right. That is the proximal point method.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import DTypeLike

from jaxnear._driver.method import Memory, Method, Outcome, Proposal, Request
from jaxnear._jax.implicit import System, implicit, nan_unless
from jaxnear._jax.loop import Limits, Progress
from jaxnear._jax.mesh import alike
from jaxnear._jax.numerics import ByPrecision, epsilon, is_double, largest, norm, real_dtype, square
from jaxnear._linalg import lapack
from jaxnear._linalg.definite import cholesky_solve, conjugate_gradients, generous_steps
from jaxnear._linalg.products import add_diagonal, adjoint, diagonal, hermitian_part, set_diagonal
from jaxnear._linalg.spectral import EIGENVALUE_ERROR, Spectrum, positive_part
from jaxnear._problem.problem import Problem
from jaxnear._solvers.newton.dual import FIRST_RADIUS, DualPoint, forcing, newton
from jaxnear._solvers.newton.panels import Panels
from jaxnear._verifier.certificates import Eigenpairs
from jaxnear._verifier.derivative import verified_solution
from jaxnear._verifier.verdict import Verdict

_SMALL = 6  # up to this size, forming the Hessian in n⁴ operations is faster than iterating
_LARGE = 256  # from this size, `eigh` is clearly faster in single precision
_ROUGH_TOL = 3e-4  # ends the float32 stage: one more Newton step would come near float32's rounding
_MOST_ROUGH_STEPS = 6  # three or four are usual
# The largest entry of a matrix that is decomposed, which sets t. ε times it is a few times the default `tol`.
_FARTHEST = ByPrecision(128.0, 2.0**22)
_MOST_INNER_STEPS = 200  # a step that needs more is better cut short
_TANGENT_TOL = ByPrecision(1.2e-6, 1e-11)  # ten ε, or two digits beyond the default `tol`
_SPARE_TANGENT_STEPS = 900  # an S far from the set makes the system ill-conditioned, whatever its size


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
        S, _, headroom, scale = self.frozen
        (centre, y, taken), share, limits = state, self.share, self.request.limits
        limits = limits._replace(max_steps=jnp.where(running, limits.max_steps - taken, 0), taken=taken)
        staged = len(S) >= _LARGE and is_double(S.dtype) and self.request.start is None
        nearest = _nearest_in_two_stages if staged else _nearest
        point, progress = nearest(set_diagonal(share * S + (1 - share) * centre, 1), y, limits)
        V, values, kept, _ = point.primal
        return Proposal(
            Eigenpairs(V, jnp.where(kept, headroom, scale / share) * values),
            _State(centre, point.multipliers, taken + progress.steps),
            (point.multipliers, point.primal, progress),
        )

    def review(self, proposal: Proposal, verdict: Verdict) -> tuple[_State, Array]:
        state = proposal.state._replace(centre=proposal.details[1].positive_part())
        has_steps = state.steps < self.request.limits.max_steps
        return state, (verdict.aim_ratio > 1) & (self.share < 1) & has_steps

    def conclude(self, state: _State, details: tuple[Array, Spectrum, Progress], verdict: Verdict) -> Outcome:
        y, spectrum, progress = details
        y, spectrum = y / self.share, spectrum.stretched(1 / self.share)
        Y = positive_part(add_diagonal(self.S, implicit(_Dual(spectrum), y, self.S)), spectrum=spectrum)
        X, memory = add_diagonal(self.headroom * Y, self.floor), Memory((y * self.scale,))
        return Outcome(X, progress=progress._replace(steps=state.steps), memory=memory)


def _nearest(S: Array, y: Array, limits: Limits) -> tuple[DualPoint, Progress]:
    """Find the multipliers of the correlation matrix nearest S, starting from y."""
    return _descend(S, partial(_evaluate, S), _evaluate(S, y), limits)


def _nearest_in_two_stages(S: Array, y: Array, limits: Limits) -> tuple[DualPoint, Progress]:
    """Do the same, but decompose in single precision while the steps need no more.

    The second stage takes at least one step, whatever comes of it, so no float32 point is ever returned.
    """
    is_near = jnp.all(diagonal(lapack.cholesky(add_diagonal(S, _ROUGH_TOL))).real > 0)
    pays = ~is_near & (largest(S) <= _FARTHEST.single)
    rough_steps = jnp.where(pays, jnp.minimum(limits.max_steps, _MOST_ROUGH_STEPS), 0)

    def stage(state: tuple[DualPoint, Progress], rough: Array) -> tuple[tuple[DualPoint, Progress], None]:
        point, (taken, *_) = state
        gradient = jnp.where(point.optimality <= _ROUGH_TOL, point.gradient, 0)  # or else a step of zero
        point = point._replace(gradient=gradient, optimality=point.optimality + jnp.inf)
        own = limits._replace(
            tol=jnp.maximum(limits.tol, jnp.where(rough, _ROUGH_TOL, 0)),
            max_steps=jnp.where(rough, rough_steps, limits.max_steps - taken),
            taken=limits.taken + taken,
        )
        point, progress = _descend(S, partial(_evaluate, S, rough=rough), point, own)
        return alike((point, progress._replace(steps=taken + progress.steps))), None

    uncounted = Progress.first(y)._replace(steps=jnp.int32(-1))  # the first point is not a step
    first = DualPoint.pending(partial(_evaluate, S), y), uncounted
    return lax.scan(stage, alike(first, S, limits), jnp.array([True, False]))[0]


def _descend(
    S: Array, evaluate: Callable[[Array, DualPoint], DualPoint], first: DualPoint, limits: Limits
) -> tuple[DualPoint, Progress]:
    def move(point: DualPoint, step: Array) -> DualPoint:
        return evaluate(point.multipliers + step, point)

    def direction(point: DualPoint, damping: Array) -> Array:
        tol = forcing(norm(point.gradient) / len(S) ** 0.5, limits.tol, epsilon(S))
        return _Dual(point.primal).invert(-point.gradient, damping, tol, _MOST_INNER_STEPS)[0]

    return newton(move, direction, first, FIRST_RADIUS * largest(S), limits)


def _evaluate(S: Array, y: Array, before: DualPoint | None = None, rough: Array | None = None) -> DualPoint:
    n, single = len(S), jnp.complex64 if jnp.iscomplexobj(S) else jnp.float32

    def decompose(dtype: DTypeLike) -> tuple[Spectrum, Array]:
        # Adding a constant to y only shifts the eigenvalues, so minimising over it (trace X = n) is free.
        V, values, kept, shift = Spectrum.of(
            add_diagonal(S, y).astype(dtype), jnp.asarray(n, real_dtype(dtype))
        )
        spectrum = Spectrum(V.astype(S.dtype), values.astype(y.dtype), kept, shift.astype(y.dtype))
        return spectrum, EIGENVALUE_ERROR * epsilon(V) * (
            jnp.maximum(-spectrum.values[0], 0) + spectrum.values[-1]
        )

    def value(y: Array, spectrum: Spectrum) -> Array:
        return jnp.sum(jnp.maximum(spectrum.values, 0) ** 2) / 2 - jnp.sum(y)

    exactly, roughly = partial(decompose, S.dtype), partial(decompose, single)
    spectrum, rounding = exactly() if rough is None else lax.cond(rough, roughly, exactly)
    y, gradient = y - spectrum.shift, square(spectrum.V) @ jnp.maximum(spectrum.values, 0) - 1
    rise = value(y, spectrum) - (0 if before is None else value(before.multipliers, before.primal))
    return DualPoint(y, gradient, norm(gradient) / n**0.5, rounding, rise, n * rounding, spectrum)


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
        panels = Panels.of(self.spectrum, V.dtype)
        jacobi = jnp.maximum(panels.diagonal_gains(), epsilon(V)) + damping
        return conjugate_gradients(
            lambda h: panels.apply_to_diagonal(h) + damping * h, rhs, lambda r: r / jacobi, tol, steps
        )

    def solve(self, rhs: Array) -> Array:
        steps = _SPARE_TANGENT_STEPS + generous_steps(len(rhs))
        step, solved = self.invert(rhs, 0.0, _TANGENT_TOL.of(rhs.dtype), steps)
        image = Panels.of(self.spectrum, self.spectrum.V.dtype).apply_to_diagonal(step)
        return verified_solution(nan_unless(solved, step), image, rhs)
