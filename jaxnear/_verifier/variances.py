"""Covariances whose small variances are lost in the rounding of the large ones.

An eigendecomposition errs by ε‖X‖. X is then accurate in norm, but the derivative of a cone's projection
depends on the signs and ratios of all eigenvalues, however small.
"""

import jax.numpy as jnp
from jax import Array

from jaxnear._jax.numerics import norm, square
from jaxnear._linalg.coordinates import Change
from jaxnear._linalg.products import diagonal
from jaxnear._problem.problem import Problem
from jaxnear._verifier.scales import Scales

_VISIBLE = 100  # in ε‖A‖: the least variance whose eigenvalue is still known to a few percent
_WILDEST = 3  # the largest |Aᵢⱼ| / √(Aᵢᵢ Aⱼⱼ) at which A counts as a covariance, scaled by its diagonal


def hides_variances(problem: Problem, eps: Array | float) -> Array:
    """Return whether A is a covariance to be made semidefinite, with some 0 < Aᵢᵢ < _VISIBLE·ε‖A‖."""
    in_cone = any(block._hermitian for block in problem.blocks)
    if problem.sides or not in_cone or any(block._sets_scale for block in problem.blocks):
        return jnp.asarray(False)
    A = Scales.of(problem).coordinates(Change.TWIN_DIAGONALS).to_y(problem.A)
    variances = diagonal(A).real
    is_covariance = jnp.all(square(A) <= _WILDEST**2 * jnp.outer(variances, variances))
    return is_covariance & jnp.any((variances > 0) & (variances < _VISIBLE * eps * norm(A)))
