"""Solvers for positive definite systems."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxnear._jax.loop import while_loop
from jaxnear._jax.numerics import binary_scale, divide, inner
from jaxnear._linalg import lapack

Operator = Callable[[Array], Array]

_TINY_SYSTEM = 4  # unknowns. In a batch of these, the calls to LAPACK cost more than the arithmetic
_SPARE_STEPS, _STEPS_PER_UNKNOWN = 100, 10  # rounding delays conjugate gradients by a small factor


def cholesky_solve(M: Array, b: Array) -> Array:
    """Solve M x = b for one vector."""
    if len(b) > _TINY_SYSTEM:
        return lapack.solve_factored(lapack.cholesky(M), b)
    rows = list(jnp.concatenate([M, b[:, None]], axis=1))
    for k in range(len(b)):
        pivot = rows[k] / rows[k][k]
        rows = [pivot if i == k else row - row[k] * pivot for i, row in enumerate(rows)]
    return jnp.stack([row[-1] for row in rows])


def generous_steps(unknowns: int) -> int:
    """Return a limit far above the number of steps that conjugate gradients needs without rounding."""
    return _SPARE_STEPS + _STEPS_PER_UNKNOWN * unknowns


class _Search(NamedTuple):
    x: Array
    residual: Array
    direction: Array
    energy: Array  # ⟨r, M⁻¹ r⟩ for the residual r that the direction came from
    first: Array  # the error at the start
    error: Array
    active: Array
    steps: Array


def conjugate_gradients(
    operator: Operator,
    b: Array,
    precondition: Operator,
    tol: Array | float,
    max_steps: Array | int,
    inner: Callable[[Array, Array], Array] = inner,
    by_energy: bool = False,
) -> tuple[Array, Array]:
    """Return x with ‖operator(x) − b‖ ≤ tol·‖b‖, and whether that was reached.

    `inner` may give a product for each of several independent systems, which then have their own steps.
    With `by_energy`, a residual r is measured by ⟨r, precondition(r)⟩. `jax.scipy.sparse.linalg.cg` has
    neither, and does not say whether it converged.
    """
    unit = binary_scale(b)
    b = b / unit

    def advance(state: _Search) -> _Search:
        descent = precondition(state.residual)
        energy = inner(state.residual, descent)
        direction = descent + jnp.where(state.active, divide(energy, state.energy), 0) * state.direction
        image = operator(direction)
        curvature = inner(direction, image)
        active = state.active & (curvature > 0)
        length = jnp.where(active, divide(energy, curvature), 0)
        residual = state.residual - length * image
        # The energy of the new residual is known one step later, which saves compiling `precondition` twice.
        error = energy if by_energy else inner(residual, residual)
        first = jnp.where(state.steps == 0, energy, state.first) if by_energy else state.first
        active &= error > tol**2 * first
        return _Search(
            state.x + length * direction, residual, direction, energy, first, error, active, state.steps + 1
        )

    zero, size = jnp.zeros_like(b), inner(b, b)
    state = _Search(zero, b, zero, 0 * size, size, size, size > 0, jnp.zeros((), jnp.int32))
    state = while_loop(lambda state: jnp.any(state.active) & (state.steps < max_steps), advance, state)
    return unit * state.x, jnp.all(state.error <= tol**2 * state.first)
