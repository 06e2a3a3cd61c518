"""The projection onto the semidefinite cone, whose eigenbasis makes it cheap to approximate nearby."""

import jax.numpy as jnp
from jax import Array

from jaxnear._linalg.coordinates import Coordinates
from jaxnear._linalg.spectral import Spectrum, positive_part
from jaxnear._sets.prox import Map, Prox, Rho


class ConeProx(Prox):
    """Projection onto Y ⪰ apex, or with that asked only of the submatrix `block`. apex = to_y(floor·I)."""

    is_costly = True

    def __init__(self, floor: Array, coordinates: Coordinates, block: Array | None = None) -> None:
        super().__init__(lambda rho: self.project)
        self.floor, self.coordinates, self.block = floor, coordinates, block

    def apex(self, like: Array) -> Array:
        return self.floor * self.coordinates.identity(like)

    def project(self, Z: Array) -> Array:
        return self._leave(positive_part(self._enter(Z)), Z)

    def expand(self, Z: Array, rho: Rho) -> tuple[Array, Spectrum]:
        spectrum = Spectrum.of(self._enter(Z))
        return self._leave(spectrum.positive_part(), Z), spectrum

    def near(self, expansion: Spectrum, rho: Rho) -> Map:
        derivative = expansion.derivative()  # the projection is homogeneous, so there is no constant term
        return lambda Z: self._leave(derivative(self._enter(Z)), Z)

    def stretched(self, expansion: Spectrum, factor: Array) -> Spectrum:
        return expansion.stretched(jnp.reshape(factor, ()))

    def _enter(self, Z: Array) -> Array:
        above = Z - self.apex(Z)
        return above if self.block is None else self.block * above

    def _leave(self, above: Array, Z: Array) -> Array:
        Y = self.apex(Z) + above
        return Y if self.block is None else jnp.where(self.block, Y, Z)
