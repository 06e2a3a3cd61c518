"""U g(s) Vᴴ for any map g of the singular values or eigenvalues, with a derivative that is right at ties.

The derivative acts entrywise in the singular vectors, by divided differences of g (Ding, Sun, Sun and Toh
2018). No vector is differentiated for it. A second derivative does need that, and is NaN at a tie.
"""

from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxnear._jax.mesh import covary
from jaxnear._jax.node import Node, static
from jaxnear._jax.numerics import divide, epsilon, few_roundings, largest
from jaxnear._jax.rules import dense, directional, tangent_rule
from jaxnear._linalg import lapack
from jaxnear._linalg.norm_balls import BallMap
from jaxnear._linalg.products import adjoint, diagonal, hermitian_part, set_diagonal
from jaxnear._linalg.simplex import Slice
from jaxnear._linalg.svd import thin_svd

_TIED = 0.01  # two values count as equal if their rounding error exceeds this fraction of their gap


class ValueMap(Node):
    """A prox of a symmetric function of a vector. Its Jacobian is diagonal but for a term of rank one."""

    hermitian: ClassVar[bool] = False  # it maps the eigenvalues of the Hermitian part
    is_continuous: ClassVar[bool] = True  # as is the prox of a convex function, whose slopes are at most 1

    def __call__(self, s: Array) -> tuple[Array, Array]:
        """Return g(s), and that diagonal, which is the limit of the divided differences at a tie."""
        raise NotImplementedError


class Shrinkage(ValueMap):
    """The projection P(s) of the singular values onto a ball, or s − P(s) if `leftover`."""

    ball: BallMap
    leftover: bool = static(default=False)

    def __call__(self, s: Array) -> tuple[Array, Array]:
        inside, outside, slopes = self.ball.split(s)
        return (outside, 1 - slopes) if self.leftover else (inside, slopes)


class Clamp(ValueMap):
    """The projection of the eigenvalues onto an interval, with a given sum unless `trace` is `None`."""

    floor: Array
    ceiling: Array
    trace: Array | None

    hermitian = True

    def __call__(self, s: Array) -> tuple[Array, Array]:
        if self.trace is not None:
            values, free = Slice(self.trace, self.floor, self.ceiling).project(s)
            return values, free.astype(s.dtype)
        # A value within rounding of an end counts as free, which makes the derivative reproducible.
        slack = few_roundings(s) * largest(s)
        free = (s >= self.floor - slack) & (s <= self.ceiling + slack) & (self.floor < self.ceiling)
        return jnp.where(free, s, jnp.where(s < self.ceiling, self.floor, self.ceiling)), free.astype(s.dtype)


class Strongest(ValueMap):
    """Keep `rank` eigenvalues: the largest, which are then clamped, or without a clamp those of most size."""

    rank: int = static()
    clamp: Clamp | None

    hermitian = True
    is_continuous = False

    def __call__(self, s: Array) -> tuple[Array, Array]:
        if self.clamp is not None:
            values, slopes = self.clamp(s[-self.rank :])
            return jnp.pad(values, (len(s) - self.rank, 0)), jnp.pad(slopes, (len(s) - self.rank, 0))
        kept = jnp.argsort(jnp.argsort(-jnp.abs(s))) < self.rank
        return jnp.where(kept, s, 0), kept.astype(s.dtype)


