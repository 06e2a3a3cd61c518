"""NormBall by its secular equation, and Unconstrained with a ridge."""

import jax.numpy as jnp
from jax import Array

from jaxnear._core.loop import when
from jaxnear._core.numerics import divide, inner, safe_norm
from jaxnear._linalg.products import Pair, adjoint, sandwich, sandwich_adjoint
from jaxnear._linalg.secular import secular_root
from jaxnear._linalg.svd import graded_svd
from jaxnear._methods.low_rank import into_row_spaces
from jaxnear._methods.problem import Outcome, Request
from jaxnear._methods.tangent import OneBlock, Root
from jaxnear._problem import Problem
from jaxnear._sets.general import NormBall
from jaxnear._verifier.attempts import Attempt, best_attempt
from jaxnear._verifier.correction import Preconditioner
from jaxnear._verifier.refinement import refine
from jaxnear._verifier.scales import Scales
from jaxnear._verifier.verdict import Certificate, verify


def ball(problem: Problem, request: Request) -> Outcome:
    """In the singular bases, X − center = g / (h + λ) entrywise."""
    frozen = problem.frozen()
    one = jnp.ones(1, frozen.A.real.dtype)
    U_B, s_B, V_B = (None, one, None) if frozen.B is None else graded_svd(frozen.B)
    V_C, s_C, U_C = (None, one, None) if frozen.C is None else graded_svd(adjoint(frozen.C))
    U_Ch, V_Ch = (None if M is None else adjoint(M) for M in (U_C, V_C))
    ridge = jnp.zeros_like(one[0]) if frozen.ridge is None else frozen.ridge
    sigma = s_B[:, None] * s_C
    h = sigma**2 + ridge
    inverses = (
        None if U_B is None or V_B is None else divide(V_B, s_B) @ adjoint(U_B),
        None if V_C is None or U_Ch is None else divide(V_C, s_C) @ U_Ch,
    )
    pulled, scales = sigma * sandwich_adjoint(U_B, frozen.A, V_Ch), Scales.of(frozen)

    def preconditioner(multiplier: Array | float) -> Preconditioner:
        def invert(e: Array, damping: Array) -> Array:
            seen = sandwich_adjoint(V_B, e, U_Ch)
            # Only a ball needs damping: without one, each curvature that is kept stands clear of rounding.
            shift = multiplier + (damping * jnp.min(scales.gains) ** 2 if frozen.blocks else 0)
            E = sandwich(V_B, jnp.where(h + multiplier > 0, divide(seen, h + shift), 0), U_Ch)
            if seen.shape == e.shape:
                return E
            return E + jnp.where(ridge + multiplier > 0, divide(_unseen(e, V_B, U_Ch), ridge + shift), 0)

        whole = jnp.all(sigma > 0) & (pulled.shape == frozen.shape)
        definite = whole | (ridge + multiplier > 0)
        return Preconditioner(invert, definite)

    if not frozen.blocks:
        least_norm = sandwich(V_B, divide(pulled, h), U_Ch)
        system = _Ball(frozen, V_B, U_Ch, h, ridge, 0 * ridge, 1 + 0 * ridge, frozen.zeros(), inverses)
        verdict = refine(frozen, least_norm, preconditioner(0.0), request.differentiated)
        return Outcome(verdict, system=system, root=(verdict.X, verdict.X, verdict.misfit))

    (block,) = frozen.blocks
    assert isinstance(block, NormBall)
    center, radius = block.center, block.radius

    def split_center() -> tuple[Array, Array]:
        seen = sandwich_adjoint(V_B, center, U_Ch) * (sigma != 0)
        return seen, center - sandwich(V_B, seen, U_Ch)

    # The part of the centre that B and C cannot see is one more term, on which only the ridge pulls.
    seen, unseen = when(jnp.any(center != 0), split_center, (jnp.zeros_like(pulled), jnp.zeros_like(center)))
    hidden = safe_norm(unseen)

    def attempt(state: tuple[Array, Array], running: Array) -> Attempt:
        pulled, before = state
        g = pulled - h * seen
        terms = jnp.append(g, ridge * hidden), jnp.append(jnp.broadcast_to(h, g.shape), ridge)
        multiplier = jnp.where(radius > 0, secular_root(*terms, jnp.where(radius > 0, radius, 1)), jnp.inf)
        finite = jnp.minimum(multiplier, jnp.finfo(h.dtype).max)
        step = divide(g, h + finite)
        # If f does not decide the unseen part, spend the radius that is left on moving it towards zero.
        spare = jnp.sqrt(jnp.maximum(1 - divide(safe_norm(step), radius) ** 2, 0)) * radius
        free = (ridge == 0) & (multiplier == 0)
        shrink = jnp.where(free, jnp.minimum(divide(spare, hidden), 1), divide(ridge, ridge + multiplier))
        # Away from the boundary, adding the centre back could cancel digits that the direct formula keeps.
        inside = (multiplier == 0) & ((shrink == 1) | (hidden == 0))
        X = sandwich(V_B, jnp.where(inside, divide(pulled, h), step), U_Ch)
        X = jnp.where(inside, X, center + (X - shrink * unseen))
        X = jnp.where(radius > 0, X, center)

        outward = sandwich(V_B, jnp.where(radius > 0, finite * step, g), U_Ch) - ridge * (1 - shrink) * unseen
        outward, inverse = jnp.where(multiplier > 0, outward, 0), preconditioner(finite)
        certificate = Certificate(X, ((block, outward),), resolved=inverse.is_definite(X))
        # A bound that rests on the multiplier would take this method's word for it.
        inverse = inverse._replace(lower_bound=inverse.lower_bound & (multiplier == 0))
        verdict = verify(scales, certificate, inverse, None, request.differentiated)
        shortfall = jnp.max(verdict.shortfall)
        pulled -= (h + finite) * sandwich_adjoint(V_B, verdict.step, U_Ch)
        again = (shortfall > 1) & (shortfall < before / 2)
        return Attempt((pulled, shortfall), (verdict, multiplier, X + outward), jnp.max(verdict.doubt), again)

    _, (verdict, multiplier, point) = best_attempt(attempt, (pulled, jnp.full_like(ridge, jnp.inf)), frozen)
    normal = jnp.where(multiplier > 0, divide(point - center, safe_norm(point - center)), 0)
    system = _Ball(frozen, V_B, U_Ch, h, ridge, multiplier, 1 / (1 + multiplier), normal, inverses)
    return Outcome(verdict, system=system, root=(verdict.X, point, verdict.misfit))


