"""The problem of one part, and the tests that end a search for its face, however it pivots.

The misfit is updated and not recomputed: it stays exact for an A that differs by rounding, and so the
gradient keeps its sign where the misfit is tiny beside A.
"""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxnear._driver.goal import Candidate
from jaxnear._jax.node import Node, static
from jaxnear._jax.numerics import ByPrecision, binary_floor, divide, epsilon, norm, square
from jaxnear._problem.problem import Problem
from jaxnear._verifier.scales import Scales
from jaxnear._verifier.tolerances import TYPICAL_ERROR

DEPENDENT = 4  # times the rounding: a unit direction with a shorter image is linearly dependent
_PIVOTS = 3  # for each unknown. More than that is cycling in rounding error, and the threshold starts to rise
# The share of its possible rounding error above which a slope frees an entry. That error is seldom reached,
# and in float32 it can hide an entry of 2% on an ill-conditioned face, which changes the derivative entirely.
_WORTH_TRYING = ByPrecision(1 / 8, 1)
# Why an entry is not a candidate: it failed to move off its bound, or the free ones can imitate it.
STUCK, IMITATED = 1, 2


class Task(Node):
    """Minimise f − ⟨linear_term, X⟩ between bounds, keeping the sums that `start` has along `axis`."""

    problem: Problem
    start: Array
    lower: Array
    upper: Array
    linear_term: Array | None
    max_steps: Array
    rounding: Array  # of the data, which decides linear dependence even in a wider precision
    axis: int | None = static()
    coupled: int | None = static(default=None)  # the axis along which each part lies, until they are split
    doubt: Array | None = None  # the factor by which a direction must be clearer of rounding than usual


class Vertex(NamedTuple):
    X: Array
    misfit: Array
    normal: Array
    side: Array  # −1 or 1 for an entry that is held at its lower or upper bound
    resolved: Array  # no entry was found to be imitated by others
    finished: Array  # the method ran to its end
    steps: Array

    @classmethod
    def blank(cls, problem: Problem, parts: tuple[int, int] = (1, 1)) -> "Vertex":
        X, no = problem.zeros(), jnp.zeros(parts, bool)
        return cls(X, jnp.zeros_like(problem.A), X, X.astype(jnp.int8), no, no, no.astype(jnp.int32))

    @property
    def candidate(self) -> Candidate:
        return Candidate(self.X, self.misfit, [self.normal], self.side, self.resolved)


class State(NamedTuple):
    y: Array
    misfit: Array
    inverse: Any  # of f's Hessian on the face, in the form that the search keeps it
    free: Array
    barred: Array
    refinements: Array  # steps since the face changed, or −1 if the last step was cut short
    steps: Array
    done: Array


class FreeSums(NamedTuple):
    """The sums along an axis, if there are any, as the free entries of a face keep them."""

    axis: int | None
    normals: Any  # scaled so that their free parts have length 1
    inside: Any  # those parts

    def reduce(self, gradient: Array) -> Array:
        """Return the slope along each entry when the free ones keep the sums."""
        if self.axis is None:
            return gradient
        return gradient - self.normals * jnp.sum(self.inside * gradient, self.axis, keepdims=True)

    def rebalance(self, v: Array) -> Array:
        """Let the free entries make up for the change that v makes to the sums: the adjoint of `reduce`."""
        if self.axis is None:
            return v
        return v - self.inside * jnp.sum(self.normals * v, self.axis, keepdims=True)


