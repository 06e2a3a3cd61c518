"""The verifier on its own, given answers and reasons that no method produced."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import nnls

from jaxnear._problem.preconditioner import Preconditioner
from jaxnear._problem.problem import Problem
from jaxnear._sets.entries import orthant
from jaxnear._sets.semidefinite import PSDCone
from jaxnear._verifier.certificates import Projected, Stationary
from jaxnear._verifier.verify import verify


@jax.jit
def is_right(A, B, X, normal, inverse):
    """Judge a nonnegative fit, with any matrix as the method's inverse of BᵀB."""
    block = orthant(X)
    problem = Problem(A, B, None, None, None, (block,), jnp.asarray(jnp.inf))
    preconditioner = Preconditioner(lambda e, _: inverse @ e)
    certificate = Stationary(X, preconditioner, ((block, normal),))
    return verify(problem, certificate, None, jnp.asarray(False)).is_right


@pytest.fixture
def fit():
    """A polynomial fit of two columns, the second a million times smaller, with SciPy's answer."""
    B = np.vander(np.linspace(0, 1, 30), 7)
    X = np.array([[1, 0, 2, 1, 0, 1, 1], [1, 1, 0, 0, 2, 1, 1]]).T * [1, 1e-6]
    A = B @ X + 1e-4 * np.random.default_rng(0).normal(size=(30, 2)) * [1, 1e-6]
    X = np.array([nnls(B, a)[0] for a in A.T]).T
    return {"A": A, "B": B, "X": X, "normal": B.T @ (A - B @ X) * (X == 0), "inverse": np.linalg.inv(B.T @ B)}


def test_scipys_answer_passes(fit):
    assert (fit["X"] == 0).any() and is_right(**fit)


@pytest.mark.parametrize("column", [0, 1])
@pytest.mark.parametrize("inverse", [1, 1e-9, 0], ids=["exact", "far too small", "blind"])
def test_an_error_along_the_weakest_direction_is_found_whatever_the_method_offers(fit, column, inverse):
    free = fit["X"][:, column] > 0
    fit["X"][free, column] += 0.01 * fit["X"][:, column].max() * np.linalg.svd(fit["B"][:, free])[2][-1]
    assert not is_right(**fit | {"inverse": inverse * fit["inverse"]})


def test_a_multiplier_of_the_wrong_sign_is_no_excuse(fit):
    X = np.zeros_like(fit["X"])
    assert not is_right(**fit | {"X": X, "normal": fit["B"].T @ fit["A"]})


def test_a_small_variable_cannot_hide_behind_a_large_one():
    def passes(correlation):
        X = jnp.array([[1e6, correlation * 1e-3], [correlation * 1e-3, 1e-12]])
        problem = Problem(X, None, None, None, None, (PSDCone(jnp.zeros(())),), jnp.asarray(jnp.inf))
        return verify(problem, Projected(X), None, jnp.asarray(False)).is_right

    assert passes(0.999) and not passes(1.001)
