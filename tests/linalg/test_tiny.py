"""Large batches of tiny matrices, against NumPy."""

import jax
import numpy as np
import pytest
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as P

import jaxnear as jn
from jaxnear._linalg import lapack, tiny

COUNT = tiny._LARGE_BATCH
CASES = [(3, "float32"), (3, "float64"), (2, "float32")]


def hard_matrices(n, dtype, symmetric):
    """Return a stack of families, and the unit of each. The first has graded columns."""
    random, info, shape = np.random.default_rng(0), np.finfo(dtype), (COUNT // 4, n, n)
    G, grades = random.normal(size=shape), float(info.eps) ** (2 * random.random((shape[0], 1, n)))
    U, V = (np.linalg.qr(random.normal(size=shape))[0] for _ in "UV")
    V = U if symmetric else V
    spectra = [grades, 1 + grades, random.integers(-1, 2, grades.shape)]
    scattered = G * float(info.tiny) ** random.random(shape) / info.eps
    families = [G * grades, G * grades.mT, G * (np.arange(n) > 0)[:, None], 0 * G, scattered]
    families += [random.integers(-1, 2, shape), *((U * values) @ V.mT for values in spectra), G, G, G]
    units = np.ones((len(families), 1, 1, 1))
    units[-2:, 0, 0, 0] = info.max / 16, info.tiny / info.eps
    M = np.stack(families)
    return (((M + M.mT) / 2 if symmetric else M) * units).astype(dtype), units


def assert_factors(M, U, values, Vh, expected):
    limit = 12 * np.finfo(U.dtype).eps
    U, Vh, size = np.asarray(U, float), np.asarray(Vh, float), np.abs(expected).max(-1, keepdims=True)
    assert np.all(np.abs(values - expected) <= 4 * limit * size)  # NumPy's own error is the larger
    assert np.all(np.abs((U * values[..., None, :]) @ Vh - M).max(-1) <= limit * size)
    assert max(np.abs(Q.mT @ Q - np.eye(Q.shape[-1])).max() for Q in (U, Vh)) <= limit


@pytest.mark.parametrize(("n", "dtype"), CASES)
def test_svd(n, dtype):
    M, units = hard_matrices(n, dtype, symmetric=False)
    U, s, Vh = jax.jit(jax.vmap(jax.vmap(lapack.svd)))(M)
    M, s = M / units, np.asarray(s) / units[..., 0]
    assert_factors(M, U, s, Vh, np.linalg.svd(M, compute_uv=False))
    np.testing.assert_allclose(s[0].prod(-1), np.abs(np.linalg.det(M[0])), rtol=np.finfo(dtype).eps ** 0.5)


@pytest.mark.parametrize(("n", "dtype"), CASES)
def test_eigh(n, dtype):
    M, units = hard_matrices(n, dtype, symmetric=True)
    values, V = jax.jit(jax.vmap(jax.vmap(lapack.eigh)))(M)
    assert_factors(M / units, V, np.asarray(values) / units[..., 0], V.mT, np.linalg.eigvalsh(M / units))


def test_definiteness_is_judged_in_any_units():
    random = np.random.default_rng(0)
    G, units = random.normal(size=(COUNT, 3, 3)), 10 ** random.uniform(-50, 50, (COUNT, 3, 1))
    M = G + G.mT + 2 * np.eye(3)
    expected = np.linalg.eigvalsh(M)[:, 0] > 0
    M[:3], expected[:3] = np.array([0, 1, np.nan])[:, None, None], False
    units[:3] = 1
    np.testing.assert_array_equal(jax.jit(jax.vmap(lapack.is_definite))(units * M * units.mT), expected)


def test_no_matrix_depends_on_its_neighbours():
    M, svd = hard_matrices(3, "float32", symmetric=False)[0], jax.jit(jax.vmap(jax.vmap(lapack.svd)))
    others = np.ones_like(M)
    others[7], others[0, :2, 0, 1] = M[7], (np.inf, np.nan)
    found = svd(others)
    assert np.isnan(found[1][0, :2]).all()
    for part, expected in zip(found, svd(M), strict=True):
        np.testing.assert_array_equal(part[7], expected[7])


@pytest.mark.parametrize("constraint", [jn.PSD(), jn.Orthogonal()], ids=["PSD", "Orthogonal"])
def test_only_a_large_batch_on_a_cpu_leaves_lapack(constraint):
    def calls_library(count, platform):
        traced = jax.jit(jn.nearest).trace(jax.ShapeDtypeStruct((count, 3, 3), "float32"), constraint)
        return "_ffi" in traced.lower(lowering_platforms=(platform,)).as_text()

    assert calls_library(COUNT - 1, "cpu") and calls_library(COUNT, "cuda")
    assert not calls_library(COUNT, "cpu")


@pytest.mark.slow
@pytest.mark.parametrize("constraint", [jn.PSD(), jn.Orthogonal()], ids=["PSD", "Orthogonal"])
def test_values_and_gradients_on_a_mesh_are_those_of_a_small_batch(constraint):
    A = np.random.default_rng(0).normal(size=(4 * COUNT, 3, 3))

    def both(A):
        X, pullback = jax.vjp(lambda A: jn.nearest(A, constraint), A)
        return X, pullback(X**2)[0]

    expected = jax.jit(both)(A[::100])
    for mode in ("explicit", "auto", "shard_map"):
        kind = AxisType.Auto if mode == "auto" else AxisType.Explicit
        mesh = jax.make_mesh((4,), ("batch",), axis_types=(kind,))
        sharding = NamedSharding(mesh, P("batch"))
        mapped = jax.shard_map(both, mesh=mesh, in_specs=P("batch"), out_specs=P("batch"))
        with jax.set_mesh(mesh):
            found = jax.jit(mapped if mode == "shard_map" else both)(jax.device_put(A, sharding))
        for part, wanted in zip(found, expected, strict=True):
            assert part.sharding.is_equivalent_to(sharding, part.ndim), mode
            np.testing.assert_allclose(np.asarray(part)[::100], wanted, atol=1e-10)
