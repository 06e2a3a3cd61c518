"""Iterative refinement."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxnear._jax.loop import while_loop
from jaxnear._jax.mesh import alike
from jaxnear._jax.numerics import Tree, real_dtype


def iterative_refinement(
    correct: Callable[[Tree, Array], tuple[Tree, Array]], x: Tree, limit: float, most: int, *like: Any
) -> tuple[Tree, Array]:
    """Correct x until the relative change is ≤ `limit`, at most `most` times. Return x and the last change.

    `correct(x, count)` returns a better x, and the relative size of the change. `like` holds arrays whose
    sharding x is given.
    """

    def unfinished(state: tuple[Tree, Array, Array]) -> Array:
        _, change, count = state
        return (change > limit) & (count < most)

    def advance(state: tuple[Tree, Array, Array]) -> tuple[Tree, Array, Array]:
        x, _, count = state
        return *correct(x, count), count + 1

    unknown = jnp.full((), jnp.inf, real_dtype(jax.tree.leaves(x)[0].dtype))
    return while_loop(unfinished, advance, alike((x, unknown, jnp.zeros((), jnp.int32)), *like))[:2]
