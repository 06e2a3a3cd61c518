"""Batched factorisations."""

import math
import re
import subprocess
import sys

import jax
import numpy as np
import pytest
from jax.sharding import AxisType, NamedSharding, PartitionSpec

from jaxnear._compat import lapack_threads
from jaxnear._jax.mesh import on_mesh_of
from jaxnear._linalg import lapack
from tests.catalogue import Draw


def test_a_batch_of_any_shape_gives_each_members_own_factors():
    M, b = Draw(0)(7, 9, 8, 8), Draw(1)(9, 8)
    Q, R = jax.vmap(jax.vmap(lapack.qr))(M)
    np.testing.assert_allclose(Q @ R, M, atol=1e-13)
    x = jax.vmap(jax.vmap(lapack.solve_factored), (0, None))(R.mT, b)
    np.testing.assert_allclose(x, np.linalg.solve(M.mT @ M, b[..., None])[..., 0], rtol=1e-6)


def test_overlapping_batched_calls_do_not_hang():
    """It runs in its own process, with one device and so the fewest threads."""
    script = (
        "import jax, numpy as np; from jaxnear._linalg import lapack; "
        "f = jax.jit(jax.vmap(lambda M: "
        "sum(lapack.invert_upper(jax.numpy.sin(k * M) @ M) for k in range(1, 7)))); "
        "[f(np.ones((4096, 8, 8))).block_until_ready() for _ in range(15)]"
    )
    assert subprocess.run([sys.executable, "-c", script], timeout=120).returncode == 0


@pytest.mark.skipif(not lapack_threads._CAN_HANG, reason="this jaxlib needs no guard")
@pytest.mark.parametrize("kind", [None, AxisType.Explicit, AxisType.Auto])
def test_no_call_is_large_enough_for_threads_with_a_shared_factor_or_on_a_mesh(kind):
    """This holds on any number of cores, which a test that waits for a hang cannot show."""
    M, b = Draw(0)(8, 24, 24), Draw(1)(8, 5, 24)
    wanted = np.linalg.solve(M @ M.mT + np.eye(24), b.mT).mT
    if kind is not None:
        mesh = jax.make_mesh((4,), ("batch",), axis_types=(kind,))
        M, b = jax.device_put((M, b), NamedSharding(mesh, PartitionSpec("batch")))

    def solve(M, b):
        with on_mesh_of(M):
            return jax.vmap(lapack.solve_factored, (None, 0))(lapack.cholesky(M @ M.T + np.eye(24)), b)

    program = jax.jit(jax.vmap(solve)).lower(M, b).compile()
    batches = re.findall(r"\[([\d,]*)24,\d+\].*custom_call_target=.lapack", program.as_text())
    assert len(batches) == 3 and {math.prod(map(int, sizes.split(",")[:-1])) for sizes in batches} == {1}
    assert "all-gather" not in program.as_text()
    np.testing.assert_allclose(program(M, b), wanted, atol=1e-12)
