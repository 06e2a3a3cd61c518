"""Newton's method in a trust region, on any manifold (Absil, Baker and Gallivan 2007).

A step that is refused is shortened and not solved for again (Nocedal and Yuan 1998), so f is expanded once for
each step.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxnear._jax.loop import Limits, Progress, iterate
from jaxnear._jax.numerics import epsilon, few_roundings, inner, select
from jaxnear._linalg.definite import generous_steps
from jaxnear._linalg.steihaug import truncated_cg
from jaxnear._manifolds.interface import Manifold, Point

_POOR, _GOOD = 0.1, 0.7  # shares of the predicted gain: below one a step is refused, above the other trusted
_SHRINK = 0.25
_FORCING = 0.1  # the least that an inner solve must reduce the gradient by
_MOST_INNER_STEPS = 500  # a step that needs more is better cut short
_INNER_PER_STEP = 20  # so many count as one more step, which lets `max_steps` bound the time
_SETTLED = 0.05  # of the misfit: the share that a rough descent leaves for its next step to remove
_PATIENCE = 4  # steps that gain only rounding and do not halve the gradient, before that is taken as the end
_RUNAWAY_DIGITS = 0.25  # of the dtype's. An X that has outgrown the fit by these is on its way to infinity


class Found(NamedTuple):
    point: Point
    residual: Array
    progress: Progress


class _Step(NamedTuple):
    direction: Array
    slope: Array
    curvature: Array
    length: Array
    is_cut: Array

    def shortened(self) -> "_Step":
        direction, slope, curvature, length, _ = self
        scaled = _SHRINK * direction, _SHRINK * slope, _SHRINK**2 * curvature, _SHRINK * length
        return _Step(*scaled, jnp.asarray(True))


class _State(NamedTuple):
    point: Point
    residual: Array
    optimality: Array
    step: _Step
    radius: Array
    record: tuple[Array, Array]  # the residual and the optimality when either last fell markedly
    idle: Array  # steps since then


def descend(manifold: Manifold, point: Point, nudge: Array, limits: Limits, roughly: Array) -> Found:
    """Go downhill from the point that `nudge` leads to. If `roughly`, stop once the misfit has settled."""

    def advance(state: _State, steps: Array) -> tuple[_State, Progress]:
        last, is_first = state.step, steps == 0
        trial = manifold.retract(state.point, last.direction)
        model = manifold.model(trial)
        residual, optimality = model.residual, model.optimality()

        # Near the answer both gains are rounding error, which must not count against the step.
        rounding = few_roundings(residual) * state.residual * (state.residual + manifold.data)
        predicted = -last.slope - last.curvature / 2
        gained = _gain(state.residual, residual)
        accepted = is_first | (gained + rounding >= _POOR * (predicted + rounding))
        radius = jnp.where(last.is_cut & (gained >= _GOOD * predicted), 2 * state.radius, state.radius)
        radius = jnp.where(is_first, jnp.minimum(residual, model.size), radius)
        record_residual, record_optimality = state.record
        is_record = accepted & (
            is_first | (_gain(record_residual, residual) > rounding) | (optimality < record_optimality / 2)
        )
        record = select(is_record, (residual, optimality), state.record)
        idle = jnp.where(is_record, 0, state.idle + (accepted | (predicted <= rounding)))
        stalled = (idle >= _PATIENCE) | (accepted & (model.growth > epsilon(residual) ** -_RUNAWAY_DIGITS))
        stalled |= roughly & accepted & (optimality * model.size < _SETTLED * residual)

        forcing = jnp.clip(jnp.sqrt(optimality), _FORCING * limits.tol / optimality, _FORCING)
        goes_on = accepted & (optimality > limits.tol) & ~stalled
        most = jnp.minimum(generous_steps(nudge.size), _MOST_INNER_STEPS)
        most = jnp.minimum(most, _INNER_PER_STEP * jnp.minimum(limits.max_steps - steps, most) - 1)
        # The shift keeps the step from wandering along a valley of minima, and vanishes fast enough for Newton.
        search = truncated_cg(model.quadratic, -model.gradient, forcing, goes_on * most, radius, optimality)
        slope = inner(model.gradient, search.x)
        step = _Step(search.x, slope, -slope - inner(search.residual, search.x), search.length, search.is_cut)

        refused = state._replace(step=last.shortened(), radius=_SHRINK * last.length, idle=idle)
        state = select(accepted, _State(trial, residual, optimality, step, radius, record, idle), refused)
        return state, Progress(steps + 1 + search.steps // _INNER_PER_STEP, state.optimality, stalled=stalled)

    progress = Progress.first(nudge)
    unknown, zero = progress.optimality, jnp.zeros_like(progress.optimality)
    first = _State(
        point,
        unknown,
        unknown,
        _Step(nudge, zero, zero, zero, jnp.asarray(False)),
        zero,
        (unknown, unknown),
        jnp.int32(0),
    )
    state, progress = iterate(advance, first, progress, limits)
    return Found(state.point, state.residual, progress)


def _gain(before: Array, after: Array) -> Array:
    return (before - after) * (before + after) / 2
