"""A weighted table with given row and column sums, between bounds, by Newton's method on the dual.

f is ½ Σ h ∘ (X − T)², so for multipliers u and v of the sums, X = clip(T + (uᵢ + vⱼ) / h). The dual's
gradient is the excess of X's sums. Its Hessian is the signless Laplacian of the graph that joins row i to
column j with weight 1/hᵢⱼ wherever no bound holds X. So a step factorises a matrix of the shorter side only,
and weights that span many decades, which stall the splitting, do not slow it.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxnear._driver.goal import Candidate, Goal
from jaxnear._jax.loop import when, while_loop
from jaxnear._jax.numerics import divide, epsilon, few_roundings, inner, largest
from jaxnear._linalg.definite import cholesky_solve
from jaxnear._linalg.line_search import line_search
from jaxnear._linalg.polyhedron import Polyhedron
from jaxnear._linalg.products import add_diagonal, set_diagonal
from jaxnear._problem.problem import Problem
from jaxnear._sets import forms

_COST = 200  # of a whole solve, in steps of the splitting
_SPARE_STEPS = 50  # beyond one for each row and column, which a step may have to join to the graph
_SHRINKAGE, _LEVEL = 4, 0.1  # a step is cut by 4 while that leaves less than a tenth of the slope
_PROXIMAL = 0.25  # a missing entry is tied to its last value by the lightest h times this power of ε


class TableNewton(NamedTuple):
    attempts: int = 1
    patience: int = _COST
    is_exact: bool = False
    is_factorised: bool = True

    @classmethod
    def of(cls, problem: Problem) -> "TableNewton | None":
        if problem.sides or problem.weights is None or jnp.iscomplexobj(problem.A):
            return None
        match problem.forms:
            case (forms.Sums(),) | (forms.Sums(), _) if _bounds(problem) is not None:
                return cls()
        return None

    def solve(
        self, goal: Goal, needed: Array, given: Candidate, attempt: Array, max_steps: Array
    ) -> tuple[Candidate, Array]:
        unchanged = given, jnp.zeros((), jnp.int32)
        return when(jnp.any(needed), lambda: _solve(goal, jnp.any(needed), given, max_steps), unchanged)


def _solve(goal: Goal, needed: Array, given: Candidate, max_steps: Array) -> tuple[Candidate, Array]:
    problem, X = goal.problem, given.X
    table, linear_term = _table(goal)
    h = problem.hessian(jnp.ones_like(X))
    is_seen, lightest = h > 0, jnp.min(jnp.where(h > 0, h, 1))
    h = jnp.where(is_seen, h, epsilon(X) ** _PROXIMAL * lightest)
    target = (linear_term - problem.gradient(problem.zeros())) / h + jnp.where(is_seen, 0, X)
    most = jnp.where(needed, jnp.minimum(max_steps, _SPARE_STEPS + sum(X.shape)), 0)
    first = _State(target, X, jnp.zeros_like(X), jnp.int32(0))
    Z, _, multipliers, steps = _minimise(table, 1 / h, ~is_seen, first, most)
    X = jnp.clip(Z, table.lower, table.upper)
    return given._replace(
        X=X,
        misfit=problem.misfit(X),
        normals=[-multipliers, h * (Z - X)][: len(problem.blocks)],
        side=jnp.sign(Z - X).astype(given.side.dtype),
        resolved=jnp.all(is_seen) | jnp.zeros_like(given.resolved),
        anchor=None if given.anchor is None else X,
    ), steps


class _Table(NamedTuple):
    rows: Array
    columns: Array
    lower: Array
    upper: Array

    def excess(self, Z: Array) -> tuple[Array, Array]:
        X = jnp.clip(Z, self.lower, self.upper)
        return jnp.sum(X, axis=1) - self.rows, jnp.sum(X, axis=0) - self.columns


def _bounds(problem: Problem) -> Polyhedron | None:
    """Return the sets that follow the sums, if they only bound entries."""
    bounds = problem._replace(blocks=problem.blocks[1:]).polyhedron
    return bounds if bounds is not None and bounds.axis is None else None


def _table(goal: Goal) -> tuple[_Table, Array | float]:
    """Return the sets of the goal, and its linear term."""
    problem, tangent, coordinates = goal.problem, goal.tangent, goal.coordinates
    like, bounds = problem.zeros(), _bounds(problem)
    assert bounds is not None
    if tangent is None:
        (rows, columns), _ = problem.forms[0].reconciled(like)  # rounding to float32 left them apart
        return _Table(rows, columns, bounds.lower, bounds.upper), 0.0
    moved, fixed = coordinates.to_x(tangent.offsets[0]), coordinates.to_x(tangent.offsets[-1])
    held = len(problem.blocks) > 1 and problem.blocks[1]._held(coordinates, tangent.face.iterates[1])
    lower, upper = jnp.where(held, fixed, -jnp.inf), jnp.where(held, fixed, jnp.inf)
    table = _Table(jnp.sum(moved, axis=1), jnp.sum(moved, axis=0), lower, upper)
    return table, coordinates.gradient_to_x(tangent.linear_term)


class _State(NamedTuple):
    Z: Array  # T + (uᵢ + vⱼ) / h, updated in place so that X's sums are accurate however much u and v cancel
    last: Array  # the X that the missing entries are tied to, as in the proximal point method
    multipliers: Array  # uᵢ + vⱼ
    steps: Array


def _minimise(table: _Table, slopes: Array, missing: Array, first: _State, max_steps: Array) -> _State:
    """Minimise the dual, for `slopes` of 1 / h."""

    def is_open(state: _State) -> Array:
        Z, *_, steps = state
        sizes = jnp.abs(jnp.clip(Z, table.lower, table.upper))
        rounding = [jnp.sum(sizes, axis) + epsilon(Z) ** 0.5 * largest(sizes) for axis in (1, 0)]
        errors = [divide(excess, size) for excess, size in zip(table.excess(Z), rounding, strict=True)]
        return (largest(errors) > few_roundings(Z)) & (steps < max_steps)

    def advance(state: _State) -> _State:
        Z, last, multipliers, steps = state
        gradient = table.excess(Z)
        free = (table.lower <= Z) & (table.upper >= Z) & (table.lower < table.upper)
        # Where nothing curves, a step moves even the stiffest entry by no more than the size of X over √ε.
        least = jnp.min(slopes) * epsilon(Z) ** 0.5
        direction = _direction(jnp.where(free, slopes, 0), least, *gradient)
        change = direction[0][:, None] + direction[1]

        def slope(t: Array) -> Array:
            return inner(jnp.concatenate(table.excess(Z + t * slopes * change)), jnp.concatenate(direction))

        descent = inner(jnp.concatenate(gradient), jnp.concatenate(direction))

        def overshoots(t: Array) -> Array:
            return (slope(t / _SHRINKAGE) > _LEVEL * descent) & (t > epsilon(Z) ** 2)

        # Beyond the bounds the dual may be level, and a step far along there would leave huge multipliers.
        most = while_loop(overshoots, lambda t: t / _SHRINKAGE, jnp.ones_like(descent))
        change *= most * line_search(lambda t: slope(most * t), descent, descent >= 0)
        Z += slopes * change
        X = jnp.clip(Z, table.lower, table.upper)
        return _State(Z + jnp.where(missing, X - last, 0), X, multipliers + change, steps + 1)

    return while_loop(is_open, advance, first)


def _direction(F: Array, least: Array, rows: Array, columns: Array) -> tuple[Array, Array]:
    """Solve [[diag(F 1), F], [Fᵀ, diag(Fᵀ 1)]] (u, v) = −(rows, columns), with `least` on the diagonal."""
    if len(F) < len(F.T):
        return _direction(F.T, least, columns, rows)[::-1]
    degrees = jnp.sum(F, axis=1) + least
    shares = F / degrees[:, None]
    # The Schur complement's diagonal is the damping plus the magnitudes of the row's other entries. That sum
    # cancels nothing (Grassmann, Taksar and Heyman 1985).
    couplings = set_diagonal(F.T @ shares, 0)
    own = jnp.sum(couplings, axis=1) + least * (1 + jnp.sum(shares, axis=0))
    schur = add_diagonal(-couplings, own * (1 + len(own) * epsilon(F)))
    v = cholesky_solve(schur, rows @ shares - columns)
    v -= jnp.vdot(own, v) / jnp.sum(own)  # a constant moves from v to u freely, and would only add rounding
    return -(rows + F @ v) / degrees, v
