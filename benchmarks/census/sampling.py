"""Drawing one seeded problem of a layout.

| variant | planted X                     | A                                           |
|---------|-------------------------------|---------------------------------------------|
| dense   | mostly inside the set         | B X C plus noise                            |
| sparse  | with many zeros, or low rank  | B X C plus noise                            |
| exact   | either                        | B X C                                       |
| far     | either                        | B X C plus noise, times 10 to 1,000,000     |
"""

import zlib

import numpy as np
from numpy.random import Generator

from benchmarks.census import planted
from benchmarks.census.families import FAMILIES, decades
from benchmarks.census.layouts import Layout
from benchmarks.census.problem import Problem, Set, rounded

VARIANTS = ("dense", "sparse", "exact", "far")
# Scaling a row or a column of X keeps it in these sets, so X can be given units.
SCALABLE = (planted.unconstrained, planted.nonnegative, planted.rank_two)


def draw(layout: Layout, dtype: str, seed: int, index: int) -> Problem:
    """Return a problem, which is the same in both dtypes but for rounding."""
    rng = np.random.default_rng([seed, zlib.crc32(layout.name.encode()), index])
    # The two counts are coprime, so consecutive indices run through every pair.
    family, variant = list(FAMILIES)[index % len(FAMILIES)], VARIANTS[index % len(VARIANTS)]
    sparse = variant == "sparse" or (variant != "dense" and rng.random() < 0.5)
    X, sets = layout.plant(rng, layout.p, layout.q, sparse)
    B, C = _sides(rng, layout, family, np.iscomplexobj(X))
    if B is None:
        A = X + (variant != "exact") * _entry_noise(rng, layout, X)
    else:
        X = _in_units(rng, X, B) if layout.plant in SCALABLE else X
        A = B @ X if C is None else B @ X @ C
        A = A + (variant != "exact") * _measurement_noise(rng, A)
    if variant == "far":
        A = A * decades(rng, 1, 6)
    weights = _weights(rng, A.shape, symmetric=B is None) if layout.weights else None
    if weights is not None:
        A = np.where(weights > 0, A, np.nan)
    ridge = decades(rng, -8, -3) if layout.ridge else None

    arrays = [None if array is None else rounded(array, dtype) for array in (A, B, C, weights, ridge)]
    sets = [Set(s.name, {k: rounded(v, dtype) for k, v in s.numbers.items()}, s.options) for s in sets]
    return Problem(*arrays, tuple(sets), dtype, "plain" if B is None else family, variant)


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
    if np.allclose(X, X.T) and rng.random() < 0.8:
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
