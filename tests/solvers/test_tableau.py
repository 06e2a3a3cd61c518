"""The pivots of one round, with their delayed updates, against SciPy and a dense inverse."""

import jax
import numpy as np
import pytest
from scipy.optimize import lsq_linear

from jaxnear._solvers.active_set.tableau import Pivots, Room, Tableau


@pytest.mark.parametrize("is_kernel", [True, False], ids=["one by one", "in step"])
@pytest.mark.parametrize("starts_free", [True, False], ids=["all free", "none free"])
def test_one_round_finds_the_minimiser_and_its_tableau(starts_free, is_kernel):
    size = 19
    room = Room(np.zeros(size), np.ones(size), np.full(size, 1e-12), 1e-14)

    @jax.jit
    def minimise(entries, gradient):
        start = Tableau.of(entries, np.full(size, starts_free), is_kernel)
        tableau, move = Pivots(room, (size, 1), None, is_kernel).minimise(start, gradient)
        return tableau.updated(), move

    for seed in range(12):  # the last block of pivots has every length
        rng = np.random.default_rng(seed)
        B = rng.normal(size=(30, size)) + 0.5
        a, H = B @ rng.normal(0.5, 1, size), B.T @ B
        tableau, x = minimise(-np.linalg.inv(H) if starts_free else H, -B.T @ a)
        np.testing.assert_allclose(x, lsq_linear(B, a, (0, 1), "bvls", tol=1e-14).x, atol=1e-11)
        free = np.asarray(tableau.pivots < 0)
        assert (free == ((x > 0) & (x < 1))).all()
        found = np.where(np.eye(size), tableau.pivots, tableau.entries)
        np.testing.assert_allclose(found[free][:, free], -np.linalg.inv(H[free][:, free]), atol=1e-11)
