"""Sets given by linear equations."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxnear._jax.node import static
from jaxnear._jax.numerics import binary_scale, divide, epsilon, norm, safe_norm
from jaxnear._linalg.coordinates import Change, Scaling
from jaxnear._linalg.pattern import Shape
from jaxnear._linalg.products import add_diagonal, adjoint, hermitian_part, sandwich
from jaxnear._linalg.svd import pseudoinverse, rank_tolerance
from jaxnear._sets import forms
from jaxnear._sets.base import Constraint
from jaxnear._sets.block import parameter
from jaxnear._sets.prox import Map

_INCONSISTENT = 16  # the set is empty if ‖F X G − H‖ exceeds this many times its rounding error at X = F⁺HG⁺


class Product(Constraint):
    """Matrices with F X G = H. `None` for F or G is the identity, and any ranks are allowed.

    A vector F is a row and a vector G is a column, so `Product(None, g, h)` is X g = h.

    >>> X = jn.nearest([[1.0, 1.0], [0.0, 4.0]], jn.Product(None, [1.0, 1.0], [4.0, 2.0]))
    >>> print(jnp.array_str(X, precision=3))
    [[ 2.  2.]
     [-1.  3.]]
    """

    F: Any = parameter(optional=True)
    G: Any = parameter(optional=True)
    H: Any = parameter(length=True)

    _cancels = True
    _widens = False  # equations that are linearly dependent in float32 would be independent in float64
    _precedence = 3

    def _check(self, shape: Shape) -> None:
        F, G, H = (None if M is None else jnp.shape(M) for M in (self.F, self.G, self.H))
        if F is not None and (len(F) not in (1, 2) or F[-1] != shape[0]):
            raise ValueError(f"Product's F has shape {F}, but X is {shape}, so it needs (k, {shape[0]}).")
        if G is not None and (len(G) not in (1, 2) or G[0] != shape[1]):
            raise ValueError(f"Product's G has shape {G}, but X is {shape}, so it needs ({shape[1]}, l).")
        rows, columns = (F or shape[:1] * 2)[:-1], (G or shape[1:] * 2)[1:]
        if H not in (rows + columns, (rows or (1,)) + (columns or (1,)), ()):
            raise ValueError(f"Product's H has shape {H}, but F X G has shape {rows + columns}.")

    def _for_column(self, length: int) -> Constraint:
        return self._replace(H=self.H[:, None]) if self.G is None and jnp.ndim(self.H) == 1 else self

    def _pieces(self, like: Array) -> tuple[Constraint, ...]:
        F = None if self.F is None else jnp.atleast_2d(self.F)
        G = None if self.G is None else jnp.atleast_2d(self.G.T).T
        shape = (like.shape[0] if F is None else len(F), like.shape[1] if G is None else G.shape[1])
        H = self.H.reshape(shape) if self.H.ndim else jnp.broadcast_to(self.H, shape)
        # Scaling each equation changes no solution, and keeps a small equation from being taken for zero.
        if F is not None:
            sizes = jnp.vectorize(binary_scale, signature="(n)->()")(F)[:, None]
            F, H = F / sizes, H / sizes
        if G is not None:
            sizes = jnp.vectorize(binary_scale, signature="(n)->()")(G.T)
            G, H = G / sizes, H / sizes
        return (Product(F, G, H),)

    @property
    def _changes(self) -> Change:
        return Change.DIAGONALS

    def _form(self, shape: Shape) -> forms.Equations:
        return forms.Equations(self.F, self.G)

    def _projector(self, coordinates: Scaling) -> Map:
        F, G, H, left, right = self.F, self.G, self.H, coordinates.left, coordinates.right
        if left is not None:
            F, H = (None, H / left[:, None]) if F is None else (F * left, H)
        if right is not None:
            G, H = (None, H / right) if G is None else (right[:, None] * G, H)
        F_inverse = None if F is None else pseudoinverse(F.T).T
        G_inverse = None if G is None else pseudoinverse(G)
        return lambda Y: Y - sandwich(F_inverse, sandwich(F, Y, G) - H, G_inverse)

    def _is_empty(self, like: Array) -> Array:
        H = self.H / binary_scale(self.H)
        X = self._replace(H=H)._project(jnp.zeros_like(like))
        F, G = (None if M is None else jnp.abs(M) for M in (self.F, self.G))
        tolerance = sum(rank_tolerance(M) for M in (F, G, H) if M is not None)
        rounding = tolerance * norm(sandwich(F, jnp.abs(X), G))
        return norm(sandwich(self.F, X, self.G) - H) > _INCONSISTENT * rounding


class Trace(Constraint):
    """Square matrices with tr(X) = value.

    >>> print(jn.nearest([[1.0, 2.0], [3.0, 4.0]], jn.Trace(1)))
    [[-1.  2.]
     [ 3.  2.]]
    """

    value: Any = parameter(scalar=True, length=True)

    _square = True
    _precedence = 4

    def _pieces(self, like: Array) -> tuple[Constraint, ...]:
        return (self,)

    @property
    def _changes(self) -> Change:
        return Change.SCALINGS

    def _form(self, shape: Shape) -> forms.FixedTrace:
        return forms.FixedTrace(self.value)

    def _projector(self, coordinates: Scaling) -> Map:
        def project(Y: Array) -> Array:
            normal = coordinates.gradient_to_y(jnp.eye(len(Y), dtype=Y.dtype))
            return Y - normal * ((jnp.vdot(normal, Y) - self.value) / jnp.vdot(normal, normal))

        return project


class Eigenvector(Constraint):
    """Square matrices with X v = λ v for some λ. With `symmetric=True`, X is symmetric (Hermitian) too.

    >>> print(jn.nearest([[1.0, 2.0], [3.0, 4.0]], jn.Eigenvector([1.0, 0.0])))
    [[1. 2.]
     [0. 4.]]
    """

    v: Any = parameter()
    symmetric: bool = static(default=False)

    _square = True
    _precedence = 1

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.symmetric not in (True, False):
            raise TypeError(f"symmetric must be True or False, not {self.symmetric!r}.")

    def _check(self, shape: Shape) -> None:
        if jnp.shape(self.v) not in ((shape[0],), (shape[0], 1)):
            raise ValueError(f"Eigenvector's v has shape {jnp.shape(self.v)}, but needs ({shape[0]},).")

    def _is_valid(self) -> Array:
        return super()._is_valid() & jnp.any(self.v != 0)

    def _pieces(self, like: Array) -> tuple[Constraint, ...]:
        v = self.v.ravel() / binary_scale(self.v)
        return (Eigenvector(v / jnp.maximum(safe_norm(v), epsilon(v)), self.symmetric),)

    def _size(self, like: Array) -> Array:
        return jnp.zeros((), like.real.dtype)

    @property
    def _changes(self) -> Change:
        return Change.NONE if self.symmetric else Change.DIAGONALS

    def _projector(self, coordinates: Scaling) -> Map:
        """With X = D Y E, Y must map E v to a multiple of D⁻¹ v."""
        left, right, v = coordinates.left, coordinates.right, self.v
        u, w = (v if scale is None else scale * v for scale in (left if left is None else 1 / left, right))
        u, w = divide(u, safe_norm(u)), divide(w, safe_norm(w))

        def project(Y: Array) -> Array:
            Y = hermitian_part(Y) if self.symmetric else Y
            image = Y @ w
            defect = jnp.outer(image - jnp.vdot(u, image) * u, w.conj())
            return hermitian_part(Y - 2 * defect) if self.symmetric else Y - defect

        return project

    def _form(self, shape: Shape) -> forms.HermitianEigenvector | forms.Equations:
        if self.symmetric:
            return forms.HermitianEigenvector(self.v, self.complement())
        return forms.Equations(adjoint(self.complement()), self.v[:, None])

    def complement(self) -> Array:
        """Return an orthonormal basis of the vectors orthogonal to v, from a Householder reflection."""
        v = lax.stop_gradient(self.v)
        w = v + jnp.where(jnp.arange(len(v)) == 0, jnp.where(v[0] == 0, 1, jnp.sign(v[0])), 0)
        return add_diagonal(-2 * jnp.outer(w, w.conj()) / jnp.vdot(w, w), jnp.ones_like(v))[:, 1:]
