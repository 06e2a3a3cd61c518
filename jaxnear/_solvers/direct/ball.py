"""NormBall by its secular equation, and Unconstrained with a ridge."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxnear._driver.method import Outcome, Proposal, Request
from jaxnear._jax.loop import when
from jaxnear._jax.numerics import divide, inner, safe_norm
from jaxnear._linalg.products import Pair, adjoint, sandwich, sandwich_adjoint
from jaxnear._linalg.secular import secular_root
from jaxnear._linalg.svd import graded_svd
from jaxnear._problem.preconditioner import Preconditioner
from jaxnear._problem.problem import Problem
from jaxnear._solvers.direct.closed_form import Refining
from jaxnear._solvers.direct.derivative import OneBlock, Root
from jaxnear._solvers.direct.low_rank import into_row_spaces
from jaxnear._verifier.certificates import Stationary
from jaxnear._verifier.scales import Scales
from jaxnear._verifier.verdict import Verdict


class Tikhonov(Refining):
    """In the singular bases of B and C, X = g / h entrywise, where h is f's curvature."""

    def __init__(self, problem: Problem, request: Request) -> None:
        super().__init__(problem, request)
        A, B, C = self.problem.A, self.problem.B, self.problem.C
        one = jnp.ones(1, A.real.dtype)
        U_B, s_B, V_B = (None, one, None) if B is None else graded_svd(B)
        V_C, s_C, U_C = (None, one, None) if C is None else graded_svd(adjoint(C))
        U_Ch, V_Ch = (None if M is None else adjoint(M) for M in (U_C, V_C))
        self.left, self.right, self.sigma = V_B, U_Ch, s_B[:, None] * s_C
        self.ridge = jnp.zeros_like(one[0]) if self.problem.ridge is None else self.problem.ridge
        data = sandwich_adjoint(U_B, A, V_Ch)
        self.g, self.h = self.sigma * data, self.sigma**2 + self.ridge
        if data.shape == A.shape:  # only the ridge leaves a misfit, which B X C − A would lose in rounding
            self.misfit = -sandwich(U_B, jnp.where(self.h > 0, divide(self.ridge, self.h), 1) * data, V_Ch)
        self.inverses = (
            None if U_B is None or V_B is None else divide(V_B, s_B) @ adjoint(U_B),
            None if V_C is None or U_Ch is None else divide(V_C, s_C) @ U_Ch,
        )
        self.first, self.preconditioner = self.synthesise(divide(self.g, self.h)), self.inverse(0.0)

    def analyse(self, X: Array) -> Array:
        return sandwich_adjoint(self.left, X, self.right)

    def synthesise(self, coefficients: Array) -> Array:
        return sandwich(self.left, coefficients, self.right)

    def inverse(self, multiplier: Array | float, damped: Array | float = 0.0) -> Preconditioner:
        """Return the inverse of f's Hessian plus the multiplier, with `damped` as the unit of damping.

        Only a ball needs damping: without one, each eigenvalue that is kept is well above rounding error.
        """
        h, ridge = self.h, self.ridge

        def apply(e: Array, damping: Array) -> Array:
            coefficients, shift = self.analyse(e), multiplier + damping * damped
            E = self.synthesise(jnp.where(h + multiplier > 0, divide(coefficients, h + shift), 0))
            if coefficients.shape == e.shape:
                return E
            rest = divide(_null_part(e, self.left, self.right), ridge + shift)
            return E + jnp.where(ridge + multiplier > 0, rest, 0)

        is_injective = jnp.all(self.sigma > 0) & (self.g.shape == self.problem.shape)
        return Preconditioner(apply, is_injective | (ridge + multiplier > 0))

    def system(self, multiplier: Array, normal: Array) -> "_Ball":
        factors = self.left, self.right, self.h, self.ridge
        return _Ball(self.problem, *factors, multiplier, 1 / (1 + multiplier), normal, self.inverses)

    def system_at(self, details: Any) -> "_Ball":
        return self.system(jnp.zeros_like(self.ridge), self.problem.zeros())

    def conclude(self, state: Any, details: Any, verdict: Verdict) -> Outcome:
        system = self.conditions(details, self.is_doubtful)
        return self.outcome(system=system, root=(verdict.X, verdict.X, verdict.misfit))


