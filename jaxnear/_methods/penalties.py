"""The penalties of the tuned iteration: where they start, and when and how they change."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxnear._core.numerics import divide, epsilon, norm
from jaxnear._methods.frame import Frame

_MOST_CHANGES = 60  # after the last, the proof of convergence for fixed penalties applies

Copies = list[Array]


class Iterate(NamedTuple):
    """The copies z, their proxes y and their penalties: first the sets', then those of the frame's terms."""

    points: Copies
    feet: Copies
    penalties: Array

    def multipliers(self) -> Copies:
        return [
            self.penalties[i] * (z - y) for i, (z, y) in enumerate(zip(self.points, self.feet, strict=True))
        ]


class Schedule(NamedTuple):
    """Reviews grow rarer as the steps add up, and end after a fixed number of changes."""

    next_review: Array
    changes: Array

    @classmethod
    def first(cls) -> "Schedule":
        return cls(jnp.zeros((), jnp.int32), jnp.zeros((), jnp.int32))

    def is_due(self, steps: Array) -> Array:
        return (steps >= self.next_review) & (self.changes < _MOST_CHANGES)

    def after(self, steps: Array, reviewed: Array, changed: Array) -> "Schedule":
        return Schedule(jnp.where(reviewed, steps + steps // 4, self.next_review), self.changes + changed)


def norms(copies: Copies) -> Array:
    return jnp.stack([norm(z) for z in copies])


def initial_penalties(frame: Frame, sets: int) -> Array:
    typical = frame.typical_curvature()
    ridge = [] if frame.ridge is None else [jnp.maximum(jnp.mean(frame.ridge.curvature), 1e-3 * typical)]
    return jnp.stack([typical / sets] * sets + ridge + [typical] * (frame.fit is not None))


def propose(
    now: Iterate, before: Iterate, sizes: Array, errors: Array, rounding: float, initial: Array
) -> Array:
    """Return better penalties.

    What moved since the last review is what converges slowest, and ‖Δ multiplier‖ / ‖Δ y‖ is the curvature
    along it, which is the best penalty for it. If nothing moved by more than rounding, balance the primal
    and dual errors instead.
    """
    dual = (
        norms([a - b for a, b in zip(now.multipliers(), before.multipliers(), strict=True)]) / now.penalties
    )
    primal = norms([a - b for a, b in zip(now.feet, before.feet, strict=True)])
    noise, tiny = rounding * sizes, jnp.finfo(sizes.dtype).tiny
    moving = (dual + primal > noise) & (errors[0] > rounding)
    ratio = jnp.where(moving, divide(dual + noise, primal + noise), (errors[0] + tiny) / (errors[1] + tiny))
    proposed = now.penalties * jnp.clip(jnp.sqrt(ratio), 0.1, 10)
    return jnp.clip(proposed, initial * epsilon(initial) ** 1.5, initial / epsilon(initial))


def is_worthwhile(proposed: Array, penalties: Array) -> Array:
    """Return whether a change is large enough to pay for the history that it voids."""
    return jnp.any((proposed > 1.5 * penalties) | (penalties > 1.5 * proposed))
