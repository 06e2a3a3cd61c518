"""The tuned iteration: Douglas–Rachford splitting with adaptive penalties and Anderson acceleration.

Each set, and each term of the frame, has its own copy zᵢ of the unknown and its own penalty ρᵢ. A step is

    yᵢ = proxᵢ(zᵢ),   x = argmin f(x) + ½ Σ ρᵢ ‖x − (2yᵢ − zᵢ)‖²,   zᵢ ← zᵢ + α (x − yᵢ),

and ρᵢ (zᵢ − yᵢ) is the multiplier. With one set, α = 1 and ρ fixed, this is the published iteration.
"""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxnear._core.loop import Limits, Progress, batch_any, iterate
from jaxnear._core.mesh import alike
from jaxnear._core.numerics import divide, epsilon, inner, norm, select, total
from jaxnear._methods.anderson import History, extrapolation
from jaxnear._methods.frame import Frame
from jaxnear._methods.penalties import (
    Copies,
    Iterate,
    Schedule,
    initial_penalties,
    is_worthwhile,
    norms,
    propose,
)
from jaxnear._methods.refinement import Refined, Refinement
from jaxnear._methods.shortcut import Models, Shortcut
from jaxnear._methods.stopping import Record, Yardstick, proves_empty
from jaxnear._sets.base import Projector

_RELAXATION = 1.8
_ROUND = 8  # steps between extrapolations, and between checks

Sweep = Callable[[Copies, Copies], tuple[Copies, Copies]]


class _State(NamedTuple):
    points: Copies  # where the next round starts
    history: History
    cautious: Array  # the last extrapolation failed, so the next round does without
    current: Iterate
    errors: Array  # of `current`
    record: Record
    reviewed: Iterate  # as it was when the penalties were last reviewed
    schedule: Schedule
    refined: Refined
    shortcut: Shortcut | None


class _Attempt(NamedTuple):
    current: Iterate  # the point that was checked
    gaps: Copies
    sizes: Array
    accepted: Array
    errors: Array  # of the last point that was accepted
    noise: Array  # the rounding in the dual error
    fallback: Copies  # where to go on from otherwise
    shortcut: Shortcut | None


def lift(frame: Frame, Y: Array, points: Copies, penalties: Array) -> Copies:
    """Extend the sets' copies by the copies at which the frame's terms agree with Y."""
    values = [Y] * (frame.ridge is not None)
    if frame.fit is not None:
        values.append(frame.image(frame.analyse(frame.restrict(Y))))
    terms = enumerate(zip(frame.terms, values, strict=True), len(points))
    return points + [term.point(value, penalties[i]) for i, (term, value) in terms]


