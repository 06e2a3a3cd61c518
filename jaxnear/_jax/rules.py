"""Functions whose derivative comes from other code than their value."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero

from jaxnear._compat.custom_rules import partial_jvp, sealed
from jaxnear._compat.settings import pinned_settings
from jaxnear._jax.loop import when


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


def with_shortcut(
    function: Callable[[Any], Any], shortcut: Callable[[Any], tuple[Any, Array]]
) -> Callable[[Any], Any]:
    """Return `function`, whose value comes from `shortcut` if that succeeds and no derivative is taken.

    Neither may close over an array.
    """

    @jax.custom_jvp
    def quickly(operands: Any) -> Any:
        value, succeeded = shortcut(operands)
        return when(~succeeded, lambda: function(operands), value)

    quickly.defjvp(pinned_settings()(lambda x, dx: partial_jvp(function, x[0], dx[0])), symbolic_zeros=True)
    return quickly


def directional(function: Callable[[Any], Any], point: Any, direction: Any) -> Any:
    """Return the derivative along `direction`, spending nothing on its symbolically zero leaves."""
    return partial_jvp(function, point, direction)[1]


def dense(tangent: Any, like: Array) -> Array:
    return jnp.zeros_like(like) if isinstance(tangent, SymbolicZero) else tangent
