"""Moreau on a batch of least-squares problems, in each of the formulations that can be its best.

It is called through `CompiledSolver`, which is quicker than its JAX wrapper. The matrices are formed and the
solver is constructed beforehand, so only `setup`, `solve` and `backward` are timed.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import moreau
import numpy as np
import scipy.sparse

# At its default of 1e-6, the active set may miss the bounds by as much as a right answer is allowed to.
ACTIVE_SET_TOLERANCE = 1e-9
# The interior point's default of 1e-8 can be too loose. At 1e-12 it can stall, unless it has a residual.
INTERIOR_TOLERANCES = (1e-8, 1e-10)
RESIDUAL_TOLERANCE = 1e-12


class Domain(NamedTuple):
    """The x ≥ 0 with `sums` @ x = 1 and x ≤ `upper`, or if `order` is given, the packed PSD matrices."""

    size: int
    sums: np.ndarray | None = None
    upper: float | None = None
    order: int | None = None

    def rows(self, is_direct: bool) -> tuple[np.ndarray, np.ndarray, dict[str, Any]]:
        """Return G, h and the cones that hold h − G x. A direct cone holds x itself, and needs no rows."""
        sums, identity = np.zeros((0, self.size)) if self.sums is None else self.sums, np.eye(self.size)
        above, below = (
            identity[: self.size * (self.upper is not None)],
            -identity[: self.size * (not is_direct)],
        )
        cones: dict[str, Any] = {"num_zero_cones": len(sums), "num_nonneg_cones": len(above)}
        if is_direct:
            kind = "psd_triangle" if self.order else "nonneg"
            cones["dir_cones"] = [
                moreau.DirectConeSpec(kind=kind, indices=list(range(self.size)), psd_k=self.order)
            ]
        elif self.order:
            cones["psd_dims"] = [self.order]
        else:
            cones["num_nonneg_cones"] += len(below)
        h = np.r_[np.ones(len(sums)), np.full(len(above), self.upper, float), np.zeros(len(below))]
        return np.r_[sums, above, below], h, cones


def packing(order: int) -> np.ndarray:
    """Return the orthonormal basis that takes Moreau's packed triangle to a flattened symmetric matrix."""
    rows, columns = np.tril_indices(order)
    basis = np.zeros((order, order, len(rows)))
    basis[rows, columns, np.arange(len(rows))] = basis[columns, rows, np.arange(len(rows))] = 1
    basis = basis.reshape(order**2, -1)
    return basis / np.linalg.norm(basis, axis=0)


def quadratic(
    P: np.ndarray,
    q: np.ndarray,
    domain: Domain,
    cotangent: np.ndarray | None = None,
    tolerances: Sequence[float] = INTERIOR_TOLERANCES,
) -> dict[str, Callable[[], Any]]:
    """Minimise ½ xᵀP x + q·x. A call returns x, and with a cotangent the gradient of cotangent·x in q too."""
    P, runs = (P + P.mT) / 2, {}
    if not domain.order:
        tolerance = moreau.ActiveSetSettings(primal_tol=ACTIVE_SET_TOLERANCE)
        settings = {"solver": "active_set", "active_set_settings": tolerance}
        runs["active set"] = _program(P, q, *domain.rows(False), settings, cotangent)
    for tol in tolerances:
        runs[f"interior, {tol:.0e}"] = _program(P, q, *domain.rows(True), _interior(tol), cotangent)
    return runs


def with_residual(R: np.ndarray, c: np.ndarray, domain: Domain) -> dict[str, Callable[[], np.ndarray]]:
    """Minimise ½‖r‖² with R x − r = c. That is slower, but does not square the condition number."""
    size, (G, h, cones) = domain.size, domain.rows(True)
    cones["num_zero_cones"] += size
    top = np.concatenate([R, np.broadcast_to(-np.eye(size), R.shape)], axis=-1)
    rest = np.broadcast_to(np.pad(G, ((0, 0), (0, size))), (*R.shape[:-2], len(G), 2 * size))
    G, h = np.concatenate([top, rest], axis=-2), np.c_[c, np.tile(h, (len(c), 1))]
    P, q = np.diag(np.repeat([0.0, 1.0], size)), np.zeros((len(c), 2 * size))
    run = _program(P, q, G, h, cones, _interior(RESIDUAL_TOLERANCE), None)
    return {"interior, with a residual": lambda: run()[:, :size]}


def _interior(tol: float) -> dict[str, Any]:
    return {
        "solver": "ipm",
        "ipm_settings": moreau.IPMSettings(tol_gap_abs=tol, tol_gap_rel=tol, tol_feas=tol),
    }


def _sparse(M: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the row offsets, column indices and values of a matrix, or of a batch with one pattern."""
    mask = (M != 0).any(axis=0) if M.ndim == 3 else M != 0
    pattern = scipy.sparse.csr_array(mask)
    return pattern.indptr, pattern.indices, np.ascontiguousarray(M[..., mask])


def _program(
    P: np.ndarray,
    q: np.ndarray,
    G: np.ndarray,
    h: np.ndarray,
    cones: dict[str, Any],
    settings: dict[str, Any],
    cotangent: np.ndarray | None,
) -> Callable[[], Any]:
    (*P_pattern, P_values), (*G_pattern, G_values) = _sparse(P), _sparse(G)
    (count, size), rows = q.shape, G.shape[-2]
    q, h = np.ascontiguousarray(q), np.broadcast_to(h, (count, rows)).copy()
    if P.ndim != G.ndim:  # it takes both as batches, or neither
        P_values, G_values = (np.broadcast_to(v, (count, v.shape[-1])).copy() for v in (P_values, G_values))
    chosen = moreau.Settings(device="cpu", batch_size=count, enable_grad=cotangent is not None, **settings)
    solver = moreau.CompiledSolver(size, rows, *P_pattern, *G_pattern, moreau.Cones(**cones), chosen)

    def run() -> Any:
        solver.setup(P_values, G_values)
        x = solver.solve(q, h).x
        return x if cotangent is None else (x, solver.backward(cotangent)["dq"])

    return run
