"""Any convex sets over a few hundred unknowns: an augmented Lagrangian, minimised by semismooth Newton steps.

With multipliers λᵢ and a ρ > 0, it minimises f(y) + ½ρ Σ dist²(y + λᵢ/ρ, Sᵢ), whose Hessian is that of f
plus ρ Σ (I − Dᵢ) for the derivatives Dᵢ of the projections (Li, Sun and Toh 2018). Then λᵢ moves and ρ rises.
The Hessian is factorised by QR from its square root, so the conditioning of B and C is not squared.

That forms the Kronecker product of B and C, so it is done only below a fixed size.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxnear._driver.goal import Candidate, Goal, Tangent
from jaxnear._jax.groups import in_groups
from jaxnear._jax.loop import while_loop
from jaxnear._jax.mesh import alike
from jaxnear._jax.numerics import divide, epsilon, few_roundings, inner, largest, norm, positive, total
from jaxnear._linalg import lapack
from jaxnear._linalg.line_search import line_search
from jaxnear._linalg.products import column_norms
from jaxnear._linalg.refinement import iterative_refinement
from jaxnear._linalg.svd import rank_tolerance, ranked_svd
from jaxnear._problem.problem import Problem
from jaxnear._sets.fusion import at_least_one
from jaxnear._sets.prox import Map, Prox
from jaxnear._sets.rounding import leading_block

_MOST_UNKNOWNS = 400  # a step then takes as long as a thousand of the splitting's
_MOST_ENTRIES = 2**20  # of the Kronecker product
_COST = 400  # of a whole solve, in steps of the splitting
_MOST_STEPS = 300  # a solve that succeeds seldom takes half as many
_MOST_INNER_STEPS = 45  # of one minimisation. A larger ρ then does more good
_MOST_IDLE = 4  # minimisations without a gain, since the last digits come and go
_DEPENDENT = 4  # singular values below this times the data's rounding times √curvature count as zero
_RESOLVED = 4  # times the damping: a pivot this large is the problem's own
_SQUARE_ARRAYS = 4  # that a step holds at once
# The first ρ over f's curvature, as a power of ε: to find the face, and to keep it.
_SOFT_START, _FIRM_START = 0.75, 0.25
_STRIDE = 4  # where nothing curves, the damping keeps a step within this many times the size of y
_GROWTH = 4  # of ρ. More saves no steps, since each minimisation then takes longer
_INEXACTNESS = 0.1  # of a minimisation, relative to the change in the multipliers
_STIFFNESS = 100  # of a linear problem's ρ, relative to f. Each refinement gains about that factor
_STIFFEST = 0.6  # as a power of 1 / ε
_REFINEMENTS = 40  # each is two products with the factor, so all cost less than forming it


class DenseLagrangian(NamedTuple):
    attempts: int = 2  # the second starts from the first one's answer, with a larger ρ
    patience: int = _COST
    is_exact: bool = False
    is_factorised: bool = True

    @classmethod
    def of(cls, problem: Problem) -> "DenseLagrangian | None":
        parts = 2 if jnp.iscomplexobj(problem.A) else 1
        unknowns, equations = parts * problem.shape[0] * problem.shape[1], parts * problem.A.size
        return cls() if unknowns <= _MOST_UNKNOWNS and unknowns * equations <= _MOST_ENTRIES else None

    def solve(
        self, goal: Goal, needed: Array, given: Candidate, attempt: Array, max_steps: Array
    ) -> tuple[Candidate, Array]:
        def run(operands: tuple[Goal, Candidate, Array, Array]) -> tuple[Candidate, Array]:
            goal, given, again, max_steps = operands
            if goal.tangent is None:
                return _minimise(_Flat(goal), given, again, jnp.minimum(max_steps, _MOST_STEPS))
            return _differentiate(_Flat(goal), given, again, goal.tangent), jnp.zeros((), jnp.int32)

        workspace = _SQUARE_ARRAYS * given.X.size * max(given.X.size, goal.problem.A.size)
        unchanged = given, jnp.zeros((), jnp.int32)
        return in_groups(run, jnp.any(needed), (goal, given, attempt > 0, max_steps), unchanged, workspace)


class _Flat:
    """The problem in one real vector of the given coordinates."""

    def __init__(self, goal: Goal) -> None:
        problem, coordinates = goal.problem, goal.coordinates
        self.problem, self.coordinates, self.split = problem, coordinates, goal.projected
        self.rounding = goal.rounding
        self.blocks = at_least_one(problem.blocks)
        self.proxes = [block._prox(coordinates) for block in self.blocks]
        self.root = 0.0 if problem.ridge is None else jnp.sqrt(problem.ridge)
        origin = _vector(problem.zeros())
        self.identity = alike(jnp.eye(len(origin), dtype=origin.dtype), problem.A)
        self.eps = epsilon(origin)

        def residual(v: Array) -> Array:
            X = self.matrix(v)
            return jnp.concatenate([_vector(problem.image(X)), _vector(self.root * X)])

        self.factor = lapack.qr(jax.vmap(residual, out_axes=1)(self.identity))[1]
        self.lengths = column_norms(self.factor)
        self.curvature = positive(largest(self.lengths) ** 2)

    def unflatten(self, v: Array) -> Array:
        parts = v.reshape(-1, *self.problem.shape)
        return parts[0] if len(parts) == 1 else jax.lax.complex(*parts)

    def matrix(self, v: Array) -> Array:
        return self.coordinates.to_x(self.unflatten(v))

    def gradient(self, v: Array, misfit: Array) -> Array:
        return _vector(self.coordinates.gradient_to_y(self.problem.gradient(self.matrix(v), misfit)))

    def linearise(self, prox: Prox, z: Array, rho: Array) -> tuple[Array, Map]:
        """Return the projection of z, and the map I − D."""
        linearisation = prox.linearised(self.unflatten(z), rho)
        derivative = linearisation.derivative()
        return _vector(linearisation.value), lambda v: v - _vector(derivative(self.unflatten(v)))

    def normal(self, index: int, z: Array, rho: Array) -> Array:
        """A set's normal is a small difference. I − D keeps it, and removes its rounding along the set."""
        projection, across = self.linearise(self.proxes[index], z, rho)
        return across(z - projection) if self.blocks[index]._is_set else z - projection

    def spectrum(self, K: Array) -> tuple[Array, Array]:
        """Decompose a sum of matrices I − D. Rounding must not curve a direction along the sets."""
        values, V = lapack.eigh(K)
        return jnp.where(values > 2 * rank_tolerance(K), values, 0), V

    def candidate(
        self, given: Candidate, y: Array, misfit: Array, normals: Array, resolved: Array
    ) -> Candidate:
        kept = [self.coordinates.gradient_to_x(self.unflatten(normals[i])) for i in self.split]
        X, resolved = self.matrix(y), resolved | jnp.zeros_like(given.resolved)
        # The multiplier of a bound that does not hold is exactly zero, and one that does may be tiny.
        side = jnp.sign(kept[-1].real * self.blocks[-1]._pins_entries).astype(given.side.dtype)
        return given._replace(X=X, misfit=misfit, normals=kept, side=side, resolved=resolved)


