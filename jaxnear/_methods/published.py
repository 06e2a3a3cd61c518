"""The iteration of Li and Lim as published, with its fixed λ, for one set and for several.

It is consensus ADMM. W is projected onto one set, and f and every other set have a correction Z.
"""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxnear._core.loop import Progress, iterate
from jaxnear._core.numerics import epsilon, geometric_mean, largest, norm, select, total
from jaxnear._linalg.definite import conjugate_gradients
from jaxnear._methods.conditioning import untuned_frame
from jaxnear._methods.finishing import Face
from jaxnear._methods.frame import Frame
from jaxnear._methods.penalties import Copies, initial_penalties
from jaxnear._methods.problem import Memory, Outcome, Request
from jaxnear._methods.schedule import Effort
from jaxnear._methods.split_system import Split
from jaxnear._methods.stopping import Record, proves_empty, yardstick_for
from jaxnear._problem import Problem
from jaxnear._sets.blocks import leading_block
from jaxnear._verifier.attempts import Attempt, best_attempt
from jaxnear._verifier.scales import Scales
from jaxnear._verifier.verdict import Certificate, verify


class _State(NamedTuple):
    W: Array
    corrections: Copies  # f's, then the other sets'
    feet: Copies  # each set's last projection
    normals: Copies  # and its outward normal there, over λ
    record: Record


def published(problem: Problem, request: Request) -> Outcome:
    frozen, limits, start = problem.frozen(), request.limits, request.start
    frame = untuned_frame(frozen)
    blocks = frame.blocks(frozen)
    lead = leading_block(blocks)
    projectors = [block._projector(frame.coordinates) for block in blocks]
    project = projectors.pop(lead)
    penalty = _penalty(frame)
    yardstick = yardstick_for(frozen, frame)
    scales, preconditioner = Scales.of(frozen), frame.preconditioner(frozen)

    def advance(tol: Array, state: _State, steps: Array) -> tuple[_State, Progress]:
        inputs = [state.W - Z for Z in state.corrections]
        feet = [other(V) for other, V in zip(projectors, inputs[1:], strict=True)]
        normals = [V - Y for V, Y in zip(inputs[1:], feet, strict=True)]
        copies = [_least_squares(frozen, frame, inputs[0], penalty), *feet]
        sums = [X + Z for X, Z in zip(copies, state.corrections, strict=True)]
        if len(sums) == 1:  # with one set the paper updates Z before the projection, and with more after
            sums = [sums[0] + (copies[0] - state.W)]
        W = project(total(sums) / len(sums))
        corrections = [S - W for S in sums]
        feet.insert(lead, W)
        normals.insert(lead, total(corrections))
        gap = norm([X - W for X in copies]) + epsilon(W) / 2 * norm(sums)
        imbalance = penalty * len(sums) * norm(W - state.W) + epsilon(W) / 2 * penalty * norm(W)
        if len(sums) == 1:
            corrections, imbalance = [sums[0] - copies[0]], penalty * gap
        errors, noise = yardstick.errors(gap, imbalance, norm(W), penalty * norm(normals), penalty * norm(W))
        record, hopeless = (
            state.record.after(jnp.max(errors), steps),
            proves_empty(frame, normals, feet, frozen.reach),
        )
        progress = record.progress(steps + 1, errors, noise, yardstick.rounding, tol, hopeless)
        return _State(W, corrections, feet, normals, record), progress

    def attempt(carry: tuple[_State, Progress, Effort], running: Array) -> Attempt:
        state, effort = carry[0]._replace(record=Record.first(penalty)), carry[2]
        state, progress = iterate(
            partial(advance, effort.tol), state, Progress.first(penalty), effort.limits(limits, None, running)
        )
        effort, _ = effort.after_splitting(progress, limits, None, running)
        normals = tuple((block, penalty * N) for block, N in zip(blocks, state.normals, strict=True))
        certificate = Certificate(state.W, normals, resolved=preconditioner.is_definite(frozen.A))
        verdict = verify(scales, certificate, preconditioner, request.asked, request.differentiated)
        effort, again = effort.after_verdict(jnp.maximum(verdict.doubt, verdict.kink), progress, limits, None)
        return Attempt((state, progress, effort), verdict, jnp.zeros_like(penalty), again)

    zero = frozen.zeros()
    zeros = [zero] * len(blocks)
    W, corrections = zero, zeros
    if start is not None:
        memory = start.recall(Memory(tuple(zeros)))
        warm = [-frozen.gradient(start.X) / penalty, *zeros[1:]] if memory is None else list(memory.lengths)
        W, corrections = select(start.usable, (start.X, warm), (W, corrections))
    first = (
        _State(project(W), corrections, zeros, zeros, Record.first(penalty)),
        Progress.first(penalty),
        Effort.first(limits, scales),
    )
    (state, progress, effort), verdict = best_attempt(attempt, first, frozen, limits.max_steps)
    progress = progress._replace(steps=effort.steps, stalled=effort.arrived)

    penalties = initial_penalties(frame, len(blocks))
    points = [Y + N * (penalty / penalties[0]) for Y, N in zip(state.feet, state.normals, strict=True)]
    face = Face(frame.coordinates, state.feet, points, penalties[: len(blocks)])
    system = Split(
        frozen,
        frame,
        face,
        None,
        penalties,
        limits._replace(callback=None),
        jnp.asarray(False),
        effort.knows_face(verdict, frozen),
    )
    return Outcome(verdict, None, system, system.root(verdict), progress, Memory(tuple(state.corrections)))


def _penalty(frame: Frame) -> Array:
    """Return σmin(B) σmin(C) σmax(B) σmax(C), taken over the nonzero singular values."""
    curvature = (
        frame.curvature if frame.fit is None else frame.curvature * geometric_mean(frame.fit.curvature)
    )
    if frame.ridge is not None:
        curvature += frame.ridge.curvature
    least = jnp.min(jnp.where(curvature > 0, curvature, jnp.inf))
    return jnp.where(largest(curvature) > 0, jnp.sqrt(least) * jnp.sqrt(largest(curvature)), 1)


def _least_squares(problem: Problem, frame: Frame, V: Array, penalty: Array) -> Array:
    """Minimise f + ½·penalty·‖X − V‖²."""
    if (fit := frame.fit) is None:
        stiffer = penalty if frame.ridge is None else penalty + frame.ridge.curvature
        return frame.prox(stiffer)(V * (penalty / stiffer))[0]

    # The paper has no weights, and with them this step has no closed form.
    def operator(E: Array) -> Array:
        return problem.hessian(E) + penalty * E

    def precondition(G: Array) -> Array:
        return frame.driven_by(G).prox(penalty, geometric_mean(fit.curvature))(jnp.zeros_like(G))[0]

    step, _ = conjugate_gradients(
        operator, problem.gradient(V), precondition, 8 * epsilon(V), 10 * V.size + 50
    )
    return V - step
