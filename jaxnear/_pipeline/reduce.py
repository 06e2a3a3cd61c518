"""Making a tall B, or a wide C, nearly square, so that the solver's program does not depend on its length.

With B = Q R, column j of A − B X C has the squared length ‖(Qᴴ A − R X C)ⱼ‖² + dⱼ², where dⱼ is the distance
of A's column from the range of Q. So A becomes Qᴴ A with one more row, d, and B becomes R with a row of
zeros. Every X keeps its residual, column by column. C is reduced in the same way, on the transposed problem.

The factorisation moves each column of B by about √m·ε, which moves X by up to κ² times that if the residual
is as large as the fit. So the short data are used only if this is within the verifier's aim.
"""

import math

import jax
import jax.numpy as jnp
from jax import Array

from jaxnear._compat.settings import pinned_settings
from jaxnear._jax.numerics import epsilon, every, largest, square
from jaxnear._linalg import lapack
from jaxnear._linalg.products import adjoint, safe_column_norms
from jaxnear._pipeline.read import Arguments, data_dtype
from jaxnear._sets.callables import has_function
from jaxnear._verifier.tolerances import limits_and_aims

_TALL = 2  # rows for each column. With fewer, little is saved

Sides = tuple[Array, Array | None, Array | None]  # A, B and C


def is_reducible(arguments: Arguments) -> bool:
    """Return whether one problem has a side worth reducing, and an objective that a rotation of A keeps.

    A warm start for `Linear` holds arrays of A's shape, so a set with a function is left alone.
    """
    A, B, C, weights, *_ = arguments
    if weights is not None or arguments.loss is not None or not A.size or not A.ndim:
        return False
    sides = [
        (M, length, axis) for M, length, axis in ((B, A.shape[0], 0), (C, A.shape[-1], 1)) if M is not None
    ]
    # Shapes that do not fit are left as they are, for the message about them.
    is_well_formed = all(M.ndim == 2 and M.shape[axis] == length for M, length, axis in sides)
    if not is_well_formed or not (A.ndim == 2 or C is None) or not (_is_tall(B, 0) or _is_tall(C, 1)):
        return False
    is_half = any(M.dtype.itemsize < 4 and M.dtype.kind not in "biu" for M in (A, B, C) if M is not None)
    return not is_half and not has_function(arguments.constraint)


def _is_tall(M: Array | None, axis: int) -> bool:
    return M is not None and M.shape[axis] > _TALL * M.shape[1 - axis] > 0


@pinned_settings()
def reduce(A: Array, B: Array | None, C: Array | None) -> tuple[Sides, Array]:
    """Return the short A, B and C, and whether they may stand for the given ones."""
    dtype, is_vector, checks = data_dtype(A, B, C), A.ndim == 1, []
    A, B, C = jax.tree.map(lambda M: jnp.asarray(M).astype(dtype), (A, B, C))
    if _is_tall(B, 0):
        A, B, is_faithful = _without_rows(A.reshape(len(A), -1), B)
        checks.append(is_faithful)
    if _is_tall(C, 1):
        A, C, is_faithful = _without_rows(A.T, C.T)
        A, C = A.T, C.T
        checks.append(is_faithful)
    return (A[:, 0] if is_vector else A, B, C), every(checks)


def _without_rows(A: Array, B: Array) -> tuple[Array, Array, Array]:
    Q, R = lapack.qr(B)
    inside = adjoint(Q) @ A
    short = jnp.concatenate([inside, safe_column_norms(A - Q @ inside)[None].astype(A.dtype)])
    # With unit columns, ‖R⁻¹‖² in Frobenius's norm stands for κ². It is NaN or Inf if B is not finite.
    squared_condition = jnp.sum(square(lapack.invert_upper(R / safe_column_norms(R))))
    is_faithful = squared_condition * math.sqrt(len(B)) * epsilon(B) <= limits_and_aims(B)[1].X
    # The data are not yet scaled, so a tiny one may have lost its products to underflow.
    least = jnp.finfo(B.dtype).tiny ** 0.5
    is_in_range = every(largest(M) > least for M in (short, R))
    return short, jnp.pad(R, ((0, 1), (0, 0))), is_faithful & is_in_range & jnp.all(jnp.isfinite(short))
