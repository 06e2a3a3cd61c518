"""Projection of a nonnegative vector onto a ball of the p-norm.

The remainder s − projection is the prox of the dual norm (Moreau's decomposition). Both are returned, each
computed directly, since subtracting the other from s would cancel.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxnear._jax.implicit import with_value
from jaxnear._jax.loop import while_loop
from jaxnear._jax.node import Node
from jaxnear._jax.numerics import binary_scale, divide, epsilon, few_roundings, largest, select
from jaxnear._linalg.simplex import Slice

_MOST_STEPS = 64  # of either search. Newton's take under ten, and bisection halves a bracket of logarithms


class Split(NamedTuple):
    """s = inside + outside. The Jacobian of `inside` is diag(slopes) less a matrix of rank one."""

    inside: Array
    outside: Array
    slopes: Array

    def unless(self, within: Array, s: Array) -> "Split":
        return select(within, Split(s, jnp.zeros_like(s), jnp.ones_like(s)), self)


class BallMap(Node):
    radius: Array

    def split(self, s: Array) -> Split:
        raise NotImplementedError


class MaxBall(BallMap):
    def split(self, s: Array) -> Split:
        held = (s > self.radius) | (self.radius == 0)
        return Split(
            jnp.where(held, self.radius, s), jnp.where(held, s - self.radius, 0), 1 - held.astype(s.dtype)
        )


class SumBall(BallMap):
    def split(self, s: Array) -> Split:
        inside, free = Slice(self.radius).project(s)
        level = divide(jnp.sum(jnp.where(free, s - inside, 0)), jnp.sum(free, dtype=s.dtype))
        within = (jnp.sum(s) <= self.radius) & (self.radius > 0)
        return Split(inside, jnp.where(free, level, s), free.astype(s.dtype)).unless(within, s)


class PowerBall(BallMap):
    """For any 1 ≤ p ≤ ∞, which may be traced."""

    p: Array

    @jax.jit  # a solve uses it in dozens of places, and this traces it once
    def split(self, s: Array) -> Split:
        is_sum, is_max = self.p == 1, self.p == jnp.inf
        curved = _split_curved(s, self.radius, jnp.where(is_sum | is_max, 2, self.p))
        return select(
            is_sum, SumBall(self.radius).split(s), select(is_max, MaxBall(self.radius).split(s), curved)
        )


def p_norm(s: Array, p: Array) -> Array:
    """Return the p-norm of a nonnegative vector, for any p ≥ 1."""
    top = largest(s)
    return top * jnp.sum(divide(s, top) ** p) ** (1 / p)


def conjugate_exponent(p: Array) -> Array:
    """Return the q with 1/p + 1/q = 1."""
    return jnp.where(p == 1, jnp.inf, 1 + divide(1, p - 1))


class _Conditions(NamedTuple):
    """s = radius·a + μ·b, where a has unit p-norm and b = a^(p−1).

    The unknowns are m = log μ and w = log a, or w = log b if p < 2, so that the other is e^(k w) with k ≥ 1.
    In logarithms, neither a large k nor a wide range of s overflows.
    """

    log_s: Array
    log_radius: Array
    p: Array

    @property
    def powers(self) -> tuple[Array, Array]:
        """The exponents (α, β) with a = e^(α w) and b = e^(β w)."""
        return jnp.where(self.p < 2, 1 / (self.p - 1), 1), jnp.where(self.p < 2, 1, self.p - 1)

    def parts(self, w: Array, m: Array) -> tuple[Array, Array]:
        """Return the logarithms of radius·a and μ·b."""
        return self.log_radius + self.powers[0] * w, m + self.powers[1] * w

    def linearised(self, w: Array, m: Array) -> tuple[Array, Array, Array]:
        """Return the error in log s, and its derivatives in w and in m."""
        inside, outside = self.parts(w, m)
        shares = jax.nn.sigmoid(inside - outside), jax.nn.sigmoid(outside - inside)
        slope = self.powers[0] * shares[0] + self.powers[1] * shares[1]
        return jnp.logaddexp(inside, outside) - self.log_s, slope, shares[1]

    def newton_step(self, w: Array, m: Array) -> tuple[Array, Array, Array]:
        """Return the next w and m, and log Σ aᵖ, which should be zero."""
        (error, slope, share), power = self.linearised(w, m), self.powers[0] * self.p
        excess, weights = jax.nn.logsumexp(power * w), power * jax.nn.softmax(power * w) / slope
        change = divide(excess - jnp.sum(weights * error), jnp.sum(weights * share))
        return w - (error + share * change) / slope, m + change, excess

    def entries(self, m: Array) -> Array:
        """Solve for w at fixed m. Each equation is convex, so Newton converges monotonically from above."""

        def fall(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            error, slope, _ = self.linearised(state[0], m)
            return state[0] - error / slope, jnp.max(error), state[2] + 1

        w = jnp.minimum((self.log_s - self.log_radius) / self.powers[0], (self.log_s - m) / self.powers[1])
        first = w, jnp.ones_like(m), jnp.zeros((), jnp.int32)
        return while_loop(lambda s: (s[1] > epsilon(m) ** 0.5 / 2) & (s[2] < _MOST_STEPS), fall, first)[0]

    def root(self, distance: Array) -> tuple[Array, Array]:
        """Search for m by Newton's steps within a bracket. `distance` is ‖s‖ₚ − radius."""

        def narrow(state: tuple[Array, ...]) -> tuple[Array, ...]:
            _, m, low, high, _, count = state
            w = self.entries(m)
            (error, slope, _), (_, onward, excess) = self.linearised(w, m), self.newton_step(w, m)
            low, high = jnp.where(excess > 0, m, low), jnp.where(excess > 0, high, m)
            close = (jnp.abs(excess) <= few_roundings(m)) | (
                high - low <= few_roundings(m) * (1 + jnp.abs(m))
            )
            close |= jnp.abs(onward - m) <= few_roundings(m) * (1 + jnp.abs(m))
            onward = jnp.where((onward > low) & (onward < high), onward, (low + high) / 2)
            return w - error / slope, jnp.where(close, m, onward), low, high, close, count + 1

        m, zero = jnp.log(distance), jnp.zeros((), jnp.int32)
        low, high = jnp.log(distance / (2 * len(self.log_s))), jax.nn.logsumexp(self.log_s) + 1
        state: tuple[Array, ...] = self.log_s, m, low, high, jnp.asarray(False), zero
        w, m, *_ = while_loop(lambda state: ~state[-2] & (state[-1] < _MOST_STEPS), narrow, state)
        return w, m


def _split_curved(given: Array, given_radius: Array, p: Array) -> Split:
    unit = binary_scale(given)
    s, radius = (with_value(x, jnp.maximum(x, epsilon(x) ** 2)) for x in (given / unit, given_radius / unit))
    size = p_norm(*lax.stop_gradient((s, p)))
    within = size <= radius
    radius = jnp.where(within, size / 2, radius)  # any ball that s is outside of keeps the search finite
    conditions = _Conditions(jnp.log(s), jnp.log(radius), p)
    root = w, m = lax.stop_gradient(conditions).root(lax.stop_gradient(size - radius))
    for _ in range(2):  # k Newton steps from the root make the derivatives up to order 2ᵏ − 1 exact
        w, m = map(with_value, conditions.newton_step(w, m)[:2], root)
    inside, outside = (unit * jnp.exp(part) for part in conditions.parts(w, m))
    _, slope, share = conditions.linearised(w, m)
    inside = with_value(inside, jnp.where((given_radius == 0) | (given == 0), 0, inside))
    outside = with_value(outside, jnp.where(given == 0, 0, outside))
    return Split(inside, outside, 1 - conditions.powers[1] * share / slope).unless(within, given)
