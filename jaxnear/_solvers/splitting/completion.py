"""The semidefinite cone when B or C is rank deficient, where a minimiser need not exist.

In the GSVD's coordinates, X = M Y Mᴴ, call index i *core* if column i of M is in the null space of neither
B nor Cᴴ. Write Y = [[Y₁₁, Y₂₁ᴴ], [Y₂₁, Y₂₂]] with the core first. f ignores the diagonal blocks of Y₂₂, and
if Y₁₁ ≻ 0, raising them makes the Schur complement Y₂₂ − Y₂₁ Y₁₁⁻¹ Y₂₁ᴴ, and so Y, semidefinite. So the
infimum is found with the constraint Y₁₁ ⪰ 0 alone, which converges as fast as at full rank, and Y₂₂ is
completed afterwards. If Y₁₁ v = 0 but Y₂₁ v ≠ 0 for some v, the completion is unbounded and the infimum is
not attained (Gillis and Sharma 2018 treat one side this way).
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

        The eigenvalue of each eigenvector v of Y₁₁ is raised to at least √ε ‖Y₂₁ v‖. That balances the loss
        of fit against the rounding error from entries of size 1/√ε. X is built from factors, so it stays
        semidefinite even if M is ill-conditioned.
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
            # f depends on Y₂₂ only through the block K that joins B's indices to C's. For the matrix
            # S = [[0, K], [Kᴴ, 0]], 2 S₊ = S + |S|, and |S| is block diagonal, so f ignores it.
            missing = (above - factor @ adjoint(factor)) * (outside & outside.T & self.visible)
            values, V = lapack.eigh(missing)
            return V * jnp.sqrt(2 * jnp.maximum(values, 0))

        factor = jnp.concatenate([factor, when(jnp.any(outside), remainder, jnp.zeros_like(V))], axis=1)
        lifted = self.coordinates.M @ factor
        X = add_diagonal(lifted @ adjoint(lifted), self.floor)
        return X, apex + factor @ adjoint(factor), divide(norm(raised - values), norm(Y))
