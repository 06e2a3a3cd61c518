"""Functions that users put into a constraint."""

from collections.abc import Callable
from typing import Any

import jax
from jax import Array


def as_partial(fn: Any) -> jax.tree_util.Partial:
    if not callable(fn):
        raise TypeError(f"fn must be a function of a matrix, not {type(fn).__name__}.")
    return fn if isinstance(fn, jax.tree_util.Partial) else jax.tree_util.Partial(fn)


def has_function(constraint: Any) -> bool:
    return any(hasattr(operand, "fn") for operand in constraint._operands())


def name_of(fn: Any) -> str:
    function = fn
    while hasattr(function, "func"):
        function = function.func
    if getattr(function, "__name__", "") == "_on_column":  # the user's own is its argument
        return name_of(fn.args[0])
    return str(getattr(function, "__name__", function))


def closed(
    fn: Any, like: Array, read: Callable[[Any, Array], Array]
) -> tuple[Callable[..., Array], tuple[Array, ...]]:
    """Return X ↦ read(fn(X), X) as a function of X and of more arguments, and those.

    Values that `fn` closes over must become arguments, or no derivative could reach them.
    `jax.closure_convert` does the same, but keeps thousands of its results for good.
    """
    leaves, structure = jax.tree.flatten(fn)

    def call(X: Array, *leaves: Array) -> Array:
        return read(jax.tree.unflatten(structure, leaves)(X), X)

    try:
        traced = jax.make_jaxpr(call)(like, *leaves)
    except jax.errors.TracerArrayConversionError as error:
        error.add_note(f"Write `{name_of(fn)}` with `jax.numpy`, since NumPy's functions cannot be compiled.")
        raise
    jaxpr, hoisted = traced.jaxpr, [x for x in traced.consts if isinstance(x, jax.core.Tracer)]
    fixed = [None if isinstance(x, jax.core.Tracer) else x for x in traced.consts]
    count = len(leaves)

    def converted(X: Array, *arguments: Array) -> Array:
        given = iter(arguments[count:])
        constants = [next(given) if x is None else x for x in fixed]
        return jax.core.eval_jaxpr(jaxpr, constants, X, *arguments[:count])[0]

    return converted, (*leaves, *hoisted)
