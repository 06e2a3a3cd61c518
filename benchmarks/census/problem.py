"""A problem as plain NumPy data, which the oracle and the judge read without jaxnear."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

# Without a C, these sets put no condition on two columns at once.
ENTRYWISE = ("Unconstrained", "Nonnegative", "Box", "FixedEntries")


@dataclass(frozen=True)
class Set:
    """One of jaxnear's sets by name. `numbers` may vary within a batch, and `options` may not."""

    name: str
    numbers: dict[str, np.ndarray] = field(default_factory=dict)
    options: dict[str, Any] = field(default_factory=dict)


@dataclass(frozen=True)
class Problem:
    """Minimise ‖weights ∘ (A − B X C)‖² + ridge·‖X‖² over the intersection of `sets`.

    The arrays are in double precision, and hold values that `dtype` represents exactly.
    """

    A: np.ndarray
    B: np.ndarray | None
    C: np.ndarray | None
    weights: np.ndarray | None
    ridge: np.ndarray | None
    sets: tuple[Set, ...]
    dtype: str
    family: str
    variant: str

    @property
    def arrays(self) -> dict[str, np.ndarray]:
        """Those of A, B, C, weights and ridge that are given."""
        named = {"A": self.A, "B": self.B, "C": self.C, "weights": self.weights, "ridge": self.ridge}
        return {name: array for name, array in named.items() if array is not None}

    @property
    def left(self) -> np.ndarray:
        return np.eye(self.A.shape[0]) if self.B is None else self.B

    @property
    def right(self) -> np.ndarray:
        return np.eye(self.A.shape[1]) if self.C is None else self.C

    @property
    def W(self) -> np.ndarray:
        return np.ones(self.A.shape) if self.weights is None else self.weights

    @property
    def observed(self) -> np.ndarray:
        """A, with zeros for the missing entries."""
        return np.where(self.W > 0, self.A, 0)

    @property
    def shape(self) -> tuple[int, int]:
        return self.left.shape[1], self.right.shape[0]

    @property
    def gain(self) -> float:
        """A bound on the norm of the map from X to weights ∘ (B X C)."""
        return float(self.W.max() * np.linalg.norm(self.left, 2) * np.linalg.norm(self.right, 2))

    @property
    def has_independent_columns(self) -> bool:
        return self.C is None and all(s.name in ENTRYWISE or s.options.get("axis") == 0 for s in self.sets)

    def residuals(self, X: np.ndarray) -> np.ndarray:
        """Return the root of the objective, followed by each column's share if they are independent.

        Extended precision keeps the cancellation in B X C out of the comparison of two answers.
        """
        X = X.astype(np.result_type(X, np.longdouble))
        misfit = abs(self.W * (self.observed - self.left @ X @ self.right)) ** 2
        penalty = (0 if self.ridge is None else self.ridge) * abs(X) ** 2
        columns = misfit.sum(0) + penalty.sum(0) if self.has_independent_columns else []
        return np.sqrt(np.r_[misfit.sum() + penalty.sum(), columns])


def narrowed(array: np.ndarray, dtype: str) -> np.ndarray:
    """Cast to the precision of a real dtype. Complex arrays stay complex, and masks stay masks."""
    array = np.asarray(array)
    if array.dtype == bool:
        return array
    return array.astype(np.result_type(dtype, np.complex64) if np.iscomplexobj(array) else dtype)


def rounded(array: np.ndarray, dtype: str) -> np.ndarray:
    """Round to `dtype`, and return the result in double precision."""
    return narrowed(narrowed(array, dtype), "float64")
