"""The functions that serve as a loss, as a penalty, or as the norm of a ball."""

import dataclasses
import math
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
from jax import Array

from jaxnear._interop.arrays import as_parameter
from jaxnear._jax.implicit import flagged, with_value
from jaxnear._jax.node import Node
from jaxnear._jax.numerics import divide, largest, real_dtype
from jaxnear._linalg.coordinates import Change, Scaling
from jaxnear._linalg.norm_balls import BallMap, MaxBall, PowerBall, SumBall, conjugate_exponent, p_norm
from jaxnear._linalg.simplex import Slice
from jaxnear._linalg.spectral_map import Shrinkage
from jaxnear._linalg.svd import singular_values
from jaxnear._sets.prox import Map, Prox, Rho
from jaxnear._sets.spectral_prox import SpectralProx


class Loss(Node):
    """A convex function of a matrix, times a `factor`. The private methods leave the factor out."""

    factor: Any = dataclasses.field(init=False)

    _is_entrywise: ClassVar[bool] = False  # it is a sum over the entries
    _curvature: ClassVar[float] = math.inf  # an upper bound on the second derivative
    __array_ufunc__ = None  # so that a NumPy number leaves the multiplication to this class

    def __post_init__(self) -> None:
        vars(self)["factor"] = 1.0

    @property
    def _is_smooth(self) -> bool:
        return self._curvature < math.inf

    def _terms(self, M: Array) -> Array:
        """Return a matrix whose sum is the function's value. It need not be differentiable."""
        raise NotImplementedError

    def _conjugate(self, like: Array) -> Prox:
        """Return the prox of the convex conjugate. Its values are the function's subgradients."""
        raise NotImplementedError

    def _rescaled(self, unit: Array) -> tuple[Self, Array]:
        """Return the function ℓ and the number c with self(unit·M) = 2·unit²·ℓ(M) / c."""
        return self, 2 * unit / self.factor

    def _is_valid(self) -> Array:
        return jnp.isfinite(self.factor) & (self.factor >= 0)

    def _cast(self, dtype: jnp.dtype) -> Self:
        return jax.tree.map(lambda x: jnp.asarray(x).astype(real_dtype(dtype)), self)

    def _sanitised(self, valid: Array) -> Self:
        return jax.tree.map(lambda x: with_value(x, jnp.where(valid, x, 1)), self)

    def __mul__(self, factor: Any) -> Self:
        if isinstance(factor, Node):
            return NotImplemented
        factor = as_parameter("The factor", factor, real=True, scalar=True)
        if isinstance(factor, float) and not 0 <= factor < math.inf:
            raise ValueError(f"The factor of {self} must be finite and at least 0, but is {factor}.")
        return self._replace(factor=self.factor * factor)

    __rmul__ = __mul__

    def __repr__(self) -> str:
        shown = (
            f"{field.name}={getattr(self, field.name)}" for field in dataclasses.fields(self) if field.init
        )
        call = f"{type(self).__name__}({', '.join(shown)})"
        return call if isinstance(self.factor, float) and self.factor == 1 else f"{self.factor} * {call}"


class Norm(Loss):
    _changes: ClassVar[Change] = Change.NONE  # the changes of variables that `_ball` and `_shrink` accept

    def _ball(self, radius: Array, center: Array, coordinates: Scaling) -> Prox:
        """Return the projection onto a ball. The center is in the given coordinates."""
        raise NotImplementedError

    def _shrink(self, weight: Array, coordinates: Scaling, is_real: bool) -> Prox:
        """Return the prox of `weight` times the norm."""
        raise NotImplementedError


class L1(Norm):
    """The sum of the entries' magnitudes. As a penalty it makes X sparse, and as a loss it resists outliers.

    >>> print(jn.nearest([[3.0, -0.5]], jn.Unconstrained(), penalty=2 * jn.L1()))
    [[2. 0.]]
    """

    _is_entrywise = True
    _changes = Change.SCALINGS

    def _terms(self, M: Array) -> Array:
        return jnp.abs(M)

    def _conjugate(self, like: Array) -> Prox:
        return Prox(lambda rho: lambda U: _clipped(U, 1.0), not jnp.iscomplexobj(like))

    def _ball(self, radius: Array, center: Array, coordinates: Scaling) -> Prox:
        def project(Y: Array) -> Array:
            factor, sizes = coordinates.factor, jnp.abs(Y - center)
            normal = None if factor is None else jnp.broadcast_to(factor, Y.shape).ravel()
            shrunk = Slice(radius, normal=normal).project(sizes.ravel())[0].reshape(Y.shape)
            outside = (jnp.sum(coordinates.to_x(sizes)) > radius) | (radius == 0)
            return jnp.where(outside, center + _phase(Y - center) * shrunk, Y)

        return Prox(lambda rho: project, not jnp.iscomplexobj(center))

    def _shrink(self, weight: Array, coordinates: Scaling, is_real: bool) -> Prox:
        def at(rho: Rho) -> Map:
            level = coordinates.to_x(weight / rho)
            return lambda Z: jnp.where((jnp.abs(Z) > level) | (level == 0), Z - level * _phase(Z), 0)

        return Prox(at, is_piecewise_linear=is_real)


