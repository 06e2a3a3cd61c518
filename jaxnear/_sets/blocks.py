"""Turn a constraint into as few projections as possible, in an order that does not depend on the user's."""

import functools
from typing import TypeVar

import jax.numpy as jnp
from jax import Array

from jaxnear._core.numerics import epsilon, every
from jaxnear._linalg.pattern import Pattern
from jaxnear._linalg.products import diagonal as diagonal_of
from jaxnear._linalg.products import exactly_mirrored
from jaxnear._sets.affine import Eigenvector, Trace
from jaxnear._sets.base import Constraint
from jaxnear._sets.entries import Entries, hermitian
from jaxnear._sets.semidefinite import Cone, Diagonal
from jaxnear._sets.stochastic import Margins, Simplices

Blocks = tuple[Constraint, ...]
Kind = TypeVar("Kind", bound=Constraint)


def fuse(members: tuple[Constraint, ...], like: Array) -> tuple[Blocks, Array]:
    """Return blocks whose intersection is that of `members`, and whether it is visibly empty.

    The answer is taken from the last block, so that one holds exactly.
    """
    shape = (like.shape[0], like.shape[1])
    rest = [piece for member in members for piece in member._pieces(like)]
    if like.size == 0:  # there is one matrix, and it has no entries to sum to 1
        return (), jnp.asarray(any(isinstance(p, Simplices) and shape[1 - p.axis] > 0 for p in rest))
    rest.sort(key=lambda piece: type(piece).__name__)
    empty: list[Array | bool] = []

    def take(kind: type[Kind]) -> list[Kind]:
        taken = [piece for piece in rest if isinstance(piece, kind)]
        rest[:] = [piece for piece in rest if not isinstance(piece, kind)]
        return taken

    entries = functools.reduce(lambda a, b: a.meet(b, shape), take(Entries), Entries())
    cones, diagonals = take(Cone), take(Diagonal)[:1]
    sums = {piece.axis: piece for piece in take(Simplices)}
    only_hermitian = not entries.bounded and entries.pattern == hermitian(like).pattern
    fused: list[Constraint] = []

    if cones:
        cone = Cone(functools.reduce(jnp.maximum, [cone.floor for cone in cones]))
        for trace in take(Trace):
            cone = cone if cone.trace is not None else cone._replace(trace=trace.value.real)
            empty.append(jnp.abs(trace.value - cone.trace) > 4 * epsilon(like) * jnp.abs(cone.trace))
        empty += [cone.floor > diagonal.value for diagonal in diagonals]
        fused.append(cone)
        if only_hermitian or _is_everything(entries):
            entries = Entries()
            fused += diagonals
        else:
            entries = entries.meet(hermitian(like), shape)
            for diagonal in diagonals:
                unit = Entries.fixed(jnp.eye(len(like), dtype=bool), diagonal.value.astype(like.dtype))
                entries = entries.meet(unit, shape)
    elif only_hermitian and len(rest) == 1 and isinstance(rest[0], Eigenvector):
        rest, entries = [rest[0]._replace(symmetric=True)], Entries()

    entries = entries.tightened(shape)
    empty.append(entries._is_empty(like))
    if len(sums) == 2:
        fused.append(Margins(sums[0].total))
        upper = None if entries.upper is None else entries.upper[0]
        empty += [s._replace(lower=entries.lower[0], upper=upper)._is_empty(like) for s in sums.values()]
    elif sums:
        upper = None if entries.upper is None else entries.upper[0]
        fused += [simplices._replace(lower=entries.lower[0], upper=upper) for simplices in sums.values()]
        if entries.pattern == Pattern():
            entries = Entries()

    empty += [block._is_empty(like) for block in rest + fused]
    blocks = (*rest, *fused) if _is_everything(entries) else (*rest, *fused, entries)
    return blocks, ~every(map(jnp.logical_not, empty))


def _is_everything(entries: Entries) -> bool:
    return not entries.bounded and entries.pattern == Pattern()


def is_birkhoff(blocks: Blocks) -> bool:
    """Return whether the blocks are the doubly stochastic matrices and nothing more."""
    match blocks:
        case (Margins(), Entries(pattern=pattern, orthant=True)):
            return pattern == Pattern()
    return False


def round_into(blocks: Blocks, X: Array) -> Array:
    """Remove the errors that keep a nearly feasible X out of the set, or out of its last block.

    If there is a `Cone` and nothing after it but a `Diagonal`, X must come from the cone's projection.
    """
    match blocks:
        case ():
            return X
        case (*_, Cone() as cone, Diagonal() as diagonal):
            return diagonal.round(X, cone)
        case (*_, Cone() as cone):
            return cone.round(X)
        case (Margins() as margins, _) if is_birkhoff(blocks):
            return margins.round(jnp.maximum(X, 0))
        case (*others, Entries() as entries):
            cones = [block for block in others if isinstance(block, Cone)]
            return cones[0].restore(entries.round(X), entries) if cones else entries.round(X)
        case (*_, Eigenvector(symmetric=True)):
            return exactly_mirrored(X)
        case (*_, Simplices() as simplices):
            return simplices.round(X)
    return X


def leading_block(blocks: Blocks) -> int:
    """Return the index of the block whose projection `round_into` should be given."""
    return len(blocks) - 1 - isinstance(blocks[-1], Diagonal)


def variance_bounds(blocks: Blocks, like: Array) -> Array | None:
    """Return the positive values that a cone's diagonal is held to or below, or else infinity."""
    entries = blocks[-1] if any(isinstance(block, Cone) for block in blocks) else None
    if not isinstance(entries, Entries) or entries.upper is None:
        return None
    variances = diagonal_of(jnp.broadcast_to(entries.upper[0], like.shape))
    return jnp.where(variances > 0, variances, jnp.inf)
