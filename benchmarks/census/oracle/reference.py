"""The oracle's answer to a problem, with measures of how far it and its gradients can be trusted."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from numpy.linalg import norm
from numpy.random import Generator

from benchmarks.census.oracle import active_set, interior_point, nonconvex, secular
from benchmarks.census.oracle.description import Region, flatten, least_squares, region, unflatten
from benchmarks.census.oracle.optimum import EPS, Optimum
from benchmarks.census.problem import Problem, rounded

# "A few ε": each entry changes by a relative amount that is uniform within this many ε.
FEW = 4
# The movement of the optimum is the larger of two samples, since one can be small by chance.
SAMPLES = 2
# A point counts as differentiable if no kink lies within this relative change of A. A solver that works to
# its default tolerance cannot tell on which side of a nearer kink it is.
KINK_DISTANCE = {"float32": 1e-5, "float64": 1e-9}
# The interior-point method's relative duality gap. Much lower, rounding would move the free directions.
GAP = 1e-12
# The twin stops at another gap, which exposes whatever the barrier has decided in place of the data.
TWIN_GAP = 4 * GAP

Gradients = dict[str, np.ndarray]


class Reference(NamedTuple):
    """The oracle's answer.

    `failure` says why X is not known to be a minimiser, and `twin` is the answer after perturbing the data
    by a few ε of float64. `uncertainty` is the oracle's own error in X, and `movement` how far X moves when
    the data are perturbed by a few ε of the problem's dtype.

    `gradients` are those of Re⟨H, X⟩ + Re⟨G, B X C⟩, where the B and C that are written out stay constant.
    G is zero if X is unique, and H is zero otherwise. `gradient_movements` are how far they move under the
    same perturbations, and under those that look for a kink.
    """

    X: np.ndarray
    failure: str | None
    unique: bool
    twin: np.ndarray
    uncertainty: float
    movement: float
    H: np.ndarray
    G: np.ndarray
    gradients: Gradients
    gradient_movements: dict[str, float]


class Solved(NamedTuple):
    X: np.ndarray
    optimum: Optimum
    gradients: Callable[[np.ndarray, np.ndarray, tuple[str, ...]], Gradients]


def reference(problem: Problem, rng: Generator) -> Reference:
    described = None if problem.sets[0].name in nonconvex.NAMES else region(problem)
    X, optimum, differentiate = _solve(problem, described, None)
    H, G = draw_functional(rng, problem, optimum.unique)
    if optimum.failure:
        return Reference(X, optimum.failure, False, X, np.inf, np.inf, H, G, {}, {})

    def nearby(size: float, keep_rank: bool, gap: float = GAP) -> Solved:
        return _solve(perturbed(rng, problem, size, keep_rank), described, optimum.state, gap)

    twin = nearby(FEW * EPS, keep_rank=True, gap=TWIN_GAP)
    # A zero column of B can put a kink in B that no change of A, and no relative change of B, reveals.
    smooth_in_B = problem.B is not None and optimum.unique and not optimum.degenerate
    gradients = differentiate(H, G, ("A", "B") if smooth_in_B else ("A",))
    samples = SAMPLES if optimum.unique or gradients else 0
    others = [nearby(FEW * np.finfo(problem.dtype).eps, not optimum.unique) for _ in range(samples)]
    movement = max((norm(other.X - X) for other in others), default=np.inf)
    if gradients:
        # A zero that is fitted exactly sits on a kink of every cone, which no relative change would reveal.
        is_zero = ~problem.observed.any(axis=0) | ((problem.A == 0) & (problem.B is not None))
        sizes = np.where(is_zero, abs(problem.observed).max(), problem.A)
        change = KINK_DISTANCE[problem.dtype] * rng.normal(size=problem.A.shape) * sizes
        others += [
            _solve(replace(problem, A=problem.A + c), described, optimum.state) for c in (change, -change)
        ]
    moved = [other.gradients(H, G, tuple(gradients)) for other in (twin, *others)]
    movements = {name: max(norm(m.get(name, np.inf) - g) for m in moved) for name, g in gradients.items()}
    uncertainty = optimum.bias + norm(twin.X - X)
    return Reference(X, None, optimum.unique, twin.X, uncertainty, movement, H, G, gradients, movements)


def _solve(problem: Problem, described: Region | None, state: Any, gap: float = GAP) -> Solved:
    if described is not None:
        return _solve_convex(problem, described, state, gap)
    X, unique, _ = nonconvex.minimiser(problem, problem.A, problem.B)
    return Solved(
        X,
        Optimum(X.ravel(), bool(unique)),
        lambda H, G, names: nonconvex.gradients(problem, H + problem.B.T @ G, names),
    )


def _solve_convex(problem: Problem, described: Region, state: Any, gap: float) -> Solved:
    M, b = least_squares(problem)
    M, b = M @ described.basis, b - M @ described.origin
    if described.floor is not None:
        optimum = interior_point.minimise(M, b, described, gap)
    elif described.radius is not None:
        optimum = secular.minimise(M, b, described)
    else:
        optimum = active_set.minimise(M, b, described, state)
    X = unflatten(described.origin + described.basis @ optimum.x, problem.shape)

    def gradients(H: np.ndarray, G: np.ndarray, names: tuple[str, ...]) -> Gradients:
        if optimum.adjoint is None:
            return {}
        B, C, W = problem.left, problem.right, problem.W
        u = flatten(G / np.where(W > 0, W, 1))
        v = optimum.adjoint(described.basis.T @ flatten(H), np.pad(u, (0, len(b) - len(u))))
        V = unflatten(described.basis @ v, problem.shape)
        # Differentiate the stationarity of the Lagrangian, and pair the result with V.
        in_A = W**2 * (B @ V @ C)
        in_B = (W**2 * (problem.observed - B @ X @ C)) @ (V @ C).conj().T - in_A @ (X @ C).conj().T
        return {name: {"A": in_A, "B": in_B}[name] for name in names}

    return Solved(X, optimum, gradients)


def draw_functional(rng: Generator, problem: Problem, unique: bool) -> tuple[np.ndarray, np.ndarray]:
    """Draw H and G. The fit is unique only where it is observed, so G is zero elsewhere."""

    def draw(shape: tuple[int, ...]) -> np.ndarray:
        imaginary = 1j * rng.normal(size=shape) if np.iscomplexobj(problem.A) else 0
        return rounded(rng.normal(size=shape) + imaginary, problem.dtype)

    return draw(problem.shape) * unique, draw(problem.A.shape) * (problem.W > 0) * (not unique)


def perturbed(rng: Generator, problem: Problem, size: float, keep_rank: bool) -> Problem:
    """Perturb A, B and C entry by entry.

    With `keep_rank`, equal entries in a row of B or a column of C stay equal, so that duplicates and
    dummies stay dependent.
    """

    def shaken(M: np.ndarray, tied: bool) -> np.ndarray:
        noise = rng.uniform(-size, size, M.shape)
        if tied:
            noise = np.take_along_axis(noise, (M[:, :, None] == M[:, None, :]).argmax(2), 1)
        return M + M * noise

    B = None if problem.B is None else shaken(problem.B, keep_rank)
    C = None if problem.C is None else shaken(problem.C.T, keep_rank).T
    return replace(problem, A=shaken(problem.A, False), B=B, C=C)
