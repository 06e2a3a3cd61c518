"""The norm ball, and sets known only by their projections."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxnear._jax.node import static
from jaxnear._jax.numerics import divide, largest, safe_norm
from jaxnear._linalg.coordinates import Scaling
from jaxnear._linalg.pattern import Shape
from jaxnear._sets import forms
from jaxnear._sets.base import Constraint, require_finite
from jaxnear._sets.block import parameter
from jaxnear._sets.prox import Map


class NormBall(Constraint):
    """Matrices with ‖X − center‖ ≤ radius in the Frobenius norm. `None` is the origin.

    >>> X = jn.nearest([[3.0, 4.0]], jn.NormBall(1))
    >>> print(jnp.array_str(X, precision=3))
    [[0.6 0.8]]
    """

    radius: Any = parameter(real=True, scalar=True, length=True)
    center: Any = parameter(default=None, entrywise=True, length=True, optional=True)

    _precedence = 2

    def __post_init__(self) -> None:
        super().__post_init__()
        require_finite("radius", self.radius, least=0)

    def _is_valid(self) -> Array:
        return super()._is_valid() & (self.radius >= 0)

    def _pieces(self, like: Array) -> tuple[Constraint, ...]:
        center = jnp.zeros_like(like) if self.center is None else jnp.broadcast_to(self.center, like.shape)
        return (NormBall(self.radius, center),)

    def _projector(self, coordinates: Scaling) -> Map:
        def project(X: Array) -> Array:
            distance = safe_norm(X - self.center)
            outside = (distance > self.radius) | (self.radius == 0)
            direction = (X - self.center) / jnp.where(distance > 0, distance, 1)
            return jnp.where(outside, self.center + self.radius * direction, X)

        return project

    def _form(self, shape: Shape) -> forms.Ball:
        return forms.Ball(self.center, self.radius)

    def _bend(self) -> Array:
        return divide(1, self.radius)

    def _violation(self, X: Array) -> Array:
        return divide(jnp.maximum(safe_norm(X - self.center) - self.radius, 0), self.radius + largest(X))

    def _entry_bound(self) -> Array:
        return self.radius + (0 if self.center is None else largest(self.center))


class Projection(Constraint):
    """A closed convex set S of your own, given by its projection fn(Z) = argmin ‖X − Z‖ over X in S.

    `fn` maps one matrix to one matrix in JAX, or one vector to one if A is a vector. Derivatives come from
    differentiating it, so it must support forward mode. Each new function object compiles a new program:
    define it once, and bind numbers that change with `jax.tree_util.Partial`, whose arguments are leaves.

    >>> print(jn.nearest([[1.0, 2.0], [3.0, 4.0]], jn.Projection(jnp.triu)))
    [[1. 2.]
     [0. 4.]]
    """

    fn: Callable[[Array], Array]

    def __post_init__(self) -> None:
        if not callable(self.fn):
            raise TypeError(f"fn must be a function of a matrix, not {type(self.fn).__name__}.")
        if not isinstance(self.fn, jax.tree_util.Partial):
            vars(self)["fn"] = jax.tree_util.Partial(self.fn)

    def _for_column(self, length: int) -> Constraint:
        return self._replace(fn=jax.tree_util.Partial(_on_column, self.fn))

    def _pieces(self, like: Array) -> tuple[Constraint, ...]:
        # Values that `fn` closes over must become leaves, or no derivative could reach them.
        leaves, structure = jax.tree.flatten(self.fn)

        def call(Z: Array, *leaves: Array) -> Array:
            X = jax.tree.unflatten(structure, leaves)(Z)
            if jnp.shape(X) != Z.shape:
                raise ValueError(f"Projection's fn must keep the shape {Z.shape}, but gave {jnp.shape(X)}.")
            return jnp.asarray(X).astype(Z.dtype)

        closed, constants = jax.closure_convert(call, like, *leaves)
        return _Custom(closed, (*leaves, *constants))._pieces(like)

    def __repr__(self) -> str:
        function = getattr(self.fn, "func", self.fn)
        return f"Projection({getattr(function, '__name__', function)})"


def _on_column(fn: Callable[[Array], Array], Z: Array) -> Array:
    return jnp.asarray(fn(Z[:, 0]))[..., None]


class _Custom(Constraint):
    """A user's projection, with every array that it depends on as an argument."""

    fn: Callable[..., Array] = static()
    arguments: tuple[Array, ...]

    def _projector(self, coordinates: Scaling) -> Map:
        return lambda X: self.fn(X, *self.arguments)
