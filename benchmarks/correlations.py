"""Invalid correlation matrices, and a bound on the error of a repair that needs no other solver."""

from typing import NamedTuple

import numpy as np

import jaxnear as jn
from benchmarks import accuracy
from benchmarks.accuracy import Check, Fault
from benchmarks.census.judging import LIMITS

DAYS, SHORTEST_HISTORY, FACTORS = 1000, 30, 5
KINDS = ("plain", "pair-count weights", "row weights", "a fixed block")


class Repair(NamedTuple):
    """Find the correlation matrix nearest to A that keeps its leading block of order `fixed`."""

    A: np.ndarray
    weights: np.ndarray | None = None
    fixed: int = 0

    @property
    def block(self) -> np.ndarray:
        leading = np.arange(len(self.A)) < self.fixed
        return np.outer(leading, leading)

    @property
    def constraint(self) -> jn.Constraint:
        return jn.Correlation() & jn.FixedEntries(self.block, self.A) if self.fixed else jn.Correlation()


def uniform(n: int, seed: int) -> Repair:
    upper = np.triu(np.random.default_rng([seed, n]).uniform(-1, 1, (n, n)), 1)
    return Repair(upper + upper.T + np.eye(n))


def from_returns(kind: str, n: int, seed: int) -> Repair:
    """Correlate each pair of assets over the days that both have. The first tenth have all of them."""
    rng, complete = np.random.default_rng([seed, n]), n // 10
    loadings = np.r_[rng.normal(1, 0.3, (1, n)), rng.normal(0, 0.5, (FACTORS - 1, n))]
    starts = np.r_[np.zeros(complete), rng.integers(DAYS - SHORTEST_HISTORY + 1, size=n - complete)]
    seen = 1.0 * (np.arange(DAYS)[:, None] >= starts)
    returns = seen * (rng.normal(size=(DAYS, FACTORS)) @ loadings + rng.normal(size=(DAYS, n)))
    counts = seen.T @ seen
    means = returns.T @ seen / counts
    variances = (returns**2).T @ seen / counts - means**2
    A = (returns.T @ returns / counts - means * means.T) / np.sqrt(variances * variances.T)
    A = np.triu(A, 1) + np.triu(A, 1).T + np.eye(n)
    d = np.sqrt(np.diag(counts) / DAYS)
    weights = {"pair-count weights": np.sqrt(counts), "row weights": np.outer(d, d)}.get(kind)
    return Repair(A, weights, complete * (kind == "a fixed block"))


def find_fault(repair: Repair, X: np.ndarray) -> Fault | None:
    """Check X by weak duality.

    For any Z ⪰ 0, the least of ½‖W ∘ (Y − A)‖² − ⟨Z, Y⟩ over the Y that have the fixed entries bounds the
    objective from below. At the minimiser Z is the gradient on the free entries, and Z X = 0 gives the rest.
    """
    A, k = repair.A, repair.fixed
    W = np.ones(A.shape) if repair.weights is None else repair.weights
    free = ~(repair.block | np.eye(len(A), dtype=bool))
    Z = free * W**2 * (X - A)
    block = np.linalg.solve(X[:k, :k], -X[:k] @ Z[:, :k])
    Z -= np.diag((Z * X).sum(axis=1))
    Z[:k, :k] = block
    values, V = np.linalg.eigh((Z + Z.T) / 2)
    Z = (V * np.maximum(values, 0)) @ V.T
    least = np.sqrt(max(-2 * np.sum(Z * A) - np.sum((Z / W)[free] ** 2), 0))
    residual = np.linalg.norm(W * (X - A))
    # The objective is strongly convex, so its excess bounds the error in X.
    error = np.sqrt(max(residual**2 - least**2, 0)) / W.min() / np.linalg.norm(X)
    violation = max(abs(X - A)[~free].max(), abs(X - X.T).max(), -np.linalg.eigvalsh(X)[0])
    return accuracy.find_fault(
        accuracy.residual_check("float64", *np.array([[residual], [least], [np.linalg.norm(W * A)]])),
        accuracy.membership_check("float64", np.array([violation])),
        Check("X off", np.array([error]), LIMITS["float64"].X),
    )
