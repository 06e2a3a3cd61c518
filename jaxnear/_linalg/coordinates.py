"""Changes of variables X = to_x(Y) that improve the conditioning of a problem."""

import enum

from jax import Array

from jaxnear._core.node import Node
from jaxnear._linalg.products import adjoint, sandwich, sandwich_adjoint


class Change(enum.Flag):
    """The kinds of change. A set declares those under which it can still be projected onto."""

    NONE = 0
    TWIN_DIAGONALS = enum.auto()  # X = D Y D
    TWO_DIAGONALS = enum.auto()  # X = D Y E
    ENTRYWISE = enum.auto()  # X = S ∘ Y
    CONGRUENCE = enum.auto()  # X = M Y Mᴴ
    DIAGONALS = TWIN_DIAGONALS | TWO_DIAGONALS
    SCALINGS = DIAGONALS | ENTRYWISE


class Scaling(Node):
    """X = diag(left) (entries ∘ Y) diag(right), with positive factors. `None` is 1."""

    left: Array | None = None
    right: Array | None = None
    entries: Array | None = None

    @property
    def factor(self) -> Array | None:
        """Return S with X = S ∘ Y, in a shape that broadcasts, or `None` if X = Y."""
        if self.left is None:
            return self.entries if self.right is None else self.right[None, :]
        return self.left[:, None] if self.right is None else self.left[:, None] * self.right

    def to_x(self, Y: Array) -> Array:
        return Y if self.factor is None else Y * self.factor

    def to_y(self, X: Array) -> Array:
        return X if self.factor is None else X / self.factor

    def pull(self, gradient: Array) -> Array:
        """Turn a gradient in X into a gradient in Y."""
        return self.to_x(gradient)

    def push(self, gradient: Array) -> Array:
        """Undo `pull`."""
        return self.to_y(gradient)


class Congruence(Node):
    """X = M Y Mᴴ."""

    M: Array
    inverse: Array

    def to_x(self, Y: Array) -> Array:
        return sandwich(self.M, Y, adjoint(self.M))

    def to_y(self, X: Array) -> Array:
        return sandwich(self.inverse, X, adjoint(self.inverse))

    def pull(self, gradient: Array) -> Array:
        return sandwich_adjoint(self.M, gradient, adjoint(self.M))

    def push(self, gradient: Array) -> Array:
        return sandwich_adjoint(self.inverse, gradient, adjoint(self.inverse))


Coordinates = Scaling | Congruence
