"""What makes the splitting quick or more accurate: linearised rounds, sketches and residual replacement."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.linalg import norm

import jaxnear as jn
from benchmarks.families import ITERATIVE, instance
from jaxnear._linalg import lapack
from jaxnear._solvers.splitting.anderson import sketch
from tests.catalogue import Draw
from tests.checks import assert_optimal
from tests.oracle import objective, optimum


@pytest.mark.parametrize("name", ["PSD", "Correlation"])
def test_most_steps_need_no_eigendecomposition(monkeypatch, name):
    calls, eigh = [], lapack.eigh

    def counted(M):
        jax.debug.callback(lambda: calls.append(1))
        return eigh(M)

    monkeypatch.setattr(lapack, "eigh", counted)
    A, B, C, _ = instance(name, "graded", 11, 0)  # a size of its own, so that the solve is traced here
    solution = jax.block_until_ready(jn.solve(A, getattr(jn, name)(), B=B, C=C))
    jax.effects_barrier()
    assert solution.converged and 0 < len(calls) < 0.6 * solution.steps
    assert objective(solution.X, A, B, C) <= optimum(getattr(jn, name)(), A, B, C) * (1 + 1e-7)


def test_a_missing_diagonal_entry_leaves_every_step_a_true_one():
    """There may then be no minimiser. A budget of 100 steps is never spent on models."""
    G, weights = Draw(0)(12, 5), np.where(np.eye(12) * np.arange(12) > 9, 0, 1 + 9 * Draw(1)(12, 12) ** 2)
    A = G @ G.T + 1e-3 * Draw(2)(12, 12)
    short, long = (jn.solve(A, jn.PSD(), weights=weights, tol=1e-4, max_steps=k) for k in (100, 1000))
    assert short.converged and short.steps > 9
    np.testing.assert_array_equal(short.X, long.X)


@pytest.mark.parametrize("shape", [(64, 64), (3, 1001), (700, 8)])
def test_a_sketch_keeps_the_lengths_of_structured_matrices(shape):
    i, j = np.indices(shape)
    rows = np.stack([i >= 0, i == 1, j == 1, i == j, (-1) ** j, np.sin(i + j), Draw(0)(*shape)]).reshape(
        7, -1
    )
    short = sketch(jnp.asarray(rows))
    assert short.shape[1] < rows.shape[1] / 7
    np.testing.assert_allclose(norm(short, axis=1), norm(rows, axis=1), rtol=0.25)


@pytest.mark.parametrize("name", ITERATIVE)
def test_a_tight_solve_is_as_accurate_as_rounding_allows(name):
    """Rounding A alone moves the minimiser by 1e-15. An eigendecomposition adds a few times that."""
    A, B, C, planted = instance(name, "exact", 32, 0)
    X = jn.solve(A, getattr(jn, name)(), B=B, C=C, tol=0, max_steps=1000).X
    assert norm(X - planted) <= (1e-14 if name in ("PSD", "Correlation") else 2e-15) * norm(planted)


@pytest.mark.parametrize(
    ("name", "given"), [("PSD", "B"), ("PSD", "BC"), ("Nonnegative", "C"), ("DoublyStochastic", "BC")]
)
def test_residual_replacement_keeps_the_ridge(name, given):
    A, B, C, _ = instance(name, "square", 6, 0)
    sides = {key: M for key, M in {"B": B, "C": C}.items() if key in given}
    assert_optimal(A, getattr(jn, name)(), ridge=0.3, tol=1e-13, **sides)
