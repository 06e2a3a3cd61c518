"""Many columns that share one B, beside the solvers that are made for that."""

import warnings
from collections.abc import Callable, Iterator

import numpy as np

import jaxnear as jn
from benchmarks import accuracy
from benchmarks.accuracy import Fault, norms
from benchmarks.census import families
from benchmarks.census.oracle import active_set
from benchmarks.census.oracle.description import Region
from benchmarks.census.problem import rounded
from benchmarks.contest import LEGEND, Outcome, contest, one_by_one, solver
from benchmarks.peers_columns import BVLS_COLUMNS, PEERS, Columns, nnls_column
from benchmarks.timing import Options, Table

NOISE = 0.01  # of the norm of A
MISSING = 0.4


def monomials(_: np.random.Generator, m: int, p: int) -> np.ndarray:
    return np.vander(np.linspace(0, 1, m), p, increasing=True)


def spectra(rng: np.random.Generator, m: int, p: int) -> np.ndarray:
    """Broad peaks that overlap, on a common baseline."""
    centres = (np.arange(p) + rng.uniform(0.2, 0.8, p)) / p
    return 0.2 + np.exp(-(((np.linspace(0, 1, m)[:, None] - centres) / 0.3) ** 2))


FAMILIES = {
    "Gaussian": families.gaussian,
    "polynomial": monomials,
    "nearly parallel": families.parallel,
    "blur": families.fine_blur,
    "decay": families.decay,
}
KINDS = ("nonnegative", "bounds", "sums of 1", "missing entries")


def draw(kind: str, family: Callable[..., np.ndarray], m: int, p: int, count: int) -> Columns:
    """Plant an X with half of its entries zero. Under bounds, a sixth are at the upper one."""
    rng = np.random.default_rng(0)
    B, X = family(rng, m, p), np.maximum(rng.normal(size=(p, count)), 0)
    if kind == "bounds":
        X = np.minimum(X, 1)
    elif kind == "sums of 1":
        X[0] += ~X.any(axis=0)
        X /= X.sum(axis=0)
    A = B @ X
    A += NOISE * np.sqrt(np.mean(A**2)) * rng.normal(size=A.shape)
    if kind == "missing entries":
        observed = rng.random(A.shape) >= MISSING
        return Columns(A * observed, B, observed=observed)
    return Columns(A, B, 1.0 if kind == "bounds" else None, kind == "sums of 1")


def _reference(problem: Columns, dtype: str) -> tuple[np.ndarray, np.ndarray]:
    """Return the oracle's answer for each column, and how far rounding the data moves it.

    SciPy's answer is only its starting point: it pivots on until its own test of optimality holds.
    """
    size, upper = problem.B.shape[1], problem.upper or np.inf
    sums = np.ones((int(problem.sums_to_one), size))
    bounds = np.zeros(size), np.full(size, upper)
    region = Region(np.zeros(size), np.eye(size), sums, np.ones(len(sums)), *bounds, None, None)
    A, B = (accuracy.perturbed(M, dtype) for M in problem[:2])
    exact, movements = [], []
    for k in range(A.shape[1]):
        seen = slice(None) if problem.observed is None else problem.observed[:, k]
        data = problem.B[seen], problem.A[seen, k]
        x = np.minimum(nnls_column(problem, *data), upper)
        optimum = active_set.minimise(*data, region, (x, 1.0 * (x <= 0) - (x >= upper)))
        if optimum.failure:  # its point is still feasible, and so bounds the residual
            warnings.warn(f"Column {k} is judged by its residual alone: {optimum.failure}.", stacklevel=1)
        twin = active_set.minimise(B[seen], A[seen, k], region, optimum.state)
        exact.append(optimum.x)
        movements.append(np.linalg.norm(twin.x - optimum.x) if optimum.unique else np.inf)
    return np.array(exact), np.array(movements)


def _checker(problem: Columns, dtype: str) -> Callable[[np.ndarray], Fault | None]:
    with accuracy.one_thread():
        exact, movements = _reference(problem, dtype)
    weights = 1 if problem.observed is None else problem.observed.T

    def residuals(X: np.ndarray) -> np.ndarray:
        return norms(weights * (problem.A.T[: len(X)] - X @ problem.B.T))

    def check(X: np.ndarray) -> Fault | None:
        first = slice(len(X))  # a slow peer fits only some of the columns
        violations = abs(X - np.clip(X, 0, problem.upper)).max(axis=1)
        if problem.sums_to_one:
            violations = np.maximum(violations, abs(X.sum(axis=1) - 1))
        return accuracy.find_fault(
            accuracy.residual_check(dtype, residuals(X), residuals(exact[first]), norms(problem.A.T[first])),
            accuracy.membership_check(dtype, violations),  # the entries of X are of order 1
            accuracy.X_check(dtype, X, exact[first], movements[first]),
        )

    return check


def _compare(problem: Columns, dtype: str) -> Outcome:
    """In float32 the data are rounded first, and there are no peers."""
    problem = problem._replace(A=rounded(problem.A, dtype), B=rounded(problem.B, dtype))
    constraint = jn.Nonnegative() if problem.upper is None else jn.Box(0, problem.upper)
    constraint = jn.Stochastic(axis=0) if problem.sums_to_one else constraint
    weights = None if problem.observed is None else problem.observed.astype(dtype)
    ours = solver(problem.A.astype(dtype), constraint, B=problem.B.astype(dtype), weights=weights)
    peers = {name: runs for name, peer in PEERS.items() if dtype == "float64" and (runs := peer(problem))}
    judge = one_by_one(_checker(problem, dtype))
    return contest(ours, peers, lambda answers: judge([answers[0].T, *answers[1:]]))


def columns(options: Options) -> Table:
    count, pixels = (50, 200) if options.quick else (1000, 10_000)

    def row(kind: str, name: str, problem: Columns) -> list[object]:
        single = _compare(problem, "float32").ours if kind == "nonnegative" else ""
        condition = f"{np.linalg.cond(problem.B):.0e}"
        return [kind, name, condition, *_compare(problem, "float64").cells(list(PEERS)), single]

    def rows() -> Iterator[list[object]]:
        for kind in KINDS:
            for name in options.some(list(FAMILIES), 2):
                yield row(kind, name, draw(kind, FAMILIES[name], 100, 24, count))
        for size in options.some((3, 6)):
            yield row("unmixing", f"{size} spectra", draw("nonnegative", spectra, 156, size, pixels))
            yield row("unmixing, sums of 1", f"{size} spectra", draw("sums of 1", spectra, 156, size, pixels))

    note = (
        f"A 100×24 B and {count:,} columns, with {NOISE:.0%} noise and one seed. Bounds are 0 and 1. Missing "
        f"entries are {MISSING:.0%} of A, and X is then nonnegative. Unmixing has 156 bands "
        f"and {pixels:,} columns. SciPy's solver is `nnls`, or for bounds `lsq_linear`, which fits "
        f"{BVLS_COLUMNS} columns and has its time scaled up. Each column is checked as a problem of its "
        f"own. {LEGEND}"
    )
    header = ["work", "B", "κ(B)", "jaxnear", "ratio", *PEERS, "jaxnear in float32"]
    return Table("Many columns", note, header, list(rows()))
