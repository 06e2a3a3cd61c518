"""A large square X from few snapshots, A ≈ X C, beside the lines that use that structure."""

import jax
import jax.numpy as jnp
import numpy as np

import jaxnear as jn
from benchmarks import accuracy
from benchmarks.accuracy import Fault, norms
from benchmarks.contest import LEGEND, compiled, contest, one_by_one, solver
from benchmarks.timing import Options, Table


def circulant(A: jax.Array, C: jax.Array) -> jax.Array:
    a, c, i = jnp.fft.rfft(A, axis=0), jnp.fft.rfft(C, axis=0), jnp.arange(len(A))
    column = jnp.fft.irfft((a * c.conj()).sum(1) / (abs(c) ** 2).sum(1), len(A))
    return column[(i[:, None] - i) % len(A)]


def symmetric(A: jax.Array, C: jax.Array) -> jax.Array:
    U, s, Vt = jnp.linalg.svd(C, full_matrices=False)
    K = U.T @ (AV := A @ Vt.T)
    half = (U @ (K * s / (s**2 + s[:, None] ** 2)) + (AV - U @ K) / s) @ U.T
    return half + half.T


def orthogonal(A: jax.Array, C: jax.Array) -> jax.Array:
    (Q, R), k = jnp.linalg.qr(jnp.c_[C, A]), C.shape[1]
    U, _, Vt = jnp.linalg.svd(R[:, k:] @ R[:, :k].T)
    return jnp.eye(len(A)) + Q @ (U @ Vt - jnp.eye(2 * k)) @ Q.T


# The lines, their routine, and how far an X is outside the set.
FORMULAS = {
    "Symmetric": (symmetric, "a thin `svd`", lambda X: X - X.T),
    "Orthogonal": (orthogonal, "`qr` and `svd`", lambda X: X.T @ X - np.eye(len(X))),
    "Circulant": (circulant, "`rfft`", lambda X: X - np.roll(X, (1, 1), (0, 1))),
}


def _row(name: str, A: np.ndarray, C: np.ndarray) -> list[object]:
    formula, routine, miss = FORMULAS[name]
    lines = compiled(jax.jit(formula), A, C)
    least = norms([A - np.asarray(lines()) @ C])

    def check(X: np.ndarray) -> Fault | None:
        return accuracy.find_fault(
            accuracy.residual_check("float64", norms([A - X @ C]), least, norms([A])),
            accuracy.membership_check("float64", np.array([abs(miss(X)).max() / abs(X).max()])),
        )

    outcome = contest(solver(A, getattr(jn, name)(), C=C), {"peer": {routine: lines}}, one_by_one(check))
    return [name, *outcome.cells(["peer"])]


def snapshots(options: Options) -> Table:
    n, k = (200, 20) if options.quick else (2000, 200)
    A, C = np.random.default_rng(0).normal(size=(2, n, k))
    note = f"A and C are Gaussian and {n:,}×{k}, in float64, and there is no B. The peer is jitted. {LEGEND}"
    return Table(
        "Few snapshots", note, ["set", "jaxnear", "ratio", "peer"], [_row(name, A, C) for name in FORMULAS]
    )
