"""Projections that need no SVD for most matrices. Each also says whether it has succeeded.

On a CPU they are quicker near their sets, as after an optimiser's step. On a GPU, a batch of SVDs above 32×32
is a loop over its members, whereas products are batched at any size.
"""

import math

import jax.numpy as jnp
from jax import Array, lax

from jaxnear._compat.kernels import stored_adjoint, unfused
from jaxnear._jax.loop import batch_any, while_loop
from jaxnear._jax.numerics import divide, epsilon, few_roundings, norm
from jaxnear._linalg import lapack
from jaxnear._linalg.products import add_diagonal, adjoint

_SLOPE = 15 / 8  # the factor by which a step raises a small singular value
_NEAR = 2  # a bound on ‖XᴴX − I‖₂. Beyond it, a CPU's SVD is likely to be quicker than the steps
_STEPS_FROM_NEAR = 6
_FARTHEST = 0.125  # as a power of 1/ε: the largest σ / radius. The Gram matrix then loses ¼ of the digits


def newton_schulz(A: Array) -> tuple[Array, Array]:
    """Return the polar factor of a matrix that is not wide (Higham 2008, section 8.3).

    With E = XᴴX − I, the polar factor is X (I + E)^(−½). A step keeps three terms of that series,

        X ← X (I − E/2 + 3E²/8),

    which takes any ‖E‖₂ ≤ δ ≤ 1 to at most δ³, and converges for singular values up to √(7/3). The bound
    δ = √‖E²‖_F is far sharper than ‖E‖_F for a large matrix. The last step may do without E².
    """
    size, tol = A.shape[1], few_roundings(A) * math.sqrt(A.shape[1])
    enough = _STEPS_FROM_NEAR + math.ceil(-math.log(tol) / math.log(_SLOPE))
    near, most = lax.platform_dependent(cpu=lambda: (_NEAR, _STEPS_FROM_NEAR), default=lambda: (size, enough))

    def advance(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        X, error, count = state
        E = add_diagonal(unfused(stored_adjoint(X) @ X), -1.0)
        # A bound near 1 is not carried over, since rounding may have taken it below a true error of 1.
        error = jnp.minimum(jnp.where(error < 0.5, error, jnp.inf), norm(E))

        def cubic() -> tuple[Array, Array]:
            squared = unfused(E @ E)
            bound = jnp.minimum(error, jnp.sqrt(norm(squared)))
            # Divide XᴴX by t, so that no eigenvalue is above 2. E becomes (E + 1 − t) / t.
            t = jnp.maximum((1 + bound) / 2, 1)
            F, F2 = add_diagonal(E, 1 - t) / t, add_diagonal(squared + 2 * (1 - t) * E, (1 - t) ** 2) / t**2
            return add_diagonal(3 / 8 * F2 - F / 2, 1.0) * lax.rsqrt(t), jnp.where(bound < 1, bound**3, bound)

        step, error = lax.cond(
            batch_any(error**2 > tol), cubic, lambda: (add_diagonal(-E / 2, 1.0), error**2)
        )
        return X @ step, error, count + 1

    def unfinished(state: tuple[Array, Array, Array]) -> Array:
        """Further steps do not harm the members of a batch that have converged."""
        _, error, count = state
        is_hopeless = batch_any((count > 0) & (error > near))
        return batch_any(error > tol) & (count < most) & ~is_hopeless

    first = A * divide(math.sqrt(size), norm(A)), jnp.full((), jnp.inf, A.real.dtype), jnp.int32(0)
    X, error, _ = while_loop(unfinished, advance, first)
    return X, error <= tol


def cap_singular_values(A: Array, radius: Array) -> tuple[Array, Array]:
    """Return A − A V diag(1 − radius/σ)₊ Vᴴ, from the eigenpairs σ² and V of the smaller Gram matrix.

    Squaring only harms the small σ, which stay as they are.
    """
    if len(A) < len(A.T):
        X, is_accurate = cap_singular_values(A.T, radius)
        return X.T, is_accurate
    squares, V = lapack.eigh(stored_adjoint(A) @ A)
    excess = jnp.where(squares > radius**2, 1 - radius * lax.rsqrt(jnp.maximum(squares, radius**2)), 0)
    is_accurate = (squares[-1] <= (radius * epsilon(A) ** -_FARTHEST) ** 2) & (radius > epsilon(A))
    return A - A @ ((V * excess) @ adjoint(V)), is_accurate


def is_contraction(A: Array) -> Array:
    """Return whether ‖A‖₂ ≤ 1 to within rounding, by a Cholesky factorisation."""
    A = A if len(A) >= len(A.T) else A.T
    gram = stored_adjoint(A) @ A
    return lapack.is_definite(add_diagonal(-gram, 1 + 4 * few_roundings(A) * math.sqrt(len(A))))