class _OfSingularValues(Norm):
    def _of_values(self, s: Array) -> Array:
        raise NotImplementedError

    def _balls(self, radius: Array) -> tuple[BallMap, BallMap]:
        """Return the ball of singular values in this norm, and that in the dual norm."""
        raise NotImplementedError

    def _terms(self, M: Array) -> Array:
        return self._of_values(singular_values(M))[None, None]

    def _conjugate(self, like: Array) -> Prox:
        return SpectralProx(lambda rho: Shrinkage(self._balls(jnp.ones((), like.real.dtype))[1]))

    def _ball(self, radius: Array, center: Array, coordinates: Scaling) -> Prox:
        return SpectralProx(lambda rho: Shrinkage(self._balls(radius)[0]), center)

    def _shrink(self, weight: Array, coordinates: Scaling, is_real: bool) -> Prox:
        return SpectralProx(lambda rho: Shrinkage(self._balls(weight / rho)[1], leftover=True))


class Nuclear(_OfSingularValues):
    """The sum of the singular values. As a penalty, or as the norm of a ball, it lowers the rank of X.

    >>> print(jn.nearest([[3.0, 0.0], [0.0, 0.5]], jn.Unconstrained(), penalty=2 * jn.Nuclear()))
    [[2. 0.]
     [0. 0.]]
    """

    def _of_values(self, s: Array) -> Array:
        return jnp.sum(s)

    def _balls(self, radius: Array) -> tuple[BallMap, BallMap]:
        return SumBall(radius), MaxBall(radius)


class Spectral(_OfSingularValues):
    """The largest singular value: the most that a matrix stretches any vector.

    >>> X = jn.nearest([[3.0, 0.0], [0.0, 0.5]], jn.NormBall(1, norm=jn.Spectral()))
    >>> print(jnp.array_str(X, precision=3))
    [[1.  0. ]
     [0.  0.5]]
    """

    def _of_values(self, s: Array) -> Array:
        return largest(s)

    def _balls(self, radius: Array) -> tuple[BallMap, BallMap]:
        return MaxBall(radius), SumBall(radius)


class Schatten(_OfSingularValues):
    """The p-norm of the singular values, for 1 ≤ p ≤ ∞. With p = 2 it is the Frobenius norm, not squared.

    >>> X = jn.nearest([[3.0, 0.0], [0.0, 4.0]], jn.NormBall(1, norm=jn.Schatten(2)))
    >>> print(jnp.array_str(X, precision=3))
    [[0.6 0. ]
     [0.  0.8]]
    """

    p: Any

    def __post_init__(self) -> None:
        super().__post_init__()
        vars(self)["p"] = p = as_parameter("p", self.p, real=True, scalar=True)
        if isinstance(p, float) and p < 1:
            raise ValueError(f"p must be at least 1, but is {p}. Below 1 the function is not convex.")

    def _is_valid(self) -> Array:
        return super()._is_valid() & (self.p >= 1)

    def _of_values(self, s: Array) -> Array:
        return p_norm(s, self.p)

    def _balls(self, radius: Array) -> tuple[BallMap, BallMap]:
        """At p = 1 and p = ∞ the projection is computed without p, so its derivative in p is made NaN."""
        radius = radius + flagged(jnp.zeros_like(self.p), (self.p > 1) & (self.p < jnp.inf), self.p)
        return PowerBall(radius, self.p), PowerBall(radius, conjugate_exponent(self.p))


class Huber(Loss):
    """The sum over the entries of r² where |r| ≤ delta, and of 2·delta·|r| − delta² elsewhere.

    It is a loss only. Small errors count as in least squares, and large ones as in `L1`.

    >>> X = jn.nearest([1.0, 1.0, 100.0], jn.Unconstrained(), B=[[1.0], [1.0], [1.0]], loss=jn.Huber(1))
    >>> print(jnp.array_str(X, precision=3))
    [1.5]
    """

    delta: Any

    _is_entrywise = True
    _curvature = 1.0

    def __post_init__(self) -> None:
        super().__post_init__()
        vars(self)["delta"] = delta = as_parameter("delta", self.delta, real=True, scalar=True)
        if isinstance(delta, float) and not 0 < delta < math.inf:
            raise ValueError(f"delta must be positive and finite, but is {delta}.")

    def _is_valid(self) -> Array:
        return super()._is_valid() & jnp.isfinite(self.delta) & (self.delta > 0)

    def _rescaled(self, unit: Array) -> tuple[Self, Array]:
        """The private methods describe half of the function, whose curvature is 1."""
        return self._replace(delta=self.delta / unit), 1 / self.factor

    def _terms(self, M: Array) -> Array:
        core = jnp.minimum(jnp.abs(M), self.delta)
        return core * (jnp.abs(M) - core / 2)

    def _conjugate(self, like: Array) -> Prox:
        return Prox(lambda rho: lambda U: _clipped(U * (rho / (1 + rho)), self.delta))


def require_function(value: Any, role: str, kind: type[Loss]) -> None:
    """Refuse anything but `None` and an instance of `kind`."""
    if isinstance(value, type) and issubclass(value, Loss):
        needed = ", ".join(field.name for field in dataclasses.fields(value) if field.init)
        raise TypeError(f"{role} is a class, not an instance. Write `jn.{value.__name__}({needed})`.")
    if value is not None and not isinstance(value, kind):
        choices = "`jn.L1()`, `jn.Nuclear()`, `jn.Spectral()` or `jn.Schatten(p)`"
        if kind is Loss:
            choices = f"`jn.Huber(delta)`, {choices}"
        found = f"{value}, which is only a loss" if isinstance(value, Loss) else repr(value)
        raise TypeError(f"{role} must be {choices}, or a multiple of one, not {found}.")


def _phase(Z: Array) -> Array:
    return divide(Z, jnp.abs(Z)) if jnp.iscomplexobj(Z) else jnp.sign(Z)


def _clipped(U: Array, level: Array | float) -> Array:
    return jnp.where(jnp.abs(U) > level, level * _phase(U), U)
