"""What can be learnt of a linear map by applying it."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxnear._compat.kernels import unfolded
from jaxnear._jax.loop import while_loop
from jaxnear._jax.mesh import covary
from jaxnear._jax.numerics import square
from jaxnear._linalg.products import safe_column_norms

_PROBES = 8  # enough to estimate a row's norm within a factor of two or so
_FINE_PROBES = 64  # and within a quarter
_SCRAMBLE = 4375.85453  # any large multiplier turns the last digits of a sine into noise


def probes(like: Array, count: int, skipped: Array | int = 0) -> Array:
    """Return a stack of fixed pseudorandom matrices of unit variance. `jax.random` is slow to compile."""
    parts = 1 + jnp.iscomplexobj(like)
    index = unfolded(
        jnp.arange(parts * count * like.size, dtype=like.real.dtype) + parts * skipped * like.size
    )
    noise = unfolded(jnp.sin(_SCRAMBLE * jnp.sin(1 + index))).reshape(parts, count, *like.shape)
    return covary(2**0.5 * noise[0] if parts == 1 else lax.complex(*noise), like)


def row_norms(apply: Callable[[Array], Array], like: Array) -> Array:
    """Estimate the length of each row of the map's matrix. The result has the shape of an image."""
    images = jax.vmap(apply)(probes(like, _PROBES))
    return safe_column_norms(images.reshape(_PROBES, -1)).reshape(images.shape[1:]) / _PROBES**0.5


def squared_row_norms(apply: Callable[[Array], Array], like: Array) -> Array:
    """Estimate the squares more finely, for a map whose rows are not so long or short as to overflow."""

    def add(state: tuple[Array, Array]) -> tuple[Array, Array]:
        return state[0] + square(apply(probes(like, 1, state[1])[0])) / _FINE_PROBES, state[1] + 1

    first = jnp.zeros_like(apply(like).real), jnp.zeros((), like.real.dtype)
    return while_loop(lambda state: state[1] < _FINE_PROBES, add, first)[0]


def adjoint_of(apply: Callable[[Array], Array], like: Array) -> Callable[[Array], Array]:
    """Return the adjoint in the real inner product. JAX transposes without conjugating."""
    image, transposed = jax.vjp(apply, like)
    return lambda R: transposed(covary(R.conj(), image))[0].conj()
