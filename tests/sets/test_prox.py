"""The protocol that the methods rely on, for sets and for penalties."""

import jax.numpy as jnp
import numpy as np
import pytest

import jaxnear as jn
from jaxnear._linalg.coordinates import Scaling
from jaxnear._problem.objective import DiagonalQuadratic
from jaxnear._sets.entries import Entries, orthant
from jaxnear._sets.penalty import Penalty
from jaxnear._sets.semidefinite import PSDCone
from jaxnear._sets.stochastic import Simplices
from tests.catalogue import Draw

BLOCKS = {
    "cone": lambda Z: PSDCone(jnp.asarray(0.1)),
    "complex cone": lambda Z: PSDCone(jnp.asarray(0.1)),
    "simplices": lambda Z: Simplices.unit(0, Z),
    "capped simplices": lambda Z: Simplices.unit(0, Z)._replace(upper=jnp.full((1, 1), 0.3)),
    "orthant": orthant,
    "ball": lambda Z: jn.NormBall(1.0, 0.0),
    "quadratic": lambda Z: DiagonalQuadratic(Z**2, Z.T),
    "L1 penalty": lambda Z: Penalty(jn.L1(), 1.0, Entries(), True),
    "nuclear penalty": lambda Z: Penalty(jn.Nuclear(), 4.0, Entries(), True),
    "complex spectral penalty": lambda Z: Penalty(jn.Spectral(), 4.0, Entries(), False),
    "Schatten penalty": lambda Z: Penalty(jn.Schatten(jnp.asarray(1.5)), 4.0, Entries(), True),
}


@pytest.mark.parametrize("kind", BLOCKS)
def test_a_linearisation_follows_its_prox_through_a_change_of_rho(kind):
    draw, scale = Draw(0, complex="complex" in kind), jnp.linspace(1, 2, 10)
    Z, E = jnp.asarray(draw(10, 10)) / 4, 1e-6 * draw(10, 10)
    prox = BLOCKS[kind](Z)._prox(Scaling(scale, scale))
    linearisation = prox.linearised(Z, 5.0)
    for rho in (5.0, 1.0):
        moved = linearisation.value + 5 / rho * (Z - linearisation.value)
        expected = linearisation.value + linearisation.derivative(rho)(E)
        np.testing.assert_allclose(prox.at(rho)(moved + E), expected, rtol=0, atol=1e-9)
