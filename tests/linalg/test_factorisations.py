"""The GSVD and the patterns, against their definitions."""

import itertools

import jax
import numpy as np
import pytest

from jaxnear._linalg.gsvd import gsvd
from jaxnear._linalg.pattern import Pattern
from tests.catalogue import Draw


def test_gsvd_resolves_small_values_at_both_ends():
    draw, values = Draw(0, complex=True), np.geomspace(1e-10, 1, 6)
    U, V, W = (np.linalg.qr(draw(rows, 12))[0] for rows in (15, 13, 12))
    beta, gamma = np.r_[values, np.ones(6)], np.r_[np.ones(6), values]
    B, D = (U * beta) @ W, (V * gamma) @ W
    found = jax.jit(gsvd)(B, D)
    np.testing.assert_allclose(np.sort(found.beta / found.gamma), np.sort(beta / gamma), rtol=1e-4)
    np.testing.assert_allclose(found.M @ found.inverse, np.eye(12), atol=1e-13)
    for side, lengths in ((B, found.beta), (D, found.gamma)):
        columns = side @ found.M / lengths
        np.testing.assert_allclose(columns.conj().T @ columns, np.eye(12), atol=1e-4)


@pytest.mark.parametrize(
    ("shape", "slope", "period"), list(itertools.product([(3, 5), (4, 2), (1, 3)], [-1, 1], [0, 2]))
)
def test_sums_and_spread_follow_the_labels(shape, slope, period):
    pattern, X = Pattern(slope, period), Draw(0)(*shape)
    labels = np.asarray(pattern.labels(shape))
    sums = np.bincount(labels.ravel(), X.ravel())
    np.testing.assert_allclose(pattern.sums(X), sums)
    np.testing.assert_array_equal(pattern.sizes(shape), np.bincount(labels.ravel()))
    np.testing.assert_array_equal(pattern.spread(sums, shape), sums[labels])
