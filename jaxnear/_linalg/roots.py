"""Square roots of semidefinite matrices, with derivatives that need no eigenvectors."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxnear._compat.kernels import times_thin
from jaxnear._jax.implicit import System, flagged, implicit, with_value
from jaxnear._jax.loop import while_loop
from jaxnear._jax.numerics import epsilon, few_roundings, largest, norm
from jaxnear._jax.platforms import in_double_precision
from jaxnear._linalg import lapack
from jaxnear._linalg.probing import probes
from jaxnear._linalg.products import add_diagonal, adjoint, diagonal, hermitian_part
from jaxnear._linalg.svd import rank_tolerance

_PROBES = 4  # for ‖G‖. One alone may nearly miss the direction that dominates it
_SINGLE = 2.0**-23  # sums of narrower numbers are accumulated in float32
_ACCUMULATED = 4  # times the rounding of a product: that of a Gram matrix summed in batches
_LEAST_EIGENVALUE = 1 / 16  # in ε‖G‖: about the typical error of the decomposition
_LEAST_ROOT = 32  # times the data's rounding. A smaller singular value would be lost in rounding B


class Root(NamedTuple):
    B: Array  # Bᴴ B = G
    inverse: Array  # of B, if G is definite
    is_semidefinite: Array
    is_definite: Array


def orthonormalised(Q: Array) -> Array:
    """Return Q, whose columns are orthonormal, with derivatives that keep them so and follow their span."""
    return with_value(Q @ _inverse_root(adjoint(Q) @ Q), Q)


def _inverse_root(K: Array) -> Array:
    """Return K^(−½) for a K whose value is the identity."""
    identity = add_diagonal(jnp.zeros_like(lax.stop_gradient(K)), 1.0)
    return implicit(_InverseRoot(), identity, with_value(K, identity))


class _InverseRoot(System):
    def conditions(self, root: Array, data: Array) -> Array:
        return add_diagonal(root @ data @ root, -1.0)

    def solve(self, rhs: Array) -> Array:
        return rhs / 2


def _probed(G: Array, scale: Array | float, rounding: float) -> tuple[Array, Array]:
    """Return whether G is finite and Hermitian, and about ‖scale·G‖, without copying or transposing G."""
    rows = scale * probes(G[0], _PROBES)
    images = times_thin(G, rows.T)
    size = norm(images) / _PROBES**0.5
    is_hermitian = norm((rows[0].conj() @ G).conj() - images[:, 0]) <= max(epsilon(G), rounding) ** 0.5 * size
    return is_hermitian & jnp.isfinite(size), size


def _negligible(G: Array, rounding: float) -> float:
    """Return the share of ‖G‖ within which a negative eigenvalue is due to the data's `rounding`."""
    return _ACCUMULATED * rank_tolerance(G) * max(min(rounding, _SINGLE) / epsilon(G), 1) + rounding


def is_semidefinite(G: Array, scale: Array, rounding: float) -> Array:
    """Return whether G is Hermitian and semidefinite to rounding. The scale makes it of order 1."""
    is_hermitian, size = _probed(G, scale, rounding)
    shift = _negligible(G, rounding) * jnp.maximum(size, 1)
    return is_hermitian & lapack.is_definite(add_diagonal(scale * G, shift).T)  # in the layout of LAPACK


def gram_factor(G: Array, rounding: float) -> tuple[Array, Array]:
    """Return a square B with Bᴴ B = G to rounding, and whether G, of order 1, is Hermitian and semidefinite.

    With Z = B⁻¹, every nearby G has the factor (Zᴴ G Z)^(−½) Zᴴ G, whose derivative is taken. A singular G
    has no factor that is differentiable in every direction, so its derivative is NaN.
    """
    is_valid = _probed(lax.stop_gradient(G), 1.0, rounding)[0]
    G = hermitian_part(with_value(G, jnp.where(is_valid, G, 0)))
    frozen = lax.stop_gradient(G)
    blank = Root(frozen, frozen, is_valid, is_valid)
    B, Z, is_positive, is_definite = in_double_precision(lambda _, G: factorise(G, rounding), blank, frozen)
    moving = with_value(adjoint(Z) @ flagged(G, is_definite, G), B)
    return with_value(_inverse_root(moving @ Z) @ moving, B), is_valid & is_positive


def factorise(G: Array, rounding: float) -> Root:
    """Scale G to a unit diagonal, and take its root.

    If it is then indefinite, some variances are themselves rounding error, and those are scaled as if they
    were larger.
    """
    variances, size = diagonal(G).real, jnp.where(largest(G) > 0, largest(G), 1)
    variances = jnp.where(variances > 0, variances, rounding * size)

    def again(state: tuple[Root, Array]) -> tuple[Root, Array]:
        floor = state[1]  # over the largest entry: 0, ε, √ε and then 1
        found = _scaled_factors(G, jnp.maximum(variances, floor * size), rounding)
        return found, jnp.maximum(floor / rounding**0.5, rounding)

    first = Root(G, G, jnp.asarray(False), jnp.asarray(False)), jnp.zeros_like(size)
    return while_loop(lambda state: ~state[0].is_semidefinite & (state[1] < 2), again, first)[0]


def _scaled_factors(G: Array, variances: Array, rounding: float) -> Root:
    """Raise the eigenvalues that are negative or nearly zero to the least that B can hold.

    If they were dropped, X could move any distance along their eigenvectors, if only to fit B's rounding.
    """
    scales = jnp.sqrt(variances)
    values, V = lapack.eigh(G / scales[:, None] / scales)
    is_definite = values[0] > few_roundings(G) * values[-1]
    roots = jnp.sqrt(jnp.maximum(values, _LEAST_EIGENVALUE * epsilon(G) * values[-1]))
    roots = jnp.maximum(roots, _LEAST_ROOT * min(rounding, _SINGLE))
    # A feature without variance gets a column of zeros, since rounding error there would be fitted as data.
    is_live = diagonal(G).real > rounding**2 * variances
    B, Z = roots[:, None] * adjoint(V) * jnp.where(is_live, scales, 0), V / roots / scales[:, None]
    return Root(B, Z, values[0] >= -_negligible(G, rounding) * norm(values), is_definite)
