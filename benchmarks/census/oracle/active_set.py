"""Least squares with equations and bounds, by a primal active-set method that never forms MᵀM.

SciPy's `nnls` or `lsq_linear` gives the first active set where there are no equations.
"""

import contextlib
from typing import NamedTuple

import numpy as np
from numpy.linalg import norm
from scipy.optimize import lsq_linear, nnls

from benchmarks.census.oracle.description import Region
from benchmarks.census.oracle.optimum import EPS, RANK_CUTOFF, Optimum, column_sizes, eliminate, truncated_svd

# A variable seldom enters or leaves more than three times, so more pivots than this mean a cycle.
PIVOTS_PER_VARIABLE = 10
# The rounding in a computed multiplier, in units of its first-order bound.
MULTIPLIER_ROUNDING = 4 * EPS
# A step this small, relative to the terms that were summed to give it, is rounding and meets no bound.
NEGLIGIBLE_STEP = 1e-13


class Face(NamedTuple):
    """Directions along a face, the SVD of M on them, and the directions that free one held variable each."""

    tangent: np.ndarray
    U: np.ndarray
    s: np.ndarray
    Vt: np.ndarray
    exits: np.ndarray
    held: np.ndarray


def minimise(M: np.ndarray, b: np.ndarray, region: Region, state: tuple | None = None) -> Optimum:
    """Minimise ‖M x − b‖ under the region's equations and bounds."""
    sizes = column_sizes(M)
    M, lower, upper = M / sizes, region.lower * sizes, region.upper * sizes
    x, side = state or _start(M, b, region, sizes)
    # `side` is +1 for a variable held at its lower bound, −1 at its upper bound, and 0 if it is free.
    x, side = np.clip(x * sizes, lower, upper), side.copy()
    for _ in range(PIVOTS_PER_VARIABLE * len(x) + 1):
        x = np.where(side > 0, lower, np.where(side < 0, upper, x))
        face = _face(M, region.E, sizes, side)
        coefficients = face.Vt.T @ (face.U.T @ (b - M @ x) / face.s)
        step = face.tangent @ coefficients
        moves = abs(step) > NEGLIGIBLE_STEP * (abs(face.tangent) @ abs(coefficients))
        room = np.full(len(x), np.inf)
        room[moves] = (np.where(step > 0, upper, lower) - x)[moves] / step[moves]
        x = np.clip(x + room.min(initial=1) * step, lower, upper)
        if room.min(initial=1) < 1:
            side[room.argmin()] = -np.sign(step[room.argmin()])
            continue
        gains, rounding = _gains(M, b, x, face, side)
        if not (gains > rounding).any():
            break
        side[face.held[np.where(gains > rounding, gains, 0).argmax()]] = 0
    else:
        return Optimum(x / sizes, failure="the active set cycles")

    x = np.clip(x + face.tangent @ (face.Vt.T @ (face.U.T @ (b - M @ x) / face.s)), lower, upper)
    # Any other minimiser differs along the face, or through a bound whose multiplier is zero.
    loose = np.c_[face.tangent, face.exits[:, gains >= -rounding]]
    degenerate = loose.shape != face.tangent.shape
    rank = len(truncated_svd(M @ loose)[1] if degenerate else face.s)

    def adjoint(h: np.ndarray, u: np.ndarray) -> np.ndarray:
        image = face.Vt @ (face.tangent.T @ (h / sizes)) / face.s + face.U.T @ u
        return face.tangent @ (face.Vt.T @ (image / face.s)) / sizes

    return Optimum(x / sizes, rank == loose.shape[1], adjoint, state=(x / sizes, side), degenerate=degenerate)


def _start(M: np.ndarray, b: np.ndarray, region: Region, sizes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return a feasible point in the region's own units, and the bounds that hold it."""
    x, side = np.zeros(len(sizes)), np.zeros(len(sizes))
    if len(region.E):  # for sums of 1, the least solution is uniform, and so within the bounds
        return np.linalg.lstsq(region.E, region.f)[0], side
    lower, upper = region.lower * sizes, region.upper * sizes
    if (lower == 0).all() and np.isinf(upper).all():
        with contextlib.suppress(RuntimeError):
            x = nnls(M, b, maxiter=PIVOTS_PER_VARIABLE * len(x))[0]
        side = 1.0 * (x == 0)
    elif np.isfinite([lower, upper]).any():
        result = lsq_linear(M, b, (lower, upper), method="bvls")
        x, side = result.x, -result.active_mask
    return x / sizes, side


def _face(M: np.ndarray, E: np.ndarray, sizes: np.ndarray, side: np.ndarray) -> Face:
    variables, Z = eliminate(E, sizes, np.flatnonzero(side == 0))
    free = side[variables] == 0
    return Face(Z[:, free], *truncated_svd(M @ Z[:, free]), Z[:, ~free], variables[~free])


def _gains(
    M: np.ndarray, b: np.ndarray, x: np.ndarray, face: Face, side: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the part of the residual that freeing each held variable removes, and the rounding in it.

    Columns and residual are first made orthogonal to the face, or nearly parallel columns would hide a gain.
    """
    vectors = np.c_[M @ face.exits, b - M @ x]
    for _ in range(2):
        vectors = vectors - face.U @ (face.U.T @ vectors)
    columns, residual = vectors[:, :-1], vectors[:, -1]
    lengths = np.maximum(norm(columns, axis=0), RANK_CUTOFF)
    is_new = lengths > RANK_CUTOFF * face.s.max(initial=1)
    gains = is_new * side[face.held] * (residual @ columns) / lengths
    cancelled = abs(columns.T) @ (abs(b) + abs(M) @ abs(x))
    return gains, MULTIPLIER_ROUNDING * (cancelled + norm(residual)) / lengths
