"""Broadcasting a function of matrices over leading axes."""

from collections.abc import Callable, Sequence
from typing import Any

import jax

from jaxnear._jax.mesh import sharded_alike
from jaxnear._jax.numerics import Tree


def over_batch(function: Callable[..., Tree], arguments: Sequence[Any], batch: tuple[int, ...]) -> Tree:
    """Map over the batch's axes. Each argument is a pytree whose first leaf is a stack of matrices.

    An argument without an axis is shared along it and not copied, so work on it alone is done once.
    `jnp.vectorize` does that too, but not for pytrees.
    """
    if not batch:
        return function(*arguments)
    axes, squeezed = [], []
    for argument in arguments:
        leading: tuple[int, ...] = () if argument is None else jax.tree.leaves(argument)[0].shape[:-2]
        present = len(leading) == len(batch)
        mapped = present and leading[0] == batch[0]
        axes.append(0 if mapped else None)
        squeezed.append(jax.tree.map(lambda x: x[0], argument) if present and not mapped else argument)
    places = [k for k, axis in enumerate(axes) if axis == 0]
    for k, argument in zip(places, sharded_alike([squeezed[k] for k in places]), strict=True):
        squeezed[k] = argument
    return jax.vmap(lambda *rest: over_batch(function, rest, batch[1:]), tuple(axes))(*squeezed)
