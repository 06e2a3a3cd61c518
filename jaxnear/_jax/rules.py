"""Functions that return their first argument as it is, and define its derivative."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero

from jaxnear._compat.custom_rules import partial_jvp, sealed
from jaxnear._compat.settings import pinned_settings


def tangent_rule(rule: Callable[..., Any]) -> Callable[..., Any]:
    """Turn `rule(value, context, tangents)` into a function `(value, *context) -> value` with that tangent.

    `tangents` are those of `context`, and may hold symbolic zeros. The rule's `value` is differentiable in
    the same way, so derivatives of every order follow.
    """

    def identity(value: Any, *context: Any) -> Any:
        return value

    function = jax.custom_jvp(identity)

    @pinned_settings()
    def jvp(primals: Any, tangents: Any) -> Any:
        value = sealed(function, primals)
        return value, rule(value, primals[1:], tangents[1:])

    function.defjvp(jvp, symbolic_zeros=True)
    return function


def directional(function: Callable[[Any], Any], point: Any, direction: Any) -> Any:
    """Return the derivative along `direction`, spending nothing on its symbolically zero leaves."""
    return partial_jvp(function, point, direction)[1]


def dense(tangent: Any, like: Array) -> Array:
    return jnp.zeros_like(like) if isinstance(tangent, SymbolicZero) else tangent
