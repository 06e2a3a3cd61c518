"""The misfit tr((X − A)ᴴ G (X − A) H). The pipeline carries G and H in the places of B and C."""

import math
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxnear._jax.implicit import nan_unless, with_value
from jaxnear._jax.numerics import binary_scale, epsilon, norm
from jaxnear._linalg.products import adjoint, diagonal, sandwich
from jaxnear._linalg.roots import gram_factor
from jaxnear._pipeline.read import Arguments, dtypes
from jaxnear._problem.problem import Problem
from jaxnear._sets.nonconvex import Rank
from jaxnear._solution import Solution, Status
from jaxnear._solvers.direct.principal import principal_part
from jaxnear._verifier.scales import Scales
from jaxnear._verifier.tolerances import limits_and_aims

_PRODUCT_ERROR = 2  # in ε: that of an entry of B A C, with that of solving for it


def as_least_squares(arguments: Arguments) -> Arguments:
    """Return ‖B A C − B X C‖², with G = Bᴴ B and H = C Cᴴ. A metric that is not valid gives NaN."""
    A, G, H, *_ = arguments
    dtype = dtypes(arguments)[1]

    def factor(G: Array) -> Array:
        root = _root_of_size(G.astype(dtype))
        B, is_valid = gram_factor(G.astype(dtype) / root / root, _rounding(G, dtype))
        return with_value(root * B, nan_unless(is_valid, root * B))

    B, C = None if G is None else factor(G), None if H is None else adjoint(factor(H))
    return arguments._replace(A=sandwich(B, A.astype(dtype), C), B=B, C=C)


def fits_rounding(problem: Problem, X: Array, A: Array) -> Array:
    """Return whether X may have left A only to fit the rounding of B A C, which the verifier takes as data.

    That moves each entry by about the rounding over its gain, which is much for a feature of tiny variance.
    """
    X, gains = lax.stop_gradient(X), Scales.of(problem.frozen()).gains
    rounding = _PRODUCT_ERROR * epsilon(A) * norm(gains * A) / math.sqrt(max(A.size, 1))
    doubt = norm(jnp.minimum(jnp.abs(X - A), rounding / gains))
    return doubt > limits_and_aims(A)[0].X * jnp.maximum(norm(X), norm(A))


def is_truncation(arguments: Arguments, method: str) -> bool:
    """Return whether it asks only for a low rank, in a metric on one side."""
    A, G, H, _, _, constraint, ridge, *_, penalty = arguments
    is_plain = (G is None) != (H is None) and ridge is None and penalty is None and method != "dykstra"
    return is_plain and isinstance(constraint, Rank) and constraint.r > 0 and A.size > 0


def truncated(arguments: Arguments, falls_back: bool) -> tuple[Solution, Array]:
    """Solve a problem that `is_truncation`. Return its solution, and whether X has a derivative."""
    (A, G, H, _, _, constraint, *_), (result, dtype) = arguments, dtypes(arguments)
    assert isinstance(constraint, Rank)
    given, A = H if G is None else G, (adjoint(A) if G is None else A).astype(dtype)
    metric, unit = given.astype(dtype), binary_scale(A)
    root = _root_of_size(metric)
    found = principal_part(
        A / unit, metric, (1 / root) ** 2, constraint.r, _rounding(given, dtype), falls_back
    )
    X, residual = unit * (adjoint(found.X) if G is None else found.X), unit * found.residual * root
    X, residual = (with_value(x, nan_unless(found.is_valid, x)) for x in (X, residual))
    status = jnp.where(found.is_right, Status.CONVERGED.value, Status.MAX_STEPS.value)
    status = jnp.where(found.is_valid, status, Status.INVALID_INPUT.value).astype(int)
    residual, optimality = (
        residual.astype(jnp.finfo(result).dtype),
        nan_unless(found.is_valid, found.optimality),
    )
    return Solution(X.astype(result), residual, status, jnp.zeros((), jnp.int32), optimality), found.is_smooth


def _root_of_size(G: Array) -> Array:
    """Return a power of two whose square is about the largest entry of a semidefinite G."""
    return binary_scale(jnp.sqrt(binary_scale(diagonal(G))))


def _rounding(G: Any, dtype: jnp.dtype) -> float:
    """A float32 G is no more accurate for being used beside a float64 A."""
    return float(jnp.finfo(G.dtype if jnp.issubdtype(G.dtype, jnp.inexact) else dtype).eps)
