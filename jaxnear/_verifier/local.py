"""When a point of a manifold is a local minimum, and when it is the global one.

Conjugate gradients solves two systems with the Hessian. One gives Newton's step, which is the error of X.
The other has a patternless right side. Its residual cannot shrink along a direction that curves downwards, so
a solve that converges shows that there is none (Royer, O'Neill and Wright 2020), and its solution is led by
the flattest direction.
"""

import math

import jax
import jax.numpy as jnp
from jax import Array

from jaxnear._jax.loop import when
from jaxnear._jax.numerics import divide, epsilon, inner, largest, norm, ratio
from jaxnear._linalg import lapack
from jaxnear._linalg.definite import generous_steps
from jaxnear._linalg.probing import probes
from jaxnear._linalg.steihaug import truncated_cg
from jaxnear._manifolds.interface import Manifold, Point
from jaxnear._problem import Problem
from jaxnear._sets import forms
from jaxnear._sets.rounding import round_into
from jaxnear._verifier.tolerances import BACKWARD_ERROR, Tolerances, derivative_limit, limits_and_aims
from jaxnear._verifier.verdict import Verdict

_UNLUCKY = 1e-2  # about the chance that the right side has so small a share in a given direction
_MOST_STEPS = 3000  # of conjugate gradients. A Hessian that needs more is too ill-conditioned to judge
_FLAT = 4  # times the shift: a curvature that is not told from zero
_RUNAWAY = 10  # growth at which a flat direction is taken to lead to infinity
_SKETCH = 4  # columns beyond the rank, with which a sketch shows the next singular value


def verify_local(problem: Problem, manifold: Manifold, point: Point, tol: Array | None) -> Verdict:
    model, origin = manifold.model(point), manifold.origin(point)
    limit, aim = limits_and_aims(origin, tol)
    # A gradient that is rounding error then gives a step within the limit, even where f is flat.
    noise = BACKWARD_ERROR * epsilon(origin)
    shift = noise / limits_and_aims(origin)[0].X

    probe = manifold.tangent(point, model.root(probes(origin, 1)[0]))
    sides, accuracy = jnp.stack([-model.gradient, probe]), _UNLUCKY / math.sqrt(origin.size)
    steps = min(generous_steps(origin.size), _MOST_STEPS)
    searches = jax.vmap(lambda rhs: truncated_cg(model.quadratic, rhs, accuracy, steps, shift=shift))(sides)
    newton, probed = (jax.tree.map(lambda leaf, k=k: leaf[k], searches) for k in range(2))
    is_minimum = ~jnp.any(searches.is_cut) & jnp.all(searches.steps < steps)
    flattest = jnp.where(probed.steps > 0, divide(inner(probed.x, probe), probed.length**2), 1)

    X, change = jax.jvp(lambda step: manifold.matrix(point, step, problem), (origin,), (newton.x,))
    X = round_into(problem.blocks, X)
    residual, data = model.residual, manifold.data
    error = ratio(norm(change), norm(X) + noise / limit.X * norm(problem.A))
    error += ratio(jnp.sqrt(jnp.abs(newton.energy)), flattest * model.size)
    gain = jnp.minimum(divide(jnp.abs(inner(model.gradient, newton.x)), residual), residual)
    violation, loss = _violation(problem, X), _rounding_loss(problem, X, residual)
    is_minimum &= (flattest > _FLAT * shift) | (model.growth < _RUNAWAY)

    def error_ratio(allowed: Tolerances) -> Array:
        excess = allowed.residual * residual + allowed.data * data
        local = jnp.where(is_minimum, jnp.maximum(error / allowed.X, ratio(gain, excess)), jnp.inf)
        exact = ratio(_unweighted_misfit(problem, X, residual, data), noise)
        return largest([jnp.minimum(local, exact), violation / allowed.membership, ratio(loss, excess)])

    verdict = Verdict.of(X, model.optimality(), error_ratio(limit), error_ratio(aim), change, limit)
    strict = limits_and_aims(origin)
    fits = _unweighted_misfit(problem, X, residual, data) <= strict[0].data
    is_global = when(
        verdict.is_right & ~fits, lambda: model.is_global(strict[1].data * residual * (residual + data)), fits
    )

    # Where Newton's step would change the least curvature, the derivative is not known.
    is_clear = is_minimum & manifold.is_whole & (flattest > _FLAT * shift)
    kink = ratio(newton.length, derivative_limit(origin) * flattest * model.size)
    search = jax.tree.map(lambda a, b: jnp.where(probed.is_cut, a, b), probed, newton)
    descent = search.is_cut * divide(
        search.direction, jnp.sqrt(jnp.abs(inner(search.direction, search.direction_dual)))
    )
    return verdict._replace(
        kink=jnp.where(is_clear, kink, jnp.inf), is_only_local=~is_global, descent=model.size * descent
    )


def _violation(problem: Problem, X: Array) -> Array:
    """A product of factors has its rank by construction, but a sequence only as far as it was computed well."""
    match problem.forms:
        case forms.RankBound(rank), forms.Ties():
            X = X if len(X) <= len(X.T) else X.T
            s = lapack.singular_values(X if len(X) <= rank + _SKETCH else X @ probes(X[0], rank + _SKETCH).T)
            return ratio(s[rank], s[0])
    return problem.violation(X)


def _rounding_loss(problem: Problem, X: Array, residual: Array) -> Array:
    """Return how much worse X fits than its factors. Ill-conditioned B and C magnify its rounding."""
    if not problem.sides:
        return jnp.zeros_like(residual)
    misfit = problem.misfit(X)
    squared = inner(misfit, misfit) + (0 if problem.ridge is None else problem.ridge * inner(X, X))
    return jnp.maximum(jnp.sqrt(squared) - residual, 0)


def _unweighted_misfit(problem: Problem, X: Array, residual: Array, data: Array) -> Array:
    """Return the relative misfit. Light entries count in full, since heavy ones could hide a poor minimum."""
    if problem.weights is None:
        return ratio(residual, data)
    return jnp.maximum(
        ratio(residual, data), ratio(norm(problem.unweigh(problem.misfit(X))), norm(problem.A))
    )
