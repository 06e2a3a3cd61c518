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

from jaxnear._core.loop import when
from jaxnear._core.numerics import divide, epsilon, norm
from jaxnear._linalg import lapack
from jaxnear._linalg.coordinates import Congruence
from jaxnear._linalg.products import add_diagonal, adjoint, column_norms, diagonal
from jaxnear._methods.frame import Frame
from jaxnear._sets.blocks import Blocks
from jaxnear._sets.semidefinite import Cone, ConeModel


class Core(NamedTuple):
    """The matrices whose core block lies in the cone."""

    M: Array
    floor: Array
    apex: Array
    inside: Array  # marks the core's indices
    visible: Array  # marks the entries that f depends on

    @classmethod
    def of(cls, frame: Frame, blocks: Blocks) -> "Core | None":
        """Return `None` unless the frame is the GSVD's, which only a lone cone has."""
        coordinates, cone = frame.coordinates, blocks[0]
        if not (isinstance(coordinates, Congruence) and isinstance(cone, Cone)):
            return None
        apex = cone.apex(coordinates, frame.seen)
        return cls(coordinates.M, cone.floor, apex, diagonal(frame.curvature) > 0, frame.curvature > 0)

    @property
    def model(self) -> ConeModel:
        return ConeModel(self.apex, self.inside[:, None] & self.inside)

    def project(self, Y: Array) -> Array:
        return self.model.expand(Y)[0]

    def complete(self, Y: Array) -> tuple[Array, Array, Array]:
        """Return X and Y in the cone that fit as this Y does, and the relative change to the core it took.

        A singular core is raised by √ε of its coupling. That balances the loss of fit against the rounding
        error from entries of size 1/√ε. X is built from factors, so an ill-conditioned M keeps it definite.
        """
        above, inside, outside = Y - self.apex, self.inside[:, None], ~self.inside[:, None]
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
        lifted = self.M @ factor
        X = add_diagonal(lifted @ adjoint(lifted), self.floor)
        return X, self.apex + factor @ adjoint(factor), divide(norm(raised - values), norm(Y))
