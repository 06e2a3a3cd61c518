"""Peers for many columns that share one B. Each call returns X with a row for each column of A."""

import functools
import os
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.optimize
import spams

from benchmarks import peers_moreau
from benchmarks.contest import Formulations, Sample

Fit = Callable[[np.ndarray, np.ndarray], np.ndarray]

# SciPy's limits on pivots can be too low for an ill-conditioned B.
MOST_PIVOTS = 1000
BVLS_COLUMNS = 50  # `lsq_linear` takes milliseconds for each
# SPAMS adds about 1e-10 to the diagonal of BᵀB. Columns of this length make that negligible.
SPAMS_LENGTH = 1024


class Columns(NamedTuple):
    """Fit each column of A by B x with x ≥ 0. At most one of the further conditions is given."""

    A: np.ndarray
    B: np.ndarray
    upper: float | None = None
    sums_to_one: bool = False
    observed: np.ndarray | None = None


def nnls_column(problem: Columns, B: np.ndarray, a: np.ndarray) -> np.ndarray:
    """Fit one column, without any upper bound."""
    if not problem.sums_to_one:
        return scipy.optimize.nnls(B, a, maxiter=MOST_PIVOTS)[0]
    # On the simplex B x − a = (B − a 1ᵀ) x, which is homogeneous. So a row that draws the sum towards 1
    # changes only the length of the minimiser, and needs no large weight.
    M, last = np.ones((len(B) + 1, B.shape[1])), np.zeros(len(B) + 1)
    M[:-1], last[-1] = B - a[:, None], 1
    x = scipy.optimize.nnls(M, last, maxiter=MOST_PIVOTS)[0]
    return x / x.sum()


def _loops(problem: Columns, loop: Callable[[Fit, np.ndarray], np.ndarray]) -> Formulations:
    columns = np.ascontiguousarray(problem.A.T)
    if problem.upper is None:
        return {"": functools.partial(loop, functools.partial(nnls_column, problem), columns)}

    def bvls(B: np.ndarray, a: np.ndarray) -> np.ndarray:
        return scipy.optimize.lsq_linear(B, a, (0, problem.upper), "bvls", max_iter=MOST_PIVOTS).x

    first = columns[:BVLS_COLUMNS]
    return {"": Sample(lambda: loop(bvls, first), len(first) / len(columns))}


def scipy_loop(problem: Columns) -> Formulations:
    def loop(fit: Fit, columns: np.ndarray) -> np.ndarray:
        if problem.observed is None:
            return np.array([fit(problem.B, a) for a in columns])
        return np.array(
            [fit(problem.B[seen], a[seen]) for a, seen in zip(columns, problem.observed.T, strict=True)]
        )

    return _loops(problem, loop)


def scipy_loop_after_qr(problem: Columns) -> Formulations:
    """One QR makes B square for all of the columns, unless entries are missing."""

    def loop(fit: Fit, columns: np.ndarray) -> np.ndarray:
        Q, R = np.linalg.qr(problem.B)
        return np.array([fit(R, a) for a in columns @ Q])

    return _loops(problem, loop) if problem.observed is None else {}


def spams_calls(problem: Columns) -> Formulations:
    """`decompSimplex` for sums of 1, and otherwise LARS with no penalty. SPAMS has no upper bounds."""
    if problem.upper is not None:
        return {}
    scale = SPAMS_LENGTH / np.linalg.norm(problem.B, axis=0).mean()
    A, B = np.asfortranarray(scale * problem.A), np.asfortranarray(scale * problem.B)
    mask = None if problem.observed is None else np.asfortranarray(problem.observed)

    def run(threads: int) -> np.ndarray:
        if problem.sums_to_one:
            X = spams.decompSimplex(A, B, computeXtX=True, numThreads=threads)
        elif mask is None:
            X = spams.lasso(A, D=B, lambda1=0.0, pos=True, numThreads=threads)
        else:
            X = spams.lassoMask(A, B, mask, lambda1=0.0, pos=True, numThreads=threads)
        return X.toarray().T

    return {"1 thread": lambda: run(1), "all threads": lambda: run(os.cpu_count())}


def moreau_calls(problem: Columns) -> Formulations:
    size, scale = problem.B.shape[1], 1 / np.linalg.norm(problem.B, axis=0).mean()
    B, columns = scale * problem.B, scale * problem.A.T
    if problem.observed is not None:
        B = problem.observed.T[:, :, None] * B
    Q, R = np.linalg.qr(B)
    domain = peers_moreau.Domain(size, np.ones((1, size)) if problem.sums_to_one else None, problem.upper)
    gram = peers_moreau.quadratic(B.mT @ B, -(columns[:, None] @ B)[:, 0], domain, tolerances=[1e-10])
    return gram | peers_moreau.with_residual(R, (columns[:, None] @ Q)[:, 0], domain)


PEERS: dict[str, Callable[[Columns], Formulations]] = {
    "a loop of SciPy": scipy_loop,
    "the loop after a QR": scipy_loop_after_qr,
    "SPAMS": spams_calls,
    "Moreau": moreau_calls,
}
