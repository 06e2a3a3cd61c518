"""Derivatives that come from equations and not from the steps that solved them."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxnear._jax.mesh import covary
from jaxnear._jax.node import Node
from jaxnear._jax.numerics import Tree, largest, total
from jaxnear._jax.rules import dense, directional, tangent_rule


class System(Node):
    """Equations `conditions(root, data) = 0`, with a solver for their linearisation at one root.

    The fields hold factorisations and other constants, behind `stop_gradient`. They may only affect how
    the equations are written or solved, never which roots they have.
    """

    def conditions(self, root: Any, data: Any) -> Any:
        """Return a pytree shaped like `root`, whose Jacobian in `root` is self-adjoint."""
        raise NotImplementedError

    def solve(self, rhs: Any) -> Any:
        """Apply the inverse of that Jacobian, and return NaN if that fails."""
        raise NotImplementedError


def implicit(system: System, root: Tree, data: Any) -> Tree:
    """Return `root`, differentiable in `data` to any order, in forward and reverse mode."""
    return _implicit(*covary((root, system, data)))


@tangent_rule
def _implicit(root: Any, context: Any, tangents: Any) -> Any:
    system, data = context
    forcing = directional(lambda data: system.conditions(root, data), data, tangents[1])

    def jacobian(step: Any) -> Any:
        return jax.jvp(lambda root: system.conditions(root, data), (root,), (step,))[1]

    return _linear_solve(jacobian, jax.tree.map(jnp.negative, forcing), system.solve)


def _linear_solve(operator: Callable[[Tree], Tree], rhs: Tree, solve: Callable[[Tree], Tree]) -> Tree:
    """Solve with a self-adjoint operator. JAX transposes without conjugating, hence the two conjugations."""

    @jax.jit  # so that its two uses share one trace
    def inverse(b: Tree) -> Tree:
        return jax.tree.unflatten(jax.tree.structure(b), jax.tree.leaves(solve(b)))

    def transposed(_: Any, b: Tree) -> Tree:
        return jax.tree.map(jnp.conj, inverse(jax.tree.map(jnp.conj, b)))

    return _linked(lax.custom_linear_solve(operator, _linked(rhs), lambda _, b: inverse(b), transposed))


def _linked(tree: Tree) -> Tree:
    """Return the same values, with each leaf formally depending on all. The compiler removes that.

    JAX cannot transpose a solve with a constant leaf in its right side, or an unused one in its result.
    Joining the leaves in one vector would do too, but would gather one that is sharded.
    """
    link = total(jnp.sum(leaf).real for leaf in jax.tree.leaves(tree))
    return jax.tree.map(lambda leaf: jnp.where(False, link.astype(leaf.dtype), leaf), tree)


def with_value(x: Array, value: Array) -> Array:
    """Return `value` with the derivative of `x`. Undifferentiated, the compiler drops the work for `x`."""
    return _borrowed(*covary((lax.stop_gradient(value), x)))


@tangent_rule
def _borrowed(value: Array, context: Any, tangents: Any) -> Array:
    return dense(tangents[0], value)


@jax.custom_jvp
def _differentiation_flag(data: Any) -> Array:
    return jnp.zeros((), jnp.float32)


_differentiation_flag.defjvp(
    lambda *_: (jnp.ones((), jnp.float32), jnp.zeros((), jnp.float32)), symbolic_zeros=True
)


def is_differentiated(data: Any) -> Array:
    """Return whether a derivative in `data` is being taken, so that a solve can prepare for it."""
    return lax.stop_gradient(_differentiation_flag(data)) > 0


def flagged(x: Array, trusted: Array, inputs: Any) -> Array:
    """Return `x`, with a NaN derivative in every one of `inputs` unless it is `trusted`.

    A zero cotangent stays zero, so a loss that masks out a failed batch instance still has a gradient in the
    arguments that the batch shares.
    """
    return _flagged(*covary((lax.stop_gradient(x), x, trusted, inputs)))


@tangent_rule
def _flagged(value: Array, context: Any, tangents: Any) -> Array:
    _, trusted, inputs = context

    def summed(inputs: Any) -> Array:
        leaves = [leaf for leaf in jax.tree.leaves(inputs) if jnp.issubdtype(leaf.dtype, jnp.inexact)]
        return total(jnp.sum(leaf).real.astype(value.dtype) for leaf in leaves)

    # The last entry links the inputs to x even where x does not depend on them.
    link = directional(summed, inputs, tangents[2])
    vector = jnp.pad(dense(tangents[0], value).ravel(), (0, 1)) + jnp.pad(link[None], (value.size, 0))
    spoilt = lax.custom_linear_solve(
        lambda v: v,
        vector,
        lambda _, v: nan_unless(trusted, v),
        lambda _, v: nan_unless(trusted | (largest(v) == 0), v),
    )
    return spoilt[:-1].reshape(value.shape)


def nan_unless(condition: Array, x: Tree) -> Tree:
    return jax.tree.map(lambda leaf: jnp.where(condition, leaf, jnp.nan), x)