def _vector(M: Array) -> Array:
    return jnp.stack([M.real, M.imag]).ravel() if jnp.iscomplexobj(M) else M.ravel()


class _State(NamedTuple):
    y: Array
    misfit: Array
    multipliers: Array
    rho: Array
    caution: Array  # the damping that short steps have called for
    resolved: Array
    inner_steps: Array  # since the multipliers moved
    idle: Array  # minimisations that changed nothing but rounding, or failed
    steps: Array


def _minimise(flat: _Flat, given: Candidate, again: Array, max_steps: Array) -> tuple[Candidate, Array]:
    y = _vector(flat.coordinates.to_y(given.X))
    multipliers = jnp.zeros((len(flat.blocks), len(y)), y.dtype)
    for i, normal in zip(flat.split, given.normals, strict=True):
        multipliers = multipliers.at[i].set(_vector(flat.coordinates.gradient_to_y(normal)))
    softest = flat.curvature * jnp.where(again, flat.eps**_FIRM_START, flat.eps**_SOFT_START).astype(y.dtype)
    rho, zero = jnp.maximum(divide(norm(multipliers), norm(y)), softest), jnp.zeros((), jnp.int32)
    misfit = flat.problem.misfit(given.X)
    state = _State(y, misfit, multipliers, rho, 0 * rho, jnp.asarray(False), zero, zero, zero)

    def unfinished(state: _State) -> Array:
        return (state.idle < _MOST_IDLE) & (state.steps < max_steps) & jnp.isfinite(norm(state.y))

    state = while_loop(unfinished, functools.partial(_advance, flat), state)
    lead = leading_block(flat.blocks)
    y, _ = flat.linearise(flat.proxes[lead], state.y + state.multipliers[lead] / state.rho, state.rho)
    found = flat.candidate(given, y, state.misfit, state.multipliers, state.resolved)
    return found._replace(anchor=flat.matrix(state.y)), state.steps


