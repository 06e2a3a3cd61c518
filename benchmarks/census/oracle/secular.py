"""Least squares in a ball about zero, by finding the ridge at which the minimiser meets the sphere."""

import numpy as np
from numpy.linalg import norm
from scipy.optimize import brentq

from benchmarks.census.oracle import active_set
from benchmarks.census.oracle.description import Region
from benchmarks.census.oracle.optimum import EPS, Optimum, column_sizes

# The search lowers the ridge by this factor until the minimiser leaves the ball.
BRACKET_FACTOR = 1e3
# The ridge is found to this relative accuracy, which bounds that of the norm.
RIDGE_TOLERANCE = 1e-13
# A ball that raises the residual by less than this part of ‖b‖ only chooses among equal minimisers.
IDLE_BALL = 1e-13


def minimise(M: np.ndarray, b: np.ndarray, region: Region) -> Optimum:
    """Minimise ‖M x − b‖ under the region's bounds and radius, where x holds every entry of X."""
    without_ball = latest = active_set.minimise(M, b, region)
    if without_ball.failure or norm(without_ball.x) <= region.radius:
        return without_ball
    zeros = np.zeros(M.shape[1])

    def excess(log_ridge: float) -> float:
        nonlocal latest
        stacked = np.r_[M, np.exp(log_ridge / 2) * np.eye(len(zeros))]
        latest = active_set.minimise(stacked, np.r_[b, zeros], region, latest.state)
        return norm(latest.x) / region.radius - 1

    # The norm is at most ‖Mᵀ b‖ / ridge, so the search starts inside the ball.
    high, stride = np.log(2 * norm(M.T @ b) / region.radius), np.log(BRACKET_FACTOR)
    while excess(high - stride) < 0:
        high -= stride
        if high < 2 * np.log(EPS * column_sizes(M).min()):
            return without_ball._replace(x=latest.x, unique=False)
    try:
        excess(brentq(excess, high - stride, high, xtol=RIDGE_TOLERANCE))
    except ValueError:
        return Optimum(latest.x, failure="rounding hides the ridge")
    if latest.failure:
        return latest
    x = latest.x * min(1, region.radius / norm(latest.x))
    if not without_ball.unique and norm(M @ (x - without_ball.x)) <= IDLE_BALL * norm(b):
        return without_ball._replace(x=x)

    def adjoint(h: np.ndarray, u: np.ndarray) -> np.ndarray:
        v, normal = latest.adjoint(h, np.r_[u, zeros]), latest.adjoint(x, np.r_[0 * u, zeros])
        return v - normal * (x @ v) / (x @ normal)

    return latest._replace(x=x, adjoint=adjoint, bias=abs(norm(latest.x) - region.radius), state=None)
