"""Conjugate gradients for a quadratic that may be indefinite, within a trust region (Steihaug 1983)."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxnear._jax.loop import while_loop
from jaxnear._jax.numerics import divide, inner

Map = Callable[[Array], Array]


class Quadratic(NamedTuple):
    """A Hessian H and a preconditioner M⁻¹, on the subspace that `project` maps onto orthogonally.

    Steps are measured in M's norm, and gradients in that of M⁻¹.
    """

    hessian: Map
    precondition: Map
    project: Map

    def descent(self, residual: Array) -> Array:
        return self.project(self.precondition(residual))

    def length(self, gradient: Array) -> Array:
        return jnp.sqrt(jnp.abs(inner(gradient, self.descent(gradient))))


class TruncatedStep(NamedTuple):
    """The state of the iteration."""

    x: Array
    residual: Array
    direction: Array  # the last one that was followed
    x_dual: Array  # M x
    direction_dual: Array
    energy: Array  # ⟨r, M⁻¹ r⟩ for the residual r
    previous: Array  # the same for the previous residual
    is_cut: Array  # stopped at the trust region's boundary, or at a direction of curvature ≤ 0
    steps: Array

    @property
    def length(self) -> Array:
        return jnp.sqrt(jnp.abs(inner(self.x, self.x_dual)))


def truncated_cg(
    quadratic: Quadratic,
    rhs: Array,
    tol: Array | float,
    max_steps: Array | int,
    radius: Array | None = None,
    shift: Array | float | None = None,
) -> TruncatedStep:
    """Solve (H + shift·M) x = rhs until the residual has shrunk by `tol`, or the iteration `is_cut`.

    With a `radius`, a cut iteration ends on ‖x‖_M = radius. Without one, it returns the last iterate.
    """

    def advance(carry: tuple[TruncatedStep, Array]) -> tuple[TruncatedStep, Array]:
        (x, residual, direction, x_dual, dual, energy, previous, _, steps), descent = carry
        momentum = divide(energy, previous)
        direction, dual = descent + momentum * direction, residual + momentum * dual
        image = quadratic.hessian(direction)
        image = image if shift is None else image + shift * dual
        curvature = inner(direction, image)
        is_cut, length = ~(curvature > 0), divide(energy, curvature)
        if radius is None:
            length = jnp.where(is_cut, 0, length)
        else:
            along, room = inner(x, dual), jnp.maximum(radius**2 - inner(x, x_dual), 0)
            to_boundary = divide(room, along + jnp.sqrt(along**2 + jnp.abs(inner(direction, dual)) * room))
            is_cut |= length >= to_boundary
            length = jnp.where(is_cut, to_boundary, length)
        residual = quadratic.project(residual - length * image)
        descent = quadratic.descent(residual)
        x, x_dual, remaining = x + length * direction, x_dual + length * dual, inner(residual, descent)
        return TruncatedStep(
            x, residual, direction, x_dual, dual, remaining, energy, is_cut, steps + 1
        ), descent

    def unfinished(carry: tuple[TruncatedStep, Array]) -> Array:
        search = carry[0]
        return (search.energy > tol**2 * energy) & ~search.is_cut & (search.steps < max_steps)

    descent, zero = quadratic.descent(rhs), jnp.zeros_like(rhs)
    energy = inner(rhs, descent)
    first = TruncatedStep(zero, rhs, zero, zero, zero, energy, 0 * energy, jnp.asarray(False), jnp.int32(0))
    return while_loop(unfinished, advance, (first, descent))[0]
