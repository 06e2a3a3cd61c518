"""Plain projections beside the few lines that one would write by hand, and a single tiny problem."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize

import jaxnear as jn
from benchmarks import accuracy
from benchmarks.accuracy import Fault, norms
from benchmarks.census.problem import rounded
from benchmarks.contest import LEGEND, compiled, contest, one_by_one, solver
from benchmarks.timing import Options, Table

RANK = 4
STEP = 1e-3  # in each entry, as Adam's usual rate gives


def polar(xp: Any, A: Any) -> Any:
    U, _, Vt = xp.linalg.svd(A, full_matrices=False)
    return U @ Vt


def kabsch(xp: Any, A: Any) -> Any:
    U, _, Vt = xp.linalg.svd(A)
    signs = xp.where(xp.arange(A.shape[-1]) == A.shape[-1] - 1, xp.linalg.det(U @ Vt)[..., None, None], 1)
    return (U * signs) @ Vt


def cap_singular_values(xp: Any, A: Any) -> Any:
    U, s, Vt = xp.linalg.svd(A, full_matrices=False)
    return (U * xp.minimum(s, 1)[..., None, :]) @ Vt


def clip_eigenvalues(xp: Any, A: Any) -> Any:
    values, V = xp.linalg.eigh((A + A.mT) / 2)
    return (V * xp.maximum(values, 0)[..., None, :]) @ V.mT


def truncate(xp: Any, A: Any) -> Any:
    U, s, Vt = xp.linalg.svd(A, full_matrices=False)
    return (U[..., :RANK] * s[..., None, :RANK]) @ Vt[..., :RANK, :]


def simplex_rows(xp: Any, A: Any) -> Any:
    sums = xp.cumsum(-xp.sort(-A, axis=-1), axis=-1)
    shift = xp.max((sums - 1) / xp.arange(1, A.shape[-1] + 1, dtype=A.dtype), axis=-1, keepdims=True)
    return xp.maximum(A - shift, 0)


class Formula(NamedTuple):
    """A projection in terms of `xp`, which is JAX for the peer and NumPy for the reference."""

    constraint: jn.Constraint
    routine: str
    project: Callable[[Any, Any], Any]


FORMULAS = {
    "Orthogonal": Formula(jn.Orthogonal(), "svd", polar),
    "Rotation": Formula(jn.Rotation(), "svd", kabsch),
    "spectral ball": Formula(jn.NormBall(1.0, norm=jn.Spectral()), "svd", cap_singular_values),
    "PSD": Formula(jn.PSD(), "eigh", clip_eigenvalues),
    f"Rank({RANK})": Formula(jn.Rank(RANK), "svd", truncate),
    "Stochastic": Formula(jn.Stochastic(), "sort", simplex_rows),
}
CASES = (
    ("Orthogonal", 10_000, 3, "float32"),
    ("PSD", 10_000, 3, "float32"),
    ("Stochastic", 1000, 16, "float32"),
    (f"Rank({RANK})", 1000, 16, "float32"),
    ("Orthogonal", 1000, 16, "float32"),
    ("PSD", 1000, 16, "float32"),
    ("PSD", 1000, 16, "float64"),
    ("PSD", 1, 500, "float64"),
)


def _batch(name: str, count: int, n: int, dtype: str, is_near: bool = False) -> list[object]:
    constraint, routine, project = FORMULAS[name]
    A, step = np.random.default_rng(0).normal(size=(2, count, n, n))
    A = rounded(project(np, A) + STEP * step if is_near else A, dtype)
    exact = project(np, A)
    movements = norms(project(np, accuracy.perturbed(A, dtype)) - exact)

    def check(X: np.ndarray) -> Fault | None:
        X = X.reshape(A.shape)
        violations = norms(X - project(np, np.nan_to_num(X))) / np.maximum(norms(X), accuracy.TINY)
        return accuracy.find_fault(
            accuracy.residual_check(dtype, norms(A - X), norms(A - exact), norms(A)),
            accuracy.membership_check(dtype, violations),
            accuracy.X_check(dtype, X, exact, movements),
        )

    given = (A if count > 1 else A[0]).astype(dtype)
    lines = compiled(jax.jit(functools.partial(project, jnp)), given)
    outcome = contest(solver(given, constraint), {"peer": {f"`{routine}`": lines}}, one_by_one(check))
    return [f"{count:,} × {name}, {n}×{n}", dtype, *outcome.cells(["peer"])]


def _tiny() -> list[object]:
    rng = np.random.default_rng(0)
    B = rng.normal(size=(10, 3))
    a = B @ [1, -1, 2] + 0.1 * rng.normal(size=10)
    exact = scipy.optimize.lsq_linear(B, a, (0, np.inf), "bvls").x[None]

    def check(x: np.ndarray) -> Fault | None:
        return accuracy.find_fault(accuracy.X_check("float64", x.reshape(1, -1), exact))

    peers = {"peer": {"SciPy's `nnls`": lambda: scipy.optimize.nnls(B, a)[0]}}
    outcome = contest(solver(a[:, None], jn.Nonnegative(), B=B), peers, one_by_one(check))
    return ["1 × Nonnegative, 10×3 B, one column", "float64", *outcome.cells(["peer"])]


def projections(options: Options) -> Table:
    rows = [
        _batch(name, count // 100 if options.quick else count, n, dtype)
        for name, count, n, dtype in options.some(CASES, 4)
    ]
    note = (
        "Gaussian matrices and one seed. The peer is a jitted formula of two or three lines on the routine "
        f"named, which checks nothing and reports no status. {LEGEND}"
    )
    header = ["work", "dtype", "jaxnear", "ratio", "peer"]
    return Table("Plain projections and a tiny problem", note, header, [*rows, _tiny()])


def after_a_step(options: Options) -> Table:
    rows = [
        _batch(name, count, n, "float32", is_near=True)
        for name in ("Orthogonal", "Rotation", "spectral ball")
        for count, n in options.some(((1000, 16), (64, 64), (1, 256), (1, 768)))
    ]
    note = (
        f"The projection of a Gaussian matrix, plus Gaussian noise of {STEP:g} in each entry. The peer "
        f"is a jitted formula, which checks nothing. {LEGEND}"
    )
    return Table("After an optimiser's step", note, ["work", "dtype", "jaxnear", "ratio", "peer"], rows)
