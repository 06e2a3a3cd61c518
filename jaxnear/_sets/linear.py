"""Bounds on any linear function of X. The function is only ever applied, and never stored as a matrix."""

from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxnear._compat.meshes import can_evaluate_now
from jaxnear._interop.arrays import broadcasts_to
from jaxnear._jax.implicit import with_value
from jaxnear._jax.mesh import covary
from jaxnear._jax.node import static
from jaxnear._jax.numerics import divide, epsilon, every, largest, norm, real_dtype
from jaxnear._linalg.coordinates import Change, Scaling
from jaxnear._linalg.pattern import Shape
from jaxnear._linalg.probing import adjoint_of, probes, row_norms
from jaxnear._sets.base import Constraint
from jaxnear._sets.block import parameter
from jaxnear._sets.callables import as_partial, closed, name_of
from jaxnear._sets.entries import Entries
from jaxnear._sets.prox import Prox

_SHARE_OF_X = 5e-3  # weight of max|X| in a violation's scale, so that float32's limit allows about 12ε·max|X|


class Linear(Constraint):
    """Matrices with lower ≤ fn(X) ≤ upper entrywise, for a linear JAX function that returns an array.

    Each bound is a scalar or broadcasts to that array, and may be infinite. `None` is no bound. Equal bounds
    make an equation, and a complex `fn(X)` allows nothing else. As for `Projection`, define `fn` once, and
    bind numbers that change with `jax.tree_util.Partial`.

    >>> rising = jn.Linear(jnp.diff, lower=0)
    >>> print(jnp.array_str(jn.nearest([1.0, 3.0, 2.0], rising), precision=3))
    [1.  2.5 2.5]
    """

    fn: Callable[[Array], Array]
    lower: Any = parameter(default=None, optional=True)
    upper: Any = parameter(default=None, optional=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        vars(self)["fn"] = as_partial(self.fn)
        if self.lower is None and self.upper is None:
            raise ValueError("Linear needs `lower`, `upper` or both. For an equation, give both one value.")

    @property
    def _bounds(self) -> list[Any]:
        return [bound for bound in (self.lower, self.upper) if bound is not None]

    def _for_column(self, length: int) -> Constraint:
        return self._replace(fn=jax.tree_util.Partial(_on_column, self.fn))

    def _cast(self, dtype: jnp.dtype) -> Self:
        def cast(bound: Any) -> Array:
            return jnp.asarray(bound).astype(dtype if jnp.iscomplexobj(bound) else real_dtype(dtype))

        return self._replace(
            **{name: cast(value) for name, value, _ in self._parameters() if value is not None}
        )

    def _is_valid(self) -> Array:
        return every(~jnp.any(jnp.isnan(bound)) for bound in self._bounds)

    def _sanitised(self, clean: Callable[[Array], Array]) -> Self:
        return super()._sanitised(lambda bound: with_value(bound, jnp.where(jnp.isnan(bound), 0, bound)))

    def _pieces(self, like: Array) -> tuple[Constraint, ...]:
        fn, arguments = closed(self.fn, like, _require_array)
        output = jax.eval_shape(fn, like, *arguments)
        is_complex = jnp.issubdtype(output.dtype, jnp.complexfloating) or any(
            map(jnp.iscomplexobj, self._bounds)
        )
        self._check_output(output.shape, is_complex)
        _require_linear(self, lambda X: fn(X, *arguments), like)
        lower, upper = (
            _as_column(jnp.broadcast_to(default if bound is None else bound, output.shape), is_complex, like)
            for bound, default in ((self.lower, -jnp.inf), (self.upper, jnp.inf))
        )
        block = Rows(fn, is_complex, arguments, jnp.ones((), like.real.dtype), lower, upper)
        lengths = lax.stop_gradient(row_norms(lax.stop_gradient(block)._image, like))
        lengths = jnp.where(lengths > 0, lengths, 1)
        block = block._replace(lengths=lengths, lower=lower / lengths, upper=upper / lengths)
        return (block,) if lower.size else ()

    def _check_output(self, shape: tuple[int, ...], is_complex: bool) -> None:
        for name, bound, _ in self._parameters():
            if bound is None and is_complex:
                raise TypeError(
                    "Linear's fn or bound is complex, and complex numbers have no order. Give equal `lower` "
                    "and `upper`, or have fn return a real array, for instance with `.real`."
                )
            if bound is not None and not broadcasts_to(bound.shape, shape):
                raise ValueError(f"Linear's {name} has shape {bound.shape}, but fn(X) has shape {shape}.")

    def __repr__(self) -> str:
        return super().__repr__().replace(f"fn={self.fn}", name_of(self.fn), 1)


class Rows(Constraint):
    """Bounds on a real column K X, whose rows of K have been given about unit length."""

    fn: Callable[..., Array] = static()
    is_complex: bool = static()
    arguments: tuple[Array, ...]
    lengths: Array  # of the rows as they were given
    lower: Array = parameter(real=True, length=True)
    upper: Array = parameter(real=True, length=True)

    _has_image = True
    _precedence = 0

    @property
    def _changes(self) -> Change:
        return Change.SCALINGS

    def _image(self, X: Array) -> Array:
        return _as_column(self.fn(X, *self.arguments), self.is_complex, X) / self.lengths

    def _prox(self, coordinates: Any) -> Prox:
        return Entries(lower=self.lower[None], upper=self.upper[None])._prox(Scaling())

    def _is_sound(self, like: Array) -> Array:
        """The parameters of fn may make it affine or not finite, and a complex value needs equal bounds."""
        return _scales(self._image, like) & ((not self.is_complex) | jnp.all(self.lower == self.upper))

    def _miss(self, image: Array) -> Array:
        return jnp.abs(image - jnp.clip(image, self.lower, self.upper))

    def _size(self, like: Array) -> Array:
        miss = self._miss(self._image(jnp.zeros_like(like)))
        return largest(jnp.where(jnp.isfinite(miss), miss, 0))

    def _violation(self, X: Array) -> Array:
        """Return the violation relative to mean|K X|, since most of X may lie in the null space of K.

        The √ε in the scale is for an X that should be zero, but has the rounding error of data of order 1.
        """
        image = self._image(X)
        size = jnp.mean(jnp.abs(image)) + _SHARE_OF_X * largest(X) + epsilon(X) ** 0.5
        return divide(jnp.maximum(largest(self._miss(image)), self._joint_miss(X, image, size)), size)

    def _joint_miss(self, X: Array, image: Array, size: Array) -> Array:
        """Return the violation of the sum of the active inequalities, which every member also satisfies.

        With signs s = ±1 on the active rows, it is Σ s·(bound − K X) / max(‖Kᵀ s‖, 1). Rows that nearly
        cancel, as differences do, can each be violated by a rounding error while their sum is violated by far
        more. The divisor is at least 1 because Kᵀ s may be zero.
        """
        below, above, near = self.lower - image, image - self.upper, epsilon(X) ** 0.5 * size
        signs = (below > -near).astype(image.dtype) - (above > -near)
        total = jnp.sum(jnp.where(signs > 0, below, 0) + jnp.where(signs < 0, above, 0))
        return total / jnp.maximum(norm(adjoint_of(self._image, X)(signs)), 1)

    def _is_empty(self, like: Array) -> Array:
        is_constant = row_norms(self._image, like) == 0
        crossed = Entries(lower=self.lower[None], upper=self.upper[None])._is_empty(like)
        return crossed | jnp.any(is_constant & ((self.lower > 0) | (self.upper < 0)))


def _on_column(fn: Callable[[Array], Array], X: Array) -> Array:
    return fn(X[:, 0])


def _require_array(value: Any, X: Array) -> Array:
    if not hasattr(value, "shape"):
        raise TypeError(
            f"Linear's fn must return one array, not a {type(value).__name__}. Join several with "
            "`jnp.concatenate`, or intersect one `Linear` for each."
        )
    return jnp.asarray(value)


def _as_column(M: Array, is_complex: bool, like: Array) -> Array:
    parts = jnp.concatenate([M.real.ravel(), M.imag.ravel()]) if is_complex else M.ravel()
    return parts.astype(like.real.dtype)[:, None]


def _scales(fn: Callable[[Array], Array], like: Array) -> Array:
    """Return whether fn(−2 X) = −2 fn(X) at a probe. A constant term or a rounding fails that."""
    X = probes(like, 1)[0]
    once, twice = fn(X), fn(-2 * X)
    is_homogeneous = jnp.all(jnp.abs(2 * once + twice) <= epsilon(like) ** 0.5 * largest(once))
    return is_homogeneous & jnp.all(fn(0 * X) == 0)


def _require_linear(constraint: Linear, fn: Callable[[Array], Array], like: Array) -> None:
    """Refuse a function whose derivative depends on X, and one with a constant term if that is known now."""
    shape: Shape = (like.shape[0], like.shape[1])
    refusal = f"The function `{name_of(constraint.fn)}` in Linear is not linear"

    def derivative(X: Array) -> Array:
        return jax.jvp(fn, (X,), (covary(jnp.ones(shape, X.dtype), X),))[1]

    if not jnp.issubdtype(jax.eval_shape(fn, like).dtype, jnp.inexact):
        raise ValueError(f"{refusal}: it returns integers or booleans. Put comparisons into the bounds.")
    try:
        jax.eval_shape(jax.vmap(derivative, out_axes=None), like[None])
    except ValueError as error:
        raise ValueError(
            f"{refusal}. For a norm use `NormBall`, and for another convex set `Projection`."
        ) from error
    if not can_evaluate_now():
        return
    with jax.ensure_compile_time_eval(), jax.transfer_guard("allow"):  # this moves none of the user's data
        constant = constraint.fn(jnp.zeros(shape, like.dtype))
        if not isinstance(constant, jax.core.Tracer) and jnp.any(jnp.abs(constant) > 0):
            raise ValueError(f"{refusal}: fn(0) is not 0. Move the constant term into the bounds.")
