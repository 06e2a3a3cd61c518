"""Newton's method in a trust region, on any manifold (Absil, Baker and Gallivan 2007).

A rejected step is shortened by backtracking, without solving the subproblem again (Nocedal and Yuan 1998), so
each iteration builds one quadratic model of f.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxnear._jax.loop import Limits, Progress, iterate
from jaxnear._jax.numerics import epsilon, few_roundings, inner, select
from jaxnear._linalg.definite import generous_steps
from jaxnear._linalg.steihaug import truncated_cg
from jaxnear._manifolds.interface import Manifold, Model, Point

_POOR, _GOOD = 0.1, 0.7  # actual / predicted decrease: reject below the first, allow growth above the second
_SHRINK = 0.25
_FORCING = 0.1  # the largest forcing term η, where CG stops at ‖residual‖ ≤ η‖gradient‖
_MOST_INNER_STEPS = 500  # a step that needs more is better cut short
_INNER_PER_STEP = 20  # this many CG steps count as one outer step, which lets `max_steps` bound the time
_SETTLED = 0.02  # the misfit has settled once ‖gradient‖ < this·√(2f), in the norm of M⁻¹
_PATIENCE = 4  # stop after this many steps that neither lower f beyond rounding nor halve the gradient
_RUNAWAY_DIGITS = 0.25  # X is taken to diverge once `Model.growth` > ε^(−this)
_RELEASE, _LEAST_PENALTY = 0.3, 1e-3  # the penalty's factor per reduction, and the fraction at which it ends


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
    penalty: Array | None
    is_fresh: Array  # the objective is new, so the next point has nothing to be compared with


def descend(
    manifold: Manifold, point: Point, nudge: Array, limits: Limits, roughly: Array, penalty: Array | None
) -> Found:
    """Minimise f from retract(point, nudge). If `roughly`, stop once the misfit has settled (`_SETTLED`).

    A `penalty` on the size of the point is lowered each time that the misfit settles, until it is gone.
    """

    def advance(state: _State, steps: Array) -> tuple[_State, Progress]:
        trial = manifold.retract(state.point, state.step.direction)
        model = manifold.model(trial)
        model = model if state.penalty is None else model.penalised(trial, state.penalty)
        state, accepted = _judge(state, trial, model, manifold.data)
        is_settled = accepted & (state.optimality * model.size < _SETTLED * state.residual)
        has_run_away = accepted & (model.growth > epsilon(model.size) ** -_RUNAWAY_DIGITS)
        stalled = (state.idle >= _PATIENCE) | has_run_away | (roughly & is_settled)
        goes_on, optimality = accepted & (state.optimality > limits.tol) & ~stalled, state.optimality
        if penalty is not None and state.penalty is not None:
            is_held = state.penalty > 0
            eases = is_held & (is_settled | stalled | (optimality <= limits.tol))
            lower = jnp.where(state.penalty > _LEAST_PENALTY * penalty, _RELEASE * state.penalty, 0)
            state = state._replace(penalty=jnp.where(eases, lower, state.penalty), is_fresh=eases)
            goes_on, stalled = goes_on & ~eases, stalled & ~is_held
            optimality = jnp.where(is_held, 1, optimality)
        step, cost = _newton_step(model, state, limits.tol, goes_on * (limits.max_steps - steps))
        state = state._replace(step=select(accepted, step, state.step.shortened()))
        return state, Progress(steps + cost, optimality, stalled=stalled)

    progress = Progress.first(nudge)
    unknown, zero = progress.optimality, jnp.zeros_like(progress.optimality)
    step, record = _Step(nudge, zero, zero, zero, jnp.asarray(False)), (unknown, unknown)
    first = _State(point, unknown, unknown, step, zero, record, jnp.int32(0), penalty, jnp.asarray(True))
    state, progress = iterate(advance, first, progress, limits)
    return Found(state.point, state.residual, progress)


def _judge(state: _State, trial: Point, model: Model, data: Array) -> tuple[_State, Array]:
    """Return the state with the trial point if that is accepted, and whether it is."""
    last, residual, optimality = state.step, model.residual, model.optimality()
    # Near a minimum the actual and predicted decreases are rounding error, so that is added to both.
    rounding = few_roundings(residual) * state.residual * (state.residual + data)
    predicted, gained = -last.slope - last.curvature / 2, _gain(state.residual, residual)
    accepted = state.is_fresh | (gained + rounding >= _POOR * (predicted + rounding))
    radius = jnp.where(last.is_cut & (gained >= _GOOD * predicted), 2 * state.radius, state.radius)
    radius = jnp.where(accepted, radius, _SHRINK * last.length)
    has_fallen = (_gain(state.record[0], residual) > rounding) | (optimality < state.record[1] / 2)
    is_record = state.is_fresh | (accepted & has_fallen)
    return _State(
        *select(accepted, (trial, residual, optimality), (state.point, state.residual, state.optimality)),
        last,
        jnp.where(state.is_fresh, jnp.minimum(residual, model.size), radius),
        select(is_record, (residual, optimality), state.record),
        jnp.where(is_record, 0, state.idle + (accepted | (predicted <= rounding))),
        state.penalty,
        jnp.asarray(False),
    ), accepted


def _newton_step(model: Model, state: _State, tol: Array, steps_left: Array) -> tuple[_Step, Array]:
    """Return the step, and how many it counts as."""
    optimality, most = state.optimality, min(generous_steps(model.gradient.size), _MOST_INNER_STEPS)
    forcing = jnp.clip(jnp.sqrt(optimality), _FORCING * tol / optimality, _FORCING)
    inner_steps = jnp.minimum(most, _INNER_PER_STEP * jnp.minimum(steps_left, most) - 1)
    # Levenberg-Marquardt: the shift `optimality`·M bounds the step where minima are not isolated and H is
    # singular. It is O(‖gradient‖), so convergence stays superlinear.
    search = truncated_cg(model.quadratic, -model.gradient, forcing, inner_steps, state.radius, optimality)
    slope = inner(model.gradient, search.x)
    step = _Step(search.x, slope, -slope - inner(search.residual, search.x), search.length, search.is_cut)
    return step, 1 + search.steps // _INNER_PER_STEP


def _gain(before: Array, after: Array) -> Array:
    return (before - after) * (before + after) / 2
