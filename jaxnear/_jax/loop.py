"""The one iteration loop: stopping, counting and reporting."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxnear._jax.mesh import alike
from jaxnear._jax.node import Node
from jaxnear._jax.numerics import Tree, select


class Limits(Node):
    """When to stop, and whom to tell on the way."""

    tol: Array
    max_steps: Array
    listener: Any = None  # a pytree that is called on the host with the step and the optimality
    taken: Array | int = 0  # steps before this loop, which the listener counts too


class Progress(NamedTuple):
    """How far an iteration has come.

    It ends early if it is `infeasible`, with proof that there is no solution, or `stalled` by rounding.
    """

    steps: Any
    optimality: Any
    infeasible: Any = False
    stalled: Any = False

    @classmethod
    def first(cls, like: Array) -> "Progress":
        no = jnp.asarray(False)
        return cls(jnp.zeros((), jnp.int32), jnp.full((), jnp.inf, like.real.dtype), no, no)

    def has_arrived(self, tol: Array) -> Array:
        """Return whether the tolerance is met, or the precision allows no more. `tol=0` asks to go on."""
        return (self.optimality <= tol) | (self.stalled & (tol > 0))


def iterate(
    advance: Callable[[Tree, Array], tuple[Tree, Progress]], state: Tree, progress: Progress, limits: Limits
) -> tuple[Tree, Progress]:
    """Repeat `advance(state, steps)` until it has arrived, the steps run out or it is found infeasible."""

    def unfinished(carry: tuple[Tree, Progress]) -> Array:
        progress = carry[1]
        ended = progress.has_arrived(limits.tol) | progress.infeasible | jnp.isnan(progress.optimality)
        return (progress.steps < limits.max_steps) & ~ended

    def body(carry: tuple[Tree, Progress]) -> tuple[Tree, Progress]:
        state, progress = advance(carry[0], carry[1].steps)
        if limits.listener is not None:
            report(limits.listener, progress._replace(steps=limits.taken + progress.steps), unfinished(carry))
        return state, progress

    progress = progress._replace(steps=jnp.asarray(progress.steps, jnp.int32))
    return while_loop(unfinished, body, (state, progress))


def while_loop(condition: Callable[[Tree], Array], body: Callable[[Tree], Tree], state: Tree) -> Tree:
    """Run `lax.while_loop` with a state whose constant leaves may sit beside sharded ones."""
    return lax.while_loop(condition, lambda state: alike(body(state)), alike(state))


def when(condition: Array, compute: Callable[[], Tree], otherwise: Tree) -> Tree:
    """Return `compute()` if `condition` holds. Unlike `lax.cond`, it skips the work if a whole batch can."""
    otherwise = alike(otherwise, condition)
    return lax.cond(batch_any(condition), lambda: select(condition, compute(), otherwise), lambda: otherwise)


def report(listener: Any, progress: Progress, running: Array) -> None:
    """Call the host once, with the figures of the slowest instance that is still running."""
    steps, optimality = (batch_maximum(jnp.where(running, figure, 0)) for figure in progress[:2])
    listener = jax.tree.map(batch_maximum, listener)
    jax.debug.callback(lambda listener, k, value: listener(int(k), float(value)), listener, steps, optimality)


def batch_any(condition: Array) -> Array:
    return batch_maximum(jnp.asarray(condition, jnp.int32)) > 0


@jax.custom_batching.custom_vmap
def batch_maximum(x: Array) -> Array:
    """Return the maximum of a scalar over every enclosing `vmap`."""
    return x


@batch_maximum.def_vmap
def _batch_maximum_vmap(size: int, batched: Any, x: Array) -> tuple[Array, bool]:
    return batch_maximum(jnp.max(x, initial=0)), False
