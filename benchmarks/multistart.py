"""Small problems on sets that are not convex, and their minima by SciPy's Levenberg-Marquardt method.

It shares no code with jaxnear. The data are real, and exact in float32.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
import scipy.optimize
from numpy.random import Generator

import jaxnear as jn
from benchmarks.census.families import FAMILIES

Chart = tuple[np.ndarray, Callable[[np.ndarray], np.ndarray]]  # parameters near a matrix, and their matrix

MOST_EVALUATIONS = 150  # for each parameter
SIDES = ("gaussian", "blur", "decay", "parallel", "units", "lagged")


def factors(X: np.ndarray, rank: int) -> Chart:
    U, s, Vh = np.linalg.svd(X, full_matrices=False)
    first = np.r_[U[:, :rank], Vh[:rank].T] * np.sqrt(s[:rank])
    return first.ravel(), lambda x: x.reshape(-1, rank)[: len(X)] @ x.reshape(-1, rank)[len(X) :].T


def gram(X: np.ndarray, rank: int, axis: Any = ()) -> Chart:
    """The factor has length 1 along `axis`, unless that is empty."""

    def matrix(x: np.ndarray) -> np.ndarray:
        U = x.reshape(-1, rank)
        U = U if axis == () else U / np.linalg.norm(U, axis=axis, keepdims=True)
        return U @ U.T

    values, V = np.linalg.eigh(X + X.T)
    return (V * np.sqrt(np.abs(values) / 2))[:, -rank:].ravel(), matrix


def orthogonal(X: np.ndarray, proper: bool = False) -> Chart:
    U, _, Vh = np.linalg.svd(X)
    p, q = X.shape
    if proper:
        U[:, -1] *= np.linalg.det(U @ Vh)

    def matrix(x: np.ndarray) -> np.ndarray:
        K = np.zeros((p, p))
        K[np.triu_indices(p, 1)] = x
        return U @ np.linalg.solve(np.eye(p) + K - K.T, np.eye(p) - K + K.T)[:, :q] @ Vh

    return np.zeros(p * (p - 1) // 2), matrix


def recurrence(X: np.ndarray, rank: int, A: np.ndarray, weights: np.ndarray) -> Chart:
    """The parameters are the coefficients of a recurrence, and the matrix is the best that obeys it."""
    index = np.add.outer(*map(np.arange, X.shape))
    totals = np.bincount(index.ravel(), weights.ravel() ** 2)
    target = np.bincount(index.ravel(), (weights**2 * A).ravel()) / np.maximum(totals, 1e-300)
    h, roots = np.r_[X[0], X[1:, -1]], np.sqrt(totals)

    def matrix(x: np.ndarray) -> np.ndarray:
        equations = scipy.linalg.convolution_matrix(x[::-1], len(h), "valid")
        Z = np.linalg.qr(equations.T, mode="complete")[0][:, -rank:]
        return (Z @ np.linalg.lstsq(roots[:, None] * Z, roots * target)[0])[index]

    return np.linalg.svd(np.lib.stride_tricks.sliding_window_view(h, rank + 1))[2][-1], matrix


class Case(NamedTuple):
    constraint: jn.Constraint
    arguments: dict[str, Any]  # of `solve`
    chart: Callable[[np.ndarray], Chart]
    shape: tuple[int, int]

    def misfit(self, X: np.ndarray) -> np.ndarray:
        """Return a vector whose squared length is the objective."""
        given = self.arguments
        fit = given.get("B", np.eye(len(X))) @ X @ given.get("C", np.eye(len(X.T)))
        misfit = (given.get("weights", 1) * (fit - given["A"])).ravel()
        return np.r_[misfit, np.sqrt(given["ridge"]) * X.ravel()] if "ridge" in given else misfit

    def residual(self, X: Any) -> float:
        return float(np.linalg.norm(self.misfit(np.asarray(X, float))))

    def descend(self, X: Any) -> np.ndarray:
        """Return the local minimum that lies downhill from about X."""
        first, matrix = self.chart(np.asarray(X, float))
        tolerances = dict.fromkeys(("ftol", "xtol", "gtol"), 1e-13)
        most = MOST_EVALUATIONS * len(first)
        found = scipy.optimize.leastsq(
            lambda x: self.misfit(matrix(x)), first, maxfev=most, full_output=True, **tolerances
        )
        return matrix(found[0])

    def least(self, rng: Generator, starts: int) -> float:
        """Return the least residual from random starts."""
        return min(self.residual(self.descend(rng.normal(size=self.shape))) for _ in range(starts))


def _case(
    rng: Generator, constraint: jn.Constraint, chart: Callable[[np.ndarray], Chart], X: np.ndarray, given: str
) -> Case:
    """Observe X with noise of 1% to 100%. `given` names the other arguments."""
    (p, q), arguments, A = X.shape, {}, X
    if "B" in given.split():
        arguments["B"] = FAMILIES[rng.choice(SIDES)](rng, p + 4, p)
        A = arguments["B"] @ A
    if "C" in given.split():
        arguments["C"] = FAMILIES[rng.choice(SIDES)](rng, q + 3, q).T
        A = A @ arguments["C"]
    arguments["A"] = A + 10 ** rng.uniform(-2, 0) * np.sqrt(np.mean(A**2)) * rng.normal(size=A.shape)
    if "weights" in given:
        arguments["weights"] = 10 ** (rng.uniform(0.3, 2) * rng.random(A.shape))
    if "gaps" in given:
        arguments["weights"] = rng.random(A.shape) > rng.uniform(0.1, 0.4)
    if "ridge" in given:
        arguments["ridge"] = 10 ** rng.uniform(-3, -1)
    arguments = {name: np.float32(value).astype(float) for name, value in arguments.items()}
    return Case(constraint, arguments, chart, X.shape)


def _graded(rng: Generator, rows: int, columns: int) -> np.ndarray:
    return rng.normal(size=(rows, columns)) * rng.uniform(0.3, 1) ** np.arange(columns)


def correlation(rng: Generator, given: str) -> Case:
    """Half are of a decaying term structure, and half of a few factors."""
    U, lags = _graded(rng, 10, 5), np.abs(np.subtract.outer(*[np.arange(10)] * 2))
    U /= np.linalg.norm(U, axis=1, keepdims=True)
    X = U @ U.T if rng.random() < 0.5 else 0.3 + 0.7 * rng.uniform(0.5, 0.95) ** lags
    return _case(rng, jn.Rank(3) & jn.Correlation(), lambda X: gram(X, 3, 1), X, given)


def semidefinite(rng: Generator, given: str) -> Case:
    U = _graded(rng, 7, 3)
    if "trace" in given:
        constraint, X = jn.Rank(2) & jn.PSD() & jn.Trace(1), U @ U.T / np.sum(U**2)
        return _case(rng, constraint, lambda X: gram(X, 2, None), X, given)
    return _case(rng, jn.Rank(2) & jn.PSD(), lambda X: gram(X, 2), U @ U.T, given)


def rank(rng: Generator, given: str) -> Case:
    p, q = (7, 6) if "B" in given else (14, 11)
    X = _graded(rng, p, 2) @ _graded(rng, q, 2).T
    return _case(rng, jn.Rank(2), lambda X: factors(X, 2), X, given)


def orthonormal(rng: Generator, given: str) -> Case:
    proper, shape = "rotation" in given, (6, 3) if "tall" in given else (4, 4)
    first, matrix = orthogonal(rng.normal(size=shape), proper)
    constraint = jn.Rotation() if proper else jn.Orthogonal()
    return _case(rng, constraint, lambda X: orthogonal(X, proper), matrix(first), given)


def hankel(rng: Generator, given: str) -> Case:
    """Two damped sinusoids, with noise of 3% to 100% in each sample."""
    times, index = np.arange(31)[:, None], np.add.outer(np.arange(14), np.arange(18))
    modes = rng.uniform(0.9, 1.02, 2) ** times * np.cos(rng.uniform(0, 2, 2) * times + rng.uniform(0, 6, 2))
    h = modes @ rng.uniform(0.3, 1, 2)
    A = np.float32(h + 10 ** rng.uniform(-1.5, 0) * h.std() * rng.normal(size=31)).astype(float)[index]
    weights = (rng.random(31) > 0.2 * ("gaps" in given))[index].astype(float)
    arguments = {"A": A, "weights": weights} if given else {"A": A}
    return Case(jn.Rank(4) & jn.Hankel(), arguments, lambda X: recurrence(X, 4, A, weights), A.shape)


LAYOUTS = {
    "`Rank(3) & Correlation`": (correlation, ""),
    "`Rank(3) & Correlation`, weights": (correlation, "weights"),
    "`Rank(3) & Correlation`, gaps": (correlation, "gaps"),
    "`Rank(3) & Correlation`, B and C": (correlation, "B C"),
    "`Rank(2) & PSD`, weights": (semidefinite, "weights"),
    "`Rank(2) & PSD`, B and C": (semidefinite, "B C"),
    "`Rank(2) & PSD & Trace`, B": (semidefinite, "trace B"),
    "`Rank(2)`, weights": (rank, "weights"),
    "`Rank(2)`, gaps": (rank, "gaps"),
    "`Rank(2)`, gaps and a ridge": (rank, "gaps ridge"),
    "`Rank(2)`, B, C and a ridge": (rank, "B C ridge"),
    "`Rank(2)`, B and weights": (rank, "B weights"),
    "`Orthogonal`, B and C": (orthonormal, "B C"),
    "`Orthogonal`, tall, B": (orthonormal, "tall B"),
    "`Rotation`, C and weights": (orthonormal, "rotation C weights"),
    "`Rank(4) & Hankel`": (hankel, ""),
    "`Rank(4) & Hankel`, gaps": (hankel, "gaps"),
}


def draw(layout: str, seed: int, index: int) -> Case:
    make, given = LAYOUTS[layout]
    return make(np.random.default_rng([seed, list(LAYOUTS).index(layout), index]), given)
