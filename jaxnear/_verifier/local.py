"""When a point of a manifold is a local minimum, and when it is the global one.

Conjugate gradients solves (H + shift·M) x = b twice, where H is the Hessian and M the preconditioner.
With b = −gradient, x is Newton's step, which estimates the error of X. With a pseudorandom b, the residual
cannot shrink along an eigenvector of negative curvature, so convergence shows with high probability that
there is none (Royer, O'Neill and Wright 2020). That x is also one step of inverse iteration, so its Rayleigh
quotient estimates the least eigenvalue of M⁻¹H + shift.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxnear._jax.loop import when
from jaxnear._jax.numerics import ByPrecision, divide, epsilon, inner, largest, norm, ratio
from jaxnear._linalg.definite import generous_steps
from jaxnear._linalg.probing import probes
from jaxnear._linalg.steihaug import truncated_cg
from jaxnear._linalg.svd import singular_values
from jaxnear._manifolds.interface import Manifold, Model, Point
from jaxnear._problem.problem import Problem
from jaxnear._sets import forms
from jaxnear._sets.rounding import round_into
from jaxnear._verifier.tolerances import BACKWARD_ERROR, Tolerances, derivative_limit, limits_and_aims
from jaxnear._verifier.verdict import Verdict

_GAP = ByPrecision(1e-6, 1e-12)  # the duality gap allowed is this·r·(r + ‖data‖), where r = √(2f)
_UNLUCKY = 1e-2  # a random unit vector has a given component below this/√n with about this probability
_MOST_STEPS = 3000  # of conjugate gradients. A Hessian that needs more is too ill-conditioned to judge
_FLAT = 4  # times the shift: a curvature that is too near zero for a derivative
_FAINT = 100  # times the shift: below this `contrast`, zero curvature may be ill-conditioning, not a true tie
_RUNAWAY = 10  # the `Model.growth` from which zero curvature is taken to mean that X diverges
_SKETCH = 4  # columns beyond the rank, with which a sketch shows the next singular value


class _Curvature(NamedTuple):
    """What the two solves show."""

    newton: Array
    length: Array  # of Newton's step, relative to the point
    unresolved: Array  # the error of `length` from stopping CG early: ‖CG's residual‖ / (flattest·size)
    flattest: Array  # an estimate of the least eigenvalue of M⁻¹H + shift
    is_minimum: Array
    descent: Array


def verify_local(
    problem: Problem, manifold: Manifold, point: Point, tol: Array | None, differentiated: Array | bool
) -> Verdict:
    model, origin, data = manifold.model(point), manifold.origin(point), manifold.data
    (limit, aim), strict_limit = limits_and_aims(origin, tol), limits_and_aims(origin)[0]
    # With this shift, a gradient that is rounding error gives a step within the limit even where f is flat.
    noise = BACKWARD_ERROR * epsilon(origin)
    shift = noise / strict_limit.X

    X, slope = jax.linearize(lambda step: manifold.matrix(point, step, problem), origin)
    X, residual = round_into(problem.blocks, X), model.residual
    misfit = _relative_misfit(problem, X, residual, data)
    fits, gap = misfit <= strict_limit.data, _GAP.of(X.dtype) * residual * (residual + data)
    is_global = when(~fits, lambda: model.is_global(gap), fits)

    # A proven global minimum needs no search for negative curvature. The least eigenvalue is still needed for
    # a derivative, and with B or C, where a small gap in f allows a large error in X.
    found = _examine(model, origin, shift, is_global & jnp.logical_not(differentiated) & (problem.sides == 0))
    is_flat = found.flattest <= _FLAT * shift
    is_free = when(
        is_flat, lambda: (model.growth < _RUNAWAY) & (manifold.contrast() > _FAINT * shift), ~is_flat
    )
    change = jnp.where(largest(found.newton) == 0, 0, slope(found.newton))
    error = ratio(norm(change), norm(X) + noise / limit.X * norm(problem.A)) + found.unresolved
    curvature = found.flattest - shift
    error *= jnp.where(curvature > noise, found.flattest / curvature, 1)  # which undoes the shift
    # Newton's step estimates the error only if the Hessian changes little along it (Kantorovich). The test is
    # length / flattest ≤ 1, which is waived if the gradient is rounding error.
    bend = ratio(found.length, found.flattest)
    reach = jnp.minimum(bend, model.optimality() / noise)
    gain = jnp.minimum(divide(jnp.abs(inner(model.gradient, found.newton)), residual), residual)
    violation, loss = _violation(problem, X), _rounding_loss(problem, X, residual)

    def error_ratio(allowed: Tolerances) -> Array:
        excess = allowed.residual * residual + allowed.data * data
        local = largest([error / allowed.X, ratio(gain, excess), reach])
        stationary = jnp.minimum(jnp.where(found.is_minimum & is_free, local, jnp.inf), misfit / noise)
        return largest([stationary, violation / allowed.membership, ratio(loss, excess)])

    # Where Newton's step would change the least curvature or the rank, the derivative is not known.
    kink = jnp.maximum(bend, ratio(found.length + noise, model.clearance))
    return Verdict.of(X, model.optimality(), error_ratio(limit), error_ratio(aim), change, limit)._replace(
        kink=jnp.where(
            found.is_minimum & manifold.is_whole & ~is_flat, kink / derivative_limit(origin), jnp.inf
        ),
        is_only_local=~is_global,
        descent=found.descent,
    )


def _examine(model: Model, origin: Array, shift: Array | float, is_proven: Array) -> _Curvature:
    """Run both solves. If the minimum `is_proven` global, skip the probe and assume curvatures ≥ √ε."""
    quadratic, assumed = model.quadratic, epsilon(origin) ** 0.5
    probe = jnp.where(is_proven, 0, quadratic.project(model.root(probes(origin, 1)[0])))
    thorough, steps = _UNLUCKY / math.sqrt(origin.size), min(generous_steps(origin.size), _MOST_STEPS)
    enough = ratio(limits_and_aims(origin)[0].X * assumed, model.optimality())
    accuracy = jnp.where(is_proven, jnp.clip(enough, thorough, 0.5), thorough)
    searches = lax.map(
        lambda rhs: truncated_cg(quadratic, rhs, accuracy, steps, shift=shift),
        jnp.stack([-model.gradient, probe]),
    )
    newton, probed = (jax.tree.map(lambda leaf, k=k: leaf[k], searches) for k in range(2))
    flattest = jnp.where(probed.steps > 0, divide(inner(probed.x, probe), probed.length**2), 1)
    cut = jax.tree.map(lambda a, b: jnp.where(probed.is_cut, a, b), probed, newton)
    length = jnp.sqrt(jnp.abs(inner(cut.direction, cut.direction_dual)))
    return _Curvature(
        newton.x,
        newton.length / model.size,
        ratio(jnp.sqrt(jnp.abs(newton.energy)), flattest * model.size),
        flattest,
        ~cut.is_cut & jnp.all(searches.steps < steps),
        cut.direction * divide(cut.is_cut * model.size, length),
    )


def _violation(problem: Problem, X: Array) -> Array:
    """A product of factors is feasible by construction. For Hankel or Toeplitz X, estimate σᵣ₊₁/σ₁."""
    match problem.forms:
        case forms.RankBound(rank), forms.Ties():
            X = X if len(X) <= len(X.T) else X.T
            s = singular_values(X if len(X) <= rank + _SKETCH else X @ probes(X[0], rank + _SKETCH).T)
            return ratio(s[rank], s[0])
    return problem.blocks[0]._violation(X)


def _rounding_loss(problem: Problem, X: Array, residual: Array) -> Array:
    """Return how much worse X fits than its factors. Ill-conditioned B and C magnify its rounding."""
    if not problem.sides:
        return jnp.zeros_like(residual)
    misfit = problem.misfit(X)
    squared = inner(misfit, misfit) + (0 if problem.ridge is None else problem.ridge * inner(X, X))
    return jnp.maximum(jnp.sqrt(squared) - residual, 0)


def _relative_misfit(problem: Problem, X: Array, residual: Array, data: Array) -> Array:
    """Take the larger of the weighted and unweighted misfits, since small weights could hide a poor fit."""
    if problem.weights is None:
        return ratio(residual, data)
    unweighted = ratio(norm(problem.unweigh(problem.misfit(X))), norm(problem.A))
    return jnp.maximum(ratio(residual, data), unweighted)
