"""Solvers for positive definite systems."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxnear._jax.loop import Limits, Progress, iterate
from jaxnear._jax.numerics import binary_scale, divide, inner, norm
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


def conjugate_gradients(
    operator: Operator, b: Array, precondition: Operator, tol: Array | float, max_steps: Array | int
) -> tuple[Array, Array]:
    """Return x with ‖operator(x) − b‖ ≤ tol·‖b‖, and whether that was reached.

    `jax.scipy.sparse.linalg.cg` does not say whether it converged.
    """
    unit = binary_scale(b)
    b = b / unit
    size = norm(b)

    def advance(state: Any, steps: Array) -> tuple[Any, Progress]:
        x, residual, direction, previous = state
        descent = precondition(residual)
        energy = inner(residual, descent)
        direction = descent + divide(energy, previous) * direction
        image = operator(direction)
        curvature = inner(direction, image)
        length = jnp.where(curvature > 0, divide(energy, curvature), 0)
        residual = residual - length * image
        progress = Progress(steps + 1, norm(residual) / size, stalled=~(curvature > 0))
        return (x + length * direction, residual, direction, energy), progress

    zero = jnp.zeros_like(b)
    limits = Limits(jnp.asarray(tol, size.dtype), jnp.asarray(max_steps))
    state, progress = iterate(advance, (zero, b, zero, 0 * size), Progress(0, jnp.sign(size)), limits)
    return unit * state[0], progress.optimality <= tol