def douglas_rachford(
    frame: Frame,
    projectors: Callable[[Array], list[Projector]],
    points: Copies,
    penalties: Array,
    *,
    trusted: Array | bool,
    yardstick: Yardstick,
    limits: Limits,
    reach: Array | None = None,
    models: Models = (),
    refinement: Refinement | None = None,
) -> tuple[Iterate, Progress]:
    """Iterate from `points`, or from zero if they are not `trusted` and turn out to be poor.

    `projectors` gives the sets' projections for given penalties. Unless `reach` is `None`, the iteration
    also looks for proof that the sets do not meet. `models`, if given, has an entry for each set.
    """
    sets = len(points) - len(frame.terms)
    initial = initial_penalties(frame, sets)

    def advance(state: _State, steps: Array) -> tuple[_State, Progress]:
        # The first round is a single step, so that a start which is already the answer costs no more.
        started, penalties = batch_any(steps > 0), state.current.penalties
        sweep = _sweeper(state.refined.of(frame), penalties)
        tried = _attempt(
            state, sweep, projectors(penalties), models, yardstick, started, limits.max_steps - steps
        )
        steps = jnp.minimum(steps + jnp.where(started, _ROUND, 1), limits.max_steps)
        current, accepted, errors = tried.current, tried.accepted, tried.errors
        feet, multipliers = current.feet, current.multipliers()
        hopeless = jnp.asarray(False)
        if reach is not None:
            hopeless = proves_empty(frame, multipliers[:sets], feet[:sets], reach)

        due = accepted & started & state.schedule.is_due(steps)
        # No penalty can lower a dual error that is all rounding.
        dual = errors[1] * jnp.where(errors[1] <= tried.noise, divide(yardstick.rounding, tried.noise), 1)
        proposed = propose(
            current, state.reviewed, tried.sizes, errors.at[1].set(dual), yardstick.rounding, initial
        )
        changed = due & is_worthwhile(proposed, penalties)
        proposed = jnp.where(changed, proposed, penalties)
        moved = [y + mu / proposed[i] for i, (y, mu) in enumerate(zip(feet, multipliers, strict=True))]
        relaxation = jnp.where(changed, 0, jnp.where(started, _RELAXATION, 1))
        onward = [z + relaxation * r for z, r in zip(moved, tried.gaps, strict=True)]

        refined, chained = state.refined, accepted & started & ~changed
        if refinement is not None:
            refined = refinement.update(refined, frame, feet[0], penalties[0], jnp.max(errors))
            chained &= refined.done == state.refined.done

        # A first point that is far from the sets is a worse start than zero.
        restart = ~started & ~(trusted | (errors[0] < 0.03))

        def unless_restarted(copies: Copies) -> Copies:
            return [jnp.where(restart, 0, z) for z in copies]

        now = Iterate(unless_restarted(current.points), unless_restarted(feet), penalties)
        state = _State(
            points=unless_restarted(select(accepted, onward, tried.fallback)),
            history=state.history.pushed(
                _pack(onward, penalties), relaxation * _pack(tried.gaps, penalties), chained
            ),
            cautious=~accepted,
            current=select(accepted, Iterate(moved, feet, proposed), state.current),
            errors=errors,
            record=state.record.after(jnp.max(errors), steps),
            reviewed=select(due | ~started, now, state.reviewed),
            schedule=state.schedule.after(steps, due, changed),
            refined=refined,
            shortcut=tried.shortcut and tried.shortcut.stretched(models, penalties, proposed),
        )
        noise = jnp.where(accepted, tried.noise, 0)
        return state, state.record.progress(steps, errors, noise, yardstick.rounding, limits.tol, hopeless)

    blank, unknown = Iterate(points, points, penalties), jnp.full(2, jnp.inf, initial.dtype)
    history, no = History.empty(_pack(points, penalties)), jnp.asarray(False)
    unrefined = Refined(None if refinement is None else frame.seen, no)
    state = _State(
        points,
        history,
        no,
        blank,
        unknown,
        Record.first(unknown),
        blank,
        Schedule.first(),
        unrefined,
        Shortcut.first(models, points, frame, reach),
    )
    state, progress = iterate(advance, alike(state, limits.max_steps), Progress(0, unknown[0]), limits)
    return state.current, progress


def least_squares_step(frame: Frame, penalties: Array) -> Callable[[Copies, Copies], tuple[Array, Array]]:
    """Return the map from every zᵢ and yᵢ to x and its image."""
    shared = len(penalties) - (frame.fit is not None)  # the copies of Y itself, not of its image
    penalty = jnp.sum(penalties[:shared])
    prox, shares = frame.prox(penalty, None if frame.fit is None else penalties[-1]), penalties / penalty

    def step(points: Copies, feet: Copies) -> tuple[Array, Array]:
        mirrored = [2 * y - z for y, z in zip(feet, points, strict=True)]
        mean = mirrored[0] if shared == 1 else total(shares[i] * mirrored[i] for i in range(shared))
        return prox(mean, *mirrored[shared:])

    return step


