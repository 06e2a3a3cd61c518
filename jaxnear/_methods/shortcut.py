"""Rounds that replace a costly projection by its linearisation at the last point that was checked.

Such a round is an inexact Newton step, and needs one true projection in place of eight. Only true projections
ever judge a point. A round that does not lower their residual by a fixed factor is discarded, and no other is
tried until the error has fallen. So the proof of convergence for plain rounds still applies.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxnear._core.loop import when
from jaxnear._methods.frame import Frame
from jaxnear._methods.penalties import Copies
from jaxnear._sets.base import LocalModel, Projector

_FIRST_RANGE = 0.01  # a wider one adds steps, and saves no time
_AMPLE_ROOM = 100  # a true step achieves a little more, so the last steps of a budget are all true ones

Models = Sequence[LocalModel | None]  # one for each set


class Shortcut(NamedTuple):
    """What the loop carries from one check to the next."""

    expansions: list[Any]
    range: Array  # the primal error below which to linearise
    residual: Array  # squared, at the last check

    @classmethod
    def first(cls, models: Models, points: Copies, frame: Frame, reach: Array | None) -> "Shortcut | None":
        """Return `None` if no set has a model."""
        if all(model is None for model in models):
            return None
        shapes = [model and jax.eval_shape(model.expand, points[i])[1] for i, model in enumerate(models)]
        zero = jnp.zeros((), points[0].real.dtype)
        # Where f is flat and the set unbounded there may be no minimiser, and Newton's steps would run off.
        safe = frame.is_definite(points[0]) | (reach is not None and jnp.isfinite(reach))
        expansions = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), shapes)
        return cls(expansions, jnp.where(safe, _FIRST_RANGE, zero), zero)

    def is_promising(self, error: Array, room: Array) -> Array:
        return (error < self.range) & (room > _AMPLE_ROOM)

    def projectors(self, models: Models, exact: list[Projector], linear: Array) -> list[Projector]:
        """Return the projections for a round: the models' if `linear`."""

        def either(project: Projector, near: Projector) -> Projector:
            return lambda Z: when(~linear, lambda: project(Z), when(linear, lambda: near(Z), Z))

        return [
            project if model is None else either(project, model.near(expansion))
            for project, model, expansion in zip(exact, models, self.expansions, strict=True)
        ]

    def has_paid(self, residual: Array, predicted: Array) -> Array:
        """Return whether the residual fell, and by at least half as many digits as the models predicted."""
        return residual <= jnp.minimum(0.98 * self.residual, jnp.sqrt(self.residual) * jnp.sqrt(predicted))

    def checked(self, expansions: list[Any], residual: Array, failed: Array, error: Array) -> "Shortcut":
        return Shortcut(expansions, jnp.where(failed, 0.4 * error, self.range), residual)

    def stretched(self, models: Models, old: Array, new: Array) -> "Shortcut":
        """Follow the points through a change of the penalties."""
        factors = old / new
        expansions = [
            model and model.stretched(self.expansions[i], factors[i]) for i, model in enumerate(models)
        ]
        # The residual is in a norm that depends on the penalties, so a change leaves only a loose bound.
        return Shortcut(expansions, self.range, jnp.where(jnp.any(old != new), 100, 1) * self.residual)
