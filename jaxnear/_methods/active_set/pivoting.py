"""The active-set method of Lawson and Hanson (1974), with bounds on both sides and sums along an axis.

Each step frees the entry whose gradient is steepest, moves towards the minimiser over the free entries, and
holds the first one that meets a bound. The number of steps hardly depends on the conditioning.

In place of a triangular factor, whose updates are sequential, it keeps directions that span the face, with
orthonormal images under the fit. Freeing an entry is then Gram–Schmidt, holding one is a reflection, and
Newton's step is two products. The data enter only through products with B and C, so nothing is squared, and
every step also refines the last against them. The misfit is updated and not recomputed: it stays exact for an
A that differs by rounding, and so the gradient keeps its sign where the misfit is tiny beside A.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxnear._jax.loop import while_loop
from jaxnear._jax.node import Node, static
from jaxnear._jax.numerics import binary_floor, divide, epsilon, inner, norm, square
from jaxnear._problem import Problem
from jaxnear._verifier.scales import Scales
from jaxnear._verifier.tolerances import TYPICAL_ERROR

_DEPENDENT = 4  # a unit direction whose image is this many ε long is rounding error
_MOST_PASSES = 8  # of Gram–Schmidt. Each gains a factor of ε κ
_MOST_REFINEMENTS = 6  # steps on one face, each of which gains the same
_PIVOTS = 3  # for each unknown. More than that is cycling in rounding error, and the threshold starts to rise

# Why an entry is not a candidate: it failed to move off its bound, or the free ones can imitate it.
_STUCK, _IMITATED = 1, 2


class Task(Node):
    """Minimise f − ⟨linear_term, X⟩ between bounds, keeping the sums that `start` has along `axis`."""

    problem: Problem
    start: Array
    lower: Array
    upper: Array
    linear_term: Array | None
    max_steps: Array
    axis: int | None = static()

    @property
    def capacity(self) -> int:
        """The largest dimension of a face on which f has one minimiser."""
        return (
            self.start.size if self.problem.ridge is not None else min(self.start.size, self.problem.A.size)
        )


class Vertex(NamedTuple):
    X: Array
    misfit: Array
    normal: Array
    side: Array  # −1 or 1 for an entry that is held at its lower or upper bound
    resolved: Array  # no entry was found to be imitated by others
    steps: Array


class _State(NamedTuple):
    y: Array
    misfit: Array
    directions: Array  # one a row; a row that is not in use is zero
    free: Array
    barred: Array
    refinements: Array  # steps since the face changed, or −1 if the last step was cut short
    steps: Array
    done: Array


def pivot(task: Task) -> Vertex:
    solver = _Solver(task)
    y = task.start * solver.gains
    none, zero = jnp.zeros(y.shape, bool), jnp.zeros((), jnp.int32)
    state = _State(
        y,
        task.problem.misfit(task.start),
        jnp.zeros((task.capacity, y.size), y.dtype),
        none if task.axis is None else solver.basis(y),
        none.astype(jnp.int8),
        zero,
        zero,
        jnp.asarray(False),
    )
    state = while_loop(lambda state: ~state.done & (state.steps < task.max_steps), solver.advance, state)

    gradient = solver.gradient(state.y, state.misfit)
    reduced = solver.reduce(gradient, state.free)
    side = jnp.where(state.free, 0, (state.y >= solver.upper).astype(jnp.int8) - (state.y <= solver.lower))
    fixed = solver.lower >= solver.upper
    normal = (jnp.where(fixed | (side * reduced < 0), 0, reduced) - gradient) * solver.gains
    resolved = jnp.all(state.free | (side != 0) | fixed) & jnp.all(state.barred != _IMITATED)
    if task.problem.sides == 2:  # a multiplier that is lost in rounding may be that of a faint direction
        resolved &= jnp.all(state.free | fixed | (jnp.abs(reduced) > solver.noise(state, gradient)))
    # No bound resists an exact fit, so its derivative is that from inside, whichever vertex was reached.
    held = fixed | ~solver.fits_exactly(state)
    normal, side = jnp.where(held, normal, 0), jnp.where(held, side, 0)
    return Vertex(state.y / solver.gains, state.misfit, normal, side, resolved, state.steps)


class _Solver:
    """The task in unknowns y = gains ∘ X, with powers of two that give each an image of length near 1."""

    def __init__(self, task: Task) -> None:
        self.task, self.problem, self.scales = task, task.problem, Scales.of(task.problem)
        self.gains = jnp.broadcast_to(binary_floor(self.scales.gains), task.start.shape)
        self.lower, self.upper = task.lower * self.gains, task.upper * self.gains
        self.linear_term = 0 if task.linear_term is None else task.linear_term / self.gains
        self.root = 0 if self.problem.ridge is None else jnp.sqrt(self.problem.ridge) / self.gains
        self.eps = epsilon(task.start)

    def image(self, v: Array) -> Array:
        return self.problem.image(v / self.gains)

    def length(self, v: Array, image: Array) -> Array:
        return norm((image, self.root * v))

    def adjoint(self, v: Array, image: Array) -> Array:
        return self.problem.gradient(v / self.gains, image) / self.gains

    def gradient(self, y: Array, misfit: Array) -> Array:
        return self.adjoint(y, misfit) - self.linear_term

    def basis(self, y: Array) -> Array:
        """Choose in each sum the entry that is farthest from its bounds, to make up for the others."""
        slack = (
            jnp.where(self.lower < self.upper, jnp.minimum(y - self.lower, self.upper - y), -1) / self.gains
        )
        axis = self.task.axis
        assert axis is not None
        return (jnp.indices(y.shape)[axis] == jnp.argmax(slack, axis, keepdims=True)) & (slack >= 0)

    def shares(self, free: Array) -> tuple[Array, Array]:
        """Return the normals of the sums, scaled so that their free parts have length 1, and those parts."""
        least = jnp.min(jnp.where(free, self.gains, jnp.max(self.gains)), self.task.axis, keepdims=True)
        normals = least / self.gains
        normals *= divide(1, jnp.sqrt(jnp.sum(square(normals * free), self.task.axis, keepdims=True)))
        return normals, normals * free

    def reduce(self, gradient: Array, free: Array) -> Array:
        """Return the slope along each entry when the free ones keep the sums."""
        if self.task.axis is None:
            return gradient
        normals, inside = self.shares(free)
        return gradient - normals * jnp.sum(inside * gradient, self.task.axis, keepdims=True)

    def rebalance(self, v: Array, free: Array) -> Array:
        """Let the free entries make up for the change that v makes to the sums: the adjoint of `reduce`."""
        if self.task.axis is None:
            return v
        normals, inside = self.shares(free)
        return v - inside * jnp.sum(normals * v, self.task.axis, keepdims=True)

    def noise(self, state: _State, gradient: Array) -> Array:
        """Return the rounding error in each entry of the reduced gradient."""
        growth = TYPICAL_ERROR * math.sqrt(max(self.problem.A.shape))  # over a sum of so many terms
        spread = growth * self.scales.spread_to_gradient(state.misfit) / self.gains
        noise = self.eps * (spread + jnp.abs(self.linear_term) + self.root**2 * jnp.abs(state.y))
        if self.task.axis is not None:
            normals, inside = self.shares(state.free)
            noise += self.eps * jnp.abs(gradient)
            noise += normals * jnp.sqrt(jnp.sum(square(inside * noise), self.task.axis, keepdims=True))
        return noise * jnp.exp2(jnp.maximum(state.steps / noise.size - _PIVOTS, 0)).astype(noise.dtype)

    def fits_exactly(self, state: _State) -> Array:
        """Return whether the misfit is only A's rounding, and so has nothing more to say."""
        if self.task.linear_term is not None:
            return jnp.asarray(False)
        problem, rounding = self.problem, TYPICAL_ERROR * self.eps * norm(self.problem.A)
        exact = self.length(state.y, problem.unweigh(state.misfit)) <= rounding
        return exact & (problem.ridge is None or problem.ridge == 0)

    def price(self, state: _State, gradient: Array) -> tuple[Array, Array]:
        """Return each entry's claim to be freed, or 0, and whether f is least on the face."""
        y, reduced, noise = state.y, self.reduce(gradient, state.free), self.noise(state, gradient)
        stride = 1.0 if self.task.axis is None else jnp.hypot(1, self.shares(state.free)[0])
        slope = jnp.abs(reduced) * jnp.where(reduced < 0, y < self.upper, y > self.lower)
        settled = norm(reduced * state.free) <= 2 * norm(noise * state.free)
        exact = self.fits_exactly(state)
        slope, settled = jnp.where(exact, 0, slope), settled | exact
        # An entry that starts between its bounds is part of the face, whatever its slope. Zero is no start.
        inside = (self.lower < y) & (y < self.upper) & ((y != 0) | (self.task.linear_term is not None))
        claim = jnp.where((slope > noise) | inside, slope / stride + jnp.finfo(y.dtype).tiny, 0)
        return jnp.where(state.free | (state.barred != 0), 0, claim), settled

    def conjugate(self, z: Array, directions: Array) -> tuple[Array, Array]:
        """Remove from z what the directions can imitate, again while that shortens its image much."""

        def again(carry: tuple[Array, Array, Array, Array]) -> Array:
            z, image, before, count = carry
            length = self.length(z, image)
            return (length < before / 2) & (length > _DEPENDENT * self.eps * norm(z)) & (count < _MOST_PASSES)

        def remove(carry: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
            z, image, _, count = carry
            shorter = z - _apply(directions, self.adjoint(z, image))
            return shorter, self.image(shorter), self.length(z, image), count + 1

        first = z, self.image(z), jnp.full((), jnp.inf, z.dtype), jnp.zeros((), jnp.int32)
        z, image, *_ = while_loop(again, remove, first)
        return z, self.length(z, image)

    def advance(self, state: _State) -> _State:
        y, directions = state.y, state.directions
        gradient = self.gradient(y, state.misfit)
        claim, settled = self.price(state, gradient)
        wanted = jnp.any(claim > 0) & (state.refinements >= 0)
        entering = _first(claim) & wanted

        z, length = self.conjugate(self.rebalance(entering.astype(y.dtype), state.free), directions)
        unused = jnp.all(directions == 0, axis=1)
        added = wanted & (length > _DEPENDENT * self.eps * norm(z)) & jnp.any(unused)
        directions = jnp.where((_first(unused) & added)[:, None], divide(z, length).ravel(), directions)
        free = state.free | (entering & added)

        reduced = self.reduce(gradient, free)
        step = -self.rebalance(_apply(directions, reduced), free) * self.movable(free)
        image = self.image(step)
        best = jnp.clip(divide(-inner(reduced, step), self.length(step, image) ** 2), 0, 2)
        bound = jnp.where(step > 0, self.upper, self.lower)
        slack = jnp.where(step == 0, jnp.inf, divide(bound - y, step))
        blocked, taken = jnp.min(slack) < best, jnp.minimum(jnp.min(slack), best)
        leaving = _first(-slack) & blocked

        stuck = jnp.any(leaving & entering) & (taken == 0)
        changed = (added | blocked) & ~stuck
        barred = jnp.where(changed & (blocked | (state.barred == _STUCK)), 0, state.barred)
        barred = jnp.where(entering & (stuck | ~added), jnp.where(stuck, _STUCK, _IMITATED), barred)
        return _State(
            jnp.where(leaving, bound, jnp.clip(y + taken * step, self.lower, self.upper)),
            state.misfit + taken * image,
            _without(directions, leaving.ravel()),
            free & ~leaving,
            barred.astype(jnp.int8),
            jnp.where(blocked, -1, jnp.where(added, 0, state.refinements + 1)),
            state.steps + 1,
            ~wanted
            & ~blocked
            & (state.refinements >= 0)
            & (settled | (state.refinements >= _MOST_REFINEMENTS)),
        )

    def movable(self, free: Array) -> Array:
        """A sum's only free entry cannot move."""
        return free if self.task.axis is None else free & (jnp.sum(free, self.task.axis, keepdims=True) > 1)


def _first(scores: Array) -> Array:
    """Return a mask of the first of the greatest scores."""
    return jnp.arange(scores.size).reshape(scores.shape) == jnp.argmax(scores)


def _apply(directions: Array, gradient: Array) -> Array:
    """Apply the inverse of f's Hessian on the face."""
    return ((directions @ gradient.ravel()) @ directions).reshape(gradient.shape)


def _without(directions: Array, leaving: Array) -> Array:
    """Reflect the directions so that only one moves the leaving entry, if there is one, and drop it."""
    moves = jnp.sum(jnp.where(leaving, directions, 0), axis=1)
    last = _first(jnp.abs(moves)) & jnp.any(moves != 0)
    mirror = moves + jnp.where(last, jnp.sign(moves) * norm(moves), 0)
    reflected = directions - jnp.outer(divide(2 * mirror, inner(mirror, mirror)), mirror @ directions)
    return jnp.where(last[:, None] | leaving, 0, reflected)
