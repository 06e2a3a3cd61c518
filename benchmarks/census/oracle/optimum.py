"""What each of the oracle's methods returns, and the linear algebra that they share."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg

EPS = np.finfo(float).eps
# Among columns of unit length, exact dependencies show as singular values of a few ε.
RANK_CUTOFF = 50 * EPS


class Optimum(NamedTuple):
    """A minimiser x of ‖M x − b‖ over a set.

    `adjoint(h, u)` returns the v for which M v is the gradient in b of h·x + u·M x, and is None at a known
    kink. `unique` is True only where uniqueness is proved. `bias` estimates the method's own error in x, and
    `state` lets a nearby problem start from this one. `degenerate` says that a bound holds with a zero
    multiplier.
    """

    x: np.ndarray
    unique: bool = False
    adjoint: Callable[[np.ndarray, np.ndarray], np.ndarray] | None = None
    failure: str | None = None
    bias: float = 0.0
    state: Any = None
    degenerate: bool = False


def column_sizes(M: np.ndarray) -> np.ndarray:
    """Return the norms of the columns, with the least of the others in place of a zero."""
    sizes = np.linalg.norm(M, axis=0)
    return np.where(sizes > 0, sizes, sizes[sizes > 0].min() if sizes.any() else 1)


def truncated_svd(G: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the SVD without its null part, for columns of about unit length before any cancellation."""
    U, s, Vt = np.linalg.svd(G, full_matrices=False)
    kept = s > RANK_CUTOFF * s.max(initial=1)
    return U[:, kept], s[kept], Vt[kept]


def eliminate(E: np.ndarray, sizes: np.ndarray, candidates: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Solve independent equations E x = 0 for some of the candidate variables.

    Return the other variables, and for each a unit vector in the coordinates sizes·x that moves it and
    keeps the equations. Sums are solved before scaling, where the arithmetic is exact and zeros stay zeros.
    """
    count, size = E.shape
    if not count:
        return np.arange(size), np.eye(size)
    basic = candidates[scipy.linalg.qr((E / sizes)[:, candidates], mode="r", pivoting=True)[1][:count]]
    others = np.setdiff1d(np.arange(size), basic)
    Z = np.eye(size)[:, others]
    Z[basic] = -np.linalg.solve(E[:, basic], E[:, others])
    Z *= sizes[:, None]
    return others, Z / np.linalg.norm(Z, axis=0)
