"""A lasso, rotations and a transport plan, each beside the tool that is made for it."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from sklearn.linear_model import Lasso

import jaxnear as jn
from benchmarks import accuracy
from benchmarks.accuracy import Fault, norms
from benchmarks.contest import LEGEND, compiled, contest, one_by_one, solver
from benchmarks.projections import kabsch
from benchmarks.timing import Options, Table, seconds, side_by_side, times

SINKHORN_STEPS = 100


def lasso_data(m: int, p: int, columns: int, correlation: float) -> tuple[np.ndarray, np.ndarray, float]:
    """Neighbouring features have this correlation. The factor is 2% of the least that makes X zero."""
    rng = np.random.default_rng(0)
    lags = np.abs(np.subtract.outer(np.arange(p), np.arange(p)))
    B = rng.normal(size=(m, p)) @ np.linalg.cholesky(correlation**lags).T
    A = B @ (rng.normal(size=(p, columns)) * (rng.random((p, columns)) < min(0.25, 20 / p)))
    A += 0.1 * A.std() * rng.normal(size=A.shape)
    return A, B, float(0.02 * np.abs(2 * B.T @ A).max())


def _lasso(m: int, p: int, columns: int, correlation: float) -> list[object]:
    A, B, factor = lasso_data(m, p, columns, correlation)

    def fit(tol: float, precompute: bool) -> np.ndarray:
        model = Lasso(factor / (2 * m), fit_intercept=False, precompute=precompute, tol=tol, max_iter=10**6)
        return model.fit(B, A).coef_.reshape(columns, p).T

    def objectives(X: np.ndarray) -> np.ndarray:
        return np.sqrt(np.sum((A - B @ X) ** 2, axis=0) + factor * np.sum(np.abs(X), axis=0))

    def check(X: np.ndarray) -> Fault | None:
        return accuracy.find_fault(
            accuracy.residual_check("float64", objectives(X), objectives(exact), norms(A.T)),
            accuracy.X_check("float64", X.T, exact.T),
        )

    exact = fit(1e-13, False)
    ways = {
        f"scikit-learn, tol {tol:.0e}{', Gram matrix' * gram}": functools.partial(fit, tol, gram)
        for tol in (1e-4, 1e-6, 1e-8)
        for gram in (False, True)
    }
    ours = solver(A, jn.Unconstrained(), B=B, penalty=factor * jn.L1())
    work = f"lasso, {m}×{p:,} B, correlation {correlation}, A of {m}×{columns:,}"
    return [work, "float64", *contest(ours, {"peer": ways}, one_by_one(check)).cells(["peer"])]


def _rotations(count: int) -> list[object]:
    A = np.random.default_rng(0).normal(size=(count, 3, 3)).astype("float32")
    exact = kabsch(np, A.astype(float))
    movements = norms(kabsch(np, accuracy.perturbed(A.astype(float), "float32")) - exact)

    def check(X: np.ndarray) -> Fault | None:
        return accuracy.find_fault(
            accuracy.membership_check("float32", norms(X - kabsch(np, np.nan_to_num(X)))),
            accuracy.X_check("float32", X, exact, movements),
        )

    lines = compiled(jax.jit(functools.partial(kabsch, jnp)), A)
    outcome = contest(solver(A, jn.Rotation()), {"peer": {"`svd`": lines}}, one_by_one(check))
    return [f"{count:,} × Rotation, 3×3", "float32", *outcome.cells(["peer"])]


@jax.jit
def sinkhorn(K: jax.Array, rows: jax.Array, columns: jax.Array) -> jax.Array:
    """Scalings of a fixed kernel, which is the quickest form: a step is two products with a vector."""

    def step(_: int, scalings: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        u = rows / (K @ scalings[1])
        return u, columns / (u @ K)

    u, v = jax.lax.fori_loop(0, SINKHORN_STEPS, step, (rows, columns))
    return u[:, None] * K * v


def _transport(p: int, q: int, is_sparse: bool) -> list[object]:
    """A is a plan with noise, or the negative of the squared distances between two clouds of points."""
    rng = np.random.default_rng(0)
    rows, columns = (rng.dirichlet(np.full(k, 5.0)) for k in (p, q))
    A = np.outer(rows, columns) * rng.lognormal(size=(p, q)) + rng.normal(size=(p, q)) / (p * q)
    if is_sparse:
        A = -np.sum((rng.random((p, 1, 2)) - rng.random((q, 2))) ** 2, axis=-1) / 100
    (theirs, _), (ours, solution) = side_by_side(
        compiled(sinkhorn, np.exp(A / np.abs(A).max()), rows, columns),
        solver(A, jn.Sums(rows, columns) & jn.Nonnegative()),
    )
    X = np.asarray(solution.X)
    is_right = solution.converged and _transport_error(A, X, rows, columns) <= 1e-6
    return [
        f"transport plan, {p}×{q}, {np.mean(X > 0):.0%} positive",
        "float64",
        seconds(ours) + ", **wrong**" * (not is_right),
        times(theirs / ours),
        f"{seconds(theirs)} ({SINKHORN_STEPS} Sinkhorn steps)",
    ]


def _transport_error(A: np.ndarray, X: np.ndarray, rows: np.ndarray, columns: np.ndarray) -> float:
    """Check the sums, and that X = max(A + u 1ᵀ + 1 vᵀ, 0) for the u and v that fit its support."""
    S, R = (X > 0).astype(float), (X > 0) * (X - A)
    normal = np.block([[np.diag(S.sum(1)), S], [S.T, np.diag(S.sum(0))]])
    u, v = np.split(np.linalg.lstsq(normal, np.concatenate([R.sum(1), R.sum(0)]))[0], [len(A)])
    misses = (
        np.abs(X - np.maximum(A + u[:, None] + v, 0)) / X.max(),
        X.sum(1) / rows - 1,
        X.sum(0) / columns - 1,
    )
    return max(np.abs(miss).max() for miss in misses)


def specialists(options: Options) -> Table:
    k = 10 if options.quick else 1
    shapes = ((100, 24, 1000 // k), (300 // k, 1000 // k, 1))
    rows = [_lasso(*shape, correlation) for shape in shapes for correlation in (0, 0.9)]
    rows += [_rotations(10_000 // k), *(_transport(500 // k, 800 // k, sparse) for sparse in (False, True))]
    note = (
        "One seed. A lasso's factor is 2% of the least that makes X zero, and its correlation is that of "
        "neighbouring columns of B. The rotations' peer is three jitted lines. Sinkhorn's steps do not give "
        f"the nearest plan, and are here as a measure of cost. {LEGEND}"
    )
    return Table("Lasso, rotations and transport", note, ["work", "dtype", "jaxnear", "ratio", "peer"], rows)
