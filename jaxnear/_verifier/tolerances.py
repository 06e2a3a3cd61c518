"""The errors that are let through.

The limits are two to five times stricter than what the manual calls wrong, since some of the measurements
are estimates. A method that can do better goes on until it meets the aims.
"""

import operator
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxnear._jax.numerics import ByPrecision

BACKWARD_ERROR = 12  # a change in A of this many ε is what a stable method leaves
TYPICAL_ERROR = 0.25  # in ε: the root mean square of one rounding


class Tolerances(NamedTuple):
    X: Array | float  # relative to X
    residual: Array | float  # above the least one, relative to it
    data: Array | float  # and further, relative to A
    membership: Array | float
    backward: Array | float  # the share of a stable method's change in A that excuses a larger error in X

    def loosened(self, tol: Array | None) -> "Tolerances":
        """Ask for no more than an iteration has reached at `tol`, on a problem with κ up to 1 / √tol."""
        if tol is None:
            return self
        powers = jnp.sqrt(tol), jnp.sqrt(tol), tol, tol, tol
        return Tolerances(*map(jnp.maximum, self, map(operator.mul, _PER_TOL, powers)))


_LIMITS = ByPrecision(Tolerances(2e-2, 5e-3, 8e-5, 3e-4, 0.6), Tolerances(3e-4, 5e-6, 5e-8, 3e-7, 0.6))
_AIMS = ByPrecision(Tolerances(3e-3, 1e-3, 2e-6, 3e-4, 0.1), Tolerances(1e-6, 1e-7, 1e-8, 3e-7, 0.1))
_PER_TOL = Tolerances(1, 0.1, 5, 30, 0)  # so that float32's default `tol` asks for about the limits
_DERIVATIVE_LIMIT = ByPrecision(3e-2, 2e-3)


def limits_and_aims(like: Array, tol: Array | None = None) -> tuple[Tolerances, Tolerances]:
    return _LIMITS.of(like.dtype).loosened(tol), _AIMS.of(like.dtype).loosened(tol)


def derivative_limit(like: Array) -> float:
    return _DERIVATIVE_LIMIT.of(like.dtype)
