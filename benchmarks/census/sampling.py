"""Drawing one seeded problem of a layout.

| variant | planted X                     | A                                           |
|---------|-------------------------------|---------------------------------------------|
| dense   | mostly inside the set         | B X C plus noise                            |
| sparse  | with many zeros, or low rank  | B X C plus noise                            |
| exact   | either                        | B X C                                       |
| far     | either                        | B X C plus noise, times 10 to 1,000,000     |

A robust loss gets gross outliers in most problems, and `Rotation` often gets mirrored or coplanar points.
The variant's name then says so.
"""

import zlib
from dataclasses import replace

import numpy as np
from numpy.random import Generator

from benchmarks.census import planted
from benchmarks.census.families import FAMILIES, decades
from benchmarks.census.layouts import Layout
from benchmarks.census.problem import Function, Problem, Set, rounded

VARIANTS = ("dense", "sparse", "exact", "far")
# Scaling a row or a column of X keeps it in these sets, so X can be given units.
SCALABLE = (planted.unconstrained, planted.nonnegative, planted.rank_two)
ROBUST_LOSSES = ("L1", "Huber")


def draw(layout: Layout, dtype: str, seed: int, index: int) -> Problem:
    """Return a problem, which is the same in both dtypes but for rounding."""
    rng = np.random.default_rng([seed, zlib.crc32(layout.name.encode()), index])
    # The two counts are coprime, so consecutive indices run through every pair.
    family, variant = list(FAMILIES)[index % len(FAMILIES)], VARIANTS[index % len(VARIANTS)]
    sparse = variant == "sparse" or (variant != "dense" and rng.random() < 0.5)
    X, sets = layout.plant(rng, layout.p, layout.q, sparse)
    B, C = _sides(rng, layout, family, np.iscomplexobj(X))
    notes = []
    if layout.plant is planted.rotation:
        X, B, notes = _awkward_points(rng, X, B)
    if B is None:
        A = X + (variant != "exact") * _entry_noise(rng, layout, X)
    else:
        X = _in_units(rng, X, B) if layout.plant in SCALABLE else X
        A = B @ X if C is None else B @ X @ C
        A = A + (variant != "exact") * _measurement_noise(rng, A)
    if (layout.loss or layout.penalty) and not A.any():  # the oracle for these scales by the size of A
        A = rng.normal(size=A.shape)
    if variant == "far":
        A = A * decades(rng, 1, 6)
    weights = _weights(rng, A.shape, symmetric=B is None and layout.p == layout.q) if layout.weights else None
    if weights is not None:
        A = np.where(weights > 0, A, np.nan)
    ridge = decades(rng, -8, -3) if layout.ridge else None

    arrays = [None if array is None else rounded(array, dtype) for array in (A, B, C, weights, ridge)]
    sets = [Set(s.name, {k: rounded(v, dtype) for k, v in s.numbers.items()}, s.options) for s in sets]
    family = "plain" if B is None else family
    problem = Problem(*arrays, tuple(sets), dtype, family, "+".join([variant, *notes]))
    if layout.form == "metric":
        return _in_a_metric(rng, problem, X)
    if layout.loss:
        problem = _with_loss(rng, problem, layout.loss)
    return _with_penalty(rng, problem, layout.penalty) if layout.penalty else problem


def _in_a_metric(rng: Generator, problem: Problem, X: np.ndarray) -> Problem:
    """Round the Gram matrix, and give the oracle its exact root. The target is X with noise."""
    G = rounded(problem.B.T @ problem.B, problem.dtype)
    W = rounded(X + decades(rng, -2, 0) * X.std(0) * rng.normal(size=X.shape), problem.dtype)
    lengths = np.sqrt(np.diag(G))
    values, V = np.linalg.eigh(G / np.outer(*[np.where(lengths > 0, lengths, 1)] * 2))
    B = (V * np.sqrt(np.where(values > 8 * np.finfo(float).eps * values[-1], values, 0))).T * lengths
    return replace(problem, A=B @ W, B=B, metric=(W, G))


def _awkward_points(rng: Generator, X: np.ndarray, B: np.ndarray) -> tuple[np.ndarray, np.ndarray, list[str]]:
    """Often make X a reflection, and often flatten the rows of B onto a plane. Say which was done."""
    normal = rng.normal(size=len(X))
    along = np.outer(normal, normal) / (normal @ normal)
    mirrored, coplanar = rng.random(2) < (0.5, 0.4)
    notes = ["mirrored"] * int(mirrored) + ["coplanar"] * int(coplanar)
    return X - 2 * mirrored * X @ along, B - coplanar * B @ along, notes


