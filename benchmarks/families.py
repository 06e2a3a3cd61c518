"""The seeded problem families that the benchmarks and the tests share.

A planted X lies on the boundary of its set, with half its entries zero or half its rank. A is B X C plus
Gaussian noise of 10% of its norm, so that the constraint binds.

| family    | B and C                                                                     |
|-----------|-----------------------------------------------------------------------------|
| tall      | Gaussian, 2n×n and n×2n                                                     |
| square    | Gaussian, n×n                                                               |
| graded    | n×n, random singular vectors, singular values geometric from 1 to 1e-3      |
| units     | tall, with the columns of B scaled from 1 to 1e4                            |
| deficient | tall, with B of rank n/2                                                    |
| exact     | square, without noise. It shows accuracy, and says nothing of speed         |
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

import jaxnear as jn

FAMILIES = ("tall", "square", "graded", "units", "deficient", "exact")
ITERATIVE = ("Nonnegative", "Stochastic", "DoublyStochastic", "PSD", "Correlation")


class Instance(NamedTuple):
    A: np.ndarray
    B: np.ndarray
    C: np.ndarray
    X: np.ndarray


def planted(name: str, n: int, rng: np.random.Generator) -> np.ndarray:
    """Return a member of an iterative set, or a Gaussian matrix for any other name."""
    if name in ("PSD", "Correlation"):
        G = rng.normal(size=(n, max(n // 2, 1)))
        if name == "Correlation":
            G /= np.linalg.norm(G, axis=1, keepdims=True)
        return G @ G.T
    if name == "DoublyStochastic":  # 0.7 n random permutations cover about half of the entries
        shares = rng.dirichlet(np.ones(max(round(0.7 * n), 1)))
        return sum(share * np.eye(n)[rng.permutation(n)] for share in shares)
    X = rng.normal(size=(n, n))
    if name == "Stochastic":
        X = np.maximum(X, 0) + np.eye(n) * (X.max(axis=1) <= 0)
        return X / X.sum(axis=1, keepdims=True)
    return np.maximum(X, 0) if name == "Nonnegative" else X


def instance(name: str, family: str, n: int, seed: int) -> Instance:
    rng = np.random.default_rng([seed, n, FAMILIES.index(family)])
    m = 2 * n if family in ("tall", "units", "deficient") else n
    B, C = rng.normal(size=(m, n)), rng.normal(size=(n, m))
    if family == "graded":
        U, V, W, Z = (np.linalg.qr(rng.normal(size=(n, n)))[0] for _ in range(4))
        values = np.geomspace(1, 1e-3, n)
        B, C = (U * values) @ V, (W * values) @ Z
    elif family == "units":
        B *= np.geomspace(1, 1e4, n)
    elif family == "deficient":
        B = B[:, : n // 2] @ rng.normal(size=(n // 2, n)) / np.sqrt(n // 2)
    X = planted(name, n, rng)
    A = B @ X @ C
    if family != "exact":
        noise = rng.normal(size=A.shape)
        A = A + 0.1 * np.linalg.norm(A) / np.linalg.norm(noise) * noise
    return Instance(A, B, C, X)


def family_solver(name: str, problem: Instance, **options: Any) -> Callable[..., jn.Solution]:
    """Return the solve as a function, with its data already on the device."""
    A, B, C, _ = jax.device_put(problem)
    return functools.partial(jn.solve, A, getattr(jn, name)(), B=B, C=C, **options)
