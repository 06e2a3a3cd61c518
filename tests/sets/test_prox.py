"""The protocol that the methods rely on, for sets and for a function that is not one."""

import jax.numpy as jnp
import numpy as np
import pytest

import jaxnear as jn
from jaxnear._jax.loop import Limits
from jaxnear._linalg.coordinates import Scaling
from jaxnear._methods.splitting.conditioning import untuned_objective
from jaxnear._methods.splitting.douglas_rachford.loop import DouglasRachford
from jaxnear._methods.splitting.douglas_rachford.step import Variables
from jaxnear._methods.splitting.douglas_rachford.stopping import ResidualScales
from jaxnear._methods.splitting.objective import Quadratic
from jaxnear._problem import Problem
from jaxnear._sets.block import Block
from jaxnear._sets.entries import orthant
from jaxnear._sets.prox import Prox
from jaxnear._sets.semidefinite import PSDCone
from jaxnear._sets.stochastic import Simplices
from tests.catalogue import Draw


class Lasso(Block):
    def _prox(self, coordinates):
        return Prox(lambda rho: lambda Z: Z - jnp.clip(Z, -1 / rho, 1 / rho))


BLOCKS = {
    "cone": lambda Z: PSDCone(jnp.asarray(0.1)),
    "complex cone": lambda Z: PSDCone(jnp.asarray(0.1)),
    "simplices": lambda Z: Simplices.unit(0, Z),
    "capped simplices": lambda Z: Simplices.unit(0, Z)._replace(upper=jnp.full((1, 1), 0.3)),
    "orthant": orthant,
    "ball": lambda Z: jn.NormBall(1.0, 0.0),
    "quadratic": lambda Z: Quadratic(Z**2, Z.T),
    "lasso": lambda Z: Lasso(),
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


def test_the_iteration_takes_a_function_that_is_not_a_set():
    """At the lasso's minimiser the gradient is −sign(X) on the support, and at most 1 in size elsewhere."""
    A, B = jnp.asarray(Draw(0)(12, 3)), jnp.asarray(Draw(1)(12, 6))
    problem = Problem(A, B, None, None, None, (Lasso(),), jnp.asarray(jnp.inf))
    objective, zero = untuned_objective(problem), problem.zeros()
    iteration = DouglasRachford(
        objective, [Lasso()._prox(None)], ResidualScales.of_problem(objective, problem)
    )
    start = Variables.starting_at(objective, zero, [zero], iteration.initial_rho)
    (X,) = iteration.run(start, jnp.asarray(True), Limits(jnp.asarray(1e-10), jnp.int32(1000)))[0].projections
    gradient = np.asarray(B.T @ (B @ X - A))
    assert 0 < (X == 0).sum() < X.size and np.abs(gradient).max() <= 1 + 1e-8
    np.testing.assert_allclose(gradient[X != 0], -np.sign(X)[X != 0], atol=1e-8)
