"""Turn a constraint into as few projections as possible, in an order that does not depend on the user's."""

import functools
from typing import TypeVar

import jax.numpy as jnp
from jax import Array

from jaxnear._jax.numerics import every, few_roundings, largest
from jaxnear._linalg.pattern import Pattern
from jaxnear._sets.affine import Eigenvector, Trace
from jaxnear._sets.base import Constraint
from jaxnear._sets.block import Block, Blocks
from jaxnear._sets.entries import Entries, Nonnegative, hermitian
from jaxnear._sets.nonconvex import LowRank
from jaxnear._sets.semidefinite import Diagonal, PSDCone
from jaxnear._sets.stochastic import Simplices
from jaxnear._sets.sums import AxisSums, RowColumnSums, Sums

Kind = TypeVar("Kind", bound=Constraint)


def fuse(operands: tuple[Constraint, ...], like: Array) -> tuple[Blocks, Array]:
    """Return blocks whose intersection is that of `operands`, and whether it is visibly empty.

    The answer is taken from the last block, so that one holds exactly.
    """
    shape = (like.shape[0], like.shape[1])
    rest = [piece for operand in operands for piece in operand._pieces(like)]
    if like.size == 0:  # there is one matrix, and its sums are zero
        totals = [p.total for p in rest if isinstance(p, AxisSums) and shape[1 - p.axis] > 0]
        reachable = [~jnp.asarray(piece._is_empty(like)) for piece in rest if piece._has_image]
        return (), ~every([*reachable, *(jnp.all(total == 0) for total in totals)])
    rest.sort(key=lambda piece: piece._precedence)
    empty: list[Array | bool] = []

    def take(kind: type[Kind]) -> list[Kind]:
        taken = [piece for piece in rest if isinstance(piece, kind)]
        rest[:] = [piece for piece in rest if not isinstance(piece, kind)]
        return taken

    entries = functools.reduce(lambda a, b: a.meet(b, shape), take(Entries), Entries())
    cones, diagonals = take(PSDCone), take(Diagonal)[:1]
    sums, ranks = take(AxisSums), sorted(take(LowRank), key=lambda piece: piece.r)[:1]
    only_hermitian = not entries.bounded and entries.pattern == hermitian(like).pattern
    fused: list[Constraint] = []

    if cones:
        cone = functools.reduce(PSDCone.meet, cones)
        for trace in take(Trace):
            cone = cone if cone.trace is not None else cone._replace(trace=trace.value.real)
            empty.append(jnp.abs(trace.value - cone.trace) > few_roundings(like) * jnp.abs(cone.trace))
        empty += [cone.floor > diagonal.value for diagonal in diagonals]
        ranks = [rank._replace(floor=cone.floor) for rank in ranks]
        if ranks and cone.trace is not None and cone.ceiling is not None:
            empty.append(cone.trace > (1 + few_roundings(like)) * ranks[0].r * cone.ceiling)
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
    if sums:
        block, conflicts = _fuse_sums(sums, entries, like)
        empty += conflicts
        if isinstance(block, Simplices) or all(isinstance(piece, Simplices) for piece in sums):
            fused.append(block)
        else:  # only the last block holds exactly, and a cone or a ball takes priority for that place
            rest.insert(0, block)
        if isinstance(block, Simplices) and entries.pattern == Pattern():
            entries = Entries()

    rest[:0] = ranks
    empty += [block._is_empty(like) for block in rest + fused]
    blocks = (*rest, *fused) if entries.is_everything else (*rest, *fused, entries)
    return blocks, ~every(map(jnp.logical_not, empty))


def _fuse_sums(sums: list[AxisSums], entries: Entries, like: Array) -> tuple[Constraint, list[Array]]:
    """Return one block for all sums, and flags of infeasibility. Sums along one axis absorb the bounds."""
    along = {piece.axis: piece for piece in sums}
    conflicts = [
        jnp.any(jnp.abs(piece.total - kept.total) > few_roundings(like) * jnp.abs(kept.total))
        for piece in sums
        if (kept := along[piece.axis]) is not piece and (piece.total.ndim or kept.total.ndim)
    ]
    if entries.bounded and not jnp.iscomplexobj(like):
        lower, upper = (bound[0] for bound in entries._limits())
        # `Slice` is faster without an upper bound, but then needs a finite lower one, as X ≥ 0 guarantees.
        has_floor = entries.orthant or any(isinstance(piece, Simplices) for piece in sums)
        ceiling = None if has_floor and entries.upper is None else upper
        along = {axis: Simplices(axis, piece.total, lower, ceiling) for axis, piece in along.items()}
    if len(along) == 1:
        return along.popitem()[1], conflicts
    conflicts += [jnp.asarray(piece._is_empty(like)) for piece in along.values()]
    rows, columns = along[1].total, along[0].total
    if not rows.ndim and not columns.ndim:
        return RowColumnSums(columns, columns), conflicts
    block, disagree = RowColumnSums.reconciled(rows, columns, like)
    return block, [*conflicts, disagree]


def entry_bounds(operands: tuple[Constraint, ...]) -> list[Array | float]:
    """Return bounds on the entries of all members. No nonnegative entry exceeds its total."""
    bounds = [operand._entry_bound() for operand in operands]
    if any(isinstance(operand, Nonnegative) for operand in operands):
        bounds += [largest(operand) for operand in operands if isinstance(operand, Sums)]
    return bounds


def at_least_one(blocks: Blocks) -> Blocks:
    """Return the blocks, or the whole space if there are none."""
    return blocks or (Entries(),)


def hermitian_matrices(like: Array) -> Block:
    return hermitian(like)
