"""A prox that maps singular values or eigenvalues. Their vectors make it cheap to approximate nearby."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from jaxnear._linalg.spectral_map import Decomposition, ValueMap, spectral_map
from jaxnear._sets.prox import Map, Prox, Rho

Expansion = tuple[Decomposition, Array]  # of the argument, and the mapped values


class SpectralProx(Prox):
    """`value_map(ρ)` is applied to the argument less `center`."""

    is_costly = True

    def __init__(self, value_map: Callable[[Array], ValueMap], center: Array | float = 0.0) -> None:
        super().__init__(lambda rho: lambda Z: center + spectral_map(Z - center, self._map(rho)))
        self.value_map, self.center = value_map, center

    def _map(self, rho: Rho) -> ValueMap:
        return self.value_map(jnp.reshape(rho, ()))

    def expand(self, Z: Array, rho: Rho) -> tuple[Array, Expansion]:
        g, Z = self._map(rho), Z - self.center
        factors = Decomposition.of(Z, g)
        values = g(factors.s)[0]
        return self.center + factors.mapped(Z, values, g), (factors, values)

    def near(self, expansion: Expansion, rho: Rho) -> Map:
        factors, values = expansion
        derivative = factors.derivative(self._map(rho))
        origin, value = self.center + factors.matrix(factors.s), self.center + factors.matrix(values)
        return lambda Z: value + derivative(Z - origin)

    def stretched(self, expansion: Expansion, factor: Array) -> Expansion:
        factors, values = expansion
        return factors._replace(s=values + jnp.reshape(factor, ()) * (factors.s - values)), values
