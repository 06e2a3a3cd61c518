"""Letting a method try again until the verifier is satisfied."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxnear._jax.loop import while_loop
from jaxnear._jax.mesh import alike
from jaxnear._jax.numerics import epsilon, select

_MOST_ATTEMPTS = 8  # each gains a digit or more, or changes the method
_MARGIN = 4  # below the limit, so that one more run is enough
_MOST_DIGITS = 0.25  # of the dtype's, to ask of one run, since an error ratio may be infinite


class Attempt(NamedTuple):
    state: Any  # what the next attempt starts from
    result: Any
    rank: Array  # of the result, usually its error ratio. Lower is better, and all up to 1 are equal
    again: Array


def best_attempt(attempt: Callable[[Any, Array], Attempt], state: Any, *like: Any) -> tuple[Any, Any]:
    """Repeat `attempt(state, running)`. Return the last state, and the last result that is as good as any.

    `running` is false for an instance of a batch that is only waiting for the others. `like` is data whose
    spread over devices the results will have.
    """
    attempt = jax.jit(attempt)  # so that asking for its shapes does not trace it twice
    state, running = alike((state, jnp.asarray(True)), *like)
    shapes = jax.eval_shape(attempt, state, running)
    blank, rank = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), (shapes.result, shapes.rank))

    def advance(carry: tuple[Attempt, Array]) -> tuple[Attempt, Array]:
        best, count = carry
        new = attempt(best.state, best.again)
        better = (count == 0) | (new.rank <= jnp.maximum(best.rank, 1))
        result, rank = select(better, (new.result, new.rank), (best.result, best.rank))
        return Attempt(new.state, result, rank, new.again & (count + 1 < _MOST_ATTEMPTS)), count + 1

    first = Attempt(state, blank, rank, running), jnp.zeros((), jnp.int32)
    best, _ = while_loop(lambda carry: carry[0].again, advance, first)
    return best.state, best.result


def tightened(optimality: Array, error_ratio: Array) -> Array:
    """Return a tolerance that should meet the limit with a margin, if optimality and error fall together."""
    return optimality * jnp.clip(
        1 / (_MARGIN * error_ratio), epsilon(optimality) ** _MOST_DIGITS, 1 / _MARGIN
    )
