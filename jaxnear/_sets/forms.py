"""The standard forms that have methods of their own. A block that declares one gets that method."""

from typing import NamedTuple

from jax import Array

from jaxnear._linalg.pattern import Pattern


class Ball(NamedTuple):
    """‖X − center‖ ≤ radius."""

    center: Array
    radius: Array


class RankBound(NamedTuple):
    """rank(X − shift·I) ≤ rank."""

    rank: int
    shift: Array | None = None


class Orthonormal(NamedTuple):
    """X / scale has orthonormal columns, or rows if it is wide. If `proper`, its determinant is 1."""

    scale: Array
    proper: bool = False


class Ties(NamedTuple):
    """X has a pattern, and no bounds."""

    pattern: Pattern


class Equations(NamedTuple):
    """F X G is fixed. `None` is the identity."""

    F: Array | None
    G: Array | None


class HermitianEigenvector(NamedTuple):
    """X is Hermitian with the unit eigenvector v, whose complement has the given orthonormal basis."""

    v: Array
    complement: Array


class FixedTrace(NamedTuple):
    """tr X = value."""

    value: Array


class Cone(NamedTuple):
    """X ⪰ floor·I."""

    floor: Array


class Eigenvalues(NamedTuple):
    """X is Hermitian, with eigenvalues from `floor` to `ceiling` that sum to `trace`. `None` is any."""

    floor: Array
    ceiling: Array | None
    trace: Array | None


class FixedDiagonal(NamedTuple):
    """Every diagonal entry is `value`."""

    value: Array


class Sums(NamedTuple):
    """X 1 = rows and Xᵀ 1 = columns: two vectors with one sum, or one positive scalar if X is square."""

    rows: Array
    columns: Array


class Orthant(NamedTuple):
    """X ≥ 0."""
