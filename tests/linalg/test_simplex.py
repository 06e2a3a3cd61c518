"""The projection onto a sliced box, against bisection in exact arithmetic."""

from fractions import Fraction

import jax
import numpy as np
import pytest
from numpy.linalg import norm

from jaxnear._linalg.simplex import Slice, _level_by_sorting
from tests.catalogue import Draw


def bisect(z, normal, upper):
    z, normal = (np.array([Fraction(x) for x in row]) for row in (z, normal))
    low, high = min(z / normal) - 1 / min(normal) ** 2, max(z / normal)
    for _ in range(170):
        level = (low + high) / 2
        x = np.clip(z - level * normal, 0, upper and Fraction(upper))
        low, high = (level, high) if normal @ x > 1 else (low, level)
    return x.astype(float)


@pytest.mark.parametrize("upper", [None, 0.3])
@pytest.mark.parametrize("spread", [1, 100])
@pytest.mark.parametrize("length", [4, 20])
def test_rows_of_any_scale(length, spread, upper):
    Z = Draw(0)(5, length) * np.array([0, 1e-3, 0.1, 1, 1e6])[:, None]
    normal = np.geomspace(1, spread, length)
    X, _ = jax.jit(Slice.project)(Slice(1.0, 0.0, upper, normal if spread > 1 else None), Z)
    np.testing.assert_allclose(X @ normal, 1, rtol=1e-14)
    for x, z in zip(X, Z, strict=True):
        assert norm(x - bisect(z, normal, upper)) <= 1e-15 * max(norm(z), 1)


@pytest.mark.parametrize("upper", [None, 0.4])
@pytest.mark.parametrize("shape", [(3, 1500), (7, 700), (20, 5)], ids=str)
def test_columns_in_the_place_of_rows(shape, upper):
    Z = Draw(0)(*shape)
    X, _ = jax.jit(Slice.project)(Slice(1.0, 0.0, upper, axis=0), Z)
    for x, z in zip(X.T[-3:], Z.T[-3:], strict=True):
        np.testing.assert_allclose(x, bisect(z, np.ones(len(z)), upper), atol=1e-15)


@pytest.mark.parametrize("axis", [0, -1])
def test_the_level_that_an_accelerator_finds_by_sorting(axis):
    Z, weights = Draw(0)(6, 9), 1 + Draw(1)(6, 9) ** 2
    level = _level_by_sorting(axis, Z, weights, 2.0, -np.inf, np.inf)
    np.testing.assert_allclose(np.sum(weights * np.maximum(Z - level, 0), axis), 2, rtol=1e-14)


def test_a_row_near_the_simplex_keeps_its_digits():
    Z = np.maximum(Draw(0)(4, 400), 0)
    Z = Z / Z.sum(axis=1, keepdims=True) - 1e-3 * (Z == 0)
    X, _ = jax.jit(Slice.project)(Slice(1.0), Z)
    assert norm(X - np.maximum(Z, 0)) <= 5e-16 * norm(X)


def test_an_entry_with_a_long_normal_keeps_its_share(float32):
    """Its own scale is far below the rounding of the other entry's."""
    normal, x = np.float32([2e4, 1]), np.array([0.75, 0.25])
    for level in (-1e-5, 1e-5):
        X, free = Slice(1.0, normal=normal).project(np.float32(x / normal + level * normal))
        assert free.all()
        np.testing.assert_allclose(X * normal, x, atol=1e-3)
