"""The iteration of Li and Lim as published, with its fixed λ, for one set and for several.

It is consensus ADMM. W is projected onto one set, and f and every other set have a correction Z.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxnear._core.loop import Progress, iterate
from jaxnear._core.numerics import epsilon, geometric_mean, largest, norm, select, total
from jaxnear._linalg.definite import conjugate_gradients
from jaxnear._methods.conditioning import untuned_frame
from jaxnear._methods.frame import Frame
from jaxnear._methods.penalties import Copies, initial_penalties
from jaxnear._methods.problem import Memory, Outcome, Problem, Request
from jaxnear._methods.splitting import Split, yardstick_for
from jaxnear._methods.stopping import proves_empty
from jaxnear._sets.blocks import leading_block


class _State(NamedTuple):
    W: Array
    corrections: Copies  # f's, then the other sets'
    feet: Copies  # each set's last projection
    normals: Copies  # and its outward normal there, over λ


def published(problem: Problem, request: Request) -> Outcome:
    frozen, limits, start = problem.frozen(), request.limits, request.start
    frame = untuned_frame(frozen)
    blocks = frame.blocks(frozen)
    lead = leading_block(blocks)
    projectors = [block._projector(frame.coordinates) for block in blocks]
    project = projectors.pop(lead)
    penalty = _penalty(frame)
    yardstick = yardstick_for(frozen, frame, limits)

    def advance(state: _State, steps: Array) -> tuple[_State, Progress]:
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
        errors = yardstick.errors(gap, imbalance, norm(W), penalty * norm(normals), penalty * norm(W))
        progress = Progress(steps + 1, jnp.max(errors), proves_empty(frame, normals, feet, frozen.reach))
        return _State(W, corrections, feet, normals), progress

    zero = frozen.zeros()
    zeros = [zero] * len(blocks)
    W, corrections = zero, zeros
    if start is not None:
        memory = start.recall(Memory(tuple(zeros)))
        warm = [-frozen.gradient(start.X) / penalty, *zeros[1:]] if memory is None else list(memory.lengths)
        W, corrections = select(start.usable, (start.X, warm), (W, corrections))
    state = _State(project(W), corrections, zeros, zeros)
    state, progress = iterate(advance, state, Progress(0, jnp.full_like(penalty, jnp.inf)), limits)

    penalties = initial_penalties(frame, len(blocks))
    points = [Y + N * (penalty / penalties[0]) for Y, N in zip(state.feet, state.normals, strict=True)]
    system = Split.at(frame, blocks, state.feet, points, penalties, limits)
    return Outcome(state.W, system, (state.W, points), progress, Memory(tuple(state.corrections)))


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
