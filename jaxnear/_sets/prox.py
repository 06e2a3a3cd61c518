"""Proximal operators, and the one way in which they are linearised."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxnear._jax.mesh import covary

Map = Callable[[Array], Array]
Rho = Array | float


class Prox:
    """For a convex function g, the map from Z to the minimiser of g(Y) + ½ρ‖Y − Z‖².

    `at(ρ)` returns that map, which must be differentiable in Z and in g's parameters. For a set it is the
    projection, whatever ρ is. A prox that `is_costly` overrides the other methods, to reuse its factorisation
    or active set in the linearisation. If it `is_piecewise_linear`, its derivative is the same at every
    Y + t (Z − Y) with t > 0, where Y is its value at Z.
    """

    is_costly = False

    def __init__(self, at: Callable[[Rho], Map], is_piecewise_linear: bool = False) -> None:
        self.at, self.is_piecewise_linear = at, is_piecewise_linear

    def expand(self, Z: Array, rho: Rho) -> tuple[Array, Any]:
        """Return the value at Z, and a pytree that describes the map around Z."""
        return self.at(rho)(Z), None

    def near(self, expansion: Any, rho: Rho) -> Map:
        """Return a map that agrees with this one to first order at the Z given to `expand`."""
        return self.at(rho)

    def stretched(self, expansion: Any, factor: Array) -> Any:
        """Return the expansion for the same value and multiplier, when ρ is divided by `factor`."""
        return expansion

    def linearised(self, Z: Array, rho: Rho = 1.0) -> "Linearisation":
        return Linearisation(self, Z, rho, *self.expand(Z, rho))


class Conjugate(Prox):
    """The prox of g's convex conjugate, by Moreau's decomposition. Its values are the multipliers of g."""

    def __init__(self, prox: Prox) -> None:
        super().__init__(lambda rho: self._leftover(prox.at(1 / rho), rho), prox.is_piecewise_linear)
        self.prox, self.is_costly = prox, prox.is_costly

    @staticmethod
    def _leftover(shrink: Map, rho: Rho) -> Map:
        return lambda U: (rho * U - shrink(rho * U)) / rho

    def expand(self, Z: Array, rho: Rho) -> tuple[Array, Any]:
        value, expansion = self.prox.expand(rho * Z, 1 / rho)
        return (rho * Z - value) / rho, expansion

    def near(self, expansion: Any, rho: Rho) -> Map:
        return self._leftover(self.prox.near(expansion, 1 / rho), rho)

    def stretched(self, expansion: Any, factor: Array) -> Any:
        return self.prox.stretched(expansion, 1 / factor)


class Linearisation(NamedTuple):
    """A prox around Z, where its multiplier is ρ (Z − value)."""

    prox: Prox
    Z: Array
    rho: Rho
    value: Array
    expansion: Any

    def derivative(self, rho: Rho | None = None) -> Map:
        """Return the derivative at Z, or where another ρ gives the same value and multiplier."""
        prox, Z, expansion = self.prox, self.Z, self.expansion
        if rho is None or prox.is_piecewise_linear:
            rho = self.rho
        else:
            factor = jnp.asarray(self.rho / rho)
            Z, expansion = self.value + (Z - self.value) * factor, prox.stretched(expansion, factor)
        linear = jax.linearize(prox.near(expansion, rho), Z)[1]
        return lambda E: linear(covary(E, Z))

    def through(self, offset: Array) -> Prox:
        """Return the prox of g's second-order model, moved so that it is least at `offset`."""

        def at(rho: Rho) -> Map:
            derivative = self.derivative(rho)
            return lambda Z: offset + derivative(Z - offset)

        return Prox(at)
