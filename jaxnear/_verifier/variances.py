"""Covariances whose small variances are lost in the rounding of the large ones.

An eigendecomposition errs by ε‖X‖. That leaves X right as a whole, but the derivative of a cone's projection
turns on the signs and ratios of all eigenvalues, however small.
"""

import jax.numpy as jnp
from jax import Array

from jaxnear._jax.numerics import epsilon, norm, square
from jaxnear._linalg.coordinates import Change
from jaxnear._linalg.products import diagonal
from jaxnear._problem.problem import Problem
from jaxnear._verifier.scales import Scales

_VISIBLE = 100  # in ε‖A‖: the eigenvalues of such a variable are known to a few percent
_WILDEST = 3  # a matrix with a larger "correlation" is no covariance, and its diagonal sets no scale


def hides_variances(problem: Problem) -> Array:
    """Return whether A is a covariance to be made semidefinite, with a variance that the dtype cannot see."""
    in_cone = any(block._hermitian for block in problem.blocks)
    if problem.sides or not in_cone or any(block._sets_scale for block in problem.blocks):
        return jnp.asarray(False)
    A = Scales.of(problem).coordinates(Change.TWIN_DIAGONALS).to_y(problem.A)
    variances = diagonal(A).real
    is_covariance = jnp.all(square(A) <= _WILDEST**2 * jnp.outer(variances, variances))
    return is_covariance & jnp.any((variances > 0) & (variances < _VISIBLE * epsilon(A) * norm(A)))
