"""Run by test_census.py in a process of its own, where JAX's TPU algorithms take LAPACK's place."""

import jax
import numpy as np

import jaxnear as jn
from benchmarks import census
from benchmarks.tpu_algorithms import use_tpu_algorithms

use_tpu_algorithms()
assert "lapack" not in jax.jit(jax.numpy.linalg.eigh).lower(np.eye(2)).as_text()

# Symmetric with B = P Qᵀ and C = R Sᵀ of low rank. The least X lies in the span of Q and R.
rng, n = np.random.default_rng(0), 48
factors = [[rng.normal(size=(n, k)) for k in ranks.repeat(2)] for ranks in rng.integers(4, 9, (24, 2))]
A, (B, C) = rng.normal(size=(24, n, n)), np.stack([(P @ Q.T, R @ S.T) for P, Q, R, S in factors], axis=1)
for k, X in enumerate(np.asarray(jn.nearest(A, jn.Symmetric(), B=B, C=C))):
    span = np.linalg.qr(np.hstack(factors[k][1:3]))[0]
    K = np.kron(B[k] @ span, C[k].T @ span).reshape(n * n, span.shape[1], -1)
    core = np.linalg.lstsq((K + K.swapaxes(1, 2)).reshape(n * n, -1) / 2, A[k].ravel(), rcond=1e-10)[0]
    wanted = span @ core.reshape(K.shape[1:]) @ span.T
    assert X.dtype == np.float32 and np.linalg.norm(X - wanted) < 1e-4 * np.linalg.norm(wanted)

counts = census.totals(census.run(["rank", "symmetric", "correlation_plain"], ["float32"], count=26))[
    "float32"
]
assert counts.wrong == counts.wrong_gradients == 0 and counts.X_judged >= 39, counts
assert counts.flagged + counts.nan_gradients <= 3, counts  # one for each layout, as with LAPACK
