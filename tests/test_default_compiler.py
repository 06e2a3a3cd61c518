"""The other tests compile with few optimisations. These use XLA's defaults, as a user does."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

from benchmarks.compilation import quick_environment

SCRIPT = """
import sys
from benchmarks import census
(counts,) = census.totals(census.run([sys.argv[1]], [sys.argv[2]], count=13)).values()
print(counts.wrong + counts.wrong_gradients, counts.flagged + counts.nan_gradients, counts.gradients_judged)
"""


def run(script, *arguments):
    environment = {name: value for name, value in os.environ.items() if name not in quick_environment()}
    command, root = [sys.executable, "-c", script, *arguments], Path(__file__).parent.parent
    return subprocess.run(
        command, env=environment, cwd=root, capture_output=True, text=True, check=True
    ).stdout


@pytest.mark.parametrize(
    ("layout", "dtype"), [("toeplitz", "float64"), pytest.param("simplex", "float32", marks=pytest.mark.slow)]
)
def test_answers_and_gradients_are_right(layout, dtype):
    wrong, flagged, judged = map(int, run(SCRIPT, layout, dtype).split())
    assert wrong == 0 and flagged <= (dtype == "float32") and judged >= 6


LONGEST_KERNEL = """
import numpy as np, jaxnear as jn
from jaxnear._solvers.active_set.sweeping import _SHORT
rng = np.random.default_rng(0)
B, X = rng.normal(size=(_SHORT, 64)), rng.dirichlet(np.ones(64), 3).T
found = jn.nearest(B @ X, jn.Stochastic(axis=0), B=B, weights=1 + rng.random((_SHORT, 3)))
print(abs(found - X).max())
"""


def test_the_longest_search_compiles_as_one_kernel():
    """XLA hands large sums and products to a library, and a kernel with such a call does not compile."""
    assert float(run(LONGEST_KERNEL)) < 1e-5


UNREAD_PARAMETERS = r"""
import re, jax, numpy as np, jaxnear as jn
jax.config.update("jax_enable_x64", True)
fit = jax.jit(lambda A, B: jn.solve(A, jn.Nonnegative(), B=B))
program = fit.lower(np.ones((10, 1)), np.ones((10, 3))).compile().as_text()
bodies = {found[1]: found[0] for found in re.finditer(r"^(%\S+) .*?^}", program, re.M | re.S)}
for kernel in re.findall(r"to_apply=(%[^ ,]+), frontend_attributes={[^}]*small_call", program):
    for parameter in re.findall(r"(%\S+) = .* parameter\(", bodies[kernel]):
        print(bool(re.search(re.escape(parameter) + "[,)]", bodies[kernel])))
"""


def test_a_kernel_reads_all_of_its_parameters():
    """Otherwise XLA may abort the process. Under `jit`, some operands of the search are constants."""
    assert set(run(UNREAD_PARAMETERS).split()) == {"True"}


BATCH_OF_KERNELS = """
import jax, jax.numpy as jnp, numpy as np
from jaxnear._jax.groups import one_by_one
def halve(given):
    x, limit = given
    step = lambda s: (s[0] / 2, s[1] + 1)
    x, steps = jax.lax.while_loop(lambda s: abs(s[0]).max() > limit, step, (x, jnp.int32(0)))
    return x, steps, x > 0, jnp.sign(x).astype(jnp.int8)
X = np.random.default_rng(0).normal(0, 100, (3, 500, 4)).astype("f")
found = jax.jit(jax.vmap(jax.vmap(lambda x: one_by_one(halve)((x, jnp.float32(1))))))(X)
steps = np.ceil(np.log2(abs(X).max(-1).astype(float))).astype(np.int32)
expected = X / np.float32(2) ** steps[..., None].astype("f"), steps, X > 0, np.sign(X).astype(np.int8)
print(*(a.dtype == b.dtype and np.array_equal(a, b) for a, b in zip(found, expected)))
"""


def test_a_batch_of_kernels_keeps_values_and_dtypes():
    """From JAX 0.12.2, each instance's results pass through one array of floats."""
    assert run(BATCH_OF_KERNELS).split() == ["True"] * 4