class Decomposition(NamedTuple):
    """U diag(s) Vᴴ."""

    U: Array
    s: Array
    V: Array

    @classmethod
    def of(cls, Z: Array, g: ValueMap) -> "Decomposition":
        if not g.hermitian:
            return cls(*thin_svd(lax.stop_gradient(Z)))
        s, V = lapack.eigh(lax.stop_gradient(Z))
        return cls(V, s, V)

    def matrix(self, values: Array) -> Array:
        return (self.U * values) @ adjoint(self.V)

    def mapped(self, Z: Array, values: Array, g: ValueMap) -> Array:
        """Return U diag(values) Vᴴ. If values = s, return Z (or its Hermitian part), free of rounding."""
        return jnp.where(
            jnp.all(values == self.s), hermitian_part(Z) if g.hermitian else Z, self.matrix(values)
        )

    def derivative(self, g: ValueMap) -> Callable[[Array], Array]:
        U, s, V = self
        (values, slopes), jacobian = jax.linearize(g, s)

        def quotient(rise: Array, run: Array, slope: Array) -> Array:
            """Return rise / run, or the more accurate `slope` where rise = slope·run to rounding."""
            rounding = few_roundings(s) * (largest(values) + slope * largest(s))
            if g.is_continuous:
                measured = jnp.clip(divide(rise, run), 0, 1)
            else:  # g is discontinuous where equal values have different images
                measured = jnp.where(jnp.abs(run) > rounding / _TIED, divide(rise, run), jnp.nan)
            return jnp.where(jnp.abs(rise - slope * run) <= rounding, slope, measured)

        mean = (slopes[:, None] + slopes) / 2
        even = quotient(values[:, None] - values, s[:, None] - s, mean)
        odd = 0 if g.hermitian else quotient(values[:, None] + values, s[:, None] + s, mean)
        ratios = quotient(values, s, slopes)

        def apply(E: Array) -> Array:
            turned = E @ V
            core = adjoint(U) @ turned
            along = hermitian_part(core)
            change = set_diagonal(even * along, jacobian(covary(diagonal(core).real, s))[0]) + odd * (
                core - along
            )
            if len(U) > len(V):
                return (U @ (change - core * ratios) + turned * ratios) @ adjoint(V)
            if len(U) < len(V):
                return U @ (
                    (change - ratios[:, None] * core) @ adjoint(V) + ratios[:, None] * (adjoint(U) @ E)
                )
            return U @ change @ adjoint(V)

        return apply


def spectral_map(Z: Array, g: ValueMap) -> Array:
    factors, frozen = Decomposition.of(Z, g), lax.stop_gradient(g)
    values = frozen(factors.s)[0]
    value = factors.mapped(lax.stop_gradient(Z), values, frozen)
    return _mapped(*covary((value, Z, g, factors, jnp.all(values == factors.s))))


@tangent_rule
def _mapped(value: Array, context: Any, tangents: Any) -> Array:
    Z, g, factors, is_identity = context
    factors = _moving(factors, hermitian_part(Z) if g.hermitian else Z, is_identity, g)
    by_parameters = directional(lambda g: g(factors.s)[0], g, tangents[1])
    return factors.derivative(g)(dense(tangents[0], Z)) + factors.matrix(by_parameters)


@tangent_rule
def _moving(factors: Decomposition, context: Any, tangents: Any) -> Decomposition:
    """Differentiate the factors. If g(s) = s, the tangents of U and V are not needed, and are set to zero."""
    (U, s, V), (Z, is_identity, g) = factors, context
    E = dense(tangents[0], Z)

    def inverse(gap: Array) -> Array:
        is_clear = jnp.abs(gap) > epsilon(s) ** 0.5 * largest(s)
        return jnp.where(is_identity, 0, jnp.where(is_clear, divide(1, gap), jnp.nan))

    core = adjoint(U) @ E @ V
    along = hermitian_part(core)
    even = along * set_diagonal(inverse(s - s[:, None]), 0)
    if g.hermitian:
        return Decomposition(U @ even, diagonal(core).real, V @ even)
    sums = inverse(s + s[:, None])
    odd = (core - along) * (sums if jnp.iscomplexobj(Z) else set_diagonal(sums, 0))
    dU, dV = U @ (even + odd), V @ (even - odd)
    if len(U) > len(V):
        dU += (E @ V - U @ core) * inverse(s)
    if len(U) < len(V):
        dV += (adjoint(E) @ U - V @ adjoint(core)) * inverse(s)
    return Decomposition(dU, diagonal(core).real, dV)
