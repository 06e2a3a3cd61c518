"""The general convex method: any sets, weights and ridge.

The splitting runs to its tolerance, and then to tighter ones for as long as the verifier is not satisfied. If
it is slow, or rounding stops it, a small problem is handed to a method that conditioning does not slow down.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxnear._core.loop import Progress
from jaxnear._core.numerics import select
from jaxnear._methods.completion import Core
from jaxnear._methods.conditioning import tuned_frame
from jaxnear._methods.douglas_rachford import douglas_rachford, lift
from jaxnear._methods.finishing import Face, Finish
from jaxnear._methods.frame import Frame
from jaxnear._methods.penalties import Iterate, initial_penalties
from jaxnear._methods.problem import Memory, Outcome, Request, Start
from jaxnear._methods.refinement import Refinement
from jaxnear._methods.schedule import (
    Effort,
    blank_finish,
    choose_finisher,
    finishing_coordinates,
    preconditioner_for,
    unfinished,
)
from jaxnear._methods.split_system import Split
from jaxnear._methods.stopping import yardstick_for
from jaxnear._problem import Problem
from jaxnear._sets.blocks import leading_block
from jaxnear._verifier.attempts import Attempt, best_attempt
from jaxnear._verifier.scales import Scales
from jaxnear._verifier.verdict import Certificate, verify


class _State(NamedTuple):
    iterate: Iterate
    progress: Progress  # of the splitting's last run
    effort: Effort
    finish: Finish | None  # the last answer, if there is a finisher


def splitting(problem: Problem, request: Request) -> Outcome:
    frozen, limits = problem.frozen(), request.limits
    frame = tuned_frame(frozen)
    blocks, coordinates = frame.blocks(frozen), frame.coordinates
    sets, core = len(blocks), Core.of(frame, blocks)
    scales, finisher = Scales.of(frozen), choose_finisher(frozen, frame)
    preconditioner, yardstick = preconditioner_for(frozen, frame, finisher), yardstick_for(frozen, frame)
    outer, resolved = finishing_coordinates(scales, frame, finisher), preconditioner.is_definite(frozen.A)

    def attempt(state: _State, running: Array) -> Attempt:
        projectors = [block._projector(coordinates) for block in blocks]
        models = [block._local_model(coordinates, frozen.zeros()) for block in blocks]
        if core is not None:
            projectors, models = [core.project], [core.model]
        effort, first = state.effort, state.effort.steps == 0
        found, progress = douglas_rachford(
            frame,
            lambda _: projectors,
            state.iterate.points,
            state.iterate.penalties,
            trusted=~first | (False if request.start is None else request.start.usable),
            yardstick=yardstick,
            limits=effort.limits(limits, finisher, running),
            reach=frozen.reach,
            models=models,
            refinement=Refinement.of(
                frozen,
                frame,
                jnp.where(first & (not request.has_tol), -1, jnp.full_like(limits.tol, request.default_tol)),
            ),
        )
        effort, needed = effort.after_splitting(progress, limits, finisher, running)
        found, progress = select(progress.steps > 0, (found, progress), state[:2])

        feet, points = found.feet[:sets], found.points[:sets]
        normals = [coordinates.push(mu) for mu in found.multipliers()[:sets]]
        Y = feet[leading_block(blocks)]
        X, attained = coordinates.to_x(Y), jnp.asarray(True)
        if core is not None:
            X, Y, excess = core.complete(Y)
            feet, points, attained = [Y], [points[0] + (Y - feet[0])], excess <= limits.tol
        finish, face = (
            unfinished(scales, X, normals, resolved),
            Face(coordinates, feet, points, found.penalties[:sets]),
        )
        if finisher is not None and state.finish is not None:
            given, again = select(effort.is_split, finish, state.finish), effort.finishes > 0
            finish = finisher.solve(frozen, outer, needed, given, again, limits.max_steps - effort.steps)
            effort = effort.after_finishing(needed, finish.steps, limits)
            face = Face(
                coordinates,
                *select(effort.is_split, face[1:], Face.of(finish, coordinates, scales.gains)[1:]),
            )

        claims = tuple(zip(blocks, finish.normals, strict=True))
        certificate = Certificate(finish.X, claims, misfit=finish.misfit, resolved=finish.resolved)
        verdict = verify(
            scales,
            certificate,
            preconditioner,
            request.asked,
            request.differentiated,
            effort.arrived & effort.is_spent(limits),
        )
        wanting = jnp.where(effort.may_finish(limits, finisher), verdict.shortfall, verdict.doubt)
        wanting = jnp.where(attained, jnp.maximum(wanting, jnp.where(effort.is_split, verdict.kink, 0)), 0)
        if finisher is not None and finisher.is_exact and frozen.blocks and frozen.sides:
            # Where f is flat, multipliers that the splitting cannot see may still decide the face.
            unsure = (
                effort.is_split & ~resolved & (effort.finishes == 0) & effort.may_finish(limits, finisher)
            )
            wanting, effort = jnp.where(unsure, jnp.inf, wanting), effort.giving_way(unsure)
        effort, again = effort.after_verdict(wanting, progress, limits, finisher)
        doubt = jnp.where(effort.arrived & attained, jnp.max(verdict.doubt), jnp.inf)
        verdict = verdict._replace(doubt=jnp.where(attained, verdict.doubt, jnp.inf))
        state = _State(found, progress, effort, None if finisher is None else finish)
        exact = None if outer is coordinates else Face.of(finish, outer, scales.gains)[1:]
        return Attempt(state, (verdict, face[1:], exact, ~effort.is_split), doubt, again)

    blank = None if finisher is None else blank_finish(scales, sets)
    start = _first_iterate(frozen, frame, sets, request.start)
    state = _State(start, Progress.first(limits.tol), Effort.first(limits, scales), blank)
    state, (verdict, face, exact, finished) = best_attempt(attempt, state, frozen, limits.max_steps)

    face = Face(coordinates, *face)
    penalties = jnp.concatenate([face.penalties, state.iterate.penalties[sets:]])
    memory = Memory(tuple(map(coordinates.to_x, face.points)), (penalties / initial_penalties(frame, sets),))
    exact = None if exact is None else Face(outer, *exact)
    system = Split(
        frozen,
        frame,
        face,
        exact,
        penalties,
        limits._replace(callback=None),
        finished,
        state.effort.knows_face(verdict, frozen),
    )
    progress = state.progress._replace(steps=state.effort.steps, stalled=state.effort.arrived)
    return Outcome(verdict, None, system, system.root(verdict), progress, memory)


def _first_iterate(problem: Problem, frame: Frame, sets: int, start: Start | None) -> Iterate:
    """Without a warm start, try the unconstrained minimiser. It is the answer whenever it is feasible."""
    coordinates = frame.coordinates
    initial = penalties = initial_penalties(frame, sets)
    Y = frame.unconstrained()
    points = [Y] * sets
    if start is not None:
        guess = coordinates.to_y(start.X)
        memory = start.recall(Memory(tuple(points), (initial,)))
        if memory is None:
            gradient = frame.restrict(coordinates.pull(problem.gradient(start.X)))
            warm = guess, [guess - gradient / (sets * initial[0])] * sets, initial
        else:
            warm = guess, [coordinates.to_y(Z) for Z in memory.lengths], initial * memory.ratios[0]
        Y, points, penalties = select(start.usable, warm, (Y, points, penalties))
    points = lift(frame, Y, points, penalties)
    return Iterate(points, points, penalties)