def _advance(flat: _Flat, state: _State) -> _State:
    problem, y, rho, unit = flat.problem, state.y, state.rho, few_roundings(state.y)
    iterates = y + state.multipliers / rho
    linearised = [flat.linearise(prox, z, rho) for prox, z in zip(flat.proxes, iterates, strict=True)]
    projections = jnp.stack([projection for projection, _ in linearised])
    across = jnp.stack([jax.vmap(complement)(flat.identity) for _, complement in linearised])
    normals = rho * jnp.einsum("bij,bj->bi", across, iterates - projections)
    for i in range(len(problem.penalties)):
        normals = normals.at[i].set(rho * (iterates[i] - projections[i]))
    smooth = flat.gradient(y, state.misfit)
    gradient, size = smooth + jnp.sum(normals, axis=0), positive(norm(y))

    values, V = flat.spectrum(jnp.sum(across, axis=0))
    # Rounding B and C moves the gradient this far, in whatever precision it is then computed.
    shaken = unit * jnp.sqrt(flat.curvature) + flat.rounding * flat.lengths
    noise = unit * norm(normals) + shaken * norm(state.misfit)
    least = (norm((gradient @ V) * (values == 0)) / _STRIDE + noise) / size + flat.eps**2 * flat.curvature
    damping = least + state.caution
    roots = flat.factor, (V * jnp.sqrt(rho * values)).T, flat.identity * jnp.sqrt(damping)
    factor = lapack.qr(jnp.concatenate(roots))[1]
    step = -lapack.solve_factored(factor.T, gradient)
    image, decrement = problem.image(flat.matrix(step)), jnp.abs(inner(gradient, step))
    curvature = norm((image, flat.root * flat.matrix(step))) ** 2

    def slope(t: Array) -> Array:
        terms = [flat.normal(i, z + t * step, rho) for i, z in enumerate(iterates)]
        return inner(smooth + rho * total(terms), step) + t * curvature

    # The decrement that rounding causes: in the fit, in the distances, and in the gradient.
    rounding = unit**2 * (norm(flat.factor * y) ** 2 + rho * norm(iterates) ** 2) + norm(noise * step)
    exact = decrement <= rounding
    fitted = norm((problem.unweigh(state.misfit), flat.root * flat.matrix(y))) <= unit * norm(problem.A)
    fitted &= (norm(projections - y) <= 2 * unit * norm(iterates)) & (not problem.penalties)
    length = jnp.where(fitted, 0, line_search(slope, -decrement, exact))
    predicted = normals + rho * across @ step
    change = norm(predicted - state.multipliers)
    feasible = change <= unit * rho * norm(iterates)
    minimised = exact | ((decrement <= (_INEXACTNESS * change) ** 2 / rho) & (length > 0.5))
    given_up = state.inner_steps >= _MOST_INNER_STEPS
    shortened = divide(decrement, norm(step) ** 2) / jnp.maximum(length, 1 / _GROWTH)
    return _State(
        y + length * step,
        state.misfit + length * image,
        jnp.where(minimised & ~fitted, predicted, state.multipliers),
        jnp.where((minimised | given_up) & ~feasible, _GROWTH * rho, rho),
        jnp.where(length < 0.5, shortened, jnp.where(exact, 0, state.caution / _GROWTH**2)),
        jnp.all(jnp.diagonal(factor) ** 2 > _RESOLVED * damping),
        jnp.where(minimised | given_up, 0, state.inner_steps + 1),
        jnp.where(fitted, _MOST_IDLE, state.idle + ((feasible & exact) | given_up)),
        state.steps + 1,
    )


def _differentiate(flat: _Flat, given: Candidate, again: Array, tangent: Tangent) -> Candidate:
    """An eigenvalue k of I − D, taken at some ρ, stands for a curvature of ρk / (1 − k).

    It is infinite across the set. The method of multipliers caps it, and then needs one factorisation.
    """
    problem, origin = flat.problem, 0 * flat.identity[0]
    # Sets that meet at a narrow angle need a far higher cap, which costs f's weakest directions.
    cap = jnp.maximum(flat.curvature, largest(tangent.face.rho))
    cap = jnp.where(again, cap * flat.eps**-_STIFFEST, cap * _STIFFNESS)
    bases, stiffness, offsets = [], [], []
    for i, prox in enumerate(flat.proxes):
        z, offset, rho = origin, origin, cap
        if i in flat.split:
            k = flat.split.index(i)
            z, offset = _vector(tangent.face.iterates[k]), _vector(tangent.offsets[k])
            rho = tangent.face.rho[k]
        values, V = flat.spectrum(jax.vmap(flat.linearise(prox, z, rho)[1])(flat.identity))
        rest = jnp.where(1 - values > 2 * rank_tolerance(V), 1 - values, 0)
        bases.append(V)
        stiffness.append(divide(rho * values, rest + rho * values / cap))
        offsets.append(offset)
    V, c, offset = (jnp.stack(parts) for parts in (bases, stiffness, offsets))
    stack = jnp.concatenate([flat.factor, *(V * jnp.sqrt(c)[:, None]).mT])
    _, s, W = ranked_svd(stack)
    s = jnp.where(s > _DEPENDENT * flat.rounding * jnp.sqrt(flat.curvature), s, 0)
    linear_term = _vector(tangent.linear_term)

    def correct(state: tuple[Array, Array, Array], count: Array) -> tuple[tuple[Array, Array, Array], Array]:
        y, misfit, multipliers = state
        multipliers = c * (jnp.einsum("bij,bi->bj", V, y - offset) + multipliers / cap)
        gradient = flat.gradient(y, misfit) - linear_term + jnp.einsum("bij,bj->i", V, multipliers)
        step = -W @ divide(gradient @ W, s**2)
        # A short step need not mean a small error here, so every refinement is made.
        return (
            y + step,
            misfit + problem.image(flat.matrix(step)),
            multipliers + c * (step @ V),
        ), jnp.ones_like(cap)

    first = origin, problem.misfit(problem.zeros()), 0 * c
    (y, misfit, multipliers), _ = iterative_refinement(correct, first, 0, _REFINEMENTS)
    normals = jnp.einsum("bij,bj->bi", V, multipliers)
    return flat.candidate(given, y, misfit, normals, jnp.all(s > 0))