def _attempt(
    state: _State,
    sweep: Sweep,
    exact: list[Projector],
    models: Models,
    yardstick: Yardstick,
    started: Array,
    room: Array,
) -> _Attempt:
    """Take a round's steps, extrapolate, and check the result by one step with the true projections."""
    shortcut, quick = state.shortcut, exact
    if shortcut is not None:
        linear = ~state.cautious & shortcut.is_promising(state.errors[0], room)
        quick = shortcut.projectors(models, exact, linear)
    fallback, trial, threshold = lax.cond(
        started,
        lambda: _run(sweep, quick, state, room),
        lambda: alike((state.points, state.points, jnp.full_like(state.errors[0], jnp.inf))),
    )
    projected = [
        (project(z), None) if model is None else model.expand(z)
        for project, model, z in zip(exact, models or [None] * len(exact), trial, strict=False)
    ]
    feet, gaps = sweep(trial, [foot for foot, _ in projected])
    current = Iterate(trial, feet, state.current.penalties)
    residual, (errors, noise), sizes = _measure(current, gaps, yardstick)
    # The plain iteration never raises the residual, and an extrapolation that does is dropped.
    accepted = ~started | (residual <= threshold) | (threshold == jnp.inf)
    if shortcut is not None:
        accepted = jnp.where(linear, shortcut.has_paid(residual, threshold), accepted)
        fallback = select(linear, state.points, fallback)
        expansions = [expansion for _, expansion in projected]
        shortcut = shortcut.checked(expansions, residual, linear & ~accepted, state.errors[0])
    errors = jnp.where(accepted, errors, state.errors)
    return _Attempt(current, gaps, sizes, accepted, errors, noise, fallback, shortcut)


def _run(
    sweep: Sweep, projectors: list[Projector], state: _State, room: Array
) -> tuple[Copies, Copies, Array]:
    """Take a round's plain steps. Return where they end, a point to try next, and its residual's limit.

    A fixed number of steps spares a batch its bookkeeping, and an accelerator its round trips to the host.
    """
    penalties = state.current.penalties

    def step(points: Copies, index: Array) -> tuple[Copies, Array]:
        length = jnp.where(index + 1 < room, _RELAXATION, 0)
        feet = [project(z) for project, z in zip(projectors, points, strict=False)]
        moves = [length * gap for gap in sweep(points, feet)[1]]
        return [z + move for z, move in zip(points, moves, strict=True)], _pack(moves, penalties)

    points, residuals = lax.scan(step, state.points, jnp.arange(_ROUND - 1))
    bold = ~state.cautious & (room > _ROUND)
    vector = extrapolation(_pack(points, penalties), residuals, state.history)
    parts = jnp.split(vector, list(itertools.accumulate(z.size for z in points[:-1])))
    trial = [
        jnp.where(bold, parts[i].reshape(z.shape) * lax.rsqrt(penalties[i]), z) for i, z in enumerate(points)
    ]
    return points, trial, jnp.where(bold, inner(residuals[-1], residuals[-1]) / _RELAXATION**2, jnp.inf)


def _pack(copies: Copies, penalties: Array) -> Array:
    """Return one vector, with each copy weighted by √ρ: the norm in which a step contracts."""
    return jnp.concatenate([jnp.sqrt(penalties[i]) * z.ravel() for i, z in enumerate(copies)])


def _measure(
    current: Iterate, gaps: Copies, yardstick: Yardstick
) -> tuple[Array, tuple[Array, Array], Array]:
    """Return the squared residual of a step, the yardstick's errors, and the size of each copy."""
    penalties = current.penalties
    gap, size, pressure = (norms(copies) for copies in (gaps, current.feet, current.multipliers()))
    sizes = size + pressure / penalties
    doubt = gap + epsilon(gap) / 2 * sizes  # rounding can hide a gap this large
    errors = yardstick.errors(*map(norm, (doubt, penalties * doubt, size, pressure, penalties * size)))
    return jnp.sum(penalties * gap**2), errors, sizes


def _sweeper(frame: Frame, penalties: Array) -> Sweep:
    """Return the map from the copies zᵢ and the sets' yᵢ to every yᵢ and every x − yᵢ."""
    least_squares = least_squares_step(frame, penalties)

    def sweep(points: Copies, feet: Copies) -> tuple[Copies, Copies]:
        feet = feet + [term.prox(points[i], penalties[i]) for i, term in enumerate(frame.terms, len(feet))]
        x, image = least_squares(points, feet)
        targets = [x] * (len(feet) - 1) + [x if frame.fit is None else image]
        return feet, [target - y for target, y in zip(targets, feet, strict=True)]

    return sweep
