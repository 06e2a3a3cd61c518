"""Functions that users put into a constraint."""

from collections.abc import Callable
from typing import Any

import jax
from jax import Array


def as_partial(fn: Any) -> jax.tree_util.Partial:
    if not callable(fn):
        raise TypeError(f"fn must be a function of a matrix, not {type(fn).__name__}.")
    return fn if isinstance(fn, jax.tree_util.Partial) else jax.tree_util.Partial(fn)


def name_of(fn: Any) -> str:
    function = getattr(fn, "func", fn)
    if getattr(function, "__name__", "") == "_on_column":  # the user's own is its argument
        return name_of(fn.args[0])
    return str(getattr(function, "__name__", function))


def closed(
    fn: Any, like: Array, read: Callable[[Any, Array], Array]
) -> tuple[Callable[..., Array], tuple[Array, ...]]:
    """Return X ↦ read(fn(X), X) as a function of X and of more arguments, and those.

    Values that `fn` closes over must become arguments, or no derivative could reach them.
    """
    leaves, structure = jax.tree.flatten(fn)

    def call(X: Array, *leaves: Array) -> Array:
        return read(jax.tree.unflatten(structure, leaves)(X), X)

    try:
        converted, constants = jax.closure_convert(call, like, *leaves)
    except jax.errors.TracerArrayConversionError as error:
        error.add_note(f"Write `{name_of(fn)}` with `jax.numpy`, since NumPy's functions cannot be compiled.")
        raise
    return converted, (*leaves, *constants)
