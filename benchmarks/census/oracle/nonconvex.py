"""Closed forms for the sets that are not convex, with a B alone, and their finite differences."""

import numpy as np
from numpy.linalg import norm

from benchmarks.census.oracle.optimum import RANK_CUTOFF, column_sizes
from benchmarks.census.problem import Problem

NAMES = ("Rank", "Eigenvalue", "Orthogonal", "Rotation")
# Relative steps on both sides of the best one for central differences on ill-conditioned data.
DIFFERENCE_STEPS = (1e-6, 1e-7)
# The two differences must agree to a thirtieth of the strictest limit on a gradient.
DIFFERENCE_AGREEMENT = 3e-4


def minimiser(problem: Problem, A: np.ndarray, B: np.ndarray) -> tuple[np.ndarray, ...]:
    """Return X, whether it is unique, and the relative gap between kept and dropped singular values.

    A and B may be stacks of matrices near the problem's own.
    """
    (s,) = problem.sets
    if s.name == "Orthogonal":
        U, values, Vt = np.linalg.svd(B.mT @ A)
        return U @ Vt, values[..., -1] > RANK_CUTOFF * values[..., 0], np.array(np.inf)
    if s.name == "Rotation":
        # Kabsch's rule: if the nearest orthogonal matrix reflects, reverse its weakest direction.
        U, values, Vt = np.linalg.svd(B.mT @ A)
        sign = np.sign(np.linalg.det(U @ Vt))
        U[..., -1] *= sign[..., None]
        gap = (values[..., -2] + sign * values[..., -1]) / values[..., 0]
        return U @ Vt, gap > RANK_CUTOFF, gap
    p, sizes = problem.shape[0], column_sizes(problem.left)
    rank = s.options["r"] if s.name == "Rank" else p - 1
    shift = s.numbers.get("value", 0.0) * np.eye(*problem.shape)
    # Eckart and Young's truncation, in an orthonormal basis of the range of B.
    Q, gains, Pt = np.linalg.svd(B / sizes, full_matrices=False)
    seen = (gains > RANK_CUTOFF * gains[..., :1])[..., None]
    U, values, Vt = np.linalg.svd(seen * (Q.mT @ (A - B @ shift)), full_matrices=False)
    truncated = U[..., :rank] * values[..., None, :rank] @ Vt[..., :rank, :]
    X = shift + Pt.mT @ (seen * truncated / np.where(seen, gains[..., None], 1)) / sizes[:, None]
    gap = (values[..., rank - 1] - values[..., rank]) / values[..., 0]
    return X, seen.all((-2, -1)) & (gap > RANK_CUTOFF), gap


def gradients(problem: Problem, H: np.ndarray, names: tuple[str, ...]) -> dict[str, np.ndarray]:
    """Return those gradients of ⟨H, X⟩ in the named arguments on which two step sizes agree."""
    # Steps that dwarf the gap see a kink that looks the same at every scale, and would agree on it.
    if minimiser(problem, problem.A, problem.B)[2] < max(DIFFERENCE_STEPS):
        return {}
    found = {}
    for name in names:
        coarse, fine = (_differences(problem, H, name, step) for step in DIFFERENCE_STEPS)
        if norm(coarse - fine) <= DIFFERENCE_AGREEMENT * norm(coarse):
            found[name] = coarse
    return found


def _differences(problem: Problem, H: np.ndarray, name: str, step: float) -> np.ndarray:
    arrays = problem.arrays
    array = arrays[name]
    steps = step * column_sizes(array)
    changes = np.eye(array.size).reshape(-1, *array.shape) * steps
    ahead, behind = (minimiser(problem, **arrays | {name: array + sign * changes})[0] for sign in (1, -1))
    return (H * (ahead - behind)).sum((1, 2)).reshape(array.shape) / (2 * steps)
