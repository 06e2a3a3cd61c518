"""A nonnegative factorisation of scikit-learn's digits by alternating fits, beside SciPy's `nnls`."""

from collections.abc import Callable

import numpy as np
import scipy.optimize
from sklearn.datasets import load_digits

import jaxnear as jn
from benchmarks.peers_columns import MOST_PIVOTS
from benchmarks.timing import Options, Table, once, require, seconds, times

SWEEPS = 5
Fit = Callable[[np.ndarray, np.ndarray], np.ndarray]


def by_jaxnear(A: np.ndarray, B: np.ndarray) -> np.ndarray:
    return np.asarray(jn.nearest(A, jn.Nonnegative(), B=B))


def by_scipy(A: np.ndarray, B: np.ndarray) -> np.ndarray:
    Q, R = np.linalg.qr(B)
    return np.array([scipy.optimize.nnls(R, a, maxiter=MOST_PIVOTS)[0] for a in A.T @ Q]).T


def _fits(A: np.ndarray, rank: int) -> list[tuple[np.ndarray, np.ndarray]]:
    """Return the A and B of each fit that SciPy makes, so that both solvers get the same work."""
    W, fits = np.random.default_rng(0).random((len(A), rank)), []
    for _ in range(SWEEPS):
        fits.append((A, W))
        fits.append((np.ascontiguousarray(A.T), np.ascontiguousarray(by_scipy(*fits[-1]).T)))
        W = np.ascontiguousarray(by_scipy(*fits[-1]).T)
    return fits


def _row(A: np.ndarray, rank: int) -> list[object]:
    fits = _fits(A, rank)
    for fit in fits:
        by_jaxnear(*fit)
    (ours, found), (theirs, wanted) = (
        min((once(lambda f=f: [f(*fit) for fit in fits]) for _ in range(3)), key=lambda run: run[0])
        for f in (by_jaxnear, by_scipy)
    )
    for (target, B), *answers in zip(fits, found, wanted, strict=True):
        mine, least = (np.linalg.norm(target - B @ X, axis=0) for X in answers)
        allowed = least * (1 + 1e-5) + 1e-7 * np.linalg.norm(target, axis=0)
        require((mine <= allowed).all() and answers[0].min() >= 0, f"a fit of the digits at rank {rank}")
    return [rank, seconds(ours), times(theirs / ours), seconds(theirs)]


def alternating(options: Options) -> Table:
    A = load_digits().data[: 200 if options.quick else None]
    note = (
        f"The first {2 * SWEEPS} fits of a nonnegative factorisation of scikit-learn's {len(A):,}×64 "
        "digits, from a random start, in float64. Each side has the best of three runs. Every column's "
        "residual is checked against SciPy's."
    )
    rows = [_row(A, rank) for rank in options.some((16, 32, 48, 64))]
    return Table("Alternating fits", note, ["rank", "jaxnear", "ratio", "`nnls` after a QR"], rows)
