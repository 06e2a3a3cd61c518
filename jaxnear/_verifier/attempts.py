"""Letting a method try again until the verifier is satisfied."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxnear._core.loop import while_loop
from jaxnear._core.mesh import alike
from jaxnear._core.numerics import epsilon, select

_MOST_ATTEMPTS = 8  # each gains a digit or more, or changes the method


class Attempt(NamedTuple):
    state: Any  # what the next attempt starts from
    result: Any
    doubt: Array  # of the result; at most 1 if it is right
    again: Array


def best_attempt(attempt: Callable[[Any, Array], Attempt], state: Any, *like: Any) -> tuple[Any, Any]:
    """Repeat `attempt(state, running)`. Return the last state, and the last result that is as good as any.

    `running` is false for a member of a batch that is only waiting for the others. `like` is data whose
    spread over devices the results will have.
    """
    attempt = jax.jit(attempt)  # so that asking for its shapes does not trace it twice
    state, running = alike((state, jnp.asarray(True)), *like)
    shapes = jax.eval_shape(attempt, state, running)
    blank, doubt = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), (shapes.result, shapes.doubt))

    def advance(carry: tuple[Attempt, Array]) -> tuple[Attempt, Array]:
        best, count = carry
        new = attempt(best.state, best.again)
        better = (count == 0) | (new.doubt <= jnp.maximum(best.doubt, 1))
        result, doubt = select(better, (new.result, new.doubt), (best.result, best.doubt))
        return Attempt(new.state, result, doubt, new.again & (count + 1 < _MOST_ATTEMPTS)), count + 1

    first = Attempt(state, blank, doubt, running), jnp.zeros((), jnp.int32)
    best, _ = while_loop(lambda carry: carry[0].again, advance, first)
    return best.state, best.result


def tightened(optimality: Array, doubt: Array) -> Array:
    """Return a tolerance that should bring the doubt to a quarter, if the two fall together."""
    return optimality * jnp.clip(1 / (4 * doubt), epsilon(optimality) ** 0.25, 0.25)