def _unseen(E: Array, left: Array | None, right: Array | None) -> Array:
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
            seen = sandwich_adjoint(self.left, E, self.right)
            inside = sandwich(self.left, divide(seen, damping + self.slope * self.curvature), self.right)
            if seen.shape == E.shape:
                return inside
            return inside + divide(_unseen(E, self.left, self.right), damping + self.slope * self.ridge)

        step, correction = invert(rhs), invert(self.normal)
        return step + divide(inner(self.normal, rhs - step), inner(self.normal, correction)) * correction

    def matrix(self, root: Root, problem: Problem) -> Array:
        """Where the minimiser is not unique, follow the one of least norm as B, C and the ball move."""
        X = root[0]
        seen = into_row_spaces(X, problem, self.inverses, (False, False))
        chosen = seen
        for block in problem.blocks:
            assert isinstance(block, NormBall)
            unseen = block.center - into_row_spaces(block.center, problem, self.inverses, (False, False))
            gap, hidden = safe_norm(seen + unseen - block.center), safe_norm(unseen)
            spare = (block.radius - gap) * (block.radius + gap)
            binding = (spare > 0) & (spare < hidden**2)
            kept = 1 - jnp.sqrt(jnp.where(binding, spare, 1)) / jnp.where(binding, hidden, 1)
            chosen = seen + jnp.where(spare > 0, kept, 1) * unseen
        deficient = jnp.any(self.curvature == 0) | (self.curvature.size < X.size)
        return jnp.where(deficient & (self.multiplier + self.ridge == 0), chosen, X)
