"""Damped semismooth Newton on the dual of a projection, a smooth convex function of its multipliers."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxnear._jax.loop import Limits, Progress, iterate
from jaxnear._jax.numerics import divide, epsilon, inner, largest, select

# For the dual function θ and a step d, success = (θ(y) − θ(y + d)) / −⟨∇θ(y), d⟩. It is ½ for Newton's step
# on a quadratic, and 1 where θ is linear.
_SUFFICIENT = 1e-4  # Armijo's customary constant
_POOR, _GOOD = 0.1, 0.4  # below the first the radius shrinks, and above the second it grows
_RESIZE = 4  # by this factor, as trust regions customarily do
FIRST_RADIUS = 1000  # times the largest entry, so that the first steps are all but undamped
_LOOSEST_FORCING = 0.05  # the relative residual of a step's linear solve. More costs an extra `eigh`
_TIGHTEST_FORCING = 100  # in ε
_FINAL_FORCING = 0.3  # of `tol`: the last step need be no more accurate


class DualPoint(NamedTuple):
    multipliers: Array
    gradient: Array
    optimality: Array
    rounding: Array | float  # the optimality that rounding alone may leave
    rise: Array  # of the dual function, on the step that led here
    noise: Array  # the rounding error in `rise`
    primal: Any  # what the Hessian and the answer are made from

    @classmethod
    def pending(cls, evaluate: Callable[[Array], "DualPoint"], multipliers: Array) -> "DualPoint":
        """Return a point for the first step to evaluate, which spares the compiler a copy of `evaluate`."""
        blank = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), jax.eval_shape(evaluate, multipliers))
        return blank._replace(multipliers=multipliers, optimality=blank.optimality + jnp.inf)


def newton(
    move: Callable[[DualPoint, Array], DualPoint],
    direction: Callable[[DualPoint, Array], Array],
    first: DualPoint,
    radius: Array,
    limits: Limits,
) -> tuple[DualPoint, Progress]:
    """Minimise from `first`. `direction(point, μ)` solves (Hessian + μ I) d = −gradient, and `move` takes d.

    With μ = ‖gradient‖∞ / radius, a step is no longer than about the radius even where the Hessian is
    singular, and μ vanishes fast enough to keep the convergence quadratic. The radius follows the success
    of the steps, as in a trust-region method, so each step costs one projection and no line search.
    A step from a point of infinite optimality is always taken.
    """
    tiny = epsilon(radius) ** 2

    def advance(state: tuple[DualPoint, Array], steps: Array) -> tuple[tuple[DualPoint, Array], Progress]:
        point, radius = state
        step = direction(point, largest(point.gradient) / radius)
        step = jnp.where(jnp.isfinite(step), step, 0)  # a failed solve counts as a failed step
        trial = move(point, step)
        slope, last_slope = inner(point.gradient, step), inner(trial.gradient, step)
        # Near the minimum a difference of values is all rounding, so use the trapezoidal rule on the slopes.
        gain = jnp.where(-slope > trial.noise, -trial.rise, -(slope + last_slope) / 2)
        success = divide(gain, -slope)
        success = jnp.where(jnp.isinf(point.optimality), _GOOD, success)
        accepted = (success > _SUFFICIENT) | (trial.optimality <= limits.tol)
        length = jnp.where(slope < 0, jnp.minimum(largest(step), radius), radius)
        radius = jnp.where(
            success > _GOOD,
            jnp.minimum(_RESIZE * radius, 1 / tiny),
            jnp.where(success > _POOR, radius, length / _RESIZE),
        )
        stalled = (point.optimality <= point.rounding) & (2 * trial.optimality > point.optimality)
        point = select(jnp.where(stalled, trial.optimality < point.optimality, accepted), trial, point)
        return (point, jnp.maximum(radius, tiny)), Progress(steps + 1, point.optimality, stalled=stalled)

    (point, _), progress = iterate(advance, (first, radius), Progress(0, first.optimality), limits)
    return point, progress


def forcing(optimality: Array, tol: Array, eps: float) -> Array:
    """Return the relative residual for a step's linear solve that keeps the convergence quadratic."""
    wanted = jnp.maximum(optimality, _FINAL_FORCING * tol / optimality)
    return jnp.clip(wanted, _TIGHTEST_FORCING * eps, _LOOSEST_FORCING)
