"""The Hessian of one part of X, from which a sweep starts."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxnear._compat.kernels import stored_adjoint
from jaxnear._jax.numerics import divide, epsilon
from jaxnear._linalg import lapack
from jaxnear._linalg.products import diagonal, sandwich, transposed
from jaxnear._problem.problem import Problem


class Hessian(NamedTuple):
    """The Kronecker factors of f's Hessian without the ridge. If `is_inverted`, they are those of minus its
    inverse on the directions that keep the sums.
    """

    left: Array
    right: Array
    is_inverted: Array | None = None
    shares: Array | float = 0.0  # of a sum, in the X with that sum and the least ‖B X C‖

    @classmethod
    def of(cls, problem: Problem, by_rows: bool = False) -> "Hessian":
        """Only a single column or row may have weights. One kernel must multiply `by_rows`."""
        weights = 1 if problem.weights is None else problem.weights.ravel() ** 2

        def gram(M: Array | None, axis: int) -> Array:
            if M is None:
                size = 1 if problem.coupled_axis == 1 - axis else problem.shape[axis]
                return jnp.eye(size, dtype=problem.A.dtype)
            if by_rows:
                return lax.map(lambda row: ((row * weights)[None] @ M)[0], M.T)
            return stored_adjoint((M.T * weights).T) @ M

        return cls(gram(problem.B, 0), gram(transposed(problem.C), 1))

    @classmethod
    def shared(cls, problem: Problem, axis: int | None) -> "Hessian | None":
        """Return the Hessian if all parts have the same, and invert it if that leaves half of the digits."""
        if problem.weights is not None:
            return None
        hessian = cls.of(problem)
        if problem.ridge is not None or problem.is_wide:
            return hessian
        left, growth, left_shares = _inverse(hessian.left, keeps_sum=axis == 0)
        right, more, right_shares = _inverse(hessian.right, keeps_sum=axis == 1)
        is_safe = growth * more < epsilon(left) ** -0.5
        left, right = jnp.where(is_safe, -left, hessian.left), jnp.where(is_safe, right, hessian.right)
        return cls(left, right, is_safe, left_shares[:, None] if axis == 0 else right_shares[None])

    def minimiser(self, gradient: Array, total: Array | float) -> Array:
        """Return the X with these sums and no bounds that minimises f, from its gradient at zero."""
        left, right = (M[0] if len(M) == 1 else M for M in (self.left, self.right))
        return sandwich(left, gradient, right) + self.shares * total

    def matrix(self) -> Array:
        left, right, size = self.left, self.right, len(self.left) * len(self.right)
        # On a mesh, a reshape may merge only one run of axes.
        return (left[:, None, :, None] * right[:, None, :]).reshape(size, len(left), -1).reshape(size, size)


def _inverse(gram: Array, keeps_sum: bool) -> tuple[Array, Array, Array]:
    """Return the inverse, on the vectors that sum to 0 if it `keeps_sum`.

    Also return about its condition number, and the shares of a sum, which are otherwise zero.
    """
    root = lapack.invert_upper(lapack.cholesky(gram).T) if len(gram) > 1 else gram**-0.5
    inverse = root @ root.T
    growth = jnp.sum(diagonal(inverse) * diagonal(gram))
    if not keeps_sum:
        return inverse, growth, jnp.zeros(1, gram.dtype)
    sums = jnp.sum(inverse, axis=0)
    shares = divide(sums, jnp.sum(sums))
    return inverse - jnp.outer(sums, shares), growth, shares
