"""An affine set that is known to hold the answer. The least-squares step stays within it."""

import jax.numpy as jnp
from jax import Array

from jaxnear._jax.node import Node, static
from jaxnear._jax.numerics import norm
from jaxnear._linalg.coordinates import Scaling
from jaxnear._linalg.products import hermitian_part
from jaxnear._problem.problem import Problem
from jaxnear._sets import forms
from jaxnear._sets.block import Block, Blocks
from jaxnear._sets.fusion import at_least_one, hermitian_matrices


class AffineHull(Node):
    """All matrices, the Hermitian ones, or those with given row and column sums, in coordinates Y."""

    block: Block | None = None  # the same set, for other coordinates
    is_hermitian: bool = static(default=False)
    normals: tuple[Array, Array] | None = None  # unit u and v. A change E keeps the sums if uᵀE = 0 = E v
    origin: Array | None = None

    @classmethod
    def of_hermitian(cls, like: Array) -> "AffineHull":
        return cls(hermitian_matrices(like), is_hermitian=True)

    @classmethod
    def of_sums(cls, block: Block, coordinates: Scaling, like: Array) -> "AffineHull":
        u, v = coordinates.diagonals(like)
        return cls(block, normals=(u / norm(u), v / norm(v)), origin=block._prox(coordinates).at(1.0)(like))

    def remaining_places(self, problem: Problem) -> tuple[int, ...]:
        """Return the indices of the blocks that still need a prox. Index 0 stands in if there is none."""
        return self._unenforced(problem) or (0,)

    def remaining(self, problem: Problem) -> Blocks:
        """Return the blocks that still need a prox, or the whole space if there are none."""
        return at_least_one(tuple(problem.blocks[i] for i in self._unenforced(problem)))

    def _unenforced(self, problem: Problem) -> tuple[int, ...]:
        has_sums, numbered = self.normals is not None, enumerate(problem.forms)
        return tuple(i for i, form in numbered if not (has_sums and isinstance(form, forms.Sums)))

    def moving_block(self, problem: Problem) -> Block | None:
        """Return the problem's own copy of this set, if that has totals with derivatives."""
        pairs = zip(problem.blocks, problem.forms, strict=True)
        given = (block for block, form in pairs if isinstance(form, forms.Sums) and form.rows.ndim)
        return None if self.normals is None else next(given, None)

    def restrict(self, E: Array) -> Array:
        """Project onto the directions within the hull."""
        if self.normals is not None:
            u, v = self.normals
            E = E - jnp.outer(u, u @ E)
            return E - jnp.outer(E @ v, v)
        return hermitian_part(E) if self.is_hermitian else E

    def project(self, Y: Array) -> Array:
        return self.restrict(Y) if self.origin is None else self.origin + self.restrict(Y)
