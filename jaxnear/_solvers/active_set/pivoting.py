"""The active-set method of Lawson and Hanson (1974), with bounds on both sides and sums along an axis.

Each step frees the entry whose gradient is steepest, moves towards the minimiser over the free entries, and
holds the first one that meets a bound. The number of steps hardly depends on the conditioning.

In place of a triangular factor, whose updates are sequential, it keeps directions that span the face, with
orthonormal images under the fit. Freeing an entry is then Gram–Schmidt, holding one is a reflection, and
Newton's step is two products. The data enter only through products with B and C, so nothing is squared, and
every step also refines the last against them.
"""

import jax.numpy as jnp
from jax import Array

from jaxnear._jax.loop import while_loop
from jaxnear._jax.numerics import divide, inner, norm
from jaxnear._problem.problem import Problem
from jaxnear._solvers.active_set.task import DEPENDENT, IMITATED, STUCK, FaceSearch, State, Task, Vertex
from jaxnear._verifier.scales import Scales

_MOST_PASSES = 8  # of Gram–Schmidt. Each gains a factor of ε κ
_MOST_REFINEMENTS = 6  # steps on one face, each of which gains the same
_NEARBY = 4  # times ‖y‖. A bound that is further away may be met only through rounding in the direction


def capacity(problem: Problem, unknowns: int, equations: int) -> int:
    """Return the largest dimension of a part's face on which f has one minimiser."""
    return unknowns if problem.ridge is not None else min(unknowns, equations)


def pivot(task: Task) -> Vertex:
    search, size = _Directions(task, Scales.of(task.problem)), task.start.size
    state = search.first(
        jnp.zeros((capacity(task.problem, size, task.problem.A.size), size), task.start.dtype)
    )
    return search.vertex(while_loop(lambda s: ~s.done & (s.steps < task.max_steps), search.advance, state))


class _Directions(FaceSearch):
    """The inverse is kept as directions, one a row. A row that is not in use is zero."""

    def is_independent(self, z: Array, length: Array) -> Array:
        doubt = 1 if self.task.doubt is None else self.task.doubt
        return length > doubt * self.least_image * norm(z)

    def is_exchange(self, y: Array, z: Array, length: Array, slope: Array) -> Array:
        """Return whether f falls along z until a nearby bound stops it, as in a step of the simplex method.

        The next step then meets a bound, so X stays small even if the image of z is within the rounding of
        the data. The minimiser of a wide B is often reached only in this way.
        """
        ray = -jnp.sign(slope) * z
        room = jnp.where(ray > 0, self.upper, self.lower) - y
        reach = jnp.min(jnp.where(ray == 0, jnp.inf, divide(room, ray)))
        return (reach * length**2 < jnp.abs(slope) / 2) & (reach * norm(z) <= _NEARBY * norm(y))

    def is_resolved(self, z: Array, length: Array) -> Array:
        """Return whether z is independent in the precision of the arithmetic, which may exceed the data's."""
        return length > DEPENDENT * self.eps * norm(z)

    def conjugate(self, z: Array, directions: Array) -> tuple[Array, Array]:
        """Remove from z what the directions can imitate, again while that shortens its image much."""

        def again(carry: tuple[Array, Array, Array, Array]) -> Array:
            z, image, before, count = carry
            length = self.length(z, image)
            return (length < before / 2) & self.is_resolved(z, length) & (count < _MOST_PASSES)

        def remove(carry: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
            z, image, _, count = carry
            shorter = z - _apply(directions, self.adjoint(z, image))
            return shorter, self.image(shorter), self.length(z, image), count + 1

        first = z, self.image(z), jnp.full((), jnp.inf, z.dtype), jnp.zeros((), jnp.int32)
        z, image, *_ = while_loop(again, remove, first)
        return z, self.length(z, image)

    def advance(self, state: State) -> State:
        y, directions = state.y, state.inverse
        gradient = self.gradient(y, state.misfit)
        claim, settled, *_ = self.price(state, gradient)
        wanted = jnp.any(claim > 0) & (state.refinements >= 0)
        entering = _first(claim) & wanted

        z, length = self.conjugate(self.sums(state.free).rebalance(entering.astype(y.dtype)), directions)
        unused = jnp.all(directions == 0, axis=1)
        is_new = self.is_independent(z, length)
        if self.task.linear_term is None:
            is_new |= self.is_resolved(z, length) & self.is_exchange(y, z, length, inner(gradient, z))
        added = wanted & is_new & jnp.any(unused)
        directions = jnp.where((_first(unused) & added)[:, None], divide(z, length).ravel(), directions)
        free = state.free | (entering & added)

        sums = self.sums(free)
        reduced = sums.reduce(gradient)
        step = -sums.rebalance(_apply(directions, reduced)) * self.movable(free)
        image = self.image(step)
        best = jnp.clip(divide(-inner(reduced, step), self.length(step, image) ** 2), 0, 2)
        bound, blocked, taken, leaving = y, jnp.asarray(False), best, jnp.zeros_like(free)
        if self.task.linear_term is None:  # skip the ratio test for a tangent, which has no bounds
            bound = jnp.where(step > 0, self.upper, self.lower)
            slack = jnp.where(step == 0, jnp.inf, divide(bound - y, step))
            blocked, taken = jnp.min(slack) < best, jnp.minimum(jnp.min(slack), best)
            leaving = _first(-slack) & blocked
            directions = _without(directions, leaving.ravel())

        stuck = jnp.any(leaving & entering) & (taken == 0)
        changed = (added | blocked) & ~stuck
        barred = jnp.where(changed & (blocked | (state.barred == STUCK)), 0, state.barred)
        barred = jnp.where(entering & (stuck | ~added), jnp.where(stuck, STUCK, IMITATED), barred)
        return State(
            jnp.where(leaving, bound, jnp.clip(y + taken * step, self.lower, self.upper)),
            state.misfit + taken * image,
            directions,
            free & ~leaving,
            barred.astype(jnp.int8),
            jnp.where(blocked, -1, jnp.where(added, 0, state.refinements + 1)),
            state.steps + 1,
            ~wanted
            & ~blocked
            & (state.refinements >= 0)
            & (settled | (state.refinements >= _MOST_REFINEMENTS)),
        )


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
