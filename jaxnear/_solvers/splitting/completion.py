"""The semidefinite cone when B or C is rank deficient, where a minimiser need not exist.

In the GSVD's coordinates, call an index *core* if both B and C see it. Between the other indices f ignores
the diagonal blocks, and raising those makes Y semidefinite as soon as its core block is definite. So the
infimum is found with the constraint on the core block alone, which converges as fast as at full rank, and
the rest is completed afterwards. If the core block is singular where it is coupled to the rest, the
completion is unbounded and the infimum is not attained (Gillis and Sharma 2018 treat one side this way).
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxnear._jax.loop import when
from jaxnear._jax.numerics import divide, epsilon, norm
from jaxnear._linalg import lapack
from jaxnear._linalg.coordinates import Congruence
from jaxnear._linalg.products import add_diagonal, adjoint, column_norms, diagonal
from jaxnear._problem.objective import DiagonalisedObjective
from jaxnear._problem.problem import Problem
from jaxnear._sets import forms
from jaxnear._sets.cone_prox import ConeProx


class PSDCompletion(NamedTuple):
    """The matrices whose core block lies in the cone."""

    coordinates: Congruence
    floor: Array
    inside: Array  # marks the core's indices
    visible: Array  # marks the entries that f depends on

    @classmethod
    def of(cls, objective: DiagonalisedObjective, problem: Problem) -> "PSDCompletion | None":
        """Return `None` unless the coordinates are the GSVD's, which only a lone cone has."""
        coordinates, curvature = objective.coordinates, objective.factors.curvature
        match coordinates, problem.forms:
            case Congruence(), (forms.Cone(floor),):
                return cls(coordinates, floor, diagonal(curvature) > 0, curvature > 0)
        return None

    @property
    def prox(self) -> ConeProx:
        return ConeProx(self.floor, self.coordinates, self.inside[:, None] & self.inside)

    def complete(self, Y: Array) -> tuple[Array, Array, Array]:
        """Return X and Y in the cone that fit as this Y does, and the relative change to the core it took.

        A singular core is raised by √ε of its coupling. That balances the loss of fit against the rounding
        error from entries of size 1/√ε. X is built from factors, so an ill-conditioned M keeps it definite.
        """
        apex = self.prox.apex(Y)
        above, inside, outside = Y - apex, self.inside[:, None], ~self.inside[:, None]
        # Negative values on the rest of the diagonal keep its eigenvectors apart from the core's.
        apart = jnp.where(self.inside, 0, -1 - norm(above))
        values, V = lapack.eigh(add_diagonal(above * (inside & inside.T), apart))
        V, values = V * inside, jnp.maximum(values, 0)
        coupling = (above * outside) @ V
        raised = jnp.maximum(values, epsilon(Y) ** 0.5 * column_norms(coupling))
        factor = V * jnp.sqrt(raised) + divide(coupling, jnp.sqrt(raised))

        def remainder() -> Array:
            # What f still sees of the rest lies between an index of B's and one of C's. The positive part
            # of such a matrix is half of it, plus something in the blocks that f ignores.
            missing = (above - factor @ adjoint(factor)) * (outside & outside.T & self.visible)
            values, V = lapack.eigh(missing)
            return V * jnp.sqrt(2 * jnp.maximum(values, 0))

        factor = jnp.concatenate([factor, when(jnp.any(outside), remainder, jnp.zeros_like(V))], axis=1)
        lifted = self.coordinates.M @ factor
        X = add_diagonal(lifted @ adjoint(lifted), self.floor)
        return X, apex + factor @ adjoint(factor), divide(norm(raised - values), norm(Y))
