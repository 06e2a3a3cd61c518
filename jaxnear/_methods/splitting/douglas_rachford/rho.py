"""The penalty parameters: where they start, and when and how they change."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxnear._jax.numerics import divide, epsilon, select
from jaxnear._methods.splitting.douglas_rachford.step import Variables, norms
from jaxnear._methods.splitting.douglas_rachford.stopping import Residuals
from jaxnear._methods.splitting.objective import DiagonalisedObjective

_LEAST_FOR_RIDGE = 1e-3  # of f's typical curvature. With less, a tiny ridge's copy would hardly be tied to X
_MOST_CHANGES = 60  # after the last, the proof of convergence for a fixed ρ applies
_REVIEW_GROWTH = 4  # the next review comes when the steps have grown by this fraction's inverse
_MOST_FACTOR = 10  # at one review, since the estimate is noisy
_WORTHWHILE = 1.5  # a smaller factor would not pay for the history of extrapolation that it voids
_LEAST_POWER = 1.5  # of ε, times the first ρ: far below any curvature that counts, and far from underflow


def initial_rho(objective: DiagonalisedObjective, blocks: int) -> Array:
    typical = objective.typical_curvature()
    ridge = (
        [] if objective.ridge is None else [jnp.maximum(objective.typical_ridge, _LEAST_FOR_RIDGE * typical)]
    )
    return jnp.stack([typical / blocks] * blocks + ridge + [typical] * (objective.fit is not None))


class Reviews(NamedTuple):
    """Reviews of ρ grow rarer as the steps add up, and end after a fixed number of changes."""

    last: Variables  # as they were at the last one
    next: Array
    changes: Array

    @classmethod
    def first(cls, like: Variables) -> "Reviews":
        return cls(like, jnp.zeros((), jnp.int32), jnp.zeros((), jnp.int32))

    def after(
        self, now: Variables, residuals: Residuals, initial: Array, steps: Array, allowed: Array
    ) -> tuple["Reviews", Array]:
        """Hold a review if one is `allowed` and due. Also return the ρ to go on with."""
        due = allowed & (steps >= self.next) & (self.changes < _MOST_CHANGES)
        proposed = now.rho * jnp.clip(
            jnp.sqrt(_imbalance(now, self.last, residuals)), 1 / _MOST_FACTOR, _MOST_FACTOR
        )
        proposed = jnp.clip(proposed, initial * epsilon(initial) ** _LEAST_POWER, initial / epsilon(initial))
        changed = due & jnp.any((proposed > _WORTHWHILE * now.rho) | (now.rho > _WORTHWHILE * proposed))
        held = Reviews(now, steps + steps // _REVIEW_GROWTH, self.changes + changed)
        return select(due, held, self), jnp.where(changed, proposed, now.rho)


def _imbalance(now: Variables, before: Variables, residuals: Residuals) -> Array:
    """Return how many times too small each ρ seems.

    What moved since the last review is what converges slowest, and ‖Δ multiplier‖ / ‖Δ y‖ is the curvature
    along it, which is the best ρ for it. If nothing moved by more than rounding, balance the primal and dual
    residuals instead.
    """
    dual = norms(jax.tree.map(jnp.subtract, now.multipliers(), before.multipliers())) / now.rho
    primal = norms(jax.tree.map(jnp.subtract, now.projections, before.projections))
    relative, rounding = residuals.relative, residuals.rounding
    noise, tiny = rounding * residuals.sizes, jnp.finfo(primal.dtype).tiny
    # No ρ can lower a dual residual that is all rounding.
    reducible = relative.dual * jnp.where(
        relative.dual <= relative.noise, divide(rounding, relative.noise), 1
    )
    moving = (dual + primal > noise) & (relative.primal > rounding)
    return jnp.where(
        moving, divide(dual + noise, primal + noise), (relative.primal + tiny) / (reducible + tiny)
    )