class FaceSearch:
    """The task in unknowns y = gains ∘ X, with powers of two that give each an image of length near 1."""

    def __init__(self, task: Task, scales: Scales) -> None:
        self.task, self.problem, self.scales = task, task.problem, scales
        gains = binary_floor(self.scales.gains)
        self.gains, self.units = (jnp.broadcast_to(x, task.start.shape) for x in (gains, 1 / gains))
        self.lower, self.upper = task.lower * self.gains, task.upper * self.gains
        self.linear_term = 0 if task.linear_term is None else task.linear_term * self.units
        self.root = 0 if self.problem.ridge is None else jnp.sqrt(self.problem.ridge) * self.units
        self.eps, self.worth_trying = epsilon(task.start), _WORTH_TRYING.of(task.start.dtype)

    @property
    def least_image(self) -> Array:
        return DEPENDENT * jnp.maximum(self.task.rounding, self.eps)

    def first(self, inverse: Any) -> State:
        y, zero = self.task.start * self.gains, jnp.zeros((), jnp.int32)
        none, misfit = jnp.zeros(y.shape, bool), self.problem.misfit(self.task.start)
        free = none if self.task.axis is None else self.basis(y)
        return State(y, misfit, inverse, free, none.astype(jnp.int8), zero, zero, jnp.asarray(False))

    def image(self, v: Array) -> Array:
        return self.problem.image(v * self.units)

    def length(self, v: Array, image: Array) -> Array:
        return jnp.sqrt(jnp.sum(square(image)) + jnp.sum(square(self.root * v)))

    def adjoint(self, v: Array, image: Array) -> Array:
        return self.problem.gradient(v * self.units, image) * self.units

    def gradient(self, y: Array, misfit: Array) -> Array:
        return self.adjoint(y, misfit) - self.linear_term

    def basis(self, y: Array) -> Array:
        """Choose in each sum the entry that is farthest from its bounds, to make up for the others."""
        slack = (
            jnp.where(self.lower < self.upper, jnp.minimum(y - self.lower, self.upper - y), -1) * self.units
        )
        axis = self.task.axis
        assert axis is not None
        return (jnp.indices(y.shape)[axis] == jnp.argmax(slack, axis, keepdims=True)) & (slack >= 0)

    def sums(self, free: Array) -> FreeSums:
        axis = self.task.axis
        if axis is None:
            return FreeSums(None, 0.0, 0.0)
        normals = self.units / jnp.max(jnp.where(free, self.units, jnp.min(self.units)), axis, keepdims=True)
        normals *= divide(1, jnp.sqrt(jnp.sum(square(normals * free), axis, keepdims=True)))
        return FreeSums(axis, normals, normals * free)

    def noise(self, state: State, gradient: Array, sums: FreeSums) -> Array:
        """Return the rounding error in each entry of the reduced gradient."""
        growth = TYPICAL_ERROR * math.sqrt(max(self.problem.A.shape))  # over a long sum
        spread = growth * self.scales.spread_to_gradient(state.misfit) * self.units
        noise = self.eps * (spread + jnp.abs(self.linear_term) + self.root**2 * jnp.abs(state.y))
        if sums.axis is not None:
            noise += self.eps * jnp.abs(gradient)
            noise += sums.normals * jnp.sqrt(jnp.sum(square(sums.inside * noise), sums.axis, keepdims=True))
        return noise * jnp.exp2(jnp.maximum(state.steps / noise.size - _PIVOTS, 0)).astype(noise.dtype)

    def fits_exactly(self, state: State) -> Array:
        """Return whether the misfit is only A's rounding, and so has nothing more to say."""
        if self.task.linear_term is not None:
            return jnp.asarray(False)
        problem, rounding = self.problem, TYPICAL_ERROR * self.eps * norm(self.problem.A)
        exact = self.length(state.y, problem.unweigh(state.misfit)) <= rounding
        return exact & (problem.ridge is None or problem.ridge == 0)

    def price(self, state: State, gradient: Array) -> tuple[Array, Array, Array, Array]:
        """Return each entry's claim to be freed, or 0, and whether f is least on the face.

        Also return the reduced gradient, and its rounding error.
        """
        y, sums = state.y, self.sums(state.free)
        reduced, noise = sums.reduce(gradient), self.noise(state, gradient, sums)
        stride = jnp.sqrt(1 + sums.normals**2)
        slope = jnp.abs(reduced) * jnp.where(reduced < 0, y < self.upper, y > self.lower)
        settled = norm(reduced * state.free) <= 2 * norm(noise * state.free)
        exact = self.fits_exactly(state)
        slope, settled = jnp.where(exact, 0, slope), settled | exact
        # An entry that starts between its bounds is part of the face, whatever its slope. Zero is no start.
        inside = (self.lower < y) & (y < self.upper) & ((y != 0) | (self.task.linear_term is not None))
        is_steep = slope > self.worth_trying * noise
        claim = jnp.where(is_steep | inside, slope / stride + jnp.finfo(y.dtype).tiny, 0)
        return jnp.where(state.free | (state.barred != 0), 0, claim), settled, reduced, noise

    def movable(self, free: Array) -> Array:
        """A sum's only free entry cannot move."""
        return free if self.task.axis is None else free & (jnp.sum(free, self.task.axis, keepdims=True) > 1)

    def vertex(self, state: State) -> Vertex:
        gradient = self.gradient(state.y, state.misfit)
        sums = self.sums(state.free)
        reduced = sums.reduce(gradient)
        side = jnp.where(state.free, 0, (state.y >= self.upper).astype(jnp.int8) - (state.y <= self.lower))
        fixed = self.lower >= self.upper
        normal = (jnp.where(fixed | (side * reduced < 0), 0, reduced) - gradient) * self.gains
        resolved = jnp.all((state.free | (side != 0) | fixed) & (state.barred != IMITATED))
        if self.problem.sides == 2:  # a multiplier that is lost in rounding may be that of a faint direction
            resolved &= jnp.all(state.free | fixed | (jnp.abs(reduced) > self.noise(state, gradient, sums)))
        # No bound resists an exact fit, so its derivative is that from inside, whichever vertex was reached.
        held = fixed | ~self.fits_exactly(state)
        normal, side = jnp.where(held, normal, 0), jnp.where(held, side, 0)
        resolved = jnp.atleast_2d(resolved)
        figures = (jnp.broadcast_to(x, resolved.shape) for x in (resolved, state.done, state.steps))
        return Vertex(state.y * self.units, state.misfit, normal, side, *figures)
