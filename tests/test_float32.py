"""JAX's default precision, with its strictest checks switched on."""

import jax
import numpy as np
import pytest

import jaxnear as jn
from benchmarks.families import ITERATIVE, instance
from tests.catalogue import SETS, Draw, build, padded
from tests.differences import probe
from tests.oracle import objective

pytestmark = pytest.mark.filterwarnings("error")


def make(name, n):
    return getattr(jn, name)() if name in ITERATIVE else build(name, Draw(0), n, n)


def mostly_slow(names, *quick):
    return [pytest.param(name, marks=() if name in quick else pytest.mark.slow) for name in names]


@pytest.mark.parametrize("name", mostly_slow(SETS, "PSD", "Stochastic", "Toeplitz"))
def test_every_set_converges_and_agrees_with_float64(name, request):
    constraint, families = make(name, 16), ("tall", "square", "units")
    problems = [padded(name, family, 16)[:3] for family in families]
    references = [np.asarray(jn.nearest(A, constraint, B=B, C=C)) for A, B, C in problems]
    request.getfixturevalue("float32")
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"), jax.debug_nans(True):
        for family, (A, B, C), reference in zip(families, problems, references, strict=True):
            solution = jn.solve(A, constraint, B=B, C=C)
            # These sets tie variables together in the user's units, and float32 cannot verify them there.
            assert solution.converged or (family == "units" and name in ("NuclearBall", "PSDRange", "Linear"))
            # A user's set cannot follow a rescaling, so in mixed units it is slower and less accurate.
            steps, excess = (5000, 1e-3) if (name, family) == ("Projection", "units") else (600, 1e-4)
            assert solution.steps <= steps
            assert objective(solution.X, A, B, C) <= objective(reference, A, B, C) + excess * np.linalg.norm(
                A
            )
            if family == "tall":
                for scale in (1, 1e25, 1e-25):
                    X = np.asarray(jn.solve(scale * A, constraint, B=scale * B, C=C).X)
                    assert X.dtype == np.float32
                    assert np.linalg.norm(X - reference) <= 1e-4 * np.linalg.norm(reference)


@pytest.mark.parametrize(
    "name", mostly_slow(["Stochastic", "Correlation", "Rank", "Symmetric", "Toeplitz"], "Rank")
)
def test_gradients_agree_with_float64(name, request):
    constraint, point = make(name, 16), instance(name, "tall", 16, 0)[:3]
    layer = jax.jit(lambda A, B, C: jn.nearest(A, constraint, B=B, C=C))
    X, pullback = jax.vjp(layer, *point)
    cotangent = np.asarray(jax.grad(probe)(X))
    references = [np.asarray(part) for part in pullback(cotangent)]
    request.getfixturevalue("float32")
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"), jax.debug_nans(True):
        found = jax.vjp(layer, *(M.astype("f") for M in point))[1](cotangent.astype("f"))
    for part, reference in zip(found, references, strict=True):
        assert np.linalg.norm(np.asarray(part) - reference) <= 1e-3 * np.linalg.norm(reference)
