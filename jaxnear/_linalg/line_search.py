"""A line search on the slope of a convex function, which has none of the cancellation of its values."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxnear._jax.loop import while_loop

_WOLFE = 0.25  # a line search ends when the slope has fallen to this share
_BACKTRACK, _MOST_TRIALS = 8, 30  # a kink may be decades nearer than the full step


class _Bracket(NamedTuple):
    low: Array
    high: Array
    length: Array
    done: Array
    trials: Array


def line_search(slope: Callable[[Array], Array], first: Array, skip: Array) -> Array:
    """Return 1, or else a length near the root of a rising slope that starts at `first`.

    Stopping just beyond a kink, and not before it, lets the next step see the face that it leads to. Each
    entry of `first` is a search of its own.
    """

    def narrow(state: _Bracket) -> _Bracket:
        t, value = state.length, slope(state.length)
        done = (jnp.abs(value) <= -_WOLFE * first) | ((value < 0) & (state.trials == 0))
        low, high = jnp.where(value < 0, t, state.low), jnp.where(value < 0, state.high, t)
        onward = jnp.where(low > 0, (low + high) / 2, high / _BACKTRACK)
        done |= state.done
        return _Bracket(low, high, jnp.where(done, t, onward), done, state.trials + 1)

    one = jnp.ones_like(first)
    state = _Bracket(0 * one, one, one, skip, jnp.zeros((), jnp.int32))
    return while_loop(
        lambda state: ~jnp.all(state.done) & (state.trials < _MOST_TRIALS), narrow, state
    ).length
