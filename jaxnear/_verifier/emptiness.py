"""When multipliers prove that the sets do not meet, by Farkas's lemma. An iteration asks this as it runs."""

import jax.numpy as jnp
from jax import Array

from jaxnear._jax.numerics import ByPrecision, epsilon, inner, largest, norm, total
from jaxnear._linalg.coordinates import Scaling
from jaxnear._problem.objective import DiagonalisedObjective

_PROOF_ROUNDING = 32  # in ε: the error of the inner products in a proof of emptiness, with a wide margin
_HORIZON = ByPrecision(1.5e5, 1e9)  # times the data's scale. An X beyond it could not be resolved anyway


def proves_empty(
    objective: DiagonalisedObjective, normals: list[Array], projections: list[Array], entry_bound: Array
) -> Array:
    """Return whether outward normals of the sets, at points yᵢ of them, show that no point lies in all.

    A common point Y has ⟨normalᵢ, Y − yᵢ⟩ ≤ 0 for each i, and so ⟨Σ normalᵢ, Y − c⟩ ≤ −depth for any c.
    If the normals nearly cancel, that puts Y beyond the bound on its entries, or beyond the horizon.
    """
    coordinates, hull = objective.coordinates, objective.hull
    if not isinstance(coordinates, Scaling) or len(normals) + (hull.normals is not None) < 2:
        return jnp.asarray(False)
    centre, size = hull.project(projections[-1]), norm(projections)
    depth = total(inner(normal, centre - y) for normal, y in zip(normals, projections, strict=True))
    scale = norm(normals) * (size + jnp.minimum(norm(normals), size))
    return is_out_of_reach(coordinates, centre, depth, scale, hull.restrict(total(normals)), entry_bound)


def is_out_of_reach(
    coordinates: Scaling, centre: Array, depth: Array, scale: Array, leftover: Array, entry_bound: Array
) -> Array:
    """Return whether no plausible Y has ⟨leftover, Y − centre⟩ ≤ −depth, a sum of terms of this `scale`."""
    slope = jnp.sum(jnp.abs(coordinates.to_y(leftover)))  # in the units of X
    in_x = jnp.maximum(largest(coordinates.to_x(centre)), 1) * slope
    in_y = jnp.maximum(largest(centre), 1) * jnp.sum(jnp.abs(leftover))
    escape = _HORIZON.of(centre.dtype) * jnp.maximum(in_x, in_y)
    escape = jnp.where(jnp.isfinite(entry_bound), jnp.minimum(entry_bound * slope, escape), escape)
    return depth - _PROOF_ROUNDING * epsilon(centre) * scale > 2 * (escape + jnp.abs(inner(leftover, centre)))
