"""The tuned iteration, in rounds:

1. take seven plain steps, and extrapolate from them;
2. check that point by one more step, and drop it if its residual is no smaller;
3. review ρ;
4. stop if the residuals are small, have stalled, or prove the sets disjoint.

The first round is only a check, so that a start which is already the answer costs one step.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxnear._jax.loop import Limits, Progress, batch_any, iterate
from jaxnear._jax.mesh import alike
from jaxnear._jax.numerics import inner, select
from jaxnear._linalg.coordinates import Scaling
from jaxnear._methods.finisher import Copies
from jaxnear._methods.splitting.douglas_rachford.anderson import History, extrapolation
from jaxnear._methods.splitting.douglas_rachford.linearised_rounds import LinearisedRounds, Models
from jaxnear._methods.splitting.douglas_rachford.replacement import Replaced, ResidualReplacement
from jaxnear._methods.splitting.douglas_rachford.rho import Reviews, initial_rho
from jaxnear._methods.splitting.douglas_rachford.step import RELAXATION, Step, Variables, pack
from jaxnear._methods.splitting.douglas_rachford.stopping import Monitor, ResidualScales, proves_empty
from jaxnear._methods.splitting.objective import DiagonalisedObjective
from jaxnear._sets.prox import Map, Prox

_ROUND = 8  # steps. Longer rounds gain little, and delay the checks
_GOOD_START = 0.03  # a first point with a larger primal residual is a worse start than zero


class _State(NamedTuple):
    iterates: Copies  # where the next round starts
    accepted: Variables  # at the last check that passed
    failed: Array  # the last check, so the next round is plain
    history: History
    reviews: Reviews
    monitor: Monitor
    models: Models | None
    replaced: Replaced | None


class _Trial(NamedTuple):
    iterates: Copies
    limit: Array  # on its squared residual
    fallback: Copies  # where to go on from if it fails
    is_linear: Array


class DouglasRachford:
    """The iteration on one objective, with a prox for each of the problem's blocks.

    With an `entry_bound`, it also looks for proof that the sets do not meet. They follow the `penalties`.
    """

    def __init__(
        self,
        objective: DiagonalisedObjective,
        proxes: list[Prox],
        scales: ResidualScales,
        entry_bound: Array | None = None,
        replacement: ResidualReplacement | None = None,
        penalties: int = 0,
    ) -> None:
        self.sets = slice(penalties, len(proxes))
        self.objective, self.scales, self.entry_bound, self.count = (
            objective,
            scales,
            entry_bound,
            len(proxes),
        )
        self.rounds = LinearisedRounds(proxes + [term._prox(Scaling()) for term in objective.terms])
        self.replacement = replacement or ResidualReplacement(objective, None, 0.0)
        self.initial_rho = initial_rho(objective, self.count)

    def run(self, start: Variables, trusted: Array, limits: Limits) -> tuple[Variables, Progress]:
        """Iterate from the start, or from zero if it is not `trusted` and turns out to be poor."""
        is_bounded = self.entry_bound is not None and jnp.isfinite(self.entry_bound)
        start, monitor = start._replace(projections=start.iterates), Monitor.first(start.rho)
        state = _State(
            start.iterates,
            start,
            jnp.asarray(False),
            History.empty(pack(start.iterates, start.rho)),
            Reviews.first(start),
            monitor,
            self.rounds.first(start, self.objective.is_definite(start.iterates[0]) | is_bounded),
            self.replacement.first(),
        )
        advance = partial(self._advance, limits, trusted)
        state, progress = iterate(advance, alike(state, limits.max_steps), Progress(0, monitor.best), limits)
        return state.accepted, progress

    def _advance(
        self, limits: Limits, trusted: Array, state: _State, steps: Array
    ) -> tuple[_State, Progress]:
        started, step = (
            batch_any(steps > 0),
            Step(self.replacement.applied(state.replaced), state.accepted.rho),
        )
        trial = self._extrapolate(state, step, started, limits.max_steps - steps)
        steps = jnp.minimum(steps + jnp.where(started, _ROUND, 1), limits.max_steps)

        projections, expansions = self.rounds.expand(trial.iterates, step.rho)
        checked = Variables(trial.iterates, projections, step.rho)
        primal = step.primal_residuals(trial.iterates, projections)
        residuals = self.scales.measure(checked, primal)
        passed = self._passes(state, trial, residuals.squared)
        monitor = state.monitor.after(residuals.relative, steps, passed)

        reviews, rho = state.reviews.after(checked, residuals, self.initial_rho, steps, passed & started)
        accepted, changed = checked.with_rho(rho), reviews.changes > state.reviews.changes
        failed_at = jnp.where(trial.is_linear & ~passed, state.monitor.latest.primal, jnp.inf)
        models = self.rounds.after(state.models, expansions, residuals.squared, failed_at, step.rho / rho)
        replaced, is_new = self.replacement.after(state.replaced, checked, monitor.latest.optimality)

        # The check was a step too, unless ρ has changed since.
        length = jnp.where(changed, 0, jnp.where(started, RELAXATION, 1))
        onward = [z + length * r for z, r in zip(accepted.iterates, primal, strict=True)]
        is_chained = passed & started & ~changed & ~is_new
        history = state.history.pushed(step.pack(onward), length * step.pack(primal), is_chained)

        onward, accepted = select(passed, (onward, accepted), (trial.fallback, state.accepted))
        state = _State(onward, accepted, ~passed, history, reviews, monitor, models, replaced)
        progress = monitor.progress(steps, self.scales.rounding, limits.tol, self._is_infeasible(checked))
        return _unless_started(started, state, checked, trusted), progress

    def _extrapolate(self, state: _State, step: Step, started: Array, steps_left: Array) -> _Trial:
        linear = ~state.failed & self.rounds.is_promising(
            state.models, state.monitor.latest.primal, steps_left
        )

        def run(maps: list[Map]) -> tuple[Copies, Array, Copies]:
            return extrapolated(*step.repeat(maps, state.iterates, _ROUND - 1, steps_left - 1))

        @jax.jit  # so that the ways to run a round share one trace
        def extrapolated(end: Copies, moves: Array) -> tuple[Copies, Array, Copies]:
            beyond = step.unpack(extrapolation(step.pack(end), moves, state.history), end)
            extrapolate = ~state.failed & (steps_left > _ROUND)
            limit = jnp.where(extrapolate, inner(moves[-1], moves[-1]) / RELAXATION**2, jnp.inf)
            return select(extrapolate, beyond, end), limit, end

        def stay() -> tuple[Copies, Array, Copies]:
            return alike((state.iterates, jnp.full_like(state.monitor.best, jnp.inf), state.iterates))

        iterates, limit, end = self.rounds.run(run, stay, started, state.models, step.rho, linear)
        return _Trial(
            iterates, limit, end if state.models is None else select(linear, state.iterates, end), linear
        )

    def _passes(self, state: _State, trial: _Trial, squared: Array) -> Array:
        """A plain step never raises the residual, so a point that does is dropped."""
        plain = (squared <= trial.limit) | (trial.limit == jnp.inf)
        return jnp.where(trial.is_linear, self.rounds.has_paid(state.models, squared, trial.limit), plain)

    def _is_infeasible(self, checked: Variables) -> Array:
        if self.entry_bound is None:
            return jnp.asarray(False)
        normals, projections = checked.multipliers()[self.sets], checked.projections[self.sets]
        return proves_empty(self.objective, normals, projections, self.entry_bound)


def _unless_started(started: Array, state: _State, checked: Variables, trusted: Array) -> _State:
    """End the first round: give up a poor start for zero, and note where the reviews of ρ begin."""
    restart = ~started & ~(trusted | (state.monitor.latest.primal < _GOOD_START))

    def kept(copies: Copies) -> Copies:
        return [jnp.where(restart, 0, z) for z in copies]

    last = select(
        started, state.reviews.last, Variables(kept(checked.iterates), kept(checked.projections), checked.rho)
    )
    return state._replace(iterates=kept(state.iterates), reviews=state.reviews._replace(last=last))
