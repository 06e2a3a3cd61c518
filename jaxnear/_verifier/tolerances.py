"""The errors that are let through.

The limits are up to three times stricter than what the manual calls wrong, since some of the measurements
are estimates. A method that can do better goes on until it meets the aims.
"""

import operator
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxnear._jax.numerics import ByPrecision

DEFAULT_TOLERANCE = ByPrecision(1e-5, 1e-9)  # about a hundred ε, and more digits than data have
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


# The manual calls wrong 5% or 0.1% in X, 1% or 1e-5 in the residual, and 1e-3 or 1e-6 outside a set.
_LIMITS = ByPrecision(
    single=Tolerances(X=2e-2, residual=5e-3, data=8e-5, membership=3e-4, backward=0.6),
    double=Tolerances(X=3e-4, residual=5e-6, data=5e-8, membership=3e-7, backward=0.6),
)
# What the default `tol` reaches with room to spare on well-conditioned data.
_AIMS = ByPrecision(
    single=Tolerances(X=3e-3, residual=1e-3, data=2e-6, membership=3e-4, backward=0.1),
    double=Tolerances(X=1e-6, residual=1e-7, data=1e-8, membership=3e-7, backward=0.1),
)
# Multiples of √tol, √tol, tol and tol, so that float32's default `tol` asks for no more than its limits.
_PER_TOL = Tolerances(X=1, residual=0.1, data=5, membership=30, backward=0)
_DERIVATIVE_LIMIT = ByPrecision(3e-2, 2e-3)


def limits_and_aims(like: Array, tol: Array | None = None) -> tuple[Tolerances, Tolerances]:
    return _LIMITS.of(like.dtype).loosened(tol), _AIMS.of(like.dtype).loosened(tol)


def derivative_limit(like: Array) -> float:
    return _DERIVATIVE_LIMIT.of(like.dtype)
