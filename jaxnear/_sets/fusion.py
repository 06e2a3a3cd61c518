"""Turn a constraint into as few projections as possible, in an order that does not depend on the user's."""

import functools
from typing import TypeVar

import jax.numpy as jnp
from jax import Array

from jaxnear._jax.numerics import every, few_roundings
from jaxnear._linalg.pattern import Pattern
from jaxnear._sets.affine import Eigenvector, Trace
from jaxnear._sets.base import Constraint
from jaxnear._sets.block import Block, Blocks
from jaxnear._sets.entries import Entries, hermitian
from jaxnear._sets.semidefinite import Diagonal, PSDCone
from jaxnear._sets.stochastic import RowColumnSums, Simplices

Kind = TypeVar("Kind", bound=Constraint)


def fuse(operands: tuple[Constraint, ...], like: Array) -> tuple[Blocks, Array]:
    """Return blocks whose intersection is that of `operands`, and whether it is visibly empty.

    The answer is taken from the last block, so that one holds exactly.
    """
    shape = (like.shape[0], like.shape[1])
    rest = [piece for operand in operands for piece in operand._pieces(like)]
    if like.size == 0:  # there is one matrix, and it has no entries to sum to 1
        return (), jnp.asarray(any(isinstance(p, Simplices) and shape[1 - p.axis] > 0 for p in rest))
    rest.sort(key=lambda piece: piece._precedence)
    empty: list[Array | bool] = []

    def take(kind: type[Kind]) -> list[Kind]:
        taken = [piece for piece in rest if isinstance(piece, kind)]
        rest[:] = [piece for piece in rest if not isinstance(piece, kind)]
        return taken

    entries = functools.reduce(lambda a, b: a.meet(b, shape), take(Entries), Entries())
    cones, diagonals = take(PSDCone), take(Diagonal)[:1]
    sums = {piece.axis: piece for piece in take(Simplices)}
    only_hermitian = not entries.bounded and entries.pattern == hermitian(like).pattern
    fused: list[Constraint] = []

    if cones:
        cone = functools.reduce(PSDCone.meet, cones)
        for trace in take(Trace):
            cone = cone if cone.trace is not None else cone._replace(trace=trace.value.real)
            empty.append(jnp.abs(trace.value - cone.trace) > few_roundings(like) * jnp.abs(cone.trace))
        empty += [cone.floor > diagonal.value for diagonal in diagonals]
        fused.append(cone)
        if only_hermitian or entries.is_everything:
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
        fused.append(RowColumnSums(sums[0].total))
        upper = None if entries.upper is None else entries.upper[0]
        empty += [s._replace(lower=entries.lower[0], upper=upper)._is_empty(like) for s in sums.values()]
    elif sums:
        upper = None if entries.upper is None else entries.upper[0]
        fused += [simplices._replace(lower=entries.lower[0], upper=upper) for simplices in sums.values()]
        if entries.pattern == Pattern():
            entries = Entries()

    empty += [block._is_empty(like) for block in rest + fused]
    blocks = (*rest, *fused) if entries.is_everything else (*rest, *fused, entries)
    return blocks, ~every(map(jnp.logical_not, empty))


def at_least_one(blocks: Blocks) -> Blocks:
    """Return the blocks, or the whole space if there are none."""
    return blocks or (Entries(),)


def hermitian_matrices(like: Array) -> Block:
    return hermitian(like)
