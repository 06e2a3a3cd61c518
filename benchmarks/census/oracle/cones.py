"""The two cones of the interior-point method, each holding a slack and a multiplier in scaled form.

Nesterov and Todd's scaling maps both to the same diagonal point, `values`. Updating the scaling, and not
the slack and the multiplier, keeps their smallest eigenvalues accurate far below ε times the largest.
"""

import numpy as np


class Orthant:
    """The condition F x + g ≥ 0, started at slacks of at least 1."""

    def __init__(self, F: np.ndarray, g: np.ndarray, x: np.ndarray, mu: float) -> None:
        slack = np.maximum(F @ x + g, 1)
        self.F, self.infeasibility = F, F @ x + g - slack
        self.values, self.scaling = np.full(len(g), np.sqrt(mu)), np.sqrt(mu) / slack

    def linearised(self) -> tuple[np.ndarray, np.ndarray]:
        """Return K and k such that a step dx changes the scaled slack by K dx + k."""
        return self.scaling[:, None] * self.F, self.scaling * self.infeasibility

    def point(self) -> np.ndarray:
        return self.values

    def tilt(self) -> np.ndarray:
        """Return the gradient of the barrier's linear term."""
        return np.zeros_like(self.values)

    def target(self, mu: float, ds: np.ndarray, dy: np.ndarray) -> np.ndarray:
        """Return the sum of the next multiplier and the change in the slack, given a predicted step."""
        return (mu - ds * dy) / self.values

    def relative(self, change: np.ndarray) -> np.ndarray:
        """Return the eigenvalues of a change relative to the point: −1 reaches the boundary."""
        return change / self.values

    def advance(self, length: float, ds: np.ndarray, dy: np.ndarray) -> None:
        s, y = self.values + length * ds, self.values + length * dy
        self.values, self.scaling = np.sqrt(s * y), self.scaling * np.sqrt(y / s)
        self.infeasibility = (1 - length) * self.infeasibility


class Semidefinite:
    """The condition S = Σ xᵢ Fᵢ + G ⪰ 0, started at diag(start). Its methods are those of `Orthant`.

    The barrier is tr(S / start) − log det S, whose first term keeps S bounded if the minimisers are not.
    """

    def __init__(self, F: np.ndarray, G: np.ndarray, x: np.ndarray, mu: float, start: np.ndarray) -> None:
        self.F, self.infeasibility = F, np.tensordot(x, F, 1) + G - np.diag(start)
        self.values, self.scaling = np.full(len(G), np.sqrt(mu)), np.diag(mu**0.25 / np.sqrt(start))
        self.unscaling = np.eye(len(G)) / mu**0.25  # from scaled coordinates to those of S / start
        self.rows, self.columns = np.triu_indices(len(G))
        self.lengths = np.where(self.rows == self.columns, 1, np.sqrt(2))

    def _pack(self, S: np.ndarray) -> np.ndarray:
        return S[..., self.rows, self.columns] * self.lengths

    def _unpack(self, s: np.ndarray) -> np.ndarray:
        S = np.empty(self.scaling.shape)
        S[self.rows, self.columns] = S[self.columns, self.rows] = s / self.lengths
        return S

    def linearised(self) -> tuple[np.ndarray, np.ndarray]:
        R = self.scaling
        return self._pack(R @ self.F @ R.T).T, self._pack(R @ self.infeasibility @ R.T)

    def point(self) -> np.ndarray:
        return self._pack(np.diag(self.values))

    def tilt(self) -> np.ndarray:
        return self._pack(self.unscaling.T @ self.unscaling)

    def target(self, mu: float, ds: np.ndarray, dy: np.ndarray) -> np.ndarray:
        product = self._unpack(ds) @ self._unpack(dy)
        correction = (product + product.T) / np.add.outer(self.values, self.values)
        return self._pack(np.diag(mu / self.values) - correction)

    def relative(self, change: np.ndarray) -> np.ndarray:
        return np.linalg.eigvalsh(self._unpack(change) / np.sqrt(np.outer(self.values, self.values)))

    def advance(self, length: float, ds: np.ndarray, dy: np.ndarray) -> None:
        Ls, Ly = (np.linalg.cholesky(np.diag(self.values) + length * self._unpack(d)) for d in (ds, dy))
        U, self.values, Vt = np.linalg.svd(Ly.T @ Ls)
        self.scaling = (Ly @ U / np.sqrt(self.values)).T @ self.scaling
        self.unscaling = self.unscaling @ (Ls @ Vt.T / np.sqrt(self.values))
        self.infeasibility = (1 - length) * self.infeasibility