class SecularEquation(Tikhonov):
    """X − center = (g − h·center) / (h + λ), for the least λ that puts X in the ball. It refines g, not X."""

    def __init__(self, problem: Problem, request: Request) -> None:
        super().__init__(problem, request)
        self.first, ((self.center, self.radius),) = self.g, self.problem.forms

        def split() -> tuple[Array, Array]:
            range_part = self.analyse(self.center) * (self.sigma != 0)
            return range_part, self.center - self.synthesise(range_part)

        # The centre's part in the null space is one more term of the equation, with h = ridge.
        origin = jnp.zeros_like(self.g), jnp.zeros_like(self.center)
        self.range_part, self.null_part = when(jnp.any(self.center != 0), split, origin)
        self.least_curvature = jnp.min(Scales.of(self.problem).gains) ** 2

    def evaluate(self) -> Array:
        """g belongs to these singular vectors, so it cannot come from another factorisation."""
        return self.first

    def certify(self, unknown: Array) -> Proposal:
        h, ridge, center, radius = self.h, self.ridge, self.center, self.radius
        g, hidden = unknown - h * self.range_part, safe_norm(self.null_part)
        terms = jnp.append(g, ridge * hidden), jnp.append(jnp.broadcast_to(h, g.shape), ridge)
        multiplier = jnp.where(radius > 0, secular_root(*terms, jnp.where(radius > 0, radius, 1)), jnp.inf)
        finite = jnp.minimum(multiplier, jnp.finfo(h.dtype).max)
        step = divide(g, h + finite)
        # If ridge = λ = 0, f ignores X's null-space part. Take the one of least norm that stays in the ball.
        spare = jnp.sqrt(jnp.maximum(1 - divide(safe_norm(step), radius) ** 2, 0)) * radius
        free = (ridge == 0) & (multiplier == 0)
        shrink = jnp.where(free, jnp.minimum(divide(spare, hidden), 1), divide(ridge, ridge + multiplier))
        # Away from the boundary, adding the centre back could cancel digits that the direct formula keeps.
        inside = (multiplier == 0) & ((shrink == 1) | (hidden == 0))
        X = self.synthesise(jnp.where(inside, divide(unknown, h), step))
        X = jnp.where(inside, X, center + (X - shrink * self.null_part))
        X = jnp.where(radius > 0, X, center)

        normal = self.synthesise(jnp.where(radius > 0, finite * step, g))
        normal = jnp.where(multiplier > 0, normal - ridge * (1 - shrink) * self.null_part, 0)
        inverse = self.inverse(finite, self.least_curvature)
        normals = ((self.problem.blocks[0], normal),)
        certificate = Stationary(X, inverse, normals, resolved=inverse.is_definite)
        return Proposal(certificate, details=(multiplier, X + normal))

    def corrected(self, unknown: Array, details: tuple[Array, Array], verdict: Verdict) -> Array:
        multiplier = jnp.minimum(details[0], jnp.finfo(self.h.dtype).max)
        return unknown - (self.h + multiplier) * self.analyse(verdict.step)

    def system_at(self, details: tuple[Array, Array] | None) -> "_Ball":
        multiplier, Z = details or self.certify(self.first).details
        normal = jnp.where(multiplier > 0, divide(Z - self.center, safe_norm(Z - self.center)), 0)
        return self.system(multiplier, normal)

    def conclude(self, state: Any, details: tuple[Array, Array], verdict: Verdict) -> Outcome:
        system = self.conditions(details, self.in_doubt(verdict.X))
        return self.outcome(system=system, root=(verdict.X, details[1], verdict.misfit))


def _null_part(E: Array, left: Array | None, right: Array | None) -> Array:
    """Return the part of E outside the bases. It is divided by a tiny ridge, so rounding is removed twice."""
    for _ in range(2):
        E -= sandwich(left, sandwich_adjoint(left, E, right), right)
    return E


class _Ball(OneBlock):
    """The projection's derivative is slope·(I − normal normalᴴ), so one rank-one update solves the system."""

    left: Array | None
    right: Array | None
    curvature: Array
    ridge: Array
    multiplier: Array
    slope: Array
    normal: Array
    inverses: Pair

    def derivative(self, E: Array) -> Array:
        return self.slope * (E - inner(self.normal, E) * self.normal)

    def respond(self, rhs: Array, scale: Array) -> Array:
        damping = jnp.where(self.slope > 0, self.multiplier * self.slope, 1)

        def invert(E: Array) -> Array:
            c = sandwich_adjoint(self.left, E, self.right)
            inside = sandwich(self.left, divide(c, damping + self.slope * self.curvature), self.right)
            if c.shape == E.shape:
                return inside
            return inside + divide(_null_part(E, self.left, self.right), damping + self.slope * self.ridge)

        step, correction = invert(rhs), invert(self.normal)
        return step + divide(inner(self.normal, rhs - step), inner(self.normal, correction)) * correction

    def matrix(self, root: Root, problem: Problem) -> Array:
        """Where the minimiser is not unique, follow the one of least norm as B, C and the ball move."""
        X = root[0]
        chosen = range_part = into_row_spaces(X, problem, self.inverses, (False, False))
        for center, radius in problem.forms:
            null_part = center - into_row_spaces(center, problem, self.inverses, (False, False))
            used, hidden = safe_norm(range_part + null_part - center), safe_norm(null_part)
            spare = (radius - used) * (radius + used)
            binding = (spare > 0) & (spare < hidden**2)
            kept = 1 - jnp.sqrt(jnp.where(binding, spare, 1)) / jnp.where(binding, hidden, 1)
            chosen = range_part + jnp.where(spare > 0, kept, 1) * null_part
        deficient = jnp.any(self.curvature == 0) | (self.curvature.size < X.size)
        return jnp.where(deficient & (self.multiplier + self.ridge == 0), chosen, X)
