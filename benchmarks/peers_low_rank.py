"""The usual solvers for problems of low rank, each with derivatives written by hand in NumPy."""

from collections.abc import Callable

import numpy as np
import pymanopt
import scipy.linalg
import scipy.sparse.linalg

MOST_STEPS = 2000


def _minimise(manifold, cost, gradient, hessian, first, tolerance: float):
    wrap = pymanopt.function.numpy(manifold)
    problem = pymanopt.Problem(
        manifold, wrap(cost), euclidean_gradient=wrap(gradient), euclidean_hessian=wrap(hessian)
    )
    solver = pymanopt.optimizers.TrustRegions(min_gradient_norm=tolerance, verbosity=0)
    return solver.run(problem, initial_point=first).point


def pymanopt_correlation(A: np.ndarray, rank: int, tolerance: float) -> np.ndarray:
    """Start from the leading eigenvectors. No step forms an n×n matrix."""
    values, V = scipy.linalg.eigh(A, subset_by_index=(len(A) - rank, len(A) - 1))
    first = (V * np.sqrt(values)).T
    first /= np.linalg.norm(first, axis=0)
    constant = np.sum(A**2)
    Y = _minimise(
        pymanopt.manifolds.Oblique(rank, len(A)),
        lambda Y: (np.sum((Y @ Y.T) ** 2) - 2 * np.sum((Y @ A) * Y) + constant) / 2,
        lambda Y: 2 * (Y @ Y.T @ Y - Y @ A),
        lambda Y, E: 2 * ((E @ Y.T + Y @ E.T) @ Y + Y @ Y.T @ E - E @ A),
        first,
        tolerance,
    )
    return Y.T @ Y


def _spectral_factors(A: np.ndarray, seen: np.ndarray, rank: int) -> tuple[np.ndarray, np.ndarray]:
    U, s, Vh = scipy.sparse.linalg.svds(seen * A / seen.mean(), rank, tol=1e-2, random_state=0)
    return U * np.sqrt(s), Vh.T * np.sqrt(s)


def pymanopt_completion(A: np.ndarray, seen: np.ndarray, rank: int, tolerance: float) -> np.ndarray:
    """On the two factors, since its manifold of fixed rank takes no Hessian."""
    m = len(A)

    def misfit(F: np.ndarray) -> np.ndarray:
        return seen * (F[:m] @ F[m:].T - A)

    def times(R: np.ndarray, F: np.ndarray) -> np.ndarray:
        return np.r_[R @ F[m:], R.T @ F[:m]]

    F = _minimise(
        pymanopt.manifolds.Euclidean(sum(A.shape), rank),
        lambda F: np.sum(misfit(F) ** 2) / 2,
        lambda F: times(misfit(F), F),
        lambda F, E: times(seen * (np.c_[E[:m], F[:m]] @ np.c_[F[m:], E[m:]].T), F) + times(misfit(F), E),
        np.concatenate(_spectral_factors(A, seen, rank)),
        tolerance,
    )
    return F[:m] @ F[m:].T


def alternating_least_squares(A: np.ndarray, seen: np.ndarray, rank: int, tolerance: float) -> np.ndarray:
    """Each half of a sweep is two products and one batch of small solves."""

    def rows(A: np.ndarray, seen: np.ndarray, V: np.ndarray) -> np.ndarray:
        grams = seen @ (V[:, :, None] * V[:, None, :]).reshape(len(V), -1)
        return np.linalg.solve(grams.reshape(-1, rank, rank), (A @ V)[..., None])[..., 0]

    A = seen * A
    U, V = _spectral_factors(A, seen, rank)
    for _ in range(MOST_STEPS):
        last, U = U, rows(A, seen, V)
        V = rows(A.T, seen.T, U)
        if np.linalg.norm(U - last) <= tolerance * np.linalg.norm(U):
            break
    return U @ V.T


def cadzow(A: np.ndarray, rank: int, tolerance: float) -> np.ndarray:
    """Alternate between the nearest matrix of that rank and the nearest Hankel one."""
    index = np.add.outer(*map(np.arange, A.shape))
    sizes, X = np.bincount(index.ravel()), A
    for _ in range(MOST_STEPS):
        U, s, Vh = np.linalg.svd(X, full_matrices=False)
        if s[rank] <= tolerance * s[0]:
            break
        X = (np.bincount(index.ravel(), ((U[:, :rank] * s[:rank]) @ Vh[:rank]).ravel()) / sizes)[index]
    return X


def at_tolerances(
    solve: Callable[[float], np.ndarray], *tolerances: float
) -> dict[str, Callable[[], np.ndarray]]:
    return {f"{tolerance:g}": lambda tolerance=tolerance: solve(tolerance) for tolerance in tolerances}