def _with_loss(rng: Generator, problem: Problem, loss: Function) -> Problem:
    """Draw Huber's threshold on the scale of the noise, and move 2 to 20% of A by 10 to 1,000 deviations."""
    present = problem.W > 0
    spread = problem.A[present].std()
    if loss.name == "Huber":
        delta = decades(rng, -3, -0.5) * spread * np.median(problem.W[present])
        loss = replace(loss, numbers={"delta": rounded(delta, problem.dtype)})
    if loss.name not in ROBUST_LOSSES or rng.random() < 0.25:
        return replace(problem, loss=loss)
    hit = present & (rng.random(present.shape) < rng.uniform(0.02, 0.2))
    A = rounded(problem.A + hit * decades(rng, 1, 3) * spread * rng.normal(size=hit.shape), problem.dtype)
    variant = problem.variant + "+outliers" * bool(hit.any())
    return replace(problem, A=A, variant=variant, loss=loss, outliers=np.where(hit, A - problem.A, 0))


def _with_penalty(rng: Generator, problem: Problem, penalty: Function) -> Problem:
    """Draw the factor as a share of the least one that makes X zero, under the default loss or `L1`."""
    data = problem.W * problem.observed
    slope, least_exponent = (np.sign(data), -0.8) if problem.loss else (2 * data, -4)
    critical = penalty.dual_norm(problem.left.T @ (problem.W * slope) @ problem.right.T)
    factor = rounded(critical * decades(rng, least_exponent, -0.1), problem.dtype)
    return replace(problem, penalty=replace(penalty, numbers={"factor": factor}))


def _sides(
    rng: Generator, layout: Layout, family: str, is_complex: bool
) -> tuple[np.ndarray | None, np.ndarray | None]:
    """Return B from the family, and C from the same family or, half of the time, Gaussian."""
    B = None if layout.m is None else FAMILIES[family](rng, layout.m, layout.p)
    other = FAMILIES[family if rng.random() < 0.5 else "gaussian"]
    C = None if layout.n is None else other(rng, layout.n, layout.q).T
    if is_complex:  # a phase for each row keeps the family's conditioning and its exact dependencies
        B = B * np.exp(2j * np.pi * rng.random((layout.m, 1)))
    return B, C


def _in_units(rng: Generator, X: np.ndarray, B: np.ndarray) -> np.ndarray:
    """Often let every column of B matter equally, and sometimes give each column of A its own unit."""
    if rng.random() < 0.5:
        sizes = abs(B).max(0)
        X = X / np.where(sizes > 0, sizes, 1)[:, None]
    return X * 10 ** rng.uniform(-2, 2, X.shape[1]) if rng.random() < 0.3 else X


def _measurement_noise(rng: Generator, A: np.ndarray) -> np.ndarray:
    """Noise of 0.1% to 30% of each column's variation."""
    noise = rng.normal(size=A.shape)
    if np.iscomplexobj(A):
        noise = noise + 1j * rng.normal(size=A.shape)
    return decades(rng, -3, -0.5) * A.std(0) * noise


def _entry_noise(rng: Generator, layout: Layout, X: np.ndarray) -> np.ndarray:
    """Noise of 1% to 200% of a typical entry, mostly symmetric if X is, and in a covariance's own units."""
    noise = decades(rng, -2, 0.3) * rng.normal(size=X.shape)
    if layout.p == layout.q and np.allclose(X, X.T) and rng.random() < 0.8:
        noise = np.triu(noise, 1) + np.triu(noise, 1).T
    if layout.plant is planted.covariance:
        return noise * np.sqrt(np.outer(np.diag(X), np.diag(X))) / 2
    return noise * np.sqrt(np.mean(X**2))


def _weights(rng: Generator, shape: tuple[int, ...], symmetric: bool) -> np.ndarray:
    """Weights that span two to six decades, or mark 30 to 70% of the entries missing, or both."""
    kind = rng.choice(["spread", "missing", "both"], p=[0.45, 0.45, 0.1])
    weights = np.ones(shape) if kind == "missing" else decades(rng, 2, 6) ** (rng.random(shape) - 0.5)
    present = rng.random(shape) > (0 if kind == "spread" else rng.uniform(0.3, 0.7))
    if not symmetric:
        return weights * present
    above = np.triu(weights * present, 1)
    return above + above.T + np.diag(np.diag(weights))
