"""The checks that most tests end in."""

import jax
import numpy as np

import jaxnear as jn
from tests.differences import assert_gradient, probe
from tests.oracle import objective, optimum, violation


def assert_optimal(A, constraint, *, method="auto", exact=1e-12, tol=None, **arguments):
    exact = 1e-8 if isinstance(constraint, jn.Linear) else exact  # it has no projection to end with
    solution = jn.solve(A, constraint, method=method, tol=tol, **arguments)
    X, size = np.asarray(solution.X), np.linalg.norm(np.nan_to_num(A))
    excess = (objective(X, A, **arguments) - optimum(constraint, A, **arguments)) / size
    assert violation(constraint, X) <= exact * max(1, np.abs(X).max())
    assert excess <= 1e-7
    # An infimum that is not attained is approached by a huge X, which beats CVXPY's but is no minimiser.
    assert solution.converged or (isinstance(constraint, jn.PSD) and np.abs(X).max() > 1e5)
    misfit = objective(X, A, **{**arguments, "ridge": 0, "loss": None, "penalty": None})
    assert abs(solution.residual - misfit) <= 1e-7 * size
    return solution


def assert_differentiable(A, constraint, arguments, method="auto"):
    """Check X and the residual in A, in every array argument and in the set's numbers."""
    leaves, structure = jax.tree.flatten(constraint)
    numbers = {i: leaf for i, leaf in enumerate(leaves) if np.asarray(leaf).dtype != bool}

    def loss(point):
        A, arguments, numbers = point
        constraint = structure.unflatten([numbers.get(i, leaf) for i, leaf in enumerate(leaves)])
        solution = jn.solve(A, constraint, method=method, tol=1e-13, **arguments)
        return probe(solution.X) + solution.residual

    assert_gradient(loss, (A, arguments, numbers), steps=(1e-6, 1e-5))
