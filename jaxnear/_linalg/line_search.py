"""A line search on the slope of a convex function, which has none of the cancellation of its values."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxnear._jax.loop import while_loop

_WOLFE = 0.25  # the strong Wolfe condition: a search ends when |φ′(t)| ≤ this·|φ′(0)|
_BACKTRACK, _MOST_TRIALS = 8, 30  # φ′ may jump at a t that is orders of magnitude below 1


class _Bracket(NamedTuple):
    low: Array
    high: Array
    length: Array
    done: Array
    trials: Array


def line_search(slope: Callable[[Array], Array], first: Array, skip: Array) -> Array:
    """Return a step length t for a convex φ, given `slope` = φ′ and `first` = φ′(0) < 0.

    It is 1 if φ′(1) < 0, and otherwise near the root of φ′. Stopping just beyond a breakpoint of φ′, and not
    before it, gives the next step the new active set. Each entry of `first` is an independent search.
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
